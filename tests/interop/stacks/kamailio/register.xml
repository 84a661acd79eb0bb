<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Register, answering one challenge">
  <send retrans="500"><![CDATA[
    REGISTER sip:ims.example.org SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:[service]@ims.example.org>;tag=[pid]
    To: <sip:[service]@ims.example.org>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:[service]@[local_ip]:[local_port][marks]>;expires=600
    P-Visited-Network-ID: ims.example.org
    Authorization: Digest username="[service]@ims.example.org", realm="ims.example.org", nonce="", uri="sip:ims.example.org", response=""
    Max-Forwards: 70
    Content-Length: 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="403" optional="true" next="end"/>
  <recv response="480" optional="true" next="end"/>
  <recv response="500" optional="true" next="end"/>
  <recv response="503" optional="true" next="end"/>
  <recv response="401" auth="true"/>
  <!-- ims_auth stores a challenge only after sending it, and challenges a quicker phone again. -->
  <pause milliseconds="500"/>

  <send retrans="500"><![CDATA[
    REGISTER sip:ims.example.org SIP/2.0
    Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
    From: <sip:[service]@ims.example.org>;tag=[pid]
    To: <sip:[service]@ims.example.org>
    Call-ID: [call_id]
    CSeq: 2 REGISTER
    Contact: <sip:[service]@[local_ip]:[local_port][marks]>;expires=600
    P-Visited-Network-ID: ims.example.org
    [authentication]
    Max-Forwards: 70
    Content-Length: 0

  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="403" optional="true" next="end"/>
  <recv response="480" optional="true" next="end"/>
  <recv response="500" optional="true" next="end"/>
  <recv response="503" optional="true" next="end"/>
  <recv response="401" optional="true" next="end"/>
  <recv response="200"/>
  <label id="end"/>
  <nop/>
</scenario>
