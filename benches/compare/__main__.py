"""The command line of `make compare`."""

import argparse
import fnmatch
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

from compare import kinds, results
from compare.measure import Cores, measure
from compare.peers import FOLDER, Supplies
from compare.scenarios import PEERS, SCENARIOS, TARGETS, Cell
from harness.lab import Lab, has_sctp

EXAMPLES = """examples:
  make compare                                   everything but the storms
  make compare ARGS='pipelined -p diagate,haproxy -r 2 -s 2'
  make compare ARGS='"storm-*"'
  make compare ARGS='--plot docs'
  make compare ARGS='--kinds --plot docs'

scenarios:
""" + "\n".join(f"  {name:27}{scenario.about}" for name, scenario in SCENARIOS.items())


def expand(patterns: list[str]) -> list[str]:
    names = [name for name, scenario in SCENARIOS.items() if not patterns and not scenario.storm]
    for pattern in patterns:
        names += fnmatch.filter(SCENARIOS, pattern) or sys.exit(f"no scenario matches {pattern!r}: see --help")
    return names


def choose(names: list[str], peers: list[str]) -> list[Cell]:
    """The cells that were asked for, and those that their targets are relative to."""
    if unknown := set(peers) - set(PEERS):
        sys.exit(f"{unknown.pop()!r} is not one of {', '.join(PEERS)}")
    asked = {(name, peer) for name in names for peer in SCENARIOS[name].peers if peer in peers}
    usable = [target for target in TARGETS if all(peer in peers for _, peer in target.cells)]
    wanted = asked | {cell for target in usable if target.of[0] in asked for cell in target.cells}
    return [(name, peer) for name in SCENARIOS for peer in PEERS if (name, peer) in wanted]


def run(cells: list[Cell], rounds: int | None, seconds: int | None, file: Path) -> bool:
    """Every round takes all cells in turn, so that a slow spell of the machine hits them alike."""
    available = sorted(os.sched_getaffinity(0))
    if len(available) < 2:
        sys.exit("this needs two cores: one for the relay and one for the load")
    cores = Cores(relay=available[-1], load=available[0])
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65536), most_files))

    this, complete = results.Run(time.strftime("%Y-%m-%d %H:%M:%S")), True
    logs = FOLDER / f"logs-{file.stem}"
    shutil.rmtree(logs, ignore_errors=True)
    with Lab(logs) as shared:
        supplies = Supplies(shared)
        for turn in range(1, (rounds or 3) + 1):
            for name, peer in cells if turn % 2 else reversed(cells):
                scenario = SCENARIOS[name]
                if scenario.storm and turn > (rounds or 1):
                    continue
                print(f"round {turn}: {name}, {peer}", file=sys.stderr)
                with Lab(shared.folder / f"{name}-{peer}-{turn}") as lab:
                    try:
                        measured = measure(
                            lab, scenario, peer, seconds or (10 if scenario.storm else 3), cores, supplies
                        )
                    except (RuntimeError, OSError) as error:
                        print(f"  FAILED: {error}\n  logs are in {lab.folder}", file=sys.stderr)
                        complete = False
                        continue
                this.add(measured)
                results.append(file, this.name, measured)
    this.print()
    return complete


def run_in_guest(names: list[str], options: argparse.Namespace) -> bool:
    """An emulator's figures compare only with each other, so they get a file and baselines of their own."""
    print("This kernel has no SCTP, so those cases run under emulation.", file=sys.stderr)
    command = ["tools/with-sctp", "tools/isolated", sys.executable, "-m", "compare", *names, "--peers", options.peers]
    command += ["--results", options.results.with_stem(f"{options.results.stem}-emulated")]
    command += [f"--{name}={value}" for name in ("rounds", "seconds") if (value := getattr(options, name))]
    return subprocess.run(command, env={"WITH_SCTP_TIMEOUT": "7200", **os.environ}, check=False).returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(
        "make compare ARGS=", epilog=EXAMPLES, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("scenarios", nargs="*", help="names or patterns; the baselines that they need are added")
    parser.add_argument("-p", "--peers", default=",".join(PEERS), help="default: %(default)s")
    parser.add_argument("-r", "--rounds", type=int, help="default: 3, and 1 for a storm")
    parser.add_argument("-s", "--seconds", type=int, help="measured in each round; default: 3, and 10 for a storm")
    parser.add_argument(
        "--results", type=Path, default=FOLDER / "results.jsonl", help="the file that runs are added to"
    )
    parser.add_argument("--show", type=int, metavar="N", help="print the last N runs instead of measuring")
    parser.add_argument("--plot", type=Path, metavar="FOLDER", help="write cpu.svg and storm.svg instead of measuring")
    parser.add_argument("--kinds", action="store_true", help="a storm on each preset HSS; --plot writes kinds.svg")
    options = parser.parse_args()
    if any(count is not None and count < 1 for count in (options.rounds, options.seconds, options.show)):
        parser.error("--rounds, --seconds and --show must be at least 1")

    if options.kinds:
        shutil.rmtree(FOLDER / "logs", ignore_errors=True)
        kinds.run(FOLDER / "logs", options.seconds or 15, options.plot)
        return
    if not (options.show or options.plot):
        names = expand(options.scenarios)
        emulated = [] if has_sctp() else [name for name in names if SCENARIOS[name].scheme == "sctp"]
        cells = choose([name for name in names if name not in emulated], options.peers.split(","))
        if not cells and not emulated:
            sys.exit("these peers run none of those scenarios")
        outcomes = [run(cells, options.rounds, options.seconds, options.results)] if cells else []
        outcomes += [run_in_guest(emulated, options)] if emulated else []
        sys.exit(0 if all(outcomes) else 1)
    if not options.results.exists():
        sys.exit(f"{options.results} is not there yet: measure first")
    runs = results.load(options.results)
    if options.show:
        for each in runs[-options.show :]:
            each.print()
    if options.plot:
        from compare import plot  # matplotlib takes a second to load

        plot.write(runs, options.plot)


main()
