"""A branch as a statement about the packet, a map or a helper's result."""

import re
from enum import Enum, auto
from typing import NamedTuple

from bpfdbg.ebpf.engine.effects import Area
from bpfdbg.ebpf.explaining import origins
from bpfdbg.ebpf.explaining.origins import COMPUTED, CONSTANT, Nature, Origin, Term, number, widened
from bpfdbg.ebpf.explaining.provenance import BitProvenance, operands
from bpfdbg.ebpf.instructions import FRAME_POINTER, MIRRORED, OPPOSITE, Kind, Op
from bpfdbg.ebpf.integers import to_signed, to_unsigned
from bpfdbg.text.styled import counted

_WORDS = {">": "above", ">=": "at least", "<": "below", "<=": "at most"}
_LENGTHS = re.compile(r"len\b|data_end")
NEVER_EMPTY = ("array", "percpu_array")
_IN_PACKET = (Area.PACKET, Area.PACKET_END)


class Topic(Enum):
    VALUE = auto()
    ROUTINE = auto()  # the packet is long enough, a helper did not fail, or an array has that index
    ENTRY = auto()  # whether a look-up hit
    CONSTANTS = auto()  # a loop's counter, or what an earlier test has settled


class BranchTest(NamedTuple):
    step: int
    holds: bool
    topic: Topic
    text: str
    wanted: str
    """The same, saying what the other way would have needed."""
    subject: Term = Term()
    value: int = 0
    constant: int | None = None
    """What the subject was tested for being equal to."""
    call: int | None = None
    """The step of the helper whose result it tests."""
    holders: tuple[int, ...] = ()
    """The registers that hold the subject."""
    is_of_length: bool = False

    @property
    def is_mismatch(self) -> bool:
        return self.constant not in (None, self.value)


class _Side(NamedTuple):
    register: str
    """Empty for an immediate."""
    origin: Origin
    term: Term
    value: int

    @property
    def name(self) -> str:
        return self.register if self.term.name in ("", COMPUTED) else self.term.name


def comparison(provenance: BitProvenance, step: int) -> BranchTest | None:
    """None if the step is no branch, or did not get past it."""
    trace = provenance.trace
    now = trace.recording[step]
    instruction = trace.program.instructions[now.pc]
    op = instruction.op
    if op is None or op.kind is not Kind.BRANCH or step == trace.last:
        return None

    def side(register: int, value: int) -> _Side:
        origin = widened(provenance.held(register, step)[: op.bits])
        return _Side(f"r{register}", origin, provenance.term(origin), value)

    one, other = operands(instruction, op, now)
    left = side(instruction.dst, one)
    right = side(instruction.src, other) if op.from_register else _Side("", CONSTANT, Term(), other)
    holds = _holds(op, one, other)
    if op.from_register and provenance.pointer(instruction.dst, step) and provenance.pointer(instruction.src, step):
        return _of_pointers(provenance, step, op, holds)
    operator = OPPOSITE[op.operator] if op.operator in _WORDS and not holds else op.operator
    if left.origin == CONSTANT and right.origin != CONSTANT:
        left, right = right, left
        operator = MIRRORED[operator]
    if operator == "&":
        found = BranchTest(step, holds, Topic.VALUE, *_of_bits(provenance, left, right))
    elif operator in _WORDS:
        found = BranchTest(step, holds, Topic.VALUE, *_of_order(op, operator, left, right))
    else:
        constant = right.value if right.origin == CONSTANT else None
        found = BranchTest(step, holds, Topic.VALUE, *_of_equality(left, right), left.term, left.value, constant)
    found = _with_topic(found, left, right)
    if found.topic is Topic.ENTRY:
        table = provenance.names.table(origins.roots(left.origin)[0].map)
        if left.value and table.spec.type in NEVER_EMPTY:
            return found._replace(topic=Topic.ROUTINE)
    if found.topic is Topic.CONSTANTS:
        return found
    holders = (each for each in range(FRAME_POINTER) if provenance.held(each, step)[:32] == left.origin[:32])
    is_of_length = any(_LENGTHS.search(each.term.name) for each in (left, right))
    return found._replace(holders=tuple(holders), is_of_length=is_of_length)


def _signed(value: int, op: Op) -> int:
    return to_signed(value, op.bits) if op.signed else value


def _holds(op: Op, one: int, other: int) -> bool:
    one = _signed(one, op)
    other = _signed(other, op)
    truths = {
        "==": one == other,
        "!=": one != other,
        "&": bool(one & other),
        ">": one > other,
        ">=": one >= other,
        "<": one < other,
        "<=": one <= other,
    }
    return truths[op.operator]


