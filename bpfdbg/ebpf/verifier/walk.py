"""Follows every path, in the order in which Linux does, so that the first refusal is the one that it would report."""

import contextlib
import gc
from collections.abc import Callable, Iterator

from bpfdbg.ebpf.instructions import Callee, Kind
from bpfdbg.ebpf.verifier import branching, computing, functions, helper_calls, memory
from bpfdbg.ebpf.verifier.checkpoints import Pruner
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.functions import ENDED
from bpfdbg.ebpf.verifier.refusals import GivingUpError, RefusalError
from bpfdbg.ebpf.verifier.state import State
from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.ebpf.verifier.survey import Survey

MAX_STEPS = 1_000_000
MAX_WAITING = 8192
"""Of paths that have branched off and are yet to be followed."""
_PROGRESS_INTERVAL = 1 << 13
_TRAIL_INTERVAL = 1 << 16
"""A path forgets its trail this often, which bounds the memory that a long loop takes."""

Rule = Callable[[Survey, State, WalkStep], State | None]
"""Moves a state past an instruction, and gives the other path if there are two."""
Progress = Callable[[int], None]

_RULES: dict[Kind, Rule] = {
    Kind.COMPUTE: computing.compute,
    Kind.SWAP: computing.swap,
    Kind.WIDE_LOAD: computing.load_wide,
    Kind.LOAD: memory.load,
    Kind.STORE: memory.store,
    Kind.ATOMIC: memory.atomic,
    Kind.PACKET_LOAD: helper_calls.load_from_packet,
    Kind.JUMP: branching.jump,
    Kind.BRANCH: branching.branch,
    Kind.CALL: helper_calls.call_helper,
}
_JUMPING = (Kind.JUMP, Kind.BRANCH, Kind.MAY_JUMP, Kind.CALL, Kind.EXIT)
"""What counts as a jump when checkpoints are spaced out."""


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """A long walk makes millions of values and hardly any cycles. Looking for those would double its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class PathWalk:
    def __init__(self, survey: Survey, progress: Progress | None = None) -> None:
        self.survey = survey
        self.steps = 0
        self.limit = MAX_STEPS
        self.watchers: dict[int, Callable[[State], None]] = {}
        """Each is shown the states that reach its pc."""
        self._progress = progress
        self._jumps = 0
        self._waiting: list[State] = []
        self.pruner = Pruner(survey)
        meeting_points = survey.flow.meeting_points()
        self._plan = {
            pc: (step, self._rule_for(step), pc in meeting_points, step.op.kind in _JUMPING)
            for pc, step in survey.flow.steps.items()
        }

    def _rule_for(self, step: WalkStep) -> Rule:
        kind = step.op.kind
        if step.flaw:
            return _refuse
        if kind is Kind.COMPUTE and step.op.operator in ("=", "neg"):
            return computing.move if step.op.operator == "=" else computing.negate
        if kind is Kind.CALL and step.src == Callee.FUNCTION:
            return functions.call_function
        if kind is Kind.MAY_JUMP:
            return self._may_jump
        if kind is Kind.EXIT:
            return self._leave
        return _RULES[kind]

    def refusals(self) -> Iterator[tuple[RefusalError, State]]:
        """Each with the state that it stopped. The other paths go on, until the limit is passed."""
        done: set[int] = set()
        start: int | None = self.survey.flow.entry.start
        while start is not None:
            self._waiting.append(functions.first_state(self.survey, start))
            while self._waiting and self.steps <= self.limit:
                state = self._waiting.pop()
                try:
                    self._follow(state)
                except RefusalError as refusal:
                    yield refusal, state
                state.marks.close_path()
            done.add(start)
            start = min(self.survey.global_functions - done, default=None)

    def _follow(self, state: State) -> None:
        survey, plan, watchers = self.survey, self._plan, self.watchers
        pc = state.pc
        try:
            while pc != ENDED:
                step, rule, is_meeting_point, is_jump = plan[pc]
                self.steps += 1
                if self.steps > self.limit:
                    raise self._giving_up(state)
                if not self.steps % _PROGRESS_INTERVAL:
                    self._now_and_then(state)
                if is_meeting_point and self.pruner.prunes(state, self._jumps, self.steps):
                    return
                state.current = pc
                if pc in watchers:
                    watchers[pc](state)
                state.trail = (pc, state.depth, tuple(state.registers), state.trail)
                state.pc = step.following
                if is_jump:
                    self._jumps += 1
                other = rule(survey, state, step)
                if other:
                    self._postpone(other)
                pc = state.pc
                if pc != step.following:
                    state.events += 1
        except RefusalError as refusal:
            refusal.pc = pc
            raise

    def _giving_up(self, state: State) -> GivingUpError:
        # A path's level is the number of checkpoints that it left itself.
        by_one_path = 4 * state.marks.level >= self.pruner.made
        return GivingUpError(Cause.TOO_COMPLEX, f"the verifier gives up after {MAX_STEPS:,} steps", by_one_path)

    def _now_and_then(self, state: State) -> None:
        if self._progress:
            self._progress(self.steps)
        if not self.steps % _TRAIL_INTERVAL:
            state.trail = None

    def _postpone(self, state: State) -> None:
        state.marks.open_paths += 1
        state.events += 1
        self._waiting.append(state)
        if len(self._waiting) > MAX_WAITING:
            self.limit = 0
            raise GivingUpError(Cause.TOO_COMPLEX, f"one path passes more than {MAX_WAITING:,} undecided branches")

    def _may_jump(self, survey: Survey, state: State, step: WalkStep) -> State:
        staying = state.copy()
        staying.laps += 1
        self.pruner.widen(staying, step.pc, state.laps)
        state.pc = step.target
        return staying

    def _leave(self, survey: Survey, state: State, step: WalkStep) -> None:
        was_callback = state.invocation.is_callback
        functions.leave(survey, state, step)
        if was_callback:
            self.pruner.widen(state, state.pc, state.laps)


def _refuse(survey: Survey, state: State, step: WalkStep) -> None:
    assert step.flaw
    raise step.flaw
