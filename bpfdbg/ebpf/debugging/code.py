"""An eBPF program as something to list, draw and find places in."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cached_property

from bpfdbg.ebpf.debugging import finding, lines
from bpfdbg.ebpf.display import assembly
from bpfdbg.ebpf.forms.disassembly import disassemble
from bpfdbg.ebpf.instructions import EXIT, WIDE_LOAD, Kind, starts
from bpfdbg.ebpf.integers import to_unsigned
from bpfdbg.ebpf.program import Program
from bpfdbg.errors import BpfdbgError, Warn, quoted, suggestion
from bpfdbg.machine.places import Outline, SourceLine, Where
from bpfdbg.text.styled import Highlighter, Line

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
        """A function's name goes before any label, and the first label before later ones."""
        names: dict[int, str] = {}
        for label, pc in self.labels.items():
            names.setdefault(pc, label)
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
        return lines.source_line(self.program, pc)

    def line_near(self, pc: int, level: int) -> SourceLine | None:
        return lines.line_near(self.program, pc, level)

    def source_text(self, file: str) -> Mapping[int, str]:
        return lines.texts_of(self.program, file)

    def remark(self, pc: int) -> str:
        """The source line, at the instructions where it changes."""
        line = self.line(pc)
        if line is None or (pc not in self._names and lines.goes_on_with_line(self.program, pc)):
            return ""
        return _quoted_line(line)

    def listed(self, pc: int) -> str:
        return f"{pc:4}: {self.text(pc)}"

    def listing(self, only: Where | None = None, notes: Mapping[int, str] | None = None) -> Iterator[Line]:
        for index, pc in enumerate(self._listed_at(only)):
            if label := self.label_at(pc):
                yield [("label", f"{label}:")]
            remark = self.remark(pc)
            if not remark and index == 0 and (line := self.line(pc)):
                remark = _quoted_line(line)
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
        return [pc for pc in self.pcs if finding.level_of(self.program, where.name, pc) is not None]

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
        return to_unsigned(move.immediate, 32) if sets_result else None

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

    def places(self) -> dict[str, int]:
        return {**self.labels, **{function.name: function.start for function in self.program.functions}}

    def find(self, where: str) -> Where:
        """An index, a label, a function, FILE:LINE, or :LINE in the file of the program's own function."""
        if where in self.labels:
            return self.labels[where]
        if index := re.fullmatch(r"[lL]?([0-9]{1,18})", where):
            return self._instruction(int(index[1]))
        if line := re.fullmatch(r"(.*):([0-9]{1,9})", where):
            return finding.line_site(self.program, line[1], int(line[2]), self._warn)
        debug = self.program.debug
        pcs = debug.pcs_of_function(where) if debug else ()
        pcs = pcs or tuple(function.start for function in self.program.functions if function.name == where)
        if not pcs:
            names = {*self.places(), *(debug.function_names() if debug else ())}
            remedy = suggestion(where, names) or f"give a function, FILE:LINE, or an index from 0 to {self.pcs[-1]}"
            raise BpfdbgError(f"no function or instruction is called {quoted(where)}", remedy=remedy)
        return finding.site(self.program, where, pcs)

    def _instruction(self, pc: int) -> int:
        if pc >= len(self.program.instructions):
            raise BpfdbgError(f"there is no instruction {pc}: the program ends at {self.pcs[-1]}")
        if pc not in self._starts:
            raise BpfdbgError(f"{pc} is the second half of the wide load at {pc - 1}")
        return pc


def _quoted_line(line: SourceLine) -> str:
    return f"{line.place}  {line.text.strip()}".rstrip()
