"""One step of a run in words, with the fields and values of this packet."""

from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.engine.effects import Access, Area, Overrun
from bpfdbg.ebpf.explaining import calls, changes
from bpfdbg.ebpf.explaining.comparisons import comparison
from bpfdbg.ebpf.explaining.origins import COMPUTED, Nature, number, roots, widened
from bpfdbg.ebpf.explaining.provenance import BitProvenance
from bpfdbg.ebpf.instructions import ARGUMENTS, Instruction, Kind, Op
from bpfdbg.ebpf.integers import to_unsigned

_SENT_ON = {"XDP_PASS": "goes on up the stack", "XDP_TX": "is sent back out", "TC_ACT_OK": "goes on its way"}
_REDIRECTS = ("XDP_REDIRECT", "TC_ACT_REDIRECT")


def result(trace: EbpfTrace) -> str:
    assert trace.result is not None
    meaning = trace.attach.meaning
    if name := dict(meaning.names).get(trace.result):
        return name
    return f"{trace.result:#x}" if meaning.in_hex else number(trace.result)


def fate(trace: EbpfTrace) -> str:
    """What becomes of the packet, in words that follow "the packet"."""
    assert trace.result is not None
    outcome = trace.recording.outcome
    name = trace.attach.name_of(trace.result)
    if name in _REDIRECTS and any(each.clone is None for each in outcome.redirects):
        return "is redirected"
    return _SENT_ON.get(name) or trace.attach.fate(trace.result, trace.view._replace(length=outcome.length))


def meaning(provenance: BitProvenance, register: int, step: int, size: int = 8) -> str:
    """What the register's low bytes are: a pointer, or a named value. Nothing for a mere number."""
    if size >= 4 and (pointer := provenance.pointer(register, step)):
        return pointer
    value = to_unsigned(provenance.trace.recording[step].registers[register] or 0, 8 * size)
    origin = widened(provenance.held(register, step)[: 8 * size])
    term = provenance.term(origin)
    if term.name in ("", COMPUTED):
        return ""
    if not value and any(root.nature is Nature.ENTRY for root in roots(origin)):
        return f"NULL, no {term.name}"
    if term.is_rearranged:
        return f"{value:#x} ({term.as_held})"
    held = term.expression(value)
    if held == term.name:
        return f"{term.name} = {term.describe(value)}"
    if term.is_swapped and held == term.as_held:
        order = ", in network order" if term.is_field else ", swapped"
        return f"{term.name} = {term.describe(value)}{order}"
    return f"{held} = {number(value)}"


def _value(provenance: BitProvenance, register: int, step: int, size: int = 8) -> str:
    value = provenance.trace.recording[step].registers[register]
    if value is None:
        return "no value"
    return meaning(provenance, register, step, size) or number(to_unsigned(value, 8 * size))


def ending(provenance: BitProvenance) -> str:
    """The last step, without what becomes of the packet."""
    trace = provenance.trace
    if trace.error:
        return f"cannot go on: {trace.error.message}" + (f"; {trace.error.remedy}" if trace.error.remedy else "")
    if fault := trace.recording.outcome.fault:
        span = trace.span(trace.last)
        name = provenance.names.packet_bytes(trace.last, span.start, len(span)) if span else ""
        is_own_access = trace.recording[trace.last].call is None
        return f"faults{f' on {name}' if name and is_own_access else ''}: {fault.message}"
    for each in trace.recording[trace.last].effects:
        if isinstance(each, Overrun):
            return f"{_overrun(provenance, trace.last, each)}, so it returns {result(trace)}"
    size = trace.attach.meaning.bits // 8
    name = provenance.term(widened(provenance.held(0, trace.last)[: 8 * size])).expression(trace.result or 0)
    return f"returns {result(trace)}" if name in ("", COMPUTED) else f"returns {name} = {result(trace)}"


