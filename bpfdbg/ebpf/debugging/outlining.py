"""A program's functions, calls and source lines, for `graph` and `coverage`."""

from collections.abc import Hashable, Iterator, Sequence

from bpfdbg.ebpf.debugging.lines import frames_at
from bpfdbg.ebpf.helpers import row_called_by
from bpfdbg.ebpf.instructions import CALL, WIDE_LOAD, Callee, Wide
from bpfdbg.ebpf.program import MapSpec, Program
from bpfdbg.machine.places import CallEdge, Outline, SourceLine

_MAP_ARGUMENT = 2


def outline(program: Program, pcs: Sequence[int]) -> Outline:
    functions = [(function.name, range(function.start, function.end)) for function in program.functions]
    return Outline(functions, list(_calls(program, pcs)), _lines(program, pcs))


def _calls(program: Program, pcs: Sequence[int]) -> Iterator[CallEdge]:
    """A tail call goes to the programs that the object puts into the map that was last loaded for it."""
    declared = list(program.maps)
    table = None
    for pc in pcs:
        instruction = program.instructions[pc]
        helper = row_called_by(instruction)
        if instruction.code == WIDE_LOAD and instruction.src == Wide.FUNCTION:
            yield CallEdge(pc, instruction.target(pc), "callback")
        elif instruction.loads_map and instruction.dst == _MAP_ARGUMENT:
            table = program.maps.get(instruction.descriptor(declared))
        elif instruction.code == CALL and instruction.src == Callee.FUNCTION:
            yield CallEdge(pc, instruction.target(pc), "call")
        elif helper and helper.name == "tail_call":
            yield CallEdge(pc, None, "tail call")
            if table:
                yield from _wired_calls(program, pc, table)
            table = None


def _wired_calls(program: Program, pc: int, table: MapSpec) -> Iterator[CallEdge]:
    starts = {entry.name: entry.start for entry in program.entries}
    for key, name in table.wiring.items():
        if name in starts:
            yield CallEdge(pc, starts[name], f"tail call {table.name}[{key}]")


def _lines(program: Program, pcs: Sequence[int]) -> dict[SourceLine, list[list[int]]]:
    """A line that only calls an inlined function has no instruction of its own, and is given that function's first."""
    own: dict[tuple[str, int], dict[Hashable, list[int]]] = {}
    borrowed: dict[tuple[str, int], dict[Hashable, list[int]]] = {}
    texts = {(line.file, line.number): line.text for line in program.lines.values()}
    for pc in pcs:
        for level, frame in enumerate(frames_at(program, pc)):
            if not frame.file or not frame.line:
                continue
            copy = (program.function_at(pc).start, frame.scopes[:1])
            if level == 0:
                own.setdefault((frame.file, frame.line), {}).setdefault(copy, []).append(pc)
            else:
                borrowed.setdefault((frame.file, frame.line), {}).setdefault(copy, [pc])
    lines = {}
    for file, number in sorted({*own, *borrowed}):
        copies = borrowed.get((file, number), {}) | own.get((file, number), {})
        text = texts.get((file, number)) or (program.debug.line_text(file, number) if program.debug else "")
        lines[SourceLine(file, number, text)] = list(copies.values())
    return lines
