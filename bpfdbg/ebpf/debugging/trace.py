"""One packet's whole way through an eBPF program."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

from bpfdbg.capture.attach import AttachPoint
from bpfdbg.capture.views import View
from bpfdbg.ebpf.debugging import stepping
from bpfdbg.ebpf.debugging.lines import fault_text, frames_at
from bpfdbg.ebpf.debugging.symbols import Symbols
from bpfdbg.ebpf.engine.effects import Access, Area, MapUse, Overrun
from bpfdbg.ebpf.engine.outcome import Event
from bpfdbg.ebpf.engine.recording import Recording
from bpfdbg.ebpf.instructions import REGISTERS, Kind
from bpfdbg.ebpf.maps.world import FIRST_KEY, World
from bpfdbg.ebpf.objects.debug.info import SourceFrame
from bpfdbg.ebpf.objects.debug.state import MachineView
from bpfdbg.ebpf.program import Global, Program
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.places import ActiveCall, Spot
from bpfdbg.text.tree import UndefinedValueError

REGISTER_NAMES = {f"r{number}": number for number in range(REGISTERS)}
MAP_WATCH = "map "
"""What comes before a map's name in the name of its watch."""


class StackFrame(NamedTuple):
    """A function that has been called or inlined, and has not returned."""

    source: SourceFrame
    pc: int
    level: int
    """Its place among the frames of that pc, counting from the innermost."""
    registers: tuple[int | None, ...]


def watched_map(program: Program, name: str) -> str:
    """The name of the map that a watch is on, or that holds its global. Empty for a register."""
    if name in REGISTER_NAMES:
        return ""
    variable = program.globals.get(name)
    return program.maps[variable.descriptor].name if variable else name.removeprefix(MAP_WATCH)


def _changes(effect: MapUse | Access, variable: Global) -> bool:
    """Of an effect that changed the variable's section."""
    if isinstance(effect, MapUse) or effect.new is None:
        return True
    start = variable.offset - effect.place.offset
    own = slice(max(start, 0), max(start + variable.size, 0))
    return effect.old[own] != effect.new[own]


