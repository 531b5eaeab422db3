"""Why an access to the packet was refused. The kernel has one message for all of these.

- A test of this very pointer would have sufficed, but was ignored: its offset is too wide, or the end was stale.
- A test that covers the bytes was made on another pointer, or on an earlier reading of the packet's start.
- The test is too short, on the wrong side, of a form that proves nothing, or missing.
"""

from typing import NamedTuple

from bpfdbg.ebpf.logs import ranges
from bpfdbg.ebpf.logs.facts import Facts
from bpfdbg.ebpf.logs.registers import PACKET, SCALAR
from bpfdbg.ebpf.logs.tracing import EndTest, LoggedValue, LogTrace
from bpfdbg.ebpf.logs.wording import FALSE_ALARM, PASTE_MORE, Diagnosis, Note, action, at, callee, place
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.values import MAX_PACKET_OFFSET
from bpfdbg.ebpf.verifier.wording import byte_count

_INSIDE = {"<=": 0, "<": 1}
"""The relations to the end that prove something, and the bytes that each proves beyond the pointer."""
_OVERRUN = "unless something that the verifier cannot see rules out a packet that short, this is a real overrun"


class _Access(NamedTuple):
    """Offsets count from the origin of the pointer's id, which for id 0 is the packet's start."""

    pointer: LoggedValue
    id: int
    offset: int
    size: int
    proven: int
    pointer_offset: int
    """The part of `offset` that is the pointer's and not the instruction's; 0 where the log does not tell."""

    @property
    def needed(self) -> int:
        return self.offset + self.size


def outside_packet(trace: LogTrace, facts: Facts) -> Diagnosis:
    access = _access(trace, facts)
    length = ranges.length_of(trace, facts.register)
    if length and not access.size:
        return ranges.may_be_zero(trace, length)
    if access.offset < 0:
        return _before_start(trace, access)
    tests = [test for test in trace.tests if test.moves == len(trace.moves)]
    for explain in (_ignored_test, _test_before_rereading, _test_of_another):
        for test in reversed(tests):
            if diagnosis := explain(trace, access, test):
                return diagnosis
    if length and length.exact is None and length.shown:
        message = f"{callee(trace.last)} may be asked for {byte_count(access.size)} of the packet, but only "
        message += f"{max(access.proven - access.offset, 0):,} are proven: the verifier goes by the largest length"
        return Diagnosis(Cause.BAD_LENGTH, message, notes=(("the length is worked out", length.made),))
    own = [test for test in tests if _is_tied(access, test)]
    if not trace.is_whole and access.id and not access.proven and not own:
        return _from_too_little(trace, access)
    return _short(trace, access, own)


def _access(trace: LogTrace, facts: Facts) -> _Access:
    pointer = trace.register(facts.register)
    offset = facts.number("offset")
    if trace.failing:
        pointer_offset = offset if callee(trace.last) else offset - trace.failing.offset
    else:
        pointer_offset = pointer.shown.offset if pointer.shown else 0
    return _Access(pointer, facts.number("id"), offset, facts.number("size"), facts.number("proven"), pointer_offset)


def _described(trace: LogTrace, access: _Access) -> str:
    if not access.id:
        return f"{action(trace)} {byte_count(access.size)} at offset {access.offset} of the packet"
    added = f" added{at(access.pointer.varied)}" if access.pointer.varied else ""
    return f"{action(trace)} {byte_count(access.size)} of the packet through a pointer with a variable offset{added}"


def _is_tied(access: _Access, test: EndTest) -> bool:
    if test.pointer.shown and test.pointer.shown.kind == PACKET:
        return test.pointer.shown.id == access.id
    return test.pointer.varied is access.pointer.varied and test.pointer.terms == access.pointer.terms


def _tested_offset(access: _Access, test: EndTest) -> int:
    """Of a test that is tied to the access."""
    if test.pointer.shown:
        return test.pointer.shown.offset
    return access.pointer_offset + test.pointer.constant - access.pointer.constant


def _ignored_test(trace: LogTrace, access: _Access, test: EndTest) -> Diagnosis | None:
    if test.relation not in _INSIDE or not _is_tied(access, test):
        return None
    offset = _tested_offset(access, test)
    if test.end.kind == SCALAR:
        return _stale_end(trace, access, test)
    shown = test.pointer.shown or access.pointer.shown
    most = shown.most if shown else None
    if not access.id:
        most = 0  # it has no variable part
    is_wide = most is None or most + offset > MAX_PACKET_OFFSET
    covers = offset + _INSIDE[test.relation] >= access.needed
    if not covers or not is_wide or offset <= access.proven:
        return None
    reach = "has no upper bound" if most is None else f"may reach {most + offset:,}"
    message = f"{_described(trace, access)}; the test{at(test.step)} covers it but is ignored: the offset {reach}, "
    message += f"and the verifier follows a pointer only {MAX_PACKET_OFFSET:,} bytes into the packet"
    notes = (("the offset is added", access.pointer.varied), ("the test that is ignored", test.step))
    return Diagnosis(Cause.OFFSET_TOO_WIDE, message, notes=notes, judgement=FALSE_ALARM)


