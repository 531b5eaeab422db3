"""Which bytes of its own stack each instruction of a function reads and writes, told without running it.

It follows the registers that hold a map, a constant, or r10 plus a constant. Where it loses track of a pointer it errs
one way: no read is seen through that pointer, and all that it could reach counts as written.

A set of bytes is a mask, whose lowest bit is the byte at r10-512.
"""

import heapq
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from bpfdbg.ebpf.helpers import row_called_by
from bpfdbg.ebpf.helpers.rows import Helper, Takes
from bpfdbg.ebpf.instructions import ARGUMENTS, FRAME_POINTER, REGISTERS, STACK_SIZE, Instruction, Kind, Op
from bpfdbg.ebpf.program import Function, MapSpec, Program

_State = TypeVar("_State")


class _OnStack(NamedTuple):
    offset: int | None
    """From r10; None if it varies."""


_Content = _OnStack | MapSpec | int | None
"""What a register holds. None is anything else."""
_Contents = tuple[_Content, ...]

_ANYWHERE = _OnStack(None)
_AT_START: _Contents = (*[None] * FRAME_POINTER, _OnStack(0))
WHOLE_STACK = (1 << STACK_SIZE) - 1


class StackTraffic(NamedTuple):
    read: int = 0
    written: int = 0


def stack_traffic(program: Program, function: Function) -> dict[int, StackTraffic]:
    """For each pc of the function that can be reached."""

    def after(pc: int, contents: _Contents) -> _Contents:
        return _after(program, program.instructions[pc], contents)

    states = states_before(program, function, _AT_START, after, _merged)
    return {pc: _traffic(program.instructions[pc], contents) for pc, contents in states.items()}


def states_before(
    program: Program,
    function: Function,
    first: _State,
    after: Callable[[int, _State], _State],
    merged: Callable[[_State, _State], _State],
) -> dict[int, _State]:
    """Carries a state along every path of the function until nothing changes. Paths that meet have theirs `merged`."""
    states = {function.start: first}
    waiting = [function.start]  # a heap, so that the paths to a pc are mostly merged before it is left
    is_waiting = {function.start}
    while waiting:
        pc = heapq.heappop(waiting)
        is_waiting.remove(pc)
        state = after(pc, states[pc])
        for target in program.instructions[pc].successors(pc):
            joined = merged(states[target], state) if target in states else state
            if function.start <= target < function.end and joined != states.get(target):
                states[target] = joined
                if target not in is_waiting:
                    is_waiting.add(target)
                    heapq.heappush(waiting, target)
    return states


def _merged(one: _Contents, other: _Contents) -> _Contents:
    return tuple(a if a == b else _blurred(a, b) for a, b in zip(one, other, strict=True))


def _blurred(*sources: _Content) -> _Content:
    """What is known of a value that is made of these in some unknown way."""
    return _ANYWHERE if any(isinstance(source, _OnStack) for source in sources) else None


def _after(program: Program, instruction: Instruction, contents: _Contents) -> _Contents:
    op = instruction.op
    if op is None or instruction.highest_register >= REGISTERS:
        return contents
    changed = list(contents)
    for number in instruction.written_registers:
        changed[number] = None
    if op.kind is Kind.COMPUTE:
        operand = contents[instruction.src] if op.from_register else instruction.immediate
        changed[instruction.dst] = _computed(op, contents[instruction.dst], operand)
    elif instruction.loads_map:
        changed[instruction.dst] = program.maps.get(instruction.descriptor(list(program.maps)))
    return tuple(changed)


def _computed(op: Op, left: _Content, right: _Content) -> _Content:
    if op.operator == "=":
        return right if op.bits == 64 or isinstance(right, int) else None
    if op.operator == "+" and isinstance(left, _OnStack) and left.offset is not None and isinstance(right, int):
        return _OnStack(left.offset + right)
    return _blurred(left, right)


def _traffic(instruction: Instruction, contents: _Contents) -> StackTraffic:
    op = instruction.op
    if op is None or instruction.highest_register >= REGISTERS:
        return StackTraffic()
    if op.kind is Kind.LOAD:
        return StackTraffic(read=_surely(contents[instruction.src], op.size, instruction.offset))
    if op.kind is Kind.ATOMIC:
        return StackTraffic(read=_surely(contents[instruction.dst], op.size, instruction.offset))
    if op.kind is Kind.STORE:
        stored = contents[instruction.src] if op.from_register else None
        written = _possibly(contents[instruction.dst], op.size, instruction.offset)
        return StackTraffic(written=written | _possibly(stored))
    if op.kind is not Kind.CALL:
        return StackTraffic()
    if row := row_called_by(instruction):
        return _helper_traffic(row, contents)
    written = 0
    for number in ARGUMENTS:
        written |= _possibly(contents[number])
    return StackTraffic(written=written)


def _helper_traffic(row: Helper, contents: _Contents) -> StackTraffic:
    read = 0
    written = 0
    spec = None
    for number, argument in enumerate(row.arguments, 1):
        content = contents[number]
        size = argument.size or contents[number + 1]
        match argument.takes:
            case Takes.MAP if isinstance(content, MapSpec):
                spec = content
            case Takes.KEY if spec:
                read |= _surely(content, spec.key_size)
            case Takes.VALUE if spec:
                read |= _surely(content, spec.value_size)
            case Takes.READABLE if isinstance(size, int):
                read |= _surely(content, size)
            case Takes.WRITABLE if isinstance(size, int):
                written |= _possibly(content, size)
            case Takes.VALUE_ROOM if spec:
                written |= _possibly(content, spec.value_size)
            case Takes.WRITABLE | Takes.VALUE_ROOM | Takes.STACK:
                written |= _possibly(content)
    return StackTraffic(read, written)


def _surely(pointer: _Content, size: int, offset: int = 0) -> int:
    """The bytes that an access is known to cover. One that leaves the stack is a fault, and covers none."""
    if not isinstance(pointer, _OnStack) or pointer.offset is None:
        return 0
    start = STACK_SIZE + pointer.offset + offset
    return ((1 << size) - 1) << start if 0 <= start <= start + size <= STACK_SIZE else 0


def _possibly(pointer: _Content, size: int | None = None, offset: int = 0) -> int:
    """The bytes that an access could cover. Without a size, it may go on to the top of the stack."""
    if not isinstance(pointer, _OnStack):
        return 0
    if pointer.offset is None:
        return WHOLE_STACK
    if size is None:
        return _surely(pointer, -pointer.offset) or WHOLE_STACK  # from r10 itself, the way is down
    return _surely(pointer, size, offset)
