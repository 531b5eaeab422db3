"""What a packet's link header tells about how Linux received it."""

import struct
from typing import NamedTuple

from bpfdbg.capture.packet import ETHERNET, IPV4, IPV6, LOOP, NULL, RAW_LINKS, SLL, SLL2, Packet

ETHERTYPE_IP = 0x0800
ETHERTYPE_IP6 = 0x86DD
ETH_P_802_3 = 1
ETH_P_802_2 = 4
"""Linux's protocol numbers for a frame that has a length in place of a type: Novell's raw frames, and LLC."""
TAG_SIZE = 4
VLAN_MASK = 0xFFF
LIFTED_TAGS = (0x8100, 0x88A8)
"""Linux takes one outer tag of these types out of a frame before any filter sees it."""
TAG_BYTES = tuple(tpid.to_bytes(2) for tpid in LIFTED_TAGS)
HOST, BROADCAST, MULTICAST, OTHER_HOST, OUTGOING = range(5)
ARPHRD_ETHER = 1
ARPHRD_LOOPBACK = 772
ARPHRD_NONE = 0xFFFE
FAMILIES = {2: ETHERTYPE_IP, 10: ETHERTYPE_IP6, 24: ETHERTYPE_IP6, 28: ETHERTYPE_IP6, 30: ETHERTYPE_IP6}
"""The address families of loopback headers. Linux, the BSDs and macOS disagree about AF_INET6."""

ETHERNET_SIZE = 14
SLL_SIZE = 16
SLL2_SIZE = 20
LOOPBACK_SIZE = 4
HEADER_SIZES = {ETHERNET: ETHERNET_SIZE, SLL: SLL_SIZE, SLL2: SLL2_SIZE, NULL: LOOPBACK_SIZE, LOOP: LOOPBACK_SIZE}
TYPE_FIELD_OFFSETS = {ETHERNET: 12, SLL: 14, SLL2: 0}
_ADDRESSES_SIZE = 12  # which is also where Ethernet's type field is
SMALLEST_ETHERTYPE = 0x600
_BROADCAST_ADDRESS = b"\xff" * 6
NOVELL_RAW = b"\xff\xff"
RAW_PROTOCOLS = {IPV4: ETHERTYPE_IP, IPV6: ETHERTYPE_IP6}
IP_VERSIONS = {4: ETHERTYPE_IP, 6: ETHERTYPE_IP6}

# pcapng's flags have the direction in their lowest two bits, and the reception type in the next three.
DIRECTION_MASK = 0b11
INBOUND = 1
OUTBOUND = 2
RECEPTION_SHIFT = 2
RECEPTION_MASK = 0b111
RECEPTION_TYPES = {1: HOST, 2: MULTICAST, 3: BROADCAST, 4: OTHER_HOST}


class Tag(NamedTuple):
    tpid: int
    tci: int

    @property
    def vlan(self) -> int:
        return self.tci & VLAN_MASK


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
    data = packet.data
    link = packet.link
    flagged = _flagged_type(packet.flags) if packet.flags else None
    if link == ETHERNET and len(data) >= ETHERNET_SIZE:
        packet_type = _addressed_type(data) if flagged is None else flagged
        return _after_tag(data, _ADDRESSES_SIZE, data[:_ADDRESSES_SIZE], packet_type)
    if link == SLL and len(data) >= SLL_SIZE:
        return _sll_header(data)
    if link == SLL2 and len(data) >= SLL2_SIZE:
        return _sll2_header(data)
    if link in (NULL, LOOP) and len(data) >= LOOPBACK_SIZE:
        protocol = loopback_protocol(data[:LOOPBACK_SIZE])
        ethernet = bytes(_ADDRESSES_SIZE) + protocol.to_bytes(2)
        return LinkHeader(LOOPBACK_SIZE, protocol, ethernet, packet_type=flagged, hardware=ARPHRD_LOOPBACK)
    if link in RAW_LINKS:
        version = data[0] >> 4 if data else 0
        protocol = RAW_PROTOCOLS.get(link) or IP_VERSIONS.get(version, 0)
        return LinkHeader(0, protocol, b"", packet_type=flagged)
    return None


