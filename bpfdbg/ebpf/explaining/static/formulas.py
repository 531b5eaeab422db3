"""Values that are known without a run: a number as a constant plus bits of the input, and an address.

None stands for a value of which nothing is known. Every operation gives either its exact result or None.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from bpfdbg.ebpf.engine.effects import Area
from bpfdbg.ebpf.explaining.origins import WIDTH, Root
from bpfdbg.ebpf.instructions import Op
from bpfdbg.ebpf.integers import to_unsigned
from bpfdbg.ebpf.program import MapSpec, Program
from bpfdbg.ebpf.verifier import arithmetic, numbers


class InputBit(NamedTuple):
    source: "Root | HeldBits"
    """A named number; or for a bit of the packet, the part of its offset that is not constant."""
    position: int
    """As in `origins`."""


HeldBits = frozenset[tuple[int, InputBit]]
"""Each with how far it is shifted up."""


class Formula(NamedTuple):
    """The sum of the constant and the bits, in 64 bits."""

    constant: int
    bits: HeldBits = frozenset()

    @property
    def largest(self) -> int:
        """Before it wraps."""
        return self.constant + sum(1 << held for held, _ in self.bits)

    @property
    def has_carries(self) -> bool:
        """Whether two of its parts share a place."""
        return self.largest.bit_count() != self.constant.bit_count() + len(self.bits)

    @property
    def possible(self) -> int:
        """The mask of the bits that may be set."""
        if not self.has_carries:
            return self.largest
        lowest = 1 << min(held for held, _ in self.bits)
        below = self.constant & (lowest - 1)
        return to_unsigned((1 << self.largest.bit_length()) - lowest) | below


class Address(NamedTuple):
    area: Area
    offset: Formula | None = Formula(0)
    owner: int | None = None
    """A map's descriptor, or the depth of a stack's function."""

    def map_in(self, program: Program) -> MapSpec | None:
        """The map that it is, or is a value of."""
        is_of_map = self.area in (Area.MAP, Area.VALUE)
        return program.maps.get(self.owner) if is_of_map and self.owner is not None else None


Known = Formula | Address | None


def constant(value: int) -> Formula:
    return Formula(to_unsigned(value))


def exact(value: Known) -> int | None:
    return value.constant if isinstance(value, Formula) and not value.bits else None


def whole(root: Root) -> Formula:
    return Formula(0, frozenset((position, InputBit(root, position)) for position in range(8 * root.size)))


def packet_bytes(variable: HeldBits, offset: int, size: int) -> Formula:
    """As a little-endian load gives them."""
    source = _interned(variable)
    bits = set()
    for held in range(8 * size):
        byte, bit = divmod(held, 8)
        bits.add((held, InputBit(source, bit - 8 * (offset + byte))))
    return Formula(0, frozenset(bits))


@functools.lru_cache(maxsize=1 << 16)
def _interned(variable: HeldBits) -> HeldBits:
    """An offset may be read at an offset that was read, and so on. Comparing copies of such would take for ever."""
    return variable


def _moved(number: Formula, value: int, place: Callable[[int], int]) -> Formula:
    """With another constant, and each bit in another place. One that is outside the register is lost."""
    moved = ((place(held), bit) for held, bit in number.bits)
    return Formula(to_unsigned(value), frozenset(each for each in moved if 0 <= each[0] < WIDTH))


def added(one: Known, other: Known) -> Known:
    if isinstance(other, Address):
        one, other = other, one
    if isinstance(other, Address):
        return None
    if isinstance(one, Address):
        return one._replace(offset=_sum(one.offset, other))
    return _sum(one, other)


def _sum(one: Formula | None, other: Formula | None) -> Formula | None:
    if one is None or other is None or one.bits & other.bits:
        return None
    return Formula(to_unsigned(one.constant + other.constant), one.bits | other.bits)


def masked(number: Formula, mask: int) -> Formula | None:
    if not number.possible & ~mask:
        return number
    if number.has_carries:
        return None
    return Formula(number.constant & mask, frozenset(each for each in number.bits if mask >> each[0] & 1))


def truncated(value: Known, size: int) -> Known:
    if size == 8:
        return value
    return masked(value, (1 << 8 * size) - 1) if isinstance(value, Formula) else None


def shifted_left(number: Formula, count: int) -> Formula:
    return _moved(number, number.constant << count, lambda held: held + count)


def shifted_right(number: Formula, count: int) -> Formula | None:
    if number.has_carries and (number.largest >> WIDTH or any(held < count for held, _ in number.bits)):
        return None
    return _moved(number, number.constant >> count, lambda held: held - count)


def swapped(value: Known, size: int) -> Formula | None:
    number = truncated(value, size)
    if not isinstance(number, Formula) or number.has_carries:
        return None
    reverse = int.from_bytes(number.constant.to_bytes(size), "little")
    return _moved(number, reverse, lambda held: 8 * (size - 1 - held // 8) + held % 8)


def computed(op: Op, left: Known, right: Known) -> Known:
    size = op.bits // 8
    if op.operator == "=":
        return _unless_negative(right, op.size) if op.signed else truncated(right, size)
    return truncated(_result(op, truncated(left, size), truncated(right, size)), size)


def _unless_negative(value: Known, size: int) -> Formula | None:
    """Its low bytes, if their sign is surely clear."""
    number = truncated(value, size)
    return number if isinstance(number, Formula) and not number.possible >> (8 * size - 1) else None


def _result(op: Op, left: Known, right: Known) -> Known:
    one = exact(left)
    other = exact(right)
    if op.operator == "+":
        return added(left, right)
    if op.operator == "-" and other is not None:
        return added(left, constant(-other))
    if op.signed:
        left = _unless_negative(left, op.bits // 8)
    if not isinstance(left, Formula) or not isinstance(right, Formula) or op.operator == "neg":
        return None
    if one is not None and other is not None:
        operands = numbers.constant(one), numbers.constant(other)
        result = arithmetic.computed(op.operator, op.signed, numbers.WIDTHS[op.bits], *operands).exact
        return None if result is None else constant(result)
    if op.operator in ("|", "^") and not left.possible & right.possible:
        return _sum(left, right)
    if op.operator == "&" and one is not None:
        return masked(right, one)
    return None if other is None else _with_constant(op, left, other)


def _with_constant(op: Op, number: Formula, operand: int) -> Formula | None:
    match op.operator:
        case "&":
            return masked(number, operand)
        case "<<":
            return shifted_left(number, operand % op.bits)
        case ">>":
            return shifted_right(number, operand % op.bits)
        case "*" if operand.bit_count() == 1:
            return shifted_left(number, operand.bit_length() - 1)
    return None


def merged(one: Known, other: Known) -> Known:
    """What holds of a value that is either."""
    if one == other:
        return one
    if isinstance(one, Address) and isinstance(other, Address) and one.area is other.area:
        if one.owner == other.owner:
            return one._replace(offset=None)
        if one.area is Area.VALUE:
            return Address(Area.VALUE, None)
    return None
