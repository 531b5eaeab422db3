"""Which step decided a verdict.

It is the last test whose other way ends differently, or else the last that does so with one more test turned. A packet
that was long enough or a helper that did not fail could always have made a difference, and so is the last resort.
"""

from collections.abc import Sequence

from bpfdbg.ebpf.engine.effects import Overrun
from bpfdbg.ebpf.explaining.comparisons import BranchTest, Topic
from bpfdbg.ebpf.explaining.origins import Nature, roots
from bpfdbg.ebpf.explaining.provenance import BitProvenance
from bpfdbg.ebpf.explaining.trials import Trials

_MOST_CANDIDATES = 64


def deciding_step(provenance: BitProvenance, tests: Sequence[BranchTest], steps: Sequence[int], trials: Trials) -> int:
    """A test or a call among `steps`; or the last step, if it made the result or nothing could have changed it."""
    trace = provenance.trace
    if trace.result is None or any(isinstance(effect, Overrun) for effect in trace.recording[trace.last].effects):
        return trace.last
    is_mere_length = trace.passed and trace.attach.passes_unless_zero and not trace.attach.by_whole_result
    made_of = roots(provenance.held(0, trace.last))
    if made_of and not is_mere_length:
        is_a_helpers = made_of[0].nature is Nature.STATUS and made_of[0].step in steps
        return made_of[0].step if is_a_helpers else trace.last
    tail_call = next((step for step in reversed(steps) if trace.recording[step].tail_call), None)
    latest = [test for test in reversed(tests) if tail_call is None or test.step > tail_call]
    telling = [test for test in latest if test.topic in (Topic.VALUE, Topic.ENTRY)][:_MOST_CANDIDATES]
    for more_turns in (0, 1):
        for test in telling:
            if trials.ends_differently(test, more_turns):
                return test.step
    if tail_call is not None:
        return tail_call
    others = [test for test in latest if test.topic in (Topic.ROUTINE, Topic.CONSTANTS)][:_MOST_CANDIDATES]
    return next((test.step for test in others if trials.ends_differently(test, 0)), trace.last)
