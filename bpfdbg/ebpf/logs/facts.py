"""What is read off a log: the steps of a path, and what the complaint at its end says."""

import re
from dataclasses import dataclass, field

from bpfdbg.ebpf.instructions import Instruction, Kind, Op
from bpfdbg.ebpf.program import Line

_DATA_OFFSETS = (0, 76)
"""Of `data` in struct xdp_md and in struct __sk_buff."""


@dataclass(eq=False)
class LoggedStep:
    pc: int
    text: str
    instruction: Instruction | None
    """None if the text is damaged, or newer than this reader."""
    line: Line | None
    """Its number is 0 where the log shows only the text."""
    states: list[str] = field(default_factory=list)
    """What the log says of the registers afterwards."""
    is_turned: bool = False
    """A branch whose second way has been taken."""

    @property
    def op(self) -> Op | None:
        return self.instruction.op if self.instruction else None

    @property
    def calls_helper(self) -> bool:
        return self.instruction is not None and self.instruction.calls_helper

    @property
    def load_size(self) -> int:
        """0 if it is no load."""
        return self.op.size if self.op and self.op.kind is Kind.LOAD else 0

    @property
    def reads_data(self) -> bool:
        """Whether it looks like a read of `ctx->data`."""
        return self.instruction is not None and self.load_size == 4 and self.instruction.offset in _DATA_OFFSETS


class Facts:
    """One of the kernel's messages. Indexing gives what its pattern captured, or nothing if this wording lacks that."""

    def __init__(self, found: re.Match[str], next_row: str) -> None:
        self.words = found[0]
        self.with_sequel = f"{found.string}\n{next_row}"
        """With the rest of its row and the next one, which may say more."""
        self._captured = found.groupdict("")

    def __getitem__(self, name: str) -> str:
        return self._captured.get(name, "")

    def number(self, name: str) -> int:
        return int(self[name])

    @property
    def register(self) -> int | None:
        """The one at fault. Older kernels often do not name it."""
        return self.number("register") if self["register"] else None
