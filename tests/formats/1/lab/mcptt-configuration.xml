<?xml version="1.0" encoding="UTF-8"?>
<service-configuration-info xmlns="urn:3gpp:ns:mcpttServiceConfig:1.0">
  <service-configuration-params domain="a.example">
    <on-network>
      <anyExt>
        <max-simultaneous-authorizations>2</max-simultaneous-authorizations>
      </anyExt>
    </on-network>
  </service-configuration-params>
</service-configuration-info>
