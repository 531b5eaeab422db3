"""One run of a program on one packet: its registers and calls, on top of its memory.

Translated code keeps the registers to itself while it runs. It stores them here before it calls a method that
transfers control, and it sets `pc` before anything that may fault.
"""

import struct
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from bpfdbg.ebpf.engine.effects import Overrun
from bpfdbg.ebpf.engine.memory import FUNCTION_ADDRESSES, MAP_ADDRESSES, MAP_SHIFT, Memory
from bpfdbg.ebpf.engine.outcome import Event, FaultError, ProgramFault, Redirect
from bpfdbg.ebpf.engine.regions import CONTEXT_ADDRESS, FIRST_STACK, STACK_REGIONS
from bpfdbg.ebpf.instructions import MAX_FRAMES, STACK_SIZE
from bpfdbg.ebpf.integers import MASK
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.creating import UnusableMap
from bpfdbg.ebpf.maps.kinds import Structure
from bpfdbg.ebpf.maps.world import FIRST_KEY
from bpfdbg.errors import BpfdbgError

MAX_STEPS = 2_000_000
"""A loop is taken to be endless after this many instructions, twice what the verifier would follow. The count starts
again at each turn of a loop that the kernel bounds as it runs: a callback's, or one with may_goto."""
MAX_TOTAL_STEPS = 250_000_000
MAX_TURNS = 1 << 23
"""The kernel's bound on such a loop."""
NUMBER_LAYOUTS = {1: struct.Struct("<B"), 2: struct.Struct("<H"), 4: struct.Struct("<I"), 8: struct.Struct("<Q")}
"""By size."""
NETWORK_BASE, _LINK_BASE = -0x100000, -0x200000  # SKF_NET_OFF, SKF_LL_OFF


class Unset(int):
    """The 0 in a register that was never written, or that a call clobbered. Only a plain move keeps it so."""


UNSET = Unset()
AT_ENTRY = (UNSET, CONTEXT_ADDRESS, *[UNSET] * 8, FIRST_STACK)
_CLOBBERED = (UNSET,) * 5


class CallFrame(NamedTuple):
    """A call that has not returned."""

    call_pc: int
    saved: tuple[int, ...]
    """The caller's r6 to r10."""
    then: "Callable[[Run, int], None] | None" = None
    """For a callback, what its helper does with the result."""


