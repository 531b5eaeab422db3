"""Which comparison decided a verdict.

It is one whose other outcome would have changed the verdict, as a trial run shows. Of several it is the last, unless an
earlier one was a nearer miss: a TCP packet fails `tcp port 80 or arp` for its port, not for not being ARP. Where no one
comparison would do, it is one that would together with a second.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from bpfdbg.capture.attach import PACKETS
from bpfdbg.classic.analysis.flow import constant_result, leading_to
from bpfdbg.classic.analysis.origins import Provenance
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.interpreter import Snapshot
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.isa.opcodes import JEQ_K, JEQ_X
from bpfdbg.errors import BpfdbgError

_BUDGET = 20_000
"""Steps of trial runs."""


class Decision(NamedTuple):
    step: int
    """A branch; or the last step, if that itself made the result or nothing could have changed it."""
    is_enough: bool
    """Whether the verdict hangs on that step alone."""


def decision(provenance: Provenance, filter: ClassicFilter) -> Decision:
    trace = provenance.trace
    is_computed = constant_result(trace.instruction(trace.last)) is None
    if trace.fault or (is_computed and provenance.operand(trace.last).name):
        return Decision(trace.last, True)
    reruns = Reruns(trace, filter)
    candidates = list(reruns.turning_points(trace))
    is_of_packets = filter.attach.inputs is PACKETS
    if is_of_packets:  # a test of a flag only passes on what an earlier test found
        candidates.sort(key=lambda step: not _looks_at_the_packet(provenance, step))
    for more_turns in (0, 1):
        for step in candidates:
            if reruns.ends_differently(trace, step, more_turns):
                rivals = _nearer_misses(provenance, step, candidates) if is_of_packets else []
                nearest = next((each for each in rivals if reruns.ends_differently(trace, each, more_turns)), step)
                return Decision(nearest, more_turns == 0)
    return Decision(candidates[0] if candidates else trace.last, False)


def nearness(provenance: Provenance, step: int) -> tuple[int, int] | None:
    """How far into the packet's headers a comparison looks, and how many leading bytes of the two values agree.

    A filter gets to an inner header only when the outer ones are right. None unless it compares a field.
    """
    trace = provenance.trace
    bits = provenance.held("A", step).bits
    if bits is None or trace.holds(step) is None or not provenance.reading(bits.span, bits.mask).is_one_field:
        return None
    offset = len(trace.view.head) + bits.span.start
    layer = sum(each.offset <= offset for each in provenance.dissection.layers)
    if trace.instruction(step).code not in (JEQ_K, JEQ_X):
        return layer, 0
    difference = trace.history[step].a ^ trace.compared_with(step)
    differing_bytes = (difference.bit_length() + 7) // 8
    return layer, max(len(bits.span) - differing_bytes, 0)


def _looks_at_the_packet(provenance: Provenance, step: int) -> bool:
    return bool(provenance.held("A", step).name or provenance.operand(step).name)


def _nearer_misses(provenance: Provenance, step: int, candidates: list[int]) -> list[int]:
    """The earlier comparisons that missed by less than the one at this step, nearest first."""
    trace = provenance.trace

    def miss(at: int) -> tuple[int, int] | None:
        is_match = trace.instruction(at).code in (JEQ_K, JEQ_X) and trace.holds(at)
        return None if is_match else nearness(provenance, at)

    own = miss(step)
    if own is None:
        return []
    nearer = {each: near for each in candidates if each < step and (near := miss(each)) and near > own}
    return sorted(nearer, key=nearer.__getitem__, reverse=True)


class Reruns:
    """Runs the packet again with some branches forced the other way, or with another value in A."""

    def __init__(self, trace: ClassicTrace, filter: ClassicFilter) -> None:
        self._trace = trace
        self._filter = filter.on_trial(trace.program)
        self._hopeful = leading_to(trace.program, self._differs)
        self._budget = _BUDGET

    def _differs(self, result: int) -> bool:
        attach = self._filter.attach
        trace = self._trace
        if attach.by_whole_result:
            return result != trace.result
        return attach.passes(result, trace.view.length) != trace.passed

    def turning_points(self, trace: ClassicTrace) -> Iterator[int]:
        """The steps whose other way has a path to another verdict, last first."""
        for step in reversed(range(trace.last)):
            other = _other_way(trace, step)
            if other in self._hopeful and other != trace.history[step + 1].pc:
                yield step

    def ends_differently(self, trace: ClassicTrace, step: int, more_turns: int) -> bool:
        turned = self._turned(trace, step)
        if turned is None:
            return False
        if self._is_reversed(turned):
            return True
        if not more_turns:
            return False
        later = self.turning_points(turned)
        return any(self.ends_differently(turned, each, more_turns - 1) for each in later)

    def ends_differently_if_matching(self, step: int, is_meant: Callable[[ClassicTrace, int], bool]) -> bool:
        """Whether the verdict changes if that comparison holds, and so does each later one that `is_meant` picks."""
        trace = self._trace
        while (turned := self._turned(trace, step)) is not None:
            if self._is_reversed(turned):
                return True
            trace = turned
            meant = (each for each in range(trace.last) if trace.holds(each) is False and is_meant(trace, each))
            step = next(meant, trace.last)
        return False

    def ends_differently_with(self, step: int, a: int) -> bool:
        """Whether the verdict changes if A holds that value just before the step."""
        turned = self._run_from(self._trace.history[step]._replace(a=a))
        return turned is not None and self._is_reversed(turned)

    def _is_reversed(self, turned: ClassicTrace) -> bool:
        return self._differs(turned.result) and not turned.fault

    def _turned(self, trace: ClassicTrace, step: int) -> ClassicTrace | None:
        other = _other_way(trace, step)
        return None if other is None else self._run_from(trace.history[step]._replace(pc=other))

    def _run_from(self, state: Snapshot) -> ClassicTrace | None:
        if self._budget <= 0:
            return None
        try:
            turned = self._filter.trace_from(self._trace.view, state)
        except BpfdbgError:  # an endless loop or an undefined opcode on a path that the packet does not take
            self._budget = 0
            return None
        self._budget -= len(turned.history)
        return turned


def _other_way(trace: ClassicTrace, step: int) -> int | None:
    """Where the branch at this step did not go; None if it is no branch."""
    holds = trace.holds(step)
    if holds is None:
        return None
    if_true, if_false = trace.targets(step)
    return if_false if holds else if_true
