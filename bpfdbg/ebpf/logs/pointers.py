"""Why a register was not the pointer that was wanted: it may be null, the packet has moved, or it never was one."""

import re

from bpfdbg.ebpf.instructions import ARGUMENTS
from bpfdbg.ebpf.logs.facts import Facts
from bpfdbg.ebpf.logs.registers import PACKET, PACKET_END, SCALAR, Register, kind_named
from bpfdbg.ebpf.logs.tracing import LoggedValue, LogTrace
from bpfdbg.ebpf.logs.wording import PASTE_MORE, Diagnosis, at, callee, kind_in_words
from bpfdbg.ebpf.verifier.findings import Cause

_LOOK_UP = r"map_lookup|sk.?_lookup|ringbuf_reserve$|storage_get"
_RELEASABLE = r"sk.?_lookup|sk_fullsock|ringbuf_reserve$"


def wrong_kind(trace: LogTrace, facts: Facts) -> Diagnosis:
    """It is used as an address, or given to a helper that wants another kind."""
    kind = kind_named(facts["kind"].lower())
    value = trace.register(facts.register)
    expected = facts["expected"]
    subject = f"argument {facts['register']} of {callee(trace.last) or 'the helper'}" if expected else "the address"
    if kind.endswith("or_null"):
        return _may_be_null(value, kind)
    if expected.startswith("map_ptr"):
        message = f"{subject} must be a map, but is {kind_in_words(kind)}"
        remedy = 'pass `&name` of a map in `SEC(".maps")`, with a loader that relocates it'
        return Diagnosis(Cause.BAD_MAP, message, remedy)
    if kind == SCALAR:
        number = value if value.kind == SCALAR else trace.as_shown(value, Register(SCALAR))
        may_be_packet = not expected or PACKET in expected
        known_cause = _released(trace, number) or _former_pointer(number, subject)
        return known_cause or _number(trace, number, subject, may_be_packet)
    if kind == PACKET_END and not expected:
        message = "this goes through `data_end`, which is only for comparing with"
        return Diagnosis(Cause.NOT_A_POINTER, message, "go forwards from `data`, and test that pointer against the end")
    if kind == PACKET and expected:
        message = f"{subject} points into the packet, which this helper does not take"
        return Diagnosis(Cause.NOT_A_POINTER, message, "copy the bytes to the stack, and pass that")
    if expected:
        message = f"{subject} is {kind_in_words(kind)}, but must be {expected}"
        return Diagnosis(Cause.NOT_A_POINTER, message, "pass what the helper's declaration asks for")
    return Diagnosis(Cause.NOT_A_POINTER, f"{subject} is {kind_in_words(kind)}, which cannot be used so")


def _may_be_null(value: LoggedValue, kind: str) -> Diagnosis:
    origin = f"what {callee(value.made)} gave{at(value.made)}" if callee(value.made) else "the result of a look-up"
    name = f" in {value.shown.map}" if value.shown and value.shown.map else ""
    message = f"this uses {origin}, which is null if nothing is found{name}; no test on this path rules that out"
    if "mem" in kind:
        message = f"this uses {origin}, which may be null; no test on this path rules that out"
    return Diagnosis(Cause.NULL_MAP_VALUE, message, notes=(("the result that may be null", value.made),))


def _released(trace: LogTrace, value: LoggedValue) -> Diagnosis | None:
    """A release makes a number of every copy of the pointer. So does a test for null, but that number is 0."""
    if not trace.releases or value.made is None or value.spoiled or value.exact is not None:
        return None
    release = trace.releases[-1]
    is_later = trace.path.index(release) > trace.path.index(value.made)
    if not is_later or not re.search(_RELEASABLE, callee(value.made)):
        return None
    message = f"this uses what {callee(value.made)} gave{at(value.made)}, after {callee(release)}{at(release)}"
    notes = (("it is acquired", value.made), ("it is released", release))
    return Diagnosis(Cause.NOT_A_POINTER, message, "finish with it before you release it", notes)


