"""Reads instructions written in C: an array of struct bpf_insn in a source file, or its elements alone.

An element is one of the headers' macros or an initialiser. A file's own definition of a macro comes first.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from bpfdbg.ebpf.forms.draft import ProgramDraft
from bpfdbg.ebpf.forms.macros import CONSTANTS, HEADER_MACROS, MAKERS, STRUCTS, Fields
from bpfdbg.ebpf.forms.pasted import without_surroundings
from bpfdbg.ebpf.forms.statements import AssemblyStatement
from bpfdbg.ebpf.instructions import Instruction
from bpfdbg.ebpf.integers import fits_in, to_signed, to_unsigned
from bpfdbg.ebpf.program import SOCKET, TC, XDP
from bpfdbg.errors import BpfdbgError, Warn, quoted, suggestion
from bpfdbg.seccomp import ARCHITECTURES
from bpfdbg.text.c.brackets import BracketGroup, bracket_tree
from bpfdbg.text.c.declarations import FileDeclarations
from bpfdbg.text.c.definitions import MacroTable
from bpfdbg.text.c.fileset import FileSet
from bpfdbg.text.c.languages import C
from bpfdbg.text.c.library import Library
from bpfdbg.text.c.macros import user_macros
from bpfdbg.text.c.names import Names
from bpfdbg.text.c.namespace import Namespace
from bpfdbg.text.c.parser import ExpressionParser
from bpfdbg.text.c.preprocessor import Preprocessor
from bpfdbg.text.c.scopes import Span
from bpfdbg.text.c.target import CompilerTarget
from bpfdbg.text.c.tokens import Token, TokenStream
from bpfdbg.text.c.visibility import Use
from bpfdbg.text.comments import Comments
from bpfdbg.text.source import SourceText

SIGN = re.compile(
    rf"\b(?:{'|'.join(MAKERS)})\s*+\(|\bbpf_insn\b|\{{\s*+(?:\.code\b|BPF_(?!STMT|JUMP)|(?:-?\w++\s*+,\s*+){{4}})"
)

_DECLARED = re.compile(r"(?:\bbpf_insn\s[\w\s]*?\b(\w++)\s*+\[[^\[\]]*+\]\s*+=|bpf_insn\s*+\[\s*+\]\s*+\))\s*+$")
_NAME = re.compile(r'(?:"([^"\n]*+)"\s*+,\s*+\.[\w.]++|(\w++)\s*+(?:\[[^\[\]]*+\])?)\s*+=\s*+$')
_LOOK_BACK = 200
_MEMBERS = ("code", "dst_reg", "src_reg", "off", "imm")
_WIDTHS = (8, 4, 4, 16, 32)
_TYPES = {"XDP": XDP, "SCHED_CLS": TC, "SCHED_ACT": TC, "SOCKET_FILTER": SOCKET}
_SLOTS_PER_BUDGET = 1000
"""The budget for expanding macros is sized for classic programs, so it starts anew after so many instructions."""


class _InstructionArray(NamedTuple):
    name: str
    group: BracketGroup
    parent: BracketGroup


def read_array(source: SourceText, name: str | None, defines: Mapping[str, str], warn: Warn) -> ProgramDraft:
    """`name` picks one of several arrays, by its name or its line."""
    comments = Comments(without_surroundings(source), C.comment, "\\\n")
    if comments.unclosed is not None:
        raise source.error(comments.unclosed, "this comment is never closed", "end it with */")
    return _ArrayReader(comments.code, defines, warn).run(name)


class _ArrayReader:
    def __init__(self, source: SourceText, defines: Mapping[str, str], warn: Warn) -> None:
        target = CompilerTarget(next(each for each in ARCHITECTURES if each.name == "x86_64"))
        self.warn = warn
        table = MacroTable(target, user_macros({**HEADER_MACROS, **defines}))
        self.preprocessor = Preprocessor(source, table)
        self.code = self.preprocessor.code
        self.root = bracket_tree(self.code)
        library = Library(C, table, self.code.text)
        library.constants = CONSTANTS
        library.structs = {**library.structs, **STRUCTS}
        self.files = FileSet(FileDeclarations(self.preprocessor, C, self.root))
        self.namespace = Namespace(self.files, library)
        self.start = 0
        """Of the chosen array."""

    @property
    def names(self) -> Names:
        return self.namespace.names(Use(self.files.main, self.start))

    def run(self, name: str | None) -> ProgramDraft:
        array = self._choose(name)
        group = array.group
        self.start = group.open
        if group is not self.root:
            self.preprocessor.refuse_doubts(group.open, group.close)
        else:
            self.preprocessor.refuse_doubts(len(self.code.text) - len(self.code.text.lstrip()), group.close)
        draft = ProgramDraft(self.code, "C")
        self._add_elements(draft, group)
        if array.name.isidentifier():
            draft.section.names[0] = array.name
            self._warn_of_patches(array.name)
        draft.type = self._type(array)
        return draft

    def _add_elements(self, draft: ProgramDraft, group: BracketGroup) -> None:
        """An element that is written again, under the same definitions, is not read again."""
        known: dict[tuple[str, int], AssemblyStatement] = {}
        renewed = 0
        start = group.open + 1
        for field in group.fields(self.code.text):
            end = start + len(field)
            if not field.strip() and end < group.close and self.code.written[start:end].isspace():
                raise self.code.error(end, "an instruction is missing before this comma", "remove the comma")
            directives_before = bisect_right(self.preprocessor.boundaries, end - len(field.lstrip()))
            key = (field.strip(), directives_before)
            if key not in known:
                known[key] = AssemblyStatement(tuple(self._elements(self._cursor(start, end))))
            draft.add(known[key], start)
            if len(draft.section.slots) > renewed + _SLOTS_PER_BUDGET:
                renewed = len(draft.section.slots)
                self.files.renew_budget()
            start = end + 1

    def _choose(self, name: str | None) -> _InstructionArray:
        arrays = list(self._arrays(self.root))
        if not arrays and name is None:
            return _InstructionArray("", self.root, self.root)
        lines = [str(self.code.line(array.group.open)) for array in arrays]
        chosen = [array for array, line in zip(arrays, lines, strict=True) if name in (None, array.name, line)]
        if len(chosen) == 1:
            return chosen[0]
        subject = self.code.file or "the text"
        problem = f"{subject} has {len(chosen)} programs" if chosen else f"{subject} has no array {quoted(name or '')}"
        listed = ", ".join(
            f"{array.name} (line {line})".strip() for array, line in zip(arrays[:30], lines, strict=False)
        )
        raise BpfdbgError(problem, remedy=f"choose with FILE:NAME or FILE:LINE from {listed}" if arrays else "")

    def _arrays(self, parent: BracketGroup) -> Iterator[_InstructionArray]:
        text = self.code.text
        for group in parent.children:
            if group.bracket == "{":
                before = text[max(0, group.open - _LOOK_BACK) : group.open]
                lists_instructions = any(child.head in MAKERS for child in group.children)
                if _DECLARED.search(before) or (lists_instructions and text.find(";", group.open, group.close) < 0):
                    found = _NAME.search(before)
                    name = (found[1] or found[2]) if found else None
                    yield _InstructionArray(name or "", group, parent)
                    continue
            yield from self._arrays(group)

    def _type(self, array: _InstructionArray) -> str:
        """The one type that is named in the braces around the array, or else in the file."""
        is_row = array.parent is not self.root and ";" not in array.parent.inside(self.code.text)
        for group in (array.parent,) if is_row else (array.parent, self.root):
            named = set(re.findall(r"\bBPF_PROG_TYPE_(\w+)", group.inside(self.code.text)))
            if len(named) == 1:
                name: str = named.pop()
                return _TYPES.get(name, name.lower())
        return ""

    def _warn_of_patches(self, name: str) -> None:
        if patch := re.search(rf"\b{name}\s*+\[[^\[\]]*+\]\s*+\.\s*+\w++\s*+[-+|]?=(?!=)", self.code.text):
            self.warn(f"{self.code.place(patch.start())} changes {name} at run time, which is not followed")

    def _cursor(self, start: int, end: int) -> TokenStream:
        return self.files.stream(self.files.main, Span(start, end))

    def _elements(self, cursor: TokenStream) -> Iterator[Instruction]:
        """A macro of the file's own may stand for several, or for none."""
        while cursor.next.text:
            first = cursor.next
            for fields in self._element(cursor):
                yield self._cut(fields, first)
            if cursor.next.text and not cursor.skip(","):
                raise cursor.unexpected("a comma after the instruction")

    def _element(self, cursor: TokenStream) -> list[Fields]:
        with cursor.nested():
            if cursor.next.text == "{":
                return [self._initialiser(cursor)]
            if not cursor.skip("("):
                return self._macro(cursor)
            if cursor.skip("struct") or cursor.next.text == "bpf_insn":
                cursor.expect("bpf_insn")
                cursor.expect(")")
                return [self._initialiser(cursor)]
            slots = self._element(cursor)
            cursor.expect(")")
            return slots

    def _macro(self, cursor: TokenStream) -> list[Fields]:
        name = cursor.take()
        if name.text not in MAKERS:
            remedy = suggestion(name.text, MAKERS) or "paste its #define above, or remove it if it is no instruction"
            raise cursor.error(name, f"{quoted(name.text)} is not a known macro for an instruction", remedy)
        maker = MAKERS[name.text]
        cursor.expect("(")
        arguments: list[int] = []
        while not cursor.skip(")"):
            if arguments:
                cursor.expect(",")
            arguments.append(ExpressionParser(cursor, self.names).number())
        if len(arguments) != len(maker.parameters):
            problem = f"{name.text} is given {len(arguments)} arguments, but takes {len(maker.parameters)}"
            raise cursor.error(name, problem, f"write {name.text}({', '.join(maker.parameters)})")
        return maker.make(*arguments)

    def _initialiser(self, cursor: TokenStream) -> Fields:
        cursor.expect("{")
        values = [0] * len(_MEMBERS)
        index = 0
        while not cursor.skip("}"):
            if cursor.skip("."):
                if cursor.next.text not in _MEMBERS:
                    raise cursor.unexpected(f"one of {', '.join(_MEMBERS)}")
                index = _MEMBERS.index(cursor.take().text)
                cursor.expect("=")
            if index == len(_MEMBERS):
                raise cursor.unexpected("the end of the instruction", f"its members are {', '.join(_MEMBERS)}")
            values[index] = ExpressionParser(cursor, self.names).number()
            index += 1
            if cursor.next.text != "}":
                cursor.expect(",")
        return Fields(*values)

    def _cut(self, fields: Fields, first: Token) -> Instruction:
        """To the members' widths, as a compiler does."""
        values = []
        for member, bits, written in zip(_MEMBERS, _WIDTHS, fields, strict=True):
            value = to_signed(written) if fits_in(written, 64) else written
            if not fits_in(value, bits):
                self.warn(f"{self.code.place(first.offset)}: {written:#x} is cut to the {bits} bits of `{member}`")
            is_signed = member in ("off", "imm")
            values.append(to_signed(value, bits) if is_signed else to_unsigned(value, bits))
        return Instruction(*values)
