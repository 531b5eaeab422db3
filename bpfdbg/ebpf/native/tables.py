"""`maps.table` in compiled code. Each table gets routines of its own, in which its sizes are constants.

A key is its 64-bit words, the last of them padded with zeros.
"""

from collections.abc import Sequence
from typing import NamedTuple

from bpfdbg.ebpf.maps.table import FREE, HEAD, IDLE, KEY, NEXT, SCATTER, STATE, Table
from bpfdbg.ebpf.native.coder import Cells, Coder, Long, routine, short_routine
from bpfdbg.ebpf.native.memory import change, remember
from bpfdbg.ebpf.native.workspace import TableRow


class CompiledTable(NamedTuple):
    offset: int
    """Of its TableRow in the workspace."""
    key_size: int
    value_size: int

    @property
    def shape(self) -> Table:
        return Table(self.key_size, self.value_size)

    def row(self, c: Coder) -> Cells:
        return c.at(TableRow, c.space.address + self.offset)

    def record(self, c: Coder, link: Long) -> Long:
        shape = self.shape
        number = link - 1
        page = c.read(self.row(c).pages + (number >> shape.page_bits) * 8)
        return page + (number & (1 << shape.page_bits) - 1) * shape.record_size

    def value(self, c: Coder, link: Long) -> Long:
        return self.record(c, link) + self.shape.value_at

    def key_of(self, c: Coder, link: Long) -> list[Long]:
        return self.key_at(c, self.record(c, link) + KEY)

    def key_at(self, c: Coder, host: Long) -> list[Long]:
        """Nothing past the key's end is read."""
        return [c.read(host + start, min(self.key_size - start, 8)) for start in range(0, self.key_size, 8)]


def _head_for(c: Coder, table: CompiledTable, key: Sequence[Long]) -> Long:
    """The cell at which its chain starts."""
    mixed = c.long(0)
    for word in key:
        mixed = (mixed ^ mixed >> 32 ^ word) * SCATTER
    bucket = (mixed >> 32) * table.row(c).capacity >> 32
    return table.record(c, bucket + 1) + HEAD


@short_routine
def find(c: Coder, table: CompiledTable, *key: Long) -> int:
    """The link to its record; 0 if there is none."""
    c.give_if(table.row(c).size.equals(0), 0)
    link = c.local(c.read(_head_for(c, table, key)))
    with c.repeating(lambda: link.now):
        record = table.record(c, link.now)
        c.give_if(c.all_equal(key, table.key_at(c, record + KEY)), link.now)
        link.set(c.read(record + NEXT))
    return 0


def add(c: Coder, table: CompiledTable, key: Sequence[Long]) -> Long:
    """A table that must grow for it is left to Python."""
    row = table.row(c)
    is_reused = row.free.differs(0)
    link = c.pick(is_reused, row.free, row.reached + 1)
    c.refuse_if(link > row.capacity)
    record = table.record(c, link)
    change(c, row.address_of("free"), c.pick(is_reused, c.read(record + NEXT), 0))
    change(c, row.address_of("reached"), c.pick(is_reused, row.reached, link))
    change(c, row.address_of("size"), row.size + 1)
    for index, word in enumerate(key):
        change(c, record + KEY + 8 * index, word)
    head = _head_for(c, table, key)
    change(c, record + STATE, IDLE)
    change(c, record + NEXT, c.read(head))
    change(c, head, link)
    return link


@routine
def remove(c: Coder, table: CompiledTable, link: Long) -> None:
    row = table.row(c)
    record = table.record(c, link)
    holder = c.local(_head_for(c, table, table.key_of(c, link)))
    with c.repeating(lambda: c.read(holder.now).differs(link)):
        holder.set(table.record(c, c.read(holder.now)) + NEXT)
    change(c, holder.now, c.read(record + NEXT))
    change(c, record + STATE, FREE)
    change(c, record + NEXT, row.free)
    change(c, row.address_of("free"), link)
    change(c, row.address_of("size"), row.size - 1)


@routine
def next_idle(c: Coder, table: CompiledTable) -> None:
    """Gives its link."""
    row = table.row(c)
    remember(c, row.address_of("hand"), 8)
    with c.repeating(lambda: c.long(1)):
        link = row.hand + 1
        row.hand = link % row.size
        state = table.record(c, link) + STATE
        c.give_if(c.read(state).equals(IDLE), link)
        change(c, state, IDLE)
