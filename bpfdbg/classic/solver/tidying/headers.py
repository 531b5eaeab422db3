"""Wishes that give a frame ordinary headers, from the link header inwards. Offsets count from the frame's start."""

import struct
from typing import NamedTuple

from dpkt import arp, ethernet, icmp, icmp6, ip, ppp, tcp

from bpfdbg.capture.datagrams import IP_FRAGMENT_BITS
from bpfdbg.capture.dissect import headers
from bpfdbg.capture.dissect.names import LONGEST_802_3
from bpfdbg.capture.links import ARPHRD_ETHER, ETHERTYPE_IP, ETHERTYPE_IP6, LIFTED_TAGS, TAG_SIZE, TYPE_FIELD_OFFSETS
from bpfdbg.capture.packet import ETHERNET, LOOP, NULL, RAW_LINKS, SLL2
from bpfdbg.capture.reframing import checksum, header_for
from bpfdbg.capture.views import ICMP6, TCP, UDP
from bpfdbg.classic.solver.tidying.draft import Draft
from bpfdbg.classic.solver.tidying.fields import DraftHeader, wish_loosely

USUAL_VLAN = 10

_IP_TYPES = (ETHERTYPE_IP, ETHERTYPE_IP6)
_TAG_TYPES = (*LIFTED_TAGS, ethernet.ETH_TYPE_QINQ1)
_PPP_PROTOCOLS = {ppp.PPP_IP: ETHERTYPE_IP, ppp.PPP_IP6: ETHERTYPE_IP6}
_MOST_NESTED = 4
"""Of tags, and of labels."""
_LEAST_PAYLOAD = 46
_MOST_CLEARED = 256

_TRANSPORTS = {
    TCP: headers.TCP,
    UDP: headers.UDP,
    ip.IP_PROTO_SCTP: headers.SCTP,
    ip.IP_PROTO_ICMP: headers.ICMP_MESSAGES[icmp.ICMP_ECHO],
    ICMP6: headers.ICMP6_MESSAGES[icmp6.ICMP6_ECHO_REQUEST],
    ip.IP_PROTO_IGMP: headers.IGMP,
}
_LEAST_TRANSPORT_SIZE = 8
_HEADER_WORDS = range(5, 16)
_FRAGMENT_WORDS = (0, ip.IP_DF, ip.IP_MF, 1)
_TCP_FLAGS = (
    tcp.TH_SYN,
    tcp.TH_ACK,
    *(tcp.TH_ACK | each for each in (tcp.TH_SYN, tcp.TH_PUSH, tcp.TH_FIN)),
    tcp.TH_RST,
)
"""Those that a connection has in its life."""

_SENDER = bytes.fromhex("020000000001")
_IPV4_SOURCE = bytes([192, 0, 2, 1])
_IPV4_DESTINATION = bytes([198, 51, 100, 7])
_IPV6_SOURCE = bytes.fromhex("20010db8 00000000 00000000 00000001")
_IPV6_DESTINATION = bytes.fromhex("20010db8 00000000 00000000 00000002")
_HOP_LIMIT = 64
_NO_OPTION = b"\1"
_IGMP_QUERY = 0x11
_DNS_PORT = 53
_DNS_QUERY = bytes.fromhex("0001 0100 0001 0000 0000 0000") + b"\7example\3com\0" + bytes.fromhex("0001 0001")


class _LengthField(NamedTuple):
    """16 bits that count the bytes from `start` to the end of the frame."""

    at: int
    start: int


class _IpHeader(NamedTuple):
    size: int
    protocol: int
    addresses: slice
    is_whole: bool = True


def tidy_frame(draft: Draft) -> None:
    at, ethertype = _link_header(draft)
    lengths = []
    if ethertype in (ethernet.ETH_TYPE_MPLS, ethernet.ETH_TYPE_MPLS_MCAST):
        at = _labels(draft, at)
        ethertype = _ip_version(draft, at)
    elif ethertype == ethernet.ETH_TYPE_PPPoE:
        pppoe = DraftHeader(draft, headers.PPPOE, at)
        pppoe.wish(v=1, type=1, code=0, session=1)
        at += headers.PPPOE.size
        lengths.append(_LengthField(pppoe.offset("len"), at))
        ethertype = _PPP_PROTOCOLS.get(DraftHeader(draft, headers.PPP, at).first_of("proto", *_PPP_PROTOCOLS))
        at += headers.PPP.size
    elif draft.witness.link == ETHERNET and ethertype is not None and ethertype <= LONGEST_802_3:
        lengths.append(_LengthField(at - 2, at))

    if ethertype in _IP_TYPES:
        _datagram(draft, at, ethertype, lengths)
    elif ethertype in (ethernet.ETH_TYPE_ARP, ethernet.ETH_TYPE_REVARP):
        request = DraftHeader(draft, headers.ARP_IPV4, at)
        request.wish(hrd=ARPHRD_ETHER, pro=ETHERTYPE_IP, hln=6, pln=4, op=arp.ARP_OP_REQUEST)
        request.wish(sha=_SENDER, spa=_IPV4_SOURCE, tha=0, tpa=_IPV4_DESTINATION)
        _end_at(draft, at + headers.ARP_IPV4.size, [])
    else:
        _clear_from(draft, at)
        _resize(draft, at + _LEAST_PAYLOAD, lengths)


