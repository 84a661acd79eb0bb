"""A phone (SIPp) registers and is called through Kamailio's I-CSCF and S-CSCF, which reach the HSSs by the relay."""

import pytest
from diameter.message import Message
from diameter.message import constants as c

from harness.diagate import REALM, Relay, server_toml, start_hss
from harness.lab import Lab, wait_for
from stacks import cx
from stacks.kamailio import ICSCF, SCSCF, Ims
from stacks.network import ANY_CLIENT, HSS_PORT, pool, table
from stacks.scripted import Peer

EAST, WEST = f"east.{REALM}", f"west.{REALM}"
REGISTERED, NOT_REGISTERED = 486, 480


def start_relay(lab: Lab, client: str = "", pool_settings: str = "", servers_up: int = 2) -> Relay:
    """Alice is in the east and Bob in the west."""
    east = pool("east", server_toml(EAST, HSS_PORT), pool_settings)
    west = pool("west", server_toml(WEST, HSS_PORT + 1), pool_settings)
    relay = Relay(lab, f"{ANY_CLIENT}{client}\n{east}{west}{table(lab, alice='east', bob='west')}")
    relay.wait_for_servers(servers_up)
    return relay


def scripted_hsss(lab: Lab) -> tuple[Peer, Peer]:
    return Peer(lab, EAST).listen(HSS_PORT), Peer(lab, WEST).listen(HSS_PORT + 1)


def seen(hss: Peer) -> list[tuple[int, str, str]]:
    return [
        (
            each.header.command_code,
            cx.value(each, c.AVP_ROUTE_RECORD),
            cx.value(each, c.AVP_TGPP_PUBLIC_IDENTITY, cx.TGPP),
        )
        for each in hss.requests()
    ]


def test_each_user_registers_and_is_found_through_its_own_pool(lab: Lab) -> None:
    # Only the HSS that holds a user knows its password.
    start_hss(lab, EAST, HSS_PORT, "--password", "eastern", "--scscf", cx.SCSCF_URI)
    start_hss(lab, WEST, HSS_PORT + 1, "--password", "western", "--scscf", cx.SCSCF_URI)
    start_relay(lab)
    ims = Ims(lab)

    assert ims.call("alice").code == NOT_REGISTERED
    assert ims.register("alice", "western").code == 401
    for user, password in (("alice", "eastern"), ("bob", "western")):
        response = ims.register(user, password)
        assert response.code == 200
        assert f"<sip:{user}@{REALM}>" in response.header("P-Associated-URI")
        assert ims.call(user).code == REGISTERED

    assert ims.register("nobody", "eastern").status == "403 Forbidden - HSS User Unknown"
    assert ims.call("nobody").code == 604


def test_a_phone_with_a_sim_registers_with_ims_aka(lab: Lab) -> None:
    key, other_key, op = b"alice's own key.", b"only bob has it.", b"the operator key"
    for host, port, its_key in ((EAST, HSS_PORT, key), (WEST, HSS_PORT + 1, other_key)):
        start_hss(lab, host, port, "--aka-key", its_key.hex(), "--aka-op", op.hex(), "--scscf", cx.SCSCF_URI)
    start_relay(lab)
    ims = Ims(lab, aka=True)

    assert ims.register_with_sim("alice", key, op).code == 200
    assert ims.call("alice").code == REGISTERED
    # With another key, the phone finds that the challenge is not its own network's.
    with pytest.raises(RuntimeError, match="MAC != eXpectedMAC"):
        ims.register_with_sim("bob", key, op)
    assert ims.call("bob").code == NOT_REGISTERED
    assert ims.register_with_sim("bob", other_key, op).code == 200


def test_the_hss_sees_every_step_and_its_rtr_ends_the_registration(lab: Lab) -> None:
    east, west = scripted_hsss(lab)
    start_relay(lab)
    ims = Ims(lab)

    assert ims.register("bob", cx.PASSWORD).code == 200
    assert ims.call("bob").code == REGISTERED
    steps = [(cx.UAR, ICSCF), (cx.MAR, SCSCF), (cx.UAR, ICSCF), (cx.SAR, SCSCF), (cx.LIR, ICSCF)]
    assert seen(west) == [(*step, f"sip:bob@{REALM}") for step in steps]
    assert seen(east) == []

    answer = west.ask(cx.request(cx.RTR, WEST, "bob", cx.avp(c.AVP_DESTINATION_HOST, SCSCF)))
    assert (cx.result(answer), cx.value(answer, c.AVP_ORIGIN_HOST)) == (2001, SCSCF)
    wait_for("the registration ending", lambda: ims.call("bob").code == NOT_REGISTERED)


