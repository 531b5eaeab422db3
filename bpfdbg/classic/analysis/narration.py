"""Steps of a run in words, with the fields and values of this packet."""

from bpfdbg.capture.attach import CALLS, AttachPoint
from bpfdbg.classic.analysis.origins import Origin, Provenance, number
from bpfdbg.classic.engine.faults import FaultCause
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.isa.opcodes import TAX, Effect, Operand

_RELATIONS = {  # how A relates to the operand when the comparison is true, and when it is false
    ">": ("above", "at most"),
    ">=": ("at least", "below"),
}


def place(trace: ClassicTrace, pc: int) -> str:
    label = trace.program.names().get(pc)
    return f"{label} (l{pc})" if label else f"l{pc}"


def _stated(origin: Origin, value: int, register: str) -> str:
    return f"{origin.name or register} = {origin.describe(value)}"


def comparison(provenance: Provenance, step: int, wanted: bool = False) -> str:
    """A branch as a statement about the packet. With `wanted` it says what the other way would have needed."""
    trace = provenance.trace
    state = trace.history[step]
    holds = bool(trace.holds(step))
    op = trace.instruction(step).op
    assert op
    left = provenance.held("A", step)
    right = provenance.operand(step)
    value = trace.compared_with(step)

    if op.operator == "&" and not right.name:
        tested = provenance.masked(left, value)
        if _is_another_field(tested, left):
            stated = _stated(tested, state.a & value, "A")
            needed = "0" if holds else "anything else"
            return f"{stated}, wanted {needed}" if wanted else stated

    subject = _stated(left, state.a, "A")
    other = _stated(right, value, "X") if right.name else left.describe(value)
    if op.operator == "==" and holds:
        clauses = [subject]
        if right.name:
            clauses.append(f"equal to {right.name}")
        if wanted:
            clauses.append("wanted anything else")
        return ", ".join(clauses)
    return f"{subject}, {_relation(op.operator, other, holds, wanted)}"


def wanted_one_of(provenance: Provenance, steps: list[int]) -> str:
    """Several failed tests of one value for equality, as one statement."""
    trace = provenance.trace
    origin = provenance.held("A", steps[0])
    *earlier, last = dict.fromkeys(origin.describe(trace.compared_with(step)) for step in steps)
    wanted = f"{', '.join(earlier)} or {last}" if earlier else last
    return f"{_stated(origin, trace.history[steps[0]].a, 'A')}, wanted {wanted}"


def _is_another_field(masked: Origin, whole: Origin) -> bool:
    """Whether a mask picks out a field of its own from what was loaded."""
    return masked.bits is not None and masked.name.partition(" ")[0] != whole.name.partition(" ")[0]


def _relation(operator: str, other: str, holds: bool, wanted: bool) -> str:
    """How A relates to the other value; or with `wanted`, how it would have had to."""
    if operator == "==":
        return f"wanted {other}" if wanted else f"not {other}"
    outcome = not holds if wanted else holds
    if operator == "&":
        opening = "wanted" if wanted else "with"
        amount = "some" if outcome else "none"
        return f"{opening} {amount} of {other} set"
    opening = "wanted" if wanted else "which is"
    if_true, if_false = _RELATIONS[operator]
    return f"{opening} {if_true if outcome else if_false} {other}"


def fault(provenance: Provenance) -> str:
    trace = provenance.trace
    assert trace.fault
    cause, offset, size = trace.fault
    view = trace.view
    if cause is FaultCause.DIVISION:
        origin = provenance.held("X", trace.last).name
        return "divides by X, which is 0" + (f" ({origin})" if origin else "")
    if cause in (FaultCause.UNDEFINED, FaultCause.NO_HEADER):
        return str(cause.value)
    what = f"[{offset}:{size}]"
    if offset >= 0:
        name = provenance.reading(range(offset, offset + size)).name
        if not name.startswith("["):
            what = f"{name} at {what}"
    instruction = trace.instruction(trace.last)
    index = ""
    if instruction.op and instruction.op.operand is Operand.INDEXED:
        index = f" (it is X + {number(instruction.k)}, and {_history_of_x(provenance)})"
    if cause is FaultCause.NOT_CAPTURED:
        return f"{what} was not captured: the capture kept {len(view.data)} of {view.length} bytes{index}"
    special = instruction.k >> 31 and not trace.dialect.extensions
    aside = "; only Linux has negative offsets" if special else ""
    return f"{what} is outside the packet's {len(view.data)} bytes{index}{aside}"


def _history_of_x(provenance: Provenance) -> str:
    """What X holds at the last step, and how that got there."""
    trace = provenance.trace
    writer = provenance.writer("X", trace.last)
    if writer is None:
        return "X is 0 because nothing has set it"
    origin = provenance.held("X", trace.last)
    value = trace.history[-1].x
    holding = f"X holds {_stated(origin, value, 'X') if origin.name else number(value)}"
    load = provenance.writer("A", writer) if trace.instruction(writer).code == TAX else writer
    op = None if load is None else trace.instruction(load).op
    if load is None or op is None or op.operand is not Operand.SCRATCH:
        return f"{holding}, from l{trace.pc(writer)}"
    word = f"M[{trace.instruction(load).k}]"
    store = provenance.writer(word, load)
    source = "which nothing has written" if store is None else f"where l{trace.pc(store)} stored it"
    return f"{holding}, which l{trace.pc(load)} took from {word}, {source}"


def effect(provenance: Provenance, step: int, attach: AttachPoint) -> str:
    """What the instruction at this step does."""
    trace = provenance.trace
    instruction = trace.instruction(step)
    op = instruction.op
    if step == trace.last:
        if trace.fault:
            opening = f"{fault(provenance)}, so the result is 0"
        else:
            opening = f"returns {_returned(provenance, attach)}"
        fate = attach.fate(trace.result, trace.view)
        if attach.inputs is CALLS:
            return f"{opening}: {fate}"
        return f"{opening}: the packet {fate}"
    assert op
    after = trace.history[step + 1]
    match op.effect:
        case Effect.BRANCH:
            outcome = "true" if trace.holds(step) else "false"
            return f"{comparison(provenance, step)}: {outcome}, goes to {place(trace, after.pc)}"
        case Effect.JUMP:
            return f"goes to {place(trace, after.pc)}"
    register = _register_written(op.effect, instruction.k)
    origin = provenance.held(register, step + 1)
    span = trace.span(step)
    stated = _stated(origin, after.register(register), register)
    if span or trace.extension(step):
        source = f" from byte {span.start}" if span and op.operand is Operand.INDEXED else ""
        return f"reads {stated}{source} into {register}"
    return f"sets {register} to {stated if origin.name else number(after.register(register))}"


def _register_written(effect: Effect, k: int) -> str:
    if effect in (Effect.STORE_A, Effect.STORE_X):
        return f"M[{k}]"
    return "X" if effect is Effect.LOAD_X else "A"


def result(trace: ClassicTrace, attach: AttachPoint) -> str:
    return f"{trace.result:#x}" if attach.meaning.in_hex else number(trace.result)


def _returned(provenance: Provenance, attach: AttachPoint) -> str:
    name = provenance.operand(provenance.trace.last).name
    value = result(provenance.trace, attach)
    return f"{name} = {value}" if name else value
