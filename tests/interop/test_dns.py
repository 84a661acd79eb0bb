"""Servers found in DNS, as behind a headless service of Kubernetes. dnsmasq is the resolver."""

import signal
from collections import Counter

from diameter.message import constants as c

from harness import certificates
from harness.diagate import BINARY, HOST, PORT, Relay
from harness.lab import Lab
from stacks import cx
from stacks.network import ANY_CLIENT, CSCF, CX_ROUTE, HSS_PORT, pool
from stacks.scripted import Peer

SERVICE = "hss.svc.test"


class Resolver:
    def __init__(self, lab: Lab, *pods: int) -> None:
        self._lab = lab
        self._write(pods)
        records = ["--no-hosts", "--no-resolv", "--local=/test/", f"--addn-hosts={lab.folder}/records"]
        self.process = lab.start("dnsmasq", "dnsmasq", "--no-daemon", "--conf-file=/dev/null", *records)
        self.process.wait_for_port(53)

    def answer_with(self, *pods: int) -> None:
        self._write(pods)
        self.process.child.send_signal(signal.SIGHUP)

    def _write(self, pods: tuple[int, ...]) -> None:
        self._lab.write("records", "".join(f"127.0.0.{pod} {SERVICE}\n" for pod in pods))


def start_relay(lab: Lab, scheme: str = "tcp", more: str = "") -> Relay:
    address = f"{scheme}://{SERVICE}:{HSS_PORT}"
    entry = f'[[pool.server]]\nname = "pod"\nhost = "*.{SERVICE}"\naddress = "{address}"\ndiscover = true\n'
    pods = pool("east", entry, 'balance = "identity"')
    return Relay(lab, f'workers = 2\n{ANY_CLIENT}{pods}{CX_ROUTE}pool = "east"\n{more}')


def start_pods(lab: Lab, *pods: int) -> dict[int, Peer]:
    return {pod: Peer(lab, f"hss-{pod}.{SERVICE}").listen(HSS_PORT, f"127.0.0.{pod}") for pod in pods}


def await_servers(relay: Relay, expected: dict[str, int]) -> None:
    def shown() -> dict[str, tuple[str, str]]:
        return {each["name"]: (each["host"], each["state"]) for each in relay.status()["pools"][0]["servers"]}

    wanted = {name: (f"hss-{pod}.{SERVICE}", "up") for name, pod in expected.items()}
    relay.process.wait_for(f"having {expected}", lambda: shown() == wanted)


def homes(cscf: Peer) -> list[int]:
    """The pod that serves each of some users."""
    answers = [cscf.ask(cx.request(cx.LIR, CSCF, f"user{number}")) for number in range(60)]
    assert {cx.result(answer) for answer in answers} == {2001}
    return [int(cx.value(answer, c.AVP_ORIGIN_HOST)[4:6]) for answer in answers]


def test_a_name_stands_for_its_addresses_as_they_change(lab: Lab) -> None:
    pods, resolver = start_pods(lab, 11, 12, 13), Resolver(lab, 11, 12)
    relay = start_relay(lab)
    await_servers(relay, {"pod/1": 11, "pod/2": 12})
    cscf = Peer(lab, CSCF).dial(PORT)
    before = homes(cscf)
    assert set(before) == {11, 12}

    pods[11].respond = lambda _: None
    pods[11].received.clear()
    pending = cscf.send(cx.request(cx.MAR, CSCF, "alice", cx.avp(c.AVP_DESTINATION_HOST, pods[11].host)))
    held = pods[11].wait_for_request(cx.MAR)
    resolver.answer_with(12, 13)
    relay.process.wait_for_log("127.0.0.13: 3")
    pods[11].send(cx.answer(held, pods[11].host))
    assert cx.result(cscf.answer_to(pending)) == 2001
    pods[11].wait_for_request(cx.DPR)
    await_servers(relay, {"pod/2": 12, "pod/3": 13})
    after = homes(cscf)
    assert set(after) == {12, 13}
    assert cx.result(cscf.ask(cx.request(cx.MAR, CSCF, "alice", cx.avp(c.AVP_DESTINATION_HOST, pods[11].host)))) == 2001

    # A fresh look numbers the pods in another way, as a second instance would, and must agree on each user's.
    for user in range(8):
        explained = lab.run(BINARY, "explain", "--config", relay.file, f"sip:user{user}@ims.example.org")
        assert f"servers    pod/{after[user] - 11}," in explained

    resolver.process.kill()
    relay.process.wait_for_log("the 2 servers that were found before stay")
    assert "reloaded" in lab.run(BINARY, "reload", "--config", relay.file)
    assert homes(cscf) == after
    assert len(pods[12].requests(cx.CER)) == 1
    assert "pod/3 is drained" in lab.run(BINARY, "drain", "pod/3", "--config", relay.file)
    assert Counter(homes(cscf)) == {12: 60}


def test_the_relay_starts_before_the_name_exists(lab: Lab) -> None:
    resolver = Resolver(lab)
    relay = start_relay(lab)
    relay.process.wait_for("the cause", lambda: f"cannot resolve {SERVICE}" in str(relay.status()["pools"]))
    start_pods(lab, 11, 12)
    resolver.answer_with(11, 12)
    await_servers(relay, {"pod/1": 11, "pod/2": 12})


def test_over_tls_a_pods_certificate_is_for_the_services_name(lab: Lab) -> None:
    Resolver(lab, 11, 12)
    for pod, name in ((11, SERVICE), (12, "other.test")):
        files = certificates.issue(lab, name).as_options()
        listen = f"tls://127.0.0.{pod}:{HSS_PORT}"
        lab.start("hss", BINARY, "hss", "--host", f"hss-{pod}.{SERVICE}", "--listen", listen, *files)
    relay = start_relay(lab, "tls", certificates.issue(lab, HOST).as_toml())
    relay.wait_for_servers(1)
    relay.process.wait_for_log("wrong name")
    assert [each["state"] for each in relay.status()["pools"][0]["servers"]] == ["up", "down"]
