<?xml version="1.0" encoding="UTF-8"?>
<mcptt-user-profile xmlns="urn:3gpp:mcptt:user-profile:1.0" XUI-URI="sip:roamer@a.example" user-profile-index="1">
  <Status>true</Status>
  <Pre-selected-indication/>
  <Common index="1">
    <MCPTTUserID>
      <uri-entry>sip:roamer@a.example</uri-entry>
    </MCPTTUserID>
  </Common>
  <OnNetwork index="1">
    <MaxAffiliationsN2>8</MaxAffiliationsN2>
    <ImplicitAffiliations>
      <entry>
        <uri-entry>sip:dispatch@a.example</uri-entry>
      </entry>
      <entry>
        <uri-entry>sip:incident@a.example</uri-entry>
      </entry>
    </ImplicitAffiliations>
    <anyExt>
      <MigratablePartnerMCPTTSystemInfo>
        <PartnerMCPTTSystemId>b.example</PartnerMCPTTSystemId>
      </MigratablePartnerMCPTTSystemInfo>
      <MigratablePartnerMCPTTSystemInfo>
        <PartnerMCPTTSystemId>c.example</PartnerMCPTTSystemId>
      </MigratablePartnerMCPTTSystemInfo>
    </anyExt>
  </OnNetwork>
</mcptt-user-profile>
