"""A set of arguments as a short condition. The filter's own tests of 32-bit halves play no part in it.

Each field is described in several ways: by the values that it may have or may not have, whole or under a mask, and by
patterns of bits. The cheapest to read wins.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

from bpfdbg.classic.policies.sets import (
    EVERYTHING,
    FIELD_BITS,
    FIRST_OPAQUE,
    NOTHING,
    Bits,
    Sets,
    TooIntricateError,
    level_of,
)
from bpfdbg.seccomp.data import HIGH_HALF, LOW_HALF, WHOLE

_MOST_PATTERNS = 64
_NEARLY_WHOLE = 24
"""A mask of this many bits more likely comes of a coincidence among some values than of the author's intent."""
_PLAIN_MASKS = (WHOLE, LOW_HALF, HIGH_HALF)
_PLAIN_ENOUGH = 8
_NOT_WORTH_A_SEARCH = 24
"""Both are costs, as `_cost` counts them."""
_SHORT_SPAN = 8
_FEW_RANGES = 4


class NumberSpan(NamedTuple):
    first: int
    last: int


class Among(NamedTuple):
    """Whether a field, under a mask, is in one of some spans."""

    field: int
    mask: int
    spans: tuple[NumberSpan, ...]
    holds: bool = True


class OpaqueOutcome(NamedTuple):
    """Whether an opaque test holds."""

    expression: str
    holds: bool


class Junction(NamedTuple):
    needs_all: bool
    parts: tuple["Condition", ...]


Condition: TypeAlias = Among | OpaqueOutcome | Junction


def condition_of(sets: Sets, whole: int) -> Condition:
    """The set must be neither nothing nor everything. Raises TooIntricateError if there is no short way to say it."""
    level = sets.nodes[whole].level
    if level >= FIRST_OPAQUE:
        return _cut_at(sets, whole, level + 1, lambda values: _opaque_outcome(sets, values))
    field = level // FIELD_BITS
    return _cut_at(sets, whole, level_of(field, 0) + 1, lambda values: _of_field(sets, values, field))


def _cut_at(sets: Sets, whole: int, end: int, describe: Callable[[int], Condition]) -> Condition:
    """Alternatives, each in two parts: the bits before that level, which `describe` words, and the rest."""
    rests = [each for each in sets.reached(whole, end) if each != NOTHING and sets.nodes[each].level >= end]
    alternatives = []
    for rest in rests:
        # Taking in the values that ask even less of the later fields turns `a || (!a && b)` into `a || b`.
        enough = {other for other in rests if sets.without(rest, other) == NOTHING}
        sets.spend(len(rests))
        values = sets.before(whole, end, enough.__contains__)
        parts = []
        if values != EVERYTHING:
            parts.append(describe(values))
        if rest != EVERYTHING:
            parts.append(condition_of(sets, rest))
        alternatives.append(_joined(parts, needs_all=True))
    return _joined(alternatives, needs_all=False)


def _opaque_outcome(sets: Sets, values: int) -> OpaqueOutcome:
    node = sets.nodes[values]
    return OpaqueOutcome(sets.opaque_tests[node.level - FIRST_OPAQUE].expression, node.if_set == EVERYTHING)


def _joined(parts: Iterable[Condition], needs_all: bool) -> Condition:
    flat: list[Condition] = []
    for part in parts:
        flat += part.parts if isinstance(part, Junction) and part.needs_all == needs_all else [part]
    return flat[0] if len(flat) == 1 else Junction(needs_all, tuple(flat))


def _negated(condition: Condition) -> Condition:
    if isinstance(condition, Junction):
        return Junction(not condition.needs_all, tuple(map(_negated, condition.parts)))
    return condition._replace(holds=not condition.holds)


def _cost(condition: Condition) -> int:
    """How hard it is to read. A single value costs 2."""
    if isinstance(condition, Junction):
        return sum(_cost(part) + 1 for part in condition.parts)
    assert isinstance(condition, Among)
    return _cost_of_mask(condition.mask) + sum(_cost_of_span(span, condition.mask) for span in condition.spans)


def _cost_of_mask(mask: int) -> int:
    if mask in _PLAIN_MASKS:
        return 0
    return 33 if mask.bit_count() >= _NEARLY_WHOLE else 1


def _cost_of_span(span: NumberSpan, mask: int) -> int:
    if span.first == span.last:
        return 2
    lowest_bit = mask & -mask
    has_gaps = mask & (mask + lowest_bit) != 0
    if has_gaps:
        return 12
    is_open_ended = span.first == 0 or span.last == mask
    return 3 if is_open_ended else 4


