REGISTER sip:a.example SIP/2.0
Via: SIP/2.0/UDP 192.0.2.7:5060;branch=z9hG4bK4f1c
Max-Forwards: 70
From: <sip:radio@ims.a.example>;tag=81d2
To: <sip:radio@ims.a.example>
Call-ID: 5e07@192.0.2.7
CSeq: 1 REGISTER
Contact: <sip:radio@192.0.2.7>
Expires: 3600
Content-Type: application/vnd.3gpp.mcptt-info+xml
Content-Length: 358

<?xml version="1.0" encoding="UTF-8"?>
<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0">
  <mcptt-Params>
    <mcptt-access-token type="Normal"><mcpttString>TOKEN</mcpttString></mcptt-access-token>
    <mcptt-client-id type="Normal"><mcpttString>urn:uuid:6a1f0c52-7d3e-4b8a-9c11-0e5d2f7a4b90</mcpttString></mcptt-client-id>
  </mcptt-Params>
</mcpttinfo>
