"""Known bits, which Linux calls tnums: each of 64 bits is 0, 1 or unknown.

No bit is set in both `value` and `mask`. Sums and products follow Vishwanathan and others, "Sound, Precise, and Fast
Abstract Interpretation with Tristate Numbers" (CGO 2022).
"""

from typing import NamedTuple

ALL = (1 << 64) - 1
LOW = (1 << 32) - 1


class Tnum(NamedTuple):
    value: int
    """The bits known to be 1."""
    mask: int = 0
    """The unknown bits."""

    @property
    def possible(self) -> int:
        """The bits that may be 1."""
        return self.value | self.mask

    def holds(self, number: int) -> bool:
        return number & ~self.mask == self.value

    def covers(self, other: "Tnum") -> bool:
        return not other.mask & ~self.mask and self.holds(other.value)

    def overlaps(self, other: "Tnum") -> bool:
        return not (self.value ^ other.value) & ~(self.mask | other.mask)

    def meet(self, other: "Tnum") -> "Tnum":
        """What is known when both are true of a number."""
        mask = self.mask & other.mask
        return Tnum((self.value | other.value) & ~mask, mask)

    def join(self, other: "Tnum") -> "Tnum":
        """What is known when one of them is."""
        return _forgetting(self.value, self.mask | other.mask | (self.value ^ other.value))

    def only(self, kept: int) -> "Tnum":
        """With every other bit cleared."""
        return Tnum(self.value & kept, self.mask & kept)

    def with_low(self, low: "Tnum") -> "Tnum":
        """With its low 32 bits replaced."""
        return Tnum((self.value & ~LOW) | (low.value & LOW), (self.mask & ~LOW) | (low.mask & LOW))

    def plus(self, other: "Tnum") -> "Tnum":
        least = self.value + other.value
        carries = least ^ (self.possible + other.possible)
        return _forgetting(least, carries | self.mask | other.mask)

    def minus(self, other: "Tnum") -> "Tnum":
        borrows = (self.possible - other.value) ^ (self.value - other.possible)
        return _forgetting(self.value - other.value, borrows | self.mask | other.mask)

    def times(self, other: "Tnum") -> "Tnum":
        """Long multiplication, in which a row for an unknown bit may or may not be added."""
        total = Tnum(0)
        for place in range(self.possible.bit_length()):
            if self.value >> place & 1:
                total = total.plus(other.shifted_left(place))
            elif self.mask >> place & 1:
                total = total.join(total.plus(other.shifted_left(place)))
        return total

    def and_(self, other: "Tnum") -> "Tnum":
        ones = self.value & other.value
        return Tnum(ones, self.possible & other.possible & ~ones)

    def or_(self, other: "Tnum") -> "Tnum":
        ones = self.value | other.value
        return Tnum(ones, (self.mask | other.mask) & ~ones)

    def xor(self, other: "Tnum") -> "Tnum":
        return _forgetting(self.value ^ other.value, self.mask | other.mask)

    def shifted_left(self, count: int) -> "Tnum":
        return Tnum(self.value << count & ALL, self.mask << count & ALL)

    def shifted_right(self, count: int) -> "Tnum":
        return Tnum(self.value >> count, self.mask >> count)

    def next_after(self, number: int) -> int:
        """Its least member above `number`, or its greatest if there is none."""
        member = self.possible
        for place in reversed(range(self.mask.bit_length())):
            without = member & ~(self.mask & (1 << place))
            if without > number:
                member = without
        return member


ANY_BITS = Tnum(0, ALL)


def shared_bits(least: int, greatest: int) -> Tnum:
    """The leading bits that every number of an unsigned range has."""
    return _forgetting(least, (1 << (least ^ greatest).bit_length()) - 1)


def _forgetting(value: int, unknown: int) -> Tnum:
    return Tnum(value & ~unknown & ALL, unknown & ALL)
