<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Call from another network, which is turned down">
  <send retrans="500"><![CDATA[
    INVITE sip:[service]@ims.example.org SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]
    From: <sip:caller@example.net>;tag=[pid]
    To: <sip:[service]@ims.example.org>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:caller@[local_ip]:[local_port]>
    Max-Forwards: 70
    Content-Length: 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="403" optional="true" next="end"/>
  <recv response="480" optional="true" next="end"/>
  <recv response="500" optional="true" next="end"/>
  <recv response="604" optional="true" next="end"/>
  <recv response="486"/>
  <label id="end"/>
  <send><![CDATA[
    ACK sip:[service]@ims.example.org SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bK-[pid]
    From: <sip:caller@example.net>;tag=[pid]
    [last_To:]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Max-Forwards: 70
    Content-Length: 0

  ]]></send>
</scenario>
