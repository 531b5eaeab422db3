"""Which header follows which. Each step lays down one header and returns the next step, if it knows one.

dpkt's own parsers give no offsets and refuse a packet that was cut short, so the walk is ours.
"""

from collections.abc import Callable
from typing import TypeAlias

from dpkt import dhcp, ethernet, gre, ip, ppp, pppoe

from bpfdbg.capture import packet
from bpfdbg.capture.dissect import headers, names
from bpfdbg.capture.dissect.cursor import Cursor, UnreadableError
from bpfdbg.capture.dissect.layout import Header

Step: TypeAlias = Callable[[Cursor], "Step | None"]

_MOST_LAYERS = 128
_SNAP_SAP, _NOVELL_RAW, _ETHERNET_OUIS = 0xAA, 0xFFFF, (0, 0xF8)
_COOKED_LLC, _NETLINK = 4, 824
_VXLAN_PORT, _VXLAN_HAS_VNI = 4789, 0x08
_DNS_PORTS, _DHCP_PORTS = frozenset({53, 5353}), frozenset({67, 68})
_MOST_QUESTIONS, _LONGEST_LABEL, _LONGEST_NAME = 64, 63, 255


def walk(data: bytes, link: int) -> Cursor:
    cursor = Cursor(data)
    step = _LINKS.get(link)
    try:
        while step and len(cursor.parts) < _MOST_LAYERS:
            step = step(cursor)
    except UnreadableError:
        cursor.understood = False
    return cursor


def _last(header: Header) -> Step:
    """The step for a header whose payload is not looked into."""

    def step(cursor: Cursor) -> None:
        cursor.enter(header)

    return step


# Link layers


def _ethernet(cursor: Cursor) -> Step | None:
    cursor.carrier = "eth"
    return _type_or_length(cursor, cursor.enter(headers.ETHERNET)["type"])


def _vlan(cursor: Cursor) -> Step | None:
    return _type_or_length(cursor, cursor.enter(headers.VLAN)["type"])


def _type_or_length(cursor: Cursor, value: int) -> Step | None:
    if not headers.LLC.size <= value <= names.LONGEST_802_3:
        return _ETHERTYPES.get(value)
    cursor.carries(value)
    return None if cursor.peek(size=2) == _NOVELL_RAW else _llc


def _llc(cursor: Cursor) -> Step | None:
    llc = cursor.enter(headers.LLC)
    if llc["ctl"] & 3 != 3:  # numbered frames have a second control byte
        cursor.stretch(headers.LLC.size + 1)
    elif llc["dsap"] == llc["ssap"] == _SNAP_SAP:
        cursor.refine(headers.SNAP)
        if llc["oui"] in _ETHERNET_OUIS:
            cursor.refine(headers.SNAP_ETHERNET)
            return _ETHERTYPES.get(llc["type"])
    return None


def _cooked(header: Header) -> Step:
    def step(cursor: Cursor) -> Step | None:
        cursor.carrier = header.layer
        cooked = cursor.enter(header)
        if cooked["hrd"] == _NETLINK:  # its protocol is a netlink family
            return None
        return _llc if cooked["ethtype"] == _COOKED_LLC else _ETHERTYPES.get(cooked["ethtype"])

    return step


def _loopback(cursor: Cursor) -> Step | None:
    packed = cursor.enter(headers.LOOPBACK).packed("family")
    family = min(int.from_bytes(packed, "big"), int.from_bytes(packed, "little"))
    return {"IPv4": _ipv4, "IPv6": _ipv6}.get(names.FAMILIES.get(family, ""))


def _either_ip(cursor: Cursor) -> Step | None:
    return {4: _ipv4, 6: _ipv6}.get(cursor.peek() >> 4)


def _mpls(cursor: Cursor) -> Step | None:
    return _either_ip if cursor.enter(headers.MPLS)["s"] else _mpls


def _pppoe(cursor: Cursor) -> Step | None:
    part = cursor.enter(headers.PPPOE)
    cursor.carries(part["len"])
    return _ppp if part["code"] == pppoe.PPPoE_SESSION else None


def _ppp(cursor: Cursor) -> Step | None:
    # A protocol number ends with its first odd byte, so a leading zero may be left out.
    part = cursor.enter(headers.PPP_COMPRESSED if cursor.peek() & 1 else headers.PPP)
    return {ppp.PPP_IP: _ipv4, ppp.PPP_IP6: _ipv6}.get(part["proto"])


# Network layers


def _arp(cursor: Cursor) -> None:
    arp = cursor.enter(headers.ARP)
    if (arp["pro"], arp["hln"], arp["pln"]) == (ethernet.ETH_TYPE_IP, 6, 4):
        cursor.refine(headers.ARP_IPV4)
    cursor.stretch(headers.ARP.size + 2 * (arp["hln"] + arp["pln"]))
    cursor.carries(0)


def _ipv4(cursor: Cursor) -> Step | None:
    part = cursor.enter(headers.IP)
    if part["v"] != 4:
        raise UnreadableError
    size = 4 * part["hl"]
    cursor.stretch(size)
    cursor.carries(part["len"] - size)  # negative under segmentation offload, which leaves the length zero
    return None if part["offset"] else _OVER_IPV4.get(part["proto"])


