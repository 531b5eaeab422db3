"""Asks the verifier about the program as the session has set it up: its attach point, its maps and its constants."""

from collections.abc import Iterator

from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import Unseen
from bpfdbg.ebpf.debugging import attaching
from bpfdbg.ebpf.debugging.filter import EbpfFilter
from bpfdbg.ebpf.display import findings as display
from bpfdbg.ebpf.engine.interpreter import MEMORY, Interpreter
from bpfdbg.ebpf.maps.loader import declared_as_prepared, entries_reached
from bpfdbg.ebpf.program import Entry
from bpfdbg.ebpf.verifier.check import check as check_entry
from bpfdbg.ebpf.verifier.findings import REJECTED, UNKNOWN, Report, VerifierFinding
from bpfdbg.ebpf.verifier.ranges import ranges as states_at
from bpfdbg.ebpf.verifier.witnesses import FaultFinder
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.outcomes import Checked, Evidence
from bpfdbg.machine.places import Where, pcs_of
from bpfdbg.machine.setup import Setup
from bpfdbg.text.styled import Answer

_MAX_REPLAY_STEPS = 50_000
_NO_KERNEL = "at `memory` there is no kernel, and so no verifier; `set attach` chooses a program type"


def check(filter: EbpfFilter, setup: Setup) -> Checked:
    """The program, and each one that it can tail-call as the maps are wired."""
    type = _type_to_check(filter, setup)
    reports = dict(_reports(filter, type, setup))
    whole = _combined(reports)
    answer = display.verdict(filter.program, type, _is_strict(setup), whole, reports)
    frame = next((each.witness for each in whole.findings if each.witness is not None), None)
    witness = None if frame is None else Evidence(_packet(frame))
    return Checked(answer, None if whole.verdict == UNKNOWN else len(whole.findings), witness)


def ranges(filter: EbpfFilter, setup: Setup, where: Where) -> Answer:
    type = _type_to_check(filter, setup)
    if type == MEMORY:
        raise BpfdbgError(_NO_KERNEL)
    program = declared_as_prepared(filter.first_world())
    return display.ranges(program, states_at(program, type, _is_strict(setup), pcs_of(where), setup.report_steps))


def _is_strict(setup: Setup) -> bool:
    return setup.settings.verifier == "strict"


def _type_to_check(filter: EbpfFilter, setup: Setup) -> str:
    declared = filter.program.type
    if attaching.why_not_run(filter.program):
        return declared
    if not declared and setup.settings.attach == "auto":
        setup.warn("nothing tells the program's type, so it is checked as a socket filter; `set attach` chooses")
    if declared and filter.type not in (declared, MEMORY):
        setup.warn(f"this is a program of type {declared}, but at `{filter.attach.name}` it is taken as {filter.type}")
    return filter.type


def _reports(filter: EbpfFilter, type: str, setup: Setup) -> Iterator[tuple[Entry, Report]]:
    world = filter.first_world()
    program = declared_as_prepared(world)
    first = program.entries[0]
    if type == MEMORY:
        yield first, Report(UNKNOWN, _NO_KERNEL)
        return
    for entry in entries_reached(world):
        replay = _replay(filter, entry)
        report = check_entry(program, type, _is_strict(setup), setup.report_steps, entry=entry, fault_at=replay)
        if entry != first:
            report = report._replace(findings=tuple(_from_the_start(filter, entry, each) for each in report.findings))
        yield entry, report


def _combined(reports: dict[Entry, Report]) -> Report:
    """A loader fails if any of the programs does."""
    findings: list[VerifierFinding] = []
    for report in reports.values():
        findings += report.findings
    first = next(iter(reports.values()))
    whole = first._replace(findings=tuple(findings), steps=sum(report.steps for report in reports.values()))
    if any(report.verdict == REJECTED for report in reports.values()):
        return whole._replace(verdict=REJECTED, reason="")
    for entry, report in reports.items():
        if report.verdict == UNKNOWN:
            reason = report.reason if report is first else f"in {entry.name}, which it tail-calls: {report.reason}"
            return whole._replace(verdict=UNKNOWN, reason=reason)
    return whole


def _packet(frame: bytes) -> Packet:
    return Packet(1, frame, len(frame))


def _replay(filter: EbpfFilter, entry: Entry) -> FaultFinder:
    """Runs a frame as `load witness` would, but from that entry."""
    interpreter = Interpreter(filter.program, filter.type, filter.host.quiet())

    def replay(frame: bytes) -> int | None:
        view = filter.attach.view(_packet(frame))
        if isinstance(view, Unseen):
            return None
        try:
            run = interpreter.begin(view, filter.first_world())
            run.pc = entry.start
            interpreter.advance(run, interpreter.first_time, _MAX_REPLAY_STEPS)
        except BpfdbgError:
            return None
        return run.fault.pc if run.fault else None

    return replay


def _from_the_start(filter: EbpfFilter, entry: Entry, finding: VerifierFinding) -> VerifierFinding:
    """A tail-called program's witness is kept only if it also gets there through the loaded program."""
    first = filter.program.entries[0]
    if finding.witness is None or _replay(filter, first)(finding.witness) == finding.pc:
        return finding
    caveat = f"{first.name} does not hand it that packet, so load {entry.name} by itself to get it"
    return finding._replace(witness=None, judgement=f"{finding.judgement}; {caveat}")
