"""python-diameter's own node, with its peer state machine, as a CSCF or an HSS."""

from diameter.message import Message
from diameter.message.commands import all_commands
from diameter.node import Node
from diameter.node.application import SimpleThreadingApplication

from harness.diagate import HOST, PORT, REALM
from harness.lab import PATIENCE, Lab
from stacks import cx

# Its classes for Cx depart from TS 29.229 (a UAR has no Session-Id, an LIR needs a User-Name) and reorder AVPs.
# Without them, it decodes these commands from its AVP dictionary alone.
for command in range(cx.UAR, cx.PPR + 1):
    del all_commands[command]


class Endpoint:
    """Listens if it is given a port, and otherwise dials the relay. Answers every request with success."""

    def __init__(self, lab: Lab, host: str, port: int | None = None) -> None:
        self.host = host
        self.requests: list[Message] = []
        self.node = Node(host, REALM, ip_addresses=["127.0.0.1"] if port else None, tcp_port=port)
        self.node.wakeup_interval = 0.2
        addresses = None if port else ["127.0.0.1"]
        self.relay = self.node.add_peer(f"aaa://{HOST}:{PORT}", REALM, addresses, is_persistent=not port)
        self._application = SimpleThreadingApplication(cx.CX, is_auth_application=True, request_handler=self._answer)
        self.node.add_application(self._application, [self.relay])
        self.node.start()
        lab.cleanup.callback(self.node.stop, force=True)

    def wait_until_ready(self) -> None:
        self._application.wait_for_ready(PATIENCE)

    def ask(self, request: Message) -> Message:
        return self._application.send_request(request, PATIENCE)

    def _answer(self, _: SimpleThreadingApplication, request: Message) -> Message:
        self.requests.append(request)
        return cx.answer(request, self.host)