def _ipv6(cursor: Cursor) -> Step | None:
    part = cursor.enter(headers.IP6)
    if part["v"] != 6:
        raise UnreadableError
    if size := part["plen"]:  # zero in jumbograms and under segmentation offload
        cursor.carries(size)
    return _OVER_IPV6.get(part["nxt"])


def _extension(header: Header) -> Step:
    def step(cursor: Cursor) -> Step | None:
        part = cursor.enter(header)
        cursor.stretch(8 * (part["len"] + 1))
        return _OVER_IPV6.get(part["nxt"])

    return step


def _fragment(cursor: Cursor) -> Step | None:
    part = cursor.enter(headers.IP6_FRAGMENT)
    return None if part["offset"] else _OVER_IPV6.get(part["nxt"])


def _authentication(cursor: Cursor) -> Step | None:
    part = cursor.enter(headers.AH)
    cursor.stretch(4 * (part["len"] + 2))
    return _OVER_IPV6.get(part["nxt"])


def _gre(cursor: Cursor) -> Step | None:
    part = cursor.enter(headers.GRE)
    cursor.refine(headers.gre_with(part["flags"]))
    if part["flags"] & gre.GRE_RP:  # a source route of unknown length follows
        raise UnreadableError
    return _ethernet if part["proto"] == ethernet.ETH_TYPE_TEB else _ETHERTYPES.get(part["proto"])


# Transport layers, and above. A port only suggests a protocol, so the bytes have to look like it too.


def _control(header: Header, messages: dict[int, Header]) -> Step:
    def step(cursor: Cursor) -> None:
        cursor.refine(messages.get(cursor.enter(header)["type"], header))

    return step


def _tcp(cursor: Cursor) -> None:
    cursor.stretch(4 * cursor.enter(headers.TCP)["off"])


def _udp(cursor: Cursor) -> Step | None:
    udp = cursor.enter(headers.UDP)
    cursor.carries(udp["len"] - headers.UDP.size)
    source, destination = udp["sport"], udp["dport"]
    if source in _DNS_PORTS or destination in _DNS_PORTS:
        return _dns
    if destination in _DHCP_PORTS:
        return _dhcp
    return _vxlan if destination == _VXLAN_PORT else None


def _shows(cursor: Cursor, header: Header, name: str, accept: Callable[[int], object]) -> bool:
    """Whether there is room for the header here, and that field of it was captured and is acceptable."""
    slot = header.slot_named[name]
    if cursor.remaining < header.size or cursor.at + slot.stop > len(cursor.data):
        return False
    return bool(accept(cursor.peek(slot.start, slot.stop - slot.start)))


def _vxlan(cursor: Cursor) -> Step | None:
    if not _shows(cursor, headers.VXLAN, "flags", lambda flags: flags & _VXLAN_HAS_VNI):
        return None
    cursor.enter(headers.VXLAN)
    return _ethernet


def _dhcp(cursor: Cursor) -> None:
    if _shows(cursor, headers.DHCP, "op", lambda op: op in (dhcp.DHCP_OP_REQUEST, dhcp.DHCP_OP_REPLY)):
        size = cursor.remaining
        cursor.enter(headers.DHCP)
        cursor.stretch(size)


def _dns(cursor: Cursor) -> None:
    if not _shows(cursor, headers.DNS, "qdcount", lambda count: count <= _MOST_QUESTIONS):
        return
    size = cursor.remaining
    if cursor.enter(headers.DNS)["qdcount"] and (name_size := _name_size(cursor)):
        cursor.refine(headers.dns_with_question(name_size))
    cursor.stretch(size)


def _name_size(cursor: Cursor) -> int | None:
    """The size of the DNS name here, if it is whole. The first name in a message has nothing to point back to."""
    name = cursor.data[cursor.at : cursor.at + _LONGEST_NAME]
    at = 0
    while at < len(name) and name[at] <= _LONGEST_LABEL:
        if not name[at]:
            return at + 1
        at += 1 + name[at]
    return None


_LINKS: dict[int, Step] = {
    packet.ETHERNET: _ethernet,
    packet.SLL: _cooked(headers.SLL),
    packet.SLL2: _cooked(headers.SLL2),
    packet.NULL: _loopback,
    packet.LOOP: _loopback,
    **dict.fromkeys(packet.RAW_LINKS, _either_ip),
}
_ETHERTYPES: dict[int, Step] = {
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
_OVER_IPV4: dict[int, Step] = {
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
_OVER_IPV6: dict[int, Step] = _OVER_IPV4 | {
    ip.IP_PROTO_ICMP6: _control(headers.ICMP6, headers.ICMP6_MESSAGES),
    ip.IP_PROTO_HOPOPTS: _extension(headers.IP6_HOP_BY_HOP),
    ip.IP_PROTO_ROUTING: _extension(headers.IP6_ROUTING),
    ip.IP_PROTO_DSTOPTS: _extension(headers.IP6_DESTINATION),
    ip.IP_PROTO_FRAGMENT: _fragment,
}
