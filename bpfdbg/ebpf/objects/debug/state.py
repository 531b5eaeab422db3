"""What the debugger tells the debug information about a stopped program."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from bpfdbg.ebpf.instructions import REGISTERS
from bpfdbg.ebpf.program import Global
from bpfdbg.ebpf.types import CType
from bpfdbg.ebpf.values import Read, Value, no_memory
from bpfdbg.errors import BpfdbgError


def _no_address(variable: Global) -> int:
    raise BpfdbgError("a global has an address only while the program runs", remedy="`step` into a packet first")


class MachineView(NamedTuple):
    """The machine as one call's frame sees it. Between packets there are only the globals and the maps."""

    read_global: Callable[[Global], bytes]
    registers: Sequence[int | None] = (None,) * REGISTERS
    """None for one that is not known, as r0 to r5 are in a frame that has called another function."""
    read: Read = no_memory
    locate_global: Callable[[Global], int] = _no_address
    read_entry: Callable[[str, bytes], bytes | None] = lambda map, key: None

    def global_value(self, variable: Global, kind: CType, name: str) -> Value:
        content = self.read_global(variable)
        return Value(kind, content, read=self.read, name=name, locate=lambda: self.locate_global(variable))
