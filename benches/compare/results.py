"""Keeps measurements, and prints their medians and how they stand against the targets."""

import dataclasses
import json
import math
import statistics
from pathlib import Path

from compare.measure import Measurement
from compare.scenarios import PEERS, SCENARIOS, TARGETS, Cell, Target

COLUMNS = {
    "per_second": "answers/s",
    "cpu_us": "CPU us each",
    "core_percent": "% of core",
    "wake_ups": "wake-ups each",
    "p50_us": "p50 us",
    "p99_us": "p99 us",
    "resident_mib": "MiB",
    "unserved_percent": "% unserved",
    "stolen_percent": "% stolen",
}
STORM_COLUMNS = {
    "goodput_percent": "% of capacity",
    "worst_second_percent": "worst second",
    "priority_percent": "% priority done",
    "priority_delay_ms": "their p99 +ms",
    "unserved_percent": "% unserved",
    "core_percent": "% of core",
    "bench_lag_ms": "bench lag ms",
}


def append(file: Path, run: str, measurement: Measurement) -> None:
    with file.open("a") as lines:
        print(json.dumps({"run": run, **dataclasses.asdict(measurement)}), file=lines)


def load(file: Path) -> list["Run"]:
    """Oldest first."""
    runs: dict[str, Run] = {}
    for line in file.read_text().splitlines():
        record = json.loads(line)
        name = record.pop("run")
        runs.setdefault(name, Run(name)).add(Measurement(**record))
    return list(runs.values())


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}" if abs(value) >= 10 else f"{value:.3g}"


class Run:
    """The measurements of one invocation. Only these are compared with each other."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.cells: dict[Cell, list[Measurement]] = {}

    def add(self, measurement: Measurement) -> None:
        self.cells.setdefault((measurement.scenario, measurement.peer), []).append(measurement)

    def values(self, cell: Cell, figure: str) -> list[float]:
        return [each.figures[figure] for each in self.cells.get(cell, []) if figure in each.figures]

    def print(self) -> None:
        print(f"\nRun of {self.name}. Medians, with half of the range where there are several rounds.")
        for scenario in SCENARIOS.values():
            cells = [(scenario.name, peer) for peer in PEERS if (scenario.name, peer) in self.cells]
            if not cells:
                continue
            columns = STORM_COLUMNS if scenario.storm else COLUMNS
            print(f"\n{scenario.name}: {scenario.about}\n{'':14}" + "".join(f"{name:>17}" for name in columns.values()))
            for cell in cells:
                print(f"  {cell[1]:12}" + "".join(f"{self._summary(cell, figure):>17}" for figure in columns))
        print()
        for target in TARGETS:
            if all(self.values(cell, target.figure) for cell in target.cells):
                print(self._verdict(target))

    def _summary(self, cell: Cell, figure: str) -> str:
        if not (values := self.values(cell, figure)):
            return "-"
        median, spread = statistics.median(values), (max(values) - min(values)) / 2
        return number(median) + (f" ±{spread / abs(median):.0%}" if spread and median else "")

    def _verdict(self, target: Target) -> str:
        of, over = (
            math.prod(statistics.median(self.values(cell, target.figure)) for cell in cells)
            for cells in (target.of, target.over)
        )
        value, bound, mark = of / over, "", ""
        if target.at_least is not None:
            bound, mark = f"(at least {target.at_least:g})", "met" if value >= target.at_least else "MISSED"
        elif target.at_most is not None:
            bound, mark = f"(at most {target.at_most:g})", "met" if value <= target.at_most else "MISSED"
        return f"{mark:6}{number(value):>9}  {target.about} {bound}"
