"""Instructions as text, in the C-like syntax of LLVM and the verifier.

The assembly of a whole program loads back to the same bytes. What that syntax cannot show, such as an unused field
that is not 0, is written as `.insn code, dst, src, offset, immediate`.
"""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from types import MappingProxyType

from bpfdbg.ebpf.forms.directives import map_directive
from bpfdbg.ebpf.forms.spellings import spellings
from bpfdbg.ebpf.forms.statements import SYMBOL, StatementError, parse_statement
from bpfdbg.ebpf.helpers.names import NAMES
from bpfdbg.ebpf.instructions import CALL, WIDE_LOAD, Callee, Instruction, Kind, Wide, starts, wide_number
from bpfdbg.ebpf.program import Line, Program

_Slots = tuple[Instruction, ...]

_DECIMAL = range(-4096, 2048)
"""Lengths and offsets are mostly in here, and masks and protocol numbers beyond."""
_MAP_KINDS = {Wide.MAP: "fd", Wide.MAP_VALUE: "fd", Wide.MAP_BY_INDEX: "idx", Wide.MAP_VALUE_BY_INDEX: "idx"}
_INDENT = "    "


def disassemble(program: Program, pc: int, labels: Mapping[int, str] = MappingProxyType({})) -> str:
    """The instruction that starts at pc, for a listing. A jump to one of the `labels` names it."""
    slots = _slots_at(program.instructions, pc)
    target = _target(slots[0], pc)
    name = program.externs.get(pc) or _map_name(program, slots[0])
    if target is not None and slots[0].code in (CALL, WIDE_LOAD):
        function = program.function_at(target)
        name = function.name if function.start == target else ""
    elif target is not None:
        name = labels.get(target, "")
    return _text(slots, name)


def instruction_text(instructions: Sequence[Instruction], pc: int = 0) -> str:
    """The same where there is no program to give names."""
    return _text(_slots_at(instructions, pc))


def write_assembly(program: Program) -> str:
    lines = [*_declarations(program), *_code(program)]
    return "".join(f"{line}\n" for line in lines)


def _slots_at(instructions: Sequence[Instruction], pc: int) -> _Slots:
    return tuple(instructions[pc : pc + instructions[pc].slots])


def _target(instruction: Instruction, pc: int) -> int | None:
    """The instruction that this one names, if it names one."""
    op = instruction.op
    jumps = op is not None and op.kind in (Kind.JUMP, Kind.BRANCH, Kind.MAY_JUMP)
    return instruction.target(pc) if jumps or instruction.names_function else None


def _map_name(program: Program, instruction: Instruction) -> str:
    names_map = instruction.code == WIDE_LOAD and instruction.src in (Wide.MAP, Wide.MAP_VALUE)
    spec = program.maps.get(instruction.immediate) if names_map else None
    return spec.name if spec and _is_symbol(spec.name) else ""


def _is_symbol(name: str) -> bool:
    return len(name) < 500 and bool(re.fullmatch(SYMBOL, name, re.ASCII))


@lru_cache(maxsize=1 << 14)
def _text(slots: _Slots, name: str = "") -> str:
    """`name` stands for the number of what the instruction refers to."""
    first = slots[0]
    op = first.op
    if op is None or len(slots) < first.slots:
        return _escape(first)
    if op.kind is Kind.CALL:
        return _call(first, name)
    if op.kind is Kind.WIDE_LOAD:
        value = _wide_value(first, slots[1], name)
        return f"r{first.dst} = {value}" if value else _escape(first)
    skip = first.target(0) - 1
    is_mask = op.operator in ("&", "|", "^") and first.immediate > 9
    text = spellings(op)[0].format(
        dst=first.dst,
        src=first.src,
        offset=f"{'-' if first.offset < 0 else '+'} {abs(first.offset)}",
        immediate=hex(first.immediate) if is_mask else _number(first.immediate),
        target=name or f"{skip:+}",
    )
    return text.replace("+ -", "- ")


def _number(value: int) -> str:
    return str(value) if value in _DECIMAL else hex(value)


