"""Everything that a running program can reach through a pointer.

Pointers are plain numbers, so arithmetic, comparisons and spills need nothing special. An access outside the object
that its address belongs to raises FaultError.
"""

import copy
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple, Self

from bpfdbg.capture.views import View
from bpfdbg.ebpf.engine.buffer import REACH, Move, PacketBuffer
from bpfdbg.ebpf.engine.effects import Access, Area, Effect, Pointee, Resize
from bpfdbg.ebpf.engine.fields import Layout
from bpfdbg.ebpf.engine.host import Host
from bpfdbg.ebpf.engine.outcome import FaultError
from bpfdbg.ebpf.engine.regions import (
    FIRST_FREE_ADDRESS,
    FIRST_STACK,
    FIXED_REGIONS,
    PACKET_REGION,
    REGION_SPACING,
    MemoryRegion,
    PrivateRegion,
    ValueRegion,
)
from bpfdbg.ebpf.instructions import STACK_SIZE
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.world import World
from bpfdbg.text.styled import counted

MAP_ADDRESSES = 0x7A00_8000_0000_0000
FUNCTION_ADDRESSES = 0x7900_0000_0000_0000
MAP_SHIFT = 16
_FIRST_STACK_BOTTOM = FIRST_STACK - STACK_SIZE
_NEAR_NULL = 1 << 16
_MAX_STRING = 1 << 16


def map_address(descriptor: int) -> int:
    return MAP_ADDRESSES + (descriptor << MAP_SHIFT)


