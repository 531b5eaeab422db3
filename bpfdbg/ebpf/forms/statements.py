"""Reads the text of one instruction.

A text is reduced to its shape, in which registers and numbers are placeholders, and the shape is looked up among
those of the spellings. Names are left for the linker.
"""

import re
from functools import cache, lru_cache
from typing import NamedTuple

from bpfdbg.ebpf.forms.spellings import spellings
from bpfdbg.ebpf.helpers.names import NAMES, NUMBERS
from bpfdbg.ebpf.instructions import CALL, LONG_JUMP, OFFSETS, OPS, REGISTERS, WIDE_LOAD, Callee, Instruction, Op, Wide
from bpfdbg.ebpf.integers import fits_in, to_signed
from bpfdbg.errors import BpfdbgError, quoted

SYMBOL = r"[A-Za-z_.$][\w.$]*+"
DIGITS = r"(?:0[xX][0-9a-fA-F]{1,20}+|0[bB][01]{1,64}+|[0-9]{1,22}+)"
ALL_REGISTERS = 16
"""As many as an instruction has room to name. Linux's own rewriting uses more than a program may."""

_NUMBER = rf"[-+]?\s*+{DIGITS}"
_OPERAND = re.compile(rf"\b([rw])([0-9]{{1,2}})\b|(?:\+\s*+(?=-)|)((?:[-+]\s*+|\b){DIGITS})\b", re.ASCII)
_JUMP = re.compile(r"\b(goto|gotol|may_goto)\b\s*+(.*)")
_SKIP = re.compile(rf"(?:pc\s*+(?=[-+]))?({_NUMBER})")
_LABEL = re.compile(rf"{SYMBOL}|[0-9]{{1,9}}[bf]")
_CALL = re.compile(rf"call\s++(?:pc([-+]{DIGITS})(?:#(\S++))?|(?:({SYMBOL})#)?({_NUMBER})|({SYMBOL}))")
_ASSIGNMENT = re.compile(r"r([0-9]{1,2})\s*+=\s*+(.*)")
_WIDE_NUMBER = re.compile(rf"({_NUMBER})\s*+(?:ll|LL)")
_WIDE_SYMBOL = re.compile(rf"({SYMBOL})\s*+([-+]\s*+{DIGITS})?\s*+\bll")
_MAP = re.compile(rf"map\[(?:(fd|id|idx):({_NUMBER})|({SYMBOL}))\](?:(?:\[0\])?({_NUMBER}))?")
_NUMBERED = re.compile(rf"(subprog|variable)\[({_NUMBER})\]")
_PSEUDO = re.compile(rf"ld_pseudo\s++r([0-9]{{1,2}})\s*+,\s*+({DIGITS})\s*+,\s*+({_NUMBER})")
_LAST_HELPER = 255
"""Numbers above this are addresses or BTF ids."""
_MAX_LENGTH = 1000


class AssemblyStatement(NamedTuple):
    slots: tuple[Instruction, ...]
    symbol: str = ""
    """The label, function, map or variable that it names."""
    addend: int = 0
    """The bytes after that symbol."""
    note: str = ""
    """The name that a tool printed beside the number of a call."""


class StatementError(BpfdbgError):
    """The text is no instruction. Its reader knows the place, to which `column` is added."""

    def __init__(self, message: str, remedy: str = "", column: int = 0) -> None:
        super().__init__(message, remedy=remedy)
        self.column = column


def integer(text: str) -> int:
    """As an assembler reads it, where a leading 0 means octal."""
    text = "".join(text.split())
    if not re.fullmatch(r"[-+]?0[0-9]+", text):
        return int(text, 0)
    if "8" in text or "9" in text:
        raise StatementError(f"{text} starts with 0 but is not octal", "drop the 0")
    return int(text, 8)


def fitted(value: int, bits: int, what: str, remedy: str = "") -> int:
    """The signed value of a field, which may be written signed or unsigned."""
    if not fits_in(value, bits):
        raise StatementError(f"{what} {value} does not fit in {bits} bits", remedy)
    return to_signed(value, bits)


