"""Reads and writes of the stack. A register saved at the start of a slot is remembered; of other bytes, only zeros."""

from collections.abc import Iterator

from bpfdbg.ebpf.instructions import STACK_SIZE
from bpfdbg.ebpf.verifier import arithmetic
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.numbers import WIDE, of_size
from bpfdbg.ebpf.verifier.places import slot_place
from bpfdbg.ebpf.verifier.refusals import PointerUse, RefusalError
from bpfdbg.ebpf.verifier.state import StackSlot, State
from bpfdbg.ebpf.verifier.survey import Survey
from bpfdbg.ebpf.verifier.values import FAR, NULL, Pointer, Region, Scalar, Value, is_zero
from bpfdbg.ebpf.verifier.wording import byte_count, extent, span

EMPTY = StackSlot()


def _slot_index(offset: int) -> int:
    return (-offset - 1) // 8


def _slots(first: int, end: int) -> Iterator[tuple[int, int]]:
    """The index of each slot that those offsets touch, and the mask of its bytes."""
    for start in range(first & ~7, end, 8):
        low = max(first - start, 0)
        high = min(end - start, 8)
        yield _slot_index(start), (1 << high) - (1 << low)


def _part(offset: int, size: int) -> int:
    """The mask of those bytes within their slot."""
    return ((1 << size) - 1) << offset % 8


def _saved_bytes(slot: StackSlot) -> int:
    return (1 << slot.size) - 1


def _checked_span(survey: Survey, state: State, pointer: Pointer, access: PointerUse) -> tuple[int, int]:
    """The first offset that the access may touch, and the one after its last."""
    first = pointer.least + access.offset
    end = pointer.greatest + access.offset + access.size
    if pointer.variable.wide.smax >= FAR:
        message = f"the offset into the stack may be {extent(pointer.variable)}"
        raise RefusalError(Cause.STACK_RANGE, message, access=access)
    if first < -STACK_SIZE or first >= 0 or end > 0:
        message = (
            f"this {access.verb} {byte_count(access.size)} at offset "
            f"{span(first, end - access.size)} from the top of the stack, which has only -{STACK_SIZE} to -1"
        )
        raise RefusalError(Cause.STACK_RANGE, message, access=access)
    if pointer.frame > state.depth:
        raise RefusalError(Cause.STACK_RANGE, "this uses the stack of a function that has returned", access=access)
    owner = state.frames[pointer.frame].invocation.start
    survey.stack_sizes[owner] = max(survey.stack_sizes[owner], -first)
    return first, end


def load(survey: Survey, state: State, pointer: Pointer, access: PointerUse, signed: bool) -> tuple[Value, int]:
    """What is read, and its sources."""
    first, end = _checked_span(survey, state, pointer, access)
    stack = state.frames[pointer.frame].stack
    size = access.size
    _note_reads(survey, state, pointer, access, first, end)
    if pointer.is_variable:
        all_zero = all(stack.get(index, EMPTY).zeros & part == part for index, part in _slots(first, end))
        return (NULL if all_zero else Scalar(of_size(size, signed))), 0
    index = _slot_index(first)
    slot = stack.get(index, EMPTY)
    part = _part(first, size)
    value = slot.value
    if isinstance(value, Pointer):
        if size < 8:
            message = f"this reads {byte_count(size)} of a pointer that was saved on the stack"
            raise RefusalError(Cause.NOT_A_POINTER, message, "read all 8 bytes of it")
        state.events += 1
        return value, 0
    sources = state.sources_at(slot_place(pointer.frame, index))
    if value is not None and first % 8 == 0 and size <= slot.size:
        state.events += 1
        return _filled(value, size, signed), sources
    if is_zero(value) and not part & ~_saved_bytes(slot):
        return NULL, sources
    if slot.zeros & part == part:
        return NULL, 0
    return Scalar(of_size(size, signed)), 0


def _filled(saved: Scalar, size: int, signed: bool) -> Scalar:
    if size == 8:
        return saved
    whole = saved.number
    part = arithmetic.sign_extended(whole, size, WIDE) if signed else arithmetic.truncated(whole, size)
    return saved._replace(number=part) if whole.fits(size, signed) else Scalar(part)


def _note_reads(survey: Survey, state: State, pointer: Pointer, access: PointerUse, first: int, end: int) -> None:
    stack = state.frames[pointer.frame].stack
    for index, part in _slots(first, end):
        state.note_read(slot_place(pointer.frame, index))
        if survey.strict and (missing := part & ~stack.get(index, EMPTY).written):
            byte = next(byte for byte in range(8) if missing >> byte & 1)
            offset = byte - 8 * (index + 1)
            message = f"this reads the stack at offset {offset}, where nothing was written"
            raise RefusalError(Cause.UNINITIALISED, message, access=access)


