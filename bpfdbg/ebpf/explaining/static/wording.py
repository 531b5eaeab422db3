"""What an instruction reads, writes or compares on one way, in words."""

import functools
import re
from typing import NamedTuple

from bpfdbg.ebpf.engine.effects import Area
from bpfdbg.ebpf.explaining import cells, origins
from bpfdbg.ebpf.explaining.origins import COMPUTED, CONSTANT, Root, Term
from bpfdbg.ebpf.explaining.static import formulas, helpers
from bpfdbg.ebpf.explaining.static.formulas import Address, Formula, Known
from bpfdbg.ebpf.explaining.static.headers import KnownHeaders, Located
from bpfdbg.ebpf.explaining.static.rules import InstructionRules, accessed, compared, operand
from bpfdbg.ebpf.explaining.static.ways import EbpfWay, fixed_offset
from bpfdbg.ebpf.helpers.rows import Takes
from bpfdbg.ebpf.instructions import FRAME_POINTER, MIRRORED, Kind, Op
from bpfdbg.ebpf.integers import to_signed
from bpfdbg.ebpf.program import Program
from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.errors import BpfdbgError

_MOST_FIELDS = 3
_PACKET_END = Address(Area.PACKET_END)


class Phrase(NamedTuple):
    subject: str
    rest: str = ""
    """What a branch says of the subject."""
    provisos: frozenset[str] = frozenset()
    """What must hold for it to be true."""


def place(rules: InstructionRules, way: EbpfWay, step: WalkStep) -> Phrase | None:
    """What the instruction is about."""
    match step.op.kind:
        case Kind.LOAD | Kind.PACKET_LOAD | Kind.STORE | Kind.ATOMIC:
            return _memory(rules, way, accessed(way, step), step.op.size, step.following)
        case Kind.WIDE_LOAD:
            address = rules.wide_value(step)
            cell = rules.cell(address, 0) if isinstance(address, Address) else None
            return cell and Phrase(f"&{cell.name}")
        case Kind.BRANCH:
            return _comparison(rules.program, way, step)
        case Kind.CALL if row := step.helper:
            if part := helpers.packet_part(way, row):
                return _memory(rules, way, part[0], part[1] or 0, step.pc)
            table = helpers.map_argument(way, row)
            spec = table and table.map_in(rules.program)
            return spec and Phrase(spec.name)
    return None


def content(rules: InstructionRules, way: EbpfWay, step: WalkStep) -> Phrase | None:
    """What a store writes, what a load finds on the stack, or the key that a map's helper is given."""
    match step.op.kind:
        case Kind.STORE:
            return _value(way, formulas.truncated(operand(way, step), step.op.size))
        case Kind.LOAD:
            address = accessed(way, step)
            if isinstance(address, Address) and address.area is Area.STACK:
                return _value(way, way.read_stack(address, step.op.size))
        case Kind.CALL if row := step.helper:
            table = helpers.map_argument(way, row)
            spec = table and table.map_in(rules.program)
            key = helpers.argument(way, row, Takes.KEY)
            return spec and key and _key(rules, way, key, spec.key_size)
    return None


def _key(rules: InstructionRules, way: EbpfWay, key: Address, size: int) -> Phrase | None:
    is_number = key.area is Area.STACK and 0 < size <= 8
    held = _value(way, way.read_stack(key, size)) if is_number else None
    return held or _memory(rules, way, key, size, way.pc)


# Memory


def _memory(rules: InstructionRules, way: EbpfWay, address: Known, size: int, pc: int) -> Phrase | None:
    """Variables are those that are in scope at that pc."""
    if not isinstance(address, Address):
        return None
    if address.area is Area.PACKET:
        found = way.locate(address.offset, size)
        if way.headers is None or found is None:
            return None
        return _fields(way.headers, found, size)
    if address.area is Area.STACK:
        offset = fixed_offset(address)
        pcs = (*way.calls, pc)
        if offset is None or address.owner is None or address.owner >= len(pcs):
            return None
        return _variable(rules.program, pcs[address.owner], offset, size)
    cell = rules.cell(address, size)
    return cell and Phrase(cell.name)


@functools.lru_cache(maxsize=4096)
def _fields(headers: KnownHeaders, found: Located, size: int) -> Phrase | None:
    name, provisos = headers.name(found, size)
    names = name.split(",")
    if len(names) > _MOST_FIELDS:
        name = f"{names[0]} to {names[-1]}"
    return Phrase(name, provisos=provisos) if name else None


def _variable(program: Program, pc: int, offset: int, size: int) -> Phrase | None:
    """The one variable that holds those bytes of the stack."""
    debug = program.debug
    if debug is None or pc >= len(program.instructions):
        return None
    names = set()
    for level in range(len(debug.frames(pc))):
        for variable in debug.variables(pc, level):
            try:
                home = variable.plain_place()
            except BpfdbgError:  # the compiler dropped it
                continue
            if home is None or home.register != FRAME_POINTER or not home.is_address:
                continue
            within = offset - home.offset
            if within == 0 and size == variable.type.size:
                names.add(variable.name)
            elif 0 <= within <= variable.type.size - size:
                names.add(cells.in_variable(variable.name, variable.type, variable.type.size, within, size).name)
    return Phrase(names.pop()) if len(names) == 1 else None