class EbpfTrace:
    """Where the run met something that is not modelled, what depends on its end raises that `error`."""

    def __init__(self, view: View, recording: Recording, attach: AttachPoint, symbols: Symbols) -> None:
        self.view = view
        self.recording = recording
        self.attach = attach
        self.symbols = symbols
        self.program = symbols.program
        self.last = len(recording) - 1

    @property
    def error(self) -> BpfdbgError | None:
        return self.recording.error

    @property
    def result(self) -> int | None:
        return self.recording.outcome.result

    @property
    def passed(self) -> bool:
        outcome = self.recording.outcome
        return outcome.result is not None and self.attach.passes(outcome.result, outcome.length)

    @property
    def fault_text(self) -> str | None:
        fault = None if self.error else self.recording.outcome.fault
        return fault_text(self.program, fault.pc, fault.message) if fault else None

    @property
    def is_cut(self) -> bool:
        fault = self.recording.outcome.fault
        return fault is not None and fault.not_captured

    def path(self) -> Iterable[int]:
        return (step.pc for step in self.recording)

    def pc(self, step: int) -> int:
        return self.recording[step].pc

    def depth(self, step: int) -> int:
        return len(self.recording[step].callers)

    def state(self, step: int, level: int = 0) -> Mapping[str, object]:
        now = self.recording[step]
        frame = frames_at(self.program, now.pc)[level]
        return {"r": now.registers, "function": frame.function, "file": frame.file, "line": frame.line}

    def stack(self, step: int, level: int = 0) -> list[StackFrame]:
        """Innermost first, less the first `level` inlined functions."""
        now = self.recording[step]
        frames = []
        for pc, registers in [(now.pc, now.registers), *reversed(now.callers)]:
            for index, source in enumerate(frames_at(self.program, pc)):
                frames.append(StackFrame(source, pc, index, registers))
        return frames[level:]

    def active_calls(self, step: int) -> list[ActiveCall]:
        return [
            ActiveCall(source.function, pc, level, source.is_inlined, source.file, source.line)
            for source, pc, level, _ in self.stack(step)
        ]

    def machine(self, step: int, registers: tuple[int | None, ...] | None = None) -> MachineView:
        """As the innermost function sees it, or else a caller with those registers."""
        return MachineView(
            lambda variable: self.world_at(step).read_global(variable),
            registers or self.recording[step].registers,
            lambda address, size: self.recording.read(step, address, size) or self._read_section(step, address, size),
            lambda variable: self._section_addresses[variable.descriptor] + variable.offset,
            lambda map, key: self.world_at(step).lookup(map, key),
        )

    @cached_property
    def _section_addresses(self) -> dict[int, int]:
        """By descriptor. A section of globals gets its address at its first use, so only the run's end knows all."""
        run = self.recording.fork(len(self.recording))
        descriptors = sorted({variable.descriptor for variable in self.program.globals.values()} & run.maps.keys())
        return {descriptor: run.value_address(run.maps[descriptor], FIRST_KEY) for descriptor in descriptors}

    def _read_section(self, step: int, address: int, size: int) -> bytes | None:
        """Globals that the program has not used yet."""
        for descriptor, start in self._section_addresses.items():
            if 0 <= address - start <= self.program.maps[descriptor].value_size - size:
                return self.world_at(step).read_global(Global(descriptor, address - start, size))
        return None

    def seen_from(self, step: int, frame: int) -> tuple[Spot, tuple[int | None, ...]]:
        """The place and the registers of one frame of the stack."""
        if frame == 0:  # without reading the debug information
            return (self.pc(step), 0), self.recording[step].registers
        chosen = self.stack(step)[frame]
        return (chosen.pc, chosen.level), chosen.registers

    def variable(self, name: str, step: int, frame: int = 0) -> int:
        spot, registers = self.seen_from(step, frame)
        if name not in REGISTER_NAMES:
            return self.symbols.number(name, spot, self.machine(step, registers))
        value = registers[REGISTER_NAMES[name]]
        if value is None:
            raise UndefinedValueError(f"{name} has no value here: it was never written, or a call clobbered it")
        return value

    def packet_bytes(self, offset: int, size: int, step: int) -> int:
        """Of the packet as it is at that step."""
        data = self.recording.packet(step)
        if offset + size > len(data):
            raise UndefinedValueError(f"[{offset}:{size}] is outside the packet ({len(data)} bytes are there)")
        return int.from_bytes(data[offset : offset + size])

    def frame(self, step: int) -> bytes:
        return self.view.head + self.recording.packet(step)

    def is_pointer(self, value: int, step: int) -> bool:
        return self.recording.pointee(step, value) is not None or self._read_section(step, value, 1) is not None

    def memory(self, address: int, size: int, step: int) -> int:
        data = self.machine(step).read(address, size)
        if data is None:
            raise UndefinedValueError(f"the program has no memory to read at {address:#x}")
        return int.from_bytes(data, "little")

    def has_changed(self, name: str, step: int, key: bytes | None = None) -> bool:
        if name not in REGISTER_NAMES:
            return bool(self.watched_effects(name, step - 1, key))
        before = self.recording[step - 1]
        number = REGISTER_NAMES[name]
        value = self.recording[step].registers[number]
        return value is not None and value != before.registers[number]

    def watched_effects(self, name: str, step: int, key: bytes | None) -> list[MapUse | Access]:
        """Those by which this step changes the map or the global that is watched under that name."""
        effects = self.recording[step].effects_on(watched_map(self.program, name), key)
        variable = self.program.globals.get(name)
        return [each for each in effects if variable is None or _changes(each, variable)]

    def span(self, step: int) -> range | None:
        """What it writes counts too. A helper may touch several stretches, and then this covers them all."""
        spans = []
        for effect in self.recording[step].effects:
            if isinstance(effect, Overrun):
                spans.append(range(effect.offset, effect.offset + effect.size))
            elif isinstance(effect, Access) and effect.place.area is Area.PACKET and effect.size:
                spans.append(range(effect.place.offset, effect.place.offset + effect.size))
        if not spans:
            return self._missed_span() if step == self.last and self.fault_text else None
        return range(min(span.start for span in spans), max(span.stop for span in spans))

    def _missed_span(self) -> range | None:
        """What the load or store that faulted was after, if that is in the packet or near it."""
        now = self.recording[self.last]
        instruction = self.program.instructions[now.pc]
        op = instruction.op
        if op is None or op.kind not in (Kind.LOAD, Kind.STORE):
            return None
        register = instruction.src if op.kind is Kind.LOAD else instruction.dst
        base = now.registers[register] if register < REGISTERS else None
        place = self.recording.pointee(self.last, base + instruction.offset) if base else None
        if place is None or place.area not in (Area.PACKET, Area.PACKET_END):
            return None
        return range(place.offset, place.offset + op.size)

    def world_at(self, step: int) -> World:
        return self.recording.world(step)

    def events_before(self, step: int) -> list[Event]:
        steps = (self.recording[earlier] for earlier in range(step))
        return [effect for each in steps for effect in each.effects if isinstance(effect, Event)]

    def next_line(self, step: int | None, level: int, forwards: bool) -> tuple[int, int] | None:
        find = stepping.following_line if forwards else stepping.previous_line
        return find(self, step, level)