def _with_topic(found: BranchTest, left: _Side, right: _Side) -> BranchTest:
    roots = origins.roots(left.origin)
    if not roots:
        return found._replace(topic=Topic.CONSTANTS)
    root = roots[0]
    if len(roots) > 1 or right.origin != CONSTANT:
        return found
    if root.nature is Nature.ENTRY and found.constant == 0:
        text = f"the look-up in {root.map} {'hit' if left.value else 'missed'}"
        return found._replace(topic=Topic.ENTRY, text=text, wanted=text, call=root.step)
    if root.nature is Nature.STATUS:
        is_routine = root.value == 0 and right.value in (0, to_unsigned(-1, 32), to_unsigned(-1))
        return found._replace(topic=Topic.ROUTINE if is_routine else Topic.VALUE, call=root.step)
    return found


def _of_pointers(provenance: BitProvenance, step: int, op: Op, holds: bool) -> BranchTest:
    recording = provenance.trace.recording
    instruction = provenance.trace.program.instructions[recording[step].pc]
    one = recording[step].registers[instruction.dst] or 0
    other = recording[step].registers[instruction.src] or 0
    left = recording.pointee(step, one)
    right = recording.pointee(step, other)
    assert left and right
    areas = (left.area, right.area)
    if Area.PACKET_END not in areas or not set(areas) <= set(_IN_PACKET) or op.operator not in _WORDS:
        relation = "equal to" if one == other else "above" if one > other else "below"
        text = f"{provenance.names.address(left)} is {relation} {provenance.names.address(right)}"
        return BranchTest(step, holds, Topic.ROUTINE, text, text)
    end_is_left = right.area is not Area.PACKET_END
    if left.area is right.area:
        end_is_left = provenance.term(provenance.held(instruction.dst, step)).name.endswith("data_end")
    operator = MIRRORED[op.operator] if end_is_left else op.operator
    needed = right.offset if end_is_left else left.offset
    if operator in (">=", "<"):
        needed += 1
    length = recording.packet_length(step)
    field = provenance.names.field_before(step, needed)
    if needed <= length:
        text = f"the packet has the {counted(needed, 'byte')} needed" + (f", up to {field}" if field else "")
        return BranchTest(step, holds, Topic.ROUTINE, text, text, is_of_length=True)
    text = f"the packet has only {counted(length, 'byte')}, and {needed} are needed"
    return BranchTest(step, holds, Topic.VALUE, text, text, is_of_length=True)


def _stated(side: _Side) -> str:
    return f"{side.name} = {side.term.describe(side.value)}"


def _of_equality(left: _Side, right: _Side) -> tuple[str, str]:
    subject = _stated(left)
    if right.origin != CONSTANT:
        other = _stated(right)
        if left.value == right.value:
            subject += f", equal to {right.name}"
        elif left.term.describe(left.value) == right.term.describe(right.value):  # they are in different orders
            subject = _as_held(left)
            other = _as_held(right)
    elif left.term.could_be(left.value, right.value):
        other = left.term.describe(right.value)
    else:
        subject = _as_held(left)
        other = number(right.value)
    if left.value == right.value:
        return subject, f"{subject}, wanted anything else"
    if right.origin != CONSTANT:
        return f"{subject}, but {other}", f"{subject}, but {other}, and they had to be equal"
    return f"{subject}, not {other}", f"{subject}, wanted {other}"


def _as_held(side: _Side, value: int | None = None) -> str:
    name = side.register if side.name == side.register else side.term.expression(side.value)
    return f"{name} = {number(side.value if value is None else value)}"


def _of_order(op: Op, operator: str, left: _Side, right: _Side) -> tuple[str, str]:
    """`operator` is the relation that holds."""

    def is_plain(side: _Side) -> bool:
        return side.term.name == side.term.expression(side.value) and _signed(side.value, op) >= 0

    def stated(side: _Side) -> str:
        return _stated(side) if is_plain(side) else _as_held(side, _signed(side.value, op))

    if right.origin != CONSTANT:
        other = stated(right)
    elif is_plain(left) and left.term.could_be(left.value, right.value) and _signed(right.value, op) >= 0:
        other = left.term.describe(right.value)
    else:
        other = number(_signed(right.value, op))
    subject = stated(left)
    return f"{subject}, which is {_WORDS[operator]} {other}", f"{subject}, wanted {_WORDS[OPPOSITE[operator]]} {other}"


def _of_bits(provenance: BitProvenance, left: _Side, right: _Side) -> tuple[str, str]:
    common = left.value & right.value
    tested = provenance.term(origins.masked(left.origin, right.value))
    if right.origin == CONSTANT and tested.moves and not common & ~tested.mask:
        subject = f"{tested.name} = {tested.describe(common)}"
        return subject, f"{subject}, wanted {'0' if common else 'anything else'}"
    other = _as_held(right) if right.origin != CONSTANT else f"{right.value:#x}"
    has, lacks = ("some", "none") if common else ("none", "some")
    return f"{_as_held(left)}, with {has} of {other} set", f"{_as_held(left)}, wanted {lacks} of {other} set"
