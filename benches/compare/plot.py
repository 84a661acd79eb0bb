"""The figures in docs/, each from the latest run that has its measurements."""

import statistics
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from compare.results import Run, number
from compare.scenarios import CALM_SECONDS, RELAYS

NAMES = {"diagate": "diagate", "haproxy": "HAProxy (TCP mode)", "freediameter": "freeDiameter", "erlang": "Erlang/OTP"}
COLOURS = {"diagate": "#0b6bcb", "haproxy": "#8a8f98", "freediameter": "#d1492e", "erlang": "#c58a00"}
STORM = "storm-10x-5000-silent"

# Text stays text and ids stay the same, so that the files are small and change only with the figures.
matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "diagate"})
matplotlib.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})


def write(runs: list[Run], folder: Path) -> None:
    for name, scenario, draw in (("cpu.svg", "pipelined", _cpu), ("storm.svg", STORM, _storm)):
        fitting = [run for run in runs if {(scenario, "diagate"), (scenario, "freediameter")} <= run.cells.keys()]
        if fitting:
            draw(fitting[-1]).savefig(folder / name, metadata={"Date": None, "Creator": None})
            print(f"{folder / name}: from the run of {fitting[-1].name}")
        else:
            print(f"{folder / name}: not drawn, as no run has {scenario} with diagate and freediameter")


def write_kinds(shares: dict[str, tuple[float, float]], file: Path) -> None:
    """`shares` are those with no relay and with diagate, in percent of the best fixed cap's."""
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for index, (name, colour) in enumerate((("no relay", COLOURS["freediameter"]), ("diagate", COLOURS["diagate"]))):
        axes.scatter([pair[index] for pair in shares.values()], list(shares), label=name, color=colour, zorder=3)
    axes.axvline(100, color=COLOURS["haproxy"], linewidth=1, label="best fixed max_pending")
    axes.grid(axis="y", alpha=0.2)
    axes.invert_yaxis()
    axes.set_xlabel("Registrations completed in a storm of 10 times, % of capacity")
    figure.legend(frameon=False, loc="outside upper center", ncols=3)
    figure.savefig(file, metadata={"Date": None, "Creator": None})


def _cpu(run: Run) -> Figure:
    measured = {peer: values for peer in RELAYS if (values := run.values(("pipelined", peer), "cpu_us"))}
    costs = dict(
        sorted(((peer, statistics.median(each)) for peer, each in measured.items()), key=lambda pair: -pair[1])
    )
    figure = Figure(figsize=(7, 2.2), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh([NAMES[peer] for peer in costs], list(costs.values()), color=[COLOURS[peer] for peer in costs])
    axes.bar_label(bars, [f"{number(cost)} µs" for cost in costs.values()], padding=4)
    axes.set_xlabel("CPU per transaction at 32 outstanding, µs (less is better)")
    axes.margins(x=0.14)
    return figure


def _storm(run: Run) -> Figure:
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    axes = figure.subplots()
    for peer in ("diagate", "freediameter"):
        rounds = [each.goodput for each in run.cells[STORM, peer]]
        shares = [statistics.median(second) for second in zip(*rounds, strict=True)]
        edges = range(-CALM_SECONDS, len(shares) + 1 - CALM_SECONDS)
        axes.stairs(shares, edges, baseline=None, label=NAMES[peer], color=COLOURS[peer], linewidth=2)
    axes.axvspan(0, edges[-1], color="#000000", alpha=0.05, linewidth=0)
    axes.set_xlabel("Seconds since the load went from half of HSS capacity to 10 times")
    axes.set_ylabel("Registrations completed,\n% of HSS capacity")
    axes.set(xlim=(edges[0], edges[-1]), ylim=(-3, 110))
    axes.legend(frameon=False, loc="center right")
    return figure
