"""A folder of configuration files and logs, and the processes started in it."""

import contextlib
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Self, TypeVar

T = TypeVar("T")

# Only a failure takes this long, so it can be generous enough for a busy machine.
PATIENCE = 60.0


def wait_for(what: str, probe: Callable[[], T | None], seconds: float = PATIENCE) -> T:
    """Polls until `probe` gives something true, and returns that."""
    deadline = time.monotonic() + seconds
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds:g} s for {what}")
        time.sleep(0.05)
    return found


def count_sockets(port: int, state: str) -> int:
    """TCP and SCTP sockets with this local port. Asks the kernel, as a trial connection would be a broken peer."""
    code = {"established": "01", "listening": "0A"}[state]
    rows = [line.split() for table in ("tcp", "tcp6") for line in Path("/proc/net", table).read_text().splitlines()]
    count = sum(row[3] == code and row[1].endswith(f":{port:04X}") for row in rows)
    if has_sctp():
        table = Path("/proc/net/sctp", {"established": "assocs", "listening": "eps"}[state])
        heading, *rows = (line.split() for line in table.read_text().splitlines())
        count += sum(row[heading.index("LPORT")] == str(port) for row in rows)
    return count


def has_sctp() -> bool:
    """Opening a socket makes the kernel load the module."""
    try:
        socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_SCTP).close()
    except OSError:
        return False
    return True


class Process:
    """A program in a process group of its own, with both of its outputs in one log."""

    def __init__(self, log_file: Path, command: list[str], env: Mapping[str, str]) -> None:
        self.log_file = log_file
        with log_file.open("wb") as log:
            self.child = subprocess.Popen(
                command,
                cwd=log_file.parent,
                env={**os.environ, **env},
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def tell(self, text: str) -> None:
        assert self.child.stdin
        self.child.stdin.write(text.encode())
        self.child.stdin.flush()

    def wait_for(self, what: str, probe: Callable[[], T | None], seconds: float = PATIENCE) -> T:
        """Like `wait_for`, but gives up as soon as the process has ended."""

        def probe_while_running() -> T | None:
            ended = self.child.poll() is not None
            found = probe()
            if ended and not found:
                raise RuntimeError(f"{self.log_file.stem} ended before {what}:\n{self.log()[-3000:]}")
            return found

        return wait_for(f"{self.log_file.stem}: {what}", probe_while_running, seconds)

    def wait_for_log(self, text: str) -> None:
        self.wait_for(f"logging {text!r}", lambda: text in self.log())

    def wait_for_port(self, port: int, seconds: float = PATIENCE) -> None:
        self.wait_for(f"listening on {port}", lambda: count_sockets(port, "listening"), seconds)

    def stop(self) -> int:
        """Sends SIGTERM and returns the exit status."""
        self.child.terminate()
        return self.child.wait(PATIENCE)

    def kill(self) -> None:
        """Ends the whole group, and returns once its sockets are free."""

        def is_gone() -> bool:
            self.child.poll()
            try:
                os.killpg(self.child.pid, signal.SIGKILL)
            except ProcessLookupError:
                return True
            return False

        wait_for(f"the end of {self.log_file.stem}", is_gone)
        if self.child.stdin:
            with contextlib.suppress(BrokenPipeError):
                self.child.stdin.close()


class Lab:
    """Leaving the `with` block ends everything that was started in it."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.cleanup = contextlib.ExitStack()
        self._processes: list[Process] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cleanup.close()

    def write(self, name: str, text: str) -> Path:
        path = self.folder / name
        path.write_text(text)
        return path

    def start(self, name: str, *command: object, env: Mapping[str, str] | None = None) -> Process:
        log_file = self.folder / f"{len(self._processes)}-{name}.log"
        process = Process(log_file, [str(word) for word in command], env or {})
        self._processes.append(process)
        self.cleanup.callback(process.kill)
        return process

    def run(self, *command: object, seconds: float = PATIENCE) -> str:
        """Returns the standard output of a command that has to succeed."""
        words = [str(word) for word in command]
        done = subprocess.run(
            words, cwd=self.folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=seconds
        )
        if done.returncode:
            raise RuntimeError(f"{' '.join(words)} exited with {done.returncode}:\n{done.stdout}{done.stderr}")
        return done.stdout

    def print_logs(self) -> None:
        for process in self._processes:
            print(f"---- {process.log_file}\n{process.log()[-6000:]}")
