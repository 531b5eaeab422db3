"""Why stacked seccomp filters give their result: what each returns, and the reasons of the one that prevails."""

from bpfdbg.classic.analysis import why
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.interpreter import Snapshot
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.isa.program import Program
from bpfdbg.classic.processes.threads import Stack
from bpfdbg.machine.outcomes import Explanation, Reason
from bpfdbg.seccomp import action_name
from bpfdbg.seccomp.actions import leniency


def explain(stack: Stack, filter: ClassicFilter, trace: ClassicTrace) -> Explanation:
    """`trace` is of the joined program, in which each filter takes the same steps as it does alone."""
    numbers = range(len(stack), 0, -1)  # newest first, since of equal actions the first wins
    filters = {number: filter.on_trial(Program(stack[number - 1])) for number in numbers}
    runs = {number: each.trace_from(trace.view, Snapshot()) for number, each in filters.items()}
    whole = why.explain(trace, filter)
    if any(run.fault for run in runs.values()):
        return whole
    winner = min(numbers, key=lambda number: leniency(runs[number].result))
    own = why.explain(runs[winner], filters[winner])
    steps = {pc: step for step, pc in enumerate(trace.path())}
    reasons = []
    for number, run in runs.items():
        start = steps[trace.program.labels[f"filter{number}"]]
        if number == winner:
            found = own.reasons
        else:
            found = [Reason(run.last, "", _overruled(run, runs[winner], winner), deciding=False)]
        for reason in found:
            step = start + reason.step
            reasons.append(Reason(step, f"l{trace.pc(step)}", f"filter {number}: {reason.text}", reason.deciding))
    return Explanation(whole.outcome, reasons, own.hints)


def _overruled(run: ClassicTrace, winning: ClassicTrace, winner: int) -> str:
    returned = f"returns {action_name(run.result)}"
    if run.result == winning.result:
        return f"{returned} too"
    ground = "is newer" if leniency(run.result) == leniency(winning.result) else "has a more severe action"
    return f"{returned}, but filter {winner} {ground}"
