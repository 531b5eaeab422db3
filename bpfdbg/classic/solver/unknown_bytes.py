"""Bytes that are all unknown, at offsets that may be unknown too."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import z3

from bpfdbg.classic.isa.opcodes import WORD
from bpfdbg.classic.solver.terms import Term, all_of, equality, implication, word


class UnknownBytes:
    """A variable per offset, tied to the others wherever their offsets can meet. Z3 is slower with arrays."""

    def __init__(self, solver: Any) -> None:
        self._solver = solver
        self._fixed: dict[int, Term] = {}
        self._moving: dict[int, tuple[Term, Term]] = {}
        """Each offset with its byte, under the offset's ID."""

    def at(self, offset: Term | int) -> Term:
        return self._at_fixed(offset & WORD) if isinstance(offset, int) else self._at_moving(offset)

    def _at_fixed(self, offset: int) -> Term:
        if offset not in self._fixed:
            value = z3.BitVec(f"byte{offset}", 8)
            self._tie(word(offset), value, self._moving.values())
            self._fixed[offset] = value
        return self._fixed[offset]

    def _at_moving(self, offset: Term) -> Term:
        if offset.get_id() not in self._moving:
            value = z3.FreshConst(z3.BitVecSort(8))
            self._tie(offset, value, [(word(at), other) for at, other in self._fixed.items()])
            self._tie(offset, value, self._moving.values())
            self._moving[offset.get_id()] = (offset, value)
        _, value = self._moving[offset.get_id()]
        return value

    def _tie(self, offset: Term, value: Term, others: Iterable[tuple[Term, Term]]) -> None:
        """Bytes at equal offsets are equal."""
        ties = [implication(equality(offset, at), equality(value, other)) for at, other in others]
        if ties:
            self._solver.add(all_of(ties))

    def mentioned(self, value_of: Callable[[Term], int]) -> Iterator[tuple[int, Term]]:
        """The bytes that any formula speaks of, each with its offset in a solution."""
        yield from self._fixed.items()
        for offset, byte in self._moving.values():
            yield value_of(offset), byte
