"""Conditional jumps: which ways a path can go, and what each way teaches."""

from bpfdbg.ebpf.instructions import MIRRORED, OPPOSITE, ORDERINGS, REGISTERS
from bpfdbg.ebpf.verifier import arithmetic
from bpfdbg.ebpf.verifier.comparisons import against_itself, assuming, outcome
from bpfdbg.ebpf.verifier.declarations import lock_offset
from bpfdbg.ebpf.verifier.numbers import WIDE, WIDTHS, constant
from bpfdbg.ebpf.verifier.places import depth_and_index, register_place
from bpfdbg.ebpf.verifier.state import State
from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.ebpf.verifier.survey import Survey
from bpfdbg.ebpf.verifier.values import (
    AT_END,
    MAX_PACKET_OFFSET,
    NULL,
    PAST_END,
    Pointer,
    Region,
    Scalar,
    Value,
)

MAX_LINKED = 6
"""One test teaches at most this many copies of a number."""
_NEVER_NULL = (Region.MAP, Region.MAP_KEY, Region.MAP_VALUE, Region.MEMORY, Region.SOCKET, Region.COMMON_SOCKET)


def jump(survey: Survey, state: State, step: WalkStep) -> None:
    state.pc = step.target


def branch(survey: Survey, state: State, step: WalkStep) -> State | None:
    """The state falls through if it can. The result is the path that jumps, if both ways are open."""
    op = step.op
    left = state.read(step.dst)
    right = state.read(step.src) if op.from_register else step.operand
    if type(left) is Scalar and type(right) is Scalar:
        taken = outcome(op.operator, op.signed, step.width, left.number, right.number)
        if taken is None:
            return _split_on_numbers(survey, state, step, left, right)
    else:
        taken = _outcome_with_pointer(step, left, right)
    if taken is None:
        jumped = _jumping(state, step)
        _learn_of_pointers(jumped, step, op.operator, left, right)
        _learn_of_pointers(state, step, OPPOSITE[op.operator], left, right)
        return jumped
    state.rely_on(step.dst)
    if op.from_register:
        state.rely_on(step.src)
    if taken:
        state.pc = step.target
    return None


def _jumping(state: State, step: WalkStep) -> State:
    jumped = state.copy()
    jumped.pc = step.target
    return jumped


def _split_on_numbers(survey: Survey, state: State, step: WalkStep, left: Scalar, right: Scalar) -> State:
    op = step.op
    copies = _copies(survey, state, step, [link for link in (right.link, left.link) if link])
    if copies or op.from_register:
        _pool_sources(state, step, copies)
    jumped = _jumping(state, step)
    for way, operator in ((jumped, op.operator), (state, OPPOSITE[op.operator])):
        if op.from_register and step.src == step.dst:
            left_number = right_number = against_itself(operator, op.signed, step.width, left.number)
        else:
            left_number, right_number = assuming(operator, op.signed, step.width, left.number, right.number)
        way.registers[step.dst] = Scalar(left_number, left.link, left.delta)
        if op.from_register:
            way.registers[step.src] = Scalar(right_number, right.link, right.delta)
            _tell_copies(way, step.src, copies)
        _tell_copies(way, step.dst, copies)
    return jumped


def _copies(survey: Survey, state: State, step: WalkStep, links: list[int]) -> dict[int, Scalar]:
    """The live numbers with those links, by place. Any beyond the limit lose theirs."""
    copies: dict[int, Scalar] = {}
    for link in links:
        linked = {place: value for place, value in state.values() if type(value) is Scalar and value.link == link}
        for place, value in sorted(linked.items()):
            if not _is_live(survey, state, step, place):
                continue
            if len(copies) < MAX_LINKED:
                copies[place] = value
            elif place not in copies:
                state.put(place, Scalar(value.number))
    return copies


def _is_live(survey: Survey, state: State, step: WalkStep, place: int) -> bool:
    depth, index = depth_and_index(place)
    pc = step.pc if depth == state.depth else state.frames[depth + 1].invocation.call_pc
    return index >= REGISTERS or index in survey.live[pc]


def _pool_sources(state: State, step: WalkStep, copies: dict[int, Scalar]) -> None:
    """After the test, the bounds of each of these numbers come from those of all."""
    places = [register_place(state.depth, step.dst), *copies]
    if step.op.from_register:
        places.append(register_place(state.depth, step.src))
    pooled = 0
    for place in places:
        pooled |= state.sources_at(place)
    for place in places:
        state.sources[place] = pooled
    if len(copies) > 1:
        state.events += 1


