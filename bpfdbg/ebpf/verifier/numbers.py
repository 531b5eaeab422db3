"""What is known of a number: its bits, and its signed and unsigned bounds in 64 bits and in the low 32.

The aim is to know exactly what Linux knows. Knowing more would accept programs that it rejects, so a deduction that
it does not make is left out here too. The tests compare these bounds with those in the kernel's log.
"""

from functools import lru_cache, partial
from typing import NamedTuple

from bpfdbg.ebpf.integers import to_signed
from bpfdbg.ebpf.verifier.tnums import ALL, ANY_BITS, LOW, Tnum, shared_bits

_ROUNDS = 3


class Interval(NamedTuple):
    umin: int
    umax: int
    smin: int
    smax: int

    @property
    def unsigned(self) -> tuple[int, int]:
        return self[:2]

    @property
    def signed(self) -> tuple[int, int]:
        return self[2:]

    @property
    def is_empty(self) -> bool:
        return self.umin > self.umax or self.smin > self.smax

    def covers(self, other: "Interval") -> bool:
        unsigned = self.umin <= other.umin and other.umax <= self.umax
        return unsigned and self.smin <= other.smin and other.smax <= self.smax

    def within_unsigned(self, least: int, greatest: int) -> "Interval":
        umin, umax, smin, smax = self
        if least <= umin and umax <= greatest:
            return self
        return _interval((least if least > umin else umin, greatest if greatest < umax else umax, smin, smax))

    def within_signed(self, least: int, greatest: int) -> "Interval":
        umin, umax, smin, smax = self
        if least <= smin and smax <= greatest:
            return self
        return _interval((umin, umax, least if least > smin else smin, greatest if greatest < smax else smax))

    def meet(self, other: "Interval") -> "Interval":
        return self.within_unsigned(other.umin, other.umax).within_signed(other.smin, other.smax)


_interval = partial(tuple.__new__, Interval)  # twice as fast as calling the class, which long loops feel


class BitWidth:
    """64 or 32 bits."""

    def __init__(self, bits: int) -> None:
        self.bits = bits
        self.ones = (1 << bits) - 1
        self.sign = 1 << (bits - 1)
        self.unbounded = Interval(0, self.ones, -self.sign, self.sign - 1)

    def signed(self, number: int) -> int:
        return to_signed(number, self.bits)


WIDE, NARROW = BitWidth(64), BitWidth(32)
WIDTHS = {64: WIDE, 32: NARROW}


class Number(NamedTuple):
    bits: Tnum
    wide: Interval
    low: Interval

    @property
    def exact(self) -> int | None:
        """Its one possible value, unsigned."""
        return None if self.bits.mask else self.bits.value

    def exact_in(self, width: BitWidth) -> int | None:
        return None if self.bits.mask & width.ones else self.bits.value & width.ones

    def bounds(self, width: BitWidth) -> Interval:
        return self.wide if width is WIDE else self.low

    def holds(self, number: int) -> bool:
        return self.covers(constant(number))

    def fits(self, size: int, signed: bool = False) -> bool:
        """Whether cutting it to so many bytes, and extending it again, is sure to change nothing."""
        bits = 8 * size - 1 if signed else 8 * size
        return self.wide.umax < 1 << bits

    def covers(self, other: "Number") -> bool:
        return self.wide.covers(other.wide) and self.low.covers(other.low) and self.bits.covers(other.bits)


ANY_NUMBER = Number(ANY_BITS, WIDE.unbounded, NARROW.unbounded)


@lru_cache(maxsize=4096)
def constant(number: int) -> Number:
    number &= ALL
    low = number & LOW
    if number < NARROW.sign:
        bounds = _interval((number, number, number, number))
        return Number(Tnum(number), bounds, bounds)
    signed = WIDE.signed(number)
    low_signed = NARROW.signed(number)
    return Number(Tnum(number), Interval(number, number, signed, signed), Interval(low, low, low_signed, low_signed))


ZERO = constant(0)


def with_bits(bits: Tnum) -> Number:
    return settled(bits, WIDE.unbounded, NARROW.unbounded)


def between(least: int, greatest: int) -> Number:
    """A signed range."""
    low = NARROW.unbounded
    if least >= low.smin and greatest <= low.smax:
        low = low.within_signed(least, greatest)
    return settled(ANY_BITS, WIDE.unbounded.within_signed(least, greatest), low)


@lru_cache
def of_size(size: int, signed: bool = False) -> Number:
    """Whatever a load of that many bytes may give."""
    if signed:
        half = 1 << (8 * size - 1)
        return between(-half, half - 1)
    return with_bits(Tnum(0, (1 << 8 * size) - 1))


