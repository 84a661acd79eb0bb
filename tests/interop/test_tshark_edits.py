"""Wireshark's dissector reads what an alias and rules have made of messages, and knows each AVP by the same name."""

import re
from pathlib import Path

from diameter.message import Message
from diameter.message import constants as c

from harness.diagate import PORT, Relay, server_toml
from harness.lab import Lab
from stacks import cx, tshark
from stacks.network import ANY_CLIENT, CSCF, CX_ROUTE, HSS, HSS_PORT, pool
from stacks.scripted import Peer

ALIAS = "a.example"
DICTIONARY = Path(__file__).parents[2] / "src/rewrite/dictionary/entries.rs"


def rule(to: str, avp: str, change: str, more: str = "") -> str:
    return f'[[rewrite]]\nto = "{to}"\navp = "{avp}"\n{change}\n{more}\n'


def start(lab: Lab, rules: str) -> tuple[Peer, Peer]:
    hss = Peer(lab, HSS).listen(HSS_PORT)
    east = pool("east", server_toml(HSS, HSS_PORT), f'alias = "{ALIAS}"')
    Relay(lab, f'{ANY_CLIENT}{east}{CX_ROUTE}pool = "east"\n{rules}').wait_for_servers(1)
    return Peer(lab, CSCF).dial(PORT), hss


def test_rewritten_and_hidden_messages_are_well_formed(lab: Lab) -> None:
    answers = 'messages = "answers"'
    cscf, hss = start(
        lab,
        rule("east", "Visited-Network-Identifier", 'set = "odd"', 'commands = ["UAR"]')
        + rule("east", "Public-Identity", r"replace = ['^sip:(\w+)@.*', 'sip:$1@a']")
        + rule("east", "SIP-Auth-Data-Item/SIP-Authentication-Scheme", 'set = "Digest-MD5x"')
        + rule("east", "SIP-Auth-Data-Item/SIP-Item-Number", "set = 7")
        + rule("east", "10415:624", "remove = true")
        + rule("*", "SIP-Auth-Data-Item/SIP-Digest-Authenticate/Digest-Realm", "replace = ['example', 'x']", answers)
        + rule(CSCF, "Deregistration-Reason/Reason-Info", 'set = "moved"'),
    )

    def respond(request: Message) -> Message:
        trouble = [cx.avp(c.AVP_ERROR_MESSAGE, f"{HSS} is slow"), cx.avp(c.AVP_ERROR_REPORTING_HOST, HSS)]
        reports = [cx.features(cx.LOSS), cx.loss_report(cx.REALM_REPORT, 0), cx.load(0, 12345, HSS)]
        return cx.answer(request, HSS, *trouble, *reports)

    hss.respond = respond
    for command in (cx.UAR, cx.SAR, cx.MAR):
        cscf.ask(cx.request(command, CSCF, "alice", cx.features(cx.LOSS)))
    hss.ask(cx.request(cx.RTR, HSS, "alice", cx.avp(c.AVP_DESTINATION_HOST, CSCF)))

    expected = {
        "Public-Identity": "sip:alice@a",
        "Visited-Network-Identifier": b"odd".hex(),
        "3GPP-SIP-Authentication-Scheme": "Digest-MD5x",
        "3GPP-SIP-Item-Number": "7",
        "Digest-Realm": "ims.x.org",
        "Reason-Info": "moved",
        "Error-Message": f"{ALIAS} is slow",
        **dict.fromkeys(("Origin-Host", "Route-Record", "Error-Reporting-Host", "SourceID"), ALIAS),
    }
    dissected = tshark.dissect(lab, cscf.received + hss.received, {*expected, "User-Data-Already-Available"})
    assert [message for message in dissected if message["complaints"] or "User-Data-Already-Available" in message] == []
    seen = {(name, value.replace(":", "")) for message in dissected for name in message for value in message[name]}
    assert {(name, value.replace(":", "")) for name, value in expected.items()} <= seen
    assert not any(HSS.encode() in message for message in cscf.received)


def test_each_named_avp_has_the_code_and_type_that_wireshark_knows(lab: Lab) -> None:
    """Wireshark puts a vendor or an application before some names, and has one under its name of an old release."""

    def plain(name: str) -> str:
        return re.sub(r"^(3gpp|cx|sh)-|-(3gpp|sh)$", "", name.lower()).replace(
            "wildcarded-psi", "wildcarded-public-identity"
        )

    known: dict[tuple[str, int], set[str]] = {}
    fields = lab.run("tshark", "-G", "fields")
    for field, kind, vendor, code in re.findall(r"\tdiameter\.(\S+)\t(\S+)\t.*\t(?:vendor=(\d+) )?code=(\d+)", fields):
        known.setdefault((vendor or "0", int(code)), set()).add(f"{plain(field)} {kind}")
    kinds = {"U32": "INT32 TIME", "U64": "INT64", "Group": "BYTES", "Address": "BYTES", "Name": "STRING"}
    differing = []
    for vendor, entries in zip(("0", str(cx.TGPP)), DICTIONARY.read_text().split("pub const")[1:], strict=True):
        rows = re.findall(r'\("(.+)", (\d+), (\w+),', entries)
        assert len(rows) > 50
        for name, code, kind in rows:
            endings = tuple(kinds.get(kind, "STRING BYTES").split())
            theirs = known.get((vendor, int(code)), set())
            if not any(each.startswith(f"{plain(name)} ") and each.endswith(endings) for each in theirs):
                differing.append((name, kind, theirs))
    assert differing == []