def _stale_end(trace: LogTrace, access: _Access, test: EndTest) -> Diagnosis:
    move = test.end.spoiled
    message = f"{_described(trace, access)}; the test{at(test.step)} proves nothing, because it uses a `data_end` "
    message += f"that was read before {callee(move) or 'a call'}{at(move)}, which may move the packet"
    notes = (("the end is read", test.end.made), ("the packet may move", move), ("the test", test.step))
    return Diagnosis(Cause.STALE_POINTER, message, notes=notes)


def _test_before_rereading(trace: LogTrace, access: _Access, test: EndTest) -> Diagnosis | None:
    """The verifier knows nothing of `ctx->data` when it is read anew, whatever it knew of the last reading."""
    shown = test.pointer.shown
    reading = access.pointer.made
    if access.id or shown is None or shown.proven < access.needed or not (reading and reading.reads_data):
        return None
    since = trace.path[trace.path.index(test.step) :]
    if reading not in since or any(callee(step) and not step.calls_helper for step in since):
        return None  # a global function may have moved the packet, and the log does not say
    message = f"{_described(trace, access)}; the test{at(test.step)} covers it, but the start of the packet "
    message += f"is read again{at(reading)}, and nothing is known of that pointer"
    remedy = "read `ctx->data` once, and use the variable that you tested; or repeat the test"
    notes = (("the test", test.step), ("the pointer is read again", reading))
    return Diagnosis(Cause.OTHER_REGISTER, message, remedy, notes, FALSE_ALARM)


def _test_of_another(trace: LogTrace, access: _Access, test: EndTest) -> Diagnosis | None:
    if test.relation not in _INSIDE or _is_tied(access, test) or test.pointer.kind not in (PACKET, ""):
        return None
    ours = trace.variable_part(access.pointer)
    theirs = trace.variable_part(test.pointer)
    if not theirs or theirs < ours:
        return None  # the pointer has moved on by a variable since
    needed = trace.fixed_part(access.pointer) + access.needed - access.pointer_offset
    reach = trace.fixed_part(test.pointer) + _INSIDE[test.relation]
    if not access.id:
        if not test.pointer.shown or test.pointer.shown.offset + (test.pointer.shown.least or 0) < access.needed:
            return None
        how = "has a variable offset, and proves nothing of the pointers before it"
    elif theirs == ours:
        if reach < needed:
            return None
        how = "has the same value, but was worked out separately"
    elif theirs > ours or (not access.proven and _is_sibling(trace, access, test)):
        how = "has another variable offset, and the verifier does not know that this one is no further"
    else:
        return None
    message = f"{_described(trace, access)}; the test{at(test.step)} was made on another pointer, which {how}"
    notes = (
        ("the tested pointer is worked out", test.pointer.varied),
        ("the test", test.step),
        ("this pointer is worked out", access.pointer.varied),
    )
    return Diagnosis(Cause.OTHER_REGISTER, message, notes=notes, judgement=FALSE_ALARM if theirs == ours else "")


def _is_sibling(trace: LogTrace, access: _Access, test: EndTest) -> bool:
    """Whether it may have been meant for this access: it is the last, and the pointer does not go on from it."""
    return test is trace.tests[-1] and (trace.is_whole or access.pointer.varied is not None)


def _before_start(trace: LogTrace, access: _Access) -> Diagnosis:
    if not access.id:
        message = f"{action(trace)} {byte_count(-access.offset)} before the packet's start"
        remedy = "make room first with `bpf_xdp_adjust_head` or `bpf_skb_change_head`"
        return Diagnosis(Cause.SHORT_TEST, message, remedy)
    message = f"{_described(trace, access)}, {byte_count(-access.offset)} before that pointer; "
    message += "the verifier allows no step back"
    remedy = "subtract from the offset before you add it, then test and use that pointer: `p = base + (offset - 1);`"
    least = access.pointer.shown.least if access.pointer.shown else None
    cause = Cause.OTHER_REGISTER if (least or 0) + access.offset >= 0 else Cause.SHORT_TEST
    return Diagnosis(cause, message, remedy, (("the offset is added", access.pointer.varied),))


