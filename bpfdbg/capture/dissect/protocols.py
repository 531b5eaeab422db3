"""Which header follows which. Each step lays down one header and returns the next step, if it knows one.

dpkt's own parsers give no offsets and refuse a packet that was cut short, so the walk is ours.
"""

from collections.abc import Callable
from typing import TypeAlias

from dpkt import ethernet, gre, ip, ppp, pppoe

from bpfdbg.capture import links, packet
from bpfdbg.capture.dissect import headers, names, nflog, over_udp, wireless
from bpfdbg.capture.dissect.layout import Header
from bpfdbg.capture.dissect.walker import HeaderWalker, UnreadableError

Step: TypeAlias = Callable[[HeaderWalker], "Step | None"]

_MOST_LAYERS = 128

NOVELL_RAW = 0xFFFF  # IPX straight after an 802.3 length, with no LLC header
_UNNUMBERED = 0b11  # the low bits of LLC's control byte
SNAP_SAP = 0xAA
_ETHERNET_OUIS = (0, 0xF8)  # under these, SNAP's protocol number is an Ethernet type
_ALL_STATIONS = 0xFF
_SLARP = 0x8035  # elsewhere this is RARP
_PPP_MPLS = 0x281
ARPHRD_NETLINK = 824
ARP_FOR_IPV4 = (ethernet.ETH_TYPE_IP, 6, 4)  # the protocol, and the sizes of the two kinds of address


def walk(data: bytes, link: int) -> HeaderWalker:
    walker = HeaderWalker(data)
    step = _LINKS.get(link)
    try:
        while step and len(walker.parts) < _MOST_LAYERS:
            step = step(walker)
    except UnreadableError:
        walker.understood = False
    return walker


def _last(header: Header) -> Step:
    """The step for a header whose payload is not looked into."""

    def step(walker: HeaderWalker) -> None:
        walker.enter(header)

    return step


# Link layers


def _ethernet(walker: HeaderWalker) -> Step | None:
    walker.carrier = "eth"
    frame = walker.enter(headers.ETHERNET)
    return _type_or_length(walker, frame["type"])


def _vlan(walker: HeaderWalker) -> Step | None:
    tag = walker.enter(headers.VLAN)
    return _type_or_length(walker, tag["type"])


def _type_or_length(walker: HeaderWalker, value: int) -> Step | None:
    if not headers.LLC.size <= value <= names.LONGEST_802_3:
        return OVER_ETHERNET.get(value)
    walker.carries(value)
    return None if walker.peek(size=2) == NOVELL_RAW else _llc


def _llc(walker: HeaderWalker) -> Step | None:
    llc = walker.enter(headers.LLC)
    if llc["ctl"] & _UNNUMBERED != _UNNUMBERED:  # numbered frames have a second control byte
        walker.stretch(headers.LLC.size + 1)
    elif llc["dsap"] == llc["ssap"] == SNAP_SAP:
        walker.refine(headers.SNAP)
        if llc["oui"] in _ETHERNET_OUIS:
            walker.refine(headers.SNAP_ETHERNET)
            return OVER_ETHERNET.get(llc["type"])
    return None


def _cooked(header: Header) -> Step:
    def step(walker: HeaderWalker) -> Step | None:
        walker.carrier = header.layer
        cooked = walker.enter(header)
        if cooked["hrd"] == ARPHRD_NETLINK:  # its protocol is a netlink family
            return None
        protocol = cooked["ethtype"]
        return _llc if protocol == links.ETH_P_802_2 else OVER_ETHERNET.get(protocol)

    return step


def _loopback(walker: HeaderWalker) -> Step | None:
    family = walker.enter(headers.LOOPBACK).packed("family")
    return OVER_ETHERNET.get(links.loopback_protocol(family))


def _either_ip(walker: HeaderWalker) -> Step | None:
    version = walker.peek() >> 4
    return _IP_VERSIONS.get(version)


