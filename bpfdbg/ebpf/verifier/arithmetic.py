"""What is known of the result of an operation on numbers.

Linux gives up on division, remainders and shifts by a variable, even where the answer is plain; so does this.
"""

from collections.abc import Callable
from functools import lru_cache

from bpfdbg.ebpf.verifier.numbers import (
    ANY_NUMBER,
    NARROW,
    WIDE,
    BitWidth,
    Interval,
    Number,
    between,
    constant,
    settled,
    with_bits,
    zero_extended,
)
from bpfdbg.ebpf.verifier.tnums import ALL, ANY_BITS, Tnum

_ON_INTEGERS: dict[str, Callable[[int, int], int]] = {
    "+": int.__add__,
    "-": int.__sub__,
    "*": int.__mul__,
    "&": int.__and__,
    "|": int.__or__,
    "^": int.__xor__,
}
_ON_BITS = {"+": Tnum.plus, "-": Tnum.minus, "*": Tnum.times, "&": Tnum.and_, "|": Tnum.or_, "^": Tnum.xor}


def computed(operator: str, signed: bool, width: BitWidth, left: Number, right: Number) -> Number:
    # Constants are kept out of the cache, which a loop's counter would fill with results that never come again.
    if not left.bits.mask and not right.bits.mask and operator in _ON_INTEGERS:
        return constant(_ON_INTEGERS[operator](left.bits.value, right.bits.value) & width.ones)
    return _computed(operator, signed, width, left, right)


@lru_cache(maxsize=1 << 14)
def _computed(operator: str, signed: bool, width: BitWidth, left: Number, right: Number) -> Number:
    if operator in _ON_BITS:
        bits = _ON_BITS[operator](left.bits, right.bits)
        low = _bounds(operator, NARROW, left.low, right.low, bits)
        if width is NARROW:
            return zero_extended(bits, low)
        return settled(bits, _bounds(operator, WIDE, left.wide, right.wide, bits), low)
    count = right.exact_in(width)
    if operator in ("/", "%") or count is None or right.wide.umax >= width.bits:
        return ANY_NUMBER
    if operator == "<<":
        return _shifted_left(left, count, width)
    return _shifted_right(left, count, width, signed)


def _bounds(operator: str, width: BitWidth, left: Interval, right: Interval, bits: Tnum) -> Interval:
    if operator in ("+", "-"):
        return bounds_of_sum(operator, width, left, right)
    if operator == "*":
        return _product(width, left, right)
    bits = bits.only(width.ones)
    if not bits.mask:
        return constant(bits.value).bounds(width)
    least = max(left.umin, right.umin) if operator == "|" else bits.value
    greatest = min(left.umax, right.umax) if operator == "&" else bits.possible
    if width.signed(least) <= width.signed(greatest):
        return Interval(least, greatest, width.signed(least), width.signed(greatest))
    return width.unbounded.within_unsigned(least, greatest)


def bounds_of_sum(operator: str, width: BitWidth, left: Interval, right: Interval) -> Interval:
    """For "+" or "-". The unsigned bounds survive if both ends wrap alike."""
    if operator == "-":
        right = Interval(-right.umax, -right.umin, -right.smax, -right.smin)
    umin, umax, smin, smax = map(int.__add__, left, right)
    bounds = width.unbounded
    if umin >> width.bits == umax >> width.bits:
        bounds = bounds.within_unsigned(umin & width.ones, umax & width.ones)
    return _signed_if_it_fits(bounds, smin, smax)


def _product(width: BitWidth, left: Interval, right: Interval) -> Interval:
    bounds = width.unbounded
    if left.umax * right.umax <= width.ones:
        bounds = bounds.within_unsigned(left.umin * right.umin, left.umax * right.umax)
    corners = left.smin * right.smin, left.smin * right.smax, left.smax * right.smin, left.smax * right.smax
    return _signed_if_it_fits(bounds, min(corners), max(corners))


def _signed_if_it_fits(bounds: Interval, least: int, greatest: int) -> Interval:
    fits = bounds.smin <= least and greatest <= bounds.smax
    return bounds.within_signed(least, greatest) if fits else bounds


def _shifted_left(number: Number, count: int, width: BitWidth) -> Number:
    def shifted(each: BitWidth) -> Interval:
        bounds = number.bounds(each)
        if bounds.umax << count > each.sign or count >= each.bits:
            return each.unbounded
        return each.unbounded.within_unsigned(bounds.umin << count, bounds.umax << count)

    bits = number.bits.shifted_left(count)
    if width is NARROW:
        return zero_extended(bits, shifted(NARROW))
    wide = shifted(WIDE)
    if count == 32:
        # Compilers extend the sign of an int by shifting it up and down, so its bounds are worth keeping.
        wide = wide.within_signed(number.low.smin << 32, number.low.smax << 32)
    return settled(bits, wide, shifted(NARROW))


def _shifted_right(number: Number, count: int, width: BitWidth, signed: bool) -> Number:
    before = number.bounds(width)
    bits = number.bits.only(width.ones)
    if signed:
        bits = Tnum(width.signed(bits.value) >> count & ALL, width.signed(bits.mask) >> count & ALL)
        after = width.unbounded.within_signed(before.smin >> count, before.smax >> count)
    else:
        bits = bits.shifted_right(count)
        after = width.unbounded.within_unsigned(before.umin >> count, before.umax >> count)
    if width is WIDE:
        return settled(bits, after, NARROW.unbounded)
    return zero_extended(bits, after.meet(with_bits(bits).low))


def low_half(number: Number) -> Number:
    return number if number.wide.umax < NARROW.sign else zero_extended(number.bits, number.low)


def truncated(number: Number, size: int) -> Number:
    """Its low `size` bytes, as a narrow load of it gives them."""
    kept = (1 << 8 * size) - 1
    least, greatest = number.wide.unsigned
    if greatest <= kept:
        return number
    if least & ~kept != greatest & ~kept:
        least, greatest = 0, kept
    least &= kept
    greatest &= kept
    wide = Interval(least, greatest, least, greatest)
    return settled(number.bits.only(kept), wide, number.low if size == 4 else NARROW.unbounded)


def sign_extended(number: Number, size: int, width: BitWidth) -> Number:
    """Its low `size` bytes, with their sign carried up through the width."""
    part = BitWidth(8 * size)
    bounds = number.bounds(width)
    least, greatest = part.signed(bounds.smin), part.signed(bounds.smax)
    if width is WIDE and -part.sign <= number.low.smin and number.low.smax < part.sign:
        return settled(ANY_BITS, WIDE.unbounded.within_signed(number.low.smin, number.low.smax), number.low)
    if bounds.smin >> part.bits != bounds.smax >> part.bits or (least < 0) != (greatest < 0):
        least, greatest = -part.sign, part.sign - 1
    extended = between(least, greatest)
    return extended if width is WIDE else zero_extended(extended.bits, extended.low)


def swapped(number: Number, size: int, reverses: bool) -> Number:
    """Its low `size` bytes, perhaps in the opposite order."""
    if not reverses:
        return truncated(number, size)

    def reverse(bits: int) -> int:
        return int.from_bytes(bits.to_bytes(8, "little")[:size], "big")

    return with_bits(Tnum(reverse(number.bits.value), reverse(number.bits.mask)))