def store(
    survey: Survey, state: State, pointer: Pointer, access: PointerUse, value: Value, register: int | None
) -> None:
    """`register` is where the value comes from, if anywhere."""
    first, end = _checked_span(survey, state, pointer, access)
    if pointer.is_variable:
        _store_somewhere(state, pointer.frame, first, end, value, register)
        return
    stack = state.frames[pointer.frame].stack
    size = access.size
    index = _slot_index(first)
    slot = stack.get(index, EMPTY)
    part = _part(first, size)
    if isinstance(value, Pointer):
        _check_saved_pointer(state, pointer, value, size, register)
    elif first % 8:
        zeros = _blurred(slot, part).zeros
        if is_zero(value):
            zeros |= part
            _rely_on(state, register)
        stack[index] = StackSlot(zeros=zeros, written=slot.written | part)
        return
    elif register is not None:
        value = survey.linked(state, register, value) if value.number.fits(size) else Scalar(value.number)
    stack[index] = StackSlot(value, size, slot.zeros & ~part, slot.written | part)
    state.sources[slot_place(pointer.frame, index)] = 0 if register is None else state.sources_of(register)
    state.events += 1


def filled_place(pointer: Pointer, access: PointerUse) -> int:
    """The slot that a store surely fills whole, or 0."""
    if pointer.region is not Region.STACK or pointer.is_variable or access.size < 8:
        return 0
    return slot_place(pointer.frame, _slot_index(pointer.least + access.offset))


def _check_saved_pointer(state: State, place: Pointer, saved: Pointer, size: int, register: int | None) -> None:
    if size < 8:
        message = f"this saves only {byte_count(size)} of a pointer on the stack"
        raise RefusalError(Cause.NOT_A_POINTER, message, "keep it in a pointer variable", register=register)
    if saved.region is Region.STACK and place.frame != state.depth:
        message = "this saves a pointer to the stack in a caller's frame, where it could outlive what it points to"
        raise RefusalError(Cause.OTHER, message, "hand back an index instead, or make the function `__always_inline`")


def _rely_on(state: State, register: int | None) -> None:
    if register is not None:
        state.rely_on(register)


def _store_somewhere(state: State, depth: int, first: int, end: int, value: Value, register: int | None) -> None:
    """Any of those bytes may change. All that stays known is zeros, and only if zero is written."""
    stack = state.frames[depth].stack
    for index, part in _slots(first, end):
        slot = stack.get(index, EMPTY)
        if not is_zero(value):
            stack[index] = StackSlot(zeros=slot.zeros & ~part, written=slot.written)
        elif is_zero(slot.value) and not part & ~_saved_bytes(slot):
            _rely_on(state, register)
        else:
            stack[index] = StackSlot(zeros=slot.zeros, written=slot.written)
            if slot.zeros & part:
                _rely_on(state, register)


def _blurred(slot: StackSlot, part: int) -> StackSlot:
    """After a write of unknown bytes. If it held a saved register, all that is known of it goes."""
    return StackSlot(zeros=0 if slot.value else slot.zeros & ~part, written=slot.written)


def lend(survey: Survey, state: State, pointer: Pointer, access: PointerUse, reads: bool) -> None:
    """Hands a stretch of the stack to a helper or a global function."""
    first, end = _checked_span(survey, state, pointer, access)
    if reads:
        _note_reads(survey, state, pointer, access, first, end)
    if not access.writes:
        return
    stack = state.frames[pointer.frame].stack
    for index, part in _slots(first, end):
        slot = _blurred(stack.get(index, EMPTY), part)
        stack[index] = slot if pointer.is_variable else slot._replace(written=slot.written | part)


def constant_at(state: State, pointer: Pointer, size: int) -> int | None:
    """The number that is known to lie there, which is then relied on."""
    if pointer.region is not Region.STACK or pointer.is_variable:
        return None
    index = _slot_index(pointer.least)
    slot = state.frames[pointer.frame].stack.get(index, EMPTY)
    part = _part(pointer.least, size)
    if slot.zeros & part == part:
        return 0
    if not isinstance(slot.value, Scalar) or _saved_bytes(slot) != part or slot.value.number.exact is None:
        return None
    state.rely_on_place(slot_place(pointer.frame, index))
    return slot.value.number.exact
