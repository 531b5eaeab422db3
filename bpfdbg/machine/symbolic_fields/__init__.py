"""Named fields over an `Algebra`: what `capture.dissect` does with bytes, for the native engine and the solver.

Start at `SymbolicHeaders` below. `walker` lays headers over the bytes, and `protocols` says which follows which. A
field that may lie beyond the headers that they follow is undecided, never missing.
"""

from typing import NamedTuple

from bpfdbg.capture.dissect.layout import Slot
from bpfdbg.machine.algebra import Truth, Value
from bpfdbg.machine.fields import bits_in_part
from bpfdbg.machine.symbolic_fields.protocols import follow_link
from bpfdbg.machine.symbolic_fields.walker import FrameBytes, SymbolicWalker, Waypoint, first_slot
from bpfdbg.text.tree import PacketField


class FoundField(NamedTuple):
    value: Value
    is_there: Truth
    is_undecided: Truth
    """The other two mean nothing."""


class SymbolicHeaders:
    def __init__(self, frame: FrameBytes) -> None:
        self._walker = SymbolicWalker(frame)
        follow_link(self._walker)

    def find(self, wanted: PacketField) -> FoundField:
        walker = self._walker
        algebra = walker.algebra
        layer, _, word = wanted.name.rpartition(".")
        of_layer = [(header, point) for header, point in walker.headers if header.layer == layer]
        places = [(point, first_slot(header, word)) for header, point in of_layer if word in header.slot_named]
        if wanted.name in walker.payloads and wanted.part is not None:
            places = [(walker.payloads[wanted.name], Slot(0, wanted.part.stop))]
        value = algebra.constant(0, wanted.type.bits)
        if not places:
            has_layer = walker.any_of(point.guard for _, point in of_layer)
            return FoundField(value, walker.never, walker.any_of([has_layer, walker.strays]))
        is_there = walker.never
        for point, slot in reversed(places):
            here, is_here = self._field_at(point, slot, wanted)
            value = algebra.select(point.guard, here, value)
            is_further_in = algebra.both(algebra.negated(point.guard), is_there)
            is_there = walker.any_of([algebra.both(point.guard, is_here), is_further_in])
        is_met = walker.any_of(point.guard for point, _ in places)
        return FoundField(value, is_there, algebra.both(walker.strays, algebra.negated(is_met)))

    def _field_at(self, point: Waypoint, slot: Slot, wanted: PacketField) -> tuple[Value, Truth]:
        walker = self._walker
        algebra = walker.algebra
        size = slot.stop - slot.start
        part = wanted.part
        if part is None:
            taken = slot
        elif part.stop > size:
            return algebra.constant(0, wanted.type.bits), walker.never
        else:
            taken = Slot(slot.start + part.start, slot.start + part.stop, bits_in_part(slot.bits, size, part))
        is_within = algebra.test(walker.plus(point.at, slot.stop), "<=", point.limit)
        is_captured = algebra.test(walker.plus(point.at, taken.stop), "<=", walker.frame.captured)
        return walker.read(point, taken, wanted.type.bits), algebra.both(is_within, is_captured)
