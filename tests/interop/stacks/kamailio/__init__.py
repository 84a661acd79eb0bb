"""Kamailio as I-CSCF and S-CSCF, and SIPp as the phone."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from harness.diagate import HOST, PORT, REALM
from harness.lab import PATIENCE, Lab, Process

HERE = Path(__file__).parent
ICSCF, SCSCF = f"icscf.{REALM}", f"scscf.{REALM}"
# Debian's kamailio package has the schema of TS 29.228, unless the system is set to leave documentation out.
SCHEMA = Path("/usr/share/doc/kamailio/examples/ims/scscf/CxDataType_Rel8.xsd")


@dataclass
class Response:
    text: str

    @property
    def status(self) -> str:
        return self.text.splitlines()[0].removeprefix("SIP/2.0 ")

    @property
    def code(self) -> int:
        return int(self.status[:3])

    def header(self, name: str) -> str:
        return "".join(re.findall(rf"^{name}: (.*)$", self.text, re.MULTILINE))


class Ims:
    """Both CSCFs, connected to the relay. `retry`: with the settings that make a throttled phone try again.

    `aka`: the S-CSCF challenges with IMS AKA, and not with SIP Digest.
    """

    def __init__(self, lab: Lab, retry: bool = False, aka: bool = False) -> None:
        self._lab = lab
        self._calls = 0
        (lab.folder / "tables").mkdir()
        lab.write("tables/s_cscf", "id(int) s_cscf_uri(string)\n1:sip\\:127.0.0.1\\:6060\n")
        lab.write("tables/s_cscf_capabilities", "id_s_cscf(int) capability(int)\n1:0\n")
        lab.write("tables/nds_trusted_domains", f"trusted_domain(string)\n{REALM}\n")
        defines = [f'TABLES="text://{lab.folder}/tables"', *(["RETRY"] if retry else [])]
        defines += ['ALGORITHM="AKAv1-MD5"' if aka else 'ALGORITHM="3GPP-Digest"']
        defines += [f'SCHEMA="{SCHEMA}"'] if SCHEMA.exists() else []
        self._cscfs = [(self._start(name, defines), control) for name, control in (("icscf", 2041), ("scscf", 2042))]
        self.wait_until_connected()

    def wait_until_connected(self) -> None:
        for process, control in self._cscfs:
            process.wait_for_port(control)
            process.wait_for("its peer opening", partial(self._is_open, control))

    def _start(self, name: str, defines: list[str]) -> Process:
        peers = (HERE / "peers.xml").read_text().format(host=f"{name}.{REALM}", realm=REALM, relay=HOST, port=PORT)
        defines = [*defines, f'PEERS="{self._lab.write(f"{name}.xml", peers)}"']
        options = [word for define in defines for word in ("-A", define)]
        folder = self._lab.folder
        return self._lab.start(
            name, "kamailio", "-DD", "-E", "-w", folder, "-Y", folder, "-f", HERE / f"{name}.cfg", *options
        )

    def _is_open(self, control: int) -> bool:
        return "I_Open" in self._peers(control)

    def _peers(self, control: int) -> str:
        return self._lab.run("kamcmd", "-s", f"tcp:127.0.0.1:{control}", "cdp.list_peers")

    def applications_of_the_relay(self) -> set[tuple[int, int]]:
        """Each with its vendor. Kamailio sends a peer only requests that match one of these in both."""
        pairs = re.findall(r"appid:vendorid: (-?\d+):(\d+)", self._peers(self._cscfs[0][1]))
        return {(int(application), int(vendor)) for application, vendor in pairs}

    def register(self, user: str, password: str, emergency: bool = False) -> Response:
        credentials = ["-au", f"{user}@{REALM}", "-ap", password, "-auth_uri", REALM]
        return self._play(HERE / "register.xml", user, *credentials, "-key", "marks", ";sos" if emergency else "")

    def register_with_sim(self, user: str, key: bytes, op: bytes) -> Response:
        """SIPp checks the network's MAC and computes RES with its own Milenage. It takes keys only in a scenario."""
        sim = f"[authentication username={user}@{REALM} aka_K=0x{key.hex()} aka_OP=0x{op.hex()} aka_AMF=0x8000]"
        scenario = self._lab.write("aka.xml", (HERE / "register.xml").read_text().replace("[authentication]", sim))
        return self._play(scenario, user, "-auth_uri", REALM, "-key", "marks", "")

    def call(self, user: str) -> Response:
        """The S-CSCF answers in the phone's place: 486 if the user is registered, and 480 if not."""
        return self._play(HERE / "invite.xml", user)

    def _play(self, scenario: Path, user: str, *options: str) -> Response:
        """Returns the last response. A new port each time keeps retransmissions of older ones out."""
        self._calls += 1
        trace = self._lab.folder / f"sipp-{self._calls}.log"
        self._lab.run(
            *("sipp", "127.0.0.1:4060", "-sf", scenario, "-s", user, "-m", 1, "-nostdin", *options),
            *("-i", "127.0.0.1", "-p", 5100 + self._calls, "-timeout", f"{PATIENCE / 2:.0f}s", "-timeout_error"),
            *("-trace_msg", "-message_file", trace),
        )
        text = re.findall(r"^SIP/2\.0 [2-6].*?\n\n", trace.read_text(), re.MULTILINE | re.DOTALL)[-1]
        return Response(text)
