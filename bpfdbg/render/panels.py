"""The parts of a context view that both machines show.

Marks are characters, so they survive without colour: `=>` is pc, `|` the path taken, `->` where a jump will land,
`B` a breakpoint, `*` what the last step changed or, in the packet, any step, and `[..]` the bytes being read.
"""

import bisect
import itertools
from collections.abc import Collection, Iterator, Sequence

from bpfdbg.capture.dissect import summary
from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import View
from bpfdbg.machine.places import pcs_of
from bpfdbg.machine.protocols import Code
from bpfdbg.machine.stops import Breakpoint, Halt, Stop
from bpfdbg.render.hexdump import ROW, hex_rows
from bpfdbg.render.runs import numbered_stop
from bpfdbg.text.styled import Fragment, Line, Screen, fitted, plain, width, wrapped

DUMP_WIDTH = 72
"""The width of a hex dump, and so of the right-hand column on a wide screen."""

_ROWS_AROUND = 4
"""Left for the command above, and for a note, the prompt and the toolbar below."""
_MOST_ACTION_ROWS = 3
_WIDEST_LABEL = 16
_WIDEST_INSTRUCTION = 32
_RECENT_STEPS = 4096
_LEAST_FOR_GAPS = 7
"""With fewer rows, a listing shows only the instructions around pc."""


def room(screen: Screen) -> tuple[int, int]:
    """The columns and rows that a view may fill."""
    return max(screen.columns - 1, 20), screen.rows - _ROWS_AROUND


def rule(title: str, columns: int, detail: str = "") -> list[Fragment]:
    line = fitted([("dim", "── "), ("title", title), ("", detail and f"  {detail}")], columns)
    spare = columns - width(plain(line))
    return [*line, ("dim", " " + "─" * (spare - 1))] if spare > 1 else line


def title(packet: Packet, columns: int) -> Line:
    return rule(f"packet {packet.number}", columns, summary(packet.data, packet.link))


def side_by_side(left: Sequence[Line], right: Sequence[Line], columns: int, right_width: int) -> Iterator[Line]:
    left_width = columns - right_width - 2
    for one, other in itertools.zip_longest(left, right, fillvalue=""):
        yield [*fitted(one, left_width, pad=True), ("dim", " │"), *fitted(other, right_width)]


def action(halt: Halt, place: str, effect: str, columns: int) -> list[Line]:
    """Where it has stopped and why, and what the instruction there will do."""
    if halt.cause:
        place = f"{place}: {numbered_stop(halt.number, halt.cause)}"
    style = ""
    if halt.step == halt.trace.last and not halt.trace.error:
        style = "pass" if halt.trace.passed else "fail"
    lines = wrapped(effect, columns, " ", " ")[:_MOST_ACTION_ROWS]
    return [rule(place, columns), *([(style, line)] for line in lines)]


def recent_steps(halt: Halt) -> range:
    """Those before the stop that a view looks at."""
    return range(max(halt.step - _RECENT_STEPS, 0), halt.step)


def instructions(
    code: Code, halt: Halt, stops: Sequence[Stop], target: int | None, height: int, is_bare: bool = False
) -> list[Line]:
    """Those around pc, with their marks. `target` is where the instruction at pc will jump to.

    Beside their source they are bare: without labels and remarks.
    """
    here = halt.trace.pc(halt.step)
    previous = halt.trace.pc(halt.step - 1) if halt.step else None
    path = set(map(halt.trace.pc, recent_steps(halt)))
    breakpoints = {pc for stop in stops if isinstance(stop, Breakpoint) for pc in pcs_of(stop.where)}
    shown = _window(code.pcs, here, [pc for pc in (previous, target) if pc is not None], height)
    texts = {pc: code.text(pc).strip() for pc in shown if pc is not None}
    labels = {pc: f"{label}: " for pc in texts if not is_bare and (label := code.label_at(pc))}
    index_width = len(code.name_of(code.pcs[-1]))
    label_width = min(max(map(len, labels.values()), default=0), _WIDEST_LABEL)
    text_width = min(max(map(len, texts.values())), _WIDEST_INSTRUCTION)

    def mark(pc: int) -> str:
        if pc == here:
            return "=>"
        if pc == target:
            return "->"
        return " |" if pc in path else "  "

    def row(pc: int) -> Line:
        remark = "" if is_bare else code.remark(pc)
        return [
            ("fail", "B" if pc in breakpoints else " "),
            ("current", f"{mark(pc)} "),
            ("current" if pc == here else "dim", f"{code.name_of(pc):<{index_width}} "),
            ("label", f"{labels.get(pc, ''):<{label_width}}"),
            (code.style, f" {texts[pc]:<{text_width if remark else 0}}"),
            ("comment", remark and f"  ; {remark}"),
        ]

    return [[("dim", "    ⋮")] if pc is None else row(pc) for pc in shown]


def _window(pcs: Sequence[int], here: int, wanted: list[int], height: int) -> list[int | None]:
    """The instructions around one. The wanted ones stay in view, however far they are; None is a gap."""

    def around(size: int) -> range:
        start = max(0, min(bisect.bisect_left(pcs, here) - (size - 1) // 2, len(pcs) - size))
        return range(start, min(start + size, len(pcs)))

    indexes = [min(bisect.bisect_left(pcs, pc), len(pcs) - 1) for pc in wanted]
    far = [index for index in indexes if index not in around(height - 4)]
    if height < _LEAST_FOR_GAPS or all(index in around(height) for index in far):
        return [pcs[index] for index in around(height)]
    chosen = sorted({*around(height - 2 * len(far)), *far})
    shown: list[int | None] = [pcs[chosen[0]]]
    for before, index in itertools.pairwise(chosen):
        if index != before + 1:
            shown.append(None)
        shown.append(pcs[index])
    return shown


def packet_bytes(view: View, halt: Halt, columns: int, height: int, changed: Collection[int] = ()) -> list[Line]:
    """The rows around what this instruction reads, or else around what was read last."""
    span = halt.trace.span(halt.step)
    earlier = (halt.trace.span(step) for step in reversed(recent_steps(halt)))
    focus = span or next(filter(None, earlier), range(0))
    first_row = -len(view.head) // ROW if focus.start < 0 else 0
    last_row = max(len(view.data) - 1, 0) // ROW
    start = max(first_row, min(focus.start // ROW - (height - 1) // 2, last_row - height + 1))
    rows = range(start, min(start + height, last_row + 1))
    size = f"{view.length}" if len(view.data) == view.length else f"{len(view.data)} captured of {view.length}"
    tag = f"VLAN {view.tag.vlan} lifted out" if view.tag else ""
    detail = ", ".join(filter(None, [tag, f"{len(changed)} changed" if changed else ""]))
    return [rule(f"bytes: {size}", columns, detail), *hex_rows(view, rows, [span] if span else [], changed)]
