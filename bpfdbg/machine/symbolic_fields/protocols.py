"""Which header follows which, in the everyday stack.

That is a link header, two VLAN tags, IP, a transport header, and what UDP carries. Of a tunnel or an extension header
only the first header is known, and what lies beyond it strays.
"""

from dpkt import dhcp, ethernet, ip

from bpfdbg.capture import links, packet
from bpfdbg.capture.dissect import headers, names, over_udp, protocols
from bpfdbg.capture.dissect.layout import Header
from bpfdbg.machine.algebra import Value
from bpfdbg.machine.symbolic_fields.walker import SymbolicWalker, Waypoint

_MOST_TAGS = 2
_COOKED = {packet.SLL: headers.SLL, packet.SLL2: headers.SLL2}
_TAGS = (ethernet.ETH_TYPE_8021Q, ethernet.ETH_TYPE_8021AD, ethernet.ETH_TYPE_QINQ1, ethernet.ETH_TYPE_QINQ2)
_ARPS = (ethernet.ETH_TYPE_ARP, ethernet.ETH_TYPE_REVARP)
_MPLS = (ethernet.ETH_TYPE_MPLS, ethernet.ETH_TYPE_MPLS_MCAST)
_PPPOE = (ethernet.ETH_TYPE_PPPoE, ethernet.ETH_TYPE_PPPoE_DISC)
_FOLLOWED_TYPES = (ethernet.ETH_TYPE_IP, ethernet.ETH_TYPE_IP6, *_ARPS)
_FIRST_HEADERS = {
    ip.IP_PROTO_SCTP: headers.SCTP,
    ip.IP_PROTO_IGMP: headers.IGMP,
    ip.IP_PROTO_ESP: headers.ESP,
    ip.IP_PROTO_GRE: headers.GRE,
    ip.IP_PROTO_AH: headers.AH,
    ip.IP_PROTO_HOPOPTS: headers.IP6_HOP_BY_HOP,
    ip.IP_PROTO_ROUTING: headers.IP6_ROUTING,
    ip.IP_PROTO_DSTOPTS: headers.IP6_DESTINATION,
    ip.IP_PROTO_FRAGMENT: headers.IP6_FRAGMENT,
}
_FOLLOWED_PROTOCOLS = (
    ip.IP_PROTO_TCP,
    ip.IP_PROTO_UDP,
    ip.IP_PROTO_ICMP,
    ip.IP_PROTO_ICMP6,
    ip.IP_PROTO_SCTP,
    ip.IP_PROTO_IGMP,
    ip.IP_PROTO_ESP,
)


# Link layers


def follow_link(walker: SymbolicWalker) -> None:
    start = walker.start
    link = walker.frame.link
    if link == packet.ETHERNET:
        is_raw = walker.frame.is_raw
        frame = walker.provided(start, walker.algebra.negated(is_raw))
        outer_type = walker.value(frame, headers.ETHERNET, "type")
        after, ethertype = _tags(walker, walker.enter(frame, headers.ETHERNET), outer_type)
        ethertype = walker.algebra.select(is_raw, _type_by_version(walker, start), ethertype)
        _network(walker, walker.merged(walker.provided(start, is_raw), after), ethertype)
    elif link in _COOKED:
        header = _COOKED[link]
        is_netlink = walker.equals(start, header, "hrd", protocols.ARPHRD_NETLINK)
        after = walker.provided(walker.enter(start, header), walker.algebra.negated(is_netlink))
        ethertype = walker.value(start, header, "ethtype")
        walker.stray(walker.provided(after, walker.algebra.test(ethertype, "==", links.ETH_P_802_2)))
        _network(walker, *_tags(walker, after, ethertype, may_be_length=False))
    elif link in packet.RAW_LINKS:
        _network(walker, start, _type_by_version(walker, start))
    elif link in (packet.NULL, packet.LOOP):
        _loopback(walker, start)
    else:
        walker.stray(start)


