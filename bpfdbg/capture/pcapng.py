"""The pcapng format. Unlike libpcap, this reads sections and interfaces that differ in byte order and link type."""

import mmap
import struct
from typing import NamedTuple

from bpfdbg.capture.packet import Interface, Options, Packet, SectionHeader
from bpfdbg.capture.pcap import usable_snaplen
from bpfdbg.capture.streams import DamageError

SECTION = 0x0A0D0D0A
INTERFACE = 1
OBSOLETE_PACKET = 2
SIMPLE_PACKET = 3
ENHANCED_PACKET = 6

COMMENT_OPTION = 1
FLAGS_OPTION = 2
RESOLUTION_OPTION = 9
FCS_OPTION = 13
OFFSET_OPTION = 14
BINARY_RESOLUTION = 0x80
"""With this bit, the rest of a resolution is an exponent of 2 rather than of 10."""

MAGIC = struct.pack(">I", SECTION)
BYTE_ORDER_MARK = 0x1A2B3C4D
EMPTY_BLOCK = 12
"""The size of a block's kind and of its length, which stands at both ends."""
MAX_BLOCK = 16 << 20
MAX_INTERFACES = 16_384

END_OF_OPTIONS = 0
_PACKET_KINDS = frozenset({ENHANCED_PACKET, SIMPLE_PACKET, OBSOLETE_PACKET})
_ORDERS = {struct.pack(order + "I", BYTE_ORDER_MARK): order for order in "<>"}
_SMALLEST = {SECTION: 28, INTERFACE: 20, OBSOLETE_PACKET: 32, SIMPLE_PACKET: 16, ENHANCED_PACKET: 32}
# Where the part of variable length starts in each kind of block.
_SECTION_OPTIONS_AT = 24
_INTERFACE_OPTIONS_AT = 16
SIMPLE_DATA_AT = 12
DATA_AT = 28
_BLOCK_HEAD = {order: struct.Struct(order + "II").unpack_from for order in "<>"}
_PACKET_HEAD = {
    order: {
        ENHANCED_PACKET: struct.Struct(order + "8xIIIII").unpack_from,
        OBSOLETE_PACKET: struct.Struct(order + "8xH2xIIII").unpack_from,
    }
    for order in "<>"
}


