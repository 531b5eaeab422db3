"""The counts of a run and the list of stops, in bpf_dbg's words: scripts compare them."""

from collections import Counter
from collections.abc import Iterator

from bpfdbg.capture.attach import AttachPoint
from bpfdbg.machine.outcomes import Tally
from bpfdbg.machine.places import Site, pcs_of
from bpfdbg.machine.protocols import Code
from bpfdbg.machine.stops import Breakpoint, Stop, if_clause
from bpfdbg.text.styled import Fragment, Line


def counts(tally: Tally, attach: AttachPoint) -> Iterator[Line]:
    skipped = f" skipped:{tally.skipped.total()}" if tally.skipped else ""
    yield f"bpf passes:{tally.passes} fails:{tally.fails}{skipped}"
    for name, count in named_results(tally, attach).items():
        yield f"{count:9}  {name}"
    commonest_first = sorted(tally.skipped.items(), key=lambda item: (-item[1], item[0]))
    for reason, count in commonest_first:
        yield f"{count:9}  skipped: {reason}"


def named_results(tally: Tally, attach: AttachPoint) -> dict[str, int]:
    named = Counter[str]()
    for result in sorted(result for result in tally.results if result is not None):
        named[attach.name_of(result)] += tally.results[result]
    if faults := tally.results[None]:
        named["fault"] = faults
    return dict(named)


def breakpoint_set(code: Code, stop: Breakpoint) -> Line:
    if isinstance(stop.where, Site):
        pcs = ", ".join(map(code.name_of, pcs_of(stop.where)))
        return f"breakpoint at: {stop} ({'instructions' if ',' in pcs else 'instruction'} {pcs})"
    if isinstance(stop.where, str):
        return f"breakpoint at: {stop}"
    return [("", "breakpoint at: "), (code.style, code.listed(stop.where) + if_clause(stop))]


def numbered_stop(number: int, stop: Stop) -> str:
    return f"breakpoint {number} (at {stop})" if isinstance(stop, Breakpoint) else f"watch {number} (on {stop})"


def stop_in_full(code: Code, stop: Stop) -> list[Fragment]:
    """With the instruction, or the instructions, that it is on."""
    if not isinstance(stop, Breakpoint) or isinstance(stop.where, str):
        return [("", str(stop))]
    if isinstance(stop.where, Site):
        return [("", str(stop)), ("dim", f"  (at {', '.join(map(code.name_of, pcs_of(stop.where)))})")]
    return [("", code.name_of(stop.where) + if_clause(stop)), ("dim", f"  ({code.text(stop.where).strip()})")]


def stops(all_stops: list[Stop]) -> Iterator[Line]:
    breakpoints = [stop for stop in all_stops if isinstance(stop, Breakpoint)]
    places = dict.fromkeys(stop.where for stop in breakpoints)
    yield "breakpoints: " + "".join(f"{where} " for where in places)
    for stop in breakpoints:
        if stop.condition:
            yield f"  {stop}"
    if watches := [str(stop) for stop in all_stops if not isinstance(stop, Breakpoint)]:
        yield f"watches: {' '.join(watches)}"
