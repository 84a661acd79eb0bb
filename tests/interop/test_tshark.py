"""Has the relay build or edit every kind of message that it can, and lets Wireshark's dissector read them all."""

from collections.abc import Iterator

import pytest
from diameter.message import Avp, Message
from diameter.message import constants as c

from harness.diagate import HOST, PORT, REALM, Relay, server_toml
from harness.lab import Lab, wait_for
from stacks import cx, tshark
from stacks.network import ANY_CLIENT, CSCF, HSS_PORT, pool, table
from stacks.scripted import Peer, capabilities

POOLS = ("plain", "closed", "mute", "abroad")
PLAIN, CLOSED, MUTE, ABROAD = (f"{name}.{REALM}" for name in POOLS)
SPARE = f"spare.{REALM}"
SH = 16777217


def asked(command: int, **fields: object) -> dict[str, object]:
    named = {name.replace("_", "-"): value for name, value in fields.items()}
    return {"cmd.code": command, "flags.request": 1, **named}


def answered(command: int, code: int | None = None, **fields: object) -> dict[str, object]:
    return asked(command, **fields) | {"flags.request": 0} | ({"Result-Code": code} if code else {})


def own(command: int, code: int, **fields: object) -> dict[str, object]:
    return answered(command, code, Origin_Host=HOST, **fields) | {"flags.error": int(code // 1000 == 3)}


def having(code: int) -> dict[str, object]:
    return {"avp.code": code}


# Each has to be among what was dissected, as Wireshark reads it.
KINDS = {
    "CER": asked(cx.CER, Auth_Application_Id=0xFFFFFFFF, Supported_Vendor_Id=cx.TGPP),
    "CEA": own(cx.CER, 2001) | {"Host-IP-Address.IPv4": "127.0.0.1"},
    "CEA over IPv6": own(cx.CER, 2001) | {"Host-IP-Address.IPv6": "::1"},
    **{f"CEA {code}": own(cx.CER, code) for code in (3010, 4003, 5010, 5017)},
    **{f"CEA {code}": own(cx.CER, code) | having(c.AVP_FAILED_AVP) for code in (5004, 5005, 5014)},
    "DWR": asked(cx.DWR),
    "DWA": own(cx.DWR, 2001),
    "DPR": asked(cx.DPR, Disconnect_Cause=0),
    "DPA": own(cx.DPR, 2001),
    "3001": own(c.CMD_RE_AUTH, 3001),
    **{str(code): own(cx.UAR, code) for code in (3002, 3003, 3007, 3008)},
    "3002 after the timeout": own(cx.LIR, 3002),
    "3002 with Supported-Applications": own(c.CMD_CREDIT_CONTROL, 3002) | having(631),
    "3005 with Proxy-Info": own(cx.UAR, 3005, Proxy_Host="proxy.example.org"),
    "3006": own(cx.UAR, 3006, Redirect_Host_Usage=6) | having(c.AVP_REDIRECT_HOST),
    **{f"5001 for {command}": answered(command, Experimental_Result_Code=5001) for command in range(300, 304)},
    "5001 for Sh": answered(306, Experimental_Result_Code=5001),
    **{f"5005 for {command}": own(command, 5005) | having(c.AVP_FAILED_AVP) for command in (cx.UAR, cx.LIR, 306)},
    "5014": own(cx.UAR, 5014) | having(c.AVP_FAILED_AVP),
    **{f"refusal of {command}": own(command, 5012) for command in range(300, 304)},
    "refusal for a DOIC client": own(cx.UAR, 3004, OC_Feature_Vector=cx.LOSS),
    "own realm report": answered(cx.LIR, OC_Report_Type=cx.REALM_REPORT),
    "own host report": answered(cx.LIR, OC_Report_Type=cx.HOST_REPORT),
    "own peer report": answered(cx.LIR, OC_Report_Type=cx.PEER_REPORT, OC_Peer_Algo=cx.LOSS, SourceID=HOST),
    **{
        f"request {command}": asked(command, Route_Record=CSCF, Destination_Host=PLAIN, OC_Feature_Vector=0x15)
        for command in range(300, 304)
    },
    **{f"request {command}": asked(command, Route_Record=PLAIN) for command in (cx.RTR, cx.PPR)},
    **{f"answer {command}": answered(command, 2001, Load_Type=1, SourceID=HOST) for command in range(301, 304)},
    "request with DRMP inserted": asked(cx.UAR, DRMP=2),
    "request with DRMP replaced": asked(cx.UAR, Route_Record=f"guest.{REALM}", DRMP=10),
    "request with DOIC rewritten": asked(cx.SAR, OC_Feature_Vector=cx.LOSS | cx.PEER_REPORTS, SourceID=HOST),
    "request for another realm": asked(cx.UAR, Destination_Host=ABROAD, Destination_Realm="abroad.example.org"),
    "request resent": asked(cx.MAR, Destination_Host=SPARE) | {"flags.T": 1},
    "answer with reports passed on": answered(cx.SAR, OC_Report_Type=cx.HOST_REPORT, Load_Value=12345),
}


def edited(message: Message, *, flags: int | None = None, command: int = 0, application: int | None = None) -> Message:
    header = message.header
    header.command_flags = header.command_flags if flags is None else flags
    header.command_code = command or header.command_code
    header.application_id = header.application_id if application is None else application
    return message


def overrun(message: Message) -> bytes:
    """With the last AVP reaching past the end."""
    data = bytearray(message.as_bytes())
    start = len(data) - len(message.avps[-1].as_bytes())
    data[start + 5 : start + 8] = (1000).to_bytes(3)
    return bytes(data)


class Traffic:
    """A relay among scripted peers. A user is named after the pool that holds it."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.peers: list[Peer] = []
        self.servers = {host: self.peer(host) for host in (PLAIN, CLOSED, MUTE, ABROAD, SPARE)}
        self.servers[ABROAD].realm = "abroad.example.org"
        entry = {}
        for port, (host, server) in enumerate(self.servers.items(), HSS_PORT):
            server.listen(port)
            entry[host] = server_toml(host, port)
        self.relay = Relay(
            lab,
            f'[[listen]]\naddress = "tcp://[::1]:{PORT}"\n'
            f'[[client]]\nhost = "guest.{REALM}"\ntrust_priority = false\n'
            f'[[client]]\nhost = "*.limited.{REALM}"\nmax_rate = 20\n{ANY_CLIENT}'
            + pool("plain", entry[PLAIN], "insert_drmp = true")
            + pool("closed", entry[CLOSED])
            + pool("mute", entry[MUTE], 'timeout = "200ms"')
            + pool("abroad", entry[ABROAD] + entry[SPARE], 'balance = "failover"')
            + table(lab, **{name: name for name in POOLS}).replace('["cx"]', '["cx", "sh"]')
            + '[[route]]\nrealm = "slf.example.org"\npool = "plain"\naction = "redirect"\n'
            + 'redirect_usage = "all_user"\n',
        )
        self.relay.wait_for_servers(len(self.servers))
        self.cscf = self.peer(CSCF).dial(PORT)

    def peer(self, host: str) -> Peer:
        self.peers.append(Peer(self.lab, host))
        return self.peers[-1]

    def ask(self, command: int, user: str, *more: Avp, realm: str = REALM) -> Message:
        return self.cscf.ask(cx.request(command, CSCF, user, *more, realm=realm))

    def exchange_capabilities(self) -> None:
        def cer(host: str = f"new.{REALM}", *more: Avp) -> Message:
            return cx.base_request(cx.CER, [*capabilities(host), *more])

        other_application = cx.without(cer(), c.AVP_VENDOR_SPECIFIC_APPLICATION_ID)
        requests: list[Message | bytes] = [
            cer("stranger.example.net"),
            cer(CSCF),
            other_application,
            cer(f"new.{REALM}", cx.avp(c.AVP_INBAND_SECURITY_ID, 1)),
            cer("not a name"),
            cx.without(cer(), c.AVP_ORIGIN_REALM),
            overrun(cer()),
        ]
        for request in requests:
            self.peer("refused").connect(PORT).ask(request)
        leaving = self.peer(f"six.{REALM}").dial(PORT, "::1")
        leaving.ask(cx.base_request(cx.DWR, cx.origin(leaving.host)))
        leaving.ask(cx.base_request(cx.DPR, [*cx.origin(leaving.host), cx.avp(c.AVP_DISCONNECT_CAUSE, 0)]))

    def relay_requests(self) -> None:
        plain = self.servers[PLAIN]
        for command in (cx.UAR, cx.SAR, cx.LIR, cx.MAR):
            self.ask(command, "plain", cx.avp(c.AVP_DESTINATION_HOST, HOST))
        for command in (cx.RTR, cx.PPR):
            plain.ask(cx.request(command, PLAIN, "plain", cx.avp(c.AVP_DESTINATION_HOST, CSCF)))
        guest = self.peer(f"guest.{REALM}").dial(PORT)
        guest.ask(cx.request(cx.UAR, guest.host, "plain", cx.avp(c.AVP_DRMP, 0)))
        self.ask(cx.UAR, "abroad")
        self.ask(cx.UAR, "someone", cx.tgpp(c.AVP_TGPP_UAR_FLAGS, 1), cx.avp(c.AVP_DESTINATION_HOST, PLAIN))

        source = cx.avp(c.AVP_SOURCEID, ABROAD)
        reports = [
            cx.features(cx.LOSS | cx.PEER_REPORTS, source, cx.avp(c.AVP_OC_PEER_ALGO, cx.LOSS)),
            *(cx.loss_report(cx.HOST_REPORT, 0), cx.loss_report(cx.PEER_REPORT, 0, source)),
            *(cx.load(0, 12345, ABROAD), cx.load(1, 54321, ABROAD)),
        ]
        self.servers[ABROAD].respond = lambda request: cx.answer(request, ABROAD, *reports)
        self.ask(cx.SAR, "abroad")
        self.ask(cx.SAR, "abroad", cx.features(cx.LOSS | cx.PEER_REPORTS, cx.avp(c.AVP_SOURCEID, CSCF)))

        self.servers[ABROAD].respond = lambda _: self.servers[ABROAD].close()
        self.ask(cx.MAR, "abroad")

    def provoke_errors(self) -> None:
        def uar() -> Message:
            return cx.request(cx.UAR, CSCF, "plain")

        def anonymous(command: int) -> Message:
            private_only = cx.without(cx.request(command, CSCF, "plain"), c.AVP_TGPP_PUBLIC_IDENTITY, cx.TGPP)
            return cx.without(private_only, c.AVP_USER_NAME)

        proxy = [cx.avp(c.AVP_PROXY_HOST, "proxy.example.org"), cx.avp(c.AVP_PROXY_STATE, "odd")]
        self.ask(cx.UAR, "plain", cx.avp(c.AVP_PROXY_INFO, proxy), cx.avp(c.AVP_ROUTE_RECORD, HOST))
        self.ask(cx.UAR, "plain", realm="elsewhere.example.org")
        self.ask(cx.UAR, "plain", realm="slf.example.org")
        for command in (cx.UAR, cx.SAR, cx.LIR, cx.MAR):
            self.ask(command, "nobody")
        self.servers[MUTE].respond = lambda _: None
        self.ask(cx.LIR, "mute")
        unknown_on_sh = edited(anonymous(cx.LIR), command=306, application=SH)
        unknown_on_sh.append_avp(cx.tgpp(700, [cx.tgpp(c.AVP_TGPP_PUBLIC_IDENTITY, f"sip:nobody@{REALM}")]))
        requests: list[Message | bytes] = [
            edited(cx.base_request(c.CMD_RE_AUTH, cx.origin(CSCF)), flags=cx.REQUEST),
            cx.without(
                cx.request(cx.UAR, CSCF, "plain", cx.avp(c.AVP_DESTINATION_HOST, PLAIN)), c.AVP_DESTINATION_REALM
            ),
            edited(uar(), command=c.CMD_CREDIT_CONTROL, application=4),
            edited(uar(), flags=cx.REQUEST),
            edited(uar(), flags=cx.REQUEST | cx.PROXIABLE | cx.ERROR),
            *(anonymous(cx.UAR), anonymous(cx.LIR), edited(anonymous(cx.LIR), command=306, application=SH)),
            unknown_on_sh,
            overrun(uar()),
        ]
        for request in requests:
            self.cscf.ask(request)

    def overload(self) -> None:
        closing = cx.features(cx.LOSS), cx.loss_report(cx.HOST_REPORT, 100)
        self.servers[CLOSED].respond = lambda request: cx.answer(request, CLOSED, *closing)
        for command in (cx.UAR, cx.UAR, cx.SAR, cx.LIR, cx.MAR):
            self.ask(command, "closed")
        self.ask(cx.UAR, "closed", cx.features(cx.LOSS))

        self.exceed_rate(f"realm.limited.{REALM}", cx.features(cx.LOSS))
        self.exceed_rate(f"host.limited.{REALM}", cx.features(cx.LOSS), cx.avp(c.AVP_DESTINATION_HOST, PLAIN))
        host = f"peer.limited.{REALM}"
        self.exceed_rate(host, cx.features(cx.LOSS | cx.PEER_REPORTS, cx.avp(c.AVP_SOURCEID, host)))

    def exceed_rate(self, host: str, *more: Avp) -> None:
        client = self.peer(host).dial(PORT)

        def is_asked_to_slow_down() -> bool:
            sent = [client.send(cx.request(cx.LIR, host, "plain", *more)) for _ in range(20)]
            return any([cx.values(client.answer_to(each), c.AVP_OC_OLR) for each in sent])

        wait_for(f"a report to {host}", is_asked_to_slow_down)


@pytest.fixture(scope="module")
def dissected(tmp_path_factory: pytest.TempPathFactory) -> Iterator[list[tshark.Fields]]:
    with Lab(tmp_path_factory.mktemp("tshark")) as lab:
        traffic = Traffic(lab)
        traffic.exchange_capabilities()
        traffic.relay_requests()
        traffic.provoke_errors()
        traffic.overload()
        assert traffic.relay.process.stop() == 0
        traffic.cscf.wait_for_request(cx.DPR)
        messages = [message for peer in traffic.peers for message in peer.received]
        yield tshark.dissect(lab, messages, {name for fields in KINDS.values() for name in fields})


def test_nothing_is_malformed(dissected: list[tshark.Fields]) -> None:
    def faults(message: tshark.Fields) -> list[str]:
        # Failed-AVP shows a missing or broken group by its header alone (RFC 6733 §7.1.5), which Wireshark remarks on.
        shows_a_group = str(c.AVP_FAILED_AVP) in message["avp.code"]
        return [] if shows_a_group and message["complaints"] == ["Data is empty"] else message["complaints"]

    assert [(faults(message), message) for message in dissected if faults(message)] == []


def test_every_kind_was_seen(dissected: list[tshark.Fields]) -> None:
    def was_seen(fields: dict[str, object]) -> bool:
        return any(all(str(value) in message.get(name, []) for name, value in fields.items()) for message in dissected)

    assert [kind for kind, fields in KINDS.items() if not was_seen(fields)] == []


def test_a_malformed_message_would_be_noticed(lab: Lab) -> None:
    short_number = cx.request(cx.UAR, CSCF, "alice", Avp(c.AVP_ORIGIN_STATE_ID, payload=b"\1"))
    messages = [overrun(cx.request(cx.UAR, CSCF, "alice")), short_number.as_bytes()]
    assert all(message["complaints"] for message in tshark.dissect(lab, messages, set()))