def _from_too_little(trace: LogTrace, access: _Access) -> Diagnosis:
    """The excerpt is cut, and shows no test of the pointer. If it shows the pointer being made, there is none."""
    most = access.pointer.shown.most if access.pointer.shown else None
    may_be_tested = access.pointer.varied is None
    what = f"{_described(trace, access)}, of which nothing is proven"
    if may_be_tested and most is not None and most + access.needed > MAX_PACKET_OFFSET:
        message = f"{what}; the offset may reach {most + access.needed:,}, and past {MAX_PACKET_OFFSET:,} the verifier "
        message += f"ignores any test. The excerpt cannot tell whether a test is missing too (short-test): {PASTE_MORE}"
        return Diagnosis(Cause.OFFSET_TOO_WIDE, message)
    for number, other in enumerate(each.shown for each in trace.registers):
        if other and other.kind == PACKET and other.proven >= access.needed and most and other.most == most:
            message = f"{what}, while a test has proven enough for r{number}, which the verifier does not tie to it. "
            message += f"The excerpt cannot tell this from a missing test (short-test): {PASTE_MORE}"
            return Diagnosis(Cause.OTHER_REGISTER, message)
    others = "or was made on another pointer (other-register)"
    if may_be_tested and most is None:
        others = "was made on another pointer (other-register), "
        others += f"or was ignored as the offset may pass {MAX_PACKET_OFFSET:,} (offset-too-wide)"
    message = f"{what}. The excerpt cannot tell whether the test is missing (short-test), {others}: {PASTE_MORE}"
    return Diagnosis(Cause.SHORT_TEST, message)


def _short(trace: LogTrace, access: _Access, own: list[EndTest]) -> Diagnosis:
    what = _described(trace, access)
    passed = [test for test in own if test.relation in _INSIDE]
    best = max(reversed(passed), key=lambda test: _tested_offset(access, test), default=None)
    made = ("the offset is added", access.pointer.varied) if access.id else ("the pointer is read", access.pointer.made)
    last = own[-1] if own else None
    if last and last.relation not in _INSIDE and _tested_offset(access, last) >= access.needed:
        if last.relation:
            message = f"{what}, on the path where the test{at(last.step)} found the packet too short"
            remedy = "leave on that side of the test, as in `if (p + 1 > data_end) return ...;`"
        else:
            message = f"{what}; the test{at(last.step)} is signed, 32 bits wide or for equality, so it proves nothing"
            remedy = "compare pointers with > or <=: `void *data_end = (void *)(long)ctx->data_end;`"
        return Diagnosis(Cause.SHORT_TEST, message, remedy, (made, ("the test", last.step)))
    if best and best.relation == "<" and _tested_offset(access, best) + 1 >= access.needed:
        message = f"{what}; the test{at(best.step)} does cover it, but this kernel does not learn that from `>=` or `<`"
        remedy = "test one past the last byte: `if (p + 1 > data_end) return ...;`, not `if (p >= data_end)`"
        return Diagnosis(Cause.SHORT_TEST, message, remedy, (made, ("the test", best.step)), FALSE_ALARM)
    if best and _tested_offset(access, best) >= access.needed:
        best = None  # it would suffice, so the verifier did not take it for a test of this pointer
    if best or access.proven:
        message = f"{what}, but {_shortfall(access, best)}{_width(access)}"
        notes = (made, ("the test that falls short", best.step if best else None))
        return Diagnosis(Cause.SHORT_TEST, message, notes=notes, judgement=_OVERRUN)
    return _untested(trace, access, what, made)


def _shortfall(access: _Access, best: EndTest | None) -> str:
    tests = f"the test at {place(best.step)} proves" if best else "the tests before it prove"
    reach = access.proven
    if best:
        reach = max(reach, _tested_offset(access, best) + _INSIDE[best.relation])
    lacking = f"{byte_count(access.needed - reach)} too few"
    if access.id:
        return f"{tests} {lacking}"
    return f"{tests} only {reach:,} of the {access.needed:,} that it needs, {lacking}"


def _width(access: _Access) -> str:
    """What else will stand in the way once the test is right."""
    shown = access.pointer.shown
    if (
        access.id
        and not access.proven
        and shown
        and (shown.most is None or shown.most + access.needed > MAX_PACKET_OFFSET)
    ):
        return f"; bound its offset as well, since a test is ignored if that may pass {MAX_PACKET_OFFSET:,}"
    return ""


def _untested(trace: LogTrace, access: _Access, what: str, made: Note) -> Diagnosis:
    message = f"{what}, but no test against the packet's end has been made on this pointer"
    if trace.moves and (earlier := [test for test in trace.tests if test.moves < len(trace.moves)]):
        move = trace.moves[-1]
        message += f" since {callee(move)}{at(move)}, which undid the test{at(earlier[-1].step)}"
        return Diagnosis(Cause.SHORT_TEST, message, notes=(("the packet may move", move), made))
    if trace.length_tests:
        test = trace.length_tests[-1]
        message += f"; the test{at(test)} compares a length, and the verifier learns only from comparing pointers"
        return Diagnosis(Cause.SHORT_TEST, message, notes=(made, ("the test of a length", test)))
    message += _width(access) if trace.is_whole else ", as far as the verifier can see"
    return Diagnosis(Cause.SHORT_TEST, message, notes=(made,), judgement=_OVERRUN if trace.is_whole else "")


def only_the_sequel(trace: LogTrace, facts: Facts) -> Diagnosis:
    message = (
        "an access to the packet is not proven safe. This row alone cannot tell short-test, other-register and "
        f"offset-too-wide apart: {PASTE_MORE}, or at least the row `invalid access to packet` above it"
    )
    return Diagnosis(Cause.SHORT_TEST, message)
