"""Finds the lists of instructions in a file, and picks the one to read."""

import re
from collections.abc import Iterator
from itertools import filterfalse, pairwise
from typing import NamedTuple

from bpfdbg.classic.forms.arrays.constructors import FIELDS
from bpfdbg.classic.forms.arrays.shapes import TYPE, split_fields
from bpfdbg.classic.forms.arrays.unit import Unit
from bpfdbg.classic.forms.fields import RUN_IT, NoProgramError
from bpfdbg.classic.isa.opcodes import RET_A, RET_K
from bpfdbg.errors import BpfdbgError, Warn, quoted
from bpfdbg.text.c.brackets import BracketGroup
from bpfdbg.text.c.languages import GO, PYTHON, RUST, C

_LOOK_BACK = 160
_MAX_LISTED = 12
# What stands before the bracket of `struct sock_filter name[] = {`.
_TYPED = r"\b(?:sock_filter|bpf_insn)\b[\w\s]*+\[[^\]]*+\][\w\s()]*+=?\s*+$"
_NAME = r"""(?x) \b(\w++) ["']? \s*+
    (?: \[[^\]]*+\][\w\s()]*? | :[ ][^=\n]++ )?  # as in `name[] =` and `name: Type =`
    (?: :?= | :(?!:) )                           # or `name :=` and `"name":`
    [^=;{},]*+$
"""
_PASSES_K = r"(?:^|[,:=])\s*k\s*(?:,|$)"  # as the body of a constructor does
_RETURN = r"\s*+(?:0x0*+1?6|6|22)\b|[^,]*BPF_RET"  # the opcode of a return
# What stands before and after a list that is only part of the program.
_JOINED = r"(?:\+=?|\.(?:extend\w*+|append)\(|\bappend\((?:\w++,)?)\s*+(?:&|\[\])?$"
_CONTINUED = r"""(?x)
    [ \t]*+ (?: [+*] | \[-?\w*+: | \[(?!\.\.\])\w*+\.\. )
  | \s*+ \+[ ]\w++[(\n)]
  | \s*+ \.(?:into_)?iter\(\) \s*+ \.(?:chain|rev|skip|take)
"""
# Beside instructions that no brackets enclose: a macro, part of a row, or a mark that lines are left out.
_REMNANT = r"""(?x)
    [A-Z][A-Z\d]*_\w+ [ ]* (?:\(.*|,)? $                  # a macro
  | [A-Z]+ [ ]* (?:\(.*\))? ,$
  | \{                                                    # the start of a row
  | (?! [^{}]*[a-z]{2}[ ][a-z]{2}[^{}]*$ | [^{}]*:$ )     # unless it is prose,
    .*\d\w* (?: \s*,\s*-?\d | [ ]*[})\]],$ )              # the middle or the end of a row
  | .*@@ | \[?\.\.\.\]?,?$                                # lines are left out
"""
_RETURNS = (RET_K, RET_A)


class InstructionArray(NamedTuple):
    name: str
    group: BracketGroup
    elements: list[BracketGroup]
    start: int
    end: int
    """The span that must hold nothing but instructions."""


