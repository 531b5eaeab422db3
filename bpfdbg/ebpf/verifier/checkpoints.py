"""Pruning. A path leaves checkpoints behind, and ends early where one of them covers it.

How often a checkpoint is made and how long it is kept decide how many steps a program takes, and so whether it stays
under the limit. Both follow what Linux is seen to do.
"""

from bpfdbg.ebpf.instructions import Kind
from bpfdbg.ebpf.verifier.covering import Checkpoint, Rigour, StateComparison
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.liveness import Spot
from bpfdbg.ebpf.verifier.marks import Marks
from bpfdbg.ebpf.verifier.places import UNTRACED
from bpfdbg.ebpf.verifier.refusals import GivingUpError
from bpfdbg.ebpf.verifier.state import State
from bpfdbg.ebpf.verifier.survey import Survey
from bpfdbg.ebpf.verifier.values import ANY_SCALAR, Scalar

# What must lie between a checkpoint and the next for that to be worth its cost.
_MIN_JUMPS = 2
_MIN_STEPS = 8
_MIN_JUMPS_IN_LOOPS = 20
_MIN_STEPS_IN_LOOPS = 100
_MAX_EVENTS = 40

# How often a checkpoint may fail to match before it is dropped.
_MISSES_PER_HIT = 3
_MISSES_AT_LOOP_HEADS = 64


class Pruner:
    def __init__(self, survey: Survey) -> None:
        steps = survey.flow.steps.values()
        self.loop_heads = {step.pc for step in steps if step.op.kind is Kind.MAY_JUMP or step.calls_back}
        """Of loops that a helper or the kernel counts. One is followed until a turn brings nothing new."""
        self._comparison = StateComparison(survey.live, survey.strict)
        self._kept: dict[Spot, list[Checkpoint]] = {}
        """Newest first."""
        self.made = 0
        self.pruned = 0
        self._last_jumps = 0
        self._last_steps = 0

    def _at(self, state: State, pc: int) -> list[Checkpoint]:
        return self._kept.setdefault((state.invocation, pc), [])

    def prunes(self, state: State, jumps: int, steps: int) -> bool:
        """Whether a checkpoint covers the state. If none does, the state leaves one of its own when that is due."""
        at_loop_head = state.pc in self.loop_heads
        is_forced = at_loop_head or state.events > _MAX_EVENTS
        jumps_since = jumps - self._last_jumps
        steps_since = steps - self._last_steps
        is_due = is_forced or (jumps_since >= _MIN_JUMPS and steps_since >= _MIN_STEPS)
        is_due_in_loop = is_forced or jumps_since >= _MIN_JUMPS_IN_LOOPS or steps_since >= _MIN_STEPS_IN_LOOPS
        kept = self._at(state, state.pc)
        for checkpoint in kept.copy():
            is_open = checkpoint.marks.open_paths > 0
            if self._matches(checkpoint, state, at_loop_head):
                self._prune(checkpoint, state)
                return True
            if is_open and not is_due_in_loop:  # this path left it, and so is in a loop
                is_due = False
            if is_due:
                checkpoint.misses += 1
            patience = _MISSES_AT_LOOP_HEADS if at_loop_head and is_open else _MISSES_PER_HIT
            if checkpoint.misses > patience * (checkpoint.hits + 1):
                kept.remove(checkpoint)
        if is_due:
            kept.insert(0, _left_by(state))
            self.made += 1
            self._last_jumps = jumps
            self._last_steps = steps
        return False

    def _matches(self, checkpoint: Checkpoint, state: State, at_loop_head: bool) -> bool:
        earlier = checkpoint.state
        marks = checkpoint.marks
        if not marks.open_paths:
            rigour = Rigour.NEEDED if marks.is_final else Rigour.WITHIN
            return self._comparison.covers(checkpoint, state, rigour)
        if at_loop_head and earlier.laps != state.laps:
            return self._comparison.covers(checkpoint, state, Rigour.WITHIN)
        looks_stuck = earlier.registers == state.registers and earlier.laps == state.laps
        if looks_stuck and self._comparison.covers(checkpoint, state, Rigour.SAME):
            raise GivingUpError(Cause.UNBOUNDED_LOOP, "a turn of this loop changes nothing that the verifier knows")
        return False

    def _prune(self, checkpoint: Checkpoint, state: State) -> None:
        self.pruned += 1
        checkpoint.hits += 1
        state.leg.inherit(checkpoint.marks)
        if awaited := checkpoint.marks.awaited():
            state.marks.return_to(state.leg, checkpoint.marks, awaited)

    def widen(self, state: State, pc: int, laps: int) -> None:
        """Forgets each number that changed since the turn before `laps` of the loop at `pc`, if none relied on it."""
        turns = (each for each in self._at(state, pc) if each.marks.open_paths and each.state.laps < laps)
        last = next(turns, None)
        if last is None:
            return
        before = dict(last.state.values())
        for place, value in list(state.values()):
            old = before.get(place)
            is_relied_on = last.marks.relied_on & (place | UNTRACED)
            if is_relied_on or type(value) is not Scalar or type(old) is not Scalar:
                continue
            if (value.number, value.delta, bool(value.link)) != (old.number, old.delta, bool(old.link)):
                state.put(place, ANY_SCALAR)


def _left_by(state: State) -> Checkpoint:
    state.marks = Marks(state.leg)
    state.sources = {}
    state.events = 0
    kept = state.copy()
    kept.trail = None
    return Checkpoint(kept)
