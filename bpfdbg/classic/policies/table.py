"""What a filter does on one architecture: the results of every call, and of the numbers that name no call."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from bpfdbg.capture.packet import Packet
from bpfdbg.capture.system_calls import system_call
from bpfdbg.classic.analysis.flow import is_branch
from bpfdbg.classic.analysis.policy import allows, knowledge
from bpfdbg.classic.isa.opcodes import JEQ_K, JGE_K, JGT_K, WORD, Effect, Operand
from bpfdbg.classic.isa.program import Program
from bpfdbg.classic.policies.paths import Computed, Explorer, Results
from bpfdbg.classic.policies.sets import NOTHING, Bits, Sets, number_in
from bpfdbg.seccomp import (
    ARCH_OFFSET,
    NR_OFFSET,
    X32,
    X32_BIT,
    X86_64,
    Architecture,
    architecture_for,
    host_architecture,
)
from bpfdbg.seccomp.data import FIELDS, WHOLE

_NO_SUCH_AUDIT = 0xC000FFFF
"""Little-endian and 64 bits wide, with a machine number that ELF does not use."""
ANY_OTHER = architecture_for(_NO_SUCH_AUDIT)
"""Stands for the architectures that a filter does not name."""


class Unnamed(NamedTuple):
    """Those numbers in a range that name no call. They all have the same results."""

    first: int
    last: int
    results: Results


class Policy:
    """The program must be one that seccomp accepts. Only policies that share their `sets` can be compared."""

    def __init__(self, program: Program, architecture: Architecture, sets: Sets) -> None:
        self.program = program
        self.architecture = architecture
        self.sets = sets
        self._explorer = Explorer(program, architecture, sets)
        self._results: dict[int, Results] = {}

    def results(self, number: int) -> Results:
        if number not in self._results:
            self._results[number] = self._explorer.results(number)
        return self._results[number]

    @cached_property
    def calls(self) -> Mapping[str, Results]:
        """In the order of the alphabet, each number under one name."""
        architecture = self.architecture
        named = sorted(architecture.system_calls().items())
        return {name: self.results(number) for name, number in named if architecture.call_name(number) == name}

    def passing(self, number: int) -> int:
        """The arguments with which the call is known to pass."""
        found = NOTHING
        for result, where in self.results(number).items():
            if isinstance(result, int) and allows(result):
                found = self.sets.either(found, where)
        return found

    def masks(self, number: int) -> dict[int, int]:
        """The bits that the call's result depends on, by field."""
        results = self.results(number)
        masks = self.sets.masks(*results.values())
        for result in results:
            if isinstance(result, Computed):
                read = [field for field, name in enumerate(FIELDS) if name in result.expression]
                masks |= dict.fromkeys(read or range(len(FIELDS)), WHOLE)
        return dict(sorted(masks.items()))

    def call(self, number: int, bits: Bits) -> Packet:
        """With 0 for each bit that is not given."""
        *arguments, pointer = (number_in(bits, field) for field in range(len(FIELDS)))
        return system_call(self.architecture, number, arguments, pointer)

    # The numbers without a name

    @cached_property
    def unnamed(self) -> list[Unnamed]:
        found: list[Unnamed] = []
        for first, last in unnamed_ranges(self.architecture, self.boundaries):
            results = self.results(first)
            if found and found[-1].results == results:
                first = found.pop().first
            found.append(Unnamed(first, last, results))
        return found

    @property
    def default(self) -> Results:
        """What a call gets that the filter does not know."""
        return max(self.unnamed, key=lambda each: each.last - each.first).results

    @cached_property
    def boundaries(self) -> set[int]:
        """Between two neighbours of these, no comparison of the call's number can tell numbers apart."""
        found = set()
        for pc, known in knowledge(self.program).items():
            instruction = self.program.instructions[pc]
            may_be_number = known.word_in("A") in (NR_OFFSET, None)
            if is_branch(instruction) and may_be_number and known.audit in (None, self.architecture.audit):
                found |= {instruction.k, instruction.k + 1}
        return found

    @cached_property
    def computes_with_number(self) -> bool:
        """Then numbers between two boundaries may differ after all, and `unnamed` rests on samples."""
        for pc, known in knowledge(self.program).items():
            instruction = self.program.instructions[pc]
            op = instruction.op
            assert op
            if known.audit not in (None, self.architecture.audit):
                continue
            uses_a = op.effect in (Effect.COMPUTE, Effect.BRANCH) or op.operand is Operand.A
            is_plain = instruction.code in (JEQ_K, JGT_K, JGE_K)
            if uses_a and not is_plain and known.word_in("A") == NR_OFFSET:
                return True
        return False


def unnamed_ranges(architecture: Architecture, boundaries: Iterable[int]) -> Iterator[tuple[int, int]]:
    """The first and last number without a name, between each two boundaries that have any between them."""
    start = X32_BIT if architecture == X32 else 0
    end = X32_BIT if architecture == X86_64 else WORD + 1
    inner = sorted(each for each in boundaries if start < each < end)
    for low, high in pairwise([start, *inner, end]):
        numbers = range(low, high)
        first = next((each for each in numbers if architecture.call_name(each) is None), None)
        if first is not None:
            yield first, next(each for each in reversed(numbers) if architecture.call_name(each) is None)


def architectures_named(program: Program) -> list[Architecture]:
    """Those whose AUDIT_ARCH value the filter compares with, in that order. x32 comes with x86_64."""
    found = []
    for pc, known in sorted(knowledge(program).items()):
        instruction = program.instructions[pc]
        if instruction.code == JEQ_K and known.word_in("A") == ARCH_OFFSET:
            found.append(architecture_for(instruction.k))
            if instruction.k == X32.audit:
                found.append(X32)
    return list(dict.fromkeys(found))


def architecture_meant(program: Program, loaded: Architecture | None) -> Architecture:
    """That of the loaded calls; else this machine's, unless the filter is only for others."""
    named = architectures_named(program)
    own = host_architecture()
    return loaded or (named[0] if named and own not in named else own)