def loopback_protocol(header: bytes) -> int:
    """The EtherType that a loopback header in either byte order stands for, or 0."""
    family = min(int.from_bytes(header, "big"), int.from_bytes(header, "little"))
    return FAMILIES.get(family, 0)


def past_priority_tags(packet: Packet, header: LinkHeader) -> LinkHeader:
    """The header as IP finds it: while the lifted tag has ID 0, Linux throws that away and lifts the next."""
    while header.tag and header.tag.vlan == 0:
        if header.protocol not in LIFTED_TAGS or len(packet.data) < header.size + TAG_SIZE:
            break
        addresses = header.ethernet[:_ADDRESSES_SIZE]
        inner = _after_tag(packet.data, header.size - 2, addresses, header.packet_type)
        header = inner._replace(hardware=header.hardware)
    return header


def _flagged_type(flags: int) -> int | None:
    if flags & DIRECTION_MASK == OUTBOUND:
        return OUTGOING
    return RECEPTION_TYPES.get((flags >> RECEPTION_SHIFT) & RECEPTION_MASK)


def _addressed_type(frame: bytes) -> int | None:
    """None for a unicast frame, which may be for this host or another."""
    is_group_address = frame[0] & 1
    if not is_group_address:
        return None
    return BROADCAST if frame.startswith(_BROADCAST_ADDRESS) else MULTICAST


def _sll_header(data: bytes) -> LinkHeader:
    packet_type, hardware, source = struct.unpack_from(">HH2x6s", data)
    addresses = _addresses(hardware, packet_type, source)
    header = _after_tag(data, SLL_SIZE - 2, addresses, packet_type)
    return header._replace(hardware=hardware)


def _sll2_header(data: bytes) -> LinkHeader:
    protocol, interface, hardware, packet_type, source = struct.unpack_from(">H2xIHBx6s", data)
    addresses = _addresses(hardware, packet_type, source)
    ethernet = addresses + data[:2] if addresses else b""
    return LinkHeader(SLL2_SIZE, protocol, ethernet, None, packet_type, hardware, interface)


def _addresses(hardware: int, packet_type: int, source: bytes) -> bytes:
    """The Ethernet addresses behind a cooked header, which drops the destination: zeros stand in for it."""
    if hardware not in (ARPHRD_ETHER, ARPHRD_LOOPBACK):
        return b""
    destination = _BROADCAST_ADDRESS if packet_type == BROADCAST else bytes(6)
    return destination + source


def _after_tag(data: bytes, at: int, addresses: bytes, packet_type: int | None) -> LinkHeader:
    """The header whose type field is at `at`. An outgoing frame keeps its tags."""
    tag = None
    kept_tags = 0
    type_field = data[at : at + 2]
    if type_field in TAG_BYTES:
        if packet_type == OUTGOING:
            while _is_whole_tag(data, at + kept_tags):
                kept_tags += TAG_SIZE
        elif _is_whole_tag(data, at):
            tag = Tag(*struct.unpack_from(">HH", data, at))
            at += TAG_SIZE
            type_field = data[at : at + 2]
    size = at + 2
    protocol = int.from_bytes(type_field)
    # That is an 802.3 length, except in a cooked header's own field, which has Linux's number already.
    if protocol < SMALLEST_ETHERTYPE and (tag or at == _ADDRESSES_SIZE):
        protocol = ETH_P_802_3 if data.startswith(NOVELL_RAW, size) else ETH_P_802_2
    ethernet = addresses + type_field if addresses else b""
    return LinkHeader(size, protocol, ethernet, tag, packet_type, kept_tags=kept_tags)


def _is_whole_tag(data: bytes, at: int) -> bool:
    """Whether a tag that Linux knows is there, with the type field that follows it."""
    return data[at : at + 2] in TAG_BYTES and len(data) >= at + TAG_SIZE + 2
