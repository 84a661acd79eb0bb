"""Erlang/OTP's diameter application as a CSCF or an HSS.

AVPs are dictionaries in OTP's shape: a required AVP is its value, and any other is a list of values.
"""

import json
from pathlib import Path
from typing import Any

from harness.diagate import REALM
from harness.lab import Lab

HERE = Path(__file__).parent
REDIRECT_HOST = 292
Avps = dict[str, Any]


def _term(value: object) -> str:
    if isinstance(value, dict):
        return "#{" + ", ".join(f"'{name}' => {_term(each)}" for name, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(_term(each) for each in value) + "]"
    return json.dumps(value)


def _strictly(message: Any) -> Avps:
    assert isinstance(message, dict), f"OTP gave {message}"
    # OTP knows a 3006 only as the general answer-message, and so calls its Redirect-Host unsupported, for the M bit
    # that RFC 6733 §4.5 demands. It has decoded the URI all the same.
    redirects = [avp["value"] for code, avp in message["errors"] if (code, avp["code"]) == (5001, REDIRECT_HOST)]
    assert len(message["errors"]) == len(redirects), f"OTP finds fault with {message}"
    return {"name": message["name"], **message["avps"], **({"Redirect-Host": redirects} if redirects else {})}


def result(answer: Avps) -> int:
    code = answer.get("Result-Code") or answer["Experimental-Result"][0]["Experimental-Result-Code"]
    return int(code[0] if isinstance(code, list) else code)


class Node:
    def __init__(self, lab: Lab, host: str, listen: int | None = None, connect: int | None = None) -> None:
        self.host = host
        transports = [f"{role}:{port}" for role, port in (("listen", listen), ("connect", connect)) if port]
        self.process = lab.start("erlang", "escript", HERE / "node.escript", HERE / "cx.dia", host, REALM, *transports)
        if listen:
            self.process.wait_for_port(listen)

    def events(self, kind: str) -> list[Any]:
        *whole_lines, _ = self.process.log().split("\n")
        events = [json.loads(line) for line in whole_lines if line.startswith('{"')]
        return [event for event in events if event["event"] == kind]

    def wait_until_up(self) -> Avps:
        """Returns the peer's CER or CEA."""
        return _strictly(self.process.wait_for("its peer coming up", lambda: self.events("up"))[-1])

    def requests(self) -> list[Avps]:
        return [_strictly(event) for event in self.events("request")]

    def uar(self, user: str = "alice", count: int = 1, more: Avps | None = None) -> list[Avps]:
        identities = {"User-Name": f"{user}@{REALM}", "Public-Identity": f"sip:{user}@{REALM}"}
        return self._ask("UAR", count, {**identities, "Visited-Network-Identifier": REALM, **(more or {})})

    def rtr(self, cscf: str) -> Avps:
        avps = {"Destination-Host": cscf, "User-Name": f"alice@{REALM}", "Deregistration-Reason": {"Reason-Code": 0}}
        return self._ask("RTR", 1, avps)[0]

    def answer_with(self, avps: Avps) -> None:
        self._run(f"{{answer_with, {_term(avps)}}}")

    def disconnect(self) -> None:
        """Sends DPR."""
        self._run("disconnect")

    def _ask(self, name: str, count: int, avps: Avps) -> list[Avps]:
        answers = self._run(f"{{ask, '{name}', {count}, {_term({'Destination-Realm': REALM, **avps})}}}")
        return [_strictly(answer) for answer in answers]

    def _run(self, command: str) -> Any:
        earlier = len(self.events("done"))
        self.process.tell(f"{command}.\n")
        return self.process.wait_for(command, lambda: self.events("done")[earlier:])[0]["result"]
