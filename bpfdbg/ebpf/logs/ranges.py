"""Why an access may leave a map's value or the stack: through its offset, or the length that a helper is given."""

import re

from bpfdbg.ebpf.helpers import HELPERS
from bpfdbg.ebpf.helpers.rows import Takes
from bpfdbg.ebpf.instructions import STACK_SIZE, Kind
from bpfdbg.ebpf.logs.facts import Facts
from bpfdbg.ebpf.logs.registers import CONTEXT, MAP_VALUE, PACKET, STACK, kind_named
from bpfdbg.ebpf.logs.tracing import LoggedValue, LogTrace
from bpfdbg.ebpf.logs.wording import PASTE_MORE, Diagnosis, action, at, callee, span, with_wasted_test
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.wording import byte_count

_OBJECTS = {
    PACKET: (Cause.OFFSET_TOO_WIDE, "the packet"),
    STACK: (Cause.STACK_RANGE, "the stack"),
    MAP_VALUE: (Cause.MAP_VALUE_RANGE, "a map's value"),
}
_OTHER_MEMORY = (Cause.MAP_VALUE_RANGE, "a buffer")


def length_of(trace: LogTrace, register: int | None) -> LoggedValue | None:
    """The argument after a pointer, if the failing step calls a helper that takes that for its length."""
    if register is None or trace.failing is None or not (trace.last and trace.last.calls_helper):
        return None
    if helper := HELPERS.get(trace.failing.immediate):
        following = helper.arguments[register:]
        if not following or following[0].takes is not Takes.SIZE:
            return None
    return trace.register(register + 1)


def _bad_length(trace: LogTrace, length: LoggedValue, trouble: str) -> Diagnosis:
    known = f"; to the verifier it {span(length)}" if span(length) and length.exact is None else ""
    message = f"the length that {callee(trace.last) or 'a helper'} is given {trouble}{known}"
    diagnosis = Diagnosis(Cause.BAD_LENGTH, message, notes=(("the length is worked out", length.made),))
    return with_wasted_test(diagnosis, trace, length)


def may_be_zero(trace: LogTrace, length: LoggedValue | None) -> Diagnosis:
    return _bad_length(trace, length or trace.register(None), "may be 0, which it does not take")


def zero_length(trace: LogTrace, facts: Facts) -> Diagnosis:
    helper = callee(trace.last)
    if re.match(r"bpf_map_(?:lookup|update|delete)", helper):
        return Diagnosis(Cause.BAD_MAP, f"{helper} is given a map without keys, such as a ringbuf or a queue")
    return may_be_zero(trace, trace.register(facts.register))


def negative_length(trace: LogTrace, facts: Facts) -> Diagnosis:
    return _bad_length(trace, trace.register(facts.register), "may be negative")


def unbounded_length(trace: LogTrace, facts: Facts) -> Diagnosis:
    return _bad_length(trace, trace.register(facts.register), "has no useful upper bound")


def variable_length(trace: LogTrace, facts: Facts) -> Diagnosis:
    diagnosis = _bad_length(trace, trace.register(facts.register), "must be a constant")
    return diagnosis._replace(remedy="ask for the largest size, as in `sizeof *event`")


def _too_long(trace: LogTrace, length: LoggedValue, size: int, room: int) -> Diagnosis:
    verb = "may be" if length.exact is None else "is"
    return _bad_length(trace, length._replace(shown=None), f"{verb} {size:,}, but there is room for {byte_count(room)}")


def outside_value(trace: LogTrace, facts: Facts) -> Diagnosis:
    room = facts.number("room")
    offset = facts.number("offset")
    size = facts.number("size")
    named = re.search(r"\bR([0-9]{1,2}) m(?:in|ax) value", facts.with_sequel)
    register = int(named[1]) if named else _base_register(trace)
    pointer = trace.register(register)
    length = length_of(trace, register)
    if not size:
        return may_be_zero(trace, length)
    is_variable = pointer.varied is not None or bool(pointer.shown and pointer.shown.most)
    if trace.last is None and size > 8:  # no instruction accesses so many
        length = trace.register(None)
    if length and 0 <= offset < room and (size > room or not is_variable):
        return _too_long(trace, length, size, room - offset)
    name = f"the value of {pointer.shown.map}" if pointer.shown and pointer.shown.map else f"the {facts['object']}"
    is_range = is_variable or "max value" in facts.with_sequel
    reach = f"an offset that may be {offset:,}" if is_range else f"offset {offset:,}"
    excess = (
        f"{byte_count(-offset)} before its start" if offset < 0 else f"{byte_count(offset + size - room)} past its end"
    )
    message = f"{action(trace)} {byte_count(size)} at {reach} in {name}, which has {byte_count(room)}: that is {excess}"
    if trace.last is None:
        message += f". If a helper does so, its length may be at fault (bad-length): {PASTE_MORE}"
    remedy = "" if is_range else "make the map's value as large as the type that the program uses for it"
    notes = (("the value is looked up", pointer.made), ("the index is added", pointer.varied))
    return with_wasted_test(Diagnosis(Cause.MAP_VALUE_RANGE, message, remedy, notes), trace, pointer)