def wide_load(dst: int, value: int, kind: int = Wide.NUMBER) -> tuple[Instruction, Instruction]:
    value = fitted(value, 64, "the number")
    low = to_signed(value, 32)
    return Instruction(WIDE_LOAD, dst, kind, 0, low), Instruction(0, immediate=value >> 32)


@lru_cache(maxsize=1 << 14)
def parse_statement(text: str, registers: int = REGISTERS) -> AssemblyStatement:
    """The text has no comment and no margins."""
    if len(text) > _MAX_LENGTH:
        raise _not_understood(text)
    statement = _call(text) or _wide_load(text) or _spelled(text)
    first = statement.slots[0]
    if (register := max(first.dst, first.src)) >= registers:
        raise StatementError(f"there is no register {register}", "the registers are r0 to r10")
    return statement


def _call(text: str) -> AssemblyStatement | None:
    found = _CALL.fullmatch(text)
    if not found:
        return None
    skip, function, name, number, symbol = found.groups(default="")
    if symbol:
        return AssemblyStatement((Instruction(CALL, src=Callee.FUNCTION),), symbol)
    immediate = fitted(integer(skip or number), 32, "the number")
    if skip:
        return AssemblyStatement((Instruction(CALL, src=Callee.FUNCTION, immediate=immediate),), note=function)
    helper = NUMBERS.get(name.removeprefix("bpf_"))
    is_small = 0 <= immediate <= _LAST_HELPER
    if helper is not None and is_small and immediate not in (0, helper):
        raise StatementError(f"{name} is helper {helper}, not {immediate}")
    if helper is not None:
        return AssemblyStatement((Instruction(CALL, immediate=helper),))
    if name in ("", "unknown") or (is_small and immediate not in NAMES and name != "kfunc"):
        return AssemblyStatement((Instruction(CALL, immediate=immediate),))
    return AssemblyStatement((Instruction(CALL, src=Callee.KERNEL_FUNCTION, immediate=immediate),), note=name)


def _wide_load(text: str) -> AssemblyStatement | None:
    if pseudo := _PSEUDO.fullmatch(text):
        kind = fitted(integer(pseudo[2]), 4, "the kind") & 15
        return AssemblyStatement(_pair(int(pseudo[1]), kind, integer(pseudo[3])))
    assignment = _ASSIGNMENT.fullmatch(text)
    if not assignment:
        return None
    dst = int(assignment[1])
    value = assignment[2]
    if found := _WIDE_NUMBER.fullmatch(value):
        return AssemblyStatement(wide_load(dst, integer(found[1])))
    if found := _WIDE_SYMBOL.fullmatch(value):
        return AssemblyStatement(wide_load(dst, 0), found[1], integer(found[2] or "0"))
    if found := _NUMBERED.fullmatch(value):
        kind = Wide.FUNCTION if found[1] == "subprog" else Wide.KERNEL_VARIABLE
        return AssemblyStatement(_pair(dst, kind, integer(found[2])))
    if found := _MAP.fullmatch(value):
        numbering, number, name, offset = found.groups(default="")
        if numbering == "idx":
            kind = Wide.MAP_VALUE_BY_INDEX if offset else Wide.MAP_BY_INDEX
        else:
            kind = Wide.MAP_VALUE if offset else Wide.MAP
        return AssemblyStatement(_pair(dst, kind, integer(number or "0"), integer(offset or "0")), name)
    return None


def _pair(dst: int, kind: int, first: int, second: int = 0) -> tuple[Instruction, Instruction]:
    return (
        Instruction(WIDE_LOAD, dst, kind, 0, fitted(first, 32, "the number")),
        Instruction(0, immediate=fitted(second, 32, "the offset")),
    )


