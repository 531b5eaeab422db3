"""What a value is made of, bit by bit, and what that is called.

Compilers read a field in single bytes, swap it, mask it and shift it. Following each bit makes all of those alike: any
arrangement of a field's bits is still that field, and a constant that it is compared with can be put back in its order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from bpfdbg.capture.dissect import Dissection
from bpfdbg.capture.dissect.fields import lowest_bit, ones
from bpfdbg.ebpf.integers import to_signed

WIDTH = 64
COMPUTED = "a computed value"
_REARRANGED = "bits of "
_LARGEST_DECIMAL = (1 << 20) - 1
_SWAPS = {2: "htons", 4: "htonl"}


def number(value: int) -> str:
    if -_LARGEST_DECIMAL <= to_signed(value) < 0:
        return str(to_signed(value))
    return str(value) if value <= _LARGEST_DECIMAL else f"{value:#x}"


class Nature(Enum):
    PACKET = auto()
    NUMBER = auto()
    STATUS = auto()  # what a helper returned
    ENTRY = auto()  # what a look-up returned


@dataclass(eq=False)
class Root:
    """Where values start: a packet, or one number with a name."""

    name: str
    size: int = 8
    value: int | None = None
    """None where no run tells it."""
    show: Callable[[int], str] = number
    nature: Nature = Nature.NUMBER
    step: int = 0
    """For what a helper returned, the call."""
    map: str = ""
    """For what a look-up returned, where it looked."""
    dissection: Dissection = Dissection()  # noqa: RUF009
    head: int = 0
    """How many of the dissected bytes come before byte 0."""


Bit = tuple[Root, int] | None
"""A root and a position in it; None for a constant. Positions rise with significance, so a packet's byte N has those
from -8*N up."""
Origin = tuple[Bit, ...]
"""Lowest bit first."""
CONSTANT: Origin = (None,) * WIDTH


def widened(bits: Origin) -> Origin:
    return bits + CONSTANT[len(bits) :]


def whole(root: Root) -> Origin:
    return widened(tuple((root, position) for position in range(8 * root.size)))


def packet_byte(root: Root, offset: int) -> Origin:
    return tuple((root, bit - 8 * offset) for bit in range(8))


def swapped(origin: Origin, size: int) -> Origin:
    bits: Origin = ()
    for start in reversed(range(0, 8 * size, 8)):
        bits += origin[start : start + 8]
    return widened(bits)


def masked(origin: Origin, mask: int) -> Origin:
    return tuple(bit if mask >> index & 1 else None for index, bit in enumerate(origin))


def roots(origin: Origin) -> list[Root]:
    return list(dict.fromkeys(bit[0] for bit in origin if bit))


def varying(origin: Origin) -> int:
    """The mask of the bits that are not constant."""
    return sum(1 << index for index, bit in enumerate(origin) if bit)


class Term(NamedTuple):
    """An origin in words. A constant has no name."""

    name: str = ""
    """Of its bits in their own order, such as udp.dport."""
    as_held: str = ""
    """Of the number that the program has, such as htons(udp.dport)."""
    show: Callable[[int], str] = number
    moves: tuple[tuple[int, int], ...] = ()
    """Where each bit is held, and where `show` wants it. Empty if the bits have no order of their own."""
    is_field: bool = False
    """It is all of one field of the packet, and nothing else."""

    @property
    def is_rearranged(self) -> bool:
        """No shift or swap describes how its bits are held."""
        return self.as_held.startswith(_REARRANGED)

    @property
    def is_swapped(self) -> bool:
        return self.as_held in (f"{swap}({self.name})" for swap in _SWAPS.values())

    @property
    def mask(self) -> int:
        return sum(1 << held for held, _ in self.moves)

    def own_value(self, value: int) -> int:
        return sum((value >> held & 1) << own for held, own in self.moves)

    def describe(self, value: int) -> str:
        return self.show(self.own_value(value) if self.moves else value)

    def could_be(self, value: int, other: int) -> bool:
        """Whether its bits alone could turn the one value into the other."""
        return not self.moves or not (value ^ other) & ~self.mask

    def expression(self, value: int) -> str:
        """`as_held`, with any constant bits that were put in. Copies of the sign are not worth a mention."""
        extra = value & ~self.mask if self.moves else 0
        if not extra or self.is_rearranged or extra | self.mask in (ones(4), ones(8)):
            return self.as_held
        return f"{bracketed(self.as_held)} | {extra:#x}"


def bracketed(name: str) -> str:
    return f"({name})" if (" " in name or "," in name) and name != COMPUTED else name


def term_of(origin: Origin) -> Term:
    found = roots(origin)
    if not found:
        return Term()
    positions = {index: bit[1] for index, bit in enumerate(origin) if bit}
    is_jumbled = len(found) > 1 or len(set(positions.values())) < len(positions)
    if is_jumbled or found[0].name == COMPUTED:
        return Term(COMPUTED, COMPUTED)
    root = found[0]
    return _of_packet(root, positions) if root.nature is Nature.PACKET else _of_number(root, positions)


def _of_packet(root: Root, positions: dict[int, int]) -> Term:
    start = -(max(positions.values()) // 8)
    last = -(min(positions.values()) // 8)
    size = last - start + 1
    if size > 2 * WIDTH:
        return Term(COMPUTED, COMPUTED)
    moves = tuple((held, position + 8 * last) for held, position in positions.items())
    mask = sum(1 << own for _, own in moves)
    reading = root.dissection.reading(root.head + start, size, mask)
    name = reading.name
    if name.startswith("["):  # nothing is known there; count from byte 0, as the program does
        name = f"[{start}:{size}]"
    if mask != ones(size) and reading.field is None and " & " not in name:
        name = f"{name} & {mask:#x}"
    lowest = lowest_bit(mask) if reading.field else 0
    return Term(name, _arranged(name, moves, size, lowest), reading.describe, moves, reading.field is not None)


def _of_number(root: Root, positions: dict[int, int]) -> Term:
    moves = tuple(positions.items())
    mask = sum(1 << own for own in positions.values())
    lowest = lowest_bit(mask)
    if _loses_nothing(root, mask):
        return Term(root.name, _arranged(root.name, moves, mask.bit_length() // 8, 0), root.show, moves)
    are_top_bits = mask == ones(root.size) >> lowest << lowest
    if are_top_bits and positions.get(0) == lowest:
        name = f"{bracketed(root.name)} >> {lowest}"
        moves = tuple((held, own - lowest) for held, own in moves)
    else:
        name = f"{bracketed(root.name)} & {mask:#x}"
    return Term(name, _arranged(name, moves, root.size, 0), number, moves)


def _loses_nothing(root: Root, mask: int) -> bool:
    """Whether those bits are the whole number, or its low bytes with only zeros or copies of the sign above."""
    if mask == ones(root.size):
        return True
    if root.value is None or mask not in (ones(1), ones(2), ones(4)):
        return False
    return root.value <= mask or root.value | mask == ones(root.size)


def _arranged(name: str, moves: tuple[tuple[int, int], ...], size: int, lowest: int) -> str:
    """What the program holds, in terms of the named value, which starts at bit `lowest`."""
    shifts = {held - own + lowest for held, own in moves}
    if len(shifts) == 1:
        shift = shifts.pop()
        if shift == 0:
            return name
        if 0 < shift <= 3:
            return f"{1 << shift}*{bracketed(name)}"
        return f"{bracketed(name)} {'<<' if shift > 0 else '>>'} {abs(shift)}"
    is_swapped = all(held == 8 * (size - 1 - own // 8) + own % 8 for held, own in moves)
    if is_swapped and size in _SWAPS and not lowest:
        return f"{_SWAPS[size]}({name})"
    return _REARRANGED + name
