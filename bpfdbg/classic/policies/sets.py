"""Sets of argument values, as reduced ordered binary decision diagrams.

A set is the index of its top node, so equal sets of one `Sets` are equal numbers. A node tests the bit at its level.
The levels go through args[0] to args[5] and the instruction pointer, each from its highest bit down. After those come
opaque tests, which stand for comparisons that would take too many nodes, and are treated as independent of all else.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from bpfdbg.seccomp.data import FIELDS, WHOLE

NOTHING = 0
EVERYTHING = 1
FIELD_BITS = 64
FIRST_OPAQUE = len(FIELDS) * FIELD_BITS

_MOST_OPAQUE = 256
"""Operations recurse once for each level."""
_LEAF_LEVEL = FIRST_OPAQUE + _MOST_OPAQUE
_BUDGET = 2_000_000
"""Nodes visited, which takes a few seconds."""

Bits = Mapping[int, bool]
"""The values of some bits, by their levels."""


class TooIntricateError(Exception):
    """The work has passed a limit."""


class Node(NamedTuple):
    level: int
    if_clear: int
    if_set: int


class OpaqueTest(NamedTuple):
    expression: str
    fields: frozenset[int]


def level_of(field: int, bit: int) -> int:
    return (field + 1) * FIELD_BITS - 1 - bit


def bits_of(field: int, mask: int, value: int) -> Bits:
    return {level_of(field, bit): bool(value >> bit & 1) for bit in range(FIELD_BITS) if mask >> bit & 1}


def number_in(bits: Bits, field: int) -> int:
    """The field's value, with 0 for each bit that is not given."""
    return sum(1 << bit for bit in range(FIELD_BITS) if bits.get(level_of(field, bit)))


