"""A Diameter peer that does just what a test says, and keeps every byte that it receives."""

import contextlib
import socket
import threading
from collections.abc import Callable, Sequence

from diameter.message import Avp, Message
from diameter.message import constants as c

from harness.diagate import REALM
from harness.lab import PATIENCE, Lab, wait_for
from stacks import cx


def capabilities(host: str, realm: str = REALM, applications: Sequence[int] = (cx.CX,)) -> list[Avp]:
    product = [cx.avp(c.AVP_VENDOR_ID, 0), cx.avp(c.AVP_PRODUCT_NAME, "scripted")]
    vendor = cx.avp(c.AVP_SUPPORTED_VENDOR_ID, cx.TGPP)
    address = cx.avp(c.AVP_HOST_IP_ADDRESS, "127.0.0.1")
    return [*cx.origin(host, realm), address, *product, vendor, *map(cx.application, applications)]


def decode(data: bytes) -> Message:
    return Message.from_bytes(data, plain_msg=True)


class Peer:
    """Answers base requests, and passes the others to `respond`, which may return None to stay silent."""

    def __init__(self, lab: Lab, host: str) -> None:
        self.host = host
        self.realm = REALM
        self.applications = [cx.CX]
        self.respond: Callable[[Message], Message | None] = lambda request: cx.answer(request, host)
        self.verdict = [cx.avp(c.AVP_RESULT_CODE, 2001)]  # on base requests
        self.received: list[bytes] = []
        self._lab = lab
        self._socket: socket.socket | None = None
        self._sending = threading.Lock()
        self._answers: dict[int, bytes] = {}
        self._answered = threading.Condition()
        lab.cleanup.callback(self.close)

    def listen(self, port: int, address: str = "127.0.0.1") -> "Peer":
        listener = self._lab.cleanup.enter_context(socket.create_server((address, port)))
        self._lab.cleanup.callback(listener.shutdown, socket.SHUT_RDWR)

        def accept() -> None:
            with contextlib.suppress(OSError):
                while True:
                    self._adopt(listener.accept()[0])

        threading.Thread(target=accept, daemon=True).start()
        return self

    def connect(self, port: int, address: str = "127.0.0.1") -> "Peer":
        self._adopt(socket.create_connection((address, port)))
        return self

    def dial(self, port: int, address: str = "127.0.0.1") -> "Peer":
        cea = self.connect(port, address).ask(cx.base_request(cx.CER, self._capabilities()))
        assert cx.result(cea) == 2001
        return self

    def close(self) -> None:
        if self._socket:
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def send(self, request: Message | bytes) -> int:
        """Returns the Hop-by-Hop identifier."""
        data = request if isinstance(request, bytes) else request.as_bytes()
        assert self._socket
        with self._sending:
            self._socket.sendall(data)
        return int.from_bytes(data[12:16])

    def answer_to(self, hop_by_hop: int) -> Message:
        with self._answered:
            if not self._answered.wait_for(lambda: hop_by_hop in self._answers, PATIENCE):
                raise TimeoutError(f"{self.host} got no answer")
            return decode(self._answers.pop(hop_by_hop))

    def ask(self, request: Message | bytes) -> Message:
        return self.answer_to(self.send(request))

    def requests(self, *commands: int) -> list[Message]:
        """Those received so far with one of these commands; by default, all of Cx."""
        wanted = commands or range(cx.UAR, cx.PPR + 1)
        return [decode(data) for data in self.received if data[4] & cx.REQUEST and int.from_bytes(data[5:8]) in wanted]

    def wait_for_request(self, command: int) -> Message:
        return wait_for(f"command {command} at {self.host}", lambda: self.requests(command))[-1]

    def _capabilities(self) -> list[Avp]:
        return capabilities(self.host, self.realm, self.applications)

    def _adopt(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = connection
        threading.Thread(target=self._read, args=[connection], daemon=True).start()

    def _read(self, connection: socket.socket) -> None:
        with contextlib.suppress(OSError), connection, connection.makefile("rb") as stream:
            while start := stream.read(4):
                self._handle(start + stream.read(int.from_bytes(start[1:]) - 4))

    def _handle(self, data: bytes) -> None:
        self.received.append(data)
        if not data[4] & cx.REQUEST:
            with self._answered:
                self._answers[int.from_bytes(data[12:16])] = data
                self._answered.notify_all()
            return
        request = decode(data)
        command = request.header.command_code
        if command in (cx.CER, cx.DWR, cx.DPR):
            identity = self._capabilities() if command == cx.CER else cx.origin(self.host, self.realm)
            self.send(cx.reply(request, [*self.verdict, *identity]))
        elif answer := self.respond(request):
            self.send(answer)
