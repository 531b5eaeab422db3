"""The pcap format, read as libpcap reads it."""

import itertools
import mmap
import struct
from typing import NamedTuple

from bpfdbg.capture.packet import ETHERNET, NULL, Interface, Packet
from bpfdbg.capture.streams import DamageError

HEADER_SIZE = 24
MICROSECONDS = 0xA1B2C3D4
NANOSECONDS = 0xA1B23C4D
_MODIFIED = 0xA1B2CD34  # by a patched tcpdump, whose records are longer
MAGICS = {
    struct.pack(order + "I", magic): (order, magic)
    for order, magic in itertools.product("<>", (MICROSECONDS, NANOSECONDS, _MODIFIED))
}
VERSION = (2, 4)
_DG_UX_VERSION = (543, 0)
_RECORD_SIZE = 16
_MODIFIED_RECORD_SIZE = 24
_RECORD_HEAD = {order: struct.Struct(order + "IIII").unpack_from for order in "<>"}
_LINK_MASK = 0xFFFF
HAS_FCS_LENGTH = 1 << 26
FCS_SHIFT = 28
"""The top of the link-type word may give the length of the frame check sequence, in units of two bytes."""
HOST_ORDER_LINKS = frozenset({NULL, 109, 113, 117, 189, 220, 239, 276})
"""Their packets may hold fields in the file's byte order: loopback, enc, PFLOG, USB, NFLOG, and CAN when cooked."""
LARGEST_PACKET = 262_144
"""For all link types but these few, which allow more."""
_LARGER_PACKETS = {231: 128 << 20, 249: 1 << 20, 279: 8 << 20}  # D-Bus, USBPcap, EBHSCR


def max_captured(link: int) -> int:
    """A longer record means that the file is damaged."""
    return _LARGER_PACKETS.get(link, LARGEST_PACKET)


def usable_snaplen(stated: int, link: int) -> int:
    """Zero, or what a C int would hold as negative, stands for no limit."""
    return stated if 0 < stated < 1 << 31 else max_captured(link)


class PcapLayout(NamedTuple):
    """All that is needed to read records from any record boundary."""

    order: str
    interfaces: tuple[Interface]
    record_size: int = _RECORD_SIZE
    exchanged: str = "never"
    """Old versions wrote the two lengths the other way round: "always", or "if impossible" as they stand."""

    def parse(
        self, buffer: mmap.mmap, start: int, end: int, number: int, limit: int
    ) -> tuple[list[Packet], int, "PcapLayout"]:
        """Up to `limit` whole records and where the next one starts. Damage is raised only if it comes first."""
        interface = self.interfaces[0]
        link = interface.link
        snaplen = interface.snaplen
        tick = 10**9 // interface.ticks_per_second
        largest = max_captured(link)
        record_size = self.record_size
        may_exchange = self.exchanged != "never"
        unpack = _RECORD_HEAD[self.order]
        new = tuple.__new__  # Packet() would add a Python call for every record
        packets: list[Packet] = []
        for each in range(number, number + limit):
            data_start = start + record_size
            if data_start > end:
                break
            seconds, fraction, captured, wire = unpack(buffer, start)
            if may_exchange and (captured > wire or self.exchanged == "always"):
                captured, wire = wire, captured
            if captured > largest:
                if packets:
                    break
                raise DamageError(f"its record claims {captured} bytes, and the limit is {largest}")
            following = data_start + captured
            if following > end:
                break
            data_end = following if captured <= snaplen else data_start + snaplen
            data = buffer[data_start:data_end]
            time = seconds * 1_000_000_000 + fraction * tick
            packets.append(new(Packet, (each, data, wire, link, time, 0, interface, b"")))
            start = following
        return packets, start, self


def read_header(header: bytes) -> PcapLayout:
    if len(header) < HEADER_SIZE:
        raise DamageError(f"it ends after {len(header)} of the {HEADER_SIZE} bytes of a pcap header")
    order, magic = MAGICS[header[:4]]
    major, minor, snaplen, link_word = struct.unpack_from(order + "HH8xII", header, 4)
    version = (major, minor)
    if not (2, 0) <= version <= VERSION and version != _DG_UX_VERSION:
        raise DamageError(f"pcap version {major}.{minor} is unknown")
    link = link_word & _LINK_MASK
    fcs_length = 2 * (link_word >> FCS_SHIFT) if link_word & HAS_FCS_LENGTH else None
    snaplen = usable_snaplen(snaplen, link)
    if magic == _MODIFIED and link == ETHERNET:
        snaplen += 14  # that tcpdump added an Ethernet header after cutting the packet
    ticks_per_second = 10**9 if magic == NANOSECONDS else 10**6
    interface = Interface(link, snaplen, ticks_per_second, order=order, fcs_length=fcs_length)
    record_size = _MODIFIED_RECORD_SIZE if magic == _MODIFIED else _RECORD_SIZE
    return PcapLayout(order, (interface,), record_size, _exchange_in(minor))


def _exchange_in(minor_version: int) -> str:
    """The lengths changed places during version 2.3, so its files have either order."""
    if minor_version < 3:
        return "always"
    return "if impossible" if minor_version == 3 else "never"
