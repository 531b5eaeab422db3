"""Wishes that give a frame ordinary headers, from the link header inwards. Offsets count from the frame's start."""

import struct
from typing import NamedTuple

from bpfdbg.capture.links import ETHERTYPE_IP, ETHERTYPE_IP6, LIFTED_TAGS, TAG_SIZE, TYPE_FIELD_OFFSETS
from bpfdbg.capture.packet import ETHERNET, LOOP, NULL, RAW_LINKS, SLL2
from bpfdbg.capture.reframing import checksum, header_for
from bpfdbg.capture.views import TCP, UDP
from bpfdbg.classic.solver.tidying.draft import Draft

USUAL_VLAN = 10

_ARP = 0x0806
_RARP = 0x8035
_PPPOE = 0x8864
_MPLS = (0x8847, 0x8848)
_IP_TYPES = (ETHERTYPE_IP, ETHERTYPE_IP6)
_TAG_TYPES = (*LIFTED_TAGS, 0x9100)
_PPP_PROTOCOLS = {0x21: ETHERTYPE_IP, 0x57: ETHERTYPE_IP6}
_MOST_NESTED = 4
"""Of tags, and of labels."""
_LEAST_PAYLOAD = 46
_MOST_PAYLOAD = 1500

_ICMP = 1
_IGMP = 2
_ICMP6 = 58
_SCTP = 132
_CHECKSUM_AT = {TCP: 16, UDP: 6, _ICMP: 2, _IGMP: 2, _ICMP6: 2}

_SENDER = bytes.fromhex("020000000001")
_IPV4_HOSTS = (bytes([192, 0, 2, 1]), bytes([198, 51, 100, 7]))
_IPV6_HOSTS = tuple(bytes.fromhex("20010db8") + bytes(11) + bytes([last]) for last in (1, 2))
_HOP_LIMIT = b"\x40"
_NO_OPTION = b"\1"
_DNS_PORT = 53
_DNS_QUERY = bytes.fromhex("0001 0100 0001 0000 0000 0000") + b"\7example\3com\0" + bytes.fromhex("0001 0001")


class _LengthField(NamedTuple):
    """16 bits that count the bytes from `start` to the end of the frame."""

    at: int
    start: int


class _IpHeader(NamedTuple):
    size: int
    protocol: int
    is_whole: bool = True


def tidy_frame(draft: Draft) -> None:
    at, ethertype = _link_header(draft)
    lengths = []
    if ethertype in _MPLS:
        at = _labels(draft, at)
        ethertype = _ip_version(draft, at)
    elif ethertype == _PPPOE:
        _fields(draft, at, b"\x11\0", b"\0\1")
        lengths.append(_LengthField(at + 4, at + 6))
        ethertype = _PPP_PROTOCOLS.get(_first(draft, at + 6, 2, *_PPP_PROTOCOLS))
        at += 8
    elif draft.witness.link == ETHERNET and ethertype is not None and ethertype <= _MOST_PAYLOAD:
        lengths.append(_LengthField(at - 2, at))  # as in 802.3

    if ethertype in _IP_TYPES:
        _datagram(draft, at, 4 if ethertype == ETHERTYPE_IP else 6, lengths)
    elif ethertype in (_ARP, _RARP):
        asking, sought = _IPV4_HOSTS
        _fields(draft, at, b"\0\1", b"\x08\0", b"\6", b"\4", b"\0\1", _SENDER, asking, bytes(6), sought)
        _end_at(draft, at + 28, [])
    else:
        _clear_from(draft, at)
        _resize(draft, at + _LEAST_PAYLOAD, lengths)


def _first(draft: Draft, at: int, size: int, *choices: int) -> int:
    """Wishes for each value in turn, and gives the one that the field ends up with."""
    draft.wish_one_of(at, [choice.to_bytes(size) for choice in choices])
    return draft.bytes_at(at, size)


def _fields(draft: Draft, at: int, *values: bytes | int) -> None:
    """Wishes for consecutive fields, one by one; a number is that many bytes to pass over."""
    for value in values:
        if isinstance(value, int):
            at += value
            continue
        granted = draft.wish_bytes(at, value)
        if not granted and len(value) > 2:  # some of an address may still be free
            for index, byte in enumerate(value):
                draft.wish_bytes(at + index, bytes([byte]), by_hand_only=True)
        at += len(value)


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
        ethertype = _first(draft, type_at, 2, *_IP_TYPES, _ARP, LIFTED_TAGS[0])
        if ethertype not in _TAG_TYPES:
            break
        _first(draft, at, 2, USUAL_VLAN)
        type_at = at + 2
        at += TAG_SIZE
    if link == SLL2:
        _fields(draft, 2, header[2:])
    else:
        _fields(draft, 0, header[:6], header[6:-2])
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
        _fields(draft, at, b"\0\1")
        is_last = draft.wish_bytes(at + 2, b"\1", mask=0x01)
        _fields(draft, at + 3, _HOP_LIMIT)
        at += 4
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


