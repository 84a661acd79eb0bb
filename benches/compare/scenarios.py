"""What is measured, and what diagate is meant to reach."""

from dataclasses import dataclass
from typing import Literal

# diagate-2 has two workers. Its one pool is on the first and the clients are on the second, so every message crosses.
# bare is a forwarder in C that shows what the kernel alone costs, and bare-uring the same with io_uring.
PEERS = ("diagate", "diagate-2", "haproxy", "freediameter", "erlang", "bare", "bare-uring")
RELAYS = ("diagate", "haproxy", "freediameter", "erlang")
TABLE_USERS = 2_500_000  # with two identities each
REQUESTS_PER_REGISTRATION = 4
CALM_SECONDS = 2
CHANGE_SECOND = CALM_SECONDS + 4


@dataclass(frozen=True)
class Storm:
    """Registrations at half of capacity for CALM_SECONDS, and then at `times` the capacity."""

    times: float
    capacity: int = 5000  # requests per second, of the whole pool
    change: float = 1  # what the capacity is multiplied by at CHANGE_SECOND

    def registrations_per_second(self, second: float = 0) -> float:
        """What the pool can carry in the second that ends then."""
        return self.capacity * (self.change if second > CHANGE_SECOND else 1) / REQUESTS_PER_REGISTRATION


@dataclass(frozen=True)
class Scenario:
    name: str
    about: str
    peers: tuple[str, ...] = ("diagate",)
    bench: str | None = "--outstanding 32"  # None: no load
    hss: str = ""
    connections: int = 4
    servers: int = 2
    table: Literal["file", "redis"] | None = None
    scheme: Literal["tcp", "tls", "sctp"] = "tcp"
    scrape: bool = False
    storm: Storm | None = None

    @property
    def is_pipelined(self) -> bool:
        return "--outstanding 32" in (self.bench or "")


def _storm(name: str, about: str, storm: Storm, bench: str = "", hss: str = "", rival: bool = False) -> Scenario:
    full = storm.registrations_per_second()
    pace = f"--rate {full / 2} --rate-at {CALM_SECONDS}s={full * storm.times} --poisson --no-spin"
    bench = f"--workload registration --emergency 1 --mps 0.5 {pace} {bench}"
    hss = f"--latency 1ms --capacity {storm.capacity / 2} {hss}"
    if storm.change != 1:
        hss += f" --capacity-at {CHANGE_SECOND}s={storm.capacity * storm.change / 2}"
    peers = ("diagate", "diagate-2", *(["freediameter"] if rival else []))
    return Scenario(f"storm-{name}", about, peers, bench, hss, storm=storm)


_WITH_PIPE = ("diagate", "haproxy")
_BARE = ("bare", "bare-uring")
_WITH_SCTP = ("diagate", "freediameter", "bare")
_ALL = [
    Scenario("pipelined", "UARs, 32 outstanding on each of 4 connections", PEERS),
    Scenario("single", "1 outstanding on each connection", RELAYS + _BARE, "--outstanding 1"),
    Scenario("steady", "5,000 UARs a second", RELAYS + _BARE, "--rate 5000"),
    Scenario("brisk", "50,000 UARs a second", _WITH_PIPE + _BARE, "--rate 50000"),
    Scenario("idle", "no traffic", RELAYS, None),
    Scenario("refusing", "pipelined, with both HSSs asking for a 100% cut", hss="--report loss=100"),
    Scenario("wide", "pipelined, 1,000 connections and 64 servers", _WITH_PIPE, connections=1000, servers=64),
    Scenario(
        "wide-single", "the same, 1 outstanding", _WITH_PIPE + _BARE, "--outstanding 1", connections=1000, servers=64
    ),
    Scenario("mix", "pipelined UAR, MAR, UAR, SAR", RELAYS, "--outstanding 32 --workload registration --gap 0s"),
    Scenario("table", "pipelined, random users out of 5 million identities", table="file"),
    Scenario("redis", "the same table, from Redis", table="redis"),
    Scenario("tls", "pipelined, TLS on both sides", _WITH_PIPE, scheme="tls"),
    Scenario("sctp", "pipelined, SCTP on both sides", _WITH_SCTP, scheme="sctp"),
    Scenario("sctp-single", "the same, 1 outstanding", _WITH_SCTP, "--outstanding 1", scheme="sctp"),
    Scenario("scraped", "pipelined, /metrics read once a second", scrape=True),
    *(
        _storm(
            f"{times}x-{capacity}-{kind}",
            f"{times} times the capacity of {kind} HSSs that carry {capacity:,} requests/s",
            Storm(times, capacity),
            hss=options,
            rival=(capacity, kind) == (5000, "silent"),
        )
        for capacity in (500, 5000, 50_000)
        for kind, options in (("silent", ""), ("reporting", "--report auto --load real"))
        for times in (2, 10, 50)
    ),
    _storm("retries", "10 times, and refused phones try three more times", Storm(10), bench="--retries 3"),
    _storm("halved", "10 times, and capacity halves after 4 s", Storm(10, change=0.5)),
    _storm("doubled", "10 times, and capacity doubles after 4 s", Storm(10, change=2)),
    _storm("none", "80% of capacity", Storm(0.8)),
]
SCENARIOS = {scenario.name: scenario for scenario in _ALL}

