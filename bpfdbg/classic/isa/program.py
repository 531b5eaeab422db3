"""A program: its instructions, and what its source said about them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from bpfdbg.classic.isa.opcodes import OPS, WORD, ClassicOp, Effect

MAX_INSTRUCTIONS = 100_000
"""The most that bpfdbg reads. Only libpcap runs more than 4,096."""
MAX_SKIP = 255
"""The most instructions that a branch can skip."""


class Instruction(NamedTuple):
    code: int
    jt: int
    jf: int
    k: int

    @property
    def op(self) -> ClassicOp | None:
        """Its row in the instruction table; None for an undefined code."""
        return OPS.get(self.code)

    def successors(self, pc: int) -> tuple[int, ...]:
        """Where control can go from here: (true, false) for a branch, and nowhere for a return or an undefined code."""
        op = OPS.get(self.code)
        if op is None or op.effect is Effect.RETURN:
            return ()
        if op.effect is Effect.BRANCH:
            return (pc + 1 + self.jt, pc + 1 + self.jf)
        if op.effect is Effect.JUMP:
            return ((pc + 1 + self.k) & WORD,)  # the sum wraps, which is how libpcap jumps backwards
        return (pc + 1,)


class WrittenAt(NamedTuple):
    """Where an instruction was written, and the comment beside or just above it."""

    line: int
    comment: str = ""


class Program(NamedTuple):
    instructions: tuple[Instruction, ...]
    form: str = "bytecode"
    """What it was read from, in words."""
    labels: Mapping[str, int] = MappingProxyType({})
    source: tuple[WrittenAt, ...] = ()
    """One per instruction for assembly and C, otherwise empty."""

    @property
    def attach_point(self) -> str:
        """The name of the attach point that its text puts it at; empty if the text does not say."""
        return ""

    @property
    def joints(self) -> tuple[int, ...]:
        """If it stands for several programs that the engine has accepted one by one, the branches that join them."""
        return ()

    def names(self) -> dict[int, str]:
        """The first source label of each instruction that has one."""
        return {pc: label for label, pc in reversed(list(self.labels.items()))}

    def comment(self, pc: int) -> str:
        return self.source[pc].comment if self.source else ""

    @property
    def loops(self) -> bool:
        """Whether some jump goes backwards."""
        for pc, instruction in enumerate(self.instructions):
            for target in instruction.successors(pc):
                if target <= pc:
                    return True
        return False

    def reachable(self) -> set[int]:
        """The instructions on some path of the flow graph, whatever the comparisons give."""
        found: set[int] = set()
        pending = [0]
        while pending:
            pc = pending.pop()
            if pc < len(self.instructions) and pc not in found:
                found.add(pc)
                pending += self.instructions[pc].successors(pc)
        return found