def test_an_rtr_from_the_simulated_hss_ends_the_registration(lab: Lab) -> None:
    start_hss(lab, EAST, HSS_PORT, "--password", "eastern", "--scscf", cx.SCSCF_URI, "--rtr-after", "500ms")
    start_relay(lab, servers_up=1)
    ims = Ims(lab)

    assert ims.register("alice", "eastern").code == 200
    wait_for("the registration ending", lambda: ims.call("alice").code == NOT_REGISTERED)


def test_every_step_of_an_emergency_registration_gets_its_priority(lab: Lab) -> None:
    east, west = scripted_hsss(lab)
    start_relay(lab, pool_settings="insert_drmp = true")
    ims = Ims(lab)

    assert ims.register("alice", cx.PASSWORD, emergency=True).code == 200
    assert ims.register("bob", cx.PASSWORD).code == 200
    assert [cx.value(request, c.AVP_DRMP) for request in east.requests()] == [2] * 4
    assert [cx.value(request, c.AVP_DRMP) for request in west.requests()] == [10] * 4


def close_after(hss: Peer, answers: int) -> None:
    """That answer asks for no more requests at all."""

    def respond(request: Message) -> Message:
        report = [cx.loss_report(cx.HOST_REPORT, 100)] if len(hss.requests()) >= answers else []
        return cx.answer(request, hss.host, cx.features(cx.LOSS), *report)

    hss.respond = respond


# docs/interop.md has this table. A phone gives up on 403, and may try again after 500.
@pytest.mark.parametrize(
    ("refusal_code", "retry", "expected"),
    [
        (None, False, {"UAR": 500, "MAR": 403, "SAR": 500, "LIR": 500}),
        (3002, False, {"UAR": 403, "MAR": 403, "SAR": 500, "LIR": 403}),
        (3004, False, {"UAR": 403, "MAR": 403, "SAR": 500, "LIR": 403}),
        (5012, False, {"UAR": 500, "MAR": 403, "SAR": 500, "LIR": 500}),
        (5012, True, {"UAR": 500, "MAR": 500, "SAR": 500, "LIR": 500}),
    ],
    ids=["default", "3002", "3004", "5012", "5012-with-retry-route"],
)
def test_what_a_throttled_phone_is_told(
    lab: Lab, refusal_code: int | None, retry: bool, expected: dict[str, int]
) -> None:
    east, west = scripted_hsss(lab)
    close_after(east, 1)
    close_after(west, 3)
    start_relay(lab, f"refusal_code = {refusal_code}" if refusal_code else "")
    ims = Ims(lab, retry)

    responses = {
        "MAR": ims.register("alice", cx.PASSWORD),
        "SAR": ims.register("bob", cx.PASSWORD),
        "UAR": ims.register("alice", cx.PASSWORD),
        "LIR": ims.call("alice"),
    }
    assert [step[0] for step in seen(east) + seen(west)] == [cx.UAR, cx.UAR, cx.MAR, cx.UAR]
    assert {step: response.code for step, response in responses.items()} == expected
    # An MAA without the identities is dropped unread, and the S-CSCF never frees it.
    assert "identity" not in responses["MAR"].status


@pytest.mark.parametrize(("client", "expected"), [("", 403), ("refusal_code = 5012", 500)], ids=["default", "5012"])
def test_what_a_phone_is_told_while_its_hss_is_down(lab: Lab, client: str, expected: int) -> None:
    relay = start_relay(lab, client, servers_up=0)
    ims = Ims(lab)

    assert ims.register("alice", cx.PASSWORD).code == expected
    scripted_hsss(lab)
    relay.wait_for_servers(2)
    assert ims.register("alice", cx.PASSWORD).code == 200


def test_the_cscfs_come_back_after_the_relay_restarts(lab: Lab) -> None:
    scripted_hsss(lab)
    relay = start_relay(lab)
    ims = Ims(lab)

    assert relay.process.stop() == 0
    relay = start_relay(lab)
    for cscf in (ICSCF, SCSCF):
        relay.wait_for_client(cscf)
    ims.wait_until_connected()
    assert ims.register("alice", cx.PASSWORD).code == 200


def test_kamailio_takes_the_relay_to_have_each_application_that_is_routed(lab: Lab) -> None:
    routed = {"ro": 4, "rf": 3, "rx": 16777236, "swx": 16777265, "cx": cx.CX}
    route = f'[[route]]\nrealm = "*"\napplications = {list(routed)}\npool = "east"\n'
    Relay(lab, ANY_CLIENT + pool("east", server_toml(EAST, HSS_PORT)) + route)
    assert {(number, cx.TGPP) for number in routed.values()} <= Ims(lab).applications_of_the_relay()
