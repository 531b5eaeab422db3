"""What one path did, read off its trail: its terms, tests, calls and writes. Explanations and witnesses use it."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from bpfdbg.ebpf.engine.fields import LAYOUTS
from bpfdbg.ebpf.helpers.rows import Argument, Helper, Takes
from bpfdbg.ebpf.instructions import ARGUMENTS, OPPOSITE, REGISTERS, STACK_SIZE, Kind
from bpfdbg.ebpf.verifier.state import State, Trail
from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.ebpf.verifier.survey import Survey
from bpfdbg.ebpf.verifier.terms import COPIERS, UNTOLD, Making, PathTerm
from bpfdbg.ebpf.verifier.values import FAR, IN_PACKET, Pointer, Region, Scalar, Value

MAX_MOMENTS = 20_000
_MAX_HEIGHT = 60
"""A taller term is cut off, which bounds every recursion over terms."""
_ANY_OFFSET = range(-FAR, FAR)


class PathMoment(NamedTuple):
    step: WalkStep
    time: int
    depth: int
    registers: tuple[Value | None, ...]
    """Before the step."""


class PassedTest(NamedTuple):
    """A branch that the path passed: `left operator right` held."""

    step: WalkStep
    time: int
    operator: str
    left: PathTerm
    right: PathTerm
    left_value: Value
    right_value: Value


class PastCall(NamedTuple):
    step: WalkStep
    time: int
    name: str
    helper: Helper | None
    """None for a global function."""
    moved_packet: bool


class _Write(NamedTuple):
    """To the packet or the context."""

    time: int
    region: Region
    offsets: range


def moments_of(survey: Survey, state: State) -> list[PathMoment]:
    """The last ones, in order."""
    entries: list[Trail] = []
    trail = state.trail
    while trail and len(entries) < MAX_MOMENTS:
        entries.append(trail)
        trail = trail[-1]
    moments = []
    for time, (pc, depth, registers, _) in enumerate(reversed(entries)):
        moments.append(PathMoment(survey.flow.steps[pc], time, depth, registers))
    return moments


class History:
    """Up to the step that was refused, which is the last moment."""

    def __init__(self, survey: Survey, state: State) -> None:
        self._survey = survey
        self.moments = moments_of(survey, state)
        self.tests: list[PassedTest] = []
        self.calls: list[PastCall] = []
        self._writes: list[_Write] = []
        self._frames: dict[int, list[PathTerm]] = {}
        self._saved: dict[tuple[int, int], tuple[PathTerm, int]] = {}
        """By frame and offset: a term and its size."""
        self._copied: dict[tuple[int, int], tuple[PathTerm, int]] = {}
        """Bytes of the stack that came from the packet, each as an offset and what to add to it."""
        self._time = 0
        first = self.moments[0]
        if first.depth == 0 and first.step.pc in survey.global_functions:
            self._frames[0] = _arguments(first, Making.GLOBAL_ARGUMENT)
        for now, then in pairwise(self.moments):
            self._time = now.time
            self._replay(now, then)

    @property
    def last(self) -> PathMoment:
        return self.moments[-1]

    def term(self, register: int) -> PathTerm:
        return self._terms(self.last.depth)[register]

    def value(self, register: int) -> Value | None:
        return self.last.registers[register]

    def packet_moves(self, since: int = -1) -> list[PastCall]:
        return [call for call in self.calls if call.moved_packet and call.time > since]

    def may_differ(self, read: PathTerm, again: PathTerm) -> bool:
        """Whether two reads of the same bytes of the packet or the context may have a write between them."""
        earlier, later = sorted((read.time, again.time))
        if read.making is Making.PACKET_COPY:
            earlier = -1  # its time is that of the load from the copy
        region = Region.CONTEXT if read.making is Making.CONTEXT_READ else Region.PACKET
        offsets = _offsets_read(read)
        for write in self._writes:
            overlaps = write.offsets.start < offsets.stop and offsets.start < write.offsets.stop
            if overlaps and write.region is region and earlier < write.time < later:
                return True
        return False

    def _terms(self, depth: int) -> list[PathTerm]:
        return self._frames.setdefault(depth, [UNTOLD] * REGISTERS)

    def _made(
        self, making: Making, step: WalkStep, value: Value | None, *operands: PathTerm, number: int = 0
    ) -> PathTerm:
        if isinstance(value, Scalar) and value.number.exact is not None:
            return PathTerm(Making.CONSTANT, step, value, number=value.number.exact, time=self._time)
        height = 1 + max((operand.height for operand in operands), default=0)
        if height > _MAX_HEIGHT:
            return PathTerm(Making.OTHER, step, value, time=self._time)
        return PathTerm(making, step, value, operands, number, self._time, height)

    def _replay(self, now: PathMoment, then: PathMoment) -> None:
        step = now.step
        terms = self._terms(now.depth)
        if then.depth > now.depth:
            self._frames[then.depth] = _arguments(then, Making.CALLBACK_ARGUMENT) if step.calls_helper else terms.copy()
        elif then.depth < now.depth:
            if step.op.kind is Kind.CALL:  # a tail call that succeeds
                self._note_call(now, moved_packet=True)
            self._terms(then.depth)[0] = terms[0]
        else:
            self._replay_in_frame(now, then, terms)

    def _replay_in_frame(self, now: PathMoment, then: PathMoment, terms: list[PathTerm]) -> None:
        step = now.step
        op = step.op
        operand = terms[step.src] if op.from_register else self._made(Making.CONSTANT, step, step.operand)

        def make(register: int, making: Making, *operands: PathTerm, number: int = 0) -> None:
            terms[register] = self._made(making, step, then.registers[register], *operands, number=number)

        match op.kind:
            case Kind.BRANCH if step.target != step.following:
                self._note_test(now, op.operator if then.step.pc == step.target else OPPOSITE[op.operator], operand)
            case Kind.COMPUTE if op.operator == "=" and op.from_register and op.bits == 64 and not op.signed:
                terms[step.dst] = operand
            case Kind.COMPUTE if op.operator == "=":
                make(step.dst, Making.OPERATION, operand)
            case Kind.COMPUTE | Kind.SWAP:
                make(step.dst, Making.OPERATION, terms[step.dst], operand)
            case Kind.LOAD:
                terms[step.dst] = self._loaded(now, then.registers[step.dst])
            case Kind.STORE:
                self._store(now.registers[step.dst], step.offset, op.size, operand)
            case Kind.PACKET_LOAD:
                make(0, Making.PACKET_COPY, operand, number=step.immediate if op.from_register else 0)
            case Kind.CALL:
                self._note_call(now, self._moves_packet(step))
                make(0, Making.RESULT, *(terms[register] for register in ARGUMENTS))
            case Kind.WIDE_LOAD:
                make(step.dst, Making.OTHER)
            case Kind.ATOMIC:
                self._store(now.registers[step.dst], step.offset, op.size, None)
                if op.fetches:
                    make(0 if op.operator == "cmpxchg" else step.src, Making.OTHER)

    def _note_test(self, now: PathMoment, operator: str, right: PathTerm) -> None:
        step = now.step
        left_value = now.registers[step.dst]
        right_value = now.registers[step.src] if step.op.from_register else step.operand
        assert left_value and right_value
        left = self._terms(now.depth)[step.dst]
        self.tests.append(PassedTest(step, self._time, operator, left, right, left_value, right_value))

    def _loaded(self, now: PathMoment, value: Value | None) -> PathTerm:
        step = now.step
        pointer = now.registers[step.src]
        assert isinstance(pointer, Pointer)
        if pointer.region is Region.CONTEXT:
            member = LAYOUTS[self._survey.type].member_at(step.offset)
            assert member
            return replace(self._made(Making.CONTEXT_READ, step, value, number=step.offset), member=member.name)
        if pointer.region in IN_PACKET:
            return self._made(Making.PACKET_READ, step, value, self._terms(now.depth)[step.src])
        place = pointer.frame, pointer.least + step.offset
        if pointer.region is Region.STACK and not pointer.is_variable:
            saved, size = self._saved.get(place, (UNTOLD, 0))
            if size >= step.op.size:
                return saved if step.op.size == 8 else self._made(Making.CUT, step, value, saved)
            if place in self._copied:
                offset, added = self._copied[place]
                return self._made(Making.PACKET_COPY, step, value, offset, number=added)
        return self._made(Making.OTHER, step, value)

    def _store(self, pointer: Value | None, offset: int, size: int, term: PathTerm | None) -> None:
        """Without a term, what is stored is unknown."""
        if not isinstance(pointer, Pointer):
            return
        offsets = _offsets(pointer, offset, size)
        if pointer.region in (Region.CONTEXT, *IN_PACKET):
            region = Region.CONTEXT if pointer.region is Region.CONTEXT else Region.PACKET
            self._writes.append(_Write(self._time, region, offsets))
        elif pointer.region is Region.STACK:
            self._forget_stack(pointer.frame, offsets)
            if term and not pointer.is_variable:
                self._saved[pointer.frame, offsets.start] = term, size

    def _forget_stack(self, frame: int, offsets: range) -> None:
        """Those bytes, and anything saved just before them that reaches into them."""
        for start in range(offsets.start - 7, offsets.stop):
            _, size = self._saved.get((frame, start), (UNTOLD, 1))
            if start + size > offsets.start:
                self._saved.pop((frame, start), None)
                self._copied.pop((frame, start), None)

    def _moves_packet(self, call: WalkStep) -> bool:
        """For a call that comes back, as a tail call does only if it fails."""
        if call.helper is None:
            return self._survey.may_move_packet(call.target)
        return call.helper.moves_packet and call.helper.name != "tail_call"

    def _note_call(self, now: PathMoment, moved_packet: bool) -> None:
        helper = now.step.helper
        name = f"bpf_{helper.name}" if helper else self._survey.program.function_at(now.step.target).name
        self.calls.append(PastCall(now.step, self._time, name, helper, moved_packet))
        if helper is None or _may_write_through_context(helper):
            self._writes += [_Write(self._time, region, _ANY_OFFSET) for region in (Region.CONTEXT, Region.PACKET)]
        if helper:
            self._fill_buffers(now, helper)
        else:
            self._forget_lent_stack(now)

    def _forget_lent_stack(self, now: PathMoment) -> None:
        """A global function may write through any pointer that it is given."""
        for register in ARGUMENTS:
            pointer = now.registers[register]
            if isinstance(pointer, Pointer) and pointer.region is Region.STACK:
                self._forget_stack(pointer.frame, range(max(pointer.least, -STACK_SIZE), 0))

    def _fill_buffers(self, now: PathMoment, helper: Helper) -> None:
        for register, argument in enumerate(helper.arguments, 1):
            if argument.takes not in (Takes.WRITABLE, Takes.VALUE_ROOM):
                continue
            buffer = now.registers[register]
            size = _buffer_size(now, register, argument)
            self._store(buffer, 0, size, None)
            if helper.name in COPIERS and isinstance(buffer, Pointer) and buffer.region is Region.STACK:
                packet_offset = self._terms(now.depth)[2]
                for byte in range(size):
                    self._copied[buffer.frame, buffer.least + byte] = packet_offset, byte


def _arguments(first: PathMoment, making: Making) -> list[PathTerm]:
    """The registers at a function's first moment."""
    terms = [UNTOLD] * REGISTERS
    for register in ARGUMENTS:
        if value := first.registers[register]:
            terms[register] = PathTerm(making, first.step, value, time=first.time)
    return terms


def _may_write_through_context(helper: Helper) -> bool:
    return helper.name not in COPIERS and any(argument.takes is Takes.CONTEXT for argument in helper.arguments)


def _buffer_size(call: PathMoment, register: int, argument: Argument) -> int:
    """The most that a helper writes through the pointer in that register."""
    if argument.takes is Takes.VALUE_ROOM:
        table = call.registers[1]
        assert isinstance(table, Pointer) and table.map
        return table.map.value_size
    if argument.size:
        return argument.size
    length = call.registers[register + 1]
    assert isinstance(length, Scalar)
    return length.number.wide.umax


def _offsets(pointer: Pointer, offset: int, size: int) -> range:
    """Those that an access may touch."""
    return range(pointer.least + offset, pointer.greatest + offset + size)


def _offsets_read(read: PathTerm) -> range:
    assert read.step
    if read.making is Making.CONTEXT_READ:
        return range(read.number, read.number + read.step.op.size)
    pointer = read.operands[0].value
    if read.making is Making.PACKET_READ and isinstance(pointer, Pointer):
        return _offsets(pointer, read.step.offset, read.step.op.size)
    return _ANY_OFFSET
