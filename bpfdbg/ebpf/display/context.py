"""The context view of an eBPF program: everything about one stop, on one screen.

The code is on top, the source beside the instructions. Under it comes what happens next, and then the state: in one
column on a narrow screen, and in two on a wide one.
"""

from collections.abc import Sequence

from bpfdbg.ebpf.debugging.lines import described_place, source_line
from bpfdbg.ebpf.display import c_source, source, state
from bpfdbg.ebpf.explaining import changes, narration
from bpfdbg.ebpf.explaining.causes import watched_change
from bpfdbg.ebpf.explaining.provenance import REACH, BitProvenance
from bpfdbg.ebpf.instructions import Kind
from bpfdbg.machine.protocols import Code
from bpfdbg.machine.stops import Halt, Stop
from bpfdbg.render import panels
from bpfdbg.render.panels import DUMP_WIDTH
from bpfdbg.text.styled import Line, Screen, fitted, wrapped

_LEAST_CODE = 3
_USUAL_CODE = 5
_MOST_CODE = 21
_LEAST_FOR_SOURCE_BESIDE = 70
_LEAST_STATE_WIDTH = 56
_WIDEST_INSTRUCTIONS = 50
_MOST_STATE = 16
_SOURCE_MARGIN = 16
"""The marks, the number and the usual indent of a source line."""


def context(provenance: BitProvenance, code: Code, halt: Halt, stops: Sequence[Stop], screen: Screen) -> list[Line]:
    columns, rows = panels.room(screen)
    action = _action(provenance, halt, columns)
    spare = rows - 1 - len(action)
    if columns < DUMP_WIDTH + _LEAST_STATE_WIDTH:
        below = _state_in_one_column(provenance, halt, columns, spare - max(_USUAL_CODE, spare * 2 // 5))
    else:
        below = _state_in_two_columns(provenance, halt, columns, min(spare // 2, _MOST_STATE))
    height = min(max(spare - len(below), _LEAST_CODE), _MOST_CODE)
    listing = _code(provenance, code, halt, stops, columns, height)
    title = panels.title(provenance.trace.view.packet, columns)
    lines = [title, *listing, *action, *below]
    return [fitted(line, columns) for line in lines[: max(rows, 1 + len(listing) + len(action))]]


def _action(provenance: BitProvenance, halt: Halt, columns: int) -> list[Line]:
    trace = provenance.trace
    place = described_place(trace.program, trace.pc(halt.step), halt.level)
    heading, *effect = panels.action(halt, place, narration.effect(provenance, halt.step), columns)
    change = wrapped(watched_change(provenance, halt), columns, " ", " ")[:2]
    if change:
        effect = panels.action(halt, place, f"next it {narration.effect(provenance, halt.step)}", columns)[1:2]
    return [heading, *_cut_line(provenance, halt, columns), *([("changed", text)] for text in change), *effect]


def _cut_line(provenance: BitProvenance, halt: Halt, columns: int) -> list[Line]:
    """The current line once more, if it is likely not to fit beside the instructions."""
    trace = provenance.trace
    line = source_line(trace.program, trace.pc(halt.step), halt.level)
    room = columns - _instructions_width(columns) - _SOURCE_MARGIN
    if line is None or columns < _LEAST_FOR_SOURCE_BESIDE or len(line.text.strip()) <= room:
        return []
    return [[("", " "), (c_source, line.text.strip())]]


def _instructions_width(columns: int) -> int:
    return min(columns * 3 // 7, _WIDEST_INSTRUCTIONS)


def _code(
    provenance: BitProvenance, code: Code, halt: Halt, stops: Sequence[Stop], columns: int, height: int
) -> list[Line]:
    trace = provenance.trace
    op = trace.program.instructions[trace.pc(halt.step)].op
    jumps = halt.step < trace.last and op is not None and op.kind in (Kind.JUMP, Kind.BRANCH, Kind.MAY_JUMP)
    target = trace.pc(halt.step + 1) if jumps else None
    here = source.nearest_line(trace, halt)
    if here is None or not source.has_text(trace.program, here.file):
        return panels.instructions(code, halt, stops, target, height)
    if columns < _LEAST_FOR_SOURCE_BESIDE:
        text = source.source(trace, halt, here, stops, height // 2)
        return [*text, *panels.instructions(code, halt, stops, target, height - len(text), is_bare=True)]
    listing = panels.instructions(code, halt, stops, target, height, is_bare=True)
    text = source.source(trace, halt, here, stops, height)
    return list(panels.side_by_side(text, listing, columns, _instructions_width(columns)))


def _state_in_one_column(provenance: BitProvenance, halt: Halt, columns: int, height: int) -> list[Line]:
    """Each part has a rule. The registers come first to the room, and the stack gives way."""
    step = halt.step
    registers = state.registers(provenance, step, columns, max(height // 3, 3))
    spare = height - len(registers) - 2
    stack = state.stack(provenance, step, max((spare - 1) // 2, 1))
    if stack:
        stack = [panels.rule("stack", columns), *stack]
    packet = _packet(provenance, halt, columns, max(spare - len(stack), 2))
    return [panels.rule("registers", columns), *registers, *stack, *packet]


def _state_in_two_columns(provenance: BitProvenance, halt: Halt, columns: int, height: int) -> list[Line]:
    width = columns - DUMP_WIDTH - 2
    stack = state.stack(provenance, halt.step, max(height // 2 - 1, 1))
    if stack:
        stack = [panels.rule("stack", width), *stack]
    registers = state.registers(provenance, halt.step, width, max(height - len(stack) - 1, 3))
    left = [panels.rule("registers", width), *registers, *stack]
    return list(panels.side_by_side(left, _packet(provenance, halt, DUMP_WIDTH, height - 1), columns, DUMP_WIDTH))


def _packet(provenance: BitProvenance, halt: Halt, columns: int, height: int) -> list[Line]:
    """As the program has left it so far."""
    trace = provenance.trace
    view = trace.view._replace(data=trace.recording.packet(halt.step), length=trace.recording.packet_length(halt.step))
    changed = changes.changed_bytes(trace, halt.step, REACH)
    return panels.packet_bytes(view, halt, columns, max(height, 1), changed)
