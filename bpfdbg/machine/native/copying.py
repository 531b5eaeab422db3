"""Code that writes a wanted packet as a record of another capture: the plain cases of `capture.encoders`.

A packet that the encoder would have to think about, for its options, its time or its interface, goes to `otherwise`.
"""

from bpfdbg.capture import datagrams, pcap, pcapng
from bpfdbg.capture.attach import AttachPoint
from bpfdbg.capture.views import TCP
from bpfdbg.machine.algebra import Value
from bpfdbg.machine.native.builder import LONG, Block, Builder
from bpfdbg.machine.native.plan import COPY_ROOM, NO_MOULD, Column
from bpfdbg.machine.native.records import Record, padded
from bpfdbg.machine.native.views import Seen

_MOST_ADDED = 40
"""To a packet's bytes, by either format."""


def delivered_size(
    b: Builder, attach: AttachPoint, record: Record, seen: Seen, result: Value, otherwise: Block
) -> Value:
    """Of a packet that passes: `AttachPoint.kept`, and then `View.captured_through`."""
    if not attach.meaning.cut_fate:
        return record.captured
    least = LONG(datagrams.UDP_HEADER_SIZE if attach.kept_header else 0)
    if attach.kept_header == TCP:
        words = b.lshr(seen.load(b, LONG(12), 1, otherwise), LONG(4))
        least = b.shl(words, LONG(2))
    result = b.resized(result, 64)
    kept = b.select(b.test(result, ">", least), result, least)
    ends_in_rebuilt_header = b.both(b.test(kept, "<", seen.head_size), b.test(seen.shift, "!=", 0))
    b.leave_if(ends_in_rebuilt_header, otherwise)
    cut = b.smaller(b.add(kept, seen.shift), record.captured)
    return b.select(b.test(kept, "<", seen.length), cut, record.captured)


class Copier:
    """Appends to the buffer at `address`. `filled` is a variable."""

    def __init__(self, b: Builder, record: Record, address: Value, filled: Value, otherwise: Block) -> None:
        self.b = b
        self._record = record
        self._filled = filled
        self._otherwise = otherwise
        self._target = b.at(b.inttoptr(address, record.data.type), b.load(filled))

    def copy(self, form: str, size: Value) -> None:
        """The first `size` bytes of the packet."""
        b = self.b
        record = self._record
        mould = record.column(b, Column.MOULD)
        b.leave_if(b.test(mould, "==", NO_MOULD), self._otherwise)
        if record.options:
            b.leave_if(b.test(record.options.start, "<", record.options.end), self._otherwise)
        b.leave_if(b.test(size, ">", pcap.LARGEST_PACKET), self._otherwise)
        b.leave_if(b.test(b.load(self._filled), ">", COPY_ROOM - pcap.LARGEST_PACKET - _MOST_ADDED), self._otherwise)
        time = record.time(b, self._otherwise)
        write = self._pcap_record if form == "pcap" else self._pcapng_block
        b.increase(self._filled, write(mould, time, size))

    def _pcap_record(self, tick: Value, time: Value, size: Value) -> Value:
        b = self.b
        seconds = b.udiv(time, LONG(10**9))
        b.leave_if(b.test(seconds, ">=", 1 << 32), self._otherwise)
        fraction = self._in_ticks(b.urem(time, LONG(10**9)), tick)
        return self._write([seconds, fraction, size, self._record.wire_length], size)

    def _pcapng_block(self, interface: Value, time: Value, size: Value) -> Value:
        b = self.b
        record = self._record
        since_offset = b.sub(time, record.column(b, Column.TIME_OFFSET))
        b.leave_if(b.test(since_offset, "<", 0, signed=True), self._otherwise)
        ticks = self._in_ticks(since_offset, record.column(b, Column.TICK))
        total = b.plus(padded(b, size), 32)
        high = b.lshr(ticks, LONG(32))
        end = self._write([LONG(pcapng.ENHANCED_PACKET), total, interface, high, ticks, size, record.wire_length], size)
        b.write(self._target, end, 4, LONG(0))  # the padding
        b.write(self._target, b.plus(total, -4), 4, total, record.order)
        return total

    def _in_ticks(self, nanoseconds: Value, tick: Value) -> Value:
        b = self.b
        b.leave_if(b.test(tick, "==", 0), self._otherwise)
        b.leave_if(b.test(b.urem(nanoseconds, tick), "!=", 0), self._otherwise)
        return b.udiv(nanoseconds, tick)

    def _write(self, words: list[Value], size: Value) -> Value:
        """The words, and then the packet. Gives where that ends."""
        b = self.b
        for index, word in enumerate(words):
            b.write(self._target, 4 * index, 4, word, self._record.order)
        b.copy_bytes(b.at(self._target, 4 * len(words)), self._record.data, size)
        return b.plus(size, 4 * len(words))
