"""Cx messages (TS 29.229), encoded and decoded by python-diameter.

They are put together AVP by AVP, because its classes for UAR and LIR do not follow the specification.
"""

import hashlib
import itertools
from typing import Any

from diameter.message import Avp, Message, MessageHeader
from diameter.message import constants as c

from harness.diagate import REALM

CX = 16777216
TGPP = 10415
CER, DWR, DPR = 257, 280, 282
UAR, SAR, LIR, MAR, RTR, PPR = range(300, 306)
REQUEST, PROXIABLE, ERROR, RETRANSMITTED = 0x80, 0x40, 0x20, 0x10
LOSS, RATE, PEER_REPORTS = 0x1, 0x4, 0x10
HOST_REPORT, REALM_REPORT, PEER_REPORT = range(3)
SCSCF_URI = "sip:127.0.0.1:6060"
PASSWORD = "secret"

_identifiers = itertools.count(1)


def avp(code: int, value: object, vendor: int = 0) -> Avp:
    """Takes text for any kind of string."""
    made = Avp.new(code, vendor)
    is_octets = type(made).__name__ == "AvpOctetString"
    made.value = value.encode() if is_octets and isinstance(value, str) else value
    return made


def tgpp(code: int, value: object) -> Avp:
    return avp(code, value, TGPP)


def values(parent: Message | list[Avp], code: int, vendor: int = 0) -> list[Any]:
    """Of the AVPs directly in a message or group, with DiameterIdentity and other octets as text."""
    avps = parent if isinstance(parent, list) else parent.avps
    found = [each.value for each in avps if (each.code, each.vendor_id) == (code, vendor)]
    return [each.decode(errors="replace") if isinstance(each, bytes) else each for each in found]


def value(parent: Message | list[Avp], code: int, vendor: int = 0) -> Any:
    [only] = values(parent, code, vendor)
    return only


def result(answer: Message) -> int:
    """Result-Code or Experimental-Result-Code."""
    experimental = values(answer, c.AVP_EXPERIMENTAL_RESULT)
    [code] = values(answer, c.AVP_RESULT_CODE) + [value(each, c.AVP_EXPERIMENTAL_RESULT_CODE) for each in experimental]
    return int(code)


def origin(host: str, realm: str = REALM) -> list[Avp]:
    return [avp(c.AVP_ORIGIN_HOST, host), avp(c.AVP_ORIGIN_REALM, realm)]


def application(number: int = CX) -> Avp:
    members = [avp(c.AVP_VENDOR_ID, TGPP), avp(c.AVP_AUTH_APPLICATION_ID, number)]
    return avp(c.AVP_VENDOR_SPECIFIC_APPLICATION_ID, members)


def without(message: Message, code: int, vendor: int = 0) -> Message:
    return Message(message.header, [each for each in message.avps if (each.code, each.vendor_id) != (code, vendor)])


def base_request(command: int, avps: list[Avp]) -> Message:
    identifier = next(_identifiers)
    return Message(MessageHeader(1, 0, REQUEST, command, 0, identifier, identifier), avps)


def reply(request: Message, avps: list[Avp]) -> Message:
    asked = request.header
    identifiers = asked.hop_by_hop_identifier, asked.end_to_end_identifier
    flags = asked.command_flags & PROXIABLE
    return Message(MessageHeader(1, 0, flags, asked.command_code, asked.application_id, *identifiers), avps)


def request(command: int, sender: str, user: str, *more: Avp, realm: str = REALM) -> Message:
    private, public = avp(c.AVP_USER_NAME, f"{user}@{REALM}"), tgpp(c.AVP_TGPP_PUBLIC_IDENTITY, f"sip:{user}@{REALM}")
    server = tgpp(c.AVP_TGPP_SERVER_NAME, SCSCF_URI)
    scheme = tgpp(c.AVP_TGPP_3GPP_SIP_AUTH_DATA_ITEM, [tgpp(c.AVP_TGPP_3GPP_SIP_AUTHENTICATION_SCHEME, "SIP Digest")])
    assignment = [tgpp(c.AVP_TGPP_SERVER_ASSIGNMENT_TYPE, 1), tgpp(c.AVP_TGPP_USER_DATA_ALREADY_AVAILABLE, 0)]
    body = {
        UAR: [private, public, tgpp(c.AVP_TGPP_VISITED_NETWORK_IDENTIFIER, REALM)],
        SAR: [private, public, server, *assignment],
        LIR: [public],
        MAR: [private, public, scheme, tgpp(c.AVP_TGPP_3GPP_SIP_NUMBER_AUTH_ITEMS, 1), server],
        RTR: [private, public, tgpp(c.AVP_TGPP_DEREGISTRATION_REASON, [tgpp(c.AVP_TGPP_REASON_CODE, 0)])],
        PPR: [private, _profile(private.value, public.value)],
    }[command]
    session = avp(c.AVP_SESSION_ID, f"{sender};1;{next(_identifiers)}")
    head = [session, application(), avp(c.AVP_AUTH_SESSION_STATE, 1), *origin(sender)]
    message = base_request(command, [*head, avp(c.AVP_DESTINATION_REALM, realm), *body, *more])
    message.header.application_id, message.header.is_proxyable = CX, True
    return message