class Memory:
    members: Mapping[str, int] = MappingProxyType({})
    """The members of the context that have been written."""
    effects: list[Effect] | None = None
    """While a step is being recorded, what it has done."""
    latest: tuple[int, memoryview, Map] | None = None
    """A short cut to the value that was last looked up: its address, its unshared bytes, and its map."""
    _last_address = FIRST_FREE_ADDRESS

    def __init__(self, view: View, world: World, host: Host, layout: Layout) -> None:
        self.world = world
        self.maps = world.maps
        self.host = host
        self.layout = layout
        self.packet = PacketBuffer(view)
        self.stacks = [bytearray(STACK_SIZE)]
        self.regions = FIXED_REGIONS.copy()
        self.private: dict[int, bytearray] = {}
        """The bytes of each private region that has not been released, by its address."""
        self._values: dict[tuple[int, bytes], int] = {}
        """The address of each entry that has been looked up, by descriptor and key."""

    def fork(self) -> Self:
        """An independent copy, with a world of its own."""
        self.latest = None
        forked = copy.copy(self)
        forked.world = self.world.fork()
        forked.maps = forked.world.maps
        forked.packet = self.packet.fork()
        forked.stacks = [stack.copy() for stack in self.stacks]
        forked.regions = self.regions.copy()
        forked.private = {address: content.copy() for address, content in self.private.items()}
        forked._values = self._values.copy()
        return forked

    def note(self, effect: Effect) -> None:
        if self.effects is not None:
            self.effects.append(effect)

    def read(self, address: int, size: int) -> bytes:
        start = address - _FIRST_STACK_BOTTOM
        if 0 <= start <= STACK_SIZE - size and self.effects is None:  # where most keys are
            return bytes(self.stacks[0][start : start + size])
        region, offset = self.locate(address, size, "reads")
        content = region.read(self, offset, size)
        if self.effects is not None:
            self.effects.append(Access(region.pointee(self, offset), content))
        return content

    def write(self, address: int, content: bytes) -> None:
        region, offset = self.locate(address, len(content), "writes")
        if self.effects is None:
            region.write(self, offset, content)
            return
        old = region.read(self, offset, len(content), "writes")
        region.write(self, offset, content)
        self.effects.append(Access(region.pointee(self, offset), old, region.read(self, offset, len(content))))

    def peek(self, address: int, size: int) -> bytes | None:
        """Those bytes, or None where a read would fault. It is not recorded."""
        try:
            region, offset = self.locate(address, size, "reads")
            return region.read(self, offset, size)
        except FaultError:
            return None

    def read_string(self, address: int) -> bytes:
        """Up to its NUL."""
        size = len(self.peek_string(address, _MAX_STRING) or b"")
        return self.read(address, size + 1)[:size]

    def peek_string(self, address: int, limit: int) -> bytes | None:
        """Up to its NUL, the end of its object or the limit. None if not even its start can be read."""
        text = bytearray()
        while (byte := self.peek(address + len(text), 1)) and byte != b"\0" and len(text) < limit:
            text += byte
        return None if byte is None and not text else bytes(text)

    def locate(self, address: int, size: int, verb: str) -> tuple[MemoryRegion, int]:
        region = self.regions.get(address >> 32)
        if region is not None:
            return region, address - region.address
        offset = address - self.packet.start
        if -REACH <= offset <= self.packet.length + REACH:
            return PACKET_REGION, offset
        raise FaultError(f"{verb} {counted(size, 'byte')} {self._describe_stray(address)}")

    def _describe_stray(self, address: int) -> str:
        if address < _NEAR_NULL:
            return f"at offset {address} of a null pointer"
        if stale := self._stale(address):
            offset, move = stale
            return f"at offset {offset} of the packet through a pointer from before {move.helper} at {move.pc} moved it"
        if pointee := self.pointee(address):
            what = f"map {pointee.map} itself, not of a value in it" if pointee.area is Area.MAP else "a function"
            return f"of {what}"
        return f"at {address:#x}, which is a number and points to no object"

    def _stale(self, address: int) -> tuple[int, Move] | None:
        for start, move in self.packet.moves.items():
            if abs(address - start) <= REACH:
                return address - start, move
        return None

    def pointee(self, value: int) -> Pointee | None:
        """What a register's value points to; None for a plain number."""
        if region := self.regions.get(value >> 32):
            return region.pointee(self, value - region.address)
        offset = value - self.packet.start
        if offset == self.packet.length:
            return Pointee(Area.PACKET_END, offset)
        if -REACH <= offset <= self.packet.length + REACH:
            return PACKET_REGION.pointee(self, offset)
        if stale := self._stale(value):
            return Pointee(Area.STALE_PACKET, stale[0])
        table = self.maps.get((value - MAP_ADDRESSES) >> MAP_SHIFT)
        if table is not None:
            return Pointee(Area.MAP, value - map_address(table.descriptor), table.name)
        if 0 <= value - FUNCTION_ADDRESSES < len(self.world.program.instructions):
            return Pointee(Area.FUNCTION, value - FUNCTION_ADDRESSES)
        return None

    def set_member(self, name: str, value: int) -> None:
        self.members = {**self.members, name: value}

    def read_packet(self, offset: int, size: int) -> bytes:
        """Bytes that the packet has. A negative offset reaches the headers before byte 0."""
        head = self.packet.view.head
        self.packet.require(offset, size, "reads")
        if offset >= 0:
            content = bytes(self.packet.data[offset : offset + size])
        else:
            content = (head[offset:] + self.packet.data[:size])[:size]
        if self.effects is not None:
            self.effects.append(Access(Pointee(Area.PACKET, offset), content))
        return content

    def write_packet(self, offset: int, content: bytes) -> None:
        if content:
            self.write(self.packet.start + offset, content)

    def resize_packet(self, offset: int, growth: int) -> None:
        if growth:
            self.packet.resize(offset, growth)
            self.note(Resize(offset, growth))

    def value_address(self, table: Map, key: bytes) -> int:
        """A pointer to the value of an entry that was found: the same one for as long as the entry stays."""
        entry = (table.descriptor, key)
        address = self._values.get(entry)
        if address is None:
            address = self._last_address = self._last_address + REGION_SPACING
            self._values[entry] = address
            self.regions[address >> 32] = ValueRegion(address, table.descriptor, key)
        if value := table.own_values.get(key):
            self.latest = (address, value, table)
        return address

    def detach(self, table: Map, key: bytes, value: bytes) -> None:
        """Lets pointers to an entry that has left its map go on working, on bytes that are no longer the map's."""
        address = self._values.pop((table.descriptor, key), None)
        if address is not None:
            self.latest = None
            start = Pointee(Area.VALUE, 0, table.name)
            self.allocate(start, f"a former value of map {table.name}", value, address=address)

    def allocate(self, start: Pointee, what: str, content: bytes, read_only: bool = False, address: int = 0) -> int:
        """Makes a private region, at a new address unless one is given."""
        if not address:
            address = self._last_address = self._last_address + REGION_SPACING
        self.regions[address >> 32] = PrivateRegion(address, start, what, read_only)
        self.private[address] = bytearray(content)
        return address

    def holds(self, area: Area) -> bool:
        """Whether a private region of that kind has yet to be released."""
        return any(self.regions[address >> 32].pointee(self, 0).area is area for address in self.private)

    def release(self, address: int, area: Area) -> tuple[Pointee, bytes]:
        """Ends a private region, and gives what it was and held."""
        pointee = self.pointee(address)
        if pointee is None or pointee.area is not area or pointee.offset:
            raise FaultError(f"needs the start of a {area.value}, and got {address:#x}")
        if address not in self.private:
            raise FaultError(f"got a {area.value} that has been released")
        return pointee, bytes(self.private.pop(address))


class Room(NamedTuple):
    """Memory that a helper is to fill."""

    memory: Memory
    address: int
    size: int

    @classmethod
    def checked(cls, memory: Memory, address: int, size: int) -> "Room":
        if size:
            region, offset = memory.locate(address, size, "writes")
            region.read(memory, offset, size, "writes")
        return cls(memory, address, size)

    def read(self) -> bytes:
        return self.memory.read(self.address, self.size) if self.size else b""

    def fill(self, content: bytes = b"") -> None:
        """Zeros make up the rest."""
        if self.size:
            self.memory.write(self.address, content.ljust(self.size, b"\0"))
