"""Runs the packet again with something changed, on forks of the maps and with a host that says nothing.

The trials that one object makes share a budget of steps, so an endless loop on another path costs little.
"""

from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import Unseen
from bpfdbg.ebpf.debugging.filter import EbpfFilter
from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.engine.effects import Area, MapUse, Pointee
from bpfdbg.ebpf.engine.interpreter import Interpreter
from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.explaining.comparisons import BranchTest, Topic
from bpfdbg.ebpf.instructions import FRAME_POINTER, Instruction, Kind
from bpfdbg.errors import BpfdbgError

_BUDGET = 60_000
_LONGEST_TRIAL = 10_000
_MOST_TESTS_OF_AN_ENTRY = 8
_FILLINGS = (b"\0", b"\1", b"\xff")
"""What a made-up entry may be full of."""


class Rerun(NamedTuple):
    path: list[int]
    result: int
    passed: bool


class Trials:
    def __init__(self, trace: EbpfTrace, filter: EbpfFilter) -> None:
        self._trace = trace
        self._interpreter = Interpreter(trace.program, filter.type, filter.host.quiet())
        self._budget = _BUDGET

    def differs(self, result: int, passed: bool) -> bool:
        """From the real verdict."""
        return result != self._trace.result if self._trace.attach.by_whole_result else passed != self._trace.passed

    def rerun(self, packet: Packet) -> Rerun | None:
        """None unless it comes to a result."""
        view = self._trace.attach.view(packet)
        if isinstance(view, Unseen):
            return None
        run = self._interpreter.begin(view, self._trace.world_at(0))
        path = list(self._steps(run))
        verdict = self._verdict(run)
        return Rerun(path, *verdict) if verdict else None

    def ends_differently(self, test: BranchTest, more_turns: int) -> bool:
        """Whether the verdict changes if that branch goes the other way, and so many later ones may too."""
        return any(self._has_other_verdict(run) for run, _ in self._turned(test, more_turns, frozenset()))

    def entry_is_beside_the_point(self, test: BranchTest) -> bool:
        """Whether the packet would fare alike if the look-up that missed there had found something.

        The tests that only an entry leads to may go either way, since nothing tells what it would hold.
        """
        trace = self._trace
        own = frozenset(trace.path())
        has_ended = False
        for run, path in self._turned(test, _MOST_TESTS_OF_AN_ENTRY, own):
            if self._verdict(run) is None:
                continue
            has_ended = True
            is_changed = run.packet.data != trace.recording.outcome.output
            does_more = any(_has_effect(trace.program.instructions[pc]) for pc in set(path) - own)
            if self._has_other_verdict(run) or (trace.passed and (is_changed or does_more)):
                return False
        return has_ended and self._budget > 0

    def _turned(self, test: BranchTest, more_turns: int, fixed: frozenset[int]) -> Iterator[tuple[Run, list[int]]]:
        """The runs that go the other way at that branch, each with its path from there."""
        pc = self._trace.pc(test.step)
        if_true, if_false = self._trace.program.instructions[pc].successors(pc)
        for run in self._states(test) if if_true != if_false else ():
            run.pc = if_false if test.holds else if_true
            yield from self._endings(run, [], more_turns, fixed)

    def _states(self, test: BranchTest) -> Iterator[Run]:
        """With what the other way takes for granted: the value that was wanted, or an entry where there was none."""
        recording = self._trace.recording
        if self._budget <= 0:
            return
        if test.topic is Topic.ENTRY and not test.value and test.call is not None:
            use = next(effect for effect in recording[test.call].effects if isinstance(effect, MapUse))
            for filling in _FILLINGS:
                run = recording.fork(test.step)
                content = filling * run.world.map(use.map).value_size
                _put(run, test.holders, run.allocate(Pointee(Area.VALUE, 0, use.map), "a made-up entry", content))
                yield run
            return
        run = recording.fork(test.step)
        if test.constant is not None and test.is_mismatch:
            _put(run, test.holders, test.constant)
        yield run

    def _endings(self, run: Run, path: list[int], turns: int, fixed: frozenset[int]) -> Iterator[tuple[Run, list[int]]]:
        """The run once it has stopped, and those that turn so many of its branches, but none that is `fixed`."""
        instructions = self._trace.program.instructions
        before_branch: Run | None = None
        for pc in self._steps(run):
            if before_branch:
                if_true, if_false = instructions[before_branch.pc].successors(before_branch.pc)
                before_branch.pc = if_true if pc == if_false else if_false
                yield from self._endings(before_branch, path.copy(), turns - 1, fixed)
            path.append(pc)
            op = instructions[pc].op
            may_turn = turns > 0 and pc not in fixed and op is not None and op.kind is Kind.BRANCH
            before_branch = run.fork() if may_turn else None
        yield run, path

    def _has_other_verdict(self, run: Run) -> bool:
        verdict = self._verdict(run)
        return verdict is not None and self.differs(*verdict)

    def _steps(self, run: Run) -> Iterator[int]:
        """The pc of each, just before it runs. They stop early at anything that is not modelled."""
        for _ in range(_LONGEST_TRIAL):
            if run.ended or self._budget <= 0 or not 0 <= run.pc < len(self._trace.program.instructions):
                return
            self._budget -= 1
            yield run.pc
            try:
                self._interpreter.advance(run, self._interpreter.stepping, run.steps + 1)
            except BpfdbgError:
                return

    def _verdict(self, run: Run) -> tuple[int, bool] | None:
        result = self._interpreter.result_of(run) if run.ended else None
        return None if result is None else (result, self._trace.attach.passes(result, run.packet.length))


def _has_effect(instruction: Instruction) -> bool:
    """It calls something, or may write something other than the stack."""
    kind = instruction.op.kind if instruction.op else None
    return kind is Kind.CALL or (kind in (Kind.STORE, Kind.ATOMIC) and instruction.dst != FRAME_POINTER)


def _put(run: Run, registers: tuple[int, ...], value: int) -> None:
    run.registers = tuple(value if index in registers else each for index, each in enumerate(run.registers))
