"""Code that steps from one capture record to the next. It accepts no record that the Python readers would not."""

from typing import NamedTuple

from bpfdbg.capture import pcap, pcapng
from bpfdbg.machine.algebra import Value
from bpfdbg.machine.native.builder import LONG, Block, Builder
from bpfdbg.machine.native.plan import Column, Framing

_LINES_AHEAD = range(1536, 1792, 64)
"""Cache lines to fetch at each record. The processor cannot foresee the walk: each record says where the next is."""
_TRAILER_SIZE = 4
_HEAD_SIZES = {
    pcapng.ENHANCED_PACKET: pcapng.DATA_AT,
    pcapng.OBSOLETE_PACKET: pcapng.DATA_AT,
    pcapng.SIMPLE_PACKET: pcapng.SIMPLE_DATA_AT,
}
"""What comes before the packet's bytes in each kind of block. The last word of it is the wire length."""


class Walk(NamedTuple):
    buffer: Value
    start: Value
    """A variable: the offset of the record at hand, never past `end`."""
    end: Value
    interfaces: Value
    interface_count: Value
    again: Block
    needs_data: Block
    hands_over: Block


class PacketOptions(NamedTuple):
    """`block[start:end]` holds those of a pcapng packet."""

    block: Value
    start: Value
    end: Value
    order: str

    def flags(self, b: Builder) -> Value:
        """`Packet.flags`."""
        flags = b.variable(LONG(0))
        position = b.variable(self.start)
        again = b.new_block("option")
        done = b.new_block("options_read")
        b.branch(again)
        b.position_at_end(again)
        start = b.load(position)
        value_start = b.plus(start, 4)
        b.go_if(b.test(value_start, ">", self.end), done)
        code = b.read(self.block, start, 2, self.order)
        size = b.read(self.block, b.plus(start, 2), 2, self.order)
        b.go_if(b.test(code, "==", pcapng.END_OF_OPTIONS), done)
        b.leave_if(b.test(b.add(value_start, size), ">", self.end), done)
        with b.if_then(b.test(code, "==", pcapng.FLAGS_OPTION)):
            value = b.read(self.block, value_start, 4, self.order)  # at worst, that is the block's trailer
            b.store(b.select(b.test(size, "==", 4), value, LONG(0)), flags)
        b.store(b.add(value_start, padded(b, size)), position)
        b.branch(again)
        b.position_at_end(done)
        return b.load(flags)


class Record(NamedTuple):
    """`captured` bytes at `data` lie inside the filled part of the buffer."""

    data: Value
    captured: Value
    wire_length: Value
    interface: Value
    """Its row in the table."""
    following: Value
    beginning: Value
    """The address of the record itself."""
    order: str
    options: PacketOptions | None = None
    """None in a pcap file."""

    def column(self, b: Builder, column: Column) -> Value:
        return _column(b, self.interface, column)

    def time(self, b: Builder, hands_over: Block) -> Value:
        tick = self.column(b, Column.TICK)
        if self.options is None:
            seconds = b.read(self.beginning, 0, 4, self.order)
            fraction = b.read(self.beginning, 4, 4, self.order)
            return b.add(b.mul(seconds, LONG(10**9)), b.mul(fraction, tick))
        time = b.variable(LONG(0))
        with b.if_then(b.test(b.read(self.beginning, 0, 4, self.order), "!=", pcapng.SIMPLE_PACKET)):
            high = b.read(self.beginning, 12, 4, self.order)
            low = b.read(self.beginning, 16, 4, self.order)
            ticks = b.or_(b.shl(high, LONG(32)), low)
            b.leave_if(b.test(ticks, ">=", self.column(b, Column.TOO_MANY_TICKS)), hands_over)
            b.store(b.add(b.mul(ticks, tick), self.column(b, Column.TIME_OFFSET)), time)
        b.leave_if(b.test(b.load(time), "<", 0, signed=True), hands_over)
        return b.load(time)


def next_record(b: Builder, framing: Framing, walk: Walk) -> Record:
    for distance in _LINES_AHEAD:
        b.prefetch(b.at(walk.buffer, b.plus(b.load(walk.start), distance)))
    if framing.record_size:
        return _pcap_record(b, framing, walk)
    return _pcapng_record(b, framing.order, walk)


def _interface(b: Builder, walk: Walk, index: Value) -> Value:
    """Its row in the table."""
    b.leave_if(b.test(index, ">=", walk.interface_count), walk.hands_over)
    return b.at(walk.interfaces, b.mul(index, LONG(len(Column))))


def _column(b: Builder, row: Value, column: Column) -> Value:
    return b.load(b.at(row, int(column)))


def padded(b: Builder, size: Value) -> Value:
    return b.masked(b.plus(size, 3), ~3)


