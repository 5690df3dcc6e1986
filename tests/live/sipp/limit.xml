<?xml version="1.0" encoding="UTF-8"?>
<!-- 7.3.3 step 3a: a client past the limit gets 486 with warning 164. -->
<scenario name="limit">
  <send retrans="500"><![CDATA[
    PUBLISH sip:mcptt@[system] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[device]@ims.example>;tag=[call_number]
    To: <sip:[device]@ims.example>
    Call-ID: [call_id]
    CSeq: 1 PUBLISH
    P-Asserted-Identity: <sip:[device]@ims.example>
    P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Event: poc-settings
    Expires: 4294967295
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
    <mcptt-access-token type="Normal"><mcpttString>[token]</mcpttString></mcptt-access-token>
    <mcptt-client-id type="Normal"><mcpttString>[client_id]</mcpttString></mcptt-client-id>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/poc-settings+xml

    <poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings">
    <entity id="[client_id]"><am-settings><answer-mode>manual</answer-mode></am-settings></entity>
    </poc-settings>
    --part--
  ]]></send>
  <recv response="486"><action>
    <ereg regexp="399 .*164 maximum number" search_in="hdr" header="Warning:" check_it="true" assign_to="found"/>
  </action></recv>
  <Reference variables="found"/>
</scenario>
