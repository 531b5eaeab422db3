"""Where a function keeps its variables on the stack.

clang's DWARF names r10 as the frame base, and then counts upwards from the bottom of the frame, though r10 is its top.
The frame's size is recorded nowhere. It is worked out here from the slots that the instructions use.
"""

from collections.abc import Sequence
from typing import NamedTuple

from bpfdbg.ebpf.instructions import CALL, FRAME_POINTER, MOVE, WRITES_DST, Instruction, Kind
from bpfdbg.ebpf.objects.code import TAIL_CALL
from bpfdbg.ebpf.objects.debug.flow import FlowGraph

_ADD = 0x07
_ALIGNMENTS = (1, 2, 4, 8)


class StackUse(NamedTuple):
    """An instruction reads, writes or takes the address of the byte at r10 + offset."""

    pc: int
    offset: int
    size: int
    """0 where it takes the address."""


class StackObject(NamedTuple):
    """A variable, by its distance from the bottom of the frame."""

    height: int
    size: int
    alignment: int


class StackLayout:
    def __init__(self, instructions: Sequence[Instruction], graph: FlowGraph, objects: list[StackObject]) -> None:
        self._instructions = instructions
        self._graph = graph
        self._uses = [use for pc in graph.successors if (use := self._use_at(pc))]
        self._set_at: dict[tuple[int, int], set[int]] = {}
        self.size = self._frame_size(objects)
        """None if the instructions leave it open."""
        self._starts = {each.height - (self.size or 0) for each in objects}

    def may_be_set(self, offset: int, size: int, pc: int) -> bool:
        """Whether anything that could have written these bytes can come before the pc."""
        if (offset, size) not in self._set_at:
            after = []
            for use in self._uses:
                overlaps = offset < use.offset + max(use.size, 1) and use.offset < offset + size
                # A loop may walk down from the address just past the end, unless that is another variable's.
                is_end = not use.size and use.offset == offset + size and use.offset not in self._starts
                if overlaps or is_end:
                    after += self._graph.successors[use.pc]
            self._set_at[offset, size] = self._graph.reach(after) if after else set(self._graph.successors)
        return pc in self._set_at[offset, size]

    def register_bound_for(self, offset: int, size: int, pc: int) -> int | None:
        """The register that the next few instructions store there unchanged, as happens to a parameter."""
        changed = set()
        while pc in self._graph.successors:
            instruction = self._instructions[pc]
            op = instruction.op
            if op is None or op.kind not in (*WRITES_DST, Kind.STORE):
                break
            if op.kind is not Kind.STORE:
                changed.add(instruction.dst)
            elif (instruction.dst, instruction.offset, op.size) == (FRAME_POINTER, offset, size):
                return instruction.src if op.from_register and instruction.src not in changed else None
            pc += instruction.slots
        return None

    def _use_at(self, pc: int) -> StackUse | None:
        instruction = self._instructions[pc]
        op = instruction.op
        if op and op.kind in (Kind.LOAD, Kind.STORE, Kind.ATOMIC):
            base = instruction.src if op.kind is Kind.LOAD else instruction.dst
            return StackUse(pc, instruction.offset, op.size) if base == FRAME_POINTER else None
        if instruction.code == MOVE and instruction.src == FRAME_POINTER and pc + 1 in self._graph.successors:
            following = self._instructions[pc + 1]
            if following.code == _ADD and following.dst == instruction.dst:
                return StackUse(pc + 1, following.immediate, 0)
        return None

    def _frame_size(self, objects: list[StackObject]) -> int | None:
        """The frame reaches from r10 to its deepest object, rounded up: to 8 bytes in a function that calls, and else
        to its objects' alignment. Of the sizes that remain, the one that puts the variables where the uses are wins."""
        least = max([0, *(-use.offset for use in self._uses), *(each.height + each.size for each in objects)])
        code = [self._instructions[pc] for pc in self._graph.successors]
        # A tail call is often inline assembly, which the compiler does not count as a call.
        calls = any(instruction.code == CALL and instruction != TAIL_CALL for instruction in code)
        needed = 8 if calls else max([1, *(use.size for use in self._uses), *(each.alignment for each in objects)])
        sizes = {least + -least % alignment for alignment in _ALIGNMENTS if alignment >= needed}
        offsets = {use.offset for use in self._uses}
        fits = {size: sum(each.height - size in offsets for each in objects) for size in sizes}
        best = [size for size in sizes if fits[size] == max(fits.values())]
        return best[0] if len(best) == 1 else None
