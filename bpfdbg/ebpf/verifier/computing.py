"""Moves and arithmetic, on numbers and on pointers."""

from bpfdbg.ebpf.verifier import arithmetic
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.linking import loaded_value
from bpfdbg.ebpf.verifier.numbers import NARROW, WIDE, ZERO, Number, constant, of_size, settled
from bpfdbg.ebpf.verifier.refusals import RefusalError
from bpfdbg.ebpf.verifier.state import State
from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.ebpf.verifier.survey import Survey
from bpfdbg.ebpf.verifier.values import (
    ANY_SCALAR,
    FAR,
    IN_PACKET,
    NULL,
    SOCKETS,
    Delta,
    Pointer,
    Region,
    Scalar,
    Value,
    known,
)
from bpfdbg.ebpf.verifier.wording import figure, kind_of, target

_IMMOVABLE = (Region.PACKET_END, Region.MAP, *SOCKETS)
_REWRITES = {
    "|": 'if the compiler made `|` of your `+`, hide the pointer first: `asm volatile("" : "+r"(pointer));`',
    "^": 'if the compiler made `^` of `end - start - 1`, split that: `n = end - start; asm volatile("" : "+r"(n));`',
}
_RANGE_CAUSES = {
    Region.PACKET: Cause.OFFSET_TOO_WIDE,
    Region.META: Cause.OFFSET_TOO_WIDE,
    Region.STACK: Cause.STACK_RANGE,
    Region.CONTEXT: Cause.NOT_A_POINTER,
}


def load_wide(survey: Survey, state: State, step: WalkStep) -> None:
    state.write(step.dst, loaded_value(survey.program, step))


def move(survey: Survey, state: State, step: WalkStep) -> None:
    if not step.op.from_register:
        state.write(step.dst, step.operand if step.width is WIDE else known(step.immediate & NARROW.ones))
        return
    value = state.read(step.src)
    if isinstance(value, Scalar):
        state.write(step.dst, _copy_of(survey, state, step, value), state.sources_of(step.src))
    elif step.width is NARROW:
        state.write(step.dst, Scalar(of_size(4)))
    else:
        state.write(step.dst, ANY_SCALAR if step.op.signed else value)


def _copy_of(survey: Survey, state: State, step: WalkStep, original: Scalar) -> Scalar:
    """It is linked to the original, unless the move may change it."""
    number = original.number
    if step.op.signed:
        is_unchanged = number.fits(step.op.size, signed=True)
        number = arithmetic.sign_extended(number, step.op.size, step.width)
    elif step.width is NARROW:
        is_unchanged = number.fits(4)
        number = arithmetic.low_half(number)
    else:
        is_unchanged = True
    return Scalar(number, survey.linked(state, step.src, original).link if is_unchanged else 0)


def negate(survey: Survey, state: State, step: WalkStep) -> None:
    value = state.read(step.dst)
    if isinstance(value, Pointer):
        state.write(step.dst, ANY_SCALAR)
        return
    number = arithmetic.computed("-", False, step.width, ZERO, value.number)
    state.write(step.dst, Scalar(number), state.sources_of(step.dst))


def swap(survey: Survey, state: State, step: WalkStep) -> None:
    value = state.read(step.dst)
    if isinstance(value, Pointer):
        state.write(step.dst, ANY_SCALAR)
        return
    reverses = step.op.operator != "le"
    if reverses or step.op.size < 8:
        value = Scalar(arithmetic.swapped(value.number, step.op.size, reverses))
    state.write(step.dst, value, state.sources_of(step.dst))


def compute(survey: Survey, state: State, step: WalkStep) -> State | None:
    op = step.op
    right = state.read(step.src) if op.from_register else step.operand
    left = state.read(step.dst)
    if type(left) is not Scalar or type(right) is not Scalar:
        state.write(step.dst, _with_pointer(survey, state, step, left, right))
        return None
    sources = state.sources_of(step.dst)
    if op.from_register:
        sources |= state.sources_of(step.src)
    other = None
    if op.operator in ("&", "|") and _selects(step, left.number, right.number):
        other = _again_with_zero(state, step, sources)
        left = known(-1)
    number = arithmetic.computed(op.operator, op.signed, step.width, left.number, right.number)
    delta = _delta(step, left.number, right.number) if left.link and left.delta is None else None
    state.write(step.dst, Scalar(number, left.link, delta) if delta else Scalar(number), sources)
    return other


def _selects(step: WalkStep, mask: Number, operand: Number) -> bool:
    """Compilers choose without a branch by masking a constant with 0 or -1. Linux follows the two cases apart."""
    return mask.bounds(step.width).signed == (-1, 0) and operand.exact_in(step.width) is not None


def _again_with_zero(state: State, step: WalkStep, sources: int) -> State:
    """The path that takes this step anew, with 0 in its dst."""
    assert state.trail
    other = state.copy()
    other.pc = step.pc
    other.trail = state.trail[-1]
    other.write(step.dst, NULL, sources)
    return other


