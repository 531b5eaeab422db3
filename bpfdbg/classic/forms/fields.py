"""What the readers share: the ranges of an instruction's fields, where it was written, and where a program ends."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

from bpfdbg.classic.isa.opcodes import WORD, Effect
from bpfdbg.classic.isa.program import MAX_INSTRUCTIONS, Instruction, WrittenAt
from bpfdbg.errors import BpfdbgError
from bpfdbg.text.source import SourceText

if TYPE_CHECKING:
    from bpfdbg.text.comments import Comments

_RANGES = {"code": range(1 << 16), "jt": range(1 << 8), "jf": range(1 << 8), "k": range(-(1 << 31), 1 << 32)}

RUN_IT = "`load command CMD` runs the code and loads the filter that it attaches; `strace -v` shows it too"
TOO_LONG = f"the program has more than {MAX_INSTRUCTIONS:,} instructions"


class NoProgramError(BpfdbgError):
    """Nothing in the text looks like a program."""


class FieldError(Exception):
    """A value that its field cannot hold. The reader that catches this knows where the value was written."""

    def __init__(self, field: str, value: int) -> None:
        bits = (_RANGES[field].stop - 1).bit_length()
        super().__init__(f"{field} is {value}, which does not fit in its {bits} bits (0 to {(1 << bits) - 1})")
        self.field = field


def instruction_of(values: Sequence[int]) -> Instruction:
    """The instruction with this code, jt, jf and k. Only k may be negative, as in `ret #-1`."""
    code, jt, jf, k = values
    if code >> 16 or (jt | jf) >> 8 or k >> 32:
        for field, value in zip(Instruction._fields, values, strict=True):
            if value not in _RANGES[field]:
                raise FieldError(field, value)
    return Instruction(code, jt, jf, k & WORD)


def written_at(
    code: SourceText, comments: "Comments", starts: Sequence[int], ends: Sequence[int] = ()
) -> tuple[WrittenAt, ...]:
    """The line and the comment of the instructions at these offsets. Only those that may span lines need `ends`."""
    lines = code.lines(starts)
    return tuple(map(WrittenAt, lines, comments.of(lines, code.lines(ends))))


def refuse_second_dump(source: SourceText, instructions: Sequence[Instruction], offsets: Sequence[int]) -> None:
    """Rows with no count and no brackets end where a whole program is followed by an unusual number of line ends."""
    gaps = [source.text.count("\n", *pair) for pair in pairwise(offsets)]
    usual = min(gaps) if len(gaps) > 1 else 1
    if max(gaps, default=0) <= usual:
        return
    reach = 0  # the last instruction that those so far lead to
    for pc, (instruction, gap) in enumerate(zip(instructions, gaps, strict=False)):
        effect = instruction.op.effect if instruction.op else None
        if effect is not Effect.RETURN:
            skip = instruction.k if effect is Effect.JUMP else max(instruction.jt, instruction.jf)
            reach = max(reach, (pc + 1 + skip) & WORD)
        elif reach <= pc and gap > usual:
            remedy = "keep only the one to load; if they are one program, close the gap above this line"
            raise source.error(offsets[pc + 1], "a second program starts here", remedy)
