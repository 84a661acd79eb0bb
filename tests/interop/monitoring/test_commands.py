"""The commands of an engineer on call, during a storm."""

import json
import re

import pytest

from harness.diagate import BINARY, HOST, PORT, REALM
from harness.lab import Lab, wait_for
from stacks import cx
from stacks.network import CSCF
from stacks.scripted import Peer

from .storm import Site


def order(site: Site, command: str) -> str:
    return site.lab.run(BINARY, *command.split(), "--config", site.relay.file)


def test_status_shows_the_storm_and_keeps_to_a_screen(lab: Lab) -> None:
    site = Site(lab)
    site.start_storm()
    for number in range(20):
        Peer(lab, f"idle{number}.{REALM}").dial(PORT)
    lines = [
        rf"{HOST}: ready",
        r"2 emergency +[1-9]\d* +0 +\d+ +-$",
        r"10 ordinary +[1-9]\d* +[1-9]\d* +\d+ +\d+ overload",
        rf"east +hss2\.{REALM} +up +[1-9]\d* +[\d.]+ ms +\d+/\d+ +\d+ +[34]\d\d +throughput +\d+% +tcp://",
        rf"hss3\.{REALM} +host .* 30% less",
        rf"hss4\.{REALM} +host .* at most 300/s per client",
        rf"cscf4\.{REALM} +127\.0\.0\.1",
        r"and 4 that are less busy",
        r"\S*subscribers\.csv +40000",
    ]

    def shows_everything() -> bool:
        text = order(site, "status")
        print(text)
        return all(re.search(f"^{line}", text, re.MULTILINE) for line in lines)

    wait_for("the whole picture", shows_everything)
    assert len(json.loads(order(site, "status --json"))["clients"]) == 24


def test_a_pools_last_server_is_drained_only_by_force_and_a_trace_says_what_follows(lab: Lab) -> None:
    site = Site(lab)
    cscf, user = Peer(lab, CSCF).dial(PORT), "user0000000000"
    trace = lab.start("trace", BINARY, "trace", "--config", site.relay.file, "--for", "1h", f"sip:{user}@{REALM}")
    trace.wait_for_log("tracing")

    with pytest.raises(RuntimeError, match=f'no server is named "hss1"; the pools have: hss1.{REALM}, hss2'):
        order(site, "drain hss1")
    assert "is drained" in order(site, f"drain hss1.{REALM}")
    with pytest.raises(RuntimeError, match="the last server in use in pool east"):
        order(site, f"drain hss2.{REALM}")
    assert cx.result(cscf.ask(cx.request(cx.LIR, CSCF, user))) == 2001
    trace.wait_for_log(f"LIR from {CSCF}, priority 9, route {REALM}, pool east, server hss2.{REALM}: served, 2001")

    order(site, f"drain --force hss2.{REALM}")
    assert "WARNING: pool east has no server in use" in order(site, "status")
    assert cx.result(cscf.ask(cx.request(cx.LIR, CSCF, user))) == 3002
    trace.wait_for_log("pool east: refused (no_server), 3002")
    assert order(site, f"restore hss1.{REALM}") == f"hss1.{REALM} is restored, and is up\n"