def _base_register(trace: LogTrace) -> int | None:
    """The one through which the failing step reads or writes."""
    instruction = trace.failing
    if instruction is None or instruction.op is None or instruction.op.kind is Kind.CALL:
        return None
    return instruction.src if instruction.op.kind is Kind.LOAD else instruction.dst


def wild_offset(trace: LogTrace, facts: Facts) -> Diagnosis:
    """An access through a pointer whose variable part may be negative or huge."""
    pointer = trace.register(facts.register)
    is_negative = "negative" in facts.words  # the other message is only ever of a map's value
    kind = trace.kind_of(pointer) or ("" if is_negative else MAP_VALUE)
    cause, name = _OBJECTS.get(kind, _OTHER_MEMORY)
    trouble = "may be negative" if is_negative else "has no useful upper bound"
    added = f", added{at(pointer.varied)}," if pointer.varied else ""
    message = f"{action(trace)} {name} at an offset{added} that {trouble}"
    if not kind:
        message += f". If it is the packet, the cause is offset-too-wide, which the excerpt cannot tell: {PASTE_MORE}"
    diagnosis = Diagnosis(cause, message, notes=(("the offset is added", pointer.varied),))
    return with_wasted_test(diagnosis, trace, pointer)


def wild_sum(trace: LogTrace, facts: Facts) -> Diagnosis:
    """A number that may be negative or huge is added to a pointer."""
    kind = kind_named(facts["kind"].replace("ptr_to_packet", PACKET))
    if kind == CONTEXT:
        message = "this adds a variable to the context"
        return Diagnosis(Cause.NOT_A_POINTER, message, "use the context's members by name")
    cause, name = _OBJECTS.get(kind, _OTHER_MEMORY)
    number = _added_number(trace)
    trouble = f"may be {facts.number('value'):,}" if facts["value"] else span(number) or "has no bounds"
    origin = f", worked out{at(number.made)}," if number.made else ""
    message = f"this adds to a pointer into {name} a number{origin} that {trouble}"
    diagnosis = Diagnosis(cause, message, notes=(("the number is worked out", number.made),))
    return with_wasted_test(diagnosis, trace, number)


def _added_number(trace: LogTrace) -> LoggedValue:
    addition = trace.failing
    if addition and addition.op and addition.op.from_register:
        for register in (addition.src, addition.dst):
            if not trace.register(register).is_pointer:
                return trace.register(register)
    return trace.register(None)


def outside_stack(trace: LogTrace, facts: Facts) -> Diagnosis:
    offset = facts.number("offset")
    size = facts.number("size")
    length = length_of(trace, facts.register)
    if not size:
        return may_be_zero(trace, length)
    is_for_helper = trace.last is None and ("indirect" in facts.words or "type" in facts.words)
    if -STACK_SIZE <= offset < 0 and (length or is_for_helper):
        return _too_long(trace, length or trace.register(None), size, -offset)
    message = f"{action(trace)} {byte_count(size)} at offset {offset} from the frame pointer, "
    message += f"but the stack runs from -{STACK_SIZE} to -1"
    remedy = "move large variables to a per-CPU array" if offset < -STACK_SIZE else ""
    return Diagnosis(Cause.STACK_RANGE, message, remedy)


def variable_stack(trace: LogTrace, facts: Facts) -> Diagnosis:
    register = _base_register(trace) if facts.register is None else facts.register
    pointer = trace.register(register)
    known = f", which {span(pointer)}" if span(pointer) else ""
    message = f"{action(trace)} the stack with a variable index{known}"
    if "prohibited" in facts.words or facts.words.startswith("variable stack"):
        message += "; this kernel allows no such index here"
        return Diagnosis(Cause.STACK_RANGE, message, "move the array to a per-CPU array, or unroll the loop")
    message += "; that may leave it"
    return Diagnosis(Cause.STACK_RANGE, message, notes=(("the index is added", pointer.varied),))


def unwritten_stack(trace: LogTrace, facts: Facts) -> Diagnosis:
    start = facts.number("offset")
    index = facts.number("index")
    size = facts.number("size")
    message = (
        f"{action(trace)} {byte_count(size)} at offset {start} of the stack, of which byte {index} was never written"
    )
    if index:
        message += "; that may be a struct's padding, or a variable smaller than the map's key or value"
    return Diagnosis(Cause.UNINITIALISED, message, "clear it whole first: `__builtin_memset(&key, 0, sizeof key);`")
