"""The objects that a program can point to, and their bounds.

The upper half of an address picks the region, and the lower half has room to stray far either way, so a bad access can
still name its object. A region never changes: its bytes are kept by the Memory that it is given.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from bpfdbg.ebpf.engine.context import member_value
from bpfdbg.ebpf.engine.effects import Area, Pointee
from bpfdbg.ebpf.engine.outcome import FaultError
from bpfdbg.ebpf.instructions import MAX_FRAMES, STACK_SIZE
from bpfdbg.text.styled import counted

if TYPE_CHECKING:
    from bpfdbg.ebpf.engine.memory import Memory

REGION_SPACING = 1 << 32
CONTEXT_ADDRESS = 0x7C00_0000_4000_0000
FIRST_STACK = CONTEXT_ADDRESS + REGION_SPACING
FIRST_FREE_ADDRESS = FIRST_STACK + MAX_FRAMES * REGION_SPACING
NARROW_MEMBERS = ("queue_mapping", "tc_index", "tc_classid")
"""The kernel keeps 16 bits of these."""
_NO_QUEUE = 0xFFFF


class MemoryRegion(ABC):
    __slots__ = ("address",)

    def __init__(self, address: int) -> None:
        self.address = address

    @abstractmethod
    def pointee(self, memory: "Memory", offset: int) -> Pointee: ...

    @abstractmethod
    def read(self, memory: "Memory", offset: int, size: int, verb: str = "reads") -> bytes: ...

    @abstractmethod
    def write(self, memory: "Memory", offset: int, content: bytes) -> None: ...


def _outside(verb: str, offset: int, size: int, what: str, room: int) -> FaultError:
    return FaultError(f"{verb} {counted(size, 'byte')} at offset {offset} of {what}, which has {counted(room, 'byte')}")


class PacketRegion(MemoryRegion):
    def pointee(self, memory: "Memory", offset: int) -> Pointee:
        return Pointee(Area.META if -memory.packet.meta <= offset < 0 else Area.PACKET, offset)

    def read(self, memory: "Memory", offset: int, size: int, verb: str = "reads") -> bytes:
        packet = memory.packet
        if offset < 0 and packet.meta:
            if offset < -packet.meta or offset + size > 0:
                raise _outside(verb, offset + packet.meta, size, "the packet's metadata", packet.meta)
            return packet.headroom[offset:][:size]
        if offset < 0 or offset + size > packet.length:
            raise _outside(verb, offset, size, "the packet", packet.length)
        packet.require(offset, size, verb)
        return bytes(packet.data[offset : offset + size])

    def write(self, memory: "Memory", offset: int, content: bytes) -> None:
        self.read(memory, offset, len(content), "writes")
        packet = memory.packet
        if offset < 0:
            packet.headroom = packet.headroom[:offset] + content + packet.headroom[offset:][len(content) :]
        else:
            packet.data[offset : offset + len(content)] = content


class StackRegion(MemoryRegion):
    """Its address is the frame's r10, so offsets are negative."""

    def __init__(self, frame: int) -> None:
        super().__init__(FIRST_STACK + frame * REGION_SPACING)
        self.frame = frame

    def pointee(self, memory: "Memory", offset: int) -> Pointee:
        return Pointee(Area.STACK, offset, frame=self.frame)

    def read(self, memory: "Memory", offset: int, size: int, verb: str = "reads") -> bytes:
        if self.frame >= len(memory.stacks):
            raise FaultError(f"{verb} {counted(size, 'byte')} of the stack of a function that has returned")
        if not -STACK_SIZE <= offset <= -size:
            bounds = f"which goes from r10-{STACK_SIZE} to r10-1"
            raise FaultError(f"{verb} {counted(size, 'byte')} at r10{offset:+} of the stack, {bounds}")
        start = STACK_SIZE + offset
        return bytes(memory.stacks[self.frame][start : start + size])

    def write(self, memory: "Memory", offset: int, content: bytes) -> None:
        self.read(memory, offset, len(content), "writes")
        start = STACK_SIZE + offset
        memory.stacks[self.frame][start : start + len(content)] = content


