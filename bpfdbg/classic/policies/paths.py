"""Runs a seccomp filter for one call and all arguments at once, and gives the set of arguments behind each result.

The filter must be one that seccomp accepts, so jumps only go forwards: paths are followed in the order of their pcs,
and those that meet with equal registers go on as one.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from bpfdbg.classic.isa.opcodes import DIVISIONS, JEQ_K, SCRATCH_WORDS, Effect, Operand
from bpfdbg.classic.isa.program import Instruction, Program
from bpfdbg.classic.policies.sets import EVERYTHING, NOTHING, Sets, TooIntricateError
from bpfdbg.classic.policies.words import Arithmetic, Half, Value
from bpfdbg.seccomp import ARCH_OFFSET, DATA_SIZE, NR_OFFSET, Architecture
from bpfdbg.seccomp.data import field_at, is_high_half

_MOST_COMPUTED_RESULTS = 16
_WORK_OF_A_STEP = 2


class Computed(NamedTuple):
    """A result that is no one number."""

    expression: str


UNKNOWN = Computed("")
"""The filter is too intricate to follow."""

Result = int | Computed
Results = Mapping[Result, int]
"""The set of arguments that gets each result. The sets are disjoint, and together they are everything."""


class Registers(NamedTuple):
    a: Value = 0
    x: Value = 0
    scratch: tuple[Value, ...] = (0,) * SCRATCH_WORDS


class PathEnding(NamedTuple):
    result: Result


def half_at(offset: int, architecture: Architecture) -> Half:
    """The word at an offset past `nr` and `arch`."""
    return Half(field_at(offset), is_high_half(offset, architecture.order))


class Explorer:
    def __init__(self, program: Program, architecture: Architecture, sets: Sets) -> None:
        self._instructions = program.instructions
        self._architecture = architecture
        self._sets = sets
        self._arithmetic = Arithmetic(sets)

    def results(self, number: int) -> Results:
        try:
            return self._explore({NR_OFFSET: number, ARCH_OFFSET: self._architecture.audit})
        except TooIntricateError:
            return {UNKNOWN: EVERYTHING}

    def _explore(self, known: Mapping[int, int]) -> Results:
        results: dict[Result, int] = {}
        waiting = {0: {Registers(): EVERYTHING}}
        while waiting:
            pc = min(waiting)
            for registers, where in waiting.pop(pc).items():
                if where != EVERYTHING:
                    self._sets.spend(_WORK_OF_A_STEP)
                start = self._past_failed_equalities(pc, registers.a)
                for target, after, part in self._step(start, registers, where, known):
                    if part == NOTHING:
                        continue
                    if isinstance(target, PathEnding):
                        results[target.result] = self._sets.either(results.get(target.result, NOTHING), part)
                    else:
                        there = waiting.setdefault(target, {})
                        there[after] = self._sets.either(there.get(after, NOTHING), part)
        return results

    def _past_failed_equalities(self, pc: int, a: Value) -> int:
        """Most of a policy is a list of other calls' numbers."""
        if isinstance(a, int):
            code, _, jf, k = self._instructions[pc]
            while code == JEQ_K and k != a:
                pc += 1 + jf
                code, _, jf, k = self._instructions[pc]
        return pc

    def _step(
        self, pc: int, registers: Registers, where: int, known: Mapping[int, int]
    ) -> Iterator[tuple[int | PathEnding, Registers, int]]:
        """Where it goes, with which registers, and for which arguments."""
        sets = self._sets
        instruction = self._instructions[pc]
        op = instruction.op
        assert op
        operand = self._operand(instruction, op.operand, registers, known)
        match op.effect:
            case Effect.LOAD_A:
                yield pc + 1, registers._replace(a=operand), where
            case Effect.LOAD_X:
                yield pc + 1, registers._replace(x=operand), where
            case Effect.STORE_A | Effect.STORE_X:
                scratch = list(registers.scratch)
                scratch[instruction.k] = registers.a if op.effect is Effect.STORE_A else registers.x
                yield pc + 1, registers._replace(scratch=tuple(scratch)), where
            case Effect.COMPUTE:
                by_zero = self._arithmetic.holds("==", operand, 0) if op.operator in DIVISIONS else NOTHING
                yield PathEnding(0), registers, sets.both(where, by_zero)
                if by_zero != EVERYTHING:
                    value = self._arithmetic.compute(op.operator, registers.a, operand)
                    yield pc + 1, registers._replace(a=value), sets.without(where, by_zero)
            case Effect.JUMP:
                yield pc + 1 + instruction.k, registers, where
            case Effect.BRANCH:
                holds = self._arithmetic.holds(op.operator, registers.a, operand)
                yield pc + 1 + instruction.jt, registers, sets.both(where, holds)
                yield pc + 1 + instruction.jf, registers, sets.without(where, holds)
            case Effect.RETURN:
                for result, part in self._returned(operand, where):
                    yield PathEnding(result), registers, part

    def _operand(
        self, instruction: Instruction, kind: Operand, registers: Registers, known: Mapping[int, int]
    ) -> Value:
        k = instruction.k
        match kind:
            case Operand.ABSOLUTE:
                return known[k] if k in known else self._arithmetic.load(half_at(k, self._architecture))
            case Operand.A:
                return registers.a
            case Operand.X:
                return registers.x
            case Operand.SCRATCH:
                return registers.scratch[k]
            case Operand.LENGTH:
                return DATA_SIZE
        return k

    def _returned(self, value: Value, where: int) -> Iterator[tuple[Result, int]]:
        if isinstance(value, int):
            yield value, where
        elif values := self._arithmetic.values(value, where, _MOST_COMPUTED_RESULTS):
            yield from sorted(values.items())
        else:
            yield Computed(value.expression), where
