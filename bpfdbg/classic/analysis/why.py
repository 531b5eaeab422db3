"""Why a packet got its verdict: the comparisons on its path, and the one that decided."""

from collections.abc import Sequence

from bpfdbg.capture.attach import PACKETS
from bpfdbg.classic.analysis import intent, narration
from bpfdbg.classic.analysis.deciding import decision
from bpfdbg.classic.analysis.flow import leading_to
from bpfdbg.classic.analysis.hints import hints
from bpfdbg.classic.analysis.origins import Provenance
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.machine.outcomes import Explanation, Reason


def explain(
    trace: ClassicTrace, filter: ClassicFilter, expression: str | None = None, obstacles: Sequence[str] = ()
) -> Explanation:
    """`expression` is what libpcap made the program from, for the packet's own link type.

    `obstacles` are the comparisons that its nearest alternative fails on. Where no one comparison decides, one of
    those is marked.
    """
    provenance = Provenance(trace)
    attach = filter.attach
    verdict = attach.fate(trace.result, trace.view)
    if attach.inputs is PACKETS:
        verdict = f"at `{attach.name}` the packet {verdict}"
    outcome = f"the result is {narration.result(trace, attach)}, so {verdict}"
    return Explanation(outcome, _reasons(provenance, filter, obstacles), hints(provenance, filter, expression))


def _reason(trace: ClassicTrace, step: int, text: str, deciding: int) -> Reason:
    widest = len(f"l{len(trace.program.instructions) - 1}")
    return Reason(step, f"l{trace.pc(step)}".ljust(widest), text, step == deciding)


def _reasons(provenance: Provenance, filter: ClassicFilter, obstacles: Sequence[str]) -> list[Reason]:
    """Each comparison on the path, and then the ending."""
    trace = provenance.trace
    branches = intent.branches(trace)
    deciding, is_enough = decision(provenance, filter)
    if obstacles and not is_enough:
        alike = [step for step in branches if narration.comparison(provenance, step, wanted=True) in obstacles]
        if alike and deciding not in alike:
            deciding = alike[0]
    missed = set() if trace.passed else _near_misses(provenance, branches, deciding)
    texts = {step: narration.comparison(provenance, step, step in missed) for step in branches}
    texts[trace.last] = narration.effect(provenance, trace.last, filter.attach)
    return [_reason(trace, step, text, deciding) for step, text in texts.items()]


def deciding_reason(trace: ClassicTrace, filter: ClassicFilter) -> Reason:
    provenance = Provenance(trace)
    step = decision(provenance, filter).step
    if step == trace.last:
        return _reason(trace, step, narration.effect(provenance, step, filter.attach), step)
    return _reason(trace, step, narration.comparison(provenance, step, wanted=not trace.passed), step)


def _near_misses(provenance: Provenance, branches: list[int], deciding: int) -> set[int]:
    """The deciding branch, and the failed tests of the same value just before it: any of them would have done."""
    trace = provenance.trace
    missed = {deciding}
    if deciding in branches:
        subject = provenance.held("A", deciding).name
        earlier = branches[: branches.index(deciding)]
        for step in reversed(earlier):
            both_failed = trace.is_failed_equality(step) and trace.is_failed_equality(deciding)
            if not both_failed or provenance.held("A", step).name != subject:
                break
            missed.add(step)
    passing = leading_to(trace.program, bool)
    return {step for step in missed if step == deciding or trace.targets(step)[0] in passing}
