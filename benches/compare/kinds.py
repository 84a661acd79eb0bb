"""A storm on each preset HSS: with no relay, behind the best fixed cap, and behind diagate's defaults."""

import json
import statistics
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from harness.diagate import BINARY, REALM, server_toml, start_hss
from harness.lab import Lab, count_sockets

# The registrations a second for which two such servers are nominally good.
PRESETS = {
    name: 20 if name == "pyhss" else 100
    for name in (
        *("threads", "serial", "slow", "heavy-tail", "cache", "shared-database", "per-thread", "newest"),
        *("crowded", "pauses", "batches", "distant", "busy", "failing", "silent", "pyhss"),
    )
}
CAPS = (4, 8, 12, 24, 64)
TIMES = 10
CALM_SECONDS = 3
# The servers only sleep, so this many storms leave the machine mostly idle.
AT_ONCE = 16
FIRST_PORT = 20_000

Way = str | int  # "none", "diagate", or a fixed cap


@dataclass(frozen=True)
class Outcome:
    per_second: float
    emergency_percent: float
    emergency_p99_ms: float


def _storm(folder: Path, preset: str, way: Way, port: int, seconds: int) -> Outcome:
    """Uses `port` and the two after it."""
    servers = {f"hss{n}.{REALM}": port + n for n in (1, 2)}
    with Lab(folder / f"{preset}-{way}") as lab:
        start_hss(lab, f"hss1.{REALM}", port + 1, "--servers", 2, "--preset", preset)
        if way != "none":
            cap = f"adaptive_limit = false\nmax_pending = {way}\n" if isinstance(way, int) else ""
            config = f'[node]\nhost = "dra1.{REALM}"\nrealm = "{REALM}"\n[[client]]\nhost = "*"\n'
            config += f'[[listen]]\naddress = "tcp://127.0.0.1:{port}"\n[[route]]\nrealm = "*"\npool = "east"\n'
            config += '[[pool]]\nname = "east"\n' + "".join(server_toml(*server) + cap for server in servers.items())
            relay = lab.start("diagate", BINARY, "run", "--config", lab.write("diagate.toml", config))
            relay.wait_for("its servers", lambda: all(count_sockets(each, "established") for each in servers.values()))
        targets = servers.values() if way == "none" else [port]
        load = (
            f"--workload registration --poisson --no-spin --emergency 2 --users 100000000 --rate {PRESETS[preset] / 2}"
        )
        load += f" --rate-at {CALM_SECONDS}s={PRESETS[preset] * TIMES} --warmup {CALM_SECONDS}s --duration {seconds}s"
        load += "".join(f" --connect tcp://127.0.0.1:{target}" for target in targets)
        output = lab.folder / "bench.json"
        # The bench exits with 1 when requests time out, as they do with no relay.
        lab.run("sh", "-c", f"'{BINARY}' bench {load} --json --quiet > '{output}'; true", seconds=seconds + 60)
        report = json.loads(output.read_text())
    # A registration spans seconds' ends, so the storm's first second is partly the calm's.
    steps = [step for step in report["series"] if CALM_SECONDS + 1 < step["second"] <= CALM_SECONDS + seconds]
    emergency = report["classes"]["emergency"]
    return Outcome(
        statistics.mean(step["ordinary"]["completed"] + step["emergency"]["completed"] for step in steps),
        100 * emergency["completed"] / emergency["started"],
        (emergency["latency_us"] or {"p99": 0})["p99"] / 1e3,
    )


def run(folder: Path, seconds: int, plot: Path | None) -> None:
    ways: tuple[Way, ...] = ("diagate", "none", *CAPS)
    cells = [(preset, way) for way in ways for preset in PRESETS]
    with ThreadPoolExecutor(AT_ONCE) as pool:
        started = {
            cell: pool.submit(_storm, folder, *cell, FIRST_PORT + 3 * n, seconds) for n, cell in enumerate(cells)
        }
    outcomes = {cell: future.result() for cell, future in started.items()}

    shares: dict[str, tuple[float, float]] = {}
    print(" " * 17 + " best cap  its /s  no relay  emergency  diagate  emergency  p99 ms")
    for preset in PRESETS:
        best, cap = max((outcomes[preset, cap].per_second, cap) for cap in CAPS)
        alone, ours = outcomes[preset, "none"], outcomes[preset, "diagate"]
        shares[preset] = 100 * alone.per_second / best, 100 * ours.per_second / best
        print(
            f"{preset:17}{cap:9}{best:8.0f}{shares[preset][0]:9.0f}%{alone.emergency_percent:10.0f}%"
            f"{shares[preset][1]:8.0f}%{ours.emergency_percent:10.1f}%{ours.emergency_p99_ms:8.0f}"
        )
    if plot:
        from compare.plot import write_kinds  # matplotlib takes a second to load

        write_kinds(shares, plot / "kinds.svg")
