"""Where a line or an inlined function begins, once the optimiser has cut it into pieces and shuffled them.

Stopping at every piece would stop several times for one pass through the source. Stopping only at the first would miss
the paths that go around it. So it begins wherever control can first arrive in it.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property

from bpfdbg.ebpf.instructions import WRITES_DST, Instruction, Kind
from bpfdbg.ebpf.program import Line


class FlowGraph:
    """Of the one function from `start` up to `end`."""

    def __init__(self, instructions: Sequence[Instruction], start: int, end: int) -> None:
        self._instructions = instructions
        self.start = start
        self.successors: dict[int, list[int]] = {}
        for pc in range(start, end):
            self.successors[pc] = [target for target in instructions[pc].successors(pc) if start <= target < end]

    def reach(self, roots: Iterable[int], is_barrier: Callable[[int], bool] = lambda pc: False) -> set[int]:
        """The roots, and every pc that they lead to without going through a barrier."""
        seen = set(roots)
        waiting = list(seen)
        while waiting:
            pc = waiting.pop()
            if not is_barrier(pc):
                fresh = [target for target in self.successors[pc] if target not in seen]
                seen.update(fresh)
                waiting += fresh
        return seen

    def arrivals(self, group: set[int]) -> set[int]:
        """Where control first meets a group of pcs, after the function's start or after another turn of a loop."""
        heads = [head for latch, head in self._back_edges if latch not in group]
        return self.reach([self.start, *heads], group.__contains__) & group

    def line_changes(self, lines: Mapping[int, Line]) -> set[int]:
        """The pcs that can be reached from another line. Instructions without a line are looked through."""

        def place(pc: int) -> Hashable:
            return lines[pc].file, lines[pc].number

        def has_line(pc: int) -> bool:
            return pc in lines

        changes = set(filter(has_line, self.reach([self.start], has_line)))
        for pc in filter(has_line, self.successors):
            following = filter(has_line, self.reach(self.successors[pc], has_line))
            changes.update(target for target in following if place(target) != place(pc))
        return changes

    def is_overwritten_soon(self, register: int, pc: int, is_within: Callable[[int], bool]) -> bool:
        """Whether the register changes before the next jump or call, with the instruction after that still within."""
        while pc in self.successors and is_within(pc + self._instructions[pc].slots):
            instruction = self._instructions[pc]
            op = instruction.op
            if op is None or op.kind not in (*WRITES_DST, Kind.STORE):
                break
            if op.kind in WRITES_DST and instruction.dst == register:
                return True
            pc += instruction.slots
        return False

    @cached_property
    def _back_edges(self) -> list[tuple[int, int]]:
        """The jumps that close a loop. One that merely goes to a lower pc need not."""
        edges = []
        is_open = {self.start: True}
        path = [(self.start, iter(self.successors[self.start]))]
        while path:
            pc, targets = path[-1]
            target = next(targets, None)
            if target is None:
                is_open[pc] = False
                path.pop()
            elif target not in is_open:
                is_open[target] = True
                path.append((target, iter(self.successors[target])))
            elif is_open[target]:
                edges.append((pc, target))
        return edges