# Below IP


def _link_header(draft: Draft) -> tuple[int, int | None]:
    """Where the network header starts, and its EtherType."""
    link = draft.witness.link
    if link in RAW_LINKS:
        return 0, _ip_version(draft, 0)
    if link in (NULL, LOOP):
        return 4, _loopback_family(draft, link)
    if link not in TYPE_FIELD_OFFSETS:
        return 0, None
    header = header_for(link, 0) or b""
    type_at = TYPE_FIELD_OFFSETS[link]
    at = len(header)
    for _ in range(_MOST_NESTED):
        draft.wish_one_of(type_at, [each.to_bytes(2) for each in (*_IP_TYPES, ethernet.ETH_TYPE_ARP, LIFTED_TAGS[0])])
        ethertype = draft.bytes_at(type_at, 2)
        if ethertype not in _TAG_TYPES:
            break
        draft.wish_bytes(at, USUAL_VLAN.to_bytes(2))
        type_at = at + 2
        at += TAG_SIZE
    if link == SLL2:
        wish_loosely(draft, 2, header[2:])
    else:
        wish_loosely(draft, 0, header[:6])
        wish_loosely(draft, 6, header[6:-2])
    return at, ethertype


def _loopback_family(draft: Draft, link: int) -> int | None:
    other_order = LOOP if link == NULL else NULL
    for ethertype in _IP_TYPES:
        if draft.wish_one_of(0, [header_for(way, ethertype) or b"" for way in (link, other_order)]):
            return ethertype
    return None


def _labels(draft: Draft, at: int) -> int:
    """Where MPLS's stack ends."""
    for _ in range(_MOST_NESTED):
        label = DraftHeader(draft, headers.MPLS, at)
        draft.wish_bytes(at, b"\0\1")  # the top of label 16, the first that is not reserved
        is_last = label.first_of("s", 1)
        label.wish(ttl=_HOP_LIMIT)
        at += headers.MPLS.size
        if is_last:
            break
    return at


def _ip_version(draft: Draft, at: int) -> int | None:
    """The EtherType, where no header before says it."""
    if draft.wish_bytes(at, b"\x40", mask=0xF0):
        return ETHERTYPE_IP
    if draft.wish_bytes(at, b"\x60", mask=0xF0):
        return ETHERTYPE_IP6
    return None


# From IP on


def _datagram(draft: Draft, at: int, ethertype: int, lengths: list[_LengthField]) -> None:
    if ethertype == ETHERTYPE_IP:
        network = DraftHeader(draft, headers.IP, at)
        lengths.append(_LengthField(network.offset("len"), at))
    else:
        network = DraftHeader(draft, headers.IP6, at)
        lengths.append(_LengthField(network.offset("plen"), at + headers.IP6.size))
    draft.wish_length(*lengths[-1])
    found = _ipv4(network) if ethertype == ETHERTYPE_IP else _ipv6(network)
    start = at + found.size
    transport = DraftHeader(draft, _TRANSPORTS[found.protocol], start) if found.protocol in _TRANSPORTS else None
    if transport and found.protocol == UDP and found.is_whole:
        lengths.append(_LengthField(transport.offset("len"), start))
        draft.wish_length(*lengths[-1])
    _end_at(draft, _transport(transport, found.protocol) if transport else start + _LEAST_TRANSPORT_SIZE, lengths)

    if ethertype == ETHERTYPE_IP:
        _checksum(draft, network.offset("sum"), b"", at, start)
    if transport and found.is_whole:
        _transport_checksum(transport, found.protocol, draft.witness.frame[found.addresses])


def _ipv4(header: DraftHeader) -> _IpHeader:
    header.wish(v=4)
    size = max(4 * header.first_of("hl", *_HEADER_WORDS), headers.IP.size)
    header.wish(tos=0, id=1)
    fragment_word = header.first_of("offset", *_FRAGMENT_WORDS)
    protocol = header.first_of("proto", UDP, TCP, ip.IP_PROTO_ICMP, ip.IP_PROTO_SCTP)
    header.wish(ttl=_HOP_LIMIT, src=_IPV4_SOURCE, dst=_IPV4_DESTINATION)
    _without_options(header, size)
    return _IpHeader(size, protocol, _addresses(header), is_whole=fragment_word & IP_FRAGMENT_BITS == 0)