def _call(call: Instruction, name: str) -> str:
    if call.src == Callee.HELPER:
        helper = NAMES.get(call.immediate)
        return f"call bpf_{helper}#{call.immediate}" if helper else f"call {call.immediate}"
    if call.src == Callee.FUNCTION:
        return f"call {name}" if name else f"call pc{call.immediate:+}"
    if call.src == Callee.KERNEL_FUNCTION:
        return f"call {name}" if name else f"call kfunc#{call.immediate}"
    return _escape(call)


def _wide_value(first: Instruction, second: Instruction, name: str) -> str:
    if first.src == Wide.NUMBER:
        return f"{_number(wide_number(first, second))} ll"
    if first.src == Wide.FUNCTION:
        return f"{name} ll" if name else f"subprog[{first.immediate:+}]"
    if first.src == Wide.KERNEL_VARIABLE:
        return f"{name} ll" if name else f"variable[{first.immediate}]"
    if first.src not in _MAP_KINDS:
        return ""
    which = name or f"{_MAP_KINDS[Wide(first.src)]}:{first.immediate}"
    is_value = first.src in (Wide.MAP_VALUE, Wide.MAP_VALUE_BY_INDEX)
    return f"map[{which}][0]{second.immediate:+}" if is_value else f"map[{which}]"


def _escape(slot: Instruction) -> str:
    return f".insn {slot.code:#04x}, {slot.dst}, {slot.src}, {slot.offset}, {slot.immediate}"


@lru_cache(maxsize=1 << 14)
def _loads_back(slots: _Slots) -> bool:
    try:
        return parse_statement(_text(slots)).slots == slots
    except StatementError:
        return False


def _quoted(word: str) -> str:
    """A name from an object file may hold anything, and must stay on its line."""
    return shlex.quote("".join(character if character.isprintable() else "?" for character in word))


def _declarations(program: Program) -> Iterator[str]:
    if program.type:
        yield f".program_type {_quoted(program.type)}"
    if program.licence is not None:
        yield f".licence {_quoted(program.licence)}"
    for descriptor, spec in program.maps.items():
        yield " ".join(map(_quoted, map_directive(descriptor, spec)))


def _labels(program: Program) -> dict[int, str]:
    """A name of its own for every function, and for every instruction that is jumped to."""
    pcs = set(starts(program.instructions))
    given = {pc: name for name, pc in program.labels.items()}
    given |= {function.start: function.name for function in program.functions}
    targets = {_target(program.instructions[pc], pc) for pc in pcs}
    taken = {spec.name for spec in program.maps.values()}
    labels = {}
    for pc in sorted(pcs & (targets | given.keys())):
        name = given.get(pc, "")
        name = name if _is_symbol(name) else f"l{pc}"
        while name in taken:
            name += f"_{pc}"
        taken.add(name)
        labels[pc] = name
    return labels


def _code(program: Program) -> Iterator[str]:
    labels = _labels(program)
    entries = {entry.start: entry for entry in program.entries}
    functions = {function.start for function in program.functions}
    descriptors = {spec.name: descriptor for descriptor, spec in program.maps.items()}
    line: Line | None = None
    for pc in starts(program.instructions):
        if pc in functions and (pc or program.type or program.maps):
            yield ""
        if pc in entries and (entries[pc].section or len(entries) > 1):
            yield f".program {_quoted(entries[pc].name)} {_quoted(entries[pc].section)}"
        if pc in labels:
            yield f".function {labels[pc]}" if pc in functions else f"{labels[pc]}:"
        if pc in program.lines and (line is None or program.lines[pc][:2] != line[:2]):
            line = program.lines[pc]
            yield _INDENT + " ".join(f"; {line.text} @ {line.file}:{line.number}".split())
        if pc in program.externs:
            yield f"{_INDENT}.needs {_quoted(program.externs[pc])}"
        slots = _slots_at(program.instructions, pc)
        if not _loads_back(slots):
            yield from _escaped(slots)
            continue
        target = _target(slots[0], pc)
        name = _map_name(program, slots[0]) if target is None else labels.get(target, "")
        if target is None and descriptors.get(name) != slots[0].immediate:
            name = ""
        yield _INDENT + _text(slots, name)


def _escaped(slots: _Slots) -> Iterator[str]:
    meaning = _text(slots)
    comment = "" if meaning == _escape(slots[0]) else f"  # {meaning}"
    yield f"{_INDENT}{_escape(slots[0])}{comment}"
    for second in slots[1:]:
        yield _INDENT + _escape(second)