class ContextRegion(MemoryRegion):
    """Any member can be read, and any that some program type may write can be written: the rest is for the verifier."""

    def pointee(self, memory: "Memory", offset: int) -> Pointee:
        return Pointee(Area.CONTEXT, offset)

    def read(self, memory: "Memory", offset: int, size: int, verb: str = "reads") -> bytes:
        layout = memory.layout
        if not 0 <= offset <= layout.size - size:
            raise _outside(verb, offset, size, f"struct {layout.name}", layout.size)
        content = b""
        while len(content) < size:
            at = offset + len(content)
            member = layout.member_at(at)
            content += self._bytes_of(memory, member.name, member.size)[at - member.offset :] if member else b"\0"
        return content[:size]

    def write(self, memory: "Memory", offset: int, content: bytes) -> None:
        layout = memory.layout
        size = len(content)
        member = layout.member_at(offset)
        if member is None:
            raise _outside("writes", offset, size, f"struct {layout.name}", layout.size)
        start = offset - member.offset
        if not member.writers:
            raise FaultError(f"writes {member.name} of struct {layout.name}, which is read-only")
        if start + size > member.size:
            raise _outside("writes", start, size, f"the context's {member.name}", member.size)
        if size < member.size:
            old = self._bytes_of(memory, member.name, member.size)
            content = old[:start] + content + old[start + size :]
        value = int.from_bytes(content, "little")
        if member.name in NARROW_MEMBERS:
            if member.name == "queue_mapping" and value >= _NO_QUEUE:
                return
            value &= 0xFFFF
        memory.set_member(member.name, value)

    @staticmethod
    def _bytes_of(memory: "Memory", name: str, size: int) -> bytes:
        return (member_value(memory, name) % (1 << 8 * size)).to_bytes(size, "little")


class ValueRegion(MemoryRegion):
    """The value of an entry that is in its map."""

    __slots__ = ("descriptor", "key")

    def __init__(self, address: int, descriptor: int, key: bytes) -> None:
        self.address = address
        self.descriptor = descriptor
        self.key = key

    def pointee(self, memory: "Memory", offset: int) -> Pointee:
        return Pointee(Area.VALUE, offset, memory.maps[self.descriptor].name, self.key)

    def read(self, memory: "Memory", offset: int, size: int, verb: str = "reads") -> bytes:
        table = memory.maps[self.descriptor]
        if not 0 <= offset <= table.value_size - size:
            raise _outside(verb, offset, size, self._describe(memory), table.value_size)
        return bytes(table.value(self.key)[offset : offset + size])

    def write(self, memory: "Memory", offset: int, content: bytes) -> None:
        table = memory.maps[self.descriptor]
        if not 0 <= offset <= table.value_size - len(content):
            raise _outside("writes", offset, len(content), self._describe(memory), table.value_size)
        if table.read_only:
            raise FaultError(f"writes at offset {offset} of {self._describe(memory)}, which is read-only")
        table.write(self.key, offset, content)

    def _describe(self, memory: "Memory") -> str:
        spec = memory.maps[self.descriptor].spec
        return f"a value of map {spec.name}" if spec.contents is None else f"the globals in {spec.name}"


class PrivateRegion(MemoryRegion):
    """Bytes that belong to one run: a reservation, a socket, a callback's key, or a value that has left its map."""

    def __init__(self, address: int, start: Pointee, what: str, read_only: bool) -> None:
        super().__init__(address)
        self.start = start
        self.what = what
        self.read_only = read_only

    def pointee(self, memory: "Memory", offset: int) -> Pointee:
        return self.start._replace(offset=offset)

    def read(self, memory: "Memory", offset: int, size: int, verb: str = "reads") -> bytes:
        content = memory.private.get(self.address)
        if content is None:
            raise FaultError(f"{verb} {counted(size, 'byte')} of {self.what} that has been released")
        if not 0 <= offset <= len(content) - size:
            raise _outside(verb, offset, size, self.what, len(content))
        return bytes(content[offset : offset + size])

    def write(self, memory: "Memory", offset: int, content: bytes) -> None:
        self.read(memory, offset, len(content), "writes")
        if self.read_only:
            raise FaultError(f"writes at offset {offset} of {self.what}, which is read-only")
        memory.private[self.address][offset : offset + len(content)] = content


PACKET_REGION = PacketRegion(0)
STACK_REGIONS = tuple(StackRegion(frame) for frame in range(MAX_FRAMES))
FIXED_REGIONS = {region.address >> 32: region for region in (ContextRegion(CONTEXT_ADDRESS), *STACK_REGIONS)}
