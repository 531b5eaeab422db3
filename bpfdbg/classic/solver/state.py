"""The registers as terms, and how they are merged where paths join."""

from typing import NamedTuple

from bpfdbg.classic.isa.opcodes import SCRATCH_WORDS
from bpfdbg.classic.solver.terms import Term, any_of, both, choice


def slot_of(register: str) -> int:
    """The n of "M[n]"."""
    return int(register[2:-1])


class SymbolicState(NamedTuple):
    """The machine before the instruction at pc, for the packets that satisfy `guard`."""

    guard: Term
    pc: int
    a: Term
    x: Term
    scratch: tuple[Term, ...]
    written: Term
    """A bit for each scratch word that has been stored to. It is kept up only where the others hold garbage."""

    def register(self, name: str) -> Term:
        if name == "A":
            return self.a
        if name == "X":
            return self.x
        return self.scratch[slot_of(name)]

    def with_register(self, name: str, value: Term) -> "SymbolicState":
        if name == "A":
            return self._replace(a=value)
        if name == "X":
            return self._replace(x=value)
        scratch = list(self.scratch)
        scratch[slot_of(name)] = value
        return self._replace(scratch=tuple(scratch))

    def provided(self, condition: Term) -> "SymbolicState":
        return self._replace(guard=both(self.guard, condition))


def merged(pc: int, states: list[SymbolicState]) -> SymbolicState:
    """At most one of the guards holds, since a packet takes one path."""
    first, *others = states
    if not others:
        return first._replace(pc=pc)
    guards = [state.guard for state in states]
    scratch = first.scratch
    if any(state.scratch is not scratch for state in others):
        scratch = tuple(_chosen(guards, [state.scratch[slot] for state in states]) for slot in range(SCRATCH_WORDS))
    a = _chosen(guards, [state.a for state in states])
    x = _chosen(guards, [state.x for state in states])
    written = _chosen(guards, [state.written for state in states])
    return SymbolicState(any_of(guards), pc, a, x, scratch, written)


def _chosen(guards: list[Term], values: list[Term]) -> Term:
    """The value whose guard holds."""
    chosen = values[0]
    for guard, value in zip(guards, values, strict=True):
        if value is not values[0]:
            chosen = choice(guard, value, chosen)
    return chosen
