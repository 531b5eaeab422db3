"""The same packet with one thing changed, to ask what a filter would say of that. None where it does not apply."""

import struct

from bpfdbg.capture import links
from bpfdbg.capture.links import TAG_SIZE, link_header
from bpfdbg.capture.packet import ETHERNET, LOOP, NULL, RAW_LINKS, SLL, SLL2, Packet

TYPE_OFFSETS = {ETHERNET: 12, SLL: 14}
_TAGS = (*links.LIFTED_TAGS, 0x9100)
_NO_TAG = b"\x7e\x7e"
"""An EtherType that nothing uses, and that shares no byte with a tag's."""
_MOST_TAGS = 8
_SOME_ADDRESSES = bytes.fromhex("020000000002 020000000001")
_PLAIN_IP_SIZE = 20
_PLAIN_IP_START = 0x45  # version 4, and a header of five words
_IP_LENGTH = slice(2, 4)
_IP_CHECKSUM = slice(10, 12)
_LOOPBACK_FAMILIES = {links.ETHERTYPE_IP: 2, links.ETHERTYPE_IP6: 30}  # macOS's numbers


def _spliced(packet: Packet, start: int, end: int, new: bytes = b"") -> Packet:
    data = packet.data[:start] + new + packet.data[end:]
    growth = len(data) - len(packet.data)
    return packet._replace(data=data, wire_length=max(packet.wire_length + growth, 0))


def _is_tag(packet: Packet, at: int) -> bool:
    return len(packet.data) >= at + TAG_SIZE + 2 and int.from_bytes(packet.data[at : at + 2]) in _TAGS


def _without_tag(packet: Packet) -> Packet | None:
    at = TYPE_OFFSETS.get(packet.link)
    return _spliced(packet, at, at + TAG_SIZE) if at and _is_tag(packet, at) else None


def peeled(packet: Packet) -> list[Packet]:
    """At each index, the packet without that many of its outermost VLAN tags."""
    layers = [packet]
    while len(layers) <= _MOST_TAGS and (inner := _without_tag(layers[-1])):
        layers.append(inner)
    return layers


def with_tag_disguised(packet: Packet, index: int) -> Packet:
    """One of its VLAN tags, counted from the outermost, made to look like an unknown protocol."""
    at = TYPE_OFFSETS[packet.link] + TAG_SIZE * index
    return _spliced(packet, at, at + len(_NO_TAG), _NO_TAG)


def without_ip_options(packet: Packet) -> Packet | None:
    header = link_header(packet)
    if header is None:
        return None
    start = header.size
    protocol = header.protocol
    while protocol in _TAGS:
        start += TAG_SIZE
        protocol = int.from_bytes(packet.data[start - 2 : start])
    ip = bytearray(packet.data[start : start + _PLAIN_IP_SIZE])
    if protocol != links.ETHERTYPE_IP or len(ip) < _PLAIN_IP_SIZE:
        return None
    version, words = divmod(ip[0], 16)
    options_size = 4 * words - _PLAIN_IP_SIZE
    end = start + 4 * words
    if version != 4 or options_size <= 0 or len(packet.data) < end:
        return None
    length = max(int.from_bytes(ip[_IP_LENGTH]) - options_size, 0)
    ip[0] = _PLAIN_IP_START
    ip[_IP_LENGTH] = length.to_bytes(2)
    ip[_IP_CHECKSUM] = bytes(2)
    ip[_IP_CHECKSUM] = checksum(bytes(ip)).to_bytes(2)
    return _spliced(packet, start, end, bytes(ip))


def checksum(data: bytes) -> int:
    """The Internet checksum. Adding 16-bit words with end-around carry is taking the remainder by 0xffff."""
    total = int.from_bytes(data + bytes(len(data) % 2))
    if total == 0:
        return 0xFFFF  # only zeros add up to zero; any other multiple of 0xffff adds up to 0xffff
    return -total % 0xFFFF


def header_for(
    link: int, protocol: int, addresses: bytes = _SOME_ADDRESSES, packet_type: int = links.HOST
) -> bytes | None:
    """A link header that announces that EtherType."""
    is_ip = protocol in (links.ETHERTYPE_IP, links.ETHERTYPE_IP6)
    if link == ETHERNET:
        return addresses + protocol.to_bytes(2)
    if link == SLL:
        return struct.pack(">HHH8sH", packet_type, links.ARPHRD_ETHER, 6, addresses[6:], protocol)
    if link == SLL2:
        return struct.pack(">H2xIHBB8s", protocol, 1, links.ARPHRD_ETHER, packet_type, 6, addresses[6:])
    if link in (NULL, LOOP) and is_ip:
        return _LOOPBACK_FAMILIES[protocol].to_bytes(4, "little" if link == NULL else "big")
    return b"" if link in RAW_LINKS and is_ip else None


def reframed(packet: Packet, link: int) -> Packet | None:
    old = link_header(packet)
    if old is None:
        return None
    tag = old.tag if link in TYPE_OFFSETS else None
    outer = tag.tpid if tag else old.protocol
    addresses = old.ethernet[:12] or _SOME_ADDRESSES
    packet_type = (old.packet_type or links.HOST) & 0xFF  # SLL2 has only a byte for it
    new = header_for(link, outer, addresses, packet_type)
    if new is None:
        return None
    if tag:
        new += struct.pack(">HH", tag.tci, old.protocol)
    return _spliced(packet, 0, old.size, new)._replace(link=link)
