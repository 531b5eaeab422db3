"""Results as the fields of JSON answers. Scripts depend on these: a field may be added, never changed."""

from bpfdbg.capture.attach import AttachPoint
from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import Unseen
from bpfdbg.machine.outcomes import Explanation, Hint, Judged, Tally
from bpfdbg.machine.places import Site, pcs_of
from bpfdbg.machine.profile import Profile
from bpfdbg.machine.protocols import Trace
from bpfdbg.machine.stops import Breakpoint, Halt, Stop
from bpfdbg.render.runs import named_results

Fields = dict[str, object]


def _state(trace: Trace, step: int, level: int = 0) -> Fields:
    return {"packet": trace.view.packet.number, "pc": trace.pc(step), **trace.state(step, level)}


def stop(halt: Halt | None) -> Fields | None:
    return _state(halt.trace, halt.step, halt.level) if halt else None


def breakpoint(stop: Stop) -> Fields:
    """A watch's place is what it watches."""
    described: Fields = {"where": stop.subject, "condition": stop.condition_text or None}
    if isinstance(stop, Breakpoint) and isinstance(stop.where, int):
        described["where"] = stop.where
    if isinstance(stop, Breakpoint) and isinstance(stop.where, Site):
        described["pcs"] = pcs_of(stop.where)
    return described


def tally(counts: Tally, attach: AttachPoint) -> Fields:
    listed: Fields = {"passes": counts.passes, "fails": counts.fails, "skipped": counts.skipped.total()}
    if attach.by_whole_result:
        listed["results"] = named_results(counts, attach)
    return listed


def trace(path: Trace) -> Fields:
    return {
        "packet": path.view.packet.number,
        "result": path.result,
        "passed": path.passed,
        "fault": path.fault_text,
        "steps": (_state(path, step) for step in range(path.last + 1)),
    }


def explanation(path: Trace, found: Explanation) -> Fields:
    reasons = []
    for each in found.reasons:
        source = {"file": each.line.file, "line": each.line.number} if each.line else {}
        reasons.append({"pc": path.pc(each.step), "text": each.text, "deciding": each.deciding, **source})
    explained = {**trace(path), "reasons": reasons, "hints": [_hint(each) for each in found.hints]}
    if found.notes:
        explained["notes"] = found.notes
    if wording := found.wording:
        explained["terms"] = [term._asdict() for term in wording.terms]
        explained["alternative"] = wording.alternative
        explained["remark"] = wording.remark
    return explained


def _hint(hint: Hint) -> Fields:
    return {name: value for name, value in hint._asdict().items() if value}


def never_seen(each: Packet, why: Unseen) -> Fields:
    return {"packet": each.number, "result": None, "passed": False, "reason": why.reason, "steps": [], "hints": []}


def bare_packet(each: Packet, result: int | None = None, passed: bool = False) -> Fields:
    from bpfdbg.capture import dissect

    return {"number": each.number, "result": result, "passed": passed, "summary": dissect.summary(each.data, each.link)}


def packet(each: Judged, attach: AttachPoint) -> Fields:
    listed = bare_packet(each.packet, each.result, each.passed)
    if isinstance(each.view, Unseen):
        listed["reason"] = each.view.reason
    elif attach.by_whole_result:
        listed["meaning"] = "fault" if each.result is None else attach.name_of(each.result)
    if each.aftermath:
        listed |= each.aftermath.fields()
    return listed


def profile(counts: Profile) -> Fields:
    by_line = counts.by_line()
    lines = [{"file": line.file, "line": line.number, "hits": hits} for line, hits in by_line.items()]
    return {
        "hits": counts.hits,
        "branches": [{"pc": pc, "taken": counts.special[pc], "not_taken": counts.plain[pc]} for pc in counts.branches],
        "first_packets": [{"pc": pc, "packet": number} for pc, number in sorted(counts.first.items())],
        "mean_path": counts.mean_path,
        "longest_path": counts.longest,
        **({"lines": lines} if by_line else {}),
    }
