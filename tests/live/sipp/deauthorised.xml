<?xml version="1.0" encoding="UTF-8"?>
<!-- 7A.3.6 step 2: the partner sends the client the notification, with both IDs. -->
<scenario name="deauthorised">
  <recv request="MESSAGE"><action>
    <ereg regexp="primary-mcptt-id[^/]*sip:roamer@a.example" search_in="body" check_it="true" assign_to="found"/>
    <ereg regexp="partner-mcptt-id[^/]*sip:roamer@b.example" search_in="body" check_it="true" assign_to="found"/>
  </action></recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=1
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <Reference variables="found"/>
</scenario>
