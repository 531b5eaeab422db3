"""The function and the source line of an instruction, which the compiler does not always give."""

from bpfdbg.ebpf.objects.debug.info import SourceFrame
from bpfdbg.ebpf.program import Program
from bpfdbg.machine.places import SourceLine

_NEARBY = 16
_LONGEST_GAP = 4
"""A line is not named again after so few slots without one."""


def frames_at(program: Program, pc: int) -> tuple[SourceFrame, ...]:
    """Innermost first. Without debug information there is just one."""
    if program.debug:
        return program.debug.frames(pc)
    line = program.lines.get(pc)
    return (SourceFrame(program.function_at(pc).name, line.file if line else None, line.number if line else None),)


def source_line(program: Program, pc: int, level: int = 0) -> SourceLine | None:
    """See Halt for `level`."""
    if level == 0:
        line = program.lines.get(pc)
        return SourceLine(line.file, line.number, line.text) if line else None
    frame = frames_at(program, pc)[level]
    if not (program.debug and frame.file and frame.line):
        return None
    return SourceLine(frame.file, frame.line, program.debug.line_text(frame.file, frame.line))


def line_near(program: Program, pc: int, level: int = 0) -> SourceLine | None:
    """Without a line of its own, that of an instruction shortly before it in its function, or of the inlined call."""
    if line := source_line(program, pc, level):
        return line
    frames = frames_at(program, pc)
    start = max(program.function_at(pc).start, pc - _NEARBY)
    before = range(start, pc) if level == 0 else range(0)
    for earlier in reversed(before):
        if earlier in program.lines and frames_at(program, earlier)[0].function == frames[0].function:
            return source_line(program, earlier)
    outer = (source_line(program, pc, each) for each in range(level + 1, len(frames)))
    return next(filter(None, outer), None)


def described_place(program: Program, pc: int, level: int) -> str:
    """Such as "tally at firewall.c:48"."""
    function = frames_at(program, pc)[level].function
    if line := source_line(program, pc, level):
        return f"{function} at {line.place}"
    if line := line_near(program, pc, level):
        return f"{function} near {line.place}"
    return f"{function} at instruction {pc}"


def short_place(program: Program, pc: int) -> str:
    line = line_near(program, pc)
    return line.place if line else f"instruction {pc}"


def texts_of(program: Program, file: str) -> dict[int, str]:
    """Without the file, the lines that the program itself carries."""
    if whole := program.debug and program.debug.source(file):
        return dict(enumerate(whole, 1))
    return {line.number: line.text for line in program.lines.values() if line.file == file}


def fault_text(program: Program, pc: int, message: str) -> str:
    line = program.lines.get(pc)
    return f"{message}, at {line.place}" if line else f"{message}, at instruction {pc}"


def goes_on_with_line(program: Program, pc: int) -> bool:
    """Whether its line is also the last one that an instruction shortly before it has."""
    earlier = (source_line(program, each) for each in reversed(range(max(pc - _LONGEST_GAP, 0), pc)))
    return source_line(program, pc) == next(filter(None, earlier), None)