def _delta(step: WalkStep, number: Number, operand: Number) -> Delta | None:
    """A copy stays linked through one addition of a small constant."""
    amount = operand.exact_in(step.width)
    if step.op.operator not in ("+", "-") or amount is None or number.wide.umax > step.width.ones:
        return None
    amount = step.width.signed(amount)
    if not -NARROW.sign <= amount < NARROW.sign or (step.op.operator, amount) == ("-", -NARROW.sign):
        return None
    return Delta(amount if step.op.operator == "+" else -amount, step.width.bits)


def _with_pointer(survey: Survey, state: State, step: WalkStep, left: Value, right: Value) -> Value:
    operator = step.op.operator
    if isinstance(left, Pointer) and isinstance(right, Scalar):
        pointer, register = left, step.dst
        amount, amount_register = right.number, step.src
    elif isinstance(left, Scalar) and isinstance(right, Pointer):
        pointer, register = right, step.src
        amount, amount_register = left.number, step.dst
    elif operator == "-":
        return ANY_SCALAR
    else:
        raise _misuse(f"this uses {operator} on two pointers", step.dst, "only subtract one pointer from another")
    if step.op.from_register:
        state.rely_on(amount_register)
    if step.width is NARROW and operator == "-":
        return ANY_SCALAR
    _check_movable(pointer, register, amount, step)
    _check_near(pointer, amount, amount_register if step.op.from_register else register)
    if operator == "-" and register != step.dst:
        raise _misuse("this subtracts a pointer from a number", register)
    if operator == "-" and pointer.region is Region.STACK:
        raise _misuse("this subtracts from a pointer to the stack", register, "add the negative instead")
    if operator not in ("+", "-"):
        raise _misuse(f"this uses {operator} on {kind_of(pointer)}", register, _REWRITES.get(operator, ""))
    moved = _moved(survey, pointer, operator, amount)
    _check_near(moved, constant(moved.offset), register)
    _check_near(moved, moved.variable, register)
    return moved


def _check_movable(pointer: Pointer, register: int, amount: Number, step: WalkStep) -> None:
    if step.width is NARROW:
        remedy = "keep it in a pointer variable, not in a 32-bit one: `void *data = (void *)(long)ctx->data;`"
        raise _misuse(f"this computes with only 32 bits of {kind_of(pointer)}", register, remedy)
    if pointer.nullable:
        message = f"this computes with {kind_of(pointer)}, before any test for null"
        raise RefusalError(Cause.NULL_MAP_VALUE, message, register=register)
    stays = pointer.region is Region.MAP and amount.exact == 0 and step.op.operator == "+"
    if pointer.region in _IMMOVABLE and not stays:
        remedy = "add to the other side of the test: `p + size > data_end`"
        message = f"a pointer to {target(pointer)} cannot be moved"
        raise _misuse(message, register, remedy if pointer.region is Region.PACKET_END else "use it as it is")


def _check_near(pointer: Pointer, amount: Number, register: int) -> None:
    if abs(amount.wide.smin) >= FAR:
        cause = _RANGE_CAUSES.get(pointer.region, Cause.MAP_VALUE_RANGE)
        trouble = "has no lower bound" if amount.wide.smin == -WIDE.sign else f"may be {figure(amount.wide.smin)}"
        message = f"the offset that is added to a pointer to {target(pointer)} {trouble}"
        raise RefusalError(cause, message, register=register)


def _moved(survey: Survey, pointer: Pointer, operator: str, amount: Number) -> Pointer:
    if amount.exact is not None:
        distance = amount.wide.smin if operator == "+" else -amount.wide.smin
        return pointer._replace(offset=pointer.offset + distance)
    pointer = pointer._replace(variable=_offset_sum(pointer.variable, operator, amount))
    if pointer.region not in IN_PACKET:
        return pointer
    goes_back = operator == "-" and amount.wide.smin >= 0
    return pointer._replace(id=survey.new_id(), reach=pointer.reach if goes_back else 0)


def _offset_sum(offset: Number, operator: str, amount: Number) -> Number:
    """Less exact than a sum of numbers: the low half is not followed, nor an unsigned range that wraps."""
    wide = arithmetic.bounds_of_sum(operator, WIDE, offset.wide, amount.wide)
    if operator == "+":
        bits = offset.bits.plus(amount.bits)
        wraps = offset.wide.umax + amount.wide.umax > WIDE.ones
    else:
        bits = offset.bits.minus(amount.bits)
        wraps = offset.wide.umin < amount.wide.umax
    if wraps:
        wide = wide._replace(umin=0, umax=WIDE.ones)
    return settled(bits, wide, NARROW.unbounded)


def _misuse(message: str, register: int, remedy: str = "") -> RefusalError:
    return RefusalError(Cause.NOT_A_POINTER, message, remedy, register=register)