Cell = tuple[str, str]  # a scenario and a peer


@dataclass(frozen=True)
class Target:
    """Holds the product of `figure` in the cells `of`, divided by that in the cells `over`, to a bound."""

    about: str
    figure: str
    of: tuple[Cell, ...]
    over: tuple[Cell, ...] = ()
    at_least: float | None = None
    at_most: float | None = None

    @property
    def cells(self) -> tuple[Cell, ...]:
        return self.of + self.over


def _against_pipe(about: str, figure: str, scenario: str, least: float | None, most: float | None) -> Target:
    return Target(f"{about}, over HAProxy's", figure, ((scenario, "diagate"),), ((scenario, "haproxy"),), least, most)


def _cost(about: str, cell: Cell, most: float | None, base: str = "pipelined") -> Target:
    return Target(f"CPU {about}", "cpu_us", (cell,), ((base, "diagate"),), at_most=most)


def _growth(wide: str, small: str) -> Target:
    of, over = ((wide, "diagate"), (small, "haproxy")), ((small, "diagate"), (wide, "haproxy"))
    return Target(f"growth in CPU from {small} to {wide}, over HAProxy's", "cpu_us", of, over, at_most=1.5)


def _storm_targets(scenario: Scenario, storm: Storm, peer: str) -> list[Target]:
    cells, label = ((scenario.name, peer),), f"{scenario.name}, {peer}"
    if storm.times < 1:
        return [Target(f"{label}: % of requests not served", "unserved_percent", cells, at_most=0)]
    return [
        Target(f"{label}: registrations, % of capacity", "goodput_percent", cells, at_least=90),
        Target(f"{label}: emergency and MPS completed, %", "priority_percent", cells, at_least=100),
        Target(f"{label}: their p99 over idle, ms", "priority_delay_ms", cells, at_most=50),
    ]


_OURS = (("pipelined", "diagate"),)
_OURS_SCTP = (("sctp", "diagate"),)
TARGETS = [
    Target("transactions per CPU-second, over freeDiameter's", "cpu_us", (("pipelined", "freediameter"),), _OURS, 25),
    Target("transactions per CPU-second, over Erlang's", "cpu_us", (("pipelined", "erlang"),), _OURS),
    _against_pipe("CPU per transaction", "cpu_us", "pipelined", None, 1),
    _against_pipe("rate when pipelined", "per_second", "pipelined", 0.9, None),
    Target("% of requests not served when pipelined", "unserved_percent", _OURS, at_most=0),
    Target("resident MiB when pipelined", "resident_mib", _OURS, at_most=20),
    _against_pipe("rate at 1 outstanding", "per_second", "single", 0.9, None),
    *(
        _against_pipe(f"{name}: {about}", figure, name, None, most)
        for name in ("single", "steady", "brisk", "wide-single")
        for about, figure, most in (("CPU", "cpu_us", 0.8), ("p50", "p50_us", 1), ("p99", "p99_us", 1))
    ),
    Target("% of a core when idle", "core_percent", (("idle", "diagate"),), at_most=0.1),
    _cost("of refusing, over relaying", ("refusing", "diagate"), 1),
    _growth("wide", "pipelined"),
    _growth("wide-single", "single"),
    _cost("with two workers, over one", ("pipelined", "diagate-2"), 1.3),
    _against_pipe("CPU for the registration mix", "cpu_us", "mix", None, 1.1),
    _cost("with the table, over without", ("table", "diagate"), 1.3),
    _cost("with Redis, over the file", ("redis", "diagate"), 1.1, base="table"),
    _cost("with TLS, over without", ("tls", "diagate"), None),
    _against_pipe("CPU with TLS", "cpu_us", "tls", None, None),
    _cost("with SCTP, over TCP", ("sctp", "diagate"), 2),
    _cost("with SCTP, over TCP, at 1 outstanding", ("sctp-single", "diagate"), 2, base="single"),
    Target("CPU of the bare forwarder with SCTP, over TCP", "cpu_us", (("sctp", "bare"),), (("pipelined", "bare"),)),
    Target("SCTP per CPU-second, over freeDiameter's", "cpu_us", (("sctp", "freediameter"),), _OURS_SCTP, 10),
    _cost("when scraped, over not", ("scraped", "diagate"), 1.05),
    *(
        target
        for scenario in _ALL
        if scenario.storm
        for peer in ("diagate", "diagate-2")
        for target in _storm_targets(scenario, scenario.storm, peer)
    ),
]
