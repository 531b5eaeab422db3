"""What an instruction means, said once for the native engine and the solver. The interpreter is the only other place.

A `Backend` says how to read, write and go on in its own terms; `execute` says what each instruction reads and writes.
"""

from collections.abc import Mapping
from typing import Protocol

from bpfdbg.classic.engine.faults import FaultCause
from bpfdbg.classic.isa.dialects import Dialect
from bpfdbg.classic.isa.extensions import EXTENSION_NAMES, Extension, extension_of
from bpfdbg.classic.isa.opcodes import DIVISIONS, SHIFTS, WORD, WORD_BITS, ClassicOp, Effect, Operand
from bpfdbg.classic.isa.program import Instruction
from bpfdbg.machine.algebra import Algebra, Truth, Value


class Backend(Protocol):
    """The machine at one instruction. Every value is 32 bits wide, and a register is "A", "X" or "M[n]"."""

    @property
    def algebra(self) -> Algebra: ...

    @property
    def dialect(self) -> Dialect: ...

    @property
    def overrides(self) -> Mapping[str, int]:
        """The extensions whose values are fixed."""

    def get(self, register: str) -> Value: ...

    def set(self, register: str, value: Value) -> None: ...

    def largest_x(self) -> int:
        """As far as is known. It only saves checks."""

    def length(self) -> Value: ...

    def load(self, offset: Value | int, size: int, largest: int) -> Value:
        """Faults unless the bytes are there. The offset is at most `largest`."""

    def random(self) -> Value: ...

    def extension(self, extension: Extension) -> Value:
        """One that tells of the packet."""

    def require(self, truth: Truth, otherwise: FaultCause) -> None:
        """Faults unless it holds."""

    def undefined(self) -> None:
        """The dialect cannot run this instruction. `execute` ends with one call of this or the three below."""

    def go_to(self, target: int) -> None: ...

    def branch(self, truth: Truth, if_true: int, if_false: int) -> None: ...

    def finish(self, result: Value) -> None: ...


def execute(instruction: Instruction, pc: int, backend: Backend) -> None:
    op = instruction.op
    if op is None or op.code not in backend.dialect.codes:
        backend.undefined()
        return
    targets = instruction.successors(pc)
    match op.effect:
        case Effect.RETURN:
            backend.finish(_operand(instruction, op, backend))
            return
        case Effect.BRANCH:
            backend.branch(_comparison(op, _operand(instruction, op, backend), backend), *targets)
            return
        case Effect.LOAD_A:
            backend.set("A", _operand(instruction, op, backend))
        case Effect.LOAD_X:
            backend.set("X", _operand(instruction, op, backend))
        case Effect.STORE_A:
            backend.set(f"M[{instruction.k}]", backend.get("A"))
        case Effect.STORE_X:
            backend.set(f"M[{instruction.k}]", backend.get("X"))
        case Effect.COMPUTE:
            backend.set("A", _computed(op, _operand(instruction, op, backend), backend))
    backend.go_to(targets[0])


def extension_value(extension: Extension, backend: Backend) -> Value:
    if extension.name in backend.overrides:
        return backend.algebra.constant(backend.overrides[extension.name], WORD_BITS)
    if extension.name == "rand":
        return backend.random()
    if extension.name == "xor_x":
        return backend.algebra.calculate(backend.get("A"), "^", backend.get("X"))
    return backend.extension(extension)


def _operand(instruction: Instruction, op: ClassicOp, backend: Backend) -> Value:
    algebra = backend.algebra
    k = instruction.k
    if backend.dialect.extensions and (extension := extension_of(instruction)):
        return extension_value(extension, backend)
    match op.operand:
        case Operand.A:
            return backend.get("A")
        case Operand.X:
            return backend.get("X")
        case Operand.SCRATCH:
            return backend.get(f"M[{k}]")
        case Operand.LENGTH:
            return backend.length()
        case Operand.RANDOM:
            return extension_value(EXTENSION_NAMES["rand"], backend)
        case Operand.ABSOLUTE:
            return backend.load(k, op.size, largest=k)
        case Operand.INDEXED:
            return _indexed(k, op.size, backend)
        case Operand.HEADER_LENGTH:
            words = algebra.masked(backend.load(k, op.size, largest=k), 0xF)
            return algebra.calculate(words, "<<", algebra.constant(2, WORD_BITS))
    return algebra.constant(k, WORD_BITS)


def _indexed(k: int, size: int, backend: Backend) -> Value:
    algebra = backend.algebra
    x = backend.get("X")
    largest = backend.largest_x() + k
    if largest > WORD and not backend.dialect.index_wraps:
        backend.require(algebra.test(x, "<=", WORD - k), otherwise=FaultCause.OUTSIDE)
    offset = algebra.calculate(x, "+", algebra.constant(k, WORD_BITS))
    return backend.load(offset, size, min(largest, WORD))


def _comparison(op: ClassicOp, operand: Value, backend: Backend) -> Truth:
    algebra = backend.algebra
    a = backend.get("A")
    if op.operator == "&":
        return algebra.test(algebra.calculate(a, "&", operand), "!=", 0)
    return algebra.test(a, op.operator, operand)


def _computed(op: ClassicOp, operand: Value, backend: Backend) -> Value:
    algebra = backend.algebra
    a = backend.get("A")
    if op.operator == "neg":
        return algebra.calculate(algebra.constant(0, WORD_BITS), "-", a)
    if op.operator in SHIFTS:
        return _shifted(op, a, operand, backend)
    if op.operator in DIVISIONS and op.operand is Operand.X:  # no dialect accepts the constant 0
        backend.require(algebra.test(operand, "!=", 0), otherwise=FaultCause.DIVISION)
    return algebra.calculate(a, op.operator, operand)


def _shifted(op: ClassicOp, a: Value, count: Value, backend: Backend) -> Value:
    algebra = backend.algebra
    shifted = algebra.calculate(a, op.operator, algebra.masked(count, WORD_BITS - 1))
    if op.operand is Operand.X and backend.dialect.long_shift_clears:
        return algebra.select(algebra.test(count, ">=", WORD_BITS), algebra.constant(0, WORD_BITS), shifted)
    return shifted
