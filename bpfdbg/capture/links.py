"""What a packet's link header tells about how Linux received it."""

import struct
from typing import NamedTuple

from bpfdbg.capture.packet import ETHERNET, IPV4, IPV6, LOOP, NULL, RAW_LINKS, SLL, SLL2, Packet

ETHERTYPE_IP, ETHERTYPE_IP6 = 0x0800, 0x86DD
LIFTED_TAGS = (0x8100, 0x88A8)
"""Linux takes one outer tag of these types out of a frame before any filter sees it."""
TAG_BYTES = tuple(tpid.to_bytes(2) for tpid in LIFTED_TAGS)
HOST, BROADCAST, MULTICAST, OTHER_HOST, OUTGOING = range(5)
ARPHRD_ETHER, ARPHRD_LOOPBACK, ARPHRD_NONE = 1, 772, 0xFFFE

_RECEPTION_TYPES = {1: HOST, 2: MULTICAST, 3: BROADCAST, 4: OTHER_HOST}  # pcapng's numbering to Linux's
FAMILIES = {2: ETHERTYPE_IP, 10: ETHERTYPE_IP6, 24: ETHERTYPE_IP6, 28: ETHERTYPE_IP6, 30: ETHERTYPE_IP6}


class Tag(NamedTuple):
    tpid: int
    tci: int

    @property
    def vlan(self) -> int:
        return self.tci & 0xFFF


class LinkHeader(NamedTuple):
    """None stands for what the capture cannot tell."""

    size: int
    """Where `protocol`'s bytes start: after the lifted tag, if there is one."""
    protocol: int
    ethernet: bytes
    """The 14 bytes that a packet socket finds before the network header; none on a device without a link header."""
    tag: Tag | None = None
    packet_type: int | None = None
    hardware: int | None = None
    interface: int | None = None
    kept_tags: int = 0
    """How many bytes of VLAN tags an outgoing frame has before its network header."""

    @property
    def network(self) -> int:
        """Where the network header starts."""
        return self.size + self.kept_tags


def link_header(packet: Packet) -> LinkHeader | None:
    """None if the link type is unknown, or if the header was not captured."""
    data, link = packet.data, packet.link
    flagged = OUTGOING if packet.flags & 3 == 2 else _RECEPTION_TYPES.get(packet.flags >> 2 & 7)
    if link == ETHERNET and len(data) >= 14:
        by_address = BROADCAST if data[:6] == b"\xff" * 6 else MULTICAST if data[0] & 1 else None
        return _after_tag(data, 12, data[:12], by_address if flagged is None else flagged)
    if link == SLL and len(data) >= 16:
        packet_type, hardware = struct.unpack_from(">HH", data)
        addresses = _addresses(hardware, packet_type, data[6:12])
        return _after_tag(data, 14, addresses, packet_type)._replace(hardware=hardware)
    if link == SLL2 and len(data) >= 20:
        protocol, interface, hardware, packet_type = struct.unpack_from(">H2xIHB", data)
        addresses = _addresses(hardware, packet_type, data[12:18])
        return LinkHeader(20, protocol, addresses and addresses + data[:2], None, packet_type, hardware, interface)
    if link in (NULL, LOOP) and len(data) >= 4:
        protocol = FAMILIES.get(min(int.from_bytes(data[:4], "big"), int.from_bytes(data[:4], "little")), 0)
        return LinkHeader(4, protocol, bytes(12) + protocol.to_bytes(2), None, flagged, ARPHRD_LOOPBACK)
    if link in RAW_LINKS:
        version = {IPV4: 4, IPV6: 6}.get(link) or (data[0] >> 4 if data else 0)
        return LinkHeader(0, {4: ETHERTYPE_IP, 6: ETHERTYPE_IP6}.get(version, 0), b"", None, flagged)
    return None


def past_priority_tags(packet: Packet, header: LinkHeader) -> LinkHeader:
    """The header as IP finds it: while the lifted tag has ID 0, Linux throws that away and lifts the next."""
    while header.tag and not header.tag.vlan and header.protocol in LIFTED_TAGS and len(packet.data) >= header.size + 4:
        inner = _after_tag(packet.data, header.size - 2, header.ethernet[:12], header.packet_type)
        header = inner._replace(hardware=header.hardware)
    return header


def _addresses(hardware: int, packet_type: int, source: bytes) -> bytes:
    """The Ethernet addresses behind a cooked header, which drops the destination: zeros stand in for it."""
    if hardware not in (ARPHRD_ETHER, ARPHRD_LOOPBACK):
        return b""
    return (b"\xff" * 6 if packet_type == BROADCAST else bytes(6)) + source


def _after_tag(data: bytes, at: int, addresses: bytes, packet_type: int | None) -> LinkHeader:
    """The header whose type field is at `at`. An outgoing frame keeps its tags."""
    protocol, tag = int.from_bytes(data[at : at + 2]), None
    if protocol in LIFTED_TAGS and packet_type != OUTGOING and len(data) >= at + 6:
        tag = Tag(protocol, int.from_bytes(data[at + 2 : at + 4]))
        at += 4
    ethernet = addresses and addresses + data[at : at + 2]
    protocol = int.from_bytes(data[at : at + 2])
    if protocol < 0x600 and (tag or at == 12):  # an 802.3 length; a cooked header has Linux's own number already
        protocol = 1 if data[at + 2 : at + 4] == b"\xff\xff" else 4
    kept = 0
    while packet_type == OUTGOING and data[at + kept : at + kept + 2] in TAG_BYTES and len(data) >= at + kept + 6:
        kept += 4
    return LinkHeader(at + 2, protocol, ethernet, tag, packet_type, kept_tags=kept)