def _mpls(walker: HeaderWalker) -> Step | None:
    is_last_label = walker.enter(headers.MPLS)["s"]
    return _either_ip if is_last_label else _mpls


def _pppoe(walker: HeaderWalker) -> Step | None:
    part = walker.enter(headers.PPPOE)
    walker.carries(part["len"])
    return _ppp if part["code"] == pppoe.PPPoE_SESSION else None


def _ppp(walker: HeaderWalker) -> Step | None:
    # A protocol number ends with its first odd byte, so a leading zero may be left out.
    part = walker.enter(headers.PPP_COMPRESSED if walker.peek() & 1 else headers.PPP)
    return _OVER_PPP.get(part["proto"])


def _serial(walker: HeaderWalker) -> Step | None:
    """PPP with or without its address and control bytes, or Cisco's framing, which shares PPP's link types."""
    if walker.peek() in names.CISCO_ADDRESSES:
        return _cisco_hdlc
    if walker.peek() != _ALL_STATIONS:
        return _ppp
    walker.carrier = "ppp"
    part = walker.enter(headers.PPP_FRAMED)
    if walker.peek(skip=-2) & 1:
        walker.refine(headers.PPP_FRAMED_COMPRESSED)
    return _OVER_PPP.get(part["proto"])


def _cisco_hdlc(walker: HeaderWalker) -> Step | None:
    walker.carrier = "chdlc"
    protocol = walker.enter(headers.CISCO_HDLC)["proto"]
    return None if protocol == _SLARP else OVER_ETHERNET.get(protocol)


def _radiotap(walker: HeaderWalker) -> Step:
    wireless.enter_radiotap(walker)
    return _wlan


def _wlan(walker: HeaderWalker) -> Step | None:
    # A mesh header may come first, and nothing announces it. LLC's two addresses are nearly always the same.
    if wireless.enter_wlan(walker) and walker.peek() == walker.peek(1) != 0:
        return _llc
    return None


def _nflog(walker: HeaderWalker) -> Step | None:
    return OVER_ETHERNET.get(nflog.enter_nflog(walker))


# Network layers


def _arp(walker: HeaderWalker) -> None:
    arp = walker.enter(headers.ARP)
    if (arp["pro"], arp["hln"], arp["pln"]) == ARP_FOR_IPV4:
        walker.refine(headers.ARP_IPV4)
    walker.stretch(headers.ARP.size + 2 * (arp["hln"] + arp["pln"]))
    walker.carries(0)


def _ipv4(walker: HeaderWalker) -> Step | None:
    part = walker.enter(headers.IP)
    if part["v"] != 4:
        raise UnreadableError
    size = 4 * part["hl"]
    walker.stretch(size)
    walker.carries(part["len"] - size)  # negative under segmentation offload, which leaves the length zero
    return None if part["offset"] else OVER_IPV4.get(part["proto"])


def _ipv6(walker: HeaderWalker) -> Step | None:
    part = walker.enter(headers.IP6)
    if part["v"] != 6:
        raise UnreadableError
    if size := part["plen"]:  # zero in jumbograms and under segmentation offload
        walker.carries(size)
    return OVER_IPV6.get(part["nxt"])


def _extension(header: Header) -> Step:
    def step(walker: HeaderWalker) -> Step | None:
        part = walker.enter(header)
        walker.stretch(8 * (part["len"] + 1))
        return OVER_IPV6.get(part["nxt"])

    return step


def _fragment(walker: HeaderWalker) -> Step | None:
    part = walker.enter(headers.IP6_FRAGMENT)
    return None if part["offset"] else OVER_IPV6.get(part["nxt"])


def _authentication(walker: HeaderWalker) -> Step | None:
    part = walker.enter(headers.AH)
    walker.stretch(4 * (part["len"] + 2))
    return OVER_IPV6.get(part["nxt"])


def _gre(walker: HeaderWalker) -> Step | None:
    part = walker.enter(headers.GRE)
    walker.refine(headers.gre_with(part["flags"]))
    if part["flags"] & gre.GRE_RP:  # a source route of unknown length follows
        raise UnreadableError
    return _ethernet if part["proto"] == ethernet.ETH_TYPE_TEB else OVER_ETHERNET.get(part["proto"])


