"""What a test tells of the two numbers that it compares, and whether its outcome is already known."""

from functools import lru_cache

from bpfdbg.ebpf.instructions import MIRRORED
from bpfdbg.ebpf.verifier.numbers import NARROW, WIDE, BitWidth, Interval, Number, constant, settled
from bpfdbg.ebpf.verifier.tnums import Tnum


def outcome(operator: str, signed: bool, width: BitWidth, left: Number, right: Number) -> bool | None:
    """None if it can go either way."""
    if operator in ("==", "!="):
        equal = _equal(width, left, right)
        return None if equal is None else equal == (operator == "==")
    if operator == "&":
        return _share_a_bit(width, left, right)
    if operator in (">", ">="):
        return outcome(MIRRORED[operator], signed, width, right, left)
    left_least, left_greatest = _ends(left.bounds(width), signed)
    right_least, right_greatest = _ends(right.bounds(width), signed)
    gap = 1 if operator == "<" else 0
    if left_greatest + gap <= right_least:
        return True
    return False if left_least + gap > right_greatest else None


def _ends(bounds: Interval, signed: bool) -> tuple[int, int]:
    return bounds.signed if signed else bounds.unsigned


def _equal(width: BitWidth, left: Number, right: Number) -> bool | None:
    if not left.bits.only(width.ones).overlaps(right.bits.only(width.ones)):
        return False
    if not (left.bits.mask | right.bits.mask) & width.ones:
        return True
    if left.low.meet(right.low).is_empty or left.bounds(width).meet(right.bounds(width)).is_empty:
        return False
    return None


def _share_a_bit(width: BitWidth, left: Number, right: Number) -> bool | None:
    if right.exact_in(width) is None:
        left, right = right, left
    tested = right.exact_in(width)
    if tested is None:
        return None
    if left.bits.value & tested:
        return True
    return None if left.bits.mask & tested else False


@lru_cache(maxsize=1 << 14)
def assuming(operator: str, signed: bool, width: BitWidth, left: Number, right: Number) -> tuple[Number, Number]:
    """The two numbers, where `left operator right` holds."""
    if operator in (">", ">="):
        right, left = assuming(MIRRORED[operator], signed, width, right, left)
        return left, right
    if operator in ("<", "<="):
        return _ordered(1 if operator == "<" else 0, signed, width, left, right)
    if operator == "==":
        return _common(left, right, width), _common(right, left, width)
    if (known := right.exact_in(width)) is not None:
        return _against_constant(operator, width, left, known), right
    if (known := left.exact_in(width)) is not None:
        return left, _against_constant(operator, width, right, known)
    return left, right


def against_itself(operator: str, signed: bool, width: BitWidth, number: Number) -> Number:
    """Linux does not see that the two sides are one, and lets the number learn from both."""
    left, right = assuming(operator, signed, width, number, number)
    if left.bits.overlaps(right.bits):
        return _common(left, right, width)
    return Number(number.bits, WIDE.unbounded, NARROW.unbounded)


def _common(number: Number, other: Number, width: BitWidth) -> Number:
    """The number, where it equals the other in that width."""
    bounds = number.bounds(width).meet(other.bounds(width))
    return _narrowed(number, width, bounds, number.bits.meet(other.bits))


def _ordered(gap: int, signed: bool, width: BitWidth, less: Number, more: Number) -> tuple[Number, Number]:
    below, above = less.bounds(width), more.bounds(width)
    if signed:
        lowered = below.within_signed(below.smin, above.smax - gap)
        raised = above.within_signed(below.smin + gap, above.smax)
    else:
        lowered = below.within_unsigned(below.umin, above.umax - gap)
        raised = above.within_unsigned(below.umin + gap, above.umax)
    return _narrowed(less, width, lowered, less.bits), _narrowed(more, width, raised, more.bits)


def _against_constant(operator: str, width: BitWidth, number: Number, known: int) -> Number:
    """For "!=", "!&" and "&"."""
    bounds = number.bounds(width)
    bits = number.bits
    if operator == "!=":
        bounds = Interval(*_without(bounds.unsigned, known), *_without(bounds.signed, width.signed(known)))
    elif operator == "!&":
        bits = bits.only(~known)
        number = Number(bits, WIDE.unbounded, NARROW.unbounded)
        bounds = width.unbounded
    elif known.bit_count() == 1:
        bits = bits.or_(Tnum(known))
    return _narrowed(number, width, bounds, bits)


def _without(ends: tuple[int, int], excluded: int) -> tuple[int, int]:
    least, greatest = ends
    if least == excluded:
        least += 1
    if greatest == excluded:
        greatest -= 1
    return least, greatest


def _narrowed(number: Number, width: BitWidth, bounds: Interval, bits: Tnum) -> Number:
    if not number.bits.mask and not bounds.is_empty:
        return constant(number.bits.value)
    if width is WIDE:
        number = settled(bits, bounds, number.low)
    else:
        number = settled(number.bits.with_low(bits), number.wide, bounds)
    if _contradicts_itself(number):
        # No run comes this way, but Linux does not conclude that: it drops the bounds and goes on.
        return Number(number.bits, WIDE.unbounded, NARROW.unbounded)
    return number


def _contradicts_itself(number: Number) -> bool:
    if number.wide.is_empty or number.low.is_empty:
        return True
    low = number.exact_in(NARROW)
    return low is not None and number.low != constant(low).low
