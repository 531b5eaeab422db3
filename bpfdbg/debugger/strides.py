"""Ways to move within a packet. Each only says where it would land; the `Timeline` goes there."""

from collections.abc import Callable

from bpfdbg.machine.places import Where, spots_of
from bpfdbg.machine.protocols import Trace

Landing = tuple[int, int]
"""A step, and a level as in a Halt."""
Stride = Callable[[Trace, int | None, int, bool], Landing | None]
"""Takes and gives what `Trace.next_line` does."""


def by_line(trace: Trace, step: int | None, level: int, forwards: bool) -> Landing | None:
    return trace.next_line(step, level, forwards)


def by_instruction(trace: Trace, step: int | None, level: int, forwards: bool) -> Landing | None:
    """A call, with all that it runs, counts as one instruction."""
    if step is None:
        return (0 if forwards else trace.last), 0
    depth = trace.depth(step)
    steps = range(step + 1, trace.last + 1) if forwards else reversed(range(step))
    return next(((each, 0) for each in steps if trace.depth(each) <= depth), None)


def to_the_call(trace: Trace, step: int | None, level: int, forwards: bool) -> Landing:
    """Backwards only. The program's own function has no call, so there it is the first instruction."""
    start = step or 0
    depth = trace.depth(start)
    return next((each for each in reversed(range(start)) if trace.depth(each) < depth), 0), 0


def out_of(frame: int) -> Stride:
    """Forwards only: to where the function of that frame has been left, or else to the end of the packet."""

    def functions(trace: Trace, step: int) -> list[str]:
        return [each.function for each in reversed(trace.active_calls(step))]

    def onwards(trace: Trace, step: int | None, level: int, forwards: bool) -> Landing | None:
        start = step or 0
        outermost_first = functions(trace, start)
        inside = outermost_first[: len(outermost_first) - level - frame]
        if len(inside) > 1:
            for later in range(start + 1, trace.last):
                if functions(trace, later)[: len(inside)] != inside:
                    return later, 0
        return trace.last, 0

    return onwards


def past_loops(stride: Stride) -> Stride:
    """Forwards only: repeats the stride until it is further on in the function, or out of it."""

    def onwards(trace: Trace, step: int | None, level: int, forwards: bool) -> Landing | None:
        landing = stride(trace, step, level, True)
        if step is None:
            return landing
        while landing and trace.pc(landing[0]) <= trace.pc(step) and trace.depth(landing[0]) >= trace.depth(step):
            landing = stride(trace, *landing, True)
        return landing

    return onwards


def up_to(where: Where) -> Stride:
    """Forwards only: to that place, or to where the current function returns if that comes first."""
    levels = dict(spots_of(where))

    def onwards(trace: Trace, step: int | None, level: int, forwards: bool) -> Landing | None:
        depth = trace.depth(step or 0)
        first = 0 if step is None else step + 1
        for later in range(first, trace.last + 1):
            pc = trace.pc(later)
            if pc in levels or trace.depth(later) < depth or later == trace.last:
                return later, levels.get(pc, 0)
        return None

    return onwards
