PUBLISH sip:mcptt@a.example SIP/2.0
Via: SIP/2.0/UDP 192.0.2.7:5060;branch=z9hG4bK77a0
Max-Forwards: 70
From: <sip:radio@ims.a.example>;tag=3c19
To: <sip:radio@ims.a.example>
Call-ID: 90b4@192.0.2.7
CSeq: 1 PUBLISH
P-Asserted-Identity: <sip:radio@ims.a.example>
P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
Event: poc-settings
Expires: 4294967295
Content-Type: multipart/mixed;boundary=part
Content-Length: 752

--part
Content-Type: application/vnd.3gpp.mcptt-info+xml

<?xml version="1.0" encoding="UTF-8"?>
<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0">
  <mcptt-Params>
    <mcptt-access-token type="Normal"><mcpttString>TOKEN</mcpttString></mcptt-access-token>
    <mcptt-client-id type="Normal"><mcpttString>urn:uuid:6a1f0c52-7d3e-4b8a-9c11-0e5d2f7a4b90</mcpttString></mcptt-client-id>
  </mcptt-Params>
</mcpttinfo>

--part
Content-Type: application/poc-settings+xml

<?xml version="1.0" encoding="UTF-8"?>
<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings">
  <entity id="urn:uuid:6a1f0c52-7d3e-4b8a-9c11-0e5d2f7a4b90">
    <am-settings><answer-mode>automatic</answer-mode></am-settings>
  </entity>
</poc-settings>

--part--
