"""The source around a stop, with the same marks as the instructions have."""

import os
import textwrap
from collections.abc import Sequence

from bpfdbg.ebpf.debugging.lines import frames_at, line_near, source_line, texts_of
from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.display import c_source
from bpfdbg.ebpf.program import Program
from bpfdbg.machine.places import SourceLine, spots_of
from bpfdbg.machine.stops import Breakpoint, Halt, Stop
from bpfdbg.render.panels import recent_steps
from bpfdbg.text.styled import Line

_TAB = 4


def nearest_line(trace: EbpfTrace, halt: Halt) -> SourceLine | None:
    """Where an instruction has no line, the last one that its function was on."""
    function = trace.program.function_at(trace.pc(halt.step))
    if line := line_near(trace.program, trace.pc(halt.step), halt.level):
        return line
    earlier = (trace.pc(step) for step in reversed(recent_steps(halt)))
    lines = (source_line(trace.program, pc) for pc in earlier if function.start <= pc < function.end)
    return next(filter(None, lines), None)


def source(trace: EbpfTrace, halt: Halt, here: SourceLine, stops: Sequence[Stop], height: int) -> list[Line]:
    program = trace.program
    texts = texts_of(program, here.file)
    texts.setdefault(here.number, here.text)
    numbers = sorted(texts)
    start = max(0, min(numbers.index(here.number) - (height - 1) // 2, len(numbers) - height))
    shown = numbers[start : start + height]
    rows = textwrap.dedent("\n".join(texts[number].expandtabs(_TAB) for number in shown)).split("\n")
    path = set()
    for pc in {trace.pc(step) for step in recent_steps(halt)}:
        path |= {frame.line for frame in frames_at(program, pc) if frame.file == here.file}
    breakpoints = _breakpoints(program, here.file, stops)
    is_exact = source_line(program, trace.pc(halt.step), halt.level) is not None
    lines: list[Line] = []
    for number, text in zip(shown, rows, strict=False):
        is_here = number == here.number
        mark = "=>" if is_here and is_exact else " |" if number in path else "  "
        lines.append(
            [
                ("fail", "B" if number in breakpoints else " "),
                ("current", f"{mark} "),
                ("current" if is_here else "dim", f"{number:>{len(str(shown[-1]))}}  "),
                (c_source, text),
            ]
        )
    return lines


def has_text(program: Program, file: str) -> bool:
    return any(texts_of(program, file).values())


def _breakpoints(program: Program, file: str, stops: Sequence[Stop]) -> set[int]:
    numbers = set()
    for stop in stops:
        if not isinstance(stop, Breakpoint):
            continue
        lines = (source_line(program, pc, level) for pc, level in spots_of(stop.where))
        numbers |= {line.number for line in lines if line and os.path.normpath(line.file) == os.path.normpath(file)}
    return numbers