class Section(NamedTuple):
    """All that is needed to read blocks from any block boundary."""

    order: str = "<"
    interfaces: tuple[Interface, ...] = ()
    header: SectionHeader = SectionHeader()

    def parse(
        self, buffer: mmap.mmap, start: int, end: int, number: int, limit: int
    ) -> tuple[list[Packet], int, "Section"]:
        """Up to `limit` packets in whole blocks, where the next block starts, and the section there.

        Damage is raised only if it comes first. With a limit of 0 this reads up to the first packet.
        """
        packets: list[Packet] = []
        section = self
        first_block = start
        end_number = number + limit
        try:
            while start + EMPTY_BLOCK <= end:
                kind, size = _BLOCK_HEAD[section.order](buffer, start)
                if kind == SECTION:
                    kind, size = _BLOCK_HEAD[_order_at(buffer, start)](buffer, start)
                if size % 4 or not _SMALLEST.get(kind, EMPTY_BLOCK) <= size <= MAX_BLOCK:
                    raise _impossible_size(size)
                stop = start + size
                if stop > end:
                    break
                if buffer[start + 4 : start + 8] != buffer[stop - 4 : stop]:
                    raise DamageError("the two lengths of its block differ")
                if kind in _PACKET_KINDS:
                    if number == end_number:
                        break
                    packets.append(section._packet(buffer, start, stop - 4, kind, number))
                    number += 1
                elif kind in (SECTION, INTERFACE):
                    if packets:
                        break  # so that the section returned is also the one that these packets are in
                    read = section._following if kind == SECTION else section._extended
                    section = read(buffer, start, stop - 4)
                start = stop
        except DamageError:
            if start == first_block:
                raise
        return packets, start, section

    def _packet(self, buffer: mmap.mmap, start: int, end: int, kind: int, number: int) -> Packet:
        order = self.order
        interfaces = self.interfaces
        if kind == SIMPLE_PACKET:
            (wire,) = struct.unpack_from(order + "I", buffer, start + 8)
            index = 0
            captured = min(wire, interfaces[0].snaplen) if interfaces else 0
            data_start = start + SIMPLE_DATA_AT
        else:
            index, high, low, captured, wire = _PACKET_HEAD[order][kind](buffer, start)
            data_start = start + DATA_AT
        if index >= len(interfaces):
            raise DamageError(f"it comes from interface {index}, which the file does not describe")
        data_end = data_start + captured
        if data_end > end:
            raise DamageError(f"its {captured} bytes do not fit in its block")
        interface = interfaces[index]
        if kind == SIMPLE_PACKET:
            time = 0
            options = b""
        else:
            ticks = high << 32 | low
            time = ticks * 1_000_000_000 // interface.ticks_per_second
            time += interface.time_offset * 1_000_000_000
            padding = -captured % 4
            options = buffer[data_end + padding : end]
        flags = _flags(options, order) if options else 0
        data = buffer[data_start:data_end]
        # Packet() would add a Python call for every block.
        return tuple.__new__(Packet, (number, data, wire, interface.link, time, flags, interface, options))

    def _following(self, buffer: mmap.mmap, start: int, end: int) -> "Section":
        """The section whose header is there."""
        order = _order_at(buffer, start)
        major, minor = struct.unpack_from(order + "HH", buffer, start + 12)
        if major != 1:
            raise DamageError(f"pcapng version {major}.{minor} is unknown")
        options = read_options(buffer[start + _SECTION_OPTIONS_AT : end], order)
        return Section(order, (), SectionHeader(self.header.number + 1, options))

    def _extended(self, buffer: mmap.mmap, start: int, end: int) -> "Section":
        """This section with one more interface."""
        if len(self.interfaces) == MAX_INTERFACES:
            raise DamageError(f"its section has more than the limit of {MAX_INTERFACES} interfaces")
        link, snaplen = struct.unpack_from(self.order + "H2xI", buffer, start + 8)
        listed = read_options(buffer[start + _INTERFACE_OPTIONS_AT : end], self.order)
        options = dict(listed)
        interface = Interface(
            link,
            usable_snaplen(snaplen, link),
            ticks_per_second=_ticks_per_second(options.get(RESOLUTION_OPTION, b"")),
            time_offset=_time_offset(options.get(OFFSET_OPTION, b""), self.order),
            order=self.order,
            fcs_length=_fcs_length(options.get(FCS_OPTION, b"")),
            options=listed,
            number=len(self.interfaces),
            section=self.header,
        )
        return self._replace(interfaces=(*self.interfaces, interface))


def read_options(packed: bytes, order: str) -> Options:
    """The options up to the first malformed one. They never decide where a packet is, so they are not damage."""
    options = []
    start = 0
    while start + 4 <= len(packed):
        code, size = struct.unpack_from(order + "HH", packed, start)
        value_start = start + 4
        value_end = value_start + size
        if code == END_OF_OPTIONS or value_end > len(packed):
            break
        options.append((code, packed[value_start:value_end]))
        padding = -size % 4
        start = value_end + padding
    return tuple(options)


def _impossible_size(size: int) -> DamageError:
    claim = f"its block claims {size} bytes"
    if size > max(_SMALLEST.values()):
        return DamageError(f"{claim}, and the limit is {MAX_BLOCK}")
    return DamageError(claim)


def _flags(options: bytes, order: str) -> int:
    value = dict(read_options(options, order)).get(FLAGS_OPTION, b"")
    flags: int = struct.unpack(order + "I", value)[0] if len(value) == 4 else 0
    return flags


def _ticks_per_second(value: bytes) -> int:
    if not value:
        return 10**6
    base = 2 if value[0] & BINARY_RESOLUTION else 10
    exponent = value[0] & ~BINARY_RESOLUTION
    return int(base**exponent)


def _time_offset(value: bytes, order: str) -> int:
    seconds: int = struct.unpack(order + "q", value)[0] if len(value) == 8 else 0
    return seconds


def _fcs_length(value: bytes) -> int | None:
    """In bytes. The specification says bits but its example is 4, so files have both."""
    if len(value) != 1:
        return None
    return value[0] if value[0] % 8 else value[0] // 8


def _order_at(buffer: mmap.mmap, start: int) -> str:
    if order := _ORDERS.get(buffer[start + 8 : start + 12]):
        return order
    raise DamageError("its section header has no byte-order mark")
