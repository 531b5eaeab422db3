"""The reference engine: one loop, for stepping and for counting, in every dialect.

It takes only programs that their dialect accepts, so jumps stay inside the program and the last instruction returns.
"""

import operator
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from bpfdbg.capture.views import View
from bpfdbg.engine.environment import Environment, load, random_word
from bpfdbg.engine.faults import Cause, Fault
from bpfdbg.errors import BpfdbgError
from bpfdbg.isa.dialects import STEP_LIMIT, Dialect
from bpfdbg.isa.extensions import extension_of
from bpfdbg.isa.opcodes import SCRATCH_WORDS, SHIFTS, WORD, Effect, Operand
from bpfdbg.isa.program import Instruction, Program


class Snapshot(NamedTuple):
    """The machine just before the instruction at pc runs."""

    pc: int = 0
    a: int = 0
    x: int = 0
    scratch: tuple[int, ...] = (0,) * SCRATCH_WORDS

    def register(self, name: str) -> int:
        """The value of "A", "X" or "M[n]"."""
        return self.a if name == "A" else self.x if name == "X" else self.scratch[int(name[2:-1])]


REGISTERS = ("A", "X", *(f"M[{slot}]" for slot in range(SCRATCH_WORDS)))

OPERATORS: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.floordiv,
    "%": operator.mod,
    "|": operator.or_,
    "&": operator.and_,
    "^": operator.xor,
    "<<": lambda a, count: a << (count & 31),
    ">>": lambda a, count: a >> (count & 31),
    "neg": lambda a, _: -a,
    "==": operator.eq,
    ">": operator.gt,
    ">=": operator.ge,
}
_CLEARING_SHIFTS: dict[str, Callable[[int, int], int]] = {
    "<<": lambda a, count: a << min(count, 32),
    ">>": operator.rshift,
}

# Reading a member off an Enum is several times slower than reading a global, and the loop does little else.
_K, _A, _X, _SCRATCH, _LENGTH = Operand.K, Operand.A, Operand.X, Operand.SCRATCH, Operand.LENGTH
_ABSOLUTE, _INDEXED, _HEADER_LENGTH = Operand.ABSOLUTE, Operand.INDEXED, Operand.HEADER_LENGTH
_LOAD_A, _LOAD_X, _STORE_A, _JUMP = Effect.LOAD_A, Effect.LOAD_X, Effect.STORE_A, Effect.JUMP
_COMPUTE, _BRANCH, _RETURN = Effect.COMPUTE, Effect.BRANCH, Effect.RETURN
_CONSTANT_TO_MATCH = object()
"""Stands for the operand of `jeq #k`, which is half of what most filters run, and so has a short cut."""
_READERS = {
    order: {2: struct.Struct(mark + "H").unpack_from, 4: struct.Struct(mark + "I").unpack_from}
    for order, mark in (("big", ">"), ("little", "<"))
}
_STEPS = range(STEP_LIMIT)
_BLANK = Snapshot().scratch


class Interpreter:
    def __init__(self, program: Program, dialect: Dialect, environment: Environment) -> None:
        # Where an empty program is valid, it passes everything.
        self.program = program if program.instructions else program._replace(instructions=(Instruction(6, 0, 0, WORD),))
        self.dialect = dialect
        self._environment = environment
        self._index_mask = WORD if dialect.index_wraps else -1
        self._decoded = [self._decode(each, pc) for pc, each in enumerate(self.program.instructions)]

    def _decode(self, instruction: Instruction, pc: int) -> tuple[Any, ...]:
        """(operand, effect, k, size, operator, next if true, next), with no operand where `_rare_operand` gives it."""
        op = instruction.op
        if op is None or op.code not in self.dialect.codes:
            return None, None, 0, 0, None, 0, 0
        function = OPERATORS.get(op.operator)
        if op.operator in SHIFTS and op.operand is _X and self.dialect.long_shift_clears:
            function = _CLEARING_SHIFTS[op.operator]
        rare = op.operand is Operand.RANDOM or (self.dialect.extensions and extension_of(instruction))
        operand = None if rare else _K if op.operand is Operand.NONE else op.operand
        successors = instruction.successors(pc) or (pc,)
        matches_constant = op.operator == "==" and op.operand is _K
        return (
            _CONSTANT_TO_MATCH if matches_constant else operand,
            op.effect,
            instruction.k,
            op.size,
            function,
            successors[0],
            successors[-1],
        )

    def run(self, view: View, history: list[Snapshot] | None = None) -> int | Fault:
        """The result, or the fault that makes it 0. A snapshot per instruction goes to `history` if there is one."""
        decoded, data, readers = self._decoded, view.data, _READERS[view.order]
        captured = len(data)
        pc = a = x = 0
        scratch = _BLANK
        value: Any
        for _ in _STEPS:
            if history is not None:
                history.append(tuple.__new__(Snapshot, (pc, a, x, scratch)))
            operand, effect, k, size, function, if_true, following = decoded[pc]
            if operand is _CONSTANT_TO_MATCH:
                pc = if_true if a == k else following
                continue

            if operand is _ABSOLUTE or operand is _INDEXED or operand is _HEADER_LENGTH:
                offset = x + k & self._index_mask if operand is _INDEXED else k
                if offset + size <= captured:
                    value = data[offset] if size == 1 else readers[size](data, offset)[0]
                elif isinstance(value := load(view, offset, size, self.dialect), Fault):
                    return value
                if operand is _HEADER_LENGTH:
                    value = 4 * (value & 15)
            elif operand is _K:
                value = k
            elif operand is _X:
                value = x
            elif operand is _A:
                value = a
            elif operand is _SCRATCH:
                value = scratch[k]
            elif operand is _LENGTH:
                value = view.length
            elif isinstance(value := self._rare_operand(view, pc, a, x), Fault):
                return value

            pc = following
            if effect is _LOAD_A:
                a = value
            elif effect is _BRANCH:
                if function(a, value):
                    pc = if_true
            elif effect is _RETURN:
                return value  # type: ignore[no-any-return]
            elif effect is _LOAD_X:
                x = value
            elif effect is _COMPUTE:
                try:
                    a = function(a, value) & WORD
                except ZeroDivisionError:
                    return Fault(Cause.DIVISION)
            elif effect is not _JUMP:
                scratch = (*scratch[:k], a if effect is _STORE_A else x, *scratch[k + 1 :])
        raise BpfdbgError(
            f"packet {view.packet.number} is still running after the limit of {STEP_LIMIT} steps, at l{pc}",
            remedy="libpcap has no such limit, and would hang if this loop is endless",
        )

    def _rare_operand(self, view: View, pc: int, a: int, x: int) -> int | Fault:
        instruction, environment = self.program.instructions[pc], self._environment
        if extension := extension_of(instruction):
            return environment.read(extension, view, pc, a, x)
        if instruction.code in self.dialect.codes:
            return environment.fixed.get("rand", random_word(environment.seed, view.packet.number, pc))
        if self.dialect.undefined_codes == "return 0":
            return Fault(Cause.UNDEFINED)
        raise BpfdbgError(
            f"packet {view.packet.number} reaches l{pc}, where {self.dialect.name} aborts the process: "
            f"its validator lets opcode {instruction.code:#04x} through, but it cannot run it"
        )
