package etcdkv

// SIPProgress says which events the iptv role has told its SIP peers of. Nobody watches it.
const SIPProgress = root + "sip-progress"