# Transport layers


def _control(header: Header, messages: dict[int, Header]) -> Step:
    def step(walker: HeaderWalker) -> None:
        part = walker.enter(header)
        walker.refine(messages.get(part["type"], header))

    return step


def _tcp(walker: HeaderWalker) -> None:
    tcp = walker.enter(headers.TCP)
    walker.stretch(4 * tcp["off"])


def _udp(walker: HeaderWalker) -> Step | None:
    udp = walker.enter(headers.UDP)
    walker.carries(udp["len"] - headers.UDP.size)
    carries_a_frame = over_udp.enter_payload(walker, udp["sport"], udp["dport"])
    return _ethernet if carries_a_frame else None


_LINKS: dict[int, Step] = {
    packet.ETHERNET: _ethernet,
    packet.SLL: _cooked(headers.SLL),
    packet.SLL2: _cooked(headers.SLL2),
    packet.NULL: _loopback,
    packet.LOOP: _loopback,
    packet.PPP: _serial,
    packet.PPP_HDLC: _serial,
    packet.PPPOE: _pppoe,
    packet.CISCO_HDLC: _cisco_hdlc,
    packet.WLAN: _wlan,
    packet.RADIOTAP: _radiotap,
    packet.NFLOG: _nflog,
    **dict.fromkeys(packet.RAW_LINKS, _either_ip),
}
OVER_ETHERNET: dict[int, Step] = {
    ethernet.ETH_TYPE_IP: _ipv4,
    ethernet.ETH_TYPE_IP6: _ipv6,
    ethernet.ETH_TYPE_ARP: _arp,
    ethernet.ETH_TYPE_REVARP: _arp,
    ethernet.ETH_TYPE_8021Q: _vlan,
    ethernet.ETH_TYPE_8021AD: _vlan,
    ethernet.ETH_TYPE_QINQ1: _vlan,
    ethernet.ETH_TYPE_QINQ2: _vlan,
    ethernet.ETH_TYPE_MPLS: _mpls,
    ethernet.ETH_TYPE_MPLS_MCAST: _mpls,
    ethernet.ETH_TYPE_PPPoE: _pppoe,
    ethernet.ETH_TYPE_PPPoE_DISC: _pppoe,
}
_IP_VERSIONS: dict[int, Step] = {4: _ipv4, 6: _ipv6}
_OVER_PPP: dict[int, Step] = {ppp.PPP_IP: _ipv4, ppp.PPP_IP6: _ipv6, _PPP_MPLS: _mpls}
OVER_IPV4: dict[int, Step] = {
    ip.IP_PROTO_TCP: _tcp,
    ip.IP_PROTO_UDP: _udp,
    ip.IP_PROTO_SCTP: _last(headers.SCTP),
    ip.IP_PROTO_ICMP: _control(headers.ICMP, headers.ICMP_MESSAGES),
    ip.IP_PROTO_IGMP: _last(headers.IGMP),
    ip.IP_PROTO_IPIP: _ipv4,
    ip.IP_PROTO_IP6: _ipv6,
    ip.IP_PROTO_GRE: _gre,
    ip.IP_PROTO_AH: _authentication,
    ip.IP_PROTO_ESP: _last(headers.ESP),
}
OVER_IPV6: dict[int, Step] = OVER_IPV4 | {
    ip.IP_PROTO_ICMP6: _control(headers.ICMP6, headers.ICMP6_MESSAGES),
    ip.IP_PROTO_HOPOPTS: _extension(headers.IP6_HOP_BY_HOP),
    ip.IP_PROTO_ROUTING: _extension(headers.IP6_ROUTING),
    ip.IP_PROTO_DSTOPTS: _extension(headers.IP6_DESTINATION),
    ip.IP_PROTO_FRAGMENT: _fragment,
}
