"""Would Linux load this program? The answer is never "accepted" on a guess."""

import contextlib
from collections.abc import Hashable

from bpfdbg.ebpf.program import Entry, Program
from bpfdbg.ebpf.verifier.explanations import explained, finding_of
from bpfdbg.ebpf.verifier.findings import ACCEPTED, REJECTED, UNKNOWN, Report
from bpfdbg.ebpf.verifier.limits import check_chains, check_early_exits, check_jump_room
from bpfdbg.ebpf.verifier.refusals import GivingUpError, RefusalError, UnmodelledError
from bpfdbg.ebpf.verifier.survey import MAX_CPUS, Survey
from bpfdbg.ebpf.verifier.walk import MAX_STEPS, PathWalk, Progress, collector_paused
from bpfdbg.ebpf.verifier.witnesses import FaultFinder

MAX_FINDINGS = 5
_SURE_STEPS, _SURE_STEPS_WITH_CALLBACKS = 900_000, 250_000
"""Linux prunes a little differently, most of all in the loops that it counts itself: it may have hit its limit."""
_STEPS_FOR_MORE = 10_000
"""How long to go on after the first finding, in search of others."""


def check(
    program: Program,
    type: str,
    strict: bool = False,
    progress: Progress | None = None,
    *,
    entry: Entry | None = None,
    fault_at: FaultFinder | None = None,
) -> Report:
    """Checks one entry, by default the first. `progress` is told the steps taken, every few thousand.

    Only `fault_at` can confirm a witness, so without it no finding has one.
    """
    entry = entry or program.entries[0]
    try:
        survey = Survey(program, entry, type, strict)
        check_early_exits(survey)
    except RefusalError as refusal:
        return Report(REJECTED, findings=(finding_of(program, refusal),))
    except UnmodelledError as error:
        return Report(UNKNOWN, error.reason)
    report = _walked(PathWalk(survey, progress), fault_at)
    if report.verdict != REJECTED or not survey.asked_for_cpu:
        return report
    on_one_cpu = _walked(PathWalk(Survey(program, entry, type, strict, cpus=1), progress), None)
    if on_one_cpu.verdict == REJECTED:
        return report
    if on_one_cpu.verdict == UNKNOWN:
        reason = f"the program does not load with {MAX_CPUS:,} CPUs, and as for one CPU, {on_one_cpu.reason}"
    else:
        reason = f"the program loads with one CPU, but not with {MAX_CPUS:,}"
    return report._replace(verdict=UNKNOWN, reason=f"it depends on the machine: {reason}")


@collector_paused()
def _walked(walk: PathWalk, fault_at: FaultFinder | None) -> Report:
    try:
        rejection = _rejection(walk, fault_at)
        if rejection:
            return rejection
        check_chains(walk.survey)
        check_jump_room(walk.survey)
    except RefusalError as refusal:
        return Report(REJECTED, findings=(finding_of(walk.survey.program, refusal),), steps=walk.steps)
    except UnmodelledError as error:
        return Report(UNKNOWN, error.reason, steps=walk.steps)
    sure_steps = _SURE_STEPS_WITH_CALLBACKS if walk.pruner.loop_heads else _SURE_STEPS
    if walk.steps > sure_steps and walk.pruner.pruned:
        reason = f"it is safe, but takes {walk.steps:,} steps, too near Linux's limit of {MAX_STEPS:,} to be sure"
        return Report(UNKNOWN, reason, steps=walk.steps)
    return Report(ACCEPTED, steps=walk.steps)


def _rejection(walk: PathWalk, fault_at: FaultFinder | None) -> Report | None:
    """With the first refusal, and those at other source lines that a short search finds."""
    survey = walk.survey
    refusals = walk.refusals()
    first = next(refusals, None)
    if first is None:
        return None
    refusal, state = first
    findings = {_place(survey.program, refusal): explained(survey, refusal, state, fault_at)}
    steps = walk.steps
    walk.limit = min(walk.limit, steps + _STEPS_FOR_MORE)
    with contextlib.suppress(UnmodelledError):  # Linux has stopped by then
        for refusal, state in refusals:
            place = _place(survey.program, refusal)
            if place not in findings and not isinstance(refusal, GivingUpError):
                findings[place] = explained(survey, refusal, state, fault_at)
            if len(findings) == MAX_FINDINGS:
                break
    return Report(REJECTED, findings=tuple(findings.values()), steps=steps)


def _place(program: Program, refusal: RefusalError) -> Hashable:
    line = program.lines.get(refusal.pc or 0)
    return (line.file, line.number) if line else refusal.pc