def zero_extended(bits: Tnum, low: Interval) -> Number:
    """The number whose low half is this and whose high half is 0."""
    if low.smin >= 0 and low.smax >= 0:
        return settled(bits.only(LOW), low, low)
    return settled(bits.only(LOW), Interval(low.umin, low.umax, 0, LOW), low)


@lru_cache(maxsize=1 << 14)
def settled(bits: Tnum, wide: Interval, low: Interval) -> Number:
    """Lets each kind of knowledge sharpen the others, for as many rounds as Linux does."""
    if not bits.mask:
        return constant(bits.value)
    bits, wide, low = _bounded_by_bits(bits, wide, low)
    for _ in range(_ROUNDS):
        before = wide, low
        low = _across_signs(_low_from_wide(low, wide), NARROW)
        wide = _wide_from_low(_across_signs(wide, WIDE), low)
        if (wide, low) == before:
            break
    sharper = bits.meet(shared_bits(wide.umin, wide.umax))
    if low.unsigned != wide.unsigned:
        sharper = sharper.with_low(sharper.meet(shared_bits(low.umin, low.umax)))
    return Number(*_bounded_by_bits(sharper, wide, low))


def _bounded_by_bits(bits: Tnum, wide: Interval, low: Interval) -> tuple[Tnum, Interval, Interval]:
    wide = _within_bits(wide, bits, WIDE)
    only = _only_member(bits, wide) if bits.mask else bits.value
    if only is not None:
        return constant(only)
    return bits, wide, _within_bits(low, bits, NARROW)


def _within_bits(bounds: Interval, bits: Tnum, width: BitWidth) -> Interval:
    least = bits.value & width.ones
    greatest = bits.possible & width.ones
    bounds = bounds.within_unsigned(least, greatest)
    if bits.mask & width.sign:  # the least signed number has the sign bit set, and the greatest has it clear
        return bounds.within_signed(least - width.sign, greatest - width.sign)
    wrap = 1 << width.bits if least & width.sign else 0
    return bounds.within_signed(least - wrap, greatest - wrap)


def _only_member(bits: Tnum, wide: Interval) -> int | None:
    """The one number with these bits inside the unsigned bounds, if there is just one."""
    step = bits.mask & -bits.mask  # the lowest unknown bit
    if wide.umin + step <= wide.umax and bits.holds(wide.umin) and bits.holds(wide.umin + step):
        return None
    following = bits.next_after(wide.umin)
    if bits.holds(wide.umin):
        return wide.umin if following > wide.umax else None
    if following == bits.possible or following <= wide.umax < bits.next_after(following):
        return following
    return None


def _low_from_wide(low: Interval, wide: Interval) -> Interval:
    """A short range of 64 bits is a range of the low half too, read in whichever way does not wrap."""
    for least, greatest in {wide.unsigned, wide.signed}:
        if least >> 32 == greatest >> 32:
            low = low.within_unsigned(least & LOW, greatest & LOW)
        first = NARROW.signed(least)
        if 0 <= greatest - least < NARROW.sign - first:
            low = low.within_signed(first, first + greatest - least)
    return low


def _across_signs(bounds: Interval, width: BitWidth) -> Interval:
    """Signed bounds from unsigned ones, and the reverse."""
    if bounds.unsigned == bounds.signed:
        return bounds
    if width.signed(bounds.umin) <= width.signed(bounds.umax):
        bounds = bounds.within_signed(width.signed(bounds.umin), width.signed(bounds.umax))
    first, last = bounds.smin & width.ones, bounds.smax & width.ones
    if first <= last:
        return bounds.within_unsigned(first, last)
    # Read as unsigned, the signed range is two pieces. The unsigned range may touch only one.
    if bounds.umax < first:
        return Interval(bounds.umin, min(bounds.umax, last), width.signed(bounds.umin), bounds.smax)
    if last < bounds.umin:
        return Interval(max(bounds.umin, first), bounds.umax, bounds.smin, width.signed(bounds.umax))
    return bounds


def _wide_from_low(wide: Interval, low: Interval) -> Interval:
    wide = wide.within_unsigned((wide.umin & ~LOW) | low.umin, (wide.umax & ~LOW) | low.umax)
    wide = wide.within_signed((wide.smin & ~LOW) | low.umin, (wide.smax & ~LOW) | low.umax)
    if low.smin >= 0 and -NARROW.sign <= wide.smin and wide.smax < NARROW.sign:
        # An int whose sign was extended, and that is not negative.
        return Interval(low.smin, low.smax, low.smin, low.smax)
    return wide