def _loopback(walker: SymbolicWalker, start: Waypoint) -> None:
    algebra = walker.algebra
    family = walker.value(start, headers.LOOPBACK, "family")
    ethertype = walker.word(0)
    for number, meant in links.FAMILIES.items():
        in_either_order = algebra.is_one_of(family, (number, number << 24))
        ethertype = algebra.select(in_either_order, walker.word(meant), ethertype)
    after = walker.enter(start, headers.LOOPBACK)
    walker.stray(walker.provided(after, algebra.test(ethertype, "==", 0)))
    _network(walker, after, ethertype)


def _type_by_version(walker: SymbolicWalker, point: Waypoint) -> Value:
    select = walker.algebra.select
    unless_ipv4 = select(walker.equals(point, headers.IP, "v", 6), walker.word(ethernet.ETH_TYPE_IP6), walker.word(0))
    return select(walker.equals(point, headers.IP, "v", 4), walker.word(ethernet.ETH_TYPE_IP), unless_ipv4)


def _tags(
    walker: SymbolicWalker, point: Waypoint, ethertype: Value, may_be_length: bool = True
) -> tuple[Waypoint, Value]:
    """Gives the place and the type of what follows them."""
    algebra = walker.algebra
    has_length = walker.always if may_be_length else algebra.is_one_of(ethertype, _TAGS)
    for _ in range(_MOST_TAGS):
        tag = walker.provided(point, algebra.is_one_of(ethertype, _TAGS))
        point = walker.merged(walker.enter(tag, headers.VLAN), point)
        ethertype = algebra.select(tag.guard, walker.value(tag, headers.VLAN, "type"), ethertype)
    is_length = [
        algebra.test(ethertype, ">=", headers.LLC.size),
        algebra.test(ethertype, "<=", names.LONGEST_802_3),
    ]
    _llc(walker, walker.carrying(walker.provided(point, has_length, *is_length), ethertype, 0))
    return point, ethertype


def _llc(walker: SymbolicWalker, point: Waypoint) -> None:
    is_llc = walker.algebra.test(walker.frame.read(point.at, 2), "!=", protocols.NOVELL_RAW)
    llc = walker.provided(point, walker.has(point, 2), is_llc)
    after = walker.enter(llc, headers.LLC)
    walker.stray(walker.provided(after, walker.equals(llc, headers.LLC, "dsap", protocols.SNAP_SAP)))


# Network layers


def _network(walker: SymbolicWalker, point: Waypoint, ethertype: Value) -> None:
    algebra = walker.algebra

    def of_type(*types: int) -> Waypoint:
        return walker.provided(point, algebra.is_one_of(ethertype, types))

    walker.stray(of_type(*(each for each in protocols.OVER_ETHERNET if each not in _FOLLOWED_TYPES)))
    walker.enter(of_type(*_MPLS), headers.MPLS)
    walker.enter(of_type(*_PPPOE), headers.PPPOE)
    _arp(walker, of_type(*_ARPS))
    ipv4 = _ipv4(walker, of_type(ethernet.ETH_TYPE_IP))
    ipv6 = _ipv6(walker, of_type(ethernet.ETH_TYPE_IP6))
    in_ipv4 = walker.value(point, headers.IP, "proto")
    in_ipv6 = walker.value(point, headers.IP6, "nxt")
    ipv4 = walker.provided(ipv4, algebra.is_one_of(in_ipv4, tuple(protocols.OVER_IPV4)))
    _transport(walker, walker.merged(ipv4, ipv6), algebra.select(ipv4.guard, in_ipv4, in_ipv6))


def _arp(walker: SymbolicWalker, point: Waypoint) -> None:
    walker.enter(point, headers.ARP)
    sizes = zip(("pro", "hln", "pln"), protocols.ARP_FOR_IPV4, strict=True)
    is_for_ipv4 = [walker.equals(point, headers.ARP, word, value) for word, value in sizes]
    addresses = walker.provided(point, *is_for_ipv4)
    walker.enter(addresses, headers.ARP_IPV4)


