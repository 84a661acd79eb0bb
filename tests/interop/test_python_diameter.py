"""python-diameter as both CSCF and HSS."""

from diameter.message import Message
from diameter.message import constants as c
from diameter.node.peer import DISCONNECT_REASON_DPR

from harness.diagate import HOST, Relay, server_toml
from harness.lab import Lab, wait_for
from stacks import cx
from stacks.network import CSCF, HSS, HSS_PORT, one_pool
from stacks.pydiameter import Endpoint


def connect(lab: Lab) -> tuple[Endpoint, Relay, Endpoint]:
    hss = Endpoint(lab, HSS, HSS_PORT)
    relay = Relay(lab, one_pool(server_toml(HSS, HSS_PORT)))
    relay.wait_for_servers(1)
    cscf = Endpoint(lab, CSCF)
    cscf.wait_until_ready()
    return cscf, relay, hss


def added_to(original: Message, relayed: Message) -> set[int]:
    """The codes of the AVPs that were appended, after checking that nothing else has changed."""
    kept = len(original.avps)
    assert [avp.as_bytes() for avp in relayed.avps[:kept]] == [avp.as_bytes() for avp in original.avps]
    assert relayed.header.end_to_end_identifier == original.header.end_to_end_identifier
    assert relayed.header.command_flags == original.header.command_flags
    return {avp.code for avp in relayed.avps[kept:]}


def test_all_six_cx_commands(lab: Lab) -> None:
    cscf, _, hss = connect(lab)

    for command in (cx.UAR, cx.SAR, cx.LIR, cx.MAR):
        request = cx.request(command, CSCF, "alice")
        answer = cscf.ask(request)
        arrived = hss.requests.pop()
        assert added_to(request, arrived) == {c.AVP_DESTINATION_HOST, c.AVP_OC_SUPPORTED_FEATURES, c.AVP_ROUTE_RECORD}
        assert cx.value(arrived, c.AVP_DESTINATION_HOST) == HSS
        assert cx.value(arrived, c.AVP_ROUTE_RECORD) == CSCF
        assert added_to(cx.answer(request, HSS), answer) == {c.AVP_LOAD}
        assert cx.value(cx.value(answer, c.AVP_LOAD), c.AVP_SOURCEID) == HOST

    for command in (cx.RTR, cx.PPR):
        request = cx.request(command, HSS, "alice", cx.avp(c.AVP_DESTINATION_HOST, CSCF))
        answer = hss.ask(request)
        arrived = cscf.requests.pop()
        assert added_to(request, arrived) == {c.AVP_ROUTE_RECORD}
        assert cx.value(arrived, c.AVP_ROUTE_RECORD) == HSS
        assert added_to(cx.answer(request, CSCF), answer) <= {c.AVP_LOAD}

    assert hss.requests == cscf.requests == []


def test_watchdogs_are_answered_and_a_stopping_relay_takes_its_leave(lab: Lab) -> None:
    cscf, relay, hss = connect(lab)

    for each in (cscf, hss):
        each.node.send_dwr(each.relay.connection)
    wait_for("both DWAs", lambda: cscf.relay.counters.dwa and hss.relay.counters.dwa)

    assert relay.process.stop() == 0
    wait_for("both connections ending", lambda: not cscf.relay.connection and not hss.relay.connection)
    assert cscf.relay.disconnect_reason == hss.relay.disconnect_reason == DISCONNECT_REASON_DPR
