"""The functions in an object's sections, and which of them are programs."""

import bisect
import math
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.ebpf.instructions import CALL, MAX_INSTRUCTIONS, SLOT_SIZE, Callee, Instruction, decode
from bpfdbg.ebpf.objects.elf import ElfSection, ElfSymbol, ObjectError, ObjectFile
from bpfdbg.errors import BpfdbgError

MAX_SLOTS = 2 * MAX_INSTRUCTIONS
"""Of an object, and of a program together with those that it may tail-call."""
TAIL_CALL = Instruction(CALL, src=Callee.HELPER, immediate=12)


class Routine(NamedTuple):
    """A function as it lies in its section. `start` and `end` count slots."""

    name: str
    section: ElfSection
    start: int
    end: int
    is_exported: bool


class ObjectCode:
    def __init__(self, file: ObjectFile) -> None:
        self.file = file
        sections = [section for section in file.sections if section.is_code]
        if sum(section.size for section in sections) > MAX_SLOTS * SLOT_SIZE:
            raise BpfdbgError(f"{file.name} has more than the limit of {MAX_SLOTS:,} instructions for an object")
        self._routines = {section.number: _routines(file, section) for section in sections}
        self._instructions: dict[int, tuple[Instruction, ...]] = {}
        self.routines: list[Routine] = []
        for routines in self._routines.values():
            self.routines += routines

    def instructions(self, routine: Routine) -> tuple[Instruction, ...]:
        section = routine.section
        if section.number not in self._instructions:
            content = self.file.read(section)
            if len(content) % SLOT_SIZE or len(content) != section.size:
                raise ObjectError(f"section {section.name} ends in the middle of an instruction")
            self._instructions[section.number] = decode(content)
        return self._instructions[section.number][routine.start : routine.end]

    def routine_at(self, section: int, slot: int) -> Routine | None:
        routines = self._routines.get(section, [])
        index = bisect.bisect(routines, slot, key=lambda routine: routine.start) - 1
        return routines[index] if index >= 0 and slot < routines[index].end else None

    def programs(self) -> list[Routine]:
        """The functions outside .text, without static ones if others remain. Failing that, what nothing in it calls."""
        found = [routine for routine in self.routines if routine.section.name != ".text"]
        if found:
            return [routine for routine in found if routine.is_exported] or found
        called: set[Routine | None] = set()
        for routine in self.routines:
            called.update(self._callees(routine))
        uncalled = [routine for routine in self.routines if routine not in called]
        return [routine for routine in uncalled if routine.is_exported] or uncalled or self.routines

    def _callees(self, caller: Routine) -> Iterator[Routine | None]:
        for slot, instruction in enumerate(self.instructions(caller), caller.start):
            if instruction.code == CALL and instruction.src == Callee.FUNCTION:
                yield self.routine_at(*self.call_target(caller.section, slot, instruction.immediate))

    def call_target(self, section: ElfSection, slot: int, immediate: int) -> tuple[int, int]:
        """The section and slot that a call goes to. It counts from its relocation's symbol, or else from itself."""
        relocation = self.file.relocations(section).get(slot * SLOT_SIZE)
        if relocation is None:
            return section.number, slot + 1 + immediate
        return relocation.symbol.section, relocation.symbol.offset // SLOT_SIZE + 1 + immediate


def _routines(file: ObjectFile, section: ElfSection) -> list[Routine]:
    """Old compilers give a function's symbol no type and no size, and a stripped object has no symbols."""
    symbols = [symbol for symbol in file.symbols_in(section) if symbol.offset < section.size]
    heads = [symbol for symbol in symbols if symbol.is_function] or [symbol for symbol in symbols if symbol.is_global]
    by_offset: dict[int, ElfSymbol] = {}
    for symbol in heads:
        if symbol.offset % SLOT_SIZE or symbol.size % SLOT_SIZE:
            raise ObjectError(f"the function {symbol.name} starts or ends in the middle of an instruction")
        by_offset.setdefault(symbol.offset, symbol)
    slots = math.ceil(section.size / SLOT_SIZE)
    if not by_offset:
        return [Routine(section.name, section, 0, slots, is_exported=True)]
    routines = []
    limits = [*list(by_offset)[1:], slots * SLOT_SIZE]
    for symbol, limit in zip(by_offset.values(), limits, strict=True):
        end = min(symbol.offset + symbol.size, limit) if symbol.size else limit
        is_exported = symbol.is_global and not symbol.is_hidden
        name = symbol.name or section.name
        routines.append(Routine(name, section, symbol.offset // SLOT_SIZE, end // SLOT_SIZE, is_exported))
    return routines
