"""All that is known on one way through a program, or on several that have been merged."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from bpfdbg.capture.dissect.fields import ones
from bpfdbg.ebpf.engine.effects import Area
from bpfdbg.ebpf.explaining.static import formulas
from bpfdbg.ebpf.explaining.static.formulas import Address, Formula, InputBit, Known
from bpfdbg.ebpf.explaining.static.headers import KnownHeaders, Located
from bpfdbg.ebpf.instructions import FRAME_POINTER, REGISTERS, STACK_SIZE
from bpfdbg.ebpf.integers import to_signed

_EVERY_BYTE = -1
_MOST_HEADERS = 14


class StoredByte(NamedTuple):
    value: Formula | Address
    byte: int
    """Which of the value's, counting from the lowest."""


@dataclass
class EbpfWay:
    pc: int
    headers: KnownHeaders | None
    """None once nothing in the packet can be named."""
    is_given_up: bool = False
    """It goes past a second IPv6 extension header. Those combine in too many ways, so names get a proviso instead."""
    frames: list[list[Known]] = field(default_factory=list)
    """The registers of each function that has not returned, outermost first."""
    calls: tuple[int, ...] = ()
    """The pc of each call that has not returned."""
    stack: dict[tuple[int | None, int], StoredByte] = field(default_factory=dict)
    """By the function's depth and the offset from its r10."""
    tested: dict[InputBit, int] = field(default_factory=dict)
    """Bits of the packet as it arrived."""
    written: int = 0
    """A bit for each byte of the headers' model that the program may have changed."""

    @property
    def registers(self) -> list[Known]:
        return self.frames[-1]

    def copy(self) -> "EbpfWay":
        frames = [each.copy() for each in self.frames]
        return replace(self, frames=frames, stack=self.stack.copy(), tested=self.tested.copy())

    def merged(self, other: "EbpfWay") -> "EbpfWay":
        """What holds on both. They are at the same place."""
        pairs = zip(self.frames, other.frames, strict=True)
        is_alike = self.headers and other.headers and self.headers.key == other.headers.key
        return replace(
            self,
            headers=self.headers if is_alike else None,
            is_given_up=self.is_given_up and other.is_given_up,
            frames=[list(map(formulas.merged, mine, theirs)) for mine, theirs in pairs],
            stack={place: byte for place, byte in self.stack.items() if other.stack.get(place) == byte},
            tested={bit: value for bit, value in self.tested.items() if other.tested.get(bit) == value},
            written=self.written | other.written,
        )

    def settle(self, bits: Mapping[InputBit, int]) -> None:
        """A test has shown that they have those values."""
        if self.headers is None or not bits:
            return
        self.tested |= bits
        self.headers = self.headers.after(self.tested)
        layers = self.headers.layers
        self.is_given_up = sum(name.startswith("ip6.") or name == "ah" for name in layers) > 1
        if self.is_given_up or len(layers) > _MOST_HEADERS:
            self.lose_headers()

    def lose_headers(self) -> None:
        self.headers = None
        self.tested = {}

    def enter(self, pc: int, arguments: list[Known]) -> None:
        """Begins a function."""
        registers: list[Known] = [None] * REGISTERS
        registers[1 : 1 + len(arguments)] = arguments
        registers[FRAME_POINTER] = Address(Area.STACK, owner=len(self.frames))
        self.frames.append(registers)
        self.pc = pc

    def leave(self) -> None:
        """Goes back to the call."""
        self.frames.pop()
        self.forget(Address(Area.STACK, None, len(self.frames)), None)
        self.pc = self.calls[-1]
        self.calls = self.calls[:-1]

    def locate(self, offset: Formula | None, size: int) -> Located | None:
        """Of packet bytes, in the headers' model."""
        if self.headers is None or offset is None or size <= 0:
            return None
        return self.headers.locate(offset.bits, to_signed(offset.constant), size)

    def read_packet(self, offset: Known, size: int) -> Formula | None:
        """As a little-endian load does."""
        if self.headers is None or not isinstance(offset, Formula):
            return None
        if self.written:
            found = self.locate(offset, size)
            if found is None or self.written >> found.offset & ((1 << size) - 1):
                return None
        return formulas.packet_bytes(offset.bits, to_signed(offset.constant), size)

    def read_stack(self, address: Address, size: int) -> Known:
        start = fixed_offset(address)
        if start is None:
            return None
        stored = [self.stack.get((address.owner, start + index)) for index in range(size)]
        first = stored[0]
        if first and stored == [StoredByte(first.value, index) for index in range(size)]:
            return formulas.truncated(first.value, size)
        number: Known = Formula(0)
        for index, each in enumerate(stored):
            byte = each and _byte_of(each)
            number = formulas.added(number, byte and formulas.shifted_left(byte, 8 * index))
        return number

    def write(self, address: Known, size: int, value: Known) -> None:
        self.forget(address, size)
        if value is None or not isinstance(address, Address) or address.area is not Area.STACK:
            return
        start = fixed_offset(address)
        if start is not None:
            self.stack |= {(address.owner, start + index): StoredByte(value, index) for index in range(size)}

    def forget(self, address: Known, size: int | None) -> None:
        """Something is written there. With no size, it may go on to the end."""
        if not isinstance(address, Address):
            self.stack = {}
            self.written = _EVERY_BYTE
        elif address.area is Area.PACKET:
            found = self.locate(address.offset, size or 0)
            self.written |= ((1 << size) - 1) << found.offset if size and found else _EVERY_BYTE
        elif address.area is Area.STACK:
            start = fixed_offset(address)
            if start is None:
                start = -STACK_SIZE
                size = None
            for offset in range(max(start, -STACK_SIZE), 0 if size is None else min(start + size, 0)):
                self.stack.pop((address.owner, offset), None)


def fixed_offset(address: Address) -> int | None:
    """None if it varies. On the stack, also if it is outside."""
    offset = formulas.exact(address.offset)
    if offset is None or (address.area is Area.STACK and not -STACK_SIZE <= to_signed(offset) < 0):
        return None
    return to_signed(offset)


def _byte_of(stored: StoredByte) -> Formula | None:
    if isinstance(stored.value, Address):
        return None
    rest = formulas.shifted_right(stored.value, 8 * stored.byte)
    return rest and formulas.masked(rest, ones(1))
