"""The command line of `make soak`."""

import argparse
import itertools
import json
import shutil
import signal
import socket
import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from harness import diagate
from harness.diagate import BINARY, REALM, Relay
from harness.lab import Lab, Process

FOLDER = Path("target/soak").resolve()
SERVERS = {f"hss{number}.{REALM}": 3870 + number for number in (1, 2, 3)}
FAULT_SECONDS = 1.5
IDLE_CLIENTS = 1000
KIB_PER_IDLE_CLIENT = 64
# Memory counts as flat if it ends within this of where it was once every fault had been seen.
GROWTH_SHARE, GROWTH_MIB = 0.1, 1.0


class Site:
    """A relay of two workers in front of three HSSs, and the faults that can befall it."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.servers: dict[str, Process] = {host: diagate.start_hss(lab, host, port) for host, port in SERVERS.items()}
        pool = "".join(diagate.server_toml(host, port) for host, port in SERVERS.items())
        rest = f'[[client]]\nhost = "*.{REALM}"\n[[route]]\nrealm = "*"\npool = "east"\n[[pool]]\nname = "east"\n'
        self.relay = Relay(lab, f"workers = 2\n{rest}{pool}")
        self.relay.wait_for_servers(len(SERVERS))

    def resident_mib(self) -> float:
        return self.relay.metric("diagate_process_resident_memory_bytes") / 2**20

    def faults(self) -> list[Callable[[str], None]]:
        return [self.kill, self.freeze, self.disconnect, self.reload, self.garbage]

    def kill(self, host: str) -> None:
        self.servers[host].kill()
        self.servers[host] = diagate.start_hss(self.lab, host, SERVERS[host])

    def freeze(self, host: str) -> None:
        self.servers[host].child.send_signal(signal.SIGSTOP)
        time.sleep(FAULT_SECONDS)
        self.servers[host].child.send_signal(signal.SIGCONT)

    def disconnect(self, host: str) -> None:
        self.servers[host].stop()
        self.servers[host] = diagate.start_hss(self.lab, host, SERVERS[host])

    def reload(self, _: str) -> None:
        self.relay.process.child.send_signal(signal.SIGHUP)

    def garbage(self, _: str) -> None:
        for _attempt in range(50):
            with socket.create_connection(("127.0.0.1", diagate.PORT)) as stranger:
                stranger.sendall(b"not Diameter")


def soak(lab: Lab, transactions: int, seconds: float) -> list[tuple[bool, str]]:
    site, started = Site(lab), time.monotonic()
    # A registration is four transactions.
    load = ["--workload", "registration", "--count", transactions // 4, "--outstanding", 128, "--emergency", 1]
    bench = lab.start("bench", BINARY, "bench", *load, "--duration", f"{seconds:.0f}s", "--json", "--quiet")
    memory: list[float] = []
    faults: Counter[str] = Counter()
    for fault, host in zip(itertools.cycle(site.faults()), itertools.cycle(SERVERS)):
        fault(host)
        faults[fault.__name__] += 1
        time.sleep(FAULT_SECONDS)
        if bench.child.poll() is not None:
            break
        memory.append(site.resident_mib())
        served = site.relay.metric("diagate_requests_served_total")
        print(f"{time.monotonic() - started:5.0f} s {served:12,.0f} served {memory[-1]:6.1f} MiB  {fault.__name__}")

    log = bench.log()
    report = json.JSONDecoder().raw_decode(log, log.index("{\n"))[0]
    site.relay.process.wait_for("the last answer", lambda: site.relay.metric("diagate_requests_in_flight") == 0)
    received = site.relay.metric("diagate_requests_received_total")
    ended = sum(
        site.relay.metric(f"diagate_requests_{outcome}_total") for outcome in ("served", "refused", "abandoned")
    )
    flaws = {flaw: report[flaw] for flaw in ("lost", "refused", "wrong_answers", "late_answers")}
    quarter = max(len(memory) // 4, 1)
    early, late = statistics.median(memory[quarter : 2 * quarter] or [0]), statistics.median(memory[-quarter:] or [0])
    return [
        (report["requests"] >= transactions, f"{report['requests']:,} transactions in {report['seconds']:.0f} s"),
        (len(faults) == len(site.faults()), f"faults: {dict(faults)}"),
        (not any(flaws.values()), f"at the clients: {flaws}"),
        (received == ended == report["requests"], f"the relay received {received:,.0f} and ended {ended:,.0f}"),
        (
            late <= early * (1 + GROWTH_SHARE) + GROWTH_MIB,
            f"resident: {early:.1f} MiB in the second quarter, {late:.1f} in the last,"
            f" {max(memory, default=0):.1f} at most",
        ),
    ]


def idle_clients(lab: Lab) -> list[tuple[bool, str]]:
    """Each has carried traffic first, so that whatever it makes the relay allocate is counted."""
    site = Site(lab)
    before = site.resident_mib()
    pace = ["--rate", 2000, "--rate-at", "3s=1", "--no-spin", "--duration", "2m"]
    bench = lab.start("bench", BINARY, "bench", "--connections", IDLE_CLIENTS, "--workload", "registration", *pace)
    bench.wait_for_log("    7 s")
    clients = site.relay.metric("diagate_clients_connected")
    each = (site.resident_mib() - before) * 1024 / IDLE_CLIENTS
    return [
        (clients == IDLE_CLIENTS and each < KIB_PER_IDLE_CLIENT, f"{clients:.0f} idle clients: {each:.1f} KiB each")
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="make soak ARGS=", description="Logs are kept in target/soak.")
    parser.add_argument("--transactions", type=int, default=100_000_000)
    parser.add_argument("--seconds", type=float, default=3600, help="give up after this long")
    args = parser.parse_args()
    shutil.rmtree(FOLDER, ignore_errors=True)
    with Lab(FOLDER / "idle") as lab:
        findings = idle_clients(lab)
    with Lab(FOLDER / "faults") as lab:
        findings += soak(lab, args.transactions, args.seconds)
    for holds, text in findings:
        print("ok    " if holds else "FAILED", text)
    sys.exit(not all(holds for holds, _ in findings))


if __name__ == "__main__":
    main()
