"""Integers of a fixed width, in two's complement. Each function takes any Python integer."""

MASK = (1 << 64) - 1


def to_unsigned(number: int, bits: int = 64) -> int:
    """Its low `bits` bits."""
    return number & ((1 << bits) - 1)


def to_signed(number: int, bits: int = 64) -> int:
    """Its low `bits` bits, of which the highest is the sign."""
    half = 1 << (bits - 1)
    return (number + half) % (2 * half) - half


def fits_in(number: int, bits: int) -> bool:
    """Whether so many bits hold it, either signed or unsigned: 8 bits hold -128 to 255."""
    count = 1 << bits
    return -(count // 2) <= number < count
