"""Reads an array that is just as a tool prints it: `tcpdump -dd`, `bpf_asm -c`, and `dump` as c, macros or json.

Such a text holds only numbers and the names of an opcode's bits, so it needs none of the C front end, which takes
longer to import than the text takes to read. Any other text, and any mistake, is left to `reading`, which would give
the same program for those that are read here.
"""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

from bpfdbg.classic.forms.fields import FieldError, instruction_of, refuse_second_dump, written_at
from bpfdbg.classic.isa.program import MAX_INSTRUCTIONS, Instruction, Program
from bpfdbg.text.c.bpf_header import OPCODE_BITS
from bpfdbg.text.comments import Comments
from bpfdbg.text.source import SourceText

_COMMENT = r"/\*.{0,400}?\*/"
_C_ARRAY = r"(?s)(?:static )?(?:const )?struct sock_filter [a-z_]++\[\] = \{(.*)\};"
_SPACE = r"[ \t\n]*+"
_NUMBER = r" *+([0-9][0-9a-fx]{0,11}+) *+"
_OPCODE = r"([A-Z_ |]{1,80}+)"
_JSON_FIELDS = ",".join(rf'{_SPACE}"{field}":{_NUMBER}' for field in Instruction._fields)

_C_ROW = rf"{_SPACE}(\{{){_NUMBER},{_NUMBER},{_NUMBER},{_NUMBER}\}},?"
_JSON_ROW = rf"{_SPACE}(\{{){_JSON_FIELDS}{_SPACE}\}},?"
_MACRO_ROW = rf"{_SPACE}BPF_(STMT|JUMP)\({_OPCODE},{_NUMBER}(?:,{_NUMBER},{_NUMBER})?\),?"


class _RowSyntax(NamedTuple):
    form: str
    pattern: str
    """Its first group is on the line where the row starts."""
    values: Callable[[re.Match[str]], list[int]]
    """The code, jt, jf and k of a row. It raises ValueError or KeyError if they are not plain."""


def read_plain_array(source: SourceText) -> Program | None:
    """None if the text is anything but such an array."""
    text = source.text.strip()
    if text.startswith("[") and text.endswith("]"):
        if "/*" in text:
            return None
        start = source.text.index("[") + 1
        return _program(Comments(source, _COMMENT), _JSON, start, source.text.rindex("]"))
    if not text.startswith(("{", "/*", "struct ", "static ", "const ")):
        return None
    comments = Comments(source, _COMMENT)
    code = comments.code.text
    end = len(code.rstrip())
    declared = re.compile(_C_ARRAY).fullmatch(code, len(code) - len(code.lstrip()), end)
    if declared:
        syntax = _MACROS if "BPF_" in code else _INITIALISERS
        return _program(comments, syntax, *declared.span(1))
    return _program(comments, _INITIALISERS, 0, end)


def _program(comments: Comments, syntax: _RowSyntax, start: int, end: int) -> Program | None:
    """The program, if the span holds nothing but rows."""
    code = comments.code
    pattern = re.compile(syntax.pattern)
    instructions: list[Instruction] = []
    offsets = []
    position = start
    while row := pattern.match(code.text, position, end):
        if len(instructions) == MAX_INSTRUCTIONS:
            return None
        try:
            instructions.append(instruction_of(syntax.values(row)))
        except (ValueError, KeyError, FieldError):
            return None
        offsets.append(row.start(1))
        position = row.end()
    if not instructions or code.text[position:end].strip(" \t\n"):
        return None
    if start == 0:  # no brackets enclose the rows
        refuse_second_dump(code, instructions, offsets)
    return Program(tuple(instructions), syntax.form, {}, written_at(code, comments, offsets))


def _in_order(row: re.Match[str]) -> list[int]:
    """Python refuses a number with a leading zero, which to C is octal, unless it is 0."""
    _, code, jt, jf, k = row.groups()
    return [int(code, 0), int(jt, 0), int(jf, 0), int(k, 0)]


def _of_macro(row: re.Match[str]) -> list[int]:
    macro, opcode, k, jt, jf = row.groups()
    if macro == "STMT" and jt is None:
        return [_opcode(opcode), 0, 0, int(k, 0)]
    if macro == "JUMP" and jt is not None:
        return [_opcode(opcode), int(jt, 0), int(jf, 0), int(k, 0)]
    raise ValueError(macro)


@functools.lru_cache(maxsize=256)
def _opcode(names: str) -> int:
    code = 0
    for name in names.split("|"):
        code |= OPCODE_BITS[name.strip()]
    return code


_INITIALISERS = _RowSyntax("C initialisers", _C_ROW, _in_order)
_MACROS = _RowSyntax("C macros", _MACRO_ROW, _of_macro)
_JSON = _RowSyntax("JSON", _JSON_ROW, _in_order)
