"""A linked program: its instructions and maps, and what its object file said about them.

The instructions are one array, laid out as a loader would give them to the kernel: the program, and then the functions
that it calls. Each program that it may tail-call follows in the same way, so that one pc names any instruction.
"""

import bisect
import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

from bpfdbg.ebpf.instructions import Instruction

if TYPE_CHECKING:
    from bpfdbg.ebpf.objects.debug.info import DebugInfo
    from bpfdbg.ebpf.types import CType

XDP, TC, SOCKET = "xdp", "tc", "socket"
"""The program types that run on packets."""
MAX_GLOBALS_SIZE = 64 << 20


class MapSpec(NamedTuple):
    """A map as it is declared. A section of globals, such as .rodata, is an array with one entry."""

    name: str
    type: str
    """As bpftool spells it: hash, percpu_array, lpm_trie, ringbuf and so on."""
    key_size: int
    value_size: int
    max_entries: int
    flags: int = 0
    key_type: "CType | None" = None
    value_type: "CType | None" = None
    contents: bytes | None = None
    """For a section of globals, its first value."""
    read_only: bool = False
    """The program cannot write it, and the verifier takes its contents for constants."""
    inner: "MapSpec | None" = None
    """For a map of maps, what its maps must be like."""
    wiring: Mapping[int, str] = MappingProxyType({})
    """For a program array or a map of maps, the name of the entry point or map that starts out under each key."""


class Global(NamedTuple):
    descriptor: int
    """Its section's map."""
    offset: int
    size: int
    type: "CType | None" = None


class Function(NamedTuple):
    name: str
    start: int
    end: int
    is_global: bool = False
    """Linux verifies it on its own, going by `parameters`."""
    parameters: "tuple[CType, ...] | None" = None
    result: "CType | None" = None
    has_tagged_parameters: bool = False
    """As with __arg_ctx or __arg_nonnull."""


class Entry(NamedTuple):
    """A program as the kernel would load it: the slots from `start` up to `end`, its functions included."""

    name: str
    section: str
    start: int
    end: int


class Line(NamedTuple):
    file: str
    number: int
    column: int = 0
    text: str = ""

    @property
    def place(self) -> str:
        return f"{os.path.basename(self.file)}:{self.number}"


class Program(NamedTuple):
    instructions: tuple[Instruction, ...]
    form: str
    """What it was read from, in words."""
    entries: tuple[Entry, ...]
    """The first is the one that runs. The others are there for tail calls."""
    functions: tuple[Function, ...]
    """In order, and covering every slot."""
    type: str = ""
    """XDP, TC, SOCKET, the name of a type that has no packets such as "kprobe", or empty if nothing tells."""
    maps: Mapping[int, MapSpec] = MappingProxyType({})
    """By the descriptor that wide loads name."""
    globals: Mapping[str, Global] = MappingProxyType({})
    lines: Mapping[int, Line] = MappingProxyType({})
    """For every pc whose source line is known."""
    labels: Mapping[str, int] = MappingProxyType({})
    externs: Mapping[int, str] = MappingProxyType({})
    """The name of the kernel function or variable that the instruction at a pc needs."""
    licence: str | None = None
    """None where nothing tells."""
    relocated: Mapping[int, str] = MappingProxyType({})
    """For each pc with a CO-RE relocation, the struct whose member's offset it wants; empty if it wants more."""
    debug: "DebugInfo | None" = None
    """Frames, statements and variables. Every program from an object has it, however little it knows."""

    def function_at(self, pc: int) -> Function:
        return self.functions[bisect.bisect(self.functions, pc, key=lambda function: function.start) - 1]