def _former_pointer(value: LoggedValue, subject: str) -> Diagnosis | None:
    """If the log shows how a pointer became this number."""
    call = callee(value.spoiled)
    if value.was in (PACKET, PACKET_END) and call:
        when = at(value.made) or " earlier"
        message = f"this pointer into the packet was made{when}, before {call}{at(value.spoiled)}; "
        message += "that call may move the packet, so every older pointer into it is stale"
        notes = (("the pointer is made", value.made), ("the packet may move", value.spoiled))
        return Diagnosis(Cause.STALE_POINTER, message, notes=notes)
    is_result = re.search(_LOOK_UP, callee(value.made)) and not value.spoiled
    if value.was.endswith("or_null") or is_result:
        message = f"this uses the result of a look-up{at(value.made)} on the path where a test found it to be null"
        remedy = "leave on that side of the test: `if (!value) return ...;`"
        return Diagnosis(Cause.NULL_MAP_VALUE, message, remedy, (("the result that may be null", value.made),))
    if value.spoiled:
        message = f"{subject} was {kind_in_words(value.was)}, until `{value.spoiled.text}`"
        message += f"{at(value.spoiled)} made it a number"
        remedy = "keep it in a pointer variable, as in `void *data = (void *)(long)ctx->data;`, and only add to it"
        return Diagnosis(Cause.NOT_A_POINTER, message, remedy, (("it stops being a pointer", value.spoiled),))
    return None


def _number(trace: LogTrace, value: LoggedValue, subject: str, may_be_packet: bool) -> Diagnosis:
    """The log never shows it as a pointer, but may be too short or too terse for that."""
    if value.exact is not None:
        message = f"{subject} is the number {value.exact} on this path, not a pointer"
        remedy = "make it point to something on every path"
        return Diagnosis(Cause.NOT_A_POINTER, message, remedy, (("it is set", value.made),))
    message = f"{subject} is a number to the verifier"
    is_older = value.made is None or (_is_from_stack(value) and not trace.is_whole)
    has_packet_moved = value.moves < len(trace.moves)
    if may_be_packet and has_packet_moved and (is_older or (value.made and value.made.reads_data)):
        move = trace.moves[value.moves]
        message += f". It dates from before {callee(move)}{at(move)}, which may move the packet, "
        message += "so it is most likely a stale pointer into that"
        if is_older:
            message += f". The excerpt cannot rule out that it never was a pointer (not-a-pointer): {PASTE_MORE}"
        return Diagnosis(Cause.STALE_POINTER, message, notes=(("the packet may move", move),))
    if is_older and not trace.is_whole:
        message += ". The excerpt cannot tell whether it never was a pointer (not-a-pointer), "
        message += f"or pointed into a packet that a helper has moved since (stale-pointer): {PASTE_MORE}"
        return Diagnosis(Cause.NOT_A_POINTER, message)
    origin = f"what {callee(value.made)} gave" if callee(value.made) else "read or worked out"
    message += f", not a pointer: it was {origin}{at(value.made)}"
    remedy = "read kernel memory with `bpf_probe_read_kernel`; in a map or a packet, keep an offset and not a pointer"
    return Diagnosis(Cause.NOT_A_POINTER, message, remedy, (("the number comes from here", value.made),))


def _is_from_stack(value: LoggedValue) -> bool:
    return value.made is not None and value.made.load_size == 8 and "(r10 " in value.made.text


def forbidden_arithmetic(trace: LogTrace, facts: Facts) -> Diagnosis:
    value = trace.register(facts.register)
    kind = facts["kind"].lower().removeprefix("ptr_to_") or value.kind
    if kind.endswith("or_null"):
        return _may_be_null(value, kind)
    if kind in (PACKET_END, "packet_end"):
        message = "this adds to `data_end` or subtracts from it, though it may only be compared"
        remedy = (
            'add to the other side of the test; if the compiler moved the sum, hide it: `asm volatile("" : "+r"(p));`'
        )
        return Diagnosis(Cause.NOT_A_POINTER, message, remedy)
    what = kind_in_words(kind) if kind and kind != SCALAR else "a pointer"
    operation = f"`{trace.last.text}`" if trace.last else "this"
    message = f"{operation} works on {what}; a pointer allows only adding and subtracting a number, in 64 bits"
    return Diagnosis(Cause.NOT_A_POINTER, message, notes=(("the pointer is made", value.made),))


def unwritten_register(trace: LogTrace, facts: Facts) -> Diagnosis:
    register = facts.number("register")
    call = trace.register(facts.register).made
    if register == 0 and trace.last and trace.last.text == "exit":
        message = "the program ends here with no result in r0"
        return Diagnosis(Cause.UNINITIALISED, message, "return a value on every path")
    if callee(trace.last):
        message = f"{callee(trace.last)} takes argument {register}, but r{register} holds nothing"
        return Diagnosis(Cause.UNINITIALISED, message, "pass every argument; set r1 to r5 anew after each call")
    if call and register in ARGUMENTS:
        message = f"r{register} is read, but holds nothing since the call or packet load{at(call)}"
        remedy = "keep the value in r6 to r9, which survive"
        return Diagnosis(Cause.UNINITIALISED, message, remedy, (("it is lost", call),))
    return Diagnosis(Cause.UNINITIALISED, f"r{register} is read, but nothing was put in it on this path")
