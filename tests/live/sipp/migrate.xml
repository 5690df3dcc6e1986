<?xml version="1.0" encoding="UTF-8"?>
<!-- 7A.3.5: the partner accepts the migration REGISTER, and then the client passes service authorisation. -->
<scenario name="migrate">
  <send retrans="500"><![CDATA[
    REGISTER sip:[system] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[device]@ims.example>;tag=[call_number]
    To: <sip:[device]@ims.example>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:[device]@[local_ip]:[local_port]>;+g.3gpp.mcptt
    Expires: 600000
    Content-Type: application/vnd.3gpp.mcptt-info+xml
    Content-Length: [len]

    <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
    <mcptt-access-token type="Normal"><mcpttString>[token]</mcpttString></mcptt-access-token>
    <mcptt-request-uri type="Normal"><mcpttURI>sip:roamer@a.example</mcpttURI></mcptt-request-uri>
    <mcptt-client-id type="Normal"><mcpttString>[client_id]</mcpttString></mcptt-client-id>
    <partner-mcptt-id type="Normal"><mcpttURI>sip:roamer@b.example</mcpttURI></partner-mcptt-id>
    <anyExt><selected-user-profile-index>
    <user-profile-index>1</user-profile-index>
    </selected-user-profile-index></anyExt>
    </mcptt-Params></mcpttinfo>
  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
    PUBLISH sip:mcptt@[system] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[device]@ims.example>;tag=[call_number]
    To: <sip:[device]@ims.example>
    Call-ID: [call_id]
    CSeq: 2 PUBLISH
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
  <recv response="200"><action>
    <ereg regexp="[^ ]" search_in="hdr" header="SIP-ETag:" check_it="true" assign_to="found"/>
    <ereg regexp="[1-9]" search_in="hdr" header="Expires:" check_it="true" assign_to="found"/>
  </action></recv>
  <Reference variables="found"/>
</scenario>
