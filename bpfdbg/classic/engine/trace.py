"""One packet's whole way through a classic program."""

import operator
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

from bpfdbg.capture.views import View
from bpfdbg.classic.engine.faults import Fault, FaultCause
from bpfdbg.classic.engine.interpreter import OPERATORS, Snapshot
from bpfdbg.classic.engine.loads import load, locate, read_extension
from bpfdbg.classic.isa.dialects import Dialect
from bpfdbg.classic.isa.extensions import EXTENSIONS, Extension, extension_of
from bpfdbg.classic.isa.opcodes import JEQ_K, WORD, Effect, Operand
from bpfdbg.classic.isa.program import Instruction, Program
from bpfdbg.machine.environment import Environment
from bpfdbg.machine.places import ActiveCall
from bpfdbg.text.tree import UndefinedValueError

_PC = operator.itemgetter(0)


class EmptyWorld:
    """Nothing of a classic run outlives its packet."""

    is_empty = True
    own_bytes = 0

    def pages(self) -> Iterable[bytearray]:
        return ()

    def fork(self) -> Self:
        return self


EMPTY_WORLD = EmptyWorld()


class ClassicTrace(NamedTuple):
    """A step is an index into `history`."""

    view: View
    program: Program
    dialect: Dialect
    environment: Environment
    history: list[Snapshot]
    result: int
    fault: Fault | None
    """If there is one, it happened at the last step."""
    passed: bool

    @property
    def last(self) -> int:
        return len(self.history) - 1

    @property
    def error(self) -> None:
        return None

    @property
    def fault_text(self) -> str | None:
        return self.fault.cause.value if self.fault else None

    @property
    def is_cut(self) -> bool:
        return self.fault is not None and self.fault.cause is FaultCause.NOT_CAPTURED

    def path(self) -> Iterable[int]:
        return map(_PC, self.history)

    def pc(self, step: int) -> int:
        return self.history[step].pc

    def instruction(self, step: int) -> Instruction:
        return self.program.instructions[self.history[step].pc]

    def extension(self, step: int) -> Extension | None:
        return extension_of(self.instruction(step)) if self.dialect.extensions else None

    def holds(self, step: int) -> bool | None:
        """Whether the comparison at this step is true; None if the step is no branch."""
        instruction = self.instruction(step)
        op = instruction.op
        if op is None or op.effect is not Effect.BRANCH:
            return None
        state = self.history[step]
        return bool(OPERATORS[op.operator](state.a, state.x if op.operand is Operand.X else instruction.k))

    def targets(self, step: int) -> tuple[int, ...]:
        """Where the branch at this step goes if true, and if false."""
        return self.instruction(step).successors(self.pc(step))

    def is_failed_equality(self, step: int) -> bool:
        """Whether the step compares A with a constant, which it does not equal."""
        return self.instruction(step).code == JEQ_K and not self.holds(step)

    def compared_with(self, step: int) -> int:
        """What A meets in the branch or the sum at this step."""
        instruction = self.instruction(step)
        return self.history[step].x if instruction.op and instruction.op.operand is Operand.X else instruction.k

    def span(self, step: int) -> range | None:
        instruction = self.instruction(step)
        op = instruction.op
        if op is None or not op.size or self.extension(step):
            return None
        offset = instruction.k
        if op.operand is Operand.INDEXED:
            offset += self.history[step].x
        if self.dialect.index_wraps:
            offset &= WORD
        start = locate(self.view, offset, self.dialect)
        return None if start is None else range(start, start + op.size)

    def depth(self, step: int) -> int:
        return 0

    def state(self, step: int, level: int = 0) -> Mapping[str, object]:
        _, a, x, scratch = self.history[step]
        return {"a": a, "x": x, "m": scratch}

    def active_calls(self, step: int) -> list[ActiveCall]:
        return [ActiveCall("", self.pc(step))]

    def variable(self, name: str, step: int, frame: int = 0) -> int:
        return self.history[step].register(name)

    def has_changed(self, name: str, step: int, key: bytes | None = None) -> bool:
        return self.history[step].register(name) != self.history[step - 1].register(name)

    def packet_bytes(self, offset: int, size: int, step: int) -> int:
        view = self.view
        if self.dialect.extensions and offset in EXTENSIONS:
            pc, a, x, _ = self.history[step]
            value = read_extension(EXTENSIONS[offset], self.environment, view, pc, a, x)
        else:
            value = load(view, offset, size, self.dialect)
        if isinstance(value, Fault):
            raise UndefinedValueError(f"[{value.offset}:{size}] {value.cause.value} ({len(view.data)} bytes are there)")
        return value

    def is_pointer(self, value: int, step: int) -> bool:
        return False

    def memory(self, address: int, size: int, step: int) -> int:
        raise UndefinedValueError("classic BPF has no pointers")

    def frame(self, step: int) -> bytes:
        return self.view.frame

    def world_at(self, step: int) -> EmptyWorld:
        return EMPTY_WORLD

    def next_line(self, step: int | None, level: int, forwards: bool) -> None:
        """Its code has no lines."""