def _datagram(draft: Draft, at: int, version: int, lengths: list[_LengthField]) -> None:
    lengths.append(_LengthField(at + 2, at) if version == 4 else _LengthField(at + 4, at + 40))
    draft.wish_length(*lengths[-1])
    header = _ipv4(draft, at) if version == 4 else _ipv6(draft, at)
    transport = at + header.size
    if header.protocol == UDP and header.is_whole:
        lengths.append(_LengthField(transport + 4, transport))
        draft.wish_length(*lengths[-1])
    _end_at(draft, _transport(draft, transport, header.protocol), lengths)

    if version == 4:
        _checksum(draft, at + 10, b"", at, transport)
    if header.is_whole:
        addresses = slice(at + 12, at + 20) if version == 4 else slice(at + 8, at + 40)
        _transport_checksum(draft, transport, header.protocol, draft.witness.frame[addresses])


def _ipv4(draft: Draft, at: int) -> _IpHeader:
    draft.wish_bytes(at, b"\x40", mask=0xF0)
    draft.wish_one_of(at, [bytes([words]) for words in range(5, 16)], mask=0x0F)
    size = max(4 * (draft.bytes_at(at, 1) & 15), 20)
    _fields(draft, at + 1, b"\0", 2, b"\0\1")
    fragment = _first(draft, at + 6, 2, 0, 0x4000, 0x2000, 1)
    protocol = _first(draft, at + 9, 1, UDP, TCP, _ICMP, _SCTP)
    options = [_NO_OPTION] * (size - 20)
    _fields(draft, at + 8, _HOP_LIMIT, 3, *_IPV4_HOSTS, *options)
    return _IpHeader(size, protocol, is_whole=fragment & 0x3FFF == 0)


def _ipv6(draft: Draft, at: int) -> _IpHeader:
    draft.wish_bytes(at, b"\x60", mask=0xF0)
    draft.wish_bytes(at, b"\0", mask=0x0F)
    protocol = _first(draft, at + 6, 1, UDP, TCP, _ICMP6, _SCTP)
    _fields(draft, at + 1, bytes(3), 3, _HOP_LIMIT, *_IPV6_HOSTS)
    return _IpHeader(40, protocol)


def _transport(draft: Draft, at: int, protocol: int) -> int:
    """Where its header, with a payload if it needs one to look right, ends."""
    if protocol in (UDP, TCP, _SCTP):
        _fields(draft, at, (40000).to_bytes(2), (9).to_bytes(2))
    if protocol == UDP:
        return _udp(draft, at)
    if protocol == TCP:
        return _tcp(draft, at)
    if protocol in (_ICMP, _ICMP6):
        echo_request = b"\x08" if protocol == _ICMP else b"\x80"
        _fields(draft, at, echo_request, b"\0", 2, b"\0\1\0\1")
    if protocol == _IGMP:
        _fields(draft, at, b"\x11", b"\x64")
    return at + (12 if protocol == _SCTP else 8)


def _udp(draft: Draft, at: int) -> int:
    payload = at + 8
    query_end = payload + len(_DNS_QUERY)
    is_dns = _DNS_PORT in (draft.bytes_at(at, 2), draft.bytes_at(at + 2, 2))
    if is_dns and query_end <= len(draft.witness.frame) and draft.wish_bytes(payload, _DNS_QUERY):
        return query_end
    return payload


def _tcp(draft: Draft, at: int) -> int:
    draft.wish_one_of(at + 12, [bytes([words << 4]) for words in range(5, 16)])
    size = max(4 * (draft.bytes_at(at + 12, 1) >> 4), 20)
    _first(draft, at + 13, 1, 0x02, 0x10, 0x12, 0x18, 0x11, 0x04)  # the flags that a connection has in its life
    options = [_NO_OPTION] * (size - 20)
    _fields(draft, at + 4, (1).to_bytes(4), bytes(4), 2, b"\xfa\xf0", 2, bytes(2), *options)
    return at + size


def _transport_checksum(draft: Draft, at: int, protocol: int, addresses: bytes) -> None:
    end = len(draft.witness.frame)
    if protocol not in _CHECKSUM_AT or at > end:
        return
    pseudo_header = b"" if protocol in (_ICMP, _IGMP) else addresses + struct.pack(">IH", end - at, protocol)
    _checksum(draft, at + _CHECKSUM_AT[protocol], pseudo_header, at, end)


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
    for at in used[:256]:
        draft.wish_bytes(at, b"\0", by_hand_only=True)


def _resize(draft: Draft, wanted: int, lengths: list[_LengthField]) -> None:
    """To the first size that will do, with the length fields set to match."""
    now = len(draft.witness.frame)
    most = wanted + _MOST_PAYLOAD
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
