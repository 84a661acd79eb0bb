"""Erlang/OTP as CSCF and HSS. Every message that it hands over has passed its strict decoding."""

import pytest

from harness.diagate import HOST, PORT, REALM, Relay, server_toml
from harness.lab import Lab
from stacks import cx
from stacks.erlang import Avps, Node, result
from stacks.network import ANY_CLIENT, CSCF, HSS, HSS_PORT, one_pool, pool, table

KNOWS_LOSS = {"OC-Supported-Features": [{"OC-Feature-Vector": [cx.LOSS]}]}


def connect(lab: Lab, config: str, hss_dials: bool = False) -> tuple[Node, Relay, Node]:
    relay = Relay(lab, config)
    hss = Node(lab, HSS, connect=PORT) if hss_dials else Node(lab, HSS, listen=HSS_PORT)
    cscf = Node(lab, CSCF, connect=PORT)
    for node in (hss, cscf):
        offered = node.wait_until_up()
        assert offered["Origin-Host"] == HOST
        assert offered["Auth-Application-Id"] == [0xFFFFFFFF]
        assert {"Vendor-Id": cx.TGPP, "Auth-Application-Id": [cx.CX]} in offered["Vendor-Specific-Application-Id"]
    relay.wait_for_servers(1)
    return cscf, relay, hss


def report(kind: int, sequence: int, percent: int, seconds: int = 600) -> Avps:
    terms = {"OC-Reduction-Percentage": [percent], "OC-Validity-Duration": [seconds]}
    return {**KNOWS_LOSS, "OC-OLR": [{"OC-Sequence-Number": sequence, "OC-Report-Type": kind, **terms}]}


@pytest.mark.parametrize("hss_dials", [False, True], ids=["dialled", "dialling"])
def test_requests_in_both_directions(lab: Lab, hss_dials: bool) -> None:
    cscf, relay, hss = connect(lab, one_pool(server_toml(HSS, None if hss_dials else HSS_PORT)), hss_dials)

    [answer] = cscf.uar(more={"DRMP": [3]})
    [request] = hss.requests()
    assert (request["Route-Record"], request["Destination-Host"], request["DRMP"]) == ([CSCF], [HSS], [3])
    [offer] = request["OC-Supported-Features"]
    assert offer["OC-Feature-Vector"] == [cx.LOSS | cx.RATE | cx.PEER_REPORTS]
    assert (result(answer), answer["Origin-Host"]) == (2001, HSS)
    assert [(load["Load-Type"], load["SourceID"]) for load in answer["Load"]] == [(1, HOST)]
    assert "AVP" not in request | answer, "these are the AVPs that the grammar does not name"

    assert result(hss.rtr(CSCF)) == 2001
    assert cscf.requests()[0]["Route-Record"] == [HSS]

    cscf.disconnect()
    relay.process.wait_for("the DPR", lambda: relay.metric("diagate_connections_closed_total", reason="disconnect"))
    assert result(hss.rtr(CSCF)) == 3002


def test_the_relays_own_answers_fit_their_grammars(lab: Lab) -> None:
    pools = pool("east", server_toml(HSS, HSS_PORT)) + pool("down", server_toml(f"down.{REALM}", None))
    redirect = '[[route]]\nrealm = "slf.example.org"\npool = "east"\naction = "redirect"\n'
    cscf, _, _ = connect(lab, ANY_CLIENT + pools + table(lab, alice="east", bob="down") + redirect)
    proxy = {"Proxy-Host": "proxy.example.org", "Proxy-State": "state"}

    cases: list[tuple[str, Avps, str, int]] = [
        ("nobody", {}, "UAA", 5001),
        ("bob", {}, "answer-message", 3002),
        ("alice", {"Destination-Realm": "elsewhere.example.org"}, "answer-message", 3003),
        ("alice", {"Route-Record": [HOST]}, "answer-message", 3005),
        ("alice", {"Destination-Realm": "slf.example.org"}, "answer-message", 3006),
    ]
    for user, avps, layout, code in cases:
        [answer] = cscf.uar(user, more={**avps, "Proxy-Info": [proxy]})
        assert (answer["name"], result(answer), answer["Origin-Host"]) == (layout, code, HOST)
        assert answer["Proxy-Info"] == [proxy]
        assert answer["Error-Message"]
        uris = [["diameter_uri", "aaa", HSS, HSS_PORT, "tcp", "diameter"]] if code == 3006 else None
        assert answer.get("Redirect-Host") == uris


@pytest.mark.parametrize("kind", [cx.HOST_REPORT, cx.REALM_REPORT], ids=["host", "realm"])
def test_its_overload_report_is_obeyed_for_a_cscf_without_doic(lab: Lab, kind: int) -> None:
    cscf, relay, hss = connect(lab, one_pool(server_toml(HSS, HSS_PORT)))

    hss.answer_with(report(kind, 1, 50))
    answers = cscf.uar(count=1000)
    refused = [answer for answer in answers if result(answer) != 2001]
    assert 400 <= len(refused) <= 600
    assert len(hss.requests()) == len(answers) - len(refused)
    assert {(answer["name"], result(answer), answer["Origin-Host"]) for answer in refused} == {("UAA", 5012, HOST)}
    assert not any("OC-OLR" in answer or "OC-Supported-Features" in answer for answer in answers)
    assert {result(answer) for n in range(5) for answer in cscf.uar(f"chief{n}", 10, {"DRMP": [0]})} == {2001}

    hss.answer_with(report(kind, 2, 0, seconds=0))
    relay.process.wait_for("the cut ending", lambda: {result(answer) for answer in cscf.uar(count=100)} == {2001})


def test_a_cscf_with_doic_gets_the_report_and_is_not_throttled_twice(lab: Lab) -> None:
    cscf, _, hss = connect(lab, one_pool(server_toml(HSS, HSS_PORT)))
    overloaded = report(cx.HOST_REPORT, 2**40, 100)
    hss.answer_with(overloaded)

    for answer in cscf.uar(count=20, more={**KNOWS_LOSS, "Destination-Host": [HSS]}):
        assert result(answer) == 2001
        assert {name: answer[name] for name in overloaded} == overloaded

    # Without Destination-Host it cannot know that the report applies, so this one is the relay's to refuse.
    [answer] = cscf.uar(more=KNOWS_LOSS)
    assert (answer["name"], result(answer)) == ("answer-message", 3004)


def test_the_relay_reports_overload_itself(lab: Lab) -> None:
    client = "max_rate = 10\nrefusal_code = 5012"
    cscf, relay, _ = connect(lab, one_pool(server_toml(HSS, HSS_PORT), client))

    def reporting() -> list[Avps]:
        return [answer for answer in cscf.uar(count=100, more=KNOWS_LOSS) if "OC-OLR" in answer]

    answer = relay.process.wait_for("a report", reporting)[0]
    [overload] = answer["OC-OLR"]
    assert answer["OC-Supported-Features"] == KNOWS_LOSS["OC-Supported-Features"]
    assert overload["OC-Report-Type"] == cx.REALM_REPORT
    assert 0 < overload["OC-Reduction-Percentage"][0] <= 100
    assert overload["OC-Validity-Duration"][0] > 0
