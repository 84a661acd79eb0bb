"""freeDiameter as a relay in front of diagate and behind it."""

import pytest
from diameter.message import constants as c

from harness import certificates, freediameter
from harness.diagate import HOST, PORT, REALM, Relay, server_toml
from harness.lab import Lab, Process
from stacks import cx
from stacks.network import CSCF, HSS, HSS_PORT, one_pool
from stacks.scripted import Peer

AGENT, AGENT_PORT = f"agent.{REALM}", 3900
TLS_PORT = 5868
either_transport = pytest.mark.parametrize("scheme", ["tcp", "tls"])


def with_tls(lab: Lab) -> str:
    return f'[[listen]]\naddress = "tls://127.0.0.1:{TLS_PORT}"\n{certificates.issue(lab, HOST).as_toml()}'


def start_agent(lab: Lab, scheme: str, dial: dict[str, int], towards: str) -> Process:
    tls = certificates.issue(lab, AGENT) if scheme == "tls" else None
    secured = [HOST] if tls else []
    return freediameter.start(lab, AGENT, AGENT_PORT, dial=dial, towards=[towards], tls=tls, tls_peers=secured)


def exchange(cscf: Peer, hss: Peer, path: list[str]) -> None:
    for command in (cx.UAR, cx.SAR, cx.LIR, cx.MAR):
        answer = cscf.ask(cx.request(command, CSCF, "alice"))
        assert cx.result(answer) in (2001, 2002)
        assert cx.value(answer, c.AVP_ORIGIN_HOST) == HSS
        assert cx.values(hss.requests()[-1], c.AVP_ROUTE_RECORD) == path


@either_transport
def test_on_the_side_of_the_cscfs(lab: Lab, scheme: str) -> None:
    hss = Peer(lab, HSS).listen(HSS_PORT)
    relay = Relay(lab, one_pool(server_toml(HSS, HSS_PORT)) + with_tls(lab))
    agent = start_agent(lab, scheme, {HOST: TLS_PORT if scheme == "tls" else PORT}, towards=HOST)
    relay.wait_for_servers(1)
    freediameter.wait_until_open(agent, HOST)
    cscf = Peer(lab, CSCF).dial(AGENT_PORT)
    freediameter.wait_until_open(agent, CSCF)

    exchange(cscf, hss, [CSCF, AGENT])

    assert [(way["host"], way["via"]) for way in relay.status()["ways"]] == [(CSCF, AGENT)]
    for command in (cx.RTR, cx.PPR):
        answer = hss.ask(cx.request(command, HSS, "alice", cx.avp(c.AVP_DESTINATION_HOST, CSCF)))
        assert (cx.result(answer), cx.value(answer, c.AVP_ORIGIN_HOST)) == (2001, CSCF)
        assert cx.values(cscf.requests(command)[-1], c.AVP_ROUTE_RECORD) == [HSS, HOST]

    assert relay.process.stop() == 0
    agent.wait_for_log(f"Peer '{HOST}' sent a DPR with cause: REBOOTING")


@either_transport
@pytest.mark.parametrize("dialler", ["diagate", "freediameter"])
def test_on_the_side_of_the_hss(lab: Lab, scheme: str, dialler: str) -> None:
    hss = Peer(lab, HSS).listen(HSS_PORT)
    agent_port, relay_port = (AGENT_PORT + 1, TLS_PORT) if scheme == "tls" else (AGENT_PORT, PORT)
    server = server_toml(AGENT, agent_port if dialler == "diagate" else None, scheme)
    relay = Relay(lab, one_pool(f"{server}agent = true\n") + with_tls(lab))
    dial = {HSS: HSS_PORT} | ({HOST: relay_port} if dialler == "freediameter" else {})
    agent = start_agent(lab, scheme, dial, towards=HSS)
    for peer in (HOST, HSS):
        freediameter.wait_until_open(agent, peer)
    relay.wait_for_servers(1)
    cscf = Peer(lab, CSCF).dial(PORT)

    exchange(cscf, hss, [CSCF, HOST])
    termination = cx.request(cx.RTR, HSS, "alice", cx.avp(c.AVP_DESTINATION_HOST, CSCF))
    assert cx.result(hss.ask(termination)) == 2001
    assert cx.values(cscf.requests()[-1], c.AVP_ROUTE_RECORD) == [HSS, AGENT]

    agent.child.terminate()
    agent_left = "diagate_connections_closed_total"
    relay.process.wait_for("freeDiameter's DPR", lambda: relay.metric(agent_left, reason="disconnect") == 1)
    assert cx.result(cscf.ask(cx.request(cx.UAR, CSCF, "alice"))) == 3002


def test_a_chain_through_freediameter_works_without_calling_it_an_agent(lab: Lab) -> None:
    hss = Peer(lab, HSS).listen(HSS_PORT)
    relay = Relay(lab, one_pool(server_toml(AGENT, AGENT_PORT)))
    agent = start_agent(lab, "tcp", {HSS: HSS_PORT}, towards=HSS)
    freediameter.wait_until_open(agent, HSS)
    relay.wait_for_servers(1)

    answer = Peer(lab, CSCF).dial(PORT).ask(cx.request(cx.MAR, CSCF, "alice", cx.avp(c.AVP_DESTINATION_HOST, HSS)))
    assert (cx.result(answer), cx.value(hss.requests()[-1], c.AVP_DESTINATION_HOST)) == (2001, HSS)
