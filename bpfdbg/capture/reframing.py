"""The same packet with one thing changed, to ask what a filter would say of that. None where it does not apply."""

import struct

from bpfdbg.capture import links
from bpfdbg.capture.links import link_header
from bpfdbg.capture.packet import ETHERNET, LOOP, NULL, RAW_LINKS, SLL, SLL2, Packet

TYPE_OFFSETS = {ETHERNET: 12, SLL: 14}
_TAGS = (*links.LIFTED_TAGS, 0x9100)
_SOME_ADDRESSES = bytes.fromhex("020000000002 020000000001")


def _spliced(packet: Packet, start: int, end: int, new: bytes = b"") -> Packet:
    data = packet.data[:start] + new + packet.data[end:]
    return packet._replace(data=data, wire_length=max(packet.wire_length + len(data) - len(packet.data), 0))


def _is_tag(packet: Packet, at: int) -> bool:
    return len(packet.data) >= at + 6 and int.from_bytes(packet.data[at : at + 2]) in _TAGS


def without_tag(packet: Packet) -> Packet | None:
    at = TYPE_OFFSETS.get(packet.link)
    return _spliced(packet, at, at + 4) if at and _is_tag(packet, at) else None


def without_ip_options(packet: Packet) -> Packet | None:
    header = link_header(packet)
    if header is None:
        return None
    start, protocol = header.size, header.protocol
    while protocol in _TAGS:
        start, protocol = start + 4, int.from_bytes(packet.data[start + 2 : start + 4])
    ip = bytearray(packet.data[start : start + 20])
    extra = 4 * (ip[0] & 15) - 20 if len(ip) == 20 and ip[0] >> 4 == 4 else 0
    if protocol != links.ETHERTYPE_IP or extra <= 0 or len(packet.data) < start + 20 + extra:
        return None
    ip[0], ip[2:4], ip[10:12] = 0x45, max(int.from_bytes(ip[2:4]) - extra, 0).to_bytes(2), bytes(2)
    ip[10:12] = checksum(bytes(ip)).to_bytes(2)
    return _spliced(packet, start, start + 20 + extra, bytes(ip))


def checksum(data: bytes) -> int:
    """The Internet checksum. Adding 16-bit words with end-around carry is taking the remainder by 0xffff."""
    total = int.from_bytes(data + bytes(len(data) % 2))
    return 0xFFFF - (total % 0xFFFF or (0xFFFF if total else 0))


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
        return (2 if protocol == links.ETHERTYPE_IP else 30).to_bytes(4, "little" if link == NULL else "big")
    return b"" if link in RAW_LINKS and is_ip else None


def reframed(packet: Packet, link: int) -> Packet | None:
    old = link_header(packet)
    if old is None:
        return None
    outer = old.tag.tpid if old.tag and link in TYPE_OFFSETS else old.protocol
    new = header_for(link, outer, old.ethernet[:12] or _SOME_ADDRESSES, (old.packet_type or links.HOST) & 0xFF)
    if new is None:
        return None
    if old.tag and link in TYPE_OFFSETS:
        new += struct.pack(">HH", old.tag.tci, old.protocol)
    return _spliced(packet, 0, old.size, new)._replace(link=link)