def _of_field(sets: Sets, values: int, field: int) -> Condition:
    """The set tests no other field."""
    others = sets.complement(values)
    ways = [*_by_spans(sets, values, field), *map(_negated, _by_spans(sets, others, field))]
    best = min(ways, key=_cost, default=None)
    if best and (_cost(best) <= _PLAIN_ENOUGH or _is_a_list(best)):
        return best
    for way in (_by_halves, _by_common_bits, _by_patterns):
        if way is _by_patterns and any(_cost(each) <= _NOT_WORTH_A_SEARCH for each in ways):
            break
        ways += way(sets, values, field)
        ways += map(_negated, way(sets, others, field))
    if not ways:
        raise TooIntricateError
    return min(ways, key=_cost)


def _is_a_list(condition: Condition) -> bool:
    """Of single values and a few ranges. Patterns would hardly do better, and take long to find."""
    if not isinstance(condition, Among) or condition.mask not in _PLAIN_MASKS:
        return False
    return sum(last - first >= _SHORT_SPAN for first, last in condition.spans) <= _FEW_RANGES


def _by_spans(sets: Sets, values: int, field: int) -> Iterator[Condition]:
    needed = sets.masks(values)[field]
    size = sets.size(values)
    covering = [mask for mask in (WHOLE, HIGH_HALF) if needed & mask == needed]
    plain = [LOW_HALF] if needed <= LOW_HALF else covering
    for mask in dict.fromkeys([*plain, needed]):
        if spans := _spans(sets, values, field, mask, most=2 * size):
            yield Among(field, mask, spans)


def _spans(sets: Sets, values: int, field: int, mask: int, most: int) -> tuple[NumberSpan, ...]:
    """The masked values in order, as few spans as can be; none if they are too many."""
    spans: list[NumberSpan] = []
    pending = [(values, 0, mask)]  # a node, the bits above it, and the mask of the bits still to be chosen
    is_adjacent = False
    while pending:
        index, chosen, remaining = pending.pop()
        if index == NOTHING:
            is_adjacent = False
        elif index == EVERYTHING:
            first = spans.pop().first if is_adjacent else chosen
            spans.append(NumberSpan(first, chosen | remaining))
            is_adjacent = True
            if len(spans) > most:
                return ()
        else:
            bit = remaining.bit_length() - 1
            node = sets.nodes[index]
            is_tested = node.level == level_of(field, bit)
            remaining ^= 1 << bit
            pending.append((node.if_set if is_tested else index, chosen | 1 << bit, remaining))
            pending.append((node.if_clear if is_tested else index, chosen, remaining))
    sets.spend(len(spans))
    return tuple(spans)


def _pattern(sets: Sets, bits: Bits, field: int) -> Among:
    best = min(_by_spans(sets, sets.having(bits), field), key=_cost)
    assert isinstance(best, Among)
    return best


def _by_halves(sets: Sets, values: int, field: int) -> Iterator[Condition]:
    """For a filter that looks at the upper half on some paths only."""
    needed = sets.masks(values)[field]
    if needed & LOW_HALF and needed & HIGH_HALF:
        with contextlib.suppress(TooIntricateError):
            yield _cut_at(sets, values, level_of(field, 31), lambda upper: _of_field(sets, upper, field))


def _by_common_bits(sets: Sets, values: int, field: int) -> Iterator[Condition]:
    """The bits that all the values share, and then the rest."""
    example = sets.example(values)
    common = {level: bit for level, bit in example.items() if sets.given(values, {level: not bit}) == NOTHING}
    rest = sets.given(values, common)
    if common and rest != EVERYTHING:
        yield _joined([_pattern(sets, common, field), _of_field(sets, rest, field)], needs_all=True)


def _by_patterns(sets: Sets, values: int, field: int) -> Iterator[Condition]:
    """Takes a value, frees every bit of it that can be freed, and repeats that for what is left."""
    spans_by_mask: dict[int, list[NumberSpan]] = {}
    left = values
    for _ in range(_MOST_PATTERNS):
        bits = dict(sets.example(left))
        for level in sorted(bits, reverse=True):
            bit = bits.pop(level)
            if sets.given(values, bits) != EVERYTHING:
                bits[level] = bit
        pattern = _pattern(sets, bits, field)
        spans_by_mask.setdefault(pattern.mask, []).extend(pattern.spans)
        left = sets.without(left, sets.having(bits))
        if left == NOTHING:
            parts = [Among(field, mask, tuple(sorted(set(spans)))) for mask, spans in spans_by_mask.items()]
            yield _joined(parts, needs_all=False)
            return
