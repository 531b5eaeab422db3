"""Replays a path, to learn what the log does not print: where each value came from, and which tests it passed.

A value is a sum of unknown terms and a constant. Equal computations give equal terms, so two pointers that the verifier
does not tie together are still seen to be the same. What the log says of a register always overrides the replay.
"""

from collections import Counter
from collections.abc import Hashable
from itertools import count, pairwise
from typing import NamedTuple

from bpfdbg.ebpf.helpers import HELPERS
from bpfdbg.ebpf.instructions import (
    ARGUMENTS,
    CALLEE_SAVED,
    FRAME_POINTER,
    MIRRORED,
    OPPOSITE,
    ORDERINGS,
    REGISTERS,
    Instruction,
    Kind,
    Op,
)
from bpfdbg.ebpf.logs.facts import LoggedStep
from bpfdbg.ebpf.logs.registers import CONTEXT, MAP_VALUE, PACKET, PACKET_END, SCALAR, STACK, Register, read_state

LENGTH = "length"
"""The kind of the packet's end minus a pointer into it. To the verifier it is a number like any other."""

_MAX_STEPS = 20_000
_MAX_TERMS = 64
_RECENT_TESTS = 64
_RECENT_STEPS = 200
_SCRATCH = (0, *ARGUMENTS)


class LoggedValue(NamedTuple):
    terms: tuple[int, ...]
    """The unknowns that it adds up, each by its serial number."""
    constant: int = 0
    kind: str = ""
    """As the log spells it; empty if nothing tells."""
    shown: Register | None = None
    """What the log last said of it."""
    made: LoggedStep | None = None
    """Where it was loaded, returned or worked out. None if that is before the excerpt."""
    varied: LoggedStep | None = None
    """Where a variable was last added to it."""
    was: str = ""
    """The kind of pointer that it was before it became a number."""
    spoiled: LoggedStep | None = None
    """Where that happened."""
    moves: int = 0
    """How many calls that may move the packet came before it was made."""

    @property
    def is_pointer(self) -> bool:
        return self.kind not in ("", SCALAR, LENGTH)

    @property
    def sum(self) -> tuple[tuple[int, ...], int]:
        """Values with the same one are equal."""
        return self.terms, self.constant

    @property
    def exact(self) -> int | None:
        if not self.terms:
            return self.constant
        if self.shown and self.kind == SCALAR and self.shown.least == self.shown.most:
            return self.shown.least
        return None


class EndTest(NamedTuple):
    """A comparison of a pointer with the packet's end."""

    step: LoggedStep
    pointer: LoggedValue
    end: LoggedValue
    relation: str
    """What holds on this path, with the pointer on the left. Empty for a form that the verifier does not learn from."""
    moves: int


