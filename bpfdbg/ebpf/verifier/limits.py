"""The limits that Linux checks on the whole program, whether or not a path comes up against them."""

import math

from bpfdbg.ebpf.instructions import LONG_JUMP, MAX_FRAMES, STACK_SIZE, Kind
from bpfdbg.ebpf.verifier.declarations import returns_number
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.refusals import RefusalError, UnmodelledError
from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.ebpf.verifier.survey import Survey

_FRAME_ALIGNMENT = 16
_TAIL_CALL_ROOM = 256
_JUMP_REACH = (1 << 15) - 1
_GROWING = (Kind.CALL, Kind.PACKET_LOAD, Kind.MAY_JUMP)
_MOST_GROWTH = 24
"""The slots that one instruction may become."""


def _is_tail_call(step: WalkStep) -> bool:
    return step.helper_name == "tail_call"


def check_early_exits(survey: Survey) -> None:
    """A tail call or a legacy packet load may leave a function with a number, which its BTF has to allow."""
    for start in survey.flow.starts[1:]:
        function = survey.program.function_at(start)
        for step in survey.flow.body(start):
            if (_is_tail_call(step) or step.op.kind is Kind.PACKET_LOAD) and not returns_number(function):
                what = "a tail call" if _is_tail_call(step) else "a legacy packet load"
                message = f"{what} may stand in a function only if BTF says that the function returns an int"
                remedy = "make the function `__always_inline`, or let it return `int` and compile with `-g`"
                raise RefusalError(Cause.OTHER, message, remedy, pc=step.pc)


def check_chains(survey: Survey) -> None:
    """The depth and the stack of every chain of calls, once the walk has learnt each function's stack size."""
    bodies = {start: survey.flow.body(start) for start in survey.flow.starts}
    calls = {start: [step for step in body if step.names_function] for start, body in bodies.items()}
    seen: set[tuple[int, int, int]] = set()

    def size(start: int) -> int:
        return math.ceil(survey.stack_sizes[start] / _FRAME_ALIGNMENT) * _FRAME_ALIGNMENT

    def descend(chain: list[int], pc: int) -> None:
        start = chain[-1]
        total = sum(map(size, chain))
        if (start, len(chain), total) in seen:
            return
        seen.add((start, len(chain), total))
        sizes = " + ".join(f"{size(each)} in {survey.program.function_at(each).name}" for each in chain)
        if len(chain) > MAX_FRAMES:
            message = f"calls may be nested more than {MAX_FRAMES} deep"
            raise RefusalError(Cause.TOO_COMPLEX, message, "make some functions `__always_inline`", pc=pc)
        if total - size(start) >= _TAIL_CALL_ROOM and any(map(_is_tail_call, bodies[start])):
            message = f"the callers of a function with a tail call must use under {_TAIL_CALL_ROOM} bytes of stack"
            raise RefusalError(Cause.STACK_RANGE, f"{message}: {sizes}", "move variables to a per-CPU array", pc=pc)
        if total > STACK_SIZE:
            message = f"these calls need {total} bytes of stack together, of {STACK_SIZE}: {sizes}"
            raise RefusalError(Cause.STACK_RANGE, message, "move large variables to a per-CPU array", pc=pc)
        for call in calls[start]:
            descend([*chain, call.target], call.pc)

    descend([survey.flow.entry.start], survey.flow.entry.start)


def check_jump_room(survey: Survey) -> None:
    """Linux replaces some instructions by several, and refuses a program in which a jump can then not reach."""
    steps = survey.flow.steps
    if len(steps) * _MOST_GROWTH < _JUMP_REACH:
        return
    positions = {}
    position = 0
    for pc, step in steps.items():
        positions[pc] = position
        may_grow = step.op.kind in _GROWING or step.op.operator in ("/", "%") or survey.is_rewritten(pc)
        position += _MOST_GROWTH if may_grow else step.following - pc
    for pc, step in steps.items():
        is_short_jump = step.is_jump and step.op.code != LONG_JUMP
        if is_short_jump and abs(positions[step.target] - positions[pc]) >= _JUMP_REACH:
            raise UnmodelledError(f"how Linux expands instructions, which may put the jump at {pc} out of reach")