class Run(Memory):
    # Each run starts out with the class's values, none of which is changed in place.
    pc = 0
    registers: Sequence[int] = AT_ENTRY
    frames: tuple[CallFrame, ...] = ()
    steps = 0
    step_limit = MAX_STEPS
    ended = False
    fault: ProgramFault | None = None
    tail_calls = 0
    turns = 0
    """How many times may_goto has let a loop go on."""
    draws = 0
    """How many random numbers have been drawn."""
    lock = 0
    """The address of the spin lock that is held."""
    ring_use: Mapping[str, int] = MappingProxyType({})
    """The bytes taken in each ring buffer."""
    sent: "Sent | None" = None

    def send(self, item: Event | Redirect) -> None:
        self.sent = Sent(item, self.sent)
        self.note(item)

    def load(self, pc: int, base: int, offset: int, size: int) -> int:
        self.pc = pc
        if base is UNSET:
            raise _through_unset("reads")
        return int.from_bytes(self.read(base + offset & MASK, size), "little")

    def store(self, pc: int, base: int, offset: int, size: int, value: int) -> None:
        self.pc = pc
        if base is UNSET:
            raise _through_unset("writes")
        self.write(base + offset & MASK, value.to_bytes(size, "little"))

    def load_quickly(self, pc: int, base: int, offset: int, size: int) -> int:
        if self.latest:
            address, value, _ = self.latest
            start = base - address + offset
            if 0 <= start <= len(value) - size:
                number: int = NUMBER_LAYOUTS[size].unpack_from(value, start)[0]
                return number
        return self.load(pc, base, offset, size)

    def store_quickly(self, pc: int, base: int, offset: int, size: int, number: int) -> None:
        if self.latest:
            address, value, table = self.latest
            start = base - address + offset
            if 0 <= start <= len(value) - size and not table.read_only:
                if NUMBER_LAYOUTS[size].unpack_from(value, start)[0] != number:
                    NUMBER_LAYOUTS[size].pack_into(value, start, number)
                    table.changes += 1
                return
        self.store(pc, base, offset, size, number)

    def load_legacy(self, pc: int, offset: int, size: int) -> int | None:
        """LD_ABS and LD_IND, which are big-endian. None if the packet has no such bytes."""
        self.pc = pc
        packet = self.packet
        start = offset if offset >= 0 else self._from_header(offset)
        if start is None or not -len(packet.view.head) <= start <= packet.length - size:
            self.note(Overrun(offset if start is None else start, size))
            return None
        return int.from_bytes(self.read_packet(start, size), "big")

    def _from_header(self, offset: int) -> int | None:
        """Where in the packet a negative offset is, which counts from the network header or from the link header."""
        if offset >= NETWORK_BASE:
            return self.packet.network + offset - NETWORK_BASE
        if offset >= _LINK_BASE and self.packet.link is not None:
            return self.packet.link + offset - _LINK_BASE
        return None

    def map_at(self, address: int, types: frozenset[str]) -> Map:
        """A helper's map argument."""
        table = self.maps.get((address - MAP_ADDRESSES) >> MAP_SHIFT)
        if table is None:
            raise FaultError(f"needs a map, and got {address:#x}")
        if type(table) is UnusableMap:
            raise table.error()
        if table.spec.type not in types:
            raise FaultError(f"cannot work on {table.name}, which is of type {table.spec.type}")
        return table

    def declared_map(self, pc: int, descriptor: int) -> Map:
        self.pc = pc
        if descriptor not in self.maps:
            raise BpfdbgError(
                f"instruction {pc} uses map {descriptor}, which does not exist",
                remedy=f"`map {descriptor} create TYPE KEY_SIZE VALUE_SIZE ENTRIES` makes it",
            )
        return self.maps[descriptor]

    def globals_address(self, pc: int, descriptor: int) -> int:
        table = self.declared_map(pc, descriptor)
        if table.type.structure is not Structure.ARRAY or not table.find(FIRST_KEY):
            raise FaultError(f"takes the address of the value of {table.name}, which is not an array")
        return self.value_address(table, FIRST_KEY)

    def function_at(self, address: int) -> int:
        """The pc of a callback."""
        pc = address - FUNCTION_ADDRESSES
        if not 0 <= pc < len(self.world.program.instructions):
            raise FaultError(f"needs a function, and got {address:#x}")
        return pc

    def call(self, target: int, arguments: Sequence[int], then: "Callable[[Run, int], None] | None" = None) -> None:
        """Enters a function from the call at `pc`."""
        if len(self.stacks) == MAX_FRAMES:
            raise FaultError(f"calls are nested more than {MAX_FRAMES} frames deep")
        if self.steps > self.step_limit:
            raise self.endless(self.pc)
        self.frames = (*self.frames, CallFrame(self.pc, tuple(self.registers[6:]), then))
        self.stacks.append(bytearray(STACK_SIZE))
        self._enter(target, arguments)

    def replace(self, target: int) -> None:
        """A tail call: that program takes over the current frame."""
        self.tail_calls += 1
        self.stacks[-1] = bytearray(STACK_SIZE)
        self.extend_limit()
        self._enter(target, (CONTEXT_ADDRESS,))

    def _enter(self, target: int, arguments: Sequence[int]) -> None:
        unset = (UNSET,) * (9 - len(arguments))
        self.registers = (UNSET, *arguments, *unset, STACK_REGIONS[len(self.frames)].address)
        self.pc = target

    def leave(self) -> None:
        """Returns r0 from the current function."""
        if not self.frames:
            self.ended = True
            return
        result = self.registers[0]
        frame = self.frames[-1]
        self.frames = self.frames[:-1]
        self.stacks.pop()
        self.registers = (result, *_CLOBBERED, *frame.saved)
        self.pc = frame.call_pc
        if frame.then:
            frame.then(self, result)
        else:
            self.pc += 1

    def resume(self, result: int) -> None:
        """Goes on after the helper call at `pc`."""
        self.registers = (result if result is UNSET else result & MASK, *_CLOBBERED, *self.registers[6:])
        self.pc += 1

    def extend_limit(self) -> None:
        self.step_limit = min(self.steps + MAX_STEPS, MAX_TOTAL_STEPS)

    def has_spent_turns(self, steps: int) -> bool:
        """may_goto's test."""
        if self.turns == MAX_TURNS:
            self.host.say(f"may_goto is taken to end a loop after {MAX_TURNS:,} turns; newer kernels go by the clock")
            return True
        self.turns += 1
        self.step_limit = min(steps + MAX_STEPS, MAX_TOTAL_STEPS)
        return False

    def endless(self, pc: int) -> FaultError:
        limit = MAX_TOTAL_STEPS if self.step_limit == MAX_TOTAL_STEPS else MAX_STEPS
        return self.failure(pc, f"still running after {limit:,} instructions, so this is taken for an endless loop")

    def failure(self, pc: int, message: str) -> FaultError:
        self.pc = pc
        return FaultError(message)


class Sent(NamedTuple):
    """The latest event or redirect, and those before it: a list that forks can share."""

    item: Event | Redirect
    earlier: "Sent | None"

    def in_order(self) -> list[Event | Redirect]:
        items = []
        link: Sent | None = self
        while link:
            items.append(link.item)
            link = link.earlier
        return items[::-1]


def _through_unset(verb: str) -> FaultError:
    return FaultError(f"{verb} through a register that was never written, or that a call clobbered")
