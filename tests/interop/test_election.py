"""Both nodes dial at once (RFC 6733 §5.6.4)."""

import pytest

from harness import freediameter
from harness.diagate import HOST, PORT, REALM, Relay, server_toml
from harness.lab import Lab, Process, wait_for
from stacks import cx, erlang
from stacks.gate import Gate
from stacks.network import CSCF, HSS, HSS_PORT, one_pool
from stacks.scripted import Peer

RIVAL_PORT, OUTWARD_PORT, INWARD_PORT = 3900, 3910, 3911
either_winner = pytest.mark.parametrize("rival", [f"alpha.{REALM}", f"zulu.{REALM}"], ids=["we-win", "we-lose"])


def cross(lab: Lab, rival: Process, server: str, inward: Gate) -> tuple[Relay, Gate]:
    """Lets both CERs through at the same moment."""
    outward = Gate(lab, OUTWARD_PORT, RIVAL_PORT)
    rival.wait_for("sending its CER", inward.holds_cer.is_set)
    relay = Relay(lab, one_pool(server) + '[limits]\nhandshake_timeout = "30s"\n')
    relay.process.wait_for("sending its CER", outward.holds_cer.is_set)
    inward.opened.set()
    outward.opened.set()
    return relay, outward


@either_winner
def test_with_freediameter_the_connection_that_the_loser_opened_stays(lab: Lab, rival: str) -> None:
    Peer(lab, HSS).listen(HSS_PORT)
    inward = Gate(lab, INWARD_PORT, PORT)
    agent = freediameter.start(lab, rival, RIVAL_PORT, dial={HOST: INWARD_PORT, HSS: HSS_PORT}, towards=[HSS])
    relay, outward = cross(lab, agent, server_toml(rival, OUTWARD_PORT) + "agent = true\n", inward)

    kept, dropped = (inward, outward) if rival < HOST else (outward, inward)
    wait_for("the other connection closing", lambda: not dropped.alive)
    relay.wait_for_servers(1)
    for peer in (HOST, HSS):
        freediameter.wait_until_open(agent, peer)
    assert cx.result(Peer(lab, CSCF).dial(PORT).ask(cx.request(cx.LIR, CSCF, "alice"))) == 2001
    assert kept.alive == {1}


@either_winner
def test_with_erlang_one_connection_stays(lab: Lab, rival: str) -> None:
    """OTP holds no election: it keeps whichever exchange it completes first, so both may fail and be tried again."""
    inward = Gate(lab, INWARD_PORT, PORT)
    hss = erlang.Node(lab, rival, listen=RIVAL_PORT, connect=INWARD_PORT)
    relay, outward = cross(lab, hss.process, server_toml(rival, OUTWARD_PORT), inward)

    cscf = Peer(lab, CSCF).dial(PORT)
    relay.process.wait_for("serving", lambda: cx.result(cscf.ask(cx.request(cx.UAR, CSCF, "alice"))) == 2001)
    wait_for("one connection being left", lambda: len(inward.alive) + len(outward.alive) == 1)
    assert hss.requests()[-1]["Route-Record"] == [CSCF]
