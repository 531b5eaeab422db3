"""Makes a program of a draft: picks the entry point, appends the functions that it calls, and resolves names.

A text that declares no functions and has one section of code keeps its instructions exactly as they are laid out.
"""

import bisect
from collections.abc import Iterator
from itertools import chain, pairwise
from typing import NamedTuple

from bpfdbg.ebpf.forms.draft import TEXT, DraftSection, ProgramDraft, Reference, Symbol
from bpfdbg.ebpf.forms.storage import DraftStorage
from bpfdbg.ebpf.helpers.names import NUMBERS
from bpfdbg.ebpf.instructions import (
    CALL,
    LONG_JUMP,
    MAX_INSTRUCTIONS,
    OFFSETS,
    SLOT_SIZE,
    WIDE_LOAD,
    Callee,
    Instruction,
    Wide,
    starts,
)
from bpfdbg.ebpf.objects.program_types import program_type
from bpfdbg.ebpf.program import Entry, Function, Line, Program
from bpfdbg.errors import BpfdbgError, Warn, quoted, suggestion

MAIN = "main"


class _Piece(NamedTuple):
    """Slots that are linked or left out together."""

    section: DraftSection
    start: int
    end: int

    @property
    def name(self) -> str:
        return self.section.names.get(self.start, "")


def link(draft: ProgramDraft, name: str | None, warn: Warn) -> Program:
    """`name` picks one of several programs, by its function or its section."""
    return _DraftLinker(draft, warn).run(name)