def answer(request: Message, sender: str, *more: Avp) -> Message:
    """A successful answer, with all that Kamailio needs to go on."""
    command = request.header.command_code
    private, public = values(request, c.AVP_USER_NAME), values(request, c.AVP_TGPP_PUBLIC_IDENTITY, TGPP)
    body = [avp(c.AVP_RESULT_CODE, 2001)]
    if command == UAR:
        subsequent = [avp(c.AVP_VENDOR_ID, TGPP), avp(c.AVP_EXPERIMENTAL_RESULT_CODE, 2002)]
        body = [avp(c.AVP_EXPERIMENTAL_RESULT, subsequent)]
    if command in (UAR, LIR):
        body += [tgpp(c.AVP_TGPP_SERVER_NAME, SCSCF_URI)]
    elif command == MAR:
        body += [avp(c.AVP_USER_NAME, private[0]), tgpp(c.AVP_TGPP_PUBLIC_IDENTITY, public[0])]
        body += [tgpp(c.AVP_TGPP_3GPP_SIP_NUMBER_AUTH_ITEMS, 1), _digest(private[0])]
    elif command == SAR and private:
        body += [avp(c.AVP_USER_NAME, private[0]), _profile(private[0], public[0])]
    session = avp(c.AVP_SESSION_ID, value(request, c.AVP_SESSION_ID))
    return reply(request, [session, application(), avp(c.AVP_AUTH_SESSION_STATE, 1), *origin(sender), *body, *more])


def features(vector: int, *more: Avp) -> Avp:
    return avp(c.AVP_OC_SUPPORTED_FEATURES, [avp(c.AVP_OC_FEATURE_VECTOR, vector), *more])


def loss_report(kind: int, percent: int, *more: Avp) -> Avp:
    head = [avp(c.AVP_OC_SEQUENCE_NUMBER, 1), avp(c.AVP_OC_REPORT_TYPE, kind)]
    terms = [avp(c.AVP_OC_REDUCTION_PERCENTAGE, percent), avp(c.AVP_OC_VALIDITY_DURATION, 600)]
    return avp(c.AVP_OC_OLR, [*head, *terms, *more])


def load(kind: int, spare: int, source: str) -> Avp:
    return avp(c.AVP_LOAD, [avp(c.AVP_LOAD_TYPE, kind), avp(c.AVP_LOAD_VALUE, spare), avp(c.AVP_SOURCEID, source)])


def _digest(private: str) -> Avp:
    secret = hashlib.md5(f"{private}:{REALM}:{PASSWORD}".encode()).hexdigest()
    digest = [avp(c.AVP_DIGEST_REALM, REALM), avp(c.AVP_DIGEST_QOP, "auth"), avp(c.AVP_DIGEST_HA1, secret)]
    scheme = tgpp(c.AVP_TGPP_3GPP_SIP_AUTHENTICATION_SCHEME, "SIP Digest")
    return tgpp(c.AVP_TGPP_3GPP_SIP_AUTH_DATA_ITEM, [scheme, tgpp(c.AVP_TGPP_SIP_DIGEST_AUTHENTICATE, digest)])


def _profile(private: str, public: str) -> Avp:
    identity = f"<PublicIdentity><Identity>{public}</Identity></PublicIdentity>"
    subscription = f"<PrivateID>{private}</PrivateID><ServiceProfile>{identity}</ServiceProfile>"
    document = f'<?xml version="1.0" encoding="UTF-8"?><IMSSubscription>{subscription}</IMSSubscription>'
    return tgpp(c.AVP_TGPP_CX_USER_DATA, document)
