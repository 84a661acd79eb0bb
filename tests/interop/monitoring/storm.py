"""A relay in front of one server of each kind, and a storm of registrations to send at it."""

from harness.diagate import BINARY, PORT, REALM, Relay
from harness.lab import Lab, Process

USERS = 20_000
SERVERS = {
    "hss1": ("east", []),
    "hss2": ("east", ["--load", "real"]),
    "hss3": ("west", ["--report", "loss=30"]),
    "hss4": ("west", ["--report", "rate=300"]),
}


class Site:
    def __init__(self, lab: Lab, more_config: str = "") -> None:
        self.lab = lab
        self.servers: dict[str, Process] = {}
        config = more_config + '[[client]]\nhost = "*"\n'
        for pool in ("east", "west"):
            config += f'[[pool]]\nname = "{pool}"\n'
            for port, (name, (its_pool, options)) in enumerate(SERVERS.items(), start=3871):
                if its_pool == pool:
                    host, address = f"{name}.{REALM}", f"tcp://127.0.0.1:{port}"
                    config += f'[[pool.server]]\nhost = "{host}"\naddress = "{address}"\n'
                    command = ["hss", "--host", host, "--listen", address, "--capacity", "400", *options]
                    self.servers[name] = lab.start(name, BINARY, *command)
                    self.servers[name].wait_for_port(port)
        lab.run(BINARY, "bench", "--users", USERS, "--write-subscribers", "subscribers.csv", "--targets", "east,west")
        self.relay = Relay(lab, f'{config}[[route]]\nrealm = "{REALM}"\nsubscribers = "subscribers.csv"\n')
        self.relay.wait_for_servers(len(SERVERS))

    def start_storm(self, after_seconds: int = 0) -> Process:
        """Five times what the servers can register. It lasts longer than any test needs it."""
        pace = f"--rate 200 --rate-at {after_seconds}s=2000" if after_seconds else "--rate 2000"
        load = f"--workload registration {pace} --no-spin --emergency 1 --mps 1 --users {USERS} --duration 5m"
        return self.lab.start("storm", BINARY, "bench", "--connect", f"tcp://127.0.0.1:{PORT}", *load.split())
