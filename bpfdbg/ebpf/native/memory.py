"""From the program's addresses to the host's. Every access goes through here, and one outside its object is refused.

The capture's buffer is never written: a packet is copied before its first change. What is overwritten in a map goes
into a journal, from which it is put back if the packet is refused.
"""

from bpfdbg.ebpf.engine.buffer import XDP_HEADROOM
from bpfdbg.ebpf.engine.regions import FIRST_FREE_ADDRESS, FIRST_STACK, REGION_SPACING
from bpfdbg.ebpf.instructions import STACK_SIZE
from bpfdbg.ebpf.native import watches
from bpfdbg.ebpf.native.coder import Cells, Coder, Long, routine, short_routine
from bpfdbg.ebpf.native.workspace import MAX_VALUES, MAX_WRITES, RING_ROOM, FoundValue, MapRow, Overwritten

_FIRST_VALUE = FIRST_FREE_ADDRESS + REGION_SPACING
_LOWEST_ON_STACK = FIRST_STACK - STACK_SIZE


def fits(offset: Long, size: Long | int, room: Long | int) -> Long:
    """For a size from 1 to 2**32, and any offset."""
    return (offset < room) & (offset + size <= room)


# The packet


def packet_to_read(c: Coder, offset: Long, size: Long | int) -> Long:
    c.refuse_if(~fits(offset, size, c.space.captured))
    watches.refuse_if_bytes_watched(c, offset, size)
    return c.space.data + offset


def packet_to_write(c: Coder, offset: Long, size: Long | int) -> Long:
    copy_packet(c)
    return packet_to_read(c, offset, size)


@routine
def copy_packet(c: Coder) -> None:
    """For whatever is about to change it."""
    space = c.space
    space.is_touched = 1
    with c.when(space.is_copied.equals(0)):
        data = space.copy + XDP_HEADROOM
        c.clear(space.copy, XDP_HEADROOM)
        c.copy(data, space.data, space.captured)
        space.data = data
        space.is_copied = 1


# Any object but the context


@short_routine
def to_read(c: Coder, address: Long, size: Long) -> Long:
    _give_if_on_stack(c, address, size)
    give_if_in_packet(c, address, size)
    return _value_to_read(c, address, size)


@routine
def _value_to_read(c: Coder, address: Long, size: Long) -> Long:
    value, offset = _value_holding(c, address, size)
    return value.host + offset


@routine
def to_write(c: Coder, address: Long, size: Long) -> Long:
    _give_if_on_stack(c, address, size)
    offset = address - c.space.start
    with c.when(offset < c.space.captured):
        c.give(packet_to_write(c, offset, size))
    value, offset = _value_holding(c, address, size)
    c.refuse_if(offset + size > value.writable_size)
    watches.refuse_if_global_watched(c, value, offset, size)
    need_writable(c, c.at(MapRow, value.row))
    host = value.host + offset
    remember(c, host, size)
    return host


def _give_if_on_stack(c: Coder, address: Long, size: Long) -> None:
    distance = address - _LOWEST_ON_STACK
    frame = distance >> 32
    offset = distance & REGION_SPACING - 1
    with c.when((frame <= c.space.depth) & (offset + size <= STACK_SIZE)):
        c.give(c.space.stacks + frame * STACK_SIZE + offset)


def give_if_in_packet(c: Coder, address: Long, size: Long) -> None:
    offset = address - c.space.start
    with c.when(fits(offset, size, c.space.captured)):
        watches.refuse_if_bytes_watched(c, offset, size)
        c.give(c.space.data + offset)


# The values of maps


def _value_holding(c: Coder, address: Long, size: Long) -> tuple[Cells, Long]:
    """The FoundValue, and the offset in it."""
    distance = address - _FIRST_VALUE
    index = distance >> 32
    offset = distance & REGION_SPACING - 1
    c.refuse_if(index >= c.space.value_count)
    value = c.at(FoundValue, c.space.values, index)
    c.refuse_if(offset + size > value.size)
    return value, offset


def _is_reservation(c: Coder, value: Cells) -> Long:
    return value.host - c.space.ring < RING_ROOM


def need_value(c: Coder, address: Long) -> None:
    value, _ = _value_holding(c, address, c.long(1))
    c.refuse_if(_is_reservation(c, value))


def reservation_address(c: Coder, row: Long, host: Long, size: Long) -> Long:
    """A ring has no records, so its host address does for a link."""
    return value_address(c, row, host, host, size, size)


def release(c: Coder, address: Long) -> None:
    value, offset = _value_holding(c, address, c.long(1))
    c.refuse_if(offset.differs(0) | ~_is_reservation(c, value))
    detach(c, value.row, value.link)


@short_routine
def value_address(c: Coder, row: Long, link: Long, host: Long, size: Long, writable_size: Long) -> Long:
    """As the interpreter's: the same one for as long as the entry stays."""
    count = c.space.value_count
    with c.counting(0, count) as index:
        value = c.at(FoundValue, c.space.values, index)
        c.give_if(value.link.equals(link) & value.row.equals(row), (index << 32) + _FIRST_VALUE)
    c.refuse_if(count.equals(MAX_VALUES))
    value = c.at(FoundValue, c.space.values, count)
    value.row = row
    value.link = link
    value.host = host
    value.size = size
    value.writable_size = writable_size
    c.space.value_count = count + 1
    return (count << 32) + _FIRST_VALUE


@routine
def detach(c: Coder, row: Long, link: Long) -> None:
    """An entry leaves its map. Only the interpreter can go on using a pointer to it."""
    with c.counting(0, c.space.value_count) as index:
        value = c.at(FoundValue, c.space.values, index)
        with c.when(value.link.equals(link) & value.row.equals(row)):
            value.link = 0
            value.size = 0
            value.writable_size = 0


def need_writable(c: Coder, row: Cells) -> None:
    with c.when(row.writable.equals(0)):
        row.was_wanted = 1
        c.refuse()


# The journal


@short_routine
def remember(c: Coder, host: Long, size: Long) -> None:
    """Notes the whole cells that hold these bytes, which are about to change."""
    with c.counting(host & ~7, host + size, 8) as cell:
        count = c.space.write_count
        c.refuse_if(count.equals(MAX_WRITES))
        entry = c.at(Overwritten, c.space.journal, count)
        entry.host = cell
        entry.old = c.read(cell)
        c.space.write_count = count + 1


@routine
def change(c: Coder, cell: Long, content: Long) -> None:
    remember(c, cell, 8)
    c.write(cell, content)


def take_back(c: Coder) -> None:
    space = c.space
    with c.repeating(lambda: space.write_count):
        space.write_count -= 1
        entry = c.at(Overwritten, space.journal, space.write_count)
        c.write(entry.host, entry.old)
