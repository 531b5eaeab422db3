"""Moving through a trace by source line, over calls, whether those are real or inlined.

A stop is a step and a level: the number of inlined functions that begin at that step and are not entered yet. So
stopping on `x = helper();` shows that line, although its first instruction belongs to `helper`.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from bpfdbg.ebpf.debugging.trace import EbpfTrace, StackFrame

LineStop = tuple[int, int]


class _Sight(NamedTuple):
    """A step as seen from one function, to which whatever it calls is part of the calling line."""

    line: Hashable
    """None where the compiler gave none."""
    level: int | None
    """None inside a real call, where no stop can be shown as that line."""


def _identity(frame: "StackFrame") -> Hashable:
    """What tells one function, or one inlined copy of it, from another."""
    return frame.source.scopes[0] if frame.source.scopes else frame.source.function


def _seen(trace: "EbpfTrace", step: int, home: list[Hashable]) -> _Sight:
    """`home` is the function that the user is in, with its callers, outermost first."""
    stack = trace.stack(step)[::-1]
    shared = 0
    while shared < min(len(home), len(stack)) and _identity(stack[shared]) == home[shared]:
        shared += 1
    depth = max(shared - 1, 0)  # after a tail call nothing is shared, and the new program takes the old one's place
    frame = stack[depth]
    line = (depth, frame.source.file, frame.source.line) if frame.source.line else None
    level = len(stack) - 1 - depth
    return _Sight(line, level if level == frame.level else None)


def _home(trace: "EbpfTrace", step: int | None, level: int) -> list[Hashable]:
    """Between packets, the user is in the program's own function."""
    if step is None:
        return []
    return [_identity(frame) for frame in reversed(trace.stack(step, level))]


def following_line(trace: "EbpfTrace", step: int | None, level: int) -> LineStop | None:
    """From before the packet if there is no step. None if the packet ends first."""
    home = _home(trace, step, level)
    current = None if step is None else _seen(trace, step, home).line
    for later in range(0 if step is None else step + 1, trace.last + 1):
        sight = _seen(trace, later, home)
        if sight.line not in (None, current) and sight.level is not None:
            return later, sight.level
    return None


def previous_line(trace: "EbpfTrace", step: int | None, level: int) -> LineStop | None:
    """The start of the line before. From after the packet if there is no step. None if the packet began with this."""
    home = _home(trace, step, level)
    current = None if step is None else _seen(trace, step, home).line
    found = None
    wanted = None
    for earlier in reversed(range(trace.last + 1 if step is None else step)):
        sight = _seen(trace, earlier, home)
        if sight.line is None or (wanted is None and sight.line == current):
            continue
        if wanted not in (None, sight.line):
            break
        wanted = sight.line
        if sight.level is not None:
            found = (earlier, sight.level)
    return found
