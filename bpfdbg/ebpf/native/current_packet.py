"""The packet as the program has changed it so far: the `Readable` of a condition, and the `Output` that is saved."""

from typing import NamedTuple

from bpfdbg.capture.links import TAG_SIZE
from bpfdbg.capture.views import TYPE_OFFSET
from bpfdbg.ebpf.native.coder import Coder, Long
from bpfdbg.ebpf.native.memory import copy_packet
from bpfdbg.machine.algebra import Truth, Value
from bpfdbg.machine.native.builder import Block, Builder
from bpfdbg.machine.native.records import Record
from bpfdbg.machine.native.views import Seen


class CurrentPacket(NamedTuple):
    c: Coder
    seen: Seen
    """As it was at the start."""

    @property
    def captured(self) -> Value:
        return self.c.space.captured.value

    def load(self, b: Builder, offset: Value, size: int, outside: Block) -> Value:
        space = self.c.space
        b.leave_if((Long(b, offset) + size > space.captured).truth, outside)
        return b.read(self.c.pointer(space.data), offset, size)

    def is_touched(self) -> Truth:
        return (self.c.space.is_touched | self.c.space.has_events).truth

    def has_events(self) -> Truth:
        return self.c.space.has_events.truth

    def rewritten(self, record: Record) -> Record:
        c = self.c
        tpid = Long(c.b, self.seen.tpid)
        with c.when(tpid):
            _put_tag_back(c, tpid, Long(c.b, self.seen.tci))
        data = c.pointer(c.space.data)
        return record._replace(data=data, captured=self.captured, wire_length=c.space.length.value)


def _put_tag_back(c: Coder, tpid: Long, tci: Long) -> None:
    """Into the bytes of an Ethernet frame, once the program has ended."""
    space = c.space
    c.refuse_if((space.headroom < TAG_SIZE) | (space.captured < TYPE_OFFSET))
    copy_packet(c)
    c.copy(space.data - TAG_SIZE, space.data, TYPE_OFFSET)
    space.data -= TAG_SIZE
    c.b.write(c.pointer(space.data), TYPE_OFFSET, TAG_SIZE, (tpid << 16 | tci).value)
    space.captured += TAG_SIZE
    space.length += TAG_SIZE
