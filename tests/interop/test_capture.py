"""Wireshark reads what `diagate capture` writes."""

import json
import signal
import subprocess
from collections import Counter

from diameter.message import constants as c

from harness.certificates import issue
from harness.diagate import BINARY, HOST, PORT, REALM, Relay, server_toml, start_hss
from harness.lab import PATIENCE, Lab, wait_for
from stacks import cx
from stacks.network import CSCF, HSS, HSS_PORT, one_pool
from stacks.scripted import Peer
from stacks.tshark import COMPLAINTS, Fields

S6A, AIR = 16777251, 318
KEY = b"the-secret-key-0"


def read(lab: Lab, file: str, *names: str) -> list[Fields]:
    """These fields of each packet. Two passes let a request point to its answer."""
    options = [f"-e{name}" for name in dict.fromkeys((*COMPLAINTS, "frame.comment", *names))]
    output = lab.run("tshark", "-2", "-n", "-r", file, "-T", "json", *options)
    packets: list[Fields] = [packet["_source"]["layers"] for packet in json.loads(output)]
    for packet in packets:
        # Wireshark lists a packet's comment among its findings.
        assert [text for name in COMPLAINTS for text in packet.pop(name, [])] == packet["frame.comment"]
    return packets


def test_both_legs_inside_tls_are_decoded_and_each_request_is_paired_with_its_answer(lab: Lab) -> None:
    start_hss(lab, HSS, HSS_PORT, *issue(lab, HSS).as_options(), scheme="tls")
    config = "workers = 2\n" + issue(lab, HOST).as_toml() + one_pool(server_toml(HSS, HSS_PORT, "tls"))
    relay = Relay(lab, config, listen=f"tls://[::1]:{PORT}")
    relay.wait_for_servers(1)
    capture = lab.start("capture", BINARY, "capture", "--config", relay.file, "--for", "1h", "--output", "all.pcapng")
    capture.wait_for_log("capturing")
    load = (
        f"--connect tls://[::1]:{PORT} --peer-name {HOST} --connections 1 --workload registration --count 5 --rate 50"
    )
    lab.run(BINARY, "bench", *load.split(), *issue(lab, f"cscf1.{REALM}").as_options())
    wait_for("the client to leave", lambda: not relay.status()["clients"])
    capture.child.send_signal(signal.SIGINT)
    assert capture.child.wait(PATIENCE) == 0

    fields = ["diameter.cmd.code", "diameter.flags.request", "diameter.answer_in", "diameter.answer_to"]
    packets = read(lab, "all.pcapng", *fields, "frame.comment", "ip.dst", "ipv6.src", "exported_pdu.dst_port")
    requests = {number: packet for number, packet in enumerate(packets, 1) if packet[fields[1]][0] in ("1", "True")}
    for number, request in requests.items():
        assert packets[int(request["diameter.answer_in"][0]) - 1]["diameter.answer_to"] == [str(number)]
    assert len(packets) == 2 * len(requests)
    legs = Counter(
        (
            request["frame.comment"][0],
            *request.get("ip.dst", request.get("ipv6.src", [])),
            *request["exported_pdu.dst_port"],
        )
        for request in requests.values()
        if request["diameter.cmd.code"] == [str(cx.MAR)]
    )
    assert legs == {
        (f"from cscf1.{REALM} over tls", "::1", str(PORT)): 5,
        (f"to {HSS} over tls", "127.0.0.1", str(HSS_PORT)): 5,
    }


def test_the_vectors_of_cx_and_s6a_are_there_but_blank_when_read_from_a_pipe(lab: Lab) -> None:
    aka = {
        "3GPP-SIP-Authenticate": 609,
        "3GPP-SIP-Authorization": 610,
        "Confidentiality-Key": 625,
        "Integrity-Key": 626,
    }
    eps = {"RAND": 1447, "XRES": 1448, "AUTN": 1449, "KASME": 1450}
    item = cx.tgpp(612, [cx.tgpp(608, "Digest-AKAv1-MD5"), *(cx.tgpp(code, KEY) for code in aka.values())])
    info = cx.tgpp(1413, [cx.tgpp(1414, [cx.tgpp(code, KEY) for code in eps.values()])])
    hss = Peer(lab, HSS)
    hss.applications = [cx.CX, S6A]
    hss.respond = lambda request: cx.answer(request, HSS, info if request.header.command_code == AIR else item)
    hss.listen(HSS_PORT)
    relay = Relay(lab, one_pool(server_toml(HSS, HSS_PORT)).replace('["cx"]', '["cx", "s6a"]'))
    relay.wait_for_servers(1)
    cscf = Peer(lab, CSCF).dial(PORT)

    names = [f"-ediameter.{name}" for name in (*aka, *eps, "Digest-HA1", "3GPP-SIP-Authentication-Scheme")]
    command = [str(BINARY), "capture", "--config", str(relay.file), "--for", "3s", "--output", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as capture:
        assert capture.stderr and b"capturing" in capture.stderr.readline()
        air = cx.request(cx.LIR, CSCF, "alice")
        air.header.application_id, air.header.command_code = S6A, AIR
        answers = [cscf.ask(cx.request(cx.MAR, CSCF, "alice")), cscf.ask(air)]
        tshark = ["tshark", "-n", "-r", "-", "-Y", "diameter.flags.request == 0", "-T", "json", *names]
        output = subprocess.run(tshark, stdin=capture.stdout, capture_output=True, check=True, timeout=PATIENCE).stdout

    assert [answer.as_bytes().count(KEY) for answer in answers] == [4, 4]
    maa, _, aia, _ = (packet["_source"]["layers"] for packet in json.loads(output))
    for packet, secrets in ((maa, aka), (aia, eps)):
        assert [packet[f"diameter.{name}"][0].replace(":", "") for name in secrets] == ["00" * len(KEY)] * 4
    assert maa["diameter.Digest-HA1"] == [""]
    assert maa["diameter.3GPP-SIP-Authentication-Scheme"] == ["SIP Digest", "Digest-AKAv1-MD5"]


def test_a_refused_request_is_decoded_afterwards(lab: Lab) -> None:
    relay = Relay(lab, one_pool(server_toml(HSS, HSS_PORT)))
    answer = Peer(lab, CSCF).dial(PORT).ask(cx.request(cx.UAR, CSCF, "alice", realm="elsewhere.example"))
    assert cx.value(answer, c.AVP_RESULT_CODE) == 3003
    lab.run(BINARY, "refused", "--config", relay.file, "--output", "refused.pcapng")
    assert read(lab, "refused.pcapng", "frame.comment", "diameter.answer_to", "diameter.Result-Code") == [
        {"frame.comment": [f"from {CSCF}: refused by the relay (realm not served)"]},
        {"frame.comment": [f"to {CSCF}"], "diameter.answer_to": ["1"], "diameter.Result-Code": ["3003"]},
    ]