class ArrayFinder:
    def __init__(self, unit: Unit) -> None:
        self.source = unit.code
        self.text = unit.code.text
        self.shapes = unit.shapes
        self.root = unit.root
        self._value = unit.known_value
        self._includes = unit.preprocessor.includes
        self.doubtful: list[InstructionArray] = []
        """Lists of four numbers with nothing to show that they are a filter."""
        self.loose: list[BracketGroup] = []
        """Instructions in statements."""
        self.arrays = list(self._search(self.root))

    def choose(self, wanted: str | None, warn: Warn) -> InstructionArray:
        subject = self.source.file or "the text"
        arrays = self.arrays
        if not arrays and not self.loose and len(self.doubtful) == 1:
            arrays = self.doubtful
        if not arrays:
            if self.loose:
                problem = "the program is put together by statements, which are not run"
                raise self.source.error(self.loose[0].start, problem, RUN_IT)
            raise NoProgramError(f"{subject} holds no array of instructions")
        chosen = [each for each in arrays if wanted in (None, each.name, str(self._line(each)))]
        if not chosen:
            problem = f"{subject} has no array {quoted(wanted or '')}"
            raise BpfdbgError(problem, remedy=f"it has {self._list(arrays)}")
        contents = {"".join(self.text[each.start : each.end].split()) for each in chosen}
        if len(contents) > 1:
            names = {each.name for each in chosen if each.name}
            how = "NAME" if len(names) == len(chosen) else "LINE"
            remedy = f"pick one with {subject}:{how}" if self.source.file else "keep only the one to load"
            raise BpfdbgError(f"{subject} holds {len(chosen)} programs: {self._list(chosen)}", remedy=remedy)
        self._check_edges(chosen[0])
        if self.loose and wanted is None:
            line = self.source.line(self.loose[0].start)
            warn(f"the instruction on line {line} is in no array, and was not read")
        return chosen[0]

    def _line(self, array: InstructionArray) -> int:
        return self.source.line(array.start)

    def _list(self, arrays: list[InstructionArray]) -> str:
        names = [f"{each.name[:40] or 'one'} (line {self._line(each)})" for each in arrays[:_MAX_LISTED]]
        more = f" and {len(arrays) - _MAX_LISTED} more" if len(arrays) > _MAX_LISTED else ""
        return ", ".join(names) + more

    def _before(self, offset: int) -> str:
        return self.source.before(offset, _LOOK_BACK)

    def _search(self, group: BracketGroup) -> Iterator[InstructionArray]:
        text = self.text
        shapes = self.shapes
        if group.close - group.open < 2:
            return
        if self._is_list(group):
            inside = group.inside(text)
            if "BPF_REG_" in inside or "BPF_EXIT" in inside:
                return  # eBPF
            if self._is_surely_program(group):
                yield self._array(group, group.children)
                return
            if any(shapes.is_tuple(child, text) for child in group.children):
                yield from self._if_it_returns(self._array(group, group.children))
                return
        elif group is self.root:
            yield from self._search_outside()
            return
        for child in group.children:
            if shapes.is_certain(child, text):
                self._note_loose(child)
            elif child.children or child.bracket == "{":
                yield from self._search(child)

    def _is_surely_program(self, group: BracketGroup) -> bool:
        if self._has_filter_type(group) and self._is_filled(group):
            return True
        if any(self.shapes.is_certain(child, self.text) for child in group.children):
            return True
        return self._ends_in_named_return(group)

    def _is_filled(self, group: BracketGroup) -> bool:
        """Whether it holds more than the `{0}` of an array that code fills in."""
        has_include = any(group.open < offset < group.close for offset in self._includes)
        return has_include or bool(group.inside(self.text).strip("{0}, \t\n"))

    def _ends_in_named_return(self, group: BracketGroup) -> bool:
        """Whether it lists rows of four whose opcodes go by names of the file's own, as its last one shows."""
        if not group.children or self.shapes.language is C:
            return False
        last = group.children[-1]
        if not self.shapes.order(last) or len(fields := split_fields(last, self.text)) != len(FIELDS):
            return False
        is_named = fields[0].lstrip()[:1].isalpha() and self.shapes.order(last) == FIELDS
        return is_named and self._value(last.open + 1, last.open + 1 + len(fields[0])) in _RETURNS

    def _has_filter_type(self, group: BracketGroup) -> bool:
        if group.bracket != "{":
            return False
        before = self._before(group.open)
        return "[" in before and bool(re.search(_TYPED, before))

    def _search_outside(self) -> Iterator[InstructionArray]:
        """Instructions that no brackets enclose, as `tcpdump -dd` prints them, are a program too.

        A lone one beside a real array is not: it is an example in prose, or the value of a variable.
        """
        children = self.root.children
        first = 0
        while first < len(children) and not self._is_instruction(children[first]):
            first += 1
        end = len(children)
        while end > first and not self._is_instruction(children[end - 1]):
            end -= 1
        bare = children[first:end]
        in_a_row = any(self._are_neighbours(one, other) for one, other in pairwise(bare))
        others = children[:first] + children[end:] if in_a_row else filterfalse(self._is_instruction, children)
        enclosed: list[InstructionArray] = []
        for child in others:
            enclosed += self._search(child)
        if bare and (in_a_row or not (enclosed or self.doubtful)):
            array = self._array(self.root, bare)
            if self.shapes.is_certain(bare[0], self.text):
                yield array
            else:
                yield from self._if_it_returns(array)
        else:
            for child in bare:
                if self.shapes.is_certain(child, self.text):
                    self._note_loose(child)
        yield from enclosed

    def _is_instruction(self, group: BracketGroup) -> bool:
        return self.shapes.is_certain(group, self.text) or self.shapes.is_tuple(group, self.text)

    def _are_neighbours(self, one: BracketGroup, other: BracketGroup) -> bool:
        between = self.text[one.close + 1 : other.start]
        return not between.strip(", \t\n") and self._is_instruction(one) and self._is_instruction(other)

    def _note_loose(self, group: BracketGroup) -> None:
        if not re.search(_PASSES_K, group.inside(self.text)[:400]) and not self.shapes.is_in_helper(group.start):
            self.loose.append(group)

    def _if_it_returns(self, array: InstructionArray) -> Iterator[InstructionArray]:
        returns = re.compile(_RETURN)
        if any(returns.match(self.text, each.open + 1, each.close) for each in reversed(array.elements)):
            yield array
        elif array.group is self.root or re.search(TYPE + "|filter|bpf", self._before(array.start)):
            self.doubtful.append(array)

    def _is_list(self, group: BracketGroup) -> bool:
        """Whether the brackets are those of a list, and not of a block of statements or a call."""
        language = self.shapes.language
        if language is GO and group.bracket == "{":
            return self.text.endswith(f"]{group.head}", 0, group.open)
        if group.bracket == "{":
            return language not in (RUST, PYTHON) and self.text.find(";", group.open, group.close) < 0
        if language is RUST and self.text.find(";", group.open, group.close) >= 0:
            return False  # [placeholder; N], which is filled in later
        return group.bracket == "[" or (group.bracket == "(" and not group.head and language is PYTHON)

    def _array(self, group: BracketGroup, elements: list[BracketGroup]) -> InstructionArray:
        if group is self.root:
            return InstructionArray("", group, elements, elements[0].start, elements[-1].close + 1)
        name = re.search(_NAME, self._before(group.open))
        return InstructionArray(name[1] if name else "", group, elements, group.open + 1, group.close)

    def _check_edges(self, array: InstructionArray) -> None:
        after = self.text[array.end :].lstrip(", \t\n")
        if array.group is not self.root:
            if re.match(_CONTINUED, after[1:200]) or re.search(_JOINED, self._before(array.group.start)):
                problem = "this list is only part of an expression"
                raise self.source.error(array.end, problem, "write the program as one list")
            return
        before = self.text[: array.start].rstrip()
        if before.endswith(("{", "[")):
            raise self.source.error(len(before) - 1, f"this {before[-1]} is never closed", "copy the whole array")
        line_start = before.rfind("\n") + 1
        self._refuse_remnant(line_start, before[line_start:][-200:])
        self._refuse_remnant(len(self.text) - len(after), after.partition("\n")[0])

    def _refuse_remnant(self, offset: int, line: str) -> None:
        if re.match(_REMNANT, line.strip()[:200]):
            problem = f"{quoted(line.strip())} looks like part of the program, but is not an instruction"
            raise self.source.error(offset, problem, "correct it, remove it, or `define` it if it is a macro")
