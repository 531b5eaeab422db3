"""Building Z3 terms.

z3.And, z3.If and the like spend most of their time on converting their arguments. The functions here that do the same
take terms only, and are several times quicker.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import z3

from bpfdbg.text.tree import COMPARISONS

Term: TypeAlias = Any
"""A formula, or a value, which has 32 bits unless something says otherwise."""

_SIGNED: dict[str, Callable[[Term, Term], Term]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": z3.SRem,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "<<": operator.lshift,
    ">>": operator.rshift,
    **COMPARISONS,
}
_UNSIGNED: dict[str, Callable[[Term, Term], Term]] = {
    **_SIGNED,
    "/": z3.UDiv,
    "%": z3.URem,
    ">>": z3.LShR,
    "<": z3.ULT,
    "<=": z3.ULE,
    ">": z3.UGT,
    ">=": z3.UGE,
}


@functools.lru_cache(maxsize=4096)
def word(value: int) -> Term:
    return z3.BitVecVal(value, 32)


def unknown_word(name: str, bits: int) -> Term:
    """One of which only that many low bits can be set."""
    return z3.ZeroExt(32 - bits, z3.BitVec(name, bits))


def plainest(offset: Term) -> Term | int:
    offset = z3.simplify(offset)
    return offset.as_long() if z3.is_bv_value(offset) else offset


def _joined(make: Any, formulas: Iterable[Term]) -> Term:
    parts = list(formulas)
    context = z3.main_ctx()
    array = (z3.Ast * len(parts))(*(part.ast for part in parts))
    return z3.BoolRef(make(context.ref(), len(parts), array), context)


def both(one: Term, other: Term) -> Term:
    return all_of((one, other))


def all_of(formulas: Iterable[Term]) -> Term:
    return _joined(z3.Z3_mk_and, formulas)


def any_of(formulas: Iterable[Term]) -> Term:
    return _joined(z3.Z3_mk_or, formulas)


def negation(formula: Term) -> Term:
    return z3.BoolRef(z3.Z3_mk_not(formula.ctx_ref(), formula.ast), formula.ctx)


def implication(premise: Term, conclusion: Term) -> Term:
    return z3.BoolRef(z3.Z3_mk_implies(premise.ctx_ref(), premise.ast, conclusion.ast), premise.ctx)


def equality(one: Term, other: Term) -> Term:
    return z3.BoolRef(z3.Z3_mk_eq(one.ctx_ref(), one.ast, other.ast), one.ctx)


def choice(truth: Term, yes: Term, no: Term) -> Term:
    """Between two values."""
    return z3.BitVecRef(z3.Z3_mk_ite(truth.ctx_ref(), truth.ast, yes.ast, no.ast), truth.ctx)


def one_of(value: Term, choices: Iterable[Term]) -> Term:
    return any_of(value == each for each in choices)


class Formulas:
    """The `Algebra` whose values are terms."""

    def constant(self, value: int, bits: int) -> Term:
        return word(value) if bits == 32 else z3.BitVecVal(value, bits)

    def resized(self, value: Term, bits: int, signed: bool = False) -> Term:
        if value.size() >= bits:
            return z3.Extract(bits - 1, 0, value)
        extend = z3.SignExt if signed else z3.ZeroExt
        return extend(bits - value.size(), value)

    def calculate(self, left: Term, operator: str, right: Term, signed: bool = False) -> Term:
        operators = _SIGNED if signed else _UNSIGNED
        return operators[operator](left, right)

    def test(self, left: Term, comparison: str, right: Term | int, signed: bool = False) -> Term:
        return self.calculate(left, comparison, right, signed)

    def select(self, truth: Term, yes: Term, no: Term) -> Term:
        return z3.If(truth, yes, no)

    def masked(self, value: Term, mask: int) -> Term:
        return value & mask

    def is_one_of(self, value: Term, choices: tuple[int, ...]) -> Term:
        return one_of(value, choices)

    def at_least(self, value: Term, least: Term) -> Term:
        return z3.UGE(value, least)

    def negated(self, truth: Term) -> Term:
        return negation(truth)

    def both(self, one: Term, other: Term) -> Term:
        return both(one, other)


FORMULAS = Formulas()
