"""An eBPF program as something to list, draw and find places in."""

import os
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cached_property

from bpfdbg.ebpf.display import assembly
from bpfdbg.ebpf.forms.disassembly import disassemble
from bpfdbg.ebpf.instructions import EXIT, WIDE_LOAD, Kind, starts
from bpfdbg.ebpf.program import Program
from bpfdbg.errors import BpfdbgError, Warn, quoted, suggestion
from bpfdbg.machine.places import Outline, Site, SourceLine, Where
from bpfdbg.text.styled import Highlighter, Line

_LONGEST_GAP = 4
"""A line is not named again after so few slots without one."""
_NOTE_COLUMN = 38


class EbpfCode:
    def __init__(self, program: Program, warn: Warn) -> None:
        self.program = program
        self.form = program.form
        self.size = program.entries[0].end
        """Without the programs that it may tail-call."""
        self.labels: Mapping[str, int] = program.labels
        self.style: Highlighter = assembly
        self._warn = warn

    @cached_property
    def has_lines(self) -> bool:
        return bool(self.program.lines)

    @cached_property
    def pcs(self) -> list[int]:
        return list(starts(self.program.instructions))

    @cached_property
    def _starts(self) -> frozenset[int]:
        return frozenset(self.pcs)

    @cached_property
    def _names(self) -> dict[int, str]:
        names = {pc: label for label, pc in reversed(list(self.labels.items()))}
        return names | {function.start: function.name for function in self.program.functions}

    def name_of(self, pc: int) -> str:
        return str(pc)

    def label_at(self, pc: int) -> str:
        return self._names.get(pc, "")

    def text(self, pc: int) -> str:
        """A jump also says where it lands."""
        text = disassemble(self.program, pc, self._names)
        instruction = self.program.instructions[pc]
        jumps = instruction.op is not None and instruction.op.kind in (Kind.JUMP, Kind.BRANCH, Kind.MAY_JUMP)
        target = instruction.target(pc)
        return f"{text} <{target}>" if jumps and target not in self._names else text

    def line(self, pc: int) -> SourceLine | None:
        line = self.program.lines.get(pc)
        return SourceLine(line.file, line.number, line.text) if line else None

    def line_near(self, pc: int, level: int) -> SourceLine | None:
        from bpfdbg.ebpf.explaining.lines import line_near

        return line_near(self.program, pc, level)

    def source_text(self, file: str) -> Mapping[int, str]:
        from bpfdbg.ebpf.display.source import texts_of

        return texts_of(self.program, file)

    def remark(self, pc: int) -> str:
        """The source line, at the instructions where it changes."""
        line = self.line(pc)
        earlier = (self.line(each) for each in reversed(range(max(pc - _LONGEST_GAP, 0), pc)))
        if line is None or (pc not in self._names and line == next(filter(None, earlier), None)):
            return ""
        return f"{line.place}  {line.text.strip()}".rstrip()

    def listed(self, pc: int) -> str:
        return f"{pc:4}: {self.text(pc)}"

    def listing(self, only: Where | None = None, notes: Mapping[int, str] | None = None) -> Iterator[Line]:
        for index, pc in enumerate(self._listed_at(only)):
            if label := self.label_at(pc):
                yield [("label", f"{label}:")]
            remark = self.remark(pc)
            if not remark and index == 0 and (line := self.line(pc)):
                remark = f"{line.place}  {line.text.strip()}"
            if remark:
                yield [("comment", f"; {remark}")]
            if notes and pc in notes:
                yield [(assembly, f"{self.listed(pc):<{_NOTE_COLUMN}}"), ("comment", f" ; {notes[pc]}")]
            else:
                yield [(assembly, self.listed(pc))]

    def _listed_at(self, where: Where | None) -> Iterable[int]:
        if where is None:
            return self.pcs
        if isinstance(where, int):
            return [where]
        if any(function.name == where.name for function in self.program.functions):
            return [pc for pc in self.pcs if self.program.function_at(pc).name == where.name]
        return [pc for pc in self.pcs if self._level_of(where.name, pc) is not None]

    def successors(self, pc: int) -> tuple[int, ...]:
        return self.program.instructions[pc].successors(pc)

    def constant_result(self, pc: int) -> int | None:
        """Known only for the `r0 = N; exit` of the program's own function, where nothing else leads to that exit."""
        instructions = self.program.instructions
        is_own = any(entry.start == self.program.function_at(pc).start for entry in self.program.entries)
        if instructions[pc].code != EXIT or not is_own or pc - 1 not in self._starts or pc in self._jump_targets:
            return None
        move = instructions[pc - 1]
        op = move.op
        sets_result = op and op.kind is Kind.COMPUTE and op.operator == "=" and not op.from_register and move.dst == 0
        return move.immediate & 0xFFFFFFFF if sets_result else None

    @cached_property
    def _jump_targets(self) -> set[int]:
        return {target for pc in self.pcs for target in self.successors(pc) if target != pc + 1}

    def outline(self) -> Outline:
        from bpfdbg.ebpf.debugging.outlining import outline

        return outline(self.program, self.pcs)

    def essence(self, pc: int) -> tuple[int, Hashable]:
        code, dst, src, offset, immediate = self.program.instructions[pc]
        is_relative = self.successors(pc) != (pc + 1,) or (code == WIDE_LOAD and src != 0)
        return code & 7, (code, dst, src, 0 if is_relative else offset, immediate)

    # Finding places

    def places(self) -> dict[str, int]:
        return {**self.labels, **{function.name: function.start for function in self.program.functions}}

    def find(self, where: str) -> Where:
        """An index, a label, a function, FILE:LINE, or :LINE in the file of the program's own function."""
        if where in self.labels:
            return self.labels[where]
        if index := re.fullmatch(r"[lL]?([0-9]{1,18})", where):
            return self._instruction(int(index[1]))
        if line := re.fullmatch(r"(.*):([0-9]{1,9})", where):
            return self._line(line[1], int(line[2]))
        debug = self.program.debug
        pcs = debug.pcs_of_function(where) if debug else ()
        pcs = pcs or tuple(function.start for function in self.program.functions if function.name == where)
        if not pcs:
            names = {*self.places(), *(debug.function_names() if debug else ())}
            remedy = suggestion(where, names) or f"give a function, FILE:LINE, or an index from 0 to {self.pcs[-1]}"
            raise BpfdbgError(f"no function or instruction is called {quoted(where)}", remedy=remedy)
        return self._site(where, pcs)

    def _instruction(self, pc: int) -> int:
        if pc >= len(self.program.instructions):
            raise BpfdbgError(f"there is no instruction {pc}: the program ends at {self.pcs[-1]}")
        if pc not in self._starts:
            raise BpfdbgError(f"{pc} is the second half of the wide load at {pc - 1}")
        return pc

    def _line(self, file: str, number: int) -> Site:
        lines = self.program.lines
        if not lines:
            raise BpfdbgError("the program has no source lines", remedy="compile it with -g, or give an index")
        if not file:
            file = self._own_file()
        if self.program.debug:
            path, found, pcs = self.program.debug.pcs_of_line(file, number)
        else:
            path, found, pcs = file, number, self._pcs_of_listed_line(file, number)
        if found != number:
            self._warn(f"line {number} has no code in this program, so line {found} is taken")
        shares_name = len({line.file for line in lines.values() if _same_name(line.file, path)}) > 1
        return self._site(f"{path if shares_name else os.path.basename(path)}:{found}", pcs)

    def _own_file(self) -> str:
        first = min(self.program.lines)
        outermost = self.program.debug.frames(first)[-1].file if self.program.debug else None
        return outermost or self.program.lines[first].file

    def _pcs_of_listed_line(self, file: str, number: int) -> tuple[int, ...]:
        """Where lines come from a listing's comments, and not from debug information."""
        lines = self.program.lines
        on_line = [pc for pc in lines if lines[pc].number == number and _same_name(lines[pc].file, file)]
        if not on_line:
            raise BpfdbgError(f"this program has no code at {file}:{number}")
        return tuple(pc for pc in sorted(on_line) if self.remark(pc))

    def _site(self, name: str, pcs: Iterable[int]) -> Site:
        return Site(name, tuple((pc, self._level_of(name, pc) or 0) for pc in pcs))

    def _level_of(self, name: str, pc: int) -> int | None:
        """How many inlined frames at that pc lie inside the function or line of that name; None if it is not there."""
        file, _, number = name.rpartition(":")
        if self.program.debug is None:
            line = self.line(pc)
            return 0 if line and str(line.number) == number and _same_name(line.file, file) else None
        for level, frame in enumerate(self.program.debug.frames(pc)):
            if frame.function == name or (str(frame.line) == number and _same_name(frame.file or "", file)):
                return level
        return None


def _same_name(one: str, other: str) -> bool:
    return os.path.basename(one) == os.path.basename(other)
