"""The shape of a program: its functions and its jumps.

These are Linux's first checks. They refuse jumps that leave their function, and code that nothing reaches.
"""

import bisect
from collections.abc import Iterator

from bpfdbg.ebpf.instructions import Instruction, Kind
from bpfdbg.ebpf.program import Entry, Program
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.refusals import RefusalError
from bpfdbg.ebpf.verifier.steps import WalkStep, prepared

MAX_FUNCTIONS = 256


class Flow:
    def __init__(self, program: Program, entry: Entry) -> None:
        self.entry = entry
        self.steps = {step.pc: step for step in _steps(program, entry)}
        self.after = {pc: step.successors for pc, step in self.steps.items()}
        self.before: dict[int, list[int]] = {pc: [] for pc in self.steps}
        for pc, followers in self.after.items():
            for following in followers:
                self.before.setdefault(following, []).append(pc)
        self.starts = self._function_starts()
        self.ways_out = {start: self._ways_out(start) for start in self.starts}
        """For each function, the pcs at which it may return."""
        for start in self.starts:
            self._check_function(start)

    def end_of(self, start: int) -> int:
        following = bisect.bisect(self.starts, start)
        return self.starts[following] if following < len(self.starts) else self.entry.end

    def body(self, start: int) -> list[WalkStep]:
        return [self.steps[pc] for pc in range(start, self.end_of(start)) if pc in self.steps]

    def _ways_out(self, start: int) -> set[int]:
        return {step.pc for step in self.body(start) if step.op.kind is Kind.EXIT or step.helper_name == "tail_call"}

    def _function_starts(self) -> list[int]:
        starts = {self.entry.start}
        for step in self.steps.values():
            if not step.names_function:
                continue
            if step.target not in self.steps:
                raise _bad_flow(f"this names a function at {step.target}, where no instruction starts", step.pc)
            starts.add(step.target)
            if len(starts) > MAX_FUNCTIONS:
                message = f"the program has more than {MAX_FUNCTIONS} functions"
                raise RefusalError(Cause.TOO_COMPLEX, message, "inline some, or split it with tail calls", pc=step.pc)
        return sorted(starts)

    def _check_function(self, start: int) -> None:
        body = self.body(start)
        end = self.end_of(start)
        for step in body:
            if step.is_jump and not start <= step.target < end:
                whole = "program" if len(self.starts) == 1 else "function"
                raise _bad_flow(f"this jumps to {step.target}, outside the {whole} ({start} to {end - 1})", step.pc)
        if body[-1].op.kind not in (Kind.EXIT, Kind.JUMP):
            raise _bad_flow("the last instruction is neither an exit nor a jump, so a run may fall off", body[-1].pc)

    def check_reach(self, allows_loops: bool) -> None:
        """Depth first. `path` has the pcs on the way here, each with the exits from it that are yet to be tried."""
        finished: set[int] = set()
        path = {self.entry.start: self._exits(self.entry.start)}
        while path:
            pc = next(reversed(path))
            following = next(path[pc], None)
            if following is None:
                finished.add(path.popitem()[0])
            elif following not in self.steps:
                raise _bad_flow(f"this jumps to {following}, the second half of a wide load", pc)
            elif following in path and not allows_loops:
                message = f"this goes back to {following}, and the strict rules allow no loop"
                raise RefusalError(Cause.UNBOUNDED_LOOP, message, "unroll the loop with `#pragma unroll`", pc=pc)
            elif following not in finished and following not in path:
                path[following] = self._exits(following)
        for pc in self.steps:
            if pc not in finished:
                raise _bad_flow("no path reaches this instruction", pc)

    def _exits(self, pc: int) -> Iterator[int]:
        step = self.steps[pc]
        yield from step.successors
        if step.names_function:
            yield step.target

    def meeting_points(self) -> set[int]:
        """Where a path is compared with earlier ones."""
        points = set()
        for step in self.steps.values():
            if step.is_jump or step.names_function:
                points.add(step.target)
            if step.op.kind in (Kind.BRANCH, Kind.MAY_JUMP) or step.calls_back or step.names_function:
                points.add(step.pc)
            if step.op.kind is Kind.CALL or step.names_function:
                points.add(step.following)
        return points


def _steps(program: Program, entry: Entry) -> Iterator[WalkStep]:
    if entry.start == entry.end:
        raise RefusalError(Cause.BAD_FLOW, "the program has no instructions")
    pc = entry.start
    while pc < entry.end:
        step = prepared(program.instructions[pc], pc)
        if step.op.kind is Kind.WIDE_LOAD and not _has_second_half(program, entry, pc):
            raise RefusalError(Cause.OTHER, "this wide load lacks a second half with only an immediate", pc=pc)
        yield step
        pc = step.following


def _has_second_half(program: Program, entry: Entry, pc: int) -> bool:
    if pc + 1 == entry.end:
        return False
    second = program.instructions[pc + 1]
    return second == Instruction(0, immediate=second.immediate)


def _bad_flow(message: str, pc: int) -> RefusalError:
    return RefusalError(Cause.BAD_FLOW, message, pc=pc)