def _overrun(provenance: BitProvenance, step: int, overrun: Overrun) -> str:
    length = provenance.trace.recording.packet_length(step)
    return f"[{overrun.offset}:{overrun.size}] is outside the packet's {length} bytes"


def effect(provenance: BitProvenance, step: int) -> str:
    """What the instruction at this step does."""
    trace = provenance.trace
    if step == trace.last:
        has_result = not trace.error and trace.result is not None
        return ending(provenance) + (f": the packet {fate(trace)}" if has_result else "")
    now = trace.recording[step]
    after = trace.recording[step + 1]
    instruction = trace.program.instructions[now.pc]
    op = instruction.op
    assert op, "an undefined instruction is the last step"
    if test := comparison(provenance, step):
        return f"{test.text}: {'jumps to' if test.holds else 'goes on to'} {after.pc}"
    match op.kind:
        case Kind.JUMP | Kind.MAY_JUMP:
            return f"goes to {after.pc}"
        case Kind.LOAD | Kind.PACKET_LOAD:
            return _load(provenance, step, instruction, op)
        case Kind.STORE | Kind.ATOMIC:
            return _store(provenance, step, instruction, op)
        case Kind.CALL:
            return calls.helper_call(provenance, step) if now.call else _call(provenance, step)
        case Kind.EXIT:
            is_again = len(after.callers) == len(now.callers)
            caller = trace.program.function_at(after.pc).name
            return f"returns {_value(provenance, 0, step)}" + (", and is called again" if is_again else f" to {caller}")
    return f"sets r{instruction.dst} to {_value(provenance, instruction.dst, step + 1)}"


def _load(provenance: BitProvenance, step: int, instruction: Instruction, op: Op) -> str:
    register = instruction.dst if op.kind is Kind.LOAD else 0
    source = ""
    for each in provenance.trace.recording[step].effects:
        if isinstance(each, Overrun):
            return f"{_overrun(provenance, step, each)}, so the function returns 0"
        if isinstance(each, Access) and each.place.area is Area.STACK:
            source = f" from {provenance.names.address(each.place)}"
        elif isinstance(each, Access) and each.place.area is Area.CONTEXT and provenance.pointer(register, step + 1):
            name = provenance.names.cell(each.place, each.size).name
            return f"reads {name} into r{register}: {provenance.pointer(register, step + 1)}"
    value, order = _without_order(_value(provenance, register, step + 1))
    return f"reads {value}{source} into r{register}{order}"


def _without_order(text: str) -> tuple[str, str]:
    """Splits off the remark on byte order, which reads best at the end."""
    value = text.removesuffix(", in network order").removesuffix(", swapped")
    return value, text[len(value) :]


def _store(provenance: BitProvenance, step: int, instruction: Instruction, op: Op) -> str:
    trace = provenance.trace
    access = [each for each in trace.recording[step].effects if isinstance(each, Access)][-1]
    if access.new is None:
        return "finds another value than r0 there, and writes nothing"
    if access.place.area is not Area.STACK:
        return changes.written(trace, provenance.names, step, access)
    value = number(int.from_bytes(access.new, "little"))
    if op.from_register and op.kind is Kind.STORE:
        value = _value(provenance, instruction.src, step, op.size)
    value, order = _without_order(value)
    return f"stores {value} at {provenance.names.address_at(step, access.place)}{order}"


def _call(provenance: BitProvenance, step: int) -> str:
    trace = provenance.trace
    now = trace.recording[step]
    after = trace.recording[step + 1]
    if len(after.callers) == len(now.callers):
        name = trace.program.externs.get(now.pc, "a kernel function")
        return f"calls {name}, which returns {number(after.registers[0] or 0)}"
    function = trace.program.function_at(after.pc)
    if function.parameters is None:
        return f"calls {function.name}"
    arguments = [_value(provenance, register, step) for register in ARGUMENTS[: len(function.parameters)]]
    return f"calls {function.name}({'; '.join(arguments)})"
