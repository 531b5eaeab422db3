"""Answers a debugger's questions about source: where is this pc, where does that line begin, what is that variable."""

import bisect
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from bpfdbg.ebpf.instructions import Instruction
from bpfdbg.ebpf.integers import to_unsigned
from bpfdbg.ebpf.objects.btf_ext import Annotations
from bpfdbg.ebpf.objects.debug.flow import FlowGraph
from bpfdbg.ebpf.objects.debug.lines import LineTable
from bpfdbg.ebpf.objects.debug.reading import LazyDwarf
from bpfdbg.ebpf.objects.debug.state import MachineView
from bpfdbg.ebpf.objects.elf import ObjectFile
from bpfdbg.ebpf.objects.linker import Placement
from bpfdbg.ebpf.objects.storage import Storage
from bpfdbg.ebpf.program import Line
from bpfdbg.ebpf.types import UNREADABLE, CType
from bpfdbg.ebpf.values import Value, fitting_type
from bpfdbg.errors import BpfdbgError, Warn, quoted, suggestion

if TYPE_CHECKING:
    from bpfdbg.ebpf.objects.debug.dwarf_types import DwarfTypes
    from bpfdbg.ebpf.objects.debug.scopes import DwarfScope
    from bpfdbg.ebpf.objects.debug.variables import FunctionVariables, LocalVariable

_Copies = dict[tuple[Placement, "DwarfScope | None"], set[int]]
"""Some pcs, by the copy of a function that they are in: a linked one, and within that perhaps an inlined one."""

_TYPE_TAGS = {"": "typedef", "struct": "structure_type", "union": "union_type", "enum": "enumeration_type"}


class SourceFrame(NamedTuple):
    """A function that a pc is in. An outer frame's line is that of the call that was inlined."""

    function: str
    file: str | None
    line: int | None
    is_inlined: bool = False
    scopes: "tuple[DwarfScope, ...]" = ()
    """The function's, and then its blocks that hold the pc. The first tells one inlined copy from another."""


class LinePlaces(NamedTuple):
    file: str
    line: int
    """The one asked for, or the next that has code."""
    pcs: tuple[int, ...]


