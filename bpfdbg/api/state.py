"""A debugger for the length of one call, whose notes become Python warnings."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping

from bpfdbg.api.ebpf import EbpfProgram
from bpfdbg.api.values import BpfdbgWarning, Expression
from bpfdbg.classic import sources
from bpfdbg.classic.isa.program import Instruction, Program
from bpfdbg.commands.registry import COMMANDS
from bpfdbg.debugger import debugger
from bpfdbg.errors import BpfdbgError, Warn
from bpfdbg.machine.protocols import Source

AnyProgram = Program | Expression | EbpfProgram


def source_of(program: AnyProgram, warn: Warn) -> Source:
    if isinstance(program, EbpfProgram):
        return program.as_source(warn)
    if isinstance(program, Expression):
        return sources.TcpdumpExpression(*program)
    if not isinstance(program, Program):
        raise TypeError(f"expected a Program, an EbpfProgram or an Expression, not {type(program).__name__}")
    instructions = tuple(Instruction(*each) for each in program.instructions)
    for pc, instruction in enumerate(instructions):
        if not all(0 <= field < 1 << bits for field, bits in zip(instruction, (16, 8, 8, 32), strict=True)):
            raise BpfdbgError(f"instruction {pc} has a field out of range: {instruction}")
    return sources.Written(program._replace(instructions=instructions))


@contextlib.contextmanager
def temporary_state(
    dialect: str = "auto", attach: str = "auto", extensions: Mapping[str, int] | None = None
) -> Iterator[debugger.Debugger]:
    with contextlib.closing(debugger.Debugger()) as state, passing_on_warnings(state):
        COMMANDS["set dialect"](state, dialect)
        COMMANDS["set attach"](state, attach)
        for name, value in (extensions or {}).items():
            COMMANDS["set ext"](state, f"{name} {value:d}")
        yield state


@contextlib.contextmanager
def passing_on_warnings(state: debugger.Debugger) -> Iterator[None]:
    try:
        yield
    finally:
        for message in state.notes.take():
            warnings.warn(message, BpfdbgWarning, stacklevel=1)