def _pcap_record(b: Builder, framing: Framing, walk: Walk) -> Record:
    start = b.load(walk.start)
    data = b.plus(start, framing.record_size)
    b.leave_if(b.test(data, ">", walk.end), walk.needs_data)
    captured, wire_length = _pcap_lengths(b, framing, walk.buffer, start)
    b.leave_if(b.test(captured, ">", pcap.LARGEST_PACKET), walk.hands_over)
    following = b.add(data, captured)
    b.leave_if(b.test(following, ">", walk.end), walk.needs_data)
    interface = _interface(b, walk, LONG(0))
    kept = b.smaller(captured, _column(b, interface, Column.SNAPLEN))
    beginning = b.at(walk.buffer, start)
    return Record(b.at(walk.buffer, data), kept, wire_length, interface, following, beginning, framing.order)


def _pcap_lengths(b: Builder, framing: Framing, buffer: Value, start: Value) -> tuple[Value, Value]:
    """As captured and on the wire. Some old files have them the other way round."""
    first = b.read(buffer, b.plus(start, 8), 4, framing.order)
    second = b.read(buffer, b.plus(start, 12), 4, framing.order)
    if framing.exchanged == "never":
        return first, second
    if framing.exchanged == "always":
        return second, first
    exchange = b.test(first, ">", second)
    return b.select(exchange, second, first), b.select(exchange, first, second)


def _pcapng_record(b: Builder, order: str, walk: Walk) -> Record:
    start = b.load(walk.start)
    block = b.at(walk.buffer, start)
    b.leave_if(b.test(b.plus(start, pcapng.EMPTY_BLOCK), ">", walk.end), walk.needs_data)
    kind = b.read(block, 0, 4, order)
    size = b.read(block, 4, 4, order)
    b.leave_if(b.is_one_of(kind, (pcapng.SECTION, pcapng.INTERFACE)), walk.hands_over)
    body_size = b.plus(size, -pcapng.EMPTY_BLOCK)  # of a block that is too small, this wraps round
    b.leave_if(b.test(body_size, ">", pcapng.MAX_BLOCK - pcapng.EMPTY_BLOCK), walk.hands_over)
    b.leave_if(b.test(b.masked(size, 3), "!=", 0), walk.hands_over)
    following = b.add(start, size)
    b.leave_if(b.test(following, ">", walk.end), walk.needs_data)
    trailer = b.read(block, b.plus(size, -_TRAILER_SIZE), 4, order)
    b.leave_if(b.test(trailer, "!=", size), walk.hands_over)

    other_block = b.new_block("other_block")
    with b.goto_block(other_block):
        b.store(following, walk.start)
        b.branch(walk.again)
    head = _packet_head(b, order, walk, block, size, kind, other_block)

    used = b.plus(b.add(head.size, head.captured), _TRAILER_SIZE)
    b.leave_if(b.test(used, ">", size), walk.hands_over)
    interface = _interface(b, walk, head.interface)
    data = b.at(walk.buffer, b.add(start, head.size))
    options_end = b.plus(size, -_TRAILER_SIZE)
    is_simple = b.test(kind, "==", pcapng.SIMPLE_PACKET)
    options_start = b.select(is_simple, options_end, b.add(head.size, padded(b, head.captured)))
    options = PacketOptions(block, options_start, options_end, order)
    return Record(data, head.captured, head.wire_length, interface, following, block, order, options)


class _PacketHead(NamedTuple):
    size: Value
    captured: Value
    wire_length: Value
    interface: Value


def _packet_head(
    b: Builder, order: str, walk: Walk, block: Value, size: Value, found: Value, other: Block
) -> _PacketHead:
    """Of a block of the kind `found`. If that holds no packet, the code goes to `other`."""
    slots = [b.variable(LONG(0)) for _ in _PacketHead._fields]
    framed = b.new_block("framed")
    by_kind = b.switch(found, other)
    for kind, head_size in _HEAD_SIZES.items():
        b.begin_case(by_kind, kind)
        b.leave_if(b.test(size, "<", head_size + _TRAILER_SIZE), walk.hands_over)
        wire_length = b.read(block, head_size - 4, 4, order)
        if kind == pcapng.SIMPLE_PACKET:
            interface = LONG(0)
            snaplen = _column(b, _interface(b, walk, interface), Column.SNAPLEN)
            captured = b.smaller(wire_length, snaplen)
        else:
            interface = b.read(block, 8, 4 if kind == pcapng.ENHANCED_PACKET else 2, order)
            captured = b.read(block, 20, 4, order)
        for value, slot in zip(_PacketHead(LONG(head_size), captured, wire_length, interface), slots, strict=True):
            b.store(value, slot)
        b.branch(framed)
    b.position_at_end(framed)
    return _PacketHead(*map(b.load, slots))
