"""config/core-with-ims.toml on loopback: Kamailio as the CSCFs, and scripts as the rest of a 4G network."""

from collections.abc import Callable
from pathlib import Path

import pytest
from diameter.message import Avp, Message
from diameter.message import constants as c

from harness.diagate import PORT, REALM, Relay
from harness.lab import Lab, wait_for
from stacks import cx
from stacks.kamailio import SCSCF, Ims
from stacks.scripted import Peer

EXAMPLE = Path(__file__).parents[2] / "config/core-with-ims.toml"
EPC, ABROAD, ALIAS = "epc.example.org", "epc.mnc001.mcc001.3gppnetwork.org", "hss.example.org"
S6A, GX, RX = 16777251, 16777238, 16777236
RAR, AAR, CCR, ULR, CLR, AIR = 258, 265, 272, 316, 317, 318
REGISTERED, NOT_REGISTERED = 486, 480


def request(application: int, command: int, origin: str, realm: str, host: str = "", session: str = "") -> Message:
    avps = [cx.avp(c.AVP_SESSION_ID, session or f"{origin};1;1"), *cx.origin(origin, origin.partition(".")[2])]
    avps += [cx.avp(c.AVP_DESTINATION_REALM, realm), cx.avp(c.AVP_USER_NAME, "001010000000001")]
    message = cx.base_request(command, avps + [cx.avp(c.AVP_DESTINATION_HOST, host)] * bool(host))
    message.header.application_id, message.header.is_proxyable = application, True
    return message


def refusing(host: str, *more: Avp) -> Callable[[Message], Message]:
    return lambda asked: cx.reply(asked, [*cx.origin(host), cx.avp(c.AVP_RESULT_CODE, 5003), *more])


class Network:
    def __init__(self, lab: Lab) -> None:
        def peer(host: str, *applications: int) -> Peer:
            made = Peer(lab, host)
            made.realm, made.applications = host.partition(".")[2], list(applications)
            return made

        self.hsss = [peer(f"hss{n}.{REALM}", cx.CX, S6A).listen(PORT, f"127.0.0.2{n}") for n in (1, 2)]
        self.pcrf = peer(f"pcrf1.{EPC}", GX, RX).listen(PORT, "127.0.0.31")
        self.ipx = peer("dea1.ipx.example.net", S6A).listen(PORT, "127.0.0.41")
        self.relay = Relay(lab, EXAMPLE.read_text().replace("192.0.2.", "127.0.0."))
        self.relay.wait_for_servers(4)
        self.mme, self.gateway = peer(f"mme1.{EPC}", S6A).dial(PORT), peer(f"smf1.{EPC}", GX).dial(PORT)
        self.pcscf = peer(f"pcscf.{REALM}", RX).dial(PORT)


def answered_by(peer: Peer, asked: Message) -> tuple[str, int]:
    answer = peer.ask(asked)
    return cx.value(answer, c.AVP_ORIGIN_HOST), cx.result(answer)


@pytest.fixture
def network(lab: Lab) -> Network:
    return Network(lab)


def test_a_phone_attaches_and_gets_a_bearer(network: Network) -> None:
    mme, hss, pcrf, gateway = network.mme, network.hsss[0], network.pcrf, network.gateway
    assert answered_by(mme, request(S6A, AIR, mme.host, EPC)) == (ALIAS, 2001)
    assert answered_by(mme, request(S6A, ULR, mme.host, EPC, ALIAS)) == (ALIAS, 2001)
    assert cx.value(hss.requests(ULR)[0], c.AVP_DESTINATION_HOST) == hss.host
    assert answered_by(gateway, request(GX, CCR, gateway.host, EPC)) == (pcrf.host, 2001)
    assert answered_by(network.pcscf, request(RX, AAR, network.pcscf.host, EPC)) == (pcrf.host, 2001)
    session = f"{gateway.host};1;1"
    assert answered_by(pcrf, request(GX, RAR, pcrf.host, EPC, gateway.host, session)) == (gateway.host, 2001)

    assert answered_by(hss, request(S6A, CLR, hss.host, EPC, mme.host)) == (mme.host, 2001)
    assert cx.result(hss.ask(request(S6A, CLR, hss.host, EPC))) == 3002
    assert network.hsss[1].requests(CLR) == []
    assert not any(b"hss1" in message for message in mme.received)


def test_roaming_in_both_directions_shows_partners_nothing(network: Network) -> None:
    ipx, hss, mme, visited = network.ipx, network.hsss[0], network.mme, f"mme9.{ABROAD}"
    assert answered_by(mme, request(S6A, ULR, mme.host, ABROAD)) == (ipx.host, 2001)
    assert answered_by(ipx, request(S6A, CLR, f"home.{ABROAD}", EPC, mme.host)) == (mme.host, 2001)

    assert answered_by(hss, request(S6A, CLR, hss.host, ABROAD, visited)) == (ipx.host, 2001)
    assert cx.value(ipx.requests(CLR)[0], c.AVP_DESTINATION_HOST) == visited
    assert answered_by(ipx, request(S6A, ULR, visited, EPC)) == (ALIAS, 2001)
    hss.respond = refusing(hss.host, cx.avp(c.AVP_ERROR_MESSAGE, "barred by billing"))
    assert answered_by(ipx, request(S6A, ULR, visited, EPC)) == (ALIAS, 5003)
    assert cx.result(ipx.ask(cx.request(cx.UAR, visited, "alice"))) == 3003
    assert not any(b"hss1" in message or b"billing" in message for message in ipx.received)


def test_kamailio_registers_loses_an_hss_and_is_sent_an_rtr(lab: Lab, network: Network) -> None:
    first, second = network.hsss
    ims = Ims(lab)
    assert {(application, cx.TGPP) for application in (cx.CX, GX, RX)} <= ims.applications_of_the_relay()
    assert ims.register("alice", cx.PASSWORD).code == 200
    assert ims.call("alice").code == REGISTERED

    first.verdict = [cx.avp(c.AVP_RESULT_CODE, 3004)]
    first.close()
    network.relay.wait_for_servers(3)
    assert ims.register("bob", cx.PASSWORD).code == 200

    termination = cx.request(cx.RTR, second.host, "alice", cx.avp(c.AVP_DESTINATION_HOST, SCSCF))
    answer = second.ask(termination)
    assert (cx.result(answer), cx.value(answer, c.AVP_SESSION_ID)) == (2001, cx.value(termination, c.AVP_SESSION_ID))
    wait_for("the registration ending", lambda: ims.call("alice").code == NOT_REGISTERED)
