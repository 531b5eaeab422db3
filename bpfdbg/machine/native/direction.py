"""Code for `capture.direction`. A packet with no recorded direction is handed over, since it calls for a note."""

from bpfdbg.capture.direction import FIELDS, FLAGS, Direction
from bpfdbg.capture.links import DIRECTION_MASK
from bpfdbg.machine.algebra import Truth
from bpfdbg.machine.native.builder import LONG, Block, Builder
from bpfdbg.machine.native.records import Record


def goes_other_way(b: Builder, direction: Direction, link: int, record: Record, hands_over: Block) -> Truth:
    if field := FIELDS.get(link):
        b.leave_if(b.test(record.captured, "<", field.offset + field.size), hands_over)
        value = b.read(record.data, field.offset, field.size)
        return b.test(value, "==" if direction is Direction.IN else "!=", field.outgoing)
    flags = record.options.flags(b) if record.options else LONG(0)
    recorded = b.masked(flags, DIRECTION_MASK)
    b.leave_if(b.negated(b.is_one_of(recorded, tuple(FLAGS.values()))), hands_over)
    return b.test(recorded, "!=", FLAGS[direction])
