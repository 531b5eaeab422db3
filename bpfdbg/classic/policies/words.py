"""The value of a register when the arguments are not known: its arithmetic, and the sets on which comparisons hold."""

from typing import NamedTuple

from bpfdbg.classic.engine.interpreter import OPERATORS
from bpfdbg.classic.isa.opcodes import SHIFTS, WORD, WORD_BITS
from bpfdbg.classic.policies.sets import EVERYTHING, NOTHING, OpaqueTest, Sets, TooIntricateError, level_of
from bpfdbg.seccomp.data import FIELDS

_OF_WHOLE_NUMBERS = ("+", "-", "==", ">", ">=")
_LONGEST_EXPRESSION = 400

Vector = tuple[int, ...]
"""For each bit, lowest first, the set of arguments on which it is 1."""


class Half(NamedTuple):
    """A word of seccomp_data that is not known."""

    field: int
    is_high: bool


class Varying(NamedTuple):
    expression: str
    """In C, of type unsigned."""
    halves: frozenset[Half]
    vector: Vector | None
    """None for a product, a quotient or a mixture of two words, whose diagrams grow out of bounds."""
    is_sum: bool = False
    """Its order among numbers is plain, but single bits of it have no short description."""


Value = int | Varying


def expression_of(value: Value) -> str:
    return f"{value:#x}u" if isinstance(value, int) else value.expression


def _halves(*values: Value) -> frozenset[Half]:
    return frozenset[Half]().union(*(value.halves for value in values if isinstance(value, Varying)))


def _vector(value: Value) -> Vector | None:
    if isinstance(value, Varying):
        return value.vector
    return tuple(EVERYTHING if value >> bit & 1 else NOTHING for bit in range(WORD_BITS))


class Arithmetic:
    def __init__(self, sets: Sets) -> None:
        self._sets = sets
        self._loaded: dict[Half, Varying] = {}

    def load(self, half: Half) -> Varying:
        if half not in self._loaded:
            name = FIELDS[half.field]
            first = WORD_BITS if half.is_high else 0
            vector = tuple(self._sets.having({level_of(half.field, first + bit): True}) for bit in range(WORD_BITS))
            expression = f"(unsigned)({name} >> 32)" if half.is_high else f"(unsigned){name}"
            self._loaded[half] = Varying(expression, frozenset([half]), vector)
        return self._loaded[half]

    def compute(self, operator: str, left: Value, right: Value) -> Value:
        """A divisor must not be 0."""
        if isinstance(left, int) and isinstance(right, int):
            return OPERATORS[operator](left, right) & WORD
        if operator == "neg":
            return self.compute("-", 0, left)
        if operator in SHIFTS:
            right = self.compute("&", right, WORD_BITS - 1)
        expression = f"({expression_of(left)} {operator} {expression_of(right)})"
        if len(expression) > _LONGEST_EXPRESSION:
            raise TooIntricateError
        vectors = self._vectors(operator, left, right)
        vector = self._computed(operator, *vectors, right) if vectors else None
        return Varying(expression, _halves(left, right), vector, is_sum=operator in ("+", "-"))

    def holds(self, operator: str, left: Value, right: Value) -> int:
        """The set on which a comparison is true."""
        sets = self._sets
        if isinstance(left, int) and isinstance(right, int):
            return EVERYTHING if OPERATORS[operator](left, right) else NOTHING
        vectors = self._vectors(operator, left, right)
        if vectors is None:
            fields = frozenset(half.field for half in _halves(left, right))
            return sets.passing(OpaqueTest(f"{expression_of(left)} {operator} {expression_of(right)}", fields))
        found = EVERYTHING if operator in ("==", ">=") else NOTHING
        for one, other in zip(*vectors, strict=True):
            if operator == "&":
                found = sets.either(sets.both(one, other), found)
            else:  # where a higher bit differs, that settles it
                found = sets.choose(sets.unlike(one, other), NOTHING if operator == "==" else one, found)
        return found

    def values(self, word: Varying, within: int, most: int) -> dict[int, int] | None:
        """Each value that the word takes within a set, and where; None if they are too many."""
        if word.vector is None:
            return None
        found = {0: within}
        for bit, is_set in enumerate(word.vector):
            split = {}
            for value, where in found.items():
                split[value] = self._sets.without(where, is_set)
                split[value | 1 << bit] = self._sets.both(where, is_set)
            found = {value: where for value, where in split.items() if where != NOTHING}
            if len(found) > most:
                return None
        return found

    @staticmethod
    def _vectors(operator: str, left: Value, right: Value) -> tuple[Vector, Vector] | None:
        """Only for a word and a constant."""
        word, *others = (value for value in (left, right) if isinstance(value, Varying))
        if others or (word.is_sum and operator not in _OF_WHOLE_NUMBERS):
            return None
        one = _vector(left)
        other = _vector(right)
        return (one, other) if one and other else None

    def _computed(self, operator: str, left: Vector, right: Vector, count: Value) -> Vector | None:
        sets = self._sets
        bitwise = {"&": sets.both, "|": sets.either, "^": sets.unlike}
        if operator in bitwise:
            return tuple(map(bitwise[operator], left, right))
        if operator == "+":
            return self._sum(left, right, NOTHING)
        if operator == "-":
            return self._sum(left, tuple(map(sets.complement, right)), EVERYTHING)
        if operator in SHIFTS and isinstance(count, int):
            zeros = (NOTHING,) * count
            return zeros + left[: WORD_BITS - count] if operator == "<<" else left[count:] + zeros
        return None

    def _sum(self, left: Vector, right: Vector, carry: int) -> Vector:
        total = []
        for one, other in zip(left, right, strict=True):
            differ = self._sets.unlike(one, other)
            total.append(self._sets.unlike(differ, carry))
            carry = self._sets.choose(differ, carry, one)
        return tuple(total)
