"""The answers of `solve` and `diff`, as text and as JSON fields."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from bpfdbg.capture.attach import CALLS, AttachPoint
from bpfdbg.capture.packet import describe_link
from bpfdbg.capture.views import View
from bpfdbg.classic.display import assembly
from bpfdbg.classic.display.narrator import ClassicNarrator
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.forms.disassembly import disassemble
from bpfdbg.classic.isa.program import Program
from bpfdbg.classic.solver.comparing import Comparison
from bpfdbg.classic.solver.packet import MAX_PACKET
from bpfdbg.classic.solver.subject import Edge
from bpfdbg.classic.solver.witness import Witness
from bpfdbg.machine.outcomes import Differences
from bpfdbg.render.hexdump import ROW, hex_rows
from bpfdbg.text.styled import Line, Screen, counted, wrapped

if TYPE_CHECKING:
    from bpfdbg.classic.solver.covering import Suite
    from bpfdbg.classic.solver.reaching import Solution

_MOST_FIELDS = 24
_MOST_ROWS = 10
_VERBS = {"pass": "passes", "fail": "fails"}
_NEXT = [("dim", "`load witness` loads it, ready to step")]


def _witness(witness: Witness, traces: Sequence[ClassicTrace]) -> Iterator[Line]:
    """The summary, the fields that the programs read, and those bytes marked among the rest."""
    from bpfdbg.capture.dissect import summary

    packet = witness.packet
    yield [("title", f"  {summary(packet.data, packet.link)}"), ("dim", _details(witness))]
    read = _fields_read(traces)
    for span in sorted(read, key=lambda span: span.start)[:_MOST_FIELDS]:
        place = f"[{span.start}:{len(span)}]"
        yield [("dim", f"  {place:>8}  "), ("", read[span])]
    for name, value in witness.extensions.items():
        yield f"  {'given':>8}  {name} = {value}"
    if not witness.is_call:
        yield from _marked_bytes(traces[0].view, list(read))


def _details(witness: Witness) -> str:
    if witness.is_call:
        return ""
    packet = witness.packet
    captured = len(packet.data)
    size = f"{captured} of {packet.wire_length} bytes" if witness.uncaptured else counted(captured, "byte")
    direction = ", outgoing" if witness.outgoing else ""
    return f"  ({describe_link(packet.link)}, {size}{direction})"


def _fields_read(traces: Sequence[ClassicTrace]) -> dict[range, str]:
    from bpfdbg.classic.analysis.origins import Provenance

    view = traces[0].view
    read = {}
    for provenance in map(Provenance, traces):
        for _, span in provenance.loads():
            start = len(view.head) + span.start
            value = int.from_bytes(view.frame[start : start + len(span)], view.order)
            reading = provenance.reading(span)
            read[span] = f"{reading.name} = {reading.describe(value)}"
    return read


def _marked_bytes(view: View, spans: list[range]) -> Iterable[Line]:
    """The first rows, and those in which something is read."""
    first_rows = range(min(math.ceil(len(view.data) / ROW), _MOST_ROWS // 2))
    rows = {*first_rows, *(span.start // ROW for span in spans)}
    return hex_rows(view, sorted(rows)[:_MOST_ROWS], spans)


def _witness_fields(witness: Witness | None) -> dict[str, object] | None:
    if witness is None:
        return None
    packet = witness.packet
    return {
        "hex": packet.data.hex(),
        "wire_length": packet.wire_length,
        "link": packet.link,
        "outgoing": witness.outgoing,
        "extensions": dict(witness.extensions),
    }


def _any_input(filter: ClassicFilter) -> str:
    return filter.attach.inputs.noun


def solution(found: "Solution", target: int | str, condition: str | None, filter: ClassicFilter) -> Iterator[Line]:
    does = f"reaches l{target}" if isinstance(target, int) else _VERBS[target]
    if condition:
        does += f" with {condition}"
    if found.undecided:
        yield [("note", "unknown"), ("", f": {found.undecided}")]
    elif found.witness and found.trace:
        yield f"this {_any_input(filter)} {does} ({_outcome(found.trace, filter.attach)}):"
        yield from _witness(found.witness, [found.trace])
        yield _NEXT
    else:
        scope = ""
        if filter.attach.inputs is not CALLS:
            scope = f" (proved at `{filter.attach.name}`, for loads within {MAX_PACKET:,} bytes)"
        yield [("fail", f"no {_any_input(filter)} {does}"), ("", scope)]


def _outcome(trace: ClassicTrace, attach: AttachPoint) -> str:
    fault = f", as l{trace.history[-1].pc} {trace.fault.cause.value}" if trace.fault else ""
    return f"result {attach.name_of(trace.result) or trace.result}{fault}"


def solution_fields(found: "Solution") -> dict[str, object]:
    """A null witness is a proof, so an undecided answer has no witness field at all."""
    if found.undecided:
        return {"verdict": "unknown", "reason": found.undecided}
    result = {"result": found.trace.result} if found.trace else {}
    return {"verdict": "found" if found.witness else "none", "witness": _witness_fields(found.witness), **result}


def suite(found: "Suite", program: Program, path: str) -> Iterator[Line]:
    def branch(pc: int, remark: str) -> Line:
        return [(assembly, f"  l{pc}: {disassemble(program.instructions[pc], pc)}"), ("", f"  {remark}")]

    has_impossible = found.dead or found.unreached
    written = f"wrote {counted(len(found.witnesses), 'packet')} to {path}"
    if found.reason:
        yield written
    elif has_impossible:
        yield f"{written}; they take every branch that can be taken"
    else:
        yield f"{written}; they take every branch"
    if has_impossible:
        yield "no packet can take:"
    yield from (branch(pc, f"is never {str(holds).lower()}") for pc, holds in found.dead)
    yield from (branch(pc, "is never reached") for pc, holds in found.unreached if holds)
    if found.reason:
        branches = counted(len(found.undecided), "branch", "branches")
        yield [("note", "unknown"), ("", f" for {branches}: {found.reason}")]


def suite_fields(found: "Suite") -> dict[str, object]:
    def listed(edges: list[Edge]) -> list[object]:
        return [{"pc": pc, "taken": holds} for pc, holds in sorted(edges)]

    undecided = {"verdict": "unknown", "reason": found.reason} if found.reason else {"verdict": "complete"}
    dead = listed(found.dead + found.unreached)
    return {"written": len(found.witnesses), "dead": dead, "undecided": listed(found.undecided), **undecided}


def comparison(
    found: Comparison, filter: ClassicFilter, differing: Differences | None, screen: Screen
) -> Iterator[Line]:
    what = _any_input(filter)
    same = "result" if filter.attach.by_whole_result else "verdict"
    meanings = {
        "equivalent": f"they give the same {same} on every {what}",
        "differ-when-short": "they disagree only on packets that one of them reads past the end of",
        "different": f"they disagree on this {what}",
        "unknown": found.undecided,
    }
    style = {"equivalent": "pass", "different": "fail"}.get(found.verdict, "note")
    yield [(style, found.verdict), ("", f": {meanings[found.verdict]}")]
    if found.witness:
        yield from _witness(found.witness, found.traces)
        for name, trace in zip(("loaded", "other"), found.traces, strict=True):
            yield from _deciding(name, trace, filter, screen)
    if found.subset:
        yield from wrapped(_subset(found), screen.columns - 1)
    if differing:
        first = f", first on number {differing.first.number}" if differing.first else ""
        yield f"in the capture they differ on {counted(differing.packets, what)}{first}"
    if found.witness:
        yield _NEXT


def _subset(found: Comparison) -> str:
    larger = "other" if found.subset == "loaded" else "loaded"
    but = ", but for packets too short for one of them" if found.subset_if_whole else ""
    return f"the {found.subset} program passes a strict subset of what the {larger} one passes{but}"


def _deciding(name: str, trace: ClassicTrace, filter: ClassicFilter, screen: Screen) -> Iterator[Line]:
    from bpfdbg.classic.analysis.why import deciding_reason

    reason = deciding_reason(trace, filter)
    if filter.attach.inputs is CALLS:
        reasons = ClassicNarrator(filter, trace).explanation().reasons  # these make one of a long list
        reason = next((each for each in reasons if each.deciding), reason)
    pc = trace.history[reason.step].pc
    outcome = "pass" if trace.passed else "fail"
    result = filter.attach.name_of(trace.result) or trace.result
    instruction = f"l{pc}: {disassemble(trace.program.instructions[pc], pc)}"
    yield [
        ("", f"{name + ':':<8}"),
        (outcome, outcome),
        ("", f", result {result}, decided by "),
        (assembly, instruction),
    ]
    yield from wrapped(reason.text, screen.columns - 1, " " * 8, " " * 8)


def comparison_fields(found: Comparison, differing: Differences | None) -> dict[str, object]:
    fields: dict[str, object] = {"verdict": found.verdict, "witness": _witness_fields(found.witness)}
    if found.witness:
        fields["results"] = [trace.result for trace in found.traces]
        fields |= {"subset": found.subset, "subset_ignores_short": found.subset_if_whole}
    if found.undecided:
        fields["reason"] = found.undecided
    if differing:
        fields |= {
            "differing_packets": differing.packets,
            "first_differing_packet": differing.first and differing.first.number,
        }
    return fields
