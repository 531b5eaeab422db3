"""The frames of a call stack, numbered from the innermost as in gdb."""

import os

from bpfdbg.machine.places import ActiveCall
from bpfdbg.machine.protocols import Code
from bpfdbg.render.fields import Fields
from bpfdbg.text.styled import Fragment, Line


def heading(code: Code, number: int, frame: ActiveCall) -> list[Fragment]:
    how = "inlined" if frame.is_inlined else f"instruction {frame.pc}"
    return [("dim", f"#{number}  "), ("label", frame.function), ("", _place(code, frame)), ("dim", f"  ({how})")]


def _place(code: Code, frame: ActiveCall) -> str:
    if frame.file and frame.line:
        return f" at {os.path.basename(frame.file)}:{frame.line}"
    nearby = code.line_near(*frame.spot)
    return f" near {nearby.place}" if nearby else ""


def current_line(code: Code, frame: ActiveCall) -> Line:
    """Its line of source, or else its instruction."""
    line = code.line_near(*frame.spot)
    if line and line.text.strip():
        return [("dim", f"{line.number:4}  "), ("", line.text.strip())]
    return [(code.style, code.listed(frame.pc))]


def fields(frame: ActiveCall) -> Fields:
    return {
        "function": frame.function,
        "file": frame.file,
        "line": frame.line,
        "pc": frame.pc,
        "inlined": frame.is_inlined,
    }
