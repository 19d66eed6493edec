<?xml version="1.0" encoding="UTF-8"?>
<!-- The SCF opens a session, modifies it and ends it. -->
<scenario name="by-scf">
  <send retrans="500"><![CDATA[
    OPTIONS sip:[service]@cdn.test SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:viewer@ims.test>;tag=[pid]
    To: <sip:[service]@cdn.test>
    Call-ID: [call_id]
    CSeq: 1 OPTIONS
    Content-Length: 0
  ]]></send>

  <recv response="200">
    <action>
      <ereg search_in="hdr" header="Allow:" regexp="INVITE" check_it="true" assign_to="found"/>
    </action>
  </recv>

  <send retrans="500"><![CDATA[
    INVITE sip:[service]@cdn.test SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:viewer@ims.test>;tag=[pid]
    To: <sip:[service]@cdn.test>
    Call-ID: [call_id]
    CSeq: 2 INVITE
    Contact: <sip:scf@[local_ip]:[local_port];transport=[transport]>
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
      <ereg search_in="body" regexp="a=setup:passive" check_it="true" assign_to="found"/>
      <ereg search_in="body" regexp="m=video [1-9][0-9]* RTP/AVP 96" check_it="true" assign_to="found"/>
      <ereg search_in="body" regexp="a=sendonly" check_it="true" assign_to="found"/>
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
    CSeq: 2 ACK
    Content-Length: 0
  ]]></send>

  <send retrans="500"><![CDATA[
    INVITE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:viewer@ims.test>;tag=[pid]
    To: <sip:[service]@cdn.test>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 3 INVITE
    Contact: <sip:scf@[local_ip]:[local_port];transport=[transport]>
    Spancast-Terms: {"control": "CONTROL_PATH_CCF"}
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

  <recv response="100" optional="true"/>
  <recv response="200">
    <action>
      <ereg search_in="body" regexp="o=- [0-9]+ 2 IN" check_it="true" assign_to="found"/>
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
    CSeq: 3 ACK
    Content-Length: 0
  ]]></send>

  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:viewer@ims.test>;tag=[pid]
    To: <sip:[service]@cdn.test>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 4 BYE
    Content-Length: 0
  ]]></send>

  <recv response="200"/>

  <send retrans="500"><![CDATA[
    BYE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:viewer@ims.test>;tag=[pid]
    To: <sip:[service]@cdn.test>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 5 BYE
    Content-Length: 0
  ]]></send>

  <recv response="481"/>

  <Reference variables="found"/>
</scenario>