def _ipv6(header: DraftHeader) -> _IpHeader:
    header.wish(v=6)
    header.draft.wish_bytes(header.start, b"\0", mask=0x0F)  # the top of the traffic class
    protocol = header.first_of("nxt", UDP, TCP, ICMP6, ip.IP_PROTO_SCTP)
    header.wish(flow=0, hlim=_HOP_LIMIT, src=_IPV6_SOURCE, dst=_IPV6_DESTINATION)
    return _IpHeader(headers.IP6.size, protocol, _addresses(header))


def _addresses(header: DraftHeader) -> slice:
    return slice(header.offset("src"), header.start + header.layout.size)


def _without_options(header: DraftHeader, size: int) -> None:
    """Whatever room a header of that size has for options does nothing."""
    for at in range(header.start + header.layout.size, header.start + size):
        header.draft.wish_bytes(at, _NO_OPTION)


def _transport(header: DraftHeader, protocol: int) -> int:
    """Where the header ends, with a payload if it needs one to look right."""
    if protocol in (UDP, TCP, ip.IP_PROTO_SCTP):
        header.wish(sport=40000, dport=9)
    if protocol == UDP:
        return _udp(header)
    if protocol == TCP:
        return _tcp(header)
    if protocol in (ip.IP_PROTO_ICMP, ICMP6):
        echo_request = icmp6.ICMP6_ECHO_REQUEST if protocol == ICMP6 else icmp.ICMP_ECHO
        header.wish(type=echo_request, code=0, id=1, seq=1)
    if protocol == ip.IP_PROTO_IGMP:
        header.wish(type=_IGMP_QUERY, maxresp=100)
    return header.start + max(header.layout.size, _LEAST_TRANSPORT_SIZE)


def _udp(header: DraftHeader) -> int:
    draft = header.draft
    payload = header.start + headers.UDP.size
    query_end = payload + len(_DNS_QUERY)
    is_dns = _DNS_PORT in (header.value("sport"), header.value("dport"))
    if is_dns and query_end <= len(draft.witness.frame) and draft.wish_bytes(payload, _DNS_QUERY):
        return query_end
    return payload


def _tcp(header: DraftHeader) -> int:
    with_clear_reserved_bits = [bytes([words << 4]) for words in _HEADER_WORDS]
    header.draft.wish_one_of(header.offset("off"), with_clear_reserved_bits)
    size = max(4 * header.value("off"), headers.TCP.size)
    header.first_of("flags", *_TCP_FLAGS)
    header.wish(seq=1, ack=0, win=64240, urp=0)
    _without_options(header, size)
    return header.start + size


def _transport_checksum(header: DraftHeader, protocol: int, addresses: bytes) -> None:
    """SCTP's is of another kind, and is left as it is."""
    end = len(header.draft.witness.frame)
    if protocol == ip.IP_PROTO_SCTP or header.start > end:
        return
    pseudo_header = b""
    if protocol in (UDP, TCP, ICMP6):
        pseudo_header = addresses + struct.pack(">IH", end - header.start, protocol)
    _checksum(header.draft, header.offset("sum"), pseudo_header, header.start, end)


def _checksum(draft: Draft, at: int, pseudo_header: bytes, start: int, end: int) -> None:
    frame = draft.witness.frame
    if at + 2 <= end <= len(frame):
        value = checksum(pseudo_header + frame[start:at] + frame[at + 2 : end]) or 0xFFFF
        draft.wish_bytes(at, value.to_bytes(2), by_hand_only=True)


# After the headers


def _end_at(draft: Draft, end: int, lengths: list[_LengthField]) -> None:
    _clear_from(draft, end)
    _resize(draft, end, lengths)


def _clear_from(draft: Draft, start: int) -> None:
    used = [at for at, byte in enumerate(draft.witness.frame) if byte and at >= start]
    for at in used[:_MOST_CLEARED]:
        draft.wish_bytes(at, b"\0", by_hand_only=True)


def _resize(draft: Draft, wanted: int, lengths: list[_LengthField]) -> None:
    """To the first size that will do, with the length fields set to match."""
    now = len(draft.witness.frame)
    most = wanted + LONGEST_802_3
    shorter = range(wanted, min(now, most))
    stated = [field.start + draft.bytes_at(field.at, 2) for field in lengths]
    longer = range(max(now, wanted), most)
    for size in [*shorter, now, *stated, *longer]:
        frame = bytearray(draft.witness.frame[:size].ljust(size, b"\0"))
        for at, start in lengths:
            count = (size - start) & 0xFFFF
            frame[at : at + 2] = count.to_bytes(2)[: max(size - at, 0)]
        if draft.wish(None, draft.witness._replace(frame=bytes(frame))):
            return
