"""Lays programs out in one array of instructions, and resolves what they name.

The order is libbpf's, so that a pc is the one in the verifier's log: the program comes first, and each function is
appended when a depth-first walk of the calls first meets it. Every program gets its own copy of its functions.
"""

from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.ebpf.instructions import CALL, MAX_INSTRUCTIONS, SLOT_SIZE, WIDE_LOAD, Callee, Instruction, Wide
from bpfdbg.ebpf.integers import to_signed
from bpfdbg.ebpf.objects.code import MAX_SLOTS, ObjectCode, Routine
from bpfdbg.ebpf.objects.elf import ElfSymbol, ObjectError, address_of
from bpfdbg.ebpf.objects.maps import holds_maps
from bpfdbg.ebpf.objects.storage import Storage
from bpfdbg.ebpf.program import Entry
from bpfdbg.errors import BpfdbgError


class Placement(NamedTuple):
    """One copy of a function, from `pc` on."""

    routine: Routine
    pc: int

    @property
    def end(self) -> int:
        return self.pc_of(self.routine.end)

    def pc_of(self, slot: int) -> int:
        return self.pc + slot - self.routine.start

    def slot_of(self, pc: int) -> int:
        return self.routine.start + pc - self.pc

    def address_of(self, pc: int) -> int:
        return address_of(self.routine.section.number, self.slot_of(pc) * SLOT_SIZE)


class CodeReference(NamedTuple):
    """The instruction at `pc` calls, or takes the address of, a slot of a section."""

    pc: int
    section: int
    slot: int


class Linker:
    def __init__(self, code: ObjectCode, storage: Storage) -> None:
        self.instructions: list[Instruction] = []
        self.placements: list[Placement] = []
        self.entries: list[Entry] = []
        self.externs: dict[int, str] = {}
        self.called: set[int] = set()
        """The pcs that calls and callbacks go to."""
        self._code = code
        self._file = code.file
        self._storage = storage

    def link(self, program: Routine) -> None:
        start = len(self.instructions)
        placed = {program: self._place(program)}
        walk = [self._resolve(placed[program])]
        while walk:
            reference = next(walk[-1], None)
            if reference is None:
                walk.pop()
                continue
            callee = self._code.routine_at(reference.section, reference.slot)
            if callee is None:
                raise ObjectError(f"instruction {reference.pc - start} of {program.name} calls what is not a function")
            if callee not in placed:
                placed[callee] = self._place(callee)
                walk.append(self._resolve(placed[callee]))
            target = placed[callee].pc_of(reference.slot)
            self.called.add(target)
            self._patch(reference.pc, immediate=target - reference.pc - 1)
        if len(self.instructions) - start > MAX_INSTRUCTIONS:
            raise BpfdbgError(f"{program.name} has more than Linux's limit of {MAX_INSTRUCTIONS:,} instructions")
        self.entries.append(Entry(program.name, program.section.name, start, len(self.instructions)))

    def _place(self, routine: Routine) -> Placement:
        placement = Placement(routine, len(self.instructions))
        if placement.end > MAX_SLOTS:
            raise BpfdbgError(f"the programs of {self._file.name} link to more than {MAX_SLOTS:,} instructions")
        self.instructions += self._code.instructions(routine)
        self.placements.append(placement)
        return placement

    def _patch(self, pc: int, **fields: int) -> None:
        self.instructions[pc] = self.instructions[pc]._replace(**fields)

    def _resolve(self, placement: Placement) -> Iterator[CodeReference]:
        """Patches the instructions that name maps, variables and externs, and yields those that name functions."""
        section = placement.routine.section
        relocations = self._file.relocations(section)
        for pc in range(placement.pc, placement.end):
            instruction = self.instructions[pc]
            slot = placement.slot_of(pc)
            relocation = relocations.get(slot * SLOT_SIZE)
            is_call = instruction.code == CALL
            if is_call and relocation and not relocation.symbol.section:
                self._patch(pc, src=int(Callee.KERNEL_FUNCTION), immediate=0)
                self.externs[pc] = relocation.symbol.name
            elif is_call and instruction.src == Callee.FUNCTION:
                yield CodeReference(pc, *self._code.call_target(section, slot, instruction.immediate))
            elif relocation and instruction.code == WIDE_LOAD and pc + 1 < placement.end:
                yield from self._resolve_wide_load(pc, relocation.symbol)
            elif relocation:
                raise ObjectError(f"slot {slot} of {section.name} has a relocation, but is no call and no wide load")

    def _resolve_wide_load(self, pc: int, symbol: ElfSymbol) -> Iterator[CodeReference]:
        offset = symbol.offset + self.instructions[pc].immediate
        if not symbol.section:
            self._resolve_extern(pc, symbol.name, offset)
            return
        if symbol.section >= len(self._file.sections):
            raise BpfdbgError(
                f"{self._file.name} uses {symbol.name}, which is in no section", remedy="compile it with -fno-common"
            )
        section = self._file.sections[symbol.section]
        if section.is_code:
            self._load(pc, Wide.FUNCTION, 0)
            yield CodeReference(pc, section.number, offset // SLOT_SIZE)
        elif holds_maps(section.name):
            self._load(pc, Wide.MAP, self._storage.declared_map(section, offset))
        else:
            self._load(pc, Wide.MAP_VALUE, self._storage.section_map(section), offset)

    def _resolve_extern(self, pc: int, name: str, offset: int) -> None:
        if name in self._storage.configuration:
            variable = self._storage.globals[name]
            self._load(pc, Wide.MAP_VALUE, variable.descriptor, variable.offset + offset)
        else:
            self._load(pc, Wide.KERNEL_VARIABLE, 0)
            self.externs[pc] = name

    def _load(self, pc: int, what: Wide, first: int, second: int = 0) -> None:
        if second != to_signed(second, 32):
            raise ObjectError(f"instruction {pc} names a variable far outside its section")
        self._patch(pc, src=int(what), immediate=first)
        self._patch(pc + 1, immediate=second)
