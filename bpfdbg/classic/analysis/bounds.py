"""Which bits each register can have set at each instruction, on any packet."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from bpfdbg.capture.packet import SLL, SLL2
from bpfdbg.classic.analysis.flow import is_branch, propagate
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.interpreter import OPERATORS
from bpfdbg.classic.isa.extensions import EXTENSIONS, extension_of
from bpfdbg.classic.isa.opcodes import DIVISIONS, SCRATCH_WORDS, SHIFTS, WORD, WORD_BITS, ClassicOp, Effect, Operand
from bpfdbg.classic.isa.program import Instruction, Program

_HEADER_LENGTH_BITS = 4 * 0xF


class Bound(NamedTuple):
    bits: int = 0
    """No other bit is ever set, so this is also the largest value."""
    exact: bool = True
    """The value is always `bits`."""

    def joined(self, other: "Bound") -> "Bound":
        return self if self == other else Bound(self.bits | other.bits, exact=False)


def _any(bits: int) -> Bound:
    return Bound(bits & WORD, exact=bits & WORD == 0)


def _up_to(largest: int) -> Bound:
    return _any((1 << largest.bit_length()) - 1)


class Inputs(NamedTuple):
    """What a program may find that it has not put there itself."""

    extensions: Mapping[str, int]
    """The bits that each can have set; empty where the dialect has no extensions."""
    scratch: Bound

    @classmethod
    def of(cls, filter: ClassicFilter, link: int) -> "Inputs":
        scratch = _any(WORD) if filter.dialect.scratch_starts_as_garbage else Bound()
        if not filter.dialect.extensions:
            return cls({}, scratch)
        bits = {each.name: (1 << each.bits) - 1 for each in EXTENSIONS.values()}
        if link in (SLL, SLL2):
            bits["type"] = 0xFFFF  # it is whatever the header says
        for name, value in filter.environment.fixed.items():
            bits[name] |= value
        return cls(bits, scratch)


class Bounds(NamedTuple):
    a: Bound = Bound()
    x: Bound = Bound()
    scratch: tuple[Bound, ...] = (Bound(),) * SCRATCH_WORDS

    def operand(self, instruction: Instruction, inputs: Inputs) -> Bound:
        op = instruction.op
        if inputs.extensions and (extension := extension_of(instruction)):
            return _any(inputs.extensions[extension.name])
        match op and op.operand:
            case Operand.K | Operand.NONE:
                return Bound(instruction.k)
            case Operand.A:
                return self.a
            case Operand.X:
                return self.x
            case Operand.SCRATCH if instruction.k < SCRATCH_WORDS:
                return self.scratch[instruction.k]
            case Operand.HEADER_LENGTH:
                return _any(_HEADER_LENGTH_BITS)
        return _any((1 << 8 * op.size) - 1 if op and op.size else WORD)

    def outcomes(self, instruction: Instruction, inputs: Inputs) -> set[bool]:
        """What a branch's comparison can give."""
        assert instruction.op
        symbol = instruction.op.operator
        a = self.a
        other = self.operand(instruction, inputs)
        if a.exact and other.exact:
            return {bool(OPERATORS[symbol](a.bits, other.bits))}
        if not other.exact:
            return {True, False}
        can_hold = other.bits & ~a.bits == 0 if symbol == "==" else OPERATORS[symbol](a.bits, other.bits)
        return {True, False} if can_hold else {False}


def bounds(program: Program, inputs: Inputs) -> dict[int, Bounds]:
    """Instructions that are left out can never run."""

    def advance(pc: int, before: Bounds) -> Iterator[tuple[int, Bounds]]:
        instruction = program.instructions[pc]
        targets = instruction.successors(pc)
        if is_branch(instruction):
            if_true, if_false = targets
            for holds in before.outcomes(instruction, inputs):
                yield (if_true if holds else if_false), before
        elif targets and (op := instruction.op):
            divides_by_zero = op.operator in DIVISIONS and before.operand(instruction, inputs) == Bound(0)
            if not divides_by_zero:
                yield targets[0], _after(instruction, op, before, inputs)

    def join(one: Bounds, other: Bounds) -> Bounds:
        same = one.scratch == other.scratch
        scratch = one.scratch if same else tuple(map(Bound.joined, one.scratch, other.scratch))
        return Bounds(one.a.joined(other.a), one.x.joined(other.x), scratch)

    start = Bounds(scratch=(inputs.scratch,) * SCRATCH_WORDS)
    return propagate(program, start, advance, join) if program.instructions else {}


def _after(instruction: Instruction, op: ClassicOp, before: Bounds, inputs: Inputs) -> Bounds:
    value = before.operand(instruction, inputs)
    k = instruction.k
    match op.effect:
        case Effect.LOAD_A:
            return before._replace(a=value)
        case Effect.LOAD_X:
            return before._replace(x=value)
        case Effect.STORE_A | Effect.STORE_X if k < SCRATCH_WORDS:
            stored = before.a if op.effect is Effect.STORE_A else before.x
            return before._replace(scratch=(*before.scratch[:k], stored, *before.scratch[k + 1 :]))
        case Effect.COMPUTE:
            return before._replace(a=_computed(op.operator, before.a, value))
    return before


def _computed(symbol: str, a: Bound, other: Bound) -> Bound:
    doubtful = (symbol in DIVISIONS and other.bits == 0) or (symbol in SHIFTS and other.bits >= WORD_BITS)
    if a.exact and other.exact and not doubtful:
        return Bound(OPERATORS[symbol](a.bits, other.bits) & WORD)
    if symbol == "&" or (symbol in SHIFTS and other.exact and not doubtful):
        return _any(OPERATORS[symbol](a.bits, other.bits))
    if symbol in ("|", "^"):
        return _any(a.bits | other.bits)
    if symbol in ("+", "*"):
        return _up_to(OPERATORS[symbol](a.bits, other.bits))
    if symbol == "%":
        return _up_to(min(a.bits, max(other.bits - 1, 0)))
    return _up_to(a.bits) if symbol in ("/", ">>") else _any(WORD)
