"""Laying headers over bytes that are not known yet. The walk goes every way at once, each under its own guard.

It does not ask whether the bytes that steer it were captured, since any field that they lead to lies after them.
Offsets count from the start of the frame, in 32 bits.
"""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

from bpfdbg.capture.dissect.layout import Header, Slot
from bpfdbg.machine.algebra import Algebra, Truth, Value

_UNLIMITED = 0x7FFFFFFF


class FrameBytes(Protocol):
    """A packet from its link header on."""

    @property
    def algebra(self) -> Algebra: ...

    @property
    def link(self) -> int: ...

    @property
    def is_raw(self) -> Truth:
        """Although the link type is Ethernet, this packet starts with its IP header."""

    @property
    def captured(self) -> Value: ...

    def read(self, offset: Value, size: int) -> Value:
        """1, 2 or 4 bytes, in 32 bits. It may be anything if they were not captured."""


class Waypoint(NamedTuple):
    """A place that the walk gets to if `guard` holds."""

    guard: Truth
    at: Value
    limit: Value
    """Where the innermost length field says that the packet ends."""


class SymbolicWalker:
    def __init__(self, frame: FrameBytes) -> None:
        self.frame = frame
        self.algebra = frame.algebra
        self.always = self.algebra.test(self.word(0), "==", 0)
        self.never = self.algebra.negated(self.always)
        self.start = Waypoint(self.always, self.word(0), self.word(_UNLIMITED))
        self.headers: list[tuple[Header, Waypoint]] = []
        """Outermost first."""
        self.payloads: dict[str, Waypoint] = {}
        self.strays = self.never
        """The packet has headers that the walk does not follow."""

    # Moving on

    def enter(self, point: Waypoint, header: Header) -> Waypoint:
        """Gives the place after its fixed part."""
        self.headers.append((header, point))
        return point._replace(at=self.plus(point.at, header.size))

    def stray(self, point: Waypoint) -> None:
        self.strays = self.any_of([self.strays, self.algebra.both(point.guard, self.has(point, 1))])

    def provided(self, point: Waypoint, *truths: Truth) -> Waypoint:
        guard = point.guard
        for truth in truths:
            guard = self.algebra.both(guard, truth)
        return point._replace(guard=guard)

    def merged(self, one: Waypoint, otherwise: Waypoint) -> Waypoint:
        select = self.algebra.select
        guard = self.any_of([one.guard, otherwise.guard])
        return Waypoint(guard, select(one.guard, one.at, otherwise.at), select(one.guard, one.limit, otherwise.limit))

    def stretched(self, point: Waypoint, header: Header, size: Value) -> Waypoint:
        """The place after a header that says how long it is."""
        after = point._replace(at=self.algebra.calculate(point.at, "+", size))
        return self.provided(after, self.algebra.test(size, ">=", header.size))

    def carrying(self, point: Waypoint, length: Value, before: Value | int) -> Waypoint:
        """Within a length that also counts that many bytes before the point. One shorter than those is no length."""
        algebra = self.algebra
        counted = self.word(before) if isinstance(before, int) else before
        end = algebra.calculate(point.at, "+", algebra.calculate(length, "-", counted))
        is_tighter = algebra.both(algebra.test(length, ">=", counted), algebra.test(end, "<", point.limit))
        return point._replace(limit=algebra.select(is_tighter, end, point.limit))

    def showing(self, point: Waypoint, header: Header, word: str) -> tuple[Waypoint, Value]:
        """Provided that there is room for the header, and that this field of it was captured; with its value."""
        algebra = self.algebra
        end = algebra.select(algebra.test(point.limit, "==", _UNLIMITED), self.frame.captured, point.limit)
        has_room = algebra.test(self.plus(point.at, header.size), "<=", end)
        shown = self.provided(point, has_room, self.has(point, first_slot(header, word).stop))
        return shown, self.value(point, header, word)

    # Reading

    def has(self, point: Waypoint, size: int) -> Truth:
        algebra = self.algebra
        end = self.plus(point.at, size)
        return algebra.both(algebra.test(end, "<=", point.limit), algebra.test(end, "<=", self.frame.captured))

    def equals(self, point: Waypoint, header: Header, word: str, value: int) -> Truth:
        return self.algebra.test(self.value(point, header, word), "==", value)

    def value(self, point: Waypoint, header: Header, word: str) -> Value:
        return self.read(point, first_slot(header, word), 32)

    def read(self, point: Waypoint, slot: Slot, bits: int) -> Value:
        algebra = self.algebra
        value = algebra.constant(0, bits)
        start = slot.start
        while start < slot.stop:
            size = next(each for each in (4, 2, 1) if start + each <= slot.stop)
            piece = algebra.resized(self.frame.read(self.plus(point.at, start), size), bits)
            start += size
            placed = algebra.calculate(piece, "<<", algebra.constant(8 * (slot.stop - start), bits))
            value = algebra.calculate(value, "|", placed)
        if slot.bits is None:
            return value
        return algebra.calculate(algebra.masked(value, slot.bits), ">>", algebra.constant(slot.shift, bits))

    def word(self, value: int) -> Value:
        return self.algebra.constant(value, 32)

    def plus(self, offset: Value, amount: int) -> Value:
        return self.algebra.calculate(offset, "+", self.word(amount))

    def any_of(self, truths: Iterable[Truth]) -> Truth:
        none = self.always
        for truth in truths:
            none = self.algebra.both(none, self.algebra.negated(truth))
        return self.algebra.negated(none)


def first_slot(header: Header, word: str) -> Slot:
    return next(slot for name, slot in header.slots if name == word)