def _tell_copies(state: State, register: int, copies: dict[int, Scalar]) -> None:
    tested = state.registers[register]
    assert isinstance(tested, Scalar)
    if not tested.link:
        return
    own_place = register_place(state.depth, register)
    if own_place not in copies:
        state.registers[register] = Scalar(tested.number)
        return
    for place, copy in copies.items():
        if copy.link == tested.link and place != own_place:
            state.put(place, _in_step_with(tested, copy))


def _in_step_with(tested: Scalar, copy: Scalar) -> Scalar:
    widths = {each.delta.bits for each in (tested, copy) if each.delta}
    if len(widths) > 1:
        return copy
    difference = (copy.delta.amount if copy.delta else 0) - (tested.delta.amount if tested.delta else 0)
    if not difference:
        return tested
    number = arithmetic.computed("+", False, WIDTHS[widths.pop()], tested.number, constant(difference))
    return copy._replace(number=number)


def _outcome_with_pointer(step: WalkStep, left: Value, right: Value) -> bool | None:
    operator = step.op.operator
    if isinstance(left, Scalar) or (isinstance(right, Pointer) and left.region is Region.PACKET_END):
        operator = MIRRORED[operator]
        left, right = right, left
    assert isinstance(left, Pointer)
    if isinstance(right, Scalar):
        is_set = left.region in _NEVER_NULL and not left.nullable
        if is_set and operator in ("==", "!=") and right.number.exact_in(step.width) == 0:
            return operator == "!="
        return None
    if step.width is not WIDE or step.op.signed or right.region is not Region.PACKET_END:
        return None
    if left.region is not Region.PACKET:
        return None
    if left.reach == PAST_END and operator in (">", "<="):
        return operator == ">"
    if left.reach in (AT_END, PAST_END) and operator in (">=", "<"):
        return operator == ">="
    return None


def _learn_of_pointers(state: State, step: WalkStep, operator: str, left: Value, right: Value) -> None:
    """`left operator right` holds."""
    if step.width is not WIDE or step.op.signed or not isinstance(left, Pointer):
        return
    if isinstance(right, Scalar):
        if left.nullable and operator in ("==", "!=") and not step.op.from_register and step.immediate == 0:
            _settle_null(state, left, is_null=operator == "==")
    elif operator == "==" and left.nullable != right.nullable:
        if left.nullable:
            state.registers[step.dst] = _not_null(left)
        else:
            state.registers[step.src] = _not_null(right)
    elif operator in ORDERINGS and is_end_for(right, left):
        _learn_of_end(state, step.dst, left, operator)
    elif operator in ORDERINGS and is_end_for(left, right):
        _learn_of_end(state, step.src, right, MIRRORED[operator])


def is_end_for(end: Pointer, pointer: Pointer) -> bool:
    """The packet ends at data_end, and the metadata at the packet's start."""
    if pointer.region is Region.META:
        return end.region is Region.PACKET and end.is_unmoved and not end.id
    return pointer.region is Region.PACKET and end.region is Region.PACKET_END


def _learn_of_end(state: State, register: int, tested: Pointer, operator: str) -> None:
    """`tested operator end` holds."""
    if operator in (">", ">="):
        if tested.region is Region.PACKET:
            state.registers[register] = tested._replace(reach=PAST_END if operator == ">" else AT_END)
        return
    if tested.offset < 0 or (tested.offset == 0 and operator == "<") or is_too_wide(tested):
        return
    reach = tested.offset + 1 if operator == "<" else tested.offset

    def extended(pointer: Pointer) -> Pointer:
        if pointer.region is tested.region and pointer.id == tested.id and pointer.reach < reach:
            return pointer._replace(reach=reach)
        return pointer

    state.revise_pointers(extended)


def is_too_wide(pointer: Pointer) -> bool:
    """Linux fears that the address of such a pointer may wrap, and so learns nothing from a test of it."""
    return pointer.variable.wide.umax + max(pointer.offset, 0) > MAX_PACKET_OFFSET


def _settle_null(state: State, tested: Pointer, is_null: bool) -> None:
    def settled(pointer: Pointer) -> Value:
        if not pointer.nullable or pointer.id != tested.id:
            return pointer
        return NULL if is_null else _not_null(pointer)

    state.revise_pointers(settled)
    if is_null and tested.reference == tested.id:
        state.release(tested.reference)


def _not_null(pointer: Pointer) -> Pointer:
    # A value keeps its id if it has a lock, which must be released through the same look-up.
    keeps_id = pointer.map is not None and lock_offset(pointer.map) is not None
    return pointer._replace(nullable=False, id=pointer.id if keeps_id else 0)