class Sets:
    def __init__(self) -> None:
        self.nodes = [Node(_LEAF_LEVEL, NOTHING, NOTHING), Node(_LEAF_LEVEL, EVERYTHING, EVERYTHING)]
        self.opaque_tests: list[OpaqueTest] = []
        self._indexes: dict[tuple[int, int, int], int] = {}
        self._choices: dict[tuple[int, int, int], int] = {}
        self._budget = _BUDGET

    def spend(self, work: int = 1) -> None:
        self._budget -= work
        if self._budget < 0:
            raise TooIntricateError

    def _node(self, level: int, if_clear: int, if_set: int) -> int:
        self.spend()
        if if_clear == if_set:
            return if_clear
        key = (level, if_clear, if_set)
        if key not in self._indexes:
            self._indexes[key] = len(self.nodes)
            self.nodes.append(Node(*key))
        return self._indexes[key]

    # Making sets

    def having(self, bits: Bits) -> int:
        found = EVERYTHING
        for level in sorted(bits, reverse=True):
            found = self._node(level, NOTHING, found) if bits[level] else self._node(level, found, NOTHING)
        return found

    def passing(self, test: OpaqueTest) -> int:
        if test not in self.opaque_tests:
            if len(self.opaque_tests) == _MOST_OPAQUE:
                raise TooIntricateError
            self.opaque_tests.append(test)
        return self.having({FIRST_OPAQUE + self.opaque_tests.index(test): True})

    def choose(self, test: int, inside: int, outside: int) -> int:
        """The set that is like `inside` within `test`, and like `outside` elsewhere."""
        if test == EVERYTHING or inside == outside:
            return inside
        if test == NOTHING:
            return outside
        if inside == EVERYTHING and outside == NOTHING:
            return test
        key = (test, inside, outside)
        if key not in self._choices:
            level = min(self.nodes[test].level, self.nodes[inside].level, self.nodes[outside].level)
            test_clear, test_set = self._branches(test, level)
            inside_clear, inside_set = self._branches(inside, level)
            outside_clear, outside_set = self._branches(outside, level)
            if_clear = self.choose(test_clear, inside_clear, outside_clear)
            if_set = self.choose(test_set, inside_set, outside_set)
            self._choices[key] = self._node(level, if_clear, if_set)
        return self._choices[key]

    def _branches(self, index: int, level: int) -> tuple[int, int]:
        own_level, if_clear, if_set = self.nodes[index]
        return (if_clear, if_set) if own_level == level else (index, index)

    def both(self, one: int, other: int) -> int:
        return self.choose(one, other, NOTHING)

    def either(self, one: int, other: int) -> int:
        return self.choose(one, EVERYTHING, other)

    def without(self, one: int, other: int) -> int:
        return self.choose(other, NOTHING, one)

    def complement(self, one: int) -> int:
        return self.without(EVERYTHING, one)

    def unlike(self, one: int, other: int) -> int:
        """What is in just one of the two."""
        return self.choose(one, self.complement(other), other)

    def given(self, whole: int, bits: Bits) -> int:
        """What the other bits must be, when these have these values."""
        return self._rebuilt(whole, bits, max(bits, default=-1) + 1, lambda rest: rest)

    def before(self, whole: int, level: int, wanted: Callable[[int], bool]) -> int:
        """The values of the bits before that level which leave a wanted set for the later bits."""
        return self._rebuilt(whole, {}, level, lambda rest: EVERYTHING if wanted(rest) else NOTHING)

    def _rebuilt(self, whole: int, bits: Bits, end: int, replace: Callable[[int], int]) -> int:
        done: dict[int, int] = {}

        def rebuild(index: int) -> int:
            if index not in done:
                level, if_clear, if_set = self.nodes[index]
                if level >= end:
                    done[index] = replace(index)
                elif level in bits:
                    done[index] = rebuild(if_set if bits[level] else if_clear)
                else:
                    done[index] = self._node(level, rebuild(if_clear), rebuild(if_set))
            return done[index]

        return rebuild(whole)

    # Looking into sets

    def reached(self, whole: int, end: int = _LEAF_LEVEL) -> Iterator[int]:
        """The nodes on the ways down to that level, and the first one at or past it on each way."""
        seen = {whole}
        pending = [whole]
        while pending:
            index = pending.pop()
            yield index
            level, if_clear, if_set = self.nodes[index]
            if level < end:
                new = [each for each in (if_set, if_clear) if each not in seen]
                seen.update(new)
                pending += new

    def levels(self, whole: int) -> set[int]:
        """The bits and opaque tests that matter to it."""
        return {self.nodes[index].level for index in self.reached(whole)} - {_LEAF_LEVEL}

    def masks(self, *sets: int) -> dict[int, int]:
        """The bits that matter to any of them, by field. An opaque test counts as reading the whole of its fields."""
        levels: set[int] = set()
        for each in sets:
            levels |= self.levels(each)
        masks: dict[int, int] = {}
        for level in sorted(levels):
            if level >= FIRST_OPAQUE:
                masks |= dict.fromkeys(self.opaque_tests[level - FIRST_OPAQUE].fields, WHOLE)
            else:
                field = level // FIELD_BITS
                bit = level_of(field, 0) - level
                masks[field] = masks.get(field, 0) | 1 << bit
        return masks

    def size(self, whole: int) -> int:
        return sum(1 for _ in self.reached(whole))

    def halves(self, whole: int) -> tuple[int, int]:
        """Two disjoint sets that make it up, each with about half of its nodes. One is NOTHING if it has no fork."""
        size = self.size(whole)
        bits = {}
        index = whole
        has_forked = False
        while index != EVERYTHING and not (has_forked and 2 * self.size(index) <= size):
            self.spend(size // FIELD_BITS)
            level, if_clear, if_set = self.nodes[index]
            has_forked = has_forked or NOTHING not in (if_clear, if_set)
            bits[level] = if_clear == NOTHING or (if_set != NOTHING and self.size(if_set) > self.size(if_clear))
            index = if_set if bits[level] else if_clear
        part = self.having(bits)
        return self.both(whole, part), self.without(whole, part)

    def is_exact(self, whole: int) -> bool:
        """With an opaque test in it, a set may have no member although it is not NOTHING."""
        return max(self.levels(whole), default=0) < FIRST_OPAQUE

    def example(self, whole: int) -> Bits:
        """Enough bits of its least member to be sure of being in it. It must have one."""
        bits = {}
        while whole != EVERYTHING:
            level, if_clear, if_set = self.nodes[whole]
            bits[level] = if_clear == NOTHING
            whole = if_set if bits[level] else if_clear
        return bits