def _spelled(text: str) -> AssemblyStatement:
    jump = _JUMP.search(text)
    shape, values = _shape(text[: jump.end(1)] if jump else text)
    if shape not in _shapes():
        raise _not_understood(text)
    op, roles = _shapes()[shape]
    fields = {"zero": 0}
    for role, value in zip(roles, values, strict=True):
        if fields.setdefault(role, value) != value:
            raise StatementError(f"no instruction does {quoted(text)}", f"its form is `{_example(op)}`")
    instruction = _instruction(op, fields)
    return _with_target(instruction, jump) if jump else AssemblyStatement((instruction,))


def _instruction(op: Op, fields: dict[str, int]) -> Instruction:
    offset = fields.get("offset", op.offset or 0)
    if offset not in OFFSETS:
        raise StatementError(f"the offset {offset} does not fit in 16 bits", "add it to a register first")
    remedy = "load it into a register with `r1 = NUMBER ll`"
    immediate = fitted(fields.get("immediate", op.immediate or 0), 32, "the number", remedy)
    return Instruction(op.code, fields.get("dst", 0), fields.get("src", 0), offset, immediate)


def _with_target(instruction: Instruction, jump: re.Match[str]) -> AssemblyStatement:
    if skip := _SKIP.fullmatch(jump[2]):
        if instruction.code == LONG_JUMP:
            return AssemblyStatement((instruction._replace(immediate=fitted(integer(skip[1]), 32, "the jump")),))
        offset = integer(skip[1])
        if offset not in OFFSETS:
            raise StatementError(f"a jump of {offset} does not fit in 16 bits", "`gotol` goes further", jump.start(2))
        return AssemblyStatement((instruction._replace(offset=offset),))
    if _LABEL.fullmatch(jump[2]):
        return AssemblyStatement((instruction,), jump[2])
    raise StatementError(f"{quoted(jump[2])} is no place to jump to", "give a label, or +N", jump.start(2))


def _shape(text: str) -> tuple[str, list[int]]:
    values = []

    def placeholder(operand: re.Match[str]) -> str:
        values.append(int(operand[2]) if operand[1] else integer(operand[3]))
        return f"{operand[1] or ''}\n"  # no statement has a line end of its own

    shape = _OPERAND.sub(placeholder, text)
    return shape.replace("\t", "").replace(" ", ""), values


@cache
def _shapes() -> dict[str, tuple[Op, list[str]]]:
    """The row that each shape stands for, and the field that each of its placeholders fills."""
    # Each field is written as its own index here, so the numbers that come back tell which placeholder is which.
    roles = ("zero", "dst", "src", "offset", "immediate")
    shapes: dict[str, tuple[Op, list[str]]] = {}
    for op in OPS:
        for spelling in spellings(op):
            for offset in ("+ 3", ""):
                shape, values = _shape(spelling.format(dst=1, src=2, offset=offset, immediate=4, target=""))
                shapes[shape] = (op, [roles[value] for value in values])
    return shapes


def _example(op: Op) -> str:
    return spellings(op)[0].format(dst=1, src=2, offset="+ 0", immediate=4, target="+1")


def _not_understood(text: str) -> StatementError:
    import difflib

    problem = f"{quoted(text)} is not an eBPF instruction"
    if re.match(r"(?:mov|add|sub|ldx|stx|lddw|jeq|jne|ja)\w*+\s++[%r\[+]", text):
        return StatementError(problem, "write it as LLVM does, such as `r0 = 1`; for GCC, use -masm=pseudoc")
    if " endian " in text:
        return StatementError("this old kernel does not print the width of a byte swap", "write `r1 = be16 r1`")
    if text.startswith("callx"):
        return StatementError(
            "Linux has no call through a register", "compile with -O2, or call a function by its name"
        )
    examples = [_example(op) for op in OPS if spellings(op)]
    nearest = difflib.get_close_matches(text[:60], [*examples, "call 1", "r1 = 4 ll"], n=1)
    if nearest:
        return StatementError(problem, f"the nearest form is `{nearest[0]}`")
    return StatementError(problem, "remove it, or make it a comment with #")
