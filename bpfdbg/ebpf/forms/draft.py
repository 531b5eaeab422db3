"""A program as a reader gathers it: sections, symbols and references, as in an object file."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from bpfdbg.ebpf.forms.statements import AssemblyStatement, StatementError, parse_statement
from bpfdbg.ebpf.instructions import MAX_INSTRUCTIONS, REGISTERS, Callee, Instruction
from bpfdbg.ebpf.program import Line, MapSpec
from bpfdbg.errors import BpfdbgError
from bpfdbg.text.source import SourceText

TEXT = ".text"


class Reference(NamedTuple):
    symbol: str
    addend: int
    at: int
    """Where it is in the source."""


@dataclass(eq=False)
class DraftSection:
    """It holds code or data. The tables of code go by the index of a slot."""

    name: str
    slots: list[Instruction] = field(default_factory=list)
    data: bytearray = field(default_factory=bytearray)
    pointers: dict[int, str] = field(default_factory=dict)
    """The symbols whose addresses the data holds, by their offsets in it."""
    references: dict[int, Reference] = field(default_factory=dict)
    lines: dict[int, Line] = field(default_factory=dict)
    externs: dict[int, str] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)
    """What the functions that start there are called."""
    pieces: set[int] = field(default_factory=set)
    """Where a function starts that is linked only if the program calls it."""


class Symbol(NamedTuple):
    section: DraftSection
    offset: int
    """In bytes."""


class ProgramDraft:
    def __init__(self, source: SourceText, form: str) -> None:
        self.source = source
        self.form = form
        self.section = DraftSection(TEXT)
        """The one being filled."""
        self.sections = {TEXT: self.section}
        self.symbols: dict[str, Symbol] = {}
        self.sizes: dict[str, int] = {}
        self.maps: dict[int, MapSpec] = {}
        self.entries: dict[int, tuple[str, str]] = {}
        """The name and section of each entry point that the text lays out itself."""
        self.type = ""
        self.licence: str | None = None
        self.line: Line | None = None
        """The source line of the instructions to come."""

    def enter(self, name: str) -> None:
        self.section = self.sections.setdefault(name, DraftSection(name))
        self.line = None

    def parse(self, text: str, at: int, registers: int = REGISTERS) -> AssemblyStatement:
        try:
            return parse_statement(text, registers)
        except StatementError as error:
            raise self.placed(error, at) from None

    def placed(self, error: StatementError, at: int) -> BpfdbgError:
        return self.source.error(at + error.column, error.message, error.remedy)

    def add(self, statement: AssemblyStatement, at: int) -> None:
        section = self.section
        index = len(section.slots)
        if index + len(statement.slots) > MAX_INSTRUCTIONS:
            raise self.source.error(at, f"the program has more than {MAX_INSTRUCTIONS:,} instructions")
        section.slots += statement.slots
        if statement.symbol:
            section.references[index] = Reference(statement.symbol, statement.addend, at)
        if statement.note:
            self._note_callee(statement.slots[0], index, statement.note)
        if self.line:
            for slot in range(index, len(section.slots)):
                section.lines[slot] = self.line

    def _note_callee(self, call: Instruction, index: int, name: str) -> None:
        if call.src == Callee.KERNEL_FUNCTION and name != "kfunc":
            self.section.externs[index] = name
        elif found := re.fullmatch(r"bpf_prog_[0-9a-f]++_(\w\w++)", name):  # the kernel's name for compiled code
            self.section.names.setdefault(call.target(index), found[1])