class LogTrace:
    """The registers as they are before the path's last step, which is the one that failed."""

    def __init__(self, whole_path: list[LoggedStep], opening: list[str]) -> None:
        path = whole_path[-_MAX_STEPS:]
        self.path = path
        self.last = path[-1] if path else None
        self.is_whole = bool(path) and path[0].pc == 0
        """The log shows every step since the program's start."""
        self.tests: list[EndTest] = []
        self.length_tests: list[LoggedStep] = []
        self.moves: list[LoggedStep] = []
        """The calls that may have moved the packet."""
        self.releases: list[LoggedStep] = []
        """The calls that released a socket or a reservation."""
        self.origins: dict[int, int] = {}
        """The terms that stand for a fixed place in the packet, each with its offset."""
        self._bounds: list[tuple[LoggedStep, LoggedValue]] = []
        """The tests of a number's size, each with that number."""
        self._parents: dict[int, tuple[int, ...]] = {}
        self._numbers = count()
        self._terms: dict[Hashable, int] = {}
        self._callers: list[list[LoggedValue]] = []
        self._stack: dict[tuple[tuple[int, ...], int], LoggedValue] = {}
        self._forget()
        if self.is_whole:
            self.registers[1] = self._unknown(None, CONTEXT)
        if len(path) == len(whole_path):
            self._learn(opening)
        for step, following in pairwise(path):
            self._follow(step, following)
        if self.last:
            self._learn(self.last.states)

    def register(self, number: int | None) -> LoggedValue:
        """One of which nothing is known, if a message lacks the number or has a wrong one."""
        return self.registers[number] if number is not None and number < REGISTERS else self._unknown(None)

    @property
    def failing(self) -> Instruction | None:
        return self.last.instruction if self.last else None

    def variable_part(self, value: LoggedValue) -> Counter[int]:
        return Counter(term for term in value.terms if term not in self.origins)

    def fixed_part(self, value: LoggedValue) -> int:
        return value.constant + sum(self.origins.get(term, 0) for term in value.terms)

    def kind_of(self, value: LoggedValue) -> str:
        """Older logs show a register only at branches, but may show another that has the same origin."""
        return value.kind or (PACKET if any(term in self.origins for term in value.terms) else "")

    def test_of_relative(self, value: LoggedValue) -> LoggedStep | None:
        """The last test that bounded another number, which was worked out from the same one as this value."""
        ours = self._ancestors(value)
        for step, tested in reversed(self._bounds[-_RECENT_TESTS:]):
            if not ours.issuperset(tested.terms) and ours & self._ancestors(tested):
                return step
        return None

    def _ancestors(self, value: LoggedValue) -> set[int]:
        found = set(value.terms)
        pending = list(found)
        while pending:
            parents = set(self._parents.get(pending.pop(), ())) - found
            found |= parents
            pending += parents
        return found

    def _forget(self) -> None:
        self.registers = [self._unknown(None) for _ in range(REGISTERS)]
        self.registers[FRAME_POINTER] = self._unknown(None, STACK)

    def _unknown(self, step: LoggedStep | None, kind: str = "", meaning: Hashable = None) -> LoggedValue:
        """Values with the same `meaning` are equal."""
        term = next(self._numbers)
        if meaning is not None:
            term = self._terms.setdefault(meaning, term)
        return LoggedValue((term,), kind=kind, made=step, moves=len(self.moves) if step else 0)

    def _follow(self, step: LoggedStep, following: LoggedStep) -> None:
        instruction = step.instruction
        op = step.op
        if instruction is None or op is None or max(instruction.dst, instruction.src) >= REGISTERS:
            self.is_whole = False
            self._forget()
            return
        self._execute(step, instruction, op, following)
        self._learn(step.states)
        if op.kind is Kind.BRANCH:
            self._note_test(step, instruction, op, is_taken=following.pc == instruction.target(step.pc))
        if op.kind not in (Kind.CALL, Kind.EXIT) and following.pc not in instruction.successors(step.pc):
            self.is_whole = False  # rows were left out here
            self._forget()

    def _operand(self, instruction: Instruction) -> LoggedValue:
        if instruction.op and instruction.op.from_register:
            return self.registers[instruction.src]
        return LoggedValue((), instruction.immediate, SCALAR)

    def _execute(self, step: LoggedStep, instruction: Instruction, op: Op, following: LoggedStep) -> None:
        registers = self.registers
        operand = self._operand(instruction)
        if op.kind is Kind.COMPUTE:
            registers[instruction.dst] = self._computed(step, op, registers[instruction.dst], operand)
        elif op.kind is Kind.SWAP:
            registers[instruction.dst] = self._unknown(step, SCALAR, (op, registers[instruction.dst].sum))
        elif op.kind is Kind.WIDE_LOAD:
            registers[instruction.dst] = self._unknown(step)
        elif op.kind is Kind.LOAD:
            registers[instruction.dst] = self._loaded(step, op, registers[instruction.src], instruction.offset)
        elif op.kind is Kind.STORE and registers[instruction.dst].kind == STACK:
            base = registers[instruction.dst]
            self._stack[base.terms, base.constant + instruction.offset] = operand
        elif op.kind is Kind.ATOMIC and op.fetches:
            registers[0 if op.operator == "cmpxchg" else instruction.src] = self._unknown(step, SCALAR)
        elif op.kind in (Kind.CALL, Kind.PACKET_LOAD):
            self._call(step, instruction, enters=following.pc != step.pc + 1)
        elif op.kind is Kind.EXIT:
            result = registers[0]
            self._forget()
            if self._callers:
                self.registers = self._callers.pop()
            self.registers[0] = result

    def _call(self, step: LoggedStep, call: Instruction, enters: bool) -> None:
        if enters:
            self._callers.append(list(self.registers))
            for register in CALLEE_SAVED:
                self.registers[register] = self._unknown(step)
            self.registers[FRAME_POINTER] = self._unknown(step, STACK)
            return
        helper = HELPERS.get(call.immediate) if step.calls_helper else None
        if helper and helper.moves_packet:
            self.moves.append(step)
        if helper and helper.releases:
            self.releases.append(step)
        for register in _SCRATCH:
            self.registers[register] = self._unknown(step)

    def _computed(self, step: LoggedStep, op: Op, left: LoggedValue, right: LoggedValue) -> LoggedValue:
        if op.operator == "=" and not op.size and (op.bits == 64 or right.exact is not None):
            return right if op.from_register else right._replace(made=step)
        if op.bits == 64 and op.operator in ("+", "-") and right.exact is not None:
            return _moved(left, right.exact if op.operator == "+" else -right.exact)
        if op.bits == 64 and op.operator == "+" and len(left.terms) + len(right.terms) <= _MAX_TERMS:
            if self.kind_of(right) not in ("", SCALAR, LENGTH) or left.kind in (SCALAR, LENGTH):
                left, right = right, left
            if right.exact is not None:
                return _moved(left, right.exact)
            terms = tuple(sorted(left.terms + right.terms))
            return left._replace(terms=terms, constant=left.constant + right.constant, shown=None, varied=step)
        return self._opaque(step, op, left, right)

    def _opaque(self, step: LoggedStep, op: Op, left: LoggedValue, right: LoggedValue) -> LoggedValue:
        """A result that is no plain sum becomes a term of its own."""
        operands = (right,) if op.operator == "=" else (left, right)
        result = self._unknown(step, SCALAR, (op.operator, op.signed, op.bits, *(each.sum for each in operands)))
        self._parents[result.terms[0]] = operands[0].terms
        if op.operator == "+" and op.bits == 64 and left.is_pointer:
            return left._replace(terms=result.terms, constant=0, shown=None, varied=step)
        if (op.operator == "-" and left.kind == PACKET_END) or operands[0].kind == LENGTH:
            return result._replace(kind=LENGTH)
        if op.operator == "-" and op.bits == 64 and left.is_pointer and not right.is_pointer:
            return left._replace(terms=(*left.terms, *result.terms)[-_MAX_TERMS:], shown=None, varied=step)
        if operands[0].is_pointer:
            return result._replace(was=operands[0].kind, spoiled=step)
        return result._replace(was=operands[0].was, spoiled=operands[0].spoiled)

    def _loaded(self, step: LoggedStep, op: Op, base: LoggedValue, offset: int) -> LoggedValue:
        address = (base.terms, base.constant + offset)
        if base.kind == STACK:
            if address not in self._stack:
                self._stack[address] = self._unknown(step)._replace(moves=0)
            stored = self._stack[address]
            return stored if op.size == 8 or not stored.is_pointer else self._unknown(step, SCALAR)
        holds_numbers = self.kind_of(base) in (PACKET, MAP_VALUE) or op.size < 4
        return self._unknown(step, SCALAR if holds_numbers else "", (address, op.size, len(self.moves)))

    def _learn(self, states: list[str]) -> None:
        frame = self.registers[FRAME_POINTER].terms
        for state in states:
            for place, shown in read_state(state):
                if 0 <= place < FRAME_POINTER:
                    self.registers[place] = self.as_shown(self.registers[place], shown)
                elif place < 0 and shown.kind in (PACKET, PACKET_END, CONTEXT):
                    stored = self._stack.get((frame, place)) or self._unknown(None)
                    self._stack[frame, place] = stored._replace(kind=shown.kind, moves=len(self.moves))

    def as_shown(self, value: LoggedValue, shown: Register) -> LoggedValue:
        """Corrects the value by what the log says. A pointer that it shows as a number has been spoiled."""
        kind = self.kind_of(value)
        if shown.kind == STACK and kind != STACK:
            value = value._replace(terms=self.registers[FRAME_POINTER].terms, constant=shown.offset)
        if shown.kind == PACKET and not shown.id and len(value.terms) == 1:
            self.origins[value.terms[0]] = shown.offset - value.constant
        if shown.kind != SCALAR:
            return value._replace(kind=shown.kind, shown=shown, moves=len(self.moves))
        if kind in (PACKET, PACKET_END):
            move = self.moves[value.moves] if value.moves < len(self.moves) else self._last_call()
            value = value._replace(was=kind, spoiled=move)
        elif value.is_pointer:
            value = value._replace(was=kind)
        return value._replace(kind=LENGTH if kind == LENGTH else SCALAR, shown=shown)

    def _last_call(self) -> LoggedStep | None:
        return next((step for step in reversed(self.path[-_RECENT_STEPS:-1]) if step.text.startswith("call ")), None)

    def _note_test(self, step: LoggedStep, instruction: Instruction, op: Op, is_taken: bool) -> None:
        pointer = self.registers[instruction.dst]
        end = self._operand(instruction)
        if LENGTH in (pointer.kind, end.kind):
            self.length_tests.append(step)
        if op.operator in ORDERINGS and not pointer.is_pointer and not end.is_pointer:
            self._bounds.append((step, pointer if pointer.exact is None else end))
        relation = op.operator if op.bits == 64 and not op.signed and op.operator in ORDERINGS else ""
        if PACKET_END in (pointer.kind, pointer.was):
            pointer, end = end, pointer
            relation = relation and MIRRORED[relation]
        if PACKET_END in (end.kind, end.was):
            if relation and not is_taken:
                relation = OPPOSITE[relation]
            self.tests.append(EndTest(step, pointer, end, relation, len(self.moves)))


def _moved(value: LoggedValue, distance: int) -> LoggedValue:
    shown = value.shown._replace(offset=value.shown.offset + distance) if value.shown and value.is_pointer else None
    return value._replace(constant=value.constant + distance, shown=shown)
