<?xml version="1.0" encoding="UTF-8"?>
<!-- The SCF opens a session. The CDN moves it and ends it, by the recorded route. -->
<scenario name="by-cdn">
  <send retrans="500"><![CDATA[
    INVITE sip:[service]@cdn.test SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:viewer@ims.test>;tag=[pid]
    To: <sip:[service]@cdn.test>
    Call-ID: [call_id]
    CSeq: 1 INVITE
    Contact: <sip:scf@[local_ip]:[local_port];transport=[transport]>
    Record-Route: <sip:[local_ip]:[local_port];transport=[transport];lr>, <sip:core.ims.test;lr>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=application 9 TCP iptv_rtsp
    a=setup:active
    a=connection:new
    m=video 5004 RTP/AVP 96
    a=rtpmap:96 H264/90000
    a=recvonly
  ]]></send>

  <recv response="100" optional="true"/>
  <recv response="200" rrs="true">
    <action>
      <ereg search_in="hdr" header="Record-Route:" regexp=";lr" check_it="true" assign_to="found"/>
      <ereg search_in="body" regexp="h-uri=rtsp://[!-~]+" check_it="true" assign_to="found"/>
      <log message="[$found]"/>
    </action>
  </recv>

  <send><![CDATA[
    ACK [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:viewer@ims.test>;tag=[pid]
    To: <sip:[service]@cdn.test>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0
  ]]></send>

  <recv request="INVITE">
    <action>
      <ereg search_in="hdr" header="Route:" regexp=";lr" check_it="true" assign_to="found"/>
      <ereg search_in="body" regexp="o=- [0-9]+ 2 IN" check_it="true" assign_to="found"/>
      <ereg search_in="body" regexp="h-uri=rtsp://[!-~]+" check_it="true" assign_to="found"/>
      <log message="[$found]"/>
    </action>
  </recv>

  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:moved@[local_ip]:[local_port];transport=[transport]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 2 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=application 9 TCP iptv_rtsp
    a=setup:active
    a=connection:new
    m=video 5004 RTP/AVP 96
    a=rtpmap:96 H264/90000
    a=recvonly
  ]]></send>

  <recv request="ACK">
    <action>
      <ereg search_in="hdr" header="CSeq:" regexp="1 ACK" check_it="true" assign_to="found"/>
      <log message="[$found]"/>
    </action>
  </recv>

  <recv request="BYE">
    <action>
      <ereg search_in="hdr" header="CSeq:" regexp="2 BYE" check_it="true" assign_to="found"/>
      <ereg search_in="hdr" header="Route:" regexp=";lr" check_it="true" assign_to="found"/>
    </action>
  </recv>

  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>

  <Reference variables="found"/>
</scenario>
