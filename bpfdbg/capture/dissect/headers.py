"""Where the fields of each header lie, and the notation of each. Layouts are dpkt's wherever it has one."""

import functools

from dpkt import (
    arp,
    dhcp,
    dns,
    ethernet,
    gre,
    icmp,
    icmp6,
    igmp,
    ip,
    ip6,
    llc,
    loopback,
    pppoe,
    sctp,
    sll,
    sll2,
    tcp,
    udp,
)

from bpfdbg.capture.dissect import names
from bpfdbg.capture.dissect.fields import HEXADECIMAL, flags, named
from bpfdbg.capture.dissect.layout import Header, Word, words
from bpfdbg.capture.dissect.names import ETHERTYPE, HARDWARE, IPV4, IPV6, MAC, PORT, PROTOCOL, TYPE_OR_LENGTH

ETHERNET = Header("eth", words(ethernet.Ethernet), dst=MAC, src=MAC, type=TYPE_OR_LENGTH)
VLAN = Header("vlan", words(ethernet.VLANtag8021Q), type=TYPE_OR_LENGTH)
LOOPBACK = Header("loopback", words(loopback.Loopback), family=names.FAMILY)

_SAP = named(names.LLC_SAPS, hex)
LLC = Header("llc", words(llc.LLC), "ctl2", dsap=_SAP, ssap=_SAP, ctl=HEXADECIMAL)
SNAP = LLC.followed_by([Word("oui", 3), Word("pid", 2)], oui=HEXADECIMAL, pid=HEXADECIMAL)
SNAP_ETHERNET = LLC.followed_by([Word("oui", 3), Word("type", 2)], oui=HEXADECIMAL, type=ETHERTYPE)

_COOKED_NAMES = {"type": "pkttype", "hdr": "addr", "intindex": "ifindex"}
_COOKED = {"pkttype": names.PACKET_TYPE, "hrd": HARDWARE, "addr": HEXADECIMAL, "ethtype": names.LINUX_PROTOCOL}
SLL = Header("sll", words(sll.SLL, _COOKED_NAMES), **_COOKED)
SLL2 = Header("sll2", words(sll2.SLL2, _COOKED_NAMES), **_COOKED)

MPLS = Header("mpls", words(ethernet.MPLSlabel, {"val": "label"}))
PPPOE = Header("pppoe", words(pppoe.PPPoE), code=named(names.PPPOE_CODES, hex), session=HEXADECIMAL)
PPP = Header("ppp", [Word("proto", 2)], proto=named(names.PPP_PROTOCOLS, hex))
PPP_COMPRESSED = Header("ppp", words(pppoe.PPP), proto=named(names.PPP_PROTOCOLS, hex))
_FRAMING = [Word("addr", 1), Word("ctl", 1)]
_PPP_FRAMING = Header("ppp", _FRAMING, addr=HEXADECIMAL, ctl=HEXADECIMAL, proto=named(names.PPP_PROTOCOLS, hex))
PPP_FRAMED = _PPP_FRAMING.followed_by([Word("proto", 2)])
PPP_FRAMED_COMPRESSED = _PPP_FRAMING.followed_by(words(pppoe.PPP))
CISCO_HDLC = Header(
    "chdlc",
    [*_FRAMING, Word("proto", 2)],
    addr=named(names.CISCO_ADDRESSES, hex),
    proto=named(names.CISCO_PROTOCOLS, hex),
)

# Only Ethernet and IPv4 addresses have the sizes that dpkt lays out.
ARP = Header(
    "arp",
    words(arp.ARP)[:5],
    "addresses",
    hrd=HARDWARE,
    pro=ETHERTYPE,
    op=named(names.ARP_OPERATIONS),
)
ARP_IPV4 = ARP.followed_by(words(arp.ARP)[5:], sha=MAC, spa=IPV4, tha=MAC, tpa=IPV4)

IP = Header("ip", words(ip.IP), tos=HEXADECIMAL, proto=PROTOCOL, src=IPV4, dst=IPV4)
IP6 = Header(
    "ip6",
    words(ip6.IP6, {"fc": "tc"}),
    tc=HEXADECIMAL,
    flow=HEXADECIMAL,
    nxt=PROTOCOL,
    src=IPV6,
    dst=IPV6,
)
IP6_HOP_BY_HOP = Header("ip6.hop", words(ip6.IP6OptsHeader), nxt=PROTOCOL)
IP6_DESTINATION = Header("ip6.dstopts", words(ip6.IP6OptsHeader), nxt=PROTOCOL)
# dpkt's fifth word belongs to routing type 0 only.
IP6_ROUTING = Header("ip6.routing", words(ip6.IP6RoutingHeader)[:4], "data", nxt=PROTOCOL)
IP6_FRAGMENT = Header("ip6.frag", words(ip6.IP6FragmentHeader), nxt=PROTOCOL)
AH = Header("ah", words(ip6.IP6AHHeader), "icv", nxt=PROTOCOL, spi=HEXADECIMAL)
ESP = Header("esp", words(ip6.IP6ESPHeader), spi=HEXADECIMAL)

