"""Starts each of the programs that are compared, tuned as well as we know how, between PORT and the HSSs."""

import subprocess
from functools import cached_property
from pathlib import Path

from compare.scenarios import TABLE_USERS, Scenario
from harness import certificates, freediameter
from harness.diagate import BINARY, HOST, PORT, REALM, Relay, server_toml
from harness.lab import Lab, Process, count_sockets

HERE = Path(__file__).parent
FOLDER = Path("target/compare").resolve()
HSS_PORT = 4000
REDIS_PORT = 6379
LOADING_SECONDS = 600


def compiled(name: str, *options: str) -> Path:
    """Kept between runs, as compiling takes long under emulation."""
    source, program = HERE / f"{name}.c", FOLDER / name
    if not program.exists() or program.stat().st_mtime < source.stat().st_mtime:
        subprocess.run(["cc", "-O2", "-Wall", "-Wextra", "-o", program, source, *options], check=True)
    return program


class Supplies:
    """What takes long to prepare: made on first use, and shared by all measurements."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab

    @cached_property
    def table(self) -> Path:
        path = self._lab.folder / "subscribers.csv"
        self._lab.run(BINARY, "bench", "--users", TABLE_USERS, "--write-subscribers", path, "--targets", "east")
        return path

    @cached_property
    def redis(self) -> str:
        url = f"redis://127.0.0.1:{REDIS_PORT}"
        server = self._lab.start("redis", "redis-server", "--port", REDIS_PORT, "--bind", "127.0.0.1", "--save", "")
        server.wait_for_port(REDIS_PORT)
        # Any configuration with a pool named east will do.
        self._lab.run(BINARY, "init")
        self._lab.run(BINARY, "subscribers", "import", "--redis", url, self.table, seconds=LOADING_SECONDS)
        return url

    @cached_property
    def credentials(self) -> certificates.Credentials:
        return certificates.issue(self._lab, f"*.{REALM}")

    def prepare(self, scenario: Scenario) -> None:
        """Call before taking the relay's core, which Redis would inherit."""
        if scenario.table:
            self.subscribers(scenario)

    def subscribers(self, scenario: Scenario) -> str:
        return self.redis if scenario.table == "redis" else str(self.table)


def start(peer: str, lab: Lab, scenario: Scenario, supplies: Supplies) -> Process:
    servers = {f"hss{index + 1}.{REALM}": HSS_PORT + index for index in range(scenario.servers)}
    if peer.startswith("diagate"):
        return _diagate(lab, scenario, supplies, servers, workers=2 if peer == "diagate-2" else 1)
    if peer == "haproxy":
        return _haproxy(lab, scenario, supplies, servers)
    if peer.startswith("bare"):
        way = "uring" if peer == "bare-uring" else "sctp" if scenario.scheme == "sctp" else "epoll"
        process = lab.start("bare", compiled("bare", "-luring"), way, PORT, HSS_PORT, scenario.servers)
        process.wait_for_port(PORT)
        return process
    if peer == "freediameter":
        # Nagle's algorithm batches its writes, which helps it when pipelined and harms it otherwise.
        env = {} if scenario.is_pipelined else {"LD_PRELOAD": str(compiled("nodelay", "-shared", "-fPIC"))}
        sctp = scenario.scheme == "sctp"
        process = freediameter.start(
            lab, HOST, PORT, dial=servers, towards=list(servers), quiet=True, sctp=sctp, env=env
        )
    else:
        addresses = [f"{host}:{port}" for host, port in servers.items()]
        process = lab.start("erlang", "escript", HERE / "otp_relay.escript", HOST, REALM, PORT, *addresses)
        process.wait_for_port(PORT)
    process.wait_for("dialling the HSSs", lambda: all(count_sockets(port, "established") for port in servers.values()))
    return process


def _diagate(lab: Lab, scenario: Scenario, supplies: Supplies, servers: dict[str, int], workers: int) -> Process:
    scheme = scenario.scheme
    config = f'workers = {workers}\n[[client]]\nhost = "*.{REALM}"\n[[pool]]\nname = "east"\n'
    config += "".join(server_toml(host, port, scheme) for host, port in servers.items())
    config += f'[[route]]\nrealm = "{REALM}"\napplications = ["cx"]\n'
    config += f'subscribers = "{supplies.subscribers(scenario)}"\n' if scenario.table else 'pool = "east"\n'
    config += supplies.credentials.as_toml() if scheme == "tls" else ""
    relay = Relay(lab, config, f"{scheme}://127.0.0.1:{PORT}", LOADING_SECONDS)
    relay.wait_for_servers(len(servers))
    return relay.process


def _haproxy(lab: Lab, scenario: Scenario, supplies: Supplies, servers: dict[str, int]) -> Process:
    """A byte pipe: each client connection gets one of its own to one HSS."""
    tls = ""
    if scenario.scheme == "tls":
        ours = supplies.credentials
        bundle = lab.write("bundle.pem", ours.certificate.read_text() + ours.key.read_text())
        tls = f"ssl crt {bundle} ca-file {ours.ca} verify required"
    lines = [
        *("global", "nbthread 1", f"maxconn {scenario.connections + 100}", "tune.bufsize 65536"),
        *("listen diameter", "mode tcp", f"bind 127.0.0.1:{PORT} {tls}", "balance roundrobin"),
        *("timeout connect 5s", "timeout client 1m", "timeout server 1m"),
        *(f"server {host} 127.0.0.1:{port} {tls}" for host, port in servers.items()),
    ]
    process = lab.start("haproxy", "haproxy", "-db", "-f", lab.write("haproxy.cfg", "\n".join(lines) + "\n"))
    process.wait_for_port(PORT)
    return process
