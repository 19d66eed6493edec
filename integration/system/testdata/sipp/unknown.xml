<?xml version="1.0" encoding="UTF-8"?>
<!-- The SCF asks for content that the CDN lacks. -->
<scenario name="unknown">
  <send retrans="500"><![CDATA[
    INVITE sip:[service]@cdn.test SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]
    Max-Forwards: 70
    From: <sip:viewer@ims.test>;tag=[pid]
    To: <sip:[service]@cdn.test>
    Call-ID: [call_id]
    CSeq: 1 INVITE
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
  <recv response="404">
    <action>
      <ereg search_in="hdr" header="Warning:" regexp="UNKNOWN_ASSET" check_it="true" assign_to="found"/>
    </action>
  </recv>

  <send><![CDATA[
    ACK sip:[service]@cdn.test SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=z9hG4bK-[pid]
    Max-Forwards: 70
    From: <sip:viewer@ims.test>;tag=[pid]
    To: <sip:[service]@cdn.test>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 1 ACK
    Content-Length: 0
  ]]></send>

  <Reference variables="found"/>
</scenario>
