"""From a source line or a function to the instructions at which each copy of it begins."""

import os
from collections.abc import Iterable

from bpfdbg.ebpf.debugging.lines import frames_at, goes_on_with_line
from bpfdbg.ebpf.program import Program
from bpfdbg.errors import BpfdbgError, Warn
from bpfdbg.machine.places import Site


def line_site(program: Program, file: str, number: int, warn: Warn) -> Site:
    """With no file, it is that of the program's own function."""
    if not program.lines:
        raise BpfdbgError("the program has no source lines", remedy="compile it with -g, or give an index")
    path = file or _own_file(program)
    if program.debug:
        path, found, pcs = program.debug.pcs_of_line(path, number)
        if found != number:
            warn(f"line {number} has no code in this program, so line {found} is taken")
        number = found
    else:
        pcs = _pcs_of_listed_line(program, path, number)
    namesakes = {line.file for line in program.lines.values() if _same_name(line.file, path)}
    shown = path if len(namesakes) > 1 else os.path.basename(path)
    return site(program, f"{shown}:{number}", pcs)


def site(program: Program, name: str, pcs: Iterable[int]) -> Site:
    return Site(name, tuple((pc, level_of(program, name, pc) or 0) for pc in pcs))


def level_of(program: Program, name: str, pc: int) -> int | None:
    """How many inlined frames at that pc lie inside the function or line of that name; None if it is not there."""
    file, _, number = name.rpartition(":")
    for level, frame in enumerate(frames_at(program, pc)):
        is_that_line = str(frame.line) == number and _same_name(frame.file or "", file)
        if is_that_line or frame.function == name:
            return level
    return None


def _own_file(program: Program) -> str:
    first = min(program.lines)
    return frames_at(program, first)[-1].file or program.lines[first].file


def _pcs_of_listed_line(program: Program, file: str, number: int) -> tuple[int, ...]:
    """Where lines come from a listing's comments, and not from debug information."""
    on_line = [pc for pc, line in program.lines.items() if line.number == number and _same_name(line.file, file)]
    if not on_line:
        raise BpfdbgError(f"this program has no code at {file}:{number}")
    named = {*program.labels.values(), *(function.start for function in program.functions)}
    return tuple(pc for pc in sorted(on_line) if pc in named or not goes_on_with_line(program, pc))


def _same_name(one: str, other: str) -> bool:
    return os.path.basename(one) == os.path.basename(other)
