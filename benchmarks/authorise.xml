<?xml version="1.0" encoding="UTF-8"?>
<!-- One authorisation by PUBLISH. Each line of the injection file has a device, its client ID and a token. -->
<scenario name="authorise">
  <send retrans="500" start_rtd="1"><![CDATA[
    PUBLISH sip:mcptt@a.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[field0]@ims.example>;tag=[call_number]
    To: <sip:[field0]@ims.example>
    Call-ID: [call_id]
    CSeq: 1 PUBLISH
    P-Asserted-Identity: <sip:[field0]@ims.example>
    P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
    Event: poc-settings
    Expires: 4294967295
    Content-Type: multipart/mixed;boundary=part
    Content-Length: [len]

    --part
    Content-Type: application/vnd.3gpp.mcptt-info+xml

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
    <mcptt-access-token type="Normal"><mcpttString>[field2]</mcpttString></mcptt-access-token>
    <mcptt-client-id type="Normal"><mcpttString>[field1]</mcpttString></mcptt-client-id>
    </mcptt-Params></mcpttinfo>
    --part
    Content-Type: application/poc-settings+xml

    <poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings">
    <entity id="[field1]"><am-settings><answer-mode>manual</answer-mode></am-settings></entity>
    </poc-settings>
    --part--
  ]]></send>
  <recv response="200" rtd="1"/>
</scenario>
