"""Complaints about a program as a whole: its loops, what it must release, and what its type offers."""

from collections import Counter

from bpfdbg.ebpf.engine.fields import SK_BUFF, XDP_MD
from bpfdbg.ebpf.helpers.names import NAMES, offered_to
from bpfdbg.ebpf.logs.facts import Facts, LoggedStep
from bpfdbg.ebpf.logs.tracing import LogTrace
from bpfdbg.ebpf.logs.wording import Diagnosis, at, callee, place
from bpfdbg.ebpf.maps.kinds import MAP_TYPES
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.wording import byte_count

# libbpf puts a call of no helper in place of what it cannot resolve.
_POISONED_RELOCATION = 0xBAD2310
_POISONED_BY_MILLIONS = {2001: "a map that was not created", 2002: "a kernel function that this kernel lacks"}

_PACKET_MEMBERS = ((76, 4), (80, 4))
"""The offsets and sizes of `data` and `data_end` in struct __sk_buff."""
_MANY_TURNS = 20


def _step_at(trace: LogTrace, pc: int) -> LoggedStep | None:
    return next((step for step in reversed(trace.path) if step.pc == pc), None)


def endless_loop(trace: LogTrace, facts: Facts) -> Diagnosis:
    pc = facts.number("pc")
    head = _step_at(trace, pc)
    where = place(head) if head else f"instruction {pc}"
    message = f"the loop at {where} may never end: a turn changes nothing that the verifier knows"
    return Diagnosis(Cause.UNBOUNDED_LOOP, message, pc=pc)


def any_loop(trace: LogTrace, facts: Facts) -> Diagnosis:
    message = f"instruction {facts['pc']} leads back to {facts['target']}; "
    message += "loops are refused before Linux 5.3, and without the right to load any program"
    remedy = "unroll it with `#pragma unroll` and a constant bound, or load it as root on a newer kernel"
    return Diagnosis(Cause.UNBOUNDED_LOOP, message, remedy, pc=facts.number("pc"))


def too_complex(trace: LogTrace, facts: Facts) -> Diagnosis:
    unit = "undecided branches on one path" if "jumps" in facts.words else "steps"
    message = f"the verifier gave up after {facts.number('count'):,} {unit}"
    turns = Counter(step.pc for step in trace.path)
    pc, most = min(turns.items(), key=lambda pair: (-pair[1], pair[0]), default=(0, 0))
    head = _step_at(trace, pc)
    if head and most >= _MANY_TURNS:
        message += f", in the loop at {place(head)}, of which the log shows {most:,} turns or more. "
        message += "It follows every turn, so the bound is too high or is not a constant (unbounded-loop)"
        return Diagnosis(Cause.TOO_COMPLEX, message, notes=(("the loop", head),))
    return Diagnosis(Cause.TOO_COMPLEX, f"{message}; it follows every path, and every turn of a loop")


def leaked(trace: LogTrace, facts: Facts) -> Diagnosis:
    made = _step_at(trace, facts.number("made"))
    what = f"what {callee(made)} gave{at(made)}" if callee(made) else f"what instruction {facts['made']} acquired"
    return Diagnosis(Cause.LEAKED_REFERENCE, f"{what} is not released on this path", notes=(("it is acquired", made),))


def missing_helper(trace: LogTrace, facts: Facts) -> Diagnosis:
    number = facts.number("number")
    if lacking := _poisoned(number):
        message = f"this uses {lacking}; the loader put a call of no helper in its place"
        remedy = "guard it, as with `bpf_core_field_exists`; the loader's messages name it"
        return Diagnosis(Cause.OTHER, message, remedy)
    name = f"bpf_{NAMES[number]}" if number in NAMES else f"helper {number}"
    if facts.words.startswith("invalid"):
        return Diagnosis(Cause.NOT_OFFERED, f"this kernel has no {name}", "use a newer kernel, or do without it")
    types = offered_to(number)
    others = f"{' and '.join(types)} programs have it" if types else "no program that runs on packets has it"
    message = f"this type of program may not call {name} on this kernel; on Linux 6.18, {others}"
    return Diagnosis(Cause.NOT_OFFERED, message)


def _poisoned(number: int) -> str:
    if number == _POISONED_RELOCATION:
        return "a field or type that this kernel lacks"
    return _POISONED_BY_MILLIONS.get(number // 1_000_000, "")


def missing_field(trace: LogTrace, facts: Facts) -> Diagnosis:
    offset = facts.number("offset")
    size = facts.number("size")
    is_write = bool(trace.last and trace.last.text.startswith("*"))
    verb = "write" if is_write else "read"
    if trace.last is None:
        verb = "access"
    message = f"this type of program may not {verb} {byte_count(size)} at offset {offset} of its context"
    for layout in (XDP_MD, SK_BUFF):
        if member := layout.member_at(offset):
            users = member.writers if is_write else member.readers
            who = f"only {' and '.join(users)} programs may" if users else "no program that runs on packets may"
            whole = "" if member.in_parts or size == member.size else f", as {byte_count(member.size)}"
            message += f"; in struct {layout.name} that is `{member.name}`, which {who} {verb}{whole}"
    is_packet = (offset, size) in _PACKET_MEMBERS
    remedy = "in a socket filter, read the packet with `bpf_skb_load_bytes`; else check `SEC(...)`" if is_packet else ""
    return Diagnosis(Cause.NOT_OFFERED, message, remedy)


def wrong_map(trace: LogTrace, facts: Facts) -> Diagnosis:
    number = facts["type"]
    name = next((row.name for row in MAP_TYPES.values() if str(row.number) == number), number)
    return Diagnosis(Cause.BAD_MAP, f"{facts['helper']} does not work on a map of type {name}")
