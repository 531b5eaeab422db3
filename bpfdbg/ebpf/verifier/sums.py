"""Tells when two terms are equal but for a constant, however the compiler came to each."""

from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

from bpfdbg.ebpf.verifier.history import History
from bpfdbg.ebpf.verifier.numbers import WIDE
from bpfdbg.ebpf.verifier.terms import Making, PathTerm
from bpfdbg.ebpf.verifier.values import Scalar

_READS = (Making.PACKET_READ, Making.PACKET_COPY, Making.CONTEXT_READ)


class LinearForm(NamedTuple):
    """A value as a constant plus variable parts, each with its factor."""

    parts: Counter[PathTerm]
    constant: int


class Sums:
    """Terms that were made alike from equal operands count as one part, which the first of them stands for."""

    def __init__(self, history: History) -> None:
        self.is_sure = True
        """False once two reads were taken for equal, though a write may lie between them."""
        self._history = history
        self._forms: dict[PathTerm, LinearForm] = {}
        self._firsts: dict[Hashable, PathTerm] = {}

    def distance(self, start: PathTerm, end: PathTerm) -> int | None:
        """None if it is not a constant."""
        first = self._form(start)
        second = self._form(end)
        return second.constant - first.constant if first.parts == second.parts else None

    def _form(self, term: PathTerm) -> LinearForm:
        if term not in self._forms:
            self._forms[term] = self._worked_out(term)
        return self._forms[term]

    def _worked_out(self, term: PathTerm) -> LinearForm:
        if term.is_constant:
            return LinearForm(Counter(), WIDE.signed(term.number))
        if term.making not in (Making.OPERATION, Making.CUT, *_READS):
            return LinearForm(Counter([term]), 0)
        if term.operator in ("+", "-") and _never_wraps(term):
            return self._sum(term)
        if _keeps_its_operand(term):
            return self._form(term.operands[0])
        return LinearForm(Counter([self._first_like(term)]), 0)

    def _sum(self, term: PathTerm) -> LinearForm:
        assert term.step
        left, right = map(self._form, term.operands)
        if term.operands[0].is_constant:
            left = left._replace(constant=term.step.width.signed(left.constant))
        if term.operands[1].is_constant:
            right = right._replace(constant=term.step.width.signed(right.constant))
        parts = left.parts.copy()
        if term.operator == "+":
            parts.update(right.parts)
            return LinearForm(parts, left.constant + right.constant)
        parts.subtract(right.parts)
        return LinearForm(parts, left.constant - right.constant)

    def _first_like(self, term: PathTerm) -> PathTerm:
        assert term.step
        offset = term.step.offset if term.making is Making.PACKET_READ else term.number
        forms = map(self._form, term.operands)
        operands = tuple((frozenset(form.parts.items()), form.constant + offset) for form in forms)
        first = self._firsts.setdefault((term.step.op, operands or offset), term)
        is_read_again = first is not term and term.making in _READS and not term.is_pointer
        if is_read_again and self._history.may_differ(first, term):
            self.is_sure = False
        return first


def _never_wraps(term: PathTerm) -> bool:
    """In 32 bits, the result and each variable operand must be an int that is not negative."""
    assert term.step
    if term.step.width is WIDE:
        return True
    values = [each.value for each in (term, *term.operands) if not each.is_constant]
    return all(isinstance(value, Scalar) and value.number.fits(4, signed=True) for value in values)


def _keeps_its_operand(term: PathTerm) -> bool:
    """A narrow move or fill that cuts nothing off."""
    assert term.step
    op = term.step.op
    if op.signed or not (term.making is Making.CUT or term.operator == "="):
        return False
    before = term.operands[0].value
    return isinstance(before, Scalar) and before.number.fits(op.size or 4)
