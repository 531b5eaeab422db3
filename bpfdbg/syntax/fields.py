"""What every reader shares: the ranges of an instruction's four fields, and the size of a program."""

from collections.abc import Sequence

from bpfdbg.errors import BpfdbgError
from bpfdbg.isa.opcodes import WORD
from bpfdbg.isa.program import MAX_INSTRUCTIONS, Instruction

_RANGES = {"code": range(1 << 16), "jt": range(1 << 8), "jf": range(1 << 8), "k": range(-(1 << 31), 1 << 32)}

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
