"""Makes two nodes' connections to each other cross, which left to chance they almost never do."""

import contextlib
import socket
import threading

from harness.lab import Lab


class Gate:
    """A TCP forwarder that keeps back what the dialling side sends until it is opened."""

    def __init__(self, lab: Lab, port: int, onward: int) -> None:
        self.holds_cer = threading.Event()
        self.opened = threading.Event()
        self.connections = 0  # that were made
        self.alive: set[int] = set()  # by their order, from 1
        self._onward = onward
        self._listener = lab.cleanup.enter_context(socket.create_server(("127.0.0.1", port)))
        lab.cleanup.callback(self._listener.shutdown, socket.SHUT_RDWR)
        lab.cleanup.callback(self.opened.set)
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                self.connections += 1
                self.alive.add(self.connections)
                threading.Thread(target=self._serve, args=[near, self.connections], daemon=True).start()

    def _serve(self, near: socket.socket, number: int) -> None:
        with contextlib.suppress(OSError), near:
            near.recv(1, socket.MSG_PEEK)
            self.holds_cer.set()
            self.opened.wait()
            with socket.create_connection(("127.0.0.1", self._onward)) as far:
                back = threading.Thread(target=_pump, args=[far, near], daemon=True)
                back.start()
                _pump(near, far)
                back.join()
        self.alive.discard(number)


def _pump(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)
