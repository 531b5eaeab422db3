"""A program as formulas over a symbolic packet: the Backend of `semantics` that builds terms.

Instructions are taken once each, in order. Where paths join, their states are merged under the conditions of getting
there, so the formulas grow with the instructions and not with the paths.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import z3

from bpfdbg.classic.analysis.bounds import Inputs, bounds
from bpfdbg.classic.analysis.scratch import garbage_reads
from bpfdbg.classic.engine import semantics
from bpfdbg.classic.engine.faults import FaultCause
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.isa.extensions import Extension
from bpfdbg.classic.isa.opcodes import SCRATCH_WORDS, WORD
from bpfdbg.classic.solver import UndecidedError, extensions
from bpfdbg.classic.solver.packet import SymbolicPacket
from bpfdbg.classic.solver.state import SymbolicState, merged, slot_of
from bpfdbg.classic.solver.terms import FORMULAS, Term, any_of, both, choice, negation, word


class Ending(NamedTuple):
    state: SymbolicState
    result: Term
    fault: FaultCause | None = None


class Encoding:
    def __init__(
        self, filter: ClassicFilter, link: int, packet: SymbolicPacket, on_progress: Callable[[], None]
    ) -> None:
        self.packet = packet
        self.dialect = filter.dialect
        self.attach = filter.attach
        self.overrides = dict(filter.environment.overrides)
        self.program = filter.accepted_program(link)
        self.garbage_reads = set(garbage_reads(self.program, self.dialect))
        self.bounds = bounds(self.program, Inputs.of(filter, link))

        self.states: dict[int, SymbolicState] = {}
        self.edges: dict[tuple[int, bool], Term] = {}
        """For each branch and outcome, the packets that get there and take it."""
        self.endings: list[Ending] = []
        self.arriving = defaultdict[int, list[SymbolicState]](list)
        """The paths that lead to each instruction that is still to be encoded."""

        self.arriving[0].append(self._start())
        for pc, instruction in enumerate(self.program.instructions):
            if pc in self.arriving:
                on_progress()
                self.states[pc] = merged(pc, self.arriving.pop(pc))
                semantics.execute(instruction, pc, SymbolicStep(self, self.states[pc]))

    def _start(self) -> SymbolicState:
        zero = word(0)
        scratch = (zero,) * SCRATCH_WORDS
        if self.garbage_reads:
            scratch = tuple(z3.FreshConst(zero.sort()) for _ in scratch)
        return SymbolicState(z3.BoolVal(True), 0, zero, zero, scratch, written=zero)

    @cached_property
    def passes(self) -> Term:
        if self.attach.passes_everything:
            return z3.BoolVal(True)
        passing = self.attach.meaning.passing
        zero_passes = self.attach.passes(0, 0)  # which is what a fault gives
        ways = []
        for ending in self.endings:
            if zero_passes or not ending.fault:
                ways.append(both(ending.state.guard, passing.holds(ending.result, self.packet.length, FORMULAS)))
        return any_of(ways)

    @cached_property
    def result(self) -> Term:
        result = word(0)
        for ending in self.endings:
            if not ending.fault:
                result = choice(ending.state.guard, ending.result, result)
        return result

    @cached_property
    def faults(self) -> Term:
        return any_of(ending.state.guard for ending in self.endings if ending.fault)

    @cached_property
    def overreads(self) -> Term:
        return any_of(ending.state.guard for ending in self.endings if ending.fault is FaultCause.OUTSIDE)


class SymbolicStep:
    """One instruction being added to an encoding. Every load that fails counts as outside the packet."""

    algebra = FORMULAS

    def __init__(self, encoding: Encoding, state: SymbolicState) -> None:
        self.dialect = encoding.dialect
        self.overrides = encoding.overrides
        self._encoding = encoding
        self._packet = encoding.packet
        self._state = state

    # Reading and writing

    def get(self, register: str) -> Term:
        state = self._state
        if state.pc in self._encoding.garbage_reads and register.startswith("M"):
            is_written = state.written & (1 << slot_of(register)) != 0
            self._packet.only_building(
                z3.Implies(state.guard, is_written),
                f"{register} to be read unwritten, which gives garbage in libpcap up to 1.10.6",
            )
        return state.register(register)

    def set(self, register: str, value: Term) -> None:
        state = self._state.with_register(register, value)
        if self._encoding.garbage_reads and register.startswith("M"):
            state = state._replace(written=state.written | (1 << slot_of(register)))
        self._state = state

    def largest_x(self) -> int:
        known = self._encoding.bounds.get(self._state.pc)
        return known.x.bits if known else WORD

    def length(self) -> Term:
        return self._packet.length

    def load(self, offset: Term | int, size: int, largest: int) -> Term:
        may_be_negative = self.dialect.extensions and largest > WORD >> 1
        value, is_there = self._packet.load(offset, size, may_be_negative)
        self.require(is_there, otherwise=FaultCause.OUTSIDE)
        return value

    def random(self) -> Term:
        return self._packet.random(self._state.pc)

    def extension(self, extension: Extension) -> Term:
        return extensions.told_of(self._packet, extension)

    # Going on

    def require(self, truth: Term, otherwise: FaultCause) -> None:
        self._encoding.endings.append(Ending(self._state.provided(negation(truth)), word(0), otherwise))
        self._state = self._state.provided(truth)

    def undefined(self) -> None:
        if self.dialect.undefined_codes == "abort":
            raise UndecidedError(f"{self.dialect.name} aborts at l{self._state.pc}")
        self._encoding.endings.append(Ending(self._state, word(0), FaultCause.UNDEFINED))

    def go_to(self, target: int) -> None:
        if target <= self._state.pc:
            raise UndecidedError(f"l{self._state.pc} jumps backwards, and loops are not encoded")
        self._encoding.arriving[target].append(self._state)

    def branch(self, truth: Term, if_true: int, if_false: int) -> None:
        self._take(True, truth, if_true)
        self._take(False, negation(truth), if_false)

    def _take(self, outcome: bool, condition: Term, target: int) -> None:
        state = self._state.provided(condition)
        self._encoding.edges[state.pc, outcome] = state.guard
        self._encoding.arriving[target].append(state)

    def finish(self, result: Term) -> None:
        self._encoding.endings.append(Ending(self._state, result))