class DebugInfo:
    """Making one reads nothing. Without DWARF there are no inlined frames and no local variables."""

    def __init__(
        self,
        file: ObjectFile,
        instructions: Sequence[Instruction],
        placements: Sequence[Placement],
        storage: Storage,
        annotations: Annotations,
        warn: Warn,
    ) -> None:
        self._instructions = instructions
        self._placements = placements
        self._storage = storage
        self._dwarf = LazyDwarf(file, warn)
        self.lines = LineTable(instructions, placements, annotations, self._dwarf.lines, os.path.dirname(file.name))
        self._graphs: dict[int, FlowGraph] = {}
        self._frames: dict[int, tuple[SourceFrame, ...]] = {}
        self._functions: dict[int, FunctionVariables] = {}
        self._variables: dict[tuple[int, int], tuple[LocalVariable, ...]] = {}

    @property
    def has_variables(self) -> bool:
        return bool(self._dwarf.functions)

    def source(self, file: str) -> tuple[str, ...] | None:
        """All the lines of a file that a Line names; None if it is gone or has changed."""
        return self.lines.source(file)

    def line_text(self, file: str, number: int) -> str:
        """Empty if it is not known."""
        return self.lines.text(file, number)

    def frames(self, pc: int) -> tuple[SourceFrame, ...]:
        """Innermost first. The last is the function that was really called."""
        if pc not in self._frames:
            self._frames[pc] = self._read_frames(pc)
        return self._frames[pc]

    @cached_property
    def statements(self) -> frozenset[int]:
        """The pcs at which control can come into a line from another one, and the starts of functions."""
        starts = {placement.pc for placement in self._placements if placement.pc in self.lines}
        for placement in self._placements:
            starts |= self._graph(placement).line_changes(self.lines)
        return frozenset(starts)

    def pcs_of_function(self, name: str) -> tuple[int, ...]:
        """Where each copy of it begins, inlined ones included. Empty if there is none."""
        pcs = {placement.pc for placement in self._placements if placement.routine.name == name}
        for placement in self._placements:
            scope = self._scope(placement)
            if scope is None or name not in scope.inlined_names:
                continue
            copies: dict[DwarfScope, set[int]] = {}
            for pc in range(placement.pc, placement.end):
                for frame in self.frames(pc):
                    if frame.is_inlined and frame.function == name:
                        copies.setdefault(frame.scopes[0], set()).add(pc)
            for copy in copies.values():
                pcs |= self._beginnings(placement, copy)
        return tuple(sorted(pcs))

    def function_names(self) -> set[str]:
        names = {placement.routine.name for placement in self._placements}
        for placement in self._placements:
            if scope := self._scope(placement):
                names |= scope.inlined_names
        return names

    def pcs_of_line(self, file: str, line: int) -> LinePlaces:
        """Where each copy of a line begins. `file` may be any ending of the path."""
        path = self._path(file)
        numbers = self._copies_of_lines[path]
        found = min((number for number in numbers if number >= line), default=None)
        if found is None:
            raise BpfdbgError(
                f"this program has no code at or after {file}:{line}", remedy=f"its last line there is {max(numbers)}"
            )
        pcs: set[int] = set()
        for (placement, scope), copy in numbers[found].items():
            # Without DWARF, nothing tells the copies of an inlined line apart, so every piece of it counts.
            pcs |= self._beginnings(placement, copy) if scope else copy & self.statements
        return LinePlaces(path, found, tuple(sorted(pcs)))

    def files(self) -> list[str]:
        """Those with code in this program."""
        return sorted(self._copies_of_lines)

    def variables(self, pc: int, frame: int = 0) -> "tuple[LocalVariable, ...]":
        """Those in scope in one of `frames(pc)`, in the source's order. An inner block's hides an outer one."""
        if (pc, frame) not in self._variables:
            self._variables[pc, frame] = self._read_variables(pc, self.frames(pc)[frame].scopes)
        return self._variables[pc, frame]

    def look_up(self, name: str, pc: int | None, machine: MachineView, level: int = 0) -> Value | None:
        """A variable of the first frame from `level` on that has it, a global or an enumerator. Locals need a pc."""
        if pc is not None:
            for index, frame in enumerate(self.frames(pc)[level:], level):
                for variable in self.variables(pc, index):
                    if variable.name == name:
                        return variable.value(machine)
                if static := self.global_value(f"{frame.function}.{name}", machine):
                    return static
        return self.global_value(name, machine) or self.enumerator(name)

    def global_value(self, name: str, machine: MachineView) -> Value | None:
        if name not in self._storage.globals:
            return None
        variable = self._storage.globals[name]
        kind = fitting_type(variable.type, variable.size)
        return machine.global_value(variable, kind, name)

    def enumerator(self, name: str) -> Value | None:
        node = self._dwarf.enumerations.get(name)
        kind = self._types.described_by(node) if node else None
        if kind is None or name not in kind.enumerators:
            return None
        number = to_unsigned(kind.enumerators[name], 8 * kind.size)
        return Value(kind, number.to_bytes(kind.size, "little"), name=name)

    def has_variable(self, name: str) -> bool:
        """In any scope."""
        return self._dwarf.named(name, ("variable", "formal_parameter")) is not None

    def named_type(self, spelling: str) -> CType | None:
        """A typedef's name, or the like of `struct flow`."""
        keyword, _, name = spelling.rpartition(" ")
        node = self._dwarf.named(name, (_TYPE_TAGS[keyword],))
        kind = self._types.described_by(node) if node else UNREADABLE
        return None if kind is UNREADABLE else kind

    def _placement(self, pc: int) -> Placement:
        return self._placements[bisect.bisect(self._placements, pc, key=lambda placement: placement.pc) - 1]

    def _scope(self, placement: Placement) -> "DwarfScope | None":
        return self._dwarf.functions.get(placement.address_of(placement.pc))

    def _graph(self, placement: Placement) -> FlowGraph:
        if placement.pc not in self._graphs:
            self._graphs[placement.pc] = FlowGraph(self._instructions, placement.pc, placement.end)
        return self._graphs[placement.pc]

    def _read_frames(self, pc: int) -> tuple[SourceFrame, ...]:
        placement = self._placement(pc)
        line = self.lines.get(pc)
        file = line.file if line else None
        number = line.number if line else None
        function = self._scope(placement)
        path = function.path_to(placement.address_of(pc)) if function else []
        frames = []
        scopes: tuple[DwarfScope, ...] = ()
        for scope in reversed(path):
            scopes = (scope, *scopes)
            if scope.is_function and scope is not function:
                frames.append(SourceFrame(scope.name, file, number, is_inlined=True, scopes=scopes))
                file = scope.call_file or None
                number = scope.call_line or None
                scopes = ()
        return (*frames, SourceFrame(placement.routine.name, file, number, scopes=scopes))

    @cached_property
    def _copies_of_lines(self) -> dict[str, dict[int, _Copies]]:
        """By file, line and copy of the function: the pcs of the line, and of all that was inlined on it."""
        found: dict[str, dict[int, _Copies]] = {}
        for placement in self._placements:
            for pc in self._graph(placement).reach([placement.pc]):
                for frame in self.frames(pc):
                    if frame.file and frame.line:
                        copies = found.setdefault(frame.file, {}).setdefault(frame.line, {})
                        copies.setdefault((placement, frame.scopes[0] if frame.scopes else None), set()).add(pc)
        return found

    def _beginnings(self, placement: Placement, copy: set[int]) -> set[int]:
        def likeness(pc: int) -> tuple[Line | None, int]:
            return self.lines.get(pc), self._instructions[pc].code

        arrivals = self._graph(placement).arrivals(copy)
        # Each turn of an unrolled loop begins as the first one does.
        first = {likeness(pc) for pc in arrivals}
        return arrivals | {pc for pc in copy & self.statements if likeness(pc) in first}

    def _path(self, file: str) -> str:
        paths = self.files()
        if not paths:
            raise BpfdbgError("the object has no source lines", remedy="compile it with -g")
        ending = os.sep + os.path.normpath(file).lstrip(os.sep)
        matches = [path for path in paths if path == os.path.abspath(file)]
        matches = matches or [path for path in paths if (os.sep + path).endswith(ending)]
        if len(matches) > 1:
            raise BpfdbgError(f"{quoted(file)} could be {' or '.join(matches[:5])}", remedy="give more of the path")
        if not matches:
            names = sorted({os.path.basename(path) for path in paths})
            remedy = suggestion(os.path.basename(file), names) or "it has code from " + ", ".join(names[:20])
            raise BpfdbgError(f"this program has no code from {quoted(file)}", remedy=remedy)
        return matches[0]

    @cached_property
    def _types(self) -> "DwarfTypes":
        from bpfdbg.ebpf.objects.debug.dwarf_types import DwarfTypes

        return DwarfTypes()

    def _read_variables(self, pc: int, scopes: "tuple[DwarfScope, ...]") -> "tuple[LocalVariable, ...]":
        placement = self._placement(pc)
        outermost = self._scope(placement)
        if outermost is None:
            return ()
        from bpfdbg.ebpf.objects.debug.variables import FunctionVariables, LocalVariable

        if placement.pc not in self._functions:
            self._functions[placement.pc] = FunctionVariables(
                placement, outermost, self._instructions, self._graph(placement), self._types, self._storage
            )
        by_name = {}
        for scope in scopes:
            for node, origin in scope.declared:
                variable = LocalVariable(self._functions[placement.pc], scope, node, origin, pc)
                by_name[variable.name] = variable
        return tuple(by_name.values())
