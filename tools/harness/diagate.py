"""The diagate binary that the DIAGATE environment variable names."""

import json
import os
import secrets
import urllib.request
from pathlib import Path
from typing import Any

from harness.lab import PATIENCE, Lab, Process

BINARY = Path(os.environ.get("DIAGATE", "target/debug/diagate")).resolve()
REALM = "ims.example.org"
HOST = f"dra1.{REALM}"
PORT = 3868
ADMIN_PORT = 9868


def admin_get(path: str, address: str = "127.0.0.1") -> str:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{address}:{ADMIN_PORT}{path}", timeout=PATIENCE) as response:
        return str(response.read().decode())


def server_toml(host: str, port: int | None, scheme: str = "tcp") -> str:
    """Without a port, the server dials the relay."""
    way = f'address = "{scheme}://127.0.0.1:{port}"' if port else 'from = ["127.0.0.0/8"]'
    return f'[[pool.server]]\nhost = "{host}"\n{way}\n'


def start_hss(lab: Lab, host: str, port: int, *options: object, scheme: str = "tcp") -> Process:
    process = lab.start("hss", BINARY, "hss", "--host", host, "--listen", f"{scheme}://127.0.0.1:{port}", *options)
    process.wait_for_port(port)
    return process


class Relay:
    """`diagate run` as HOST on PORT and ADMIN_PORT. `config` is a whole file, or its rest from inside [node]."""

    def __init__(self, lab: Lab, config: str, listen: str = f"tcp://127.0.0.1:{PORT}", seconds: float = PATIENCE):
        token = lab.write("admin.token", secrets.token_hex(16))
        start = (
            f'[admin]\naddress = "127.0.0.1:{ADMIN_PORT}"\ntoken_file = "{token.name}"\n'
            f'[[listen]]\naddress = "{listen}"\n'
            f'[node]\nhost = "{HOST}"\nrealm = "{REALM}"\n'
        )
        self.file = lab.write("diagate.toml", config if "[node]" in config else start + config)
        self.process = lab.start("diagate", BINARY, "run", "--config", self.file.name)
        self.process.wait_for_port(ADMIN_PORT, seconds=seconds)

    def status(self) -> Any:
        return json.loads(admin_get("/status"))

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the series that have these labels."""
        total = 0.0
        for line in admin_get("/metrics").splitlines():
            series, _, value = line.rpartition(" ")
            if series.partition("{")[0] == name and all(f'{key}="{text}"' in series for key, text in labels.items()):
                total += float(value)
        return total

    def wait_for_servers(self, count: int) -> None:
        self.process.wait_for(f"{count} servers being up", lambda: self.metric("diagate_server_up") == count)

    def wait_for_client(self, host: str) -> None:
        self.process.wait_for(host, lambda: any(client["host"] == host for client in self.status()["clients"]))
