"""`list`: the program ten rows at a time. A row is a source line where those are known, and else an instruction."""

import os
import re
from collections.abc import Mapping

from bpfdbg.commands.arguments import instructions
from bpfdbg.commands.registry import CommandArgument, Group, command
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.debugger.records import Page
from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.machine.places import spots_of
from bpfdbg.machine.protocols import Code
from bpfdbg.text.styled import Answer, Line, text_answer

_FOLDED_INDENT = 16
_ROWS = 10

Row = tuple[str | None, int]
"""A file and a line's number, or None and a place among the instructions."""


@command("list", Group.LISTING, CommandArgument("WHERE|FIRST,LAST|-", words=instructions, takes_rest=True).optional)
def list_source(debugger: Debugger, text: str | None) -> Answer:
    """List the source around the position, or around a place.

    Another `list` goes on from there, and `list -` goes back. A number is a line of the file last listed. A program
    without source lines is listed by instruction, and a number is then an index.
    """
    code = debugger.code
    if not code.pcs:
        raise BpfdbgError("the program has no instructions")
    position = debugger.position
    moment = (debugger.source, position.packet, position.step, position.level, position.frame)
    last = debugger.page if debugger.page and debugger.page.moment == moment else None
    (spot,) = debugger.spots or [(code.pcs[0], 0)]
    here = _row_at(code, *spot)
    file, numbers = _wanted(code, text or "", last, here)
    texts = code.source_text(file) if file else {}
    existing = range(min(texts), max(texts) + 1) if texts else range(len(code.pcs))
    shown = range(max(numbers.start, existing.start), min(numbers.stop, existing.stop))
    if not shown:
        name = os.path.basename(file) if file else "the program"
        ends = f"lines {existing[0]} to {existing[-1]}" if file else f"{len(existing)} instructions"
        raise BpfdbgError(f"there is nothing to list there: {name} has {ends}", remedy="`list .` lists the position")
    debugger.page = Page(moment, file, shown)
    current = here[1] if debugger.pc is not None and here[0] == file else None
    if file is None:
        return _listed([_instruction(code, index, index == current) for index in shown])
    return _listed(_lines(texts, shown, current), file=file, first=shown[0], last=shown[-1])


def _listed(lines: list[Line], **fields: object) -> Answer:
    from bpfdbg.render.folding import folded_rows

    return text_answer(lines, **fields)._replace(lines=folded_rows(lines, _FOLDED_INDENT))


def _wanted(code: Code, text: str, last: Page | None, here: Row) -> tuple[str | None, range]:
    if last and text in ("", "+"):
        return last.file, range(last.rows.stop, last.rows.stop + _ROWS)
    if last and text == "-":
        return last.file, range(last.rows.start - _ROWS, last.rows.start)
    usual_file = last.file if last else here[0]
    first, comma, final = (part.strip() for part in text.partition(","))
    if not comma:
        file, middle = here if text in ("", "+", "-", ".") else _row_named(code, text, usual_file)
        start = max(middle - _ROWS // 2, 1 if file else 0)
        return file, range(start, start + _ROWS)
    if not first:
        file, end = _row_named(code, final, usual_file)
        return file, range(end + 1 - _ROWS, end + 1)
    file, start = _row_named(code, first, usual_file)
    if not final:
        return file, range(start, start + _ROWS)
    final_file, end = _row_named(code, final, file)
    if final_file != file or end < start:
        raise BpfdbgError(f"{quoted(final)} does not come after {quoted(first)}")
    return file, range(start, end + 1)


def _row_named(code: Code, text: str, usual_file: str | None) -> Row:
    """Unlike a breakpoint's, a line need not have any code."""
    line = re.fullmatch(r"(?:(.*):)?([0-9]{1,9})", text)
    if line and usual_file and not line[1]:
        return usual_file, int(line[2])
    if line and line[1]:
        for file in sorted({each.file for each in map(code.line, code.pcs) if each}):
            if f"/{file}".endswith(f"/{line[1]}"):
                return file, int(line[2])
    return _row_at(code, *spots_of(code.find(text))[0])


def _row_at(code: Code, pc: int, level: int) -> Row:
    line = code.line_near(pc, level)
    if line and any(code.source_text(line.file).values()):
        return line.file, line.number
    return None, code.pcs.index(pc)


def _lines(texts: Mapping[int, str], numbers: range, current: int | None) -> list[Line]:
    from bpfdbg.ebpf.display import c_source

    lines: list[Line] = []
    for number in numbers:
        text = texts.get(number, "").expandtabs(4)
        lines.append([("current", "=>" if number == current else "  "), ("dim", f"{number:4}  "), (c_source, text)])
    return lines


def _instruction(code: Code, index: int, is_current: bool) -> Line:
    pc = code.pcs[index]
    label = code.label_at(pc)
    remark = code.remark(pc)
    return [
        ("current", "=>" if is_current else "  "),
        ("dim", f"{code.name_of(pc):>5}  "),
        ("label", label and f"{label}: "),
        (code.style, code.text(pc).strip()),
        ("comment", remark and f"  ; {remark}"),
    ]
