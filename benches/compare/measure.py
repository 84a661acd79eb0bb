"""One measurement: a fresh relay alone on one core, with `diagate hss` and `diagate bench` on another."""

import contextlib
import json
import os
import re
import subprocess
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from compare import peers
from compare.scenarios import CALM_SECONDS, CHANGE_SECOND, TABLE_USERS, Scenario, Storm
from harness.diagate import BINARY, HOST, PORT, REALM, admin_get, start_hss
from harness.lab import Lab

WARMUP_SECONDS = 1
SETTLING_SECONDS = 2
# With fewer, the largest storm would draw each emergency user so often that the relay takes them for faulty phones.
STORM_USERS = 1_000_000_000
CLASSES = ("ordinary", "emergency", "mps")


@dataclass
class Measurement:
    scenario: str
    peer: str
    figures: dict[str, float]
    goodput: list[float] = field(default_factory=list)  # of a storm, second by second, in percent of capacity


@dataclass(frozen=True)
class Cores:
    relay: int
    load: int


def cpu_seconds(pid: int) -> float:
    """Of all threads, user and system, in the scheduler's nanoseconds. The id is clock_getcpuclockid(3)'s."""
    return time.clock_gettime((~pid << 3) | 2)


def resident_mib(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


def wake_ups(pid: int) -> int:
    count = 0
    for status in Path(f"/proc/{pid}/task").glob("*/status"):
        with contextlib.suppress(OSError):  # the thread has just ended
            count += int(status.read_text().split("\nvoluntary_ctxt_switches:")[1].split()[0])
    return count


def stolen_seconds() -> float:
    """For which the machine's host ran others on its cores."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


class Sample(NamedTuple):
    cpu_seconds: float
    resident_mib: float
    wake_ups: int
    stolen_seconds: float


def measure(
    lab: Lab, scenario: Scenario, peer: str, seconds: int, cores: Cores, supplies: peers.Supplies
) -> Measurement:
    scheme, tls = scenario.scheme, supplies.credentials.as_options() if scenario.scheme == "tls" else []
    # Children inherit the affinity.
    os.sched_setaffinity(0, {cores.load})
    supplies.prepare(scenario)
    options = ["--servers", scenario.servers, *scenario.hss.split(), *tls]
    start_hss(lab, f"hss1.{REALM}", peers.HSS_PORT, *options, scheme=scheme)
    os.sched_setaffinity(0, {cores.relay})
    pid = peers.start(peer, lab, scenario, supplies).child.pid
    os.sched_setaffinity(0, {cores.load})

    if scenario.bench is None:
        time.sleep(WARMUP_SECONDS)
        before = cpu_seconds(pid)
        time.sleep(seconds)
        share = (cpu_seconds(pid) - before) / seconds
        return Measurement(scenario.name, peer, {"core_percent": 100 * share, "resident_mib": resident_mib(pid)})

    warmup = CALM_SECONDS if scenario.storm else WARMUP_SECONDS
    command = [BINARY, "bench", "--connect", f"{scheme}://127.0.0.1:{PORT}", *tls, *scenario.bench.split(), "--json"]
    command += ["--connections", scenario.connections, "--users", STORM_USERS if scenario.storm else TABLE_USERS]
    command += ["--warmup", f"{warmup}s", "--duration", f"{seconds}s"]
    command += ["--peer-name", HOST] if tls else []
    report, samples = _run_bench(lab, command, pid, scenario.scrape)

    # CPU time and answers are both taken between the ends of the same two seconds.
    window = [second for second in samples if warmup <= second <= warmup + seconds]
    first, last = window[0], window[-1]
    cpu = samples[last].cpu_seconds - samples[first].cpu_seconds
    answers = sum(_total(step, "succeeded", "refused") for step in report["series"] if first < step["second"] <= last)
    figures = {
        "per_second": answers / (last - first),
        "cpu_us": 1e6 * cpu / max(answers, 1),
        "core_percent": 100 * cpu / (last - first),
        "resident_mib": max(samples[second].resident_mib for second in window),
        "wake_ups": (samples[last].wake_ups - samples[first].wake_ups) / max(answers, 1),
        "stolen_percent": 100 * (samples[last].stolen_seconds - samples[first].stolen_seconds) / (last - first),
        "unserved_percent": 100 * (1 - report["succeeded"] / report["requests"]),
    }
    if scenario.storm:
        return _judge_storm(Measurement(scenario.name, peer, figures), scenario.storm, report, warmup + seconds)
    if report["lost"] or report["wrong_answers"]:
        raise RuntimeError(f"{report['lost']} requests were lost and {report['wrong_answers']} answers were wrong")
    if latency := report["latency_us"]:
        figures |= {"p50_us": latency["p50"], "p99_us": latency["p99"]}
    return Measurement(scenario.name, peer, figures)


def _run_bench(lab: Lab, command: list[object], pid: int, scrape: bool) -> tuple[Any, dict[int, Sample]]:
    """Returns the report, and a sample of the relay each time that the bench announced a second."""
    samples, complaints, output = {}, "", lab.folder / "bench.json"
    with (
        output.open("w") as stdout,
        subprocess.Popen([str(word) for word in command], stdout=stdout, stderr=subprocess.PIPE, text=True) as bench,
    ):
        assert bench.stderr
        for line in bench.stderr:
            if progress := re.match(r" *(\d+) s ", line):
                samples[int(progress[1])] = Sample(cpu_seconds(pid), resident_mib(pid), wake_ups(pid), stolen_seconds())
                if scrape:
                    admin_get("/metrics")
            else:
                complaints += line
    if not output.stat().st_size:
        raise RuntimeError(f"diagate bench failed:\n{complaints}")
    return json.loads(output.read_text()), samples


def _total(step: Any, *counts: str) -> int:
    return sum(step[name][count] for name in CLASSES for count in counts)


def _judge_storm(measurement: Measurement, storm: Storm, report: Any, end: int) -> Measurement:
    steps = [step for step in report["series"] if step["second"] <= end]
    shares = {
        step["second"]: 100 * _total(step, "completed") / storm.registrations_per_second(step["second"])
        for step in steps
    }
    # A registration spans seconds' ends, so the storm's first second is partly the calm's.
    start = CHANGE_SECOND + SETTLING_SECONDS if storm.change != 1 else CALM_SECONDS + 1
    settled = [share for second, share in shares.items() if second > start]
    if not settled:
        raise RuntimeError(f"this storm needs more than {start - CALM_SECONDS} s")

    important = [report["classes"][name] for name in ("emergency", "mps")]
    started, completed = (sum(each[count] for each in important) for count in ("started", "completed"))
    if not started:
        raise RuntimeError("no emergency or MPS registration was started")
    measurement.goodput = list(shares.values())
    measurement.figures |= {
        "goodput_percent": sum(settled) / len(settled),
        "worst_second_percent": min(settled),
        "priority_percent": 100 * completed / started,
        # When this is large, the load generator was the bottleneck, and its delay is in the latencies.
        "bench_lag_ms": report["max_send_lag_us"] / 1e3,
    }
    if tails := [each["latency_us"]["p99"] for each in important if each["latency_us"]]:
        idle = steps[CALM_SECONDS - 1]["ordinary"].get("p99_us", 0)
        measurement.figures["priority_delay_ms"] = (max(tails) - idle) / 1e3
    return measurement
