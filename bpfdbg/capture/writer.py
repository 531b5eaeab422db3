"""Packets to a capture file, in the plainest format that loses nothing of them."""

import struct
from collections.abc import Callable, Iterable, Iterator

from bpfdbg import files
from bpfdbg.capture import pcap, pcapng
from bpfdbg.capture.packet import ETHERNET, Packet
from bpfdbg.errors import BpfdbgError


class _DoesNotFitError(Exception):
    """A packet needs a richer format."""


def write_capture(
    path: str,
    packets: Callable[[], Iterable[Packet]],
    link: int = ETHERNET,
    order: str = "<",
    needs_flags: bool = False,
) -> int:
    """Write what `packets` yields, and say how many that was.

    The file is pcap with microseconds, unless time stamps need nanoseconds, or unless it must be pcapng: for a name
    that ends so, for several link types, or for direction flags that matter. Since that shows only on the way,
    `packets` may be called again. `link` is for a file with no packets.
    `order` should be the source's: loopback headers are in the file's order.
    """
    count = 0

    def counted() -> Iterator[Packet]:
        nonlocal count
        count = 0
        for packet in packets():
            count += 1
            yield packet

    with files.replacing(path) as file:
        if file.isatty():
            raise BpfdbgError("a capture cannot be written to a terminal", remedy="give a file, or use a pipe")
        # A stream cannot start again, so it gets the format that everything fits.
        may_be_pcap = file.seekable() and not files.standard_stream(path) and not path.lower().endswith(".pcapng")
        for magic in (pcap.MICROSECONDS, pcap.NANOSECONDS) if may_be_pcap else ():
            try:
                file.writelines(_pcap_records(counted(), link, order, magic, needs_flags))
                return count
            except _DoesNotFitError:
                file.seek(0)
                file.truncate()
        file.writelines(pcapng_blocks(counted(), link, order))
    return count


def _pcap_records(packets: Iterator[Packet], link: int, order: str, magic: int, needs_flags: bool) -> Iterator[bytes]:
    packet = next(packets, None)
    link = packet.link if packet else link
    largest, tick = pcap.max_captured(link), 1000 if magic == pcap.MICROSECONDS else 1
    yield struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, largest, link)
    record = struct.Struct(order + "IIII").pack
    while packet:
        seconds, nanoseconds = divmod(packet.time, 10**9)
        fits_in_time = nanoseconds % tick == 0 and 0 <= seconds < 1 << 32
        if packet.link != link or not fits_in_time or len(packet.data) > largest or (needs_flags and packet.flags):
            raise _DoesNotFitError
        yield record(seconds, nanoseconds // tick, len(packet.data), packet.wire_length) + packet.data
        packet = next(packets, None)


def pcapng_blocks(packets: Iterable[Packet], link: int = ETHERNET, order: str = "<") -> Iterator[bytes]:
    """One section, with an interface for each link type."""

    def block(kind: int, body: bytes) -> bytes:
        size = struct.pack(order + "I", 12 + len(body))
        return struct.pack(order + "I", kind) + size + body + size

    def interface(link: int, epoch: int) -> bytes:
        nanoseconds = struct.pack(order + "HHB3x", pcapng.RESOLUTION_OPTION, 1, 9)
        offset = struct.pack(order + "HHq", pcapng.OFFSET_OPTION, 8, epoch) if epoch else b""
        head = struct.pack(order + "H2xI", link, pcap.max_captured(link))
        return block(pcapng.INTERFACE, head + nanoseconds + offset + bytes(4))

    yield block(pcapng.SECTION, struct.pack(order + "IHHq", pcapng.BYTE_ORDER_MARK, 1, 0, -1))
    interfaces: dict[tuple[int, int], int] = {}
    for packet in packets:
        # Sixty-four bits of nanoseconds cover 1970 to 2554. A time outside them gets an interface with an offset.
        epoch = max(-(1 << 63), min(packet.time // 10**9 >> 34 << 34, (1 << 63) - 1))
        if (packet.link, epoch) not in interfaces:
            interfaces[packet.link, epoch] = len(interfaces)
            yield interface(packet.link, epoch)
        high, low = divmod((packet.time - epoch * 10**9) % (1 << 64), 1 << 32)
        head = struct.pack(
            order + "5I", interfaces[packet.link, epoch], high, low, len(packet.data), packet.wire_length
        )
        flags = struct.pack(order + "HHI4x", pcapng.FLAGS_OPTION, 4, packet.flags) if packet.flags else b""
        yield block(pcapng.ENHANCED_PACKET, head + packet.data + bytes(-len(packet.data) % 4) + flags)
    if not interfaces:
        yield interface(link, 0)
