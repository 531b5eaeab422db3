"""Which registers and stack slots may still be read. The others do not count when two states are compared.

The registers are worked out before any path is followed. Only a path can tell which slot an instruction touches, so
an Invocation learns that as paths are followed. Like Linux, it then forgets which path taught it. That prunes less than
it could, and so counts the steps that Linux counts.
"""

from collections.abc import Callable, Iterator

from bpfdbg.ebpf.instructions import ARGUMENTS, REGISTERS, Kind
from bpfdbg.ebpf.verifier.flow import Flow
from bpfdbg.ebpf.verifier.places import register_place
from bpfdbg.ebpf.verifier.steps import WalkStep

Spot = tuple["Invocation", int]
"""A pc, as one chain of calls reaches it."""

_ALL_REGISTERS = frozenset(range(REGISTERS))


def live_registers(flow: Flow, watched: frozenset[int]) -> dict[int, frozenset[int]]:
    """For each pc, the registers that may be read before they are written. All count as read at `watched`."""
    live: dict[int, frozenset[int]] = dict.fromkeys(flow.steps, frozenset())
    pending = dict.fromkeys(flow.steps)
    while pending:
        pc, _ = pending.popitem()
        read, written = _registers_used(flow.steps[pc])
        for following in flow.after[pc]:
            read |= live[following] - written
        needed = _ALL_REGISTERS if pc in watched else _ALL_REGISTERS & read
        if needed != live[pc]:
            live[pc] = needed
            pending |= dict.fromkeys(flow.before[pc])
    return live


def _registers_used(step: WalkStep) -> tuple[set[int], set[int]]:
    """Those that it reads, and those that it writes without reading them."""
    op = step.op
    operand = {step.src} if op.from_register else set()
    match op.kind:
        case Kind.COMPUTE if op.operator == "=":
            return operand, {step.dst}
        case Kind.ATOMIC if op.operator == "cmpxchg":
            return {0, step.dst, *operand}, set()
        case Kind.COMPUTE | Kind.SWAP | Kind.STORE | Kind.BRANCH | Kind.ATOMIC:
            return {step.dst, *operand}, set()
        case Kind.WIDE_LOAD:
            return set(), {step.dst}
        case Kind.LOAD:
            return {step.src}, {step.dst}
        case Kind.PACKET_LOAD:
            return set(_ALL_REGISTERS), set()  # it needs only two, but this is how Linux counts, and so prunes
        case Kind.CALL:
            count = len(step.helper.arguments) if step.helper else len(ARGUMENTS)
            return set(ARGUMENTS[:count]), {0, *ARGUMENTS}
        case Kind.EXIT:
            return {0}, set()
    return set(), set()


class Invocation:
    """A function, as one chain of calls reaches it. All the paths through those calls share it."""

    def __init__(self, flow: Flow, start: int, caller: "Invocation | None" = None, call_pc: int = -1) -> None:
        self.start = start
        self.call_pc = call_pc
        self.depth: int = caller.depth + 1 if caller else 0
        self.is_callback = caller is not None and flow.steps[call_pc].calls_back
        self.return_pc = call_pc if self.is_callback else call_pc + 1
        self._flow = flow
        self._caller = caller
        self._callees: dict[int, dict[int, Invocation]] = {}
        self._reads: dict[int, int] = {}
        self._overwrites: dict[int, int] = {}
        self._live: dict[int, int] = {}
        """These three give a set of places for each pc."""
        self._changed: list[Spot] = caller._changed if caller else []
        """Where `_live` is out of date. It is one list for the whole chain."""

    def callee(self, call_pc: int, start: int) -> "Invocation":
        callees = self._callees.setdefault(call_pc, {})
        if start not in callees:
            callees[start] = Invocation(self._flow, start, self, call_pc)
            self._changed += [(self, call_pc), *callees[start]._returns()]
        return callees[start]

    def note_read(self, pc: int, place: int) -> None:
        if not self._reads.get(pc, 0) & place:
            self._reads[pc] = self._reads.get(pc, 0) | place
            self._changed.append((self, pc))

    def note_store(self, pc: int, place: int) -> None:
        """`place` is the slot that it fills whole, or 0. It counts only if that is the same on every path."""
        before = self._overwrites.get(pc)
        if before not in (place, 0):
            self._overwrites[pc] = place if before is None else 0
            self._changed.append((self, pc))

    def live_at(self, pc: int) -> int:
        """The places of the slots that may still be read."""
        if self._changed:
            # Losses and gains spread apart, since together they could chase each other round a loop.
            _spread(self._changed.copy(), int.__and__)
            _spread(self._changed, int.__or__)
        return self._live.get(pc, 0)

    def _returns(self) -> list[Spot]:
        return [(self, pc) for pc in self._flow.ways_out[self.start]]

    def _needed(self, pc: int) -> int:
        callees = self._callees.get(pc, {})
        needed = 0
        for callee in callees.values():
            callers_places = register_place(callee.depth, 0) - 1
            needed |= callee._live.get(callee.start, 0) & callers_places
        if not callees or self._flow.steps[pc].calls_back:
            for following in self._flow.after[pc]:
                needed |= self._live.get(following, 0)
        if self._caller and pc in self._flow.ways_out[self.start]:
            needed |= self._caller._live.get(self.return_pc, 0)
        return needed & ~self._overwrites.get(pc, 0) | self._reads.get(pc, 0)

    def _leading_to(self, pc: int) -> Iterator[Spot]:
        for earlier in self._flow.before[pc]:
            yield self, earlier
        if self._caller and pc == self.start:
            yield self._caller, self.call_pc
        for call_pc in (pc - 1, pc):  # a function returns to after its call, and a callback to the call itself
            for callee in self._callees.get(call_pc, {}).values():
                yield from callee._returns()


def _spread(pending: list[Spot], combine: Callable[[int, int], int]) -> None:
    while pending:
        invocation, pc = pending.pop()
        old = invocation._live.get(pc, 0)
        new = combine(old, invocation._needed(pc))
        if new != old:
            invocation._live[pc] = new
            pending += invocation._leading_to(pc)
