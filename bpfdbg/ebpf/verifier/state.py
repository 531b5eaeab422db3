"""All that is known at one point of one path.

Values are immutable, so a copy of a state shares them. A state notes which places at its last checkpoint each number
was worked out from: its sources. When a number's bounds come to matter, they tell which of the checkpoint's did.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from bpfdbg.ebpf.instructions import ARGUMENTS, FRAME_POINTER, REGISTERS
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.liveness import Invocation
from bpfdbg.ebpf.verifier.marks import Marks, PathLeg
from bpfdbg.ebpf.verifier.places import depth_and_index, register_place, slot_place
from bpfdbg.ebpf.verifier.refusals import RefusalError
from bpfdbg.ebpf.verifier.values import Pointer, Region, Value


class StackSlot(NamedTuple):
    """Eight bytes of stack. Slot 0 is at r10-8. In the masks, bit 0 is the byte with the lowest address."""

    value: Value | None = None
    """The register that was saved in its first `size` bytes."""
    size: int = 0
    zeros: int = 0
    """The other bytes that are known to be 0."""
    written: int = 0


class Frame:
    __slots__ = ("invocation", "registers", "stack", "turns")

    def __init__(self, invocation: Invocation) -> None:
        self.invocation = invocation
        self.registers: list[Value | None] = [None] * REGISTERS
        self.registers[FRAME_POINTER] = Pointer(Region.STACK, frame=invocation.depth)
        self.stack: dict[int, StackSlot] = {}
        self.turns = 0
        """How often the helper that it is calling has run its callback."""

    def copy(self) -> "Frame":
        twin = Frame.__new__(Frame)
        twin.invocation = self.invocation
        twin.registers = self.registers.copy()
        twin.stack = self.stack.copy()
        twin.turns = self.turns
        return twin


class Lock(NamedTuple):
    map: str
    id: int
    pc: int


Trail = tuple[int, int, tuple[Value | None, ...], "Trail | None"]
"""The pc, the depth and the registers before the last step of a path, and the trail before that."""


class State:
    __slots__ = (
        "current",
        "depth",
        "events",
        "frames",
        "laps",
        "lock",
        "marks",
        "pc",
        "references",
        "registers",
        "sources",
        "trail",
    )

    def __init__(self, frame: Frame) -> None:
        self.pc = frame.invocation.start
        """The next instruction."""
        self.current = self.pc
        """The one that is being followed."""
        self.frames = [frame]
        self.depth = 0
        self.registers = frame.registers
        """Those of the innermost frame."""
        self.references: dict[int, int] = {}
        """The pc that acquired each. It is replaced, never changed."""
        self.lock: Lock | None = None
        self.laps = 0
        """The callbacks and may_goto turns on this path."""
        self.marks = Marks(None)
        """Those of its last checkpoint."""
        self.sources: dict[int, int] = {}
        """By place. One that is absent holds what it held at the checkpoint."""
        self.events = 0
        """The jumps, spills and fills since the checkpoint."""
        self.trail: Trail | None = None

    def copy(self) -> "State":
        twin = State.__new__(State)
        twin.pc = self.pc
        twin.current = self.current
        twin.frames = [frame.copy() for frame in self.frames]
        twin.depth = self.depth
        twin.registers = twin.frames[-1].registers
        twin.references = self.references
        twin.lock = self.lock
        twin.laps = self.laps
        twin.marks = self.marks
        twin.sources = self.sources.copy()
        twin.events = self.events
        twin.trail = self.trail
        return twin

    @property
    def invocation(self) -> Invocation:
        return self.frames[-1].invocation

    @property
    def leg(self) -> PathLeg:
        return PathLeg(self.marks, self.sources)

    def read(self, register: int) -> Value:
        value = self.registers[register]
        if value is None:
            raise RefusalError(Cause.UNINITIALISED, f"r{register} is read, but holds nothing", register=register)
        return value

    def write(self, register: int, value: Value | None, sources: int = 0) -> None:
        if register == FRAME_POINTER:
            raise RefusalError(Cause.OTHER, "r10 is read-only", "copy it to another register, and change that")
        self.registers[register] = value
        self.sources[register_place(self.depth, register)] = sources

    def sources_of(self, register: int) -> int:
        place = register_place(self.depth, register)
        return self.sources.get(place, place)

    def sources_at(self, place: int) -> int:
        return self.sources.get(place, place)

    def rely_on(self, register: int) -> None:
        """Notes that the bounds of this register's number decided something."""
        self.marks.add(self.sources_of(register))

    def rely_on_place(self, place: int) -> None:
        self.marks.add(self.sources_at(place))

    def release(self, reference: int) -> None:
        self.references = {id: pc for id, pc in self.references.items() if id != reference}

    def note_read(self, place: int) -> None:
        self.invocation.note_read(self.current, place)

    def end_call(self, result: Value | None, sources: int = 0) -> None:
        for register in ARGUMENTS:
            self.registers[register] = None
        self.write(0, result, sources)

    def enter(self, start: int) -> None:
        self.frames.append(Frame(self.invocation.callee(self.current, start)))
        self.depth += 1
        self.registers = self.frames[-1].registers
        self.pc = start

    def leave(self) -> None:
        self.pc = self.frames.pop().invocation.return_pc
        self.depth -= 1
        self.registers = self.frames[-1].registers

    def values(self) -> Iterator[tuple[int, Value]]:
        """Everything in a register or saved on the stack, with its place."""
        for depth, frame in enumerate(self.frames):
            for register, value in enumerate(frame.registers):
                if value is not None:
                    yield register_place(depth, register), value
            for index, slot in frame.stack.items():
                if slot.value is not None:
                    yield slot_place(depth, index), slot.value

    def put(self, place: int, value: Value) -> None:
        """Changes what is known of the value at a place."""
        depth, index = depth_and_index(place)
        frame = self.frames[depth]
        if index < REGISTERS:
            frame.registers[index] = value
        else:
            frame.stack[index - REGISTERS] = frame.stack[index - REGISTERS]._replace(value=value)

    def revise_pointers(self, revised: Callable[[Pointer], Value]) -> None:
        for frame in self.frames:
            for register, value in enumerate(frame.registers):
                if type(value) is Pointer:
                    frame.registers[register] = revised(value)
            for index, slot in frame.stack.items():
                if type(slot.value) is Pointer:
                    frame.stack[index] = StackSlot(revised(slot.value), *slot[1:])