def _ipv4(walker: SymbolicWalker, point: Waypoint) -> Waypoint:
    header = headers.IP
    walker.enter(point, header)
    size = walker.algebra.calculate(walker.value(point, header, "hl"), "*", walker.word(4))
    is_first_fragment = walker.equals(point, header, "offset", 0)
    sound = walker.provided(walker.stretched(point, header, size), walker.equals(point, header, "v", 4))
    return walker.carrying(walker.provided(sound, is_first_fragment), walker.value(point, header, "len"), size)


def _ipv6(walker: SymbolicWalker, point: Waypoint) -> Waypoint:
    header = headers.IP6
    after = walker.provided(walker.enter(point, header), walker.equals(point, header, "v", 6))
    size = walker.value(point, header, "plen")
    has_no_length = walker.algebra.test(size, "==", 0)
    return walker.merged(walker.provided(after, has_no_length), walker.carrying(after, size, 0))


# Transport layers, and above


def _transport(walker: SymbolicWalker, point: Waypoint, protocol: Value) -> None:
    def of_protocol(*numbers: int) -> Waypoint:
        return walker.provided(point, walker.algebra.is_one_of(protocol, numbers))

    walker.stray(of_protocol(*(each for each in protocols.OVER_IPV6 if each not in _FOLLOWED_PROTOCOLS)))
    for number, header in _FIRST_HEADERS.items():
        walker.enter(of_protocol(number), header)
    _control(walker, of_protocol(ip.IP_PROTO_ICMP), headers.ICMP, headers.ICMP_MESSAGES)
    _control(walker, of_protocol(ip.IP_PROTO_ICMP6), headers.ICMP6, headers.ICMP6_MESSAGES)
    _tcp(walker, of_protocol(ip.IP_PROTO_TCP))
    _udp(walker, of_protocol(ip.IP_PROTO_UDP))


def _control(walker: SymbolicWalker, point: Waypoint, header: Header, messages: dict[int, Header]) -> None:
    walker.enter(point, header)
    kind = walker.value(point, header, "type")
    for number, message in messages.items():
        walker.enter(walker.provided(point, walker.algebra.test(kind, "==", number)), message)


def _tcp(walker: SymbolicWalker, point: Waypoint) -> None:
    walker.enter(point, headers.TCP)
    size = walker.algebra.calculate(walker.value(point, headers.TCP, "off"), "*", walker.word(4))
    walker.payloads["tcp.payload"] = walker.stretched(point, headers.TCP, size)


def _udp(walker: SymbolicWalker, point: Waypoint) -> None:
    algebra = walker.algebra
    header = headers.UDP
    body = walker.carrying(walker.enter(point, header), walker.value(point, header, "len"), header.size)
    source = walker.value(point, header, "sport")
    destination = walker.value(point, header, "dport")
    to_dns = walker.any_of(algebra.is_one_of(port, tuple(over_udp.DNS_PORTS)) for port in (source, destination))
    other = walker.provided(body, algebra.negated(to_dns))

    dns, questions = walker.showing(walker.provided(body, to_dns), headers.DNS, "qdcount")
    dns = walker.provided(dns, algebra.test(questions, "<=", over_udp.MOST_QUESTIONS))
    walker.enter(dns, headers.DNS)

    to_dhcp = algebra.is_one_of(destination, tuple(over_udp.DHCP_PORTS))
    boot, operation = walker.showing(walker.provided(other, to_dhcp), headers.DHCP, "op")
    boot = walker.provided(boot, algebra.is_one_of(operation, (dhcp.DHCP_OP_REQUEST, dhcp.DHCP_OP_REPLY)))
    walker.enter(boot, headers.DHCP)

    to_vxlan = algebra.test(destination, "==", over_udp.VXLAN_PORT)
    vxlan, flags = walker.showing(walker.provided(other, to_vxlan), headers.VXLAN, "flags")
    vxlan = walker.provided(vxlan, algebra.test(algebra.masked(flags, over_udp.VXLAN_HAS_VNI), "!=", 0))
    walker.stray(walker.enter(vxlan, headers.VXLAN))

    is_named = walker.any_of([dns.guard, boot.guard, vxlan.guard])
    walker.payloads["udp.payload"] = walker.provided(body, algebra.negated(is_named))
