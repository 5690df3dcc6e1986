<?xml version="1.0" encoding="UTF-8"?>
<!-- 7.3.2 step 6: the 200 tells a second client that there are several. -->
<scenario name="second-device">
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
    <mcptt-client-id type="Normal"><mcpttString>[client_id]</mcpttString></mcptt-client-id>
    </mcptt-Params></mcpttinfo>
  ]]></send>
  <recv response="200"><action>
    <ereg regexp="multiple-devices-ind[^/]*true" search_in="body" check_it="true" assign_to="found"/>
  </action></recv>
  <Reference variables="found"/>
</scenario>