# Numbers


class _Named(NamedTuple):
    term: Term
    provisos: frozenset[str] = frozenset()


@functools.lru_cache(maxsize=4096)
def _named(headers: KnownHeaders | None, number: Known) -> _Named | None:
    """None unless it is just some bits of one thing."""
    if not isinstance(number, Formula) or number.constant or number.has_carries:
        return None
    origin = list(CONSTANT)
    provisos: frozenset[str] = frozenset()
    for held, (source, position) in number.bits:
        if isinstance(source, Root):
            origin[held] = (source, position)
            continue
        byte = -(position // 8)
        found = headers.locate(source, byte, 1) if headers else None
        phrase = _fields(headers, found, 1) if headers and found else None
        if headers is None or found is None or phrase is None:
            return None
        origin[held] = (headers.root, position - 8 * (found.offset - byte))
        provisos |= phrase.provisos
    term = origins.term_of(tuple(origin))
    is_patchwork = "," in term.name and (" & " in term.name or term.name.count(",") >= _MOST_FIELDS)
    if term.name in ("", COMPUTED) or is_patchwork:
        return None
    return _Named(term, provisos)


def _value(way: EbpfWay, value: Known) -> Phrase | None:
    named = _named(way.headers, value)
    if named is None:
        return None
    term = named.term
    return Phrase(term.name if term.is_swapped or term.is_rearranged else term.as_held, provisos=named.provisos)


# Branches


def _comparison(program: Program, way: EbpfWay, step: WalkStep) -> Phrase | None:
    """When it jumps."""
    op = step.op
    left, right = compared(way, step)
    registers = [f"r{step.dst}", f"r{step.src}"]
    if op.from_register and (formulas.exact(left) is not None or left == _PACKET_END):
        left, right = right, left
        registers.reverse()
        op = op._replace(operator=MIRRORED[op.operator])
    constant = formulas.exact(right)
    if isinstance(left, Address) or isinstance(right, Address):
        return _of_addresses(program, way, op, left, right)
    if constant is not None:
        return _with_constant(way, op, left, constant)
    one = _named(way.headers, left)
    other = _named(way.headers, right)
    if one is None and other is None:
        return None
    subject = one.term.as_held if one else registers[0]
    rest = other.term.as_held if other else registers[1]
    provisos = frozenset[str]().union(*(each.provisos for each in (one, other) if each))
    return Phrase(_operand(subject), f"{op.operator} {_operand(rest)}", provisos)


def _with_constant(way: EbpfWay, op: Op, number: Formula | None, constant: int) -> Phrase | None:
    if op.operator == "&":
        named = _named(way.headers, number and formulas.masked(number, constant))
        return named and Phrase(_operand(named.term.name), "!= 0", named.provisos)
    named = _named(way.headers, number)
    if named is None:
        return None
    term = named.term
    may_be_negative = op.signed and (term.mask | constant) >> (op.bits - 1)
    keeps_order = term.as_held == term.name and not may_be_negative
    if term.could_be(0, constant) and (keeps_order or op.operator in ("==", "!=")):
        return Phrase(_operand(term.name), f"{op.operator} {term.describe(constant)}", named.provisos)
    shown = origins.number(to_signed(constant, op.bits) if op.signed else constant)
    return Phrase(_operand(term.as_held), f"{op.operator} {shown}", named.provisos)


def _operand(name: str) -> str:
    """C would apply & after the comparison."""
    return f"({name})" if re.fullmatch(r"[^()]* & \w+", name) else name


def _of_addresses(program: Program, way: EbpfWay, op: Op, left: Known, right: Known) -> Phrase | None:
    if not isinstance(left, Address):
        return None
    spec = left.map_in(program)
    if spec and left.area is Area.VALUE and fixed_offset(left) == formulas.exact(right) == 0:
        return Phrase(f"{spec.name} entry", f"{op.operator} NULL")
    one = _in_packet(way, left)
    other = _in_packet(way, right)
    return one and other and Phrase(one.subject, f"{op.operator} {other.subject}", one.provisos | other.provisos)


def _in_packet(way: EbpfWay, address: Known) -> Phrase | None:
    if address == _PACKET_END:
        return Phrase("packet end")
    if not isinstance(address, Address) or address.area is not Area.PACKET or address.offset is None:
        return None
    start = f"packet{to_signed(address.offset.constant):+}"
    if not address.offset.bits:
        return Phrase(start)
    added = _named(way.headers, Formula(0, address.offset.bits))
    return added and Phrase(f"{start}+{origins.bracketed(added.term.as_held)}", provisos=added.provisos)