# dpkt counts nine flags. Filters, like tcpdump's tcpflags, mean the byte that holds eight of them.
_TCP_WORDS = words(tcp.TCP, _off_flags=[("off", 4), ("reserved", 4), ("flags", 8)])
TCP = Header("tcp", _TCP_WORDS, sport=PORT, dport=PORT, flags=flags(names.TCP_FLAGS))
UDP = Header("udp", words(udp.UDP, {"ulen": "len"}), sport=PORT, dport=PORT)
SCTP = Header("sctp", words(sctp.SCTP), sport=PORT, dport=PORT, vtag=HEXADECIMAL)
# In a version 3 report, the place of the group holds other things.
IGMP = Header("igmp", words(igmp.IGMP)[:3], type=named(names.IGMP_TYPES, hex))

ICMP = Header("icmp", words(icmp.ICMP), type=named(names.ICMP_TYPES))
ICMP_MESSAGES = {
    icmp.ICMP_ECHO: ICMP.followed_by(words(icmp.ICMP.Echo)),
    icmp.ICMP_ECHOREPLY: ICMP.followed_by(words(icmp.ICMP.Echo)),
    icmp.ICMP_UNREACH: ICMP.followed_by(words(icmp.ICMP.Unreach)),
    icmp.ICMP_REDIRECT: ICMP.followed_by(words(icmp.ICMP.Redirect), gw=IPV4),
    icmp.ICMP_TIMEXCEED: ICMP.followed_by([Word("reserved", 4)]),
}
ICMP6 = Header("icmp6", words(icmp6.ICMP6), type=named(names.ICMP6_TYPES))
_NEIGHBOUR = ICMP6.followed_by([Word("flags", 4), Word("target", 16)], flags=HEXADECIMAL, target=IPV6)
ICMP6_MESSAGES = {
    icmp6.ICMP6_ECHO_REQUEST: ICMP6.followed_by(words(icmp6.ICMP6.Echo)),
    icmp6.ICMP6_ECHO_REPLY: ICMP6.followed_by(words(icmp6.ICMP6.Echo)),
    icmp6.ICMP6_PACKET_TOO_BIG: ICMP6.followed_by(words(icmp6.ICMP6.TooBig)),
    icmp6.ICMP6_PARAM_PROB: ICMP6.followed_by(words(icmp6.ICMP6.ParamProb)),
    icmp6.ND_NEIGHBOR_SOLICIT: _NEIGHBOUR,
    icmp6.ND_NEIGHBOR_ADVERT: _NEIGHBOUR,
}

GRE = Header("gre", words(gre.GRE), flags=HEXADECIMAL, proto=ETHERTYPE)
_GRE_OPTIONAL = {
    gre.GRE_CP | gre.GRE_RP: [Word("sum", 2), Word("offset", 2)],
    gre.GRE_KP: [Word("key", 4)],
    gre.GRE_SP: [Word("seq", 4)],
    gre.GRE_AP: [Word("ack", 4)],
}
_VXLAN_WORDS = [Word("flags", 1), Word("reserved", 3), Word("vni", 3), Word("reserved", 1)]
VXLAN = Header("vxlan", _VXLAN_WORDS, flags=HEXADECIMAL)

DNS = Header(
    "dns",
    words(
        dns.DNS,
        {"qd": "qdcount", "an": "ancount", "ns": "nscount", "ar": "arcount"},
        op=[("qr", 1), ("opcode", 4), ("flags", 7), ("rcode", 4)],
    ),
    "records",
    id=HEXADECIMAL,
    qr=named(names.DNS_DIRECTIONS),
    opcode=named(names.DNS_OPCODES),
    flags=flags(names.DNS_FLAGS),
    rcode=named(names.DNS_RESULTS),
)
DHCP = Header(
    "dhcp",
    words(dhcp.DHCP),
    op=named(names.DHCP_OPERATIONS),
    hrd=HARDWARE,
    **dict.fromkeys(("xid", "flags", "chaddr", "magic"), HEXADECIMAL),
    **dict.fromkeys(("ciaddr", "yiaddr", "siaddr", "giaddr"), IPV4),
)


@functools.lru_cache(maxsize=64)
def gre_with(present: int) -> Header:
    """The GRE header with the words that its flags announce."""
    announced = []
    for flag, layout in _GRE_OPTIONAL.items():
        if present & flag:
            announced += layout
    return GRE.followed_by(announced)


@functools.cache
def dns_with_question(name_size: int) -> Header:
    question = [Word("qname", name_size, numeric=False), Word("qtype", 2), Word("qclass", 2)]
    return DNS.followed_by(question, qtype=named(names.DNS_TYPES), qclass=named({dns.DNS_IN: "IN"}))