class _DraftLinker:
    def __init__(self, draft: ProgramDraft, warn: Warn) -> None:
        self.draft = draft
        self.warn = warn
        self.pieces: dict[DraftSection, list[_Piece]] = {}
        for section in draft.sections.values():
            if section.slots:
                bounds = sorted({0, len(section.slots), *section.pieces})
                self.pieces[section] = [_Piece(section, start, end) for start, end in pairwise(bounds)]
        self.bases: dict[_Piece, int] = {}
        """The pc at which each linked piece starts."""
        self.slots: list[Instruction] = []
        self.externs: dict[int, str] = {}
        self.lines: dict[int, Line] = {}
        self.names: dict[int, str] = {}
        self.storage = DraftStorage(draft)

    def run(self, name: str | None) -> Program:
        draft = self.draft
        if not self.pieces:
            raise BpfdbgError(f"found no eBPF instruction in {draft.source.file or 'the text'}")
        for section, pieces in self.pieces.items():
            if len(pieces) > 1:
                _name_calls_by_section(section)
        main = self._choose(name)
        self._lay_out(main)
        for piece, base in self.bases.items():
            self._take_over(piece, base)
        labels = self._labels()
        section_name = "" if main.section.name == TEXT else main.section.name
        functions = self._functions({pc: label for label, pc in labels.items()} | self.names)
        self.storage.warn_of_undeclared(self.warn)
        return Program(
            tuple(self.slots),
            draft.form,
            self._entries(functions[0].name, section_name),
            functions,
            type=draft.type or self._type(section_name),
            maps=self.storage.maps,
            globals=self.storage.globals(),
            lines=self.lines,
            labels=labels,
            externs=self.externs,
            licence=self._licence(),
        )

    def _take_over(self, piece: _Piece, base: int) -> None:
        """Resolves a linked piece's references, and notes by pc what its section knows by index."""
        section = piece.section
        for pc, index in enumerate(range(piece.start, piece.end), base):
            if index in section.references:
                self._resolve(pc, section.references[index])
            if index in section.lines:
                self.lines[pc] = section.lines[index]
            if index in section.externs:
                self.externs[pc] = section.externs[index]
            if index in section.names:
                self.names[pc] = section.names[index]

    def _symbol(self, reference: Reference) -> Symbol | None:
        draft = self.draft
        if reference.symbol in draft.symbols:
            section, offset = draft.symbols[reference.symbol]
            return Symbol(section, offset + reference.addend)
        if reference.symbol in draft.sections:
            return Symbol(draft.sections[reference.symbol], reference.addend)
        return None

    def _piece_at(self, symbol: Symbol) -> _Piece:
        pieces = self.pieces[symbol.section]
        after = bisect.bisect(pieces, symbol.offset // SLOT_SIZE, key=lambda piece: piece.start)
        return pieces[max(after - 1, 0)]

    def _needs(self, piece: _Piece) -> Iterator[_Piece]:
        references = piece.section.references
        for index in range(piece.start, piece.end):
            symbol = self._symbol(references[index]) if index in references else None
            if symbol and symbol.section in self.pieces:
                yield self._piece_at(symbol)

    def _programs(self, pieces: list[_Piece]) -> list[_Piece]:
        """The pieces that nothing calls, of those outside .text if there are any."""
        programs = [piece for piece in pieces if piece.section.name != TEXT] or pieces
        if len(programs) == 1:
            return programs
        called: set[_Piece] = set()
        for piece in pieces:
            called.update(callee for callee in self._needs(piece) if callee != piece)
        return [piece for piece in programs if piece not in called] or pieces[:1]

    def _choose(self, name: str | None) -> _Piece:
        pieces = list(chain.from_iterable(self.pieces.values()))
        programs = self._programs(pieces)
        chosen = programs if name is None else [each for each in pieces if name in (each.name, each.section.name)]
        if len(chosen) == 1:
            return chosen[0]
        listed = ", ".join(piece.name or piece.section.name for piece in (chosen or programs)[:30])
        subject = self.draft.source.file or "the text"
        problem = f"has {len(chosen)} programs" if chosen else f"has no program {quoted(name or '')}"
        raise BpfdbgError(f"{subject} {problem}", remedy=f"choose with FILE:PROGRAM from {listed}")

    def _lay_out(self, main: _Piece) -> None:
        """Depth first, as libbpf does, so that a pc is the one in the verifier's log."""
        pending = [main]
        while pending:
            piece = pending.pop()
            if piece not in self.bases:
                self.bases[piece] = len(self.slots)
                self.slots += piece.section.slots[piece.start : piece.end]
                pending += reversed(list(self._needs(piece)))
        if len(self.slots) > MAX_INSTRUCTIONS:
            raise BpfdbgError(f"the program has more than {MAX_INSTRUCTIONS:,} instructions")

    def _pc(self, symbol: Symbol) -> int | None:
        if symbol.section not in self.pieces:
            return None
        piece = self._piece_at(symbol)
        return self.bases[piece] + symbol.offset // SLOT_SIZE - piece.start if piece in self.bases else None

    def _resolve(self, pc: int, reference: Reference) -> None:
        slot = self.slots[pc]
        symbol = self._symbol(reference)
        target = self._pc(symbol) if symbol else None
        name = reference.symbol
        if slot.code == WIDE_LOAD and (target is None or slot.src in (Wide.MAP, Wide.MAP_VALUE)):
            self.slots[pc : pc + 2] = self.storage.resolved(slot, self.slots[pc + 1], reference, symbol)
        elif target is not None:
            self.slots[pc] = self._aimed(slot, target - pc - 1, reference)
        elif slot.code == CALL and name.removeprefix("bpf_") in NUMBERS:
            self.slots[pc] = Instruction(CALL, immediate=NUMBERS[name.removeprefix("bpf_")])
        elif slot.code == CALL and symbol is None and not name[0].isdigit():
            self.slots[pc] = Instruction(CALL, src=Callee.KERNEL_FUNCTION)
            self.externs[pc] = name
            self.warn(f"{quoted(name)} is neither defined here nor a helper, so it is taken for a kernel function")
        else:
            problem = f"no instruction has the label {quoted(name.partition(' ')[0])}"
            raise self._error(reference, problem, suggestion(name, list(self.draft.symbols)[:2000]))

    def _error(self, reference: Reference, problem: str, remedy: str = "") -> BpfdbgError:
        return self.draft.source.error(reference.at, problem, remedy)

    def _aimed(self, slot: Instruction, skip: int, reference: Reference) -> Instruction:
        if abs(skip) > MAX_INSTRUCTIONS:
            raise self._error(reference, "this points far outside the program")
        if slot.code == WIDE_LOAD:
            return slot._replace(src=Wide.FUNCTION.value, immediate=skip)
        if slot.code in (CALL, LONG_JUMP):
            return slot._replace(immediate=skip)
        if skip not in OFFSETS:
            raise self._error(reference, f"a jump of {skip} does not fit in 16 bits", "`gotol` goes further")
        return slot._replace(offset=skip)

    def _labels(self) -> dict[str, int]:
        """Those that mark instructions, but for the ones that a compiler makes for its debugging data."""
        labels = {}
        for name, symbol in self.draft.symbols.items():
            is_internal = name[0].isdigit() or name.startswith((".Ltmp", ".Lfunc_"))
            pc = None if is_internal else self._pc(symbol)
            if pc is not None and pc < len(self.slots):
                labels[name] = pc
        return labels

    def _functions(self, names: dict[int, str]) -> tuple[Function, ...]:
        slots = self.slots
        pcs = set(starts(slots))
        called = {slots[pc].target(pc) for pc in pcs if slots[pc].names_function}
        beginnings = (called | self.draft.entries.keys()) & pcs
        bounds = sorted({0, *beginnings, len(slots)})
        names.setdefault(0, MAIN)
        return tuple(Function(names.get(start, f"function_{start}"), start, end) for start, end in pairwise(bounds))

    def _entries(self, name: str, section: str) -> tuple[Entry, ...]:
        named = {0: (name, section)} | self.draft.entries
        bounds = [*sorted(start for start in named if start < len(self.slots)), len(self.slots)]
        return tuple(Entry(*named[start], start, end) for start, end in pairwise(bounds))

    def _type(self, section: str) -> str:
        if not section:
            return ""
        typing = program_type(section, None, self.slots)
        if typing.clue:
            self.warn(f"the program is taken for {typing.type} because {typing.clue}; `set attach` says otherwise")
        return typing.type

    def _licence(self) -> str | None:
        section = self.draft.sections.get("license")
        return section.data.partition(b"\0")[0].decode(errors="replace") if section else self.draft.licence


def _name_calls_by_section(section: DraftSection) -> None:
    """A call by distance must still reach its function once the functions are laid out anew."""
    for index in starts(section.slots):
        slot = section.slots[index]
        if slot.names_function and index not in section.references:
            section.references[index] = Reference(section.name, SLOT_SIZE * slot.target(index), 0)
