"""Whether an earlier state covers a later one: if the earlier is safe from here on, then so is the later."""

from enum import Enum, auto

from bpfdbg.ebpf.instructions import REGISTERS
from bpfdbg.ebpf.verifier.numbers import Number
from bpfdbg.ebpf.verifier.places import PLACES_PER_FRAME, UNTRACED
from bpfdbg.ebpf.verifier.stack import EMPTY
from bpfdbg.ebpf.verifier.state import Frame, StackSlot, State
from bpfdbg.ebpf.verifier.values import ANY_SCALAR, IN_PACKET, Pointer, Scalar, Value

_ALL_PLACES = -1


class Rigour(Enum):
    NEEDED = auto()  # what the earlier state's paths needed must lie within the earlier bounds
    WITHIN = auto()  # everything must, since some of those paths are still open
    SAME = auto()  # everything must be as it was


class Checkpoint:
    __slots__ = ("_live_slots", "hits", "marks", "misses", "state")

    def __init__(self, state: State) -> None:
        self.state = state
        self.marks = state.marks
        self.hits = 0
        self.misses = 0
        self._live_slots: int | None = None

    def live_slots(self) -> int:
        """To be asked only once its marks are final. It is kept, since what later paths read does not concern it."""
        if self._live_slots is None:
            self._live_slots = self.state.invocation.live_at(self.state.pc)
        return self._live_slots


class StateComparison:
    """Ids may differ between the two states, so long as they pair up."""

    def __init__(self, live: dict[int, frozenset[int]], strict: bool) -> None:
        self._live = live
        self._strict = strict
        self._pairs: dict[int, int] = {}
        self._exact = False
        self._read = 0
        self._relied_on = 0

    def covers(self, checkpoint: Checkpoint, later: State, rigour: Rigour) -> bool:
        """The two are at the same pc, inside the same calls."""
        earlier = checkpoint.state
        marks = checkpoint.marks
        self._pairs = {}
        self._exact = rigour is Rigour.SAME
        self._read = checkpoint.live_slots() if rigour is Rigour.NEEDED else _ALL_PLACES
        is_traced = rigour is Rigour.NEEDED and not marks.relied_on & UNTRACED
        self._relied_on = marks.relied_on if is_traced else _ALL_PLACES
        pc = later.pc
        for depth in range(later.depth, -1, -1):
            old, new = earlier.frames[depth], later.frames[depth]
            if old.turns > new.turns or not self._frame(old, new, pc, depth * PLACES_PER_FRAME):
                return False
            pc = new.invocation.call_pc
        return self._holdings(earlier, later)

    def _frame(self, old: Frame, new: Frame, pc: int, base: int) -> bool:
        """`base` is the number of the frame's first place."""
        relied_on = self._relied_on >> base
        for register in self._live[pc]:
            if not self._value(old.registers[register], new.registers[register], relied_on >> register & 1):
                return False
        relied_on >>= REGISTERS
        read = self._read >> (base + REGISTERS)
        for index, slot in old.stack.items():
            if read >> index & 1 and not self._slot(slot, new.stack.get(index, EMPTY), relied_on >> index & 1):
                return False
        return not self._exact or old.stack.keys() == new.stack.keys()

    def _holdings(self, earlier: State, later: State) -> bool:
        if len(earlier.references) != len(later.references):
            return False
        if not all(map(self._paired, earlier.references, later.references)):
            return False
        if earlier.lock is None or later.lock is None:
            return earlier.lock is later.lock
        return earlier.lock.map == later.lock.map and self._paired(earlier.lock.id, later.lock.id)

    def _paired(self, old: int, new: int) -> bool:
        if not old or not new:
            return old == new
        if old not in self._pairs and new in self._pairs.values():
            return False
        return self._pairs.setdefault(old, new) == new

    def _slot(self, old: StackSlot, new: StackSlot, relied_on: int) -> bool:
        if old.zeros & ~new.zeros or (self._strict and old.written & ~new.written):
            return False
        if self._exact and (old.size, old.zeros, old.written) != (new.size, new.zeros, new.written):
            return False
        if old.value is None:
            return True
        if new.value is None and old.size == 8 and not new.zeros:
            return self._value(old.value, ANY_SCALAR, relied_on)
        return old.size == new.size and self._value(old.value, new.value, relied_on)

    def _value(self, old: Value | None, new: Value | None, relied_on: int) -> bool:
        if type(old) is Scalar:
            if type(new) is not Scalar:
                return False
            return not relied_on or self._scalar(old, new)
        if old is None:
            return new is None or not self._exact
        assert isinstance(old, Pointer)
        if old is new and not old.id and not old.reference:
            return True
        return type(new) is Pointer and self._pointer(old, new)

    def _number(self, old: Number, new: Number) -> bool:
        return old == new or (not self._exact and old.covers(new))

    def _scalar(self, old: Scalar, new: Scalar) -> bool:
        if not self._number(old.number, new.number):
            return False
        if not old.link:
            return not self._exact or not new.link
        link = new.link or -1 - len(self._pairs)  # a number without one is linked only to itself
        return old.delta == new.delta and self._paired(old.link, link)

    def _pointer(self, old: Pointer, new: Pointer) -> bool:
        if old.region is not new.region or old.offset != new.offset or old.map is not new.map:
            return False
        if old.frame != new.frame or old.nullable != new.nullable:
            return False
        may_be_longer = old.region in IN_PACKET and old.reach >= 0 and not self._exact
        if new.reach < old.reach or (new.reach > old.reach and not may_be_longer):
            return False
        if not self._number(old.variable, new.variable):
            return False
        return self._paired(old.id, new.id) and self._paired(old.reference, new.reference)
