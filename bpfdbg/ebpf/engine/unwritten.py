"""Finds where a program may read a register or stack that nothing has written, which gives 0 here.

It goes by the program's paths and not by a run, so it costs a packet nothing and holds for either engine. A path that
it reports may be one that no packet takes.

A set of places is a mask: the bytes of the stack, as in `stack_pointers`, and above those a bit for each register.
"""

import operator
from collections.abc import Iterable, Iterator

from bpfdbg.ebpf.engine.interpreter import MEMORY
from bpfdbg.ebpf.engine.stack_pointers import WHOLE_STACK, stack_traffic, states_before
from bpfdbg.ebpf.helpers import row_called_by
from bpfdbg.ebpf.helpers.rows import Gives
from bpfdbg.ebpf.instructions import ARGUMENTS, FRAME_POINTER, REGISTERS, STACK_SIZE, Instruction, Kind
from bpfdbg.ebpf.program import Function, Program
from bpfdbg.text.styled import counted

MAX_SEARCHED = 100_000
"""In slots. Searching so many takes about two seconds."""

_REMEDY = "`why` tells whether a packet does"


def unwritten_remarks(program: Program, type: str) -> list[str]:
    """On the first such read of a register, and the first of the stack. `type` is as for an Interpreter."""
    if len(program.instructions) > MAX_SEARCHED:
        return []
    entries = {entry.start for entry in program.entries}
    at_entry = (1, 2) if type == MEMORY else (1,)
    remarks: dict[str, str] = {}
    for function in program.functions:
        given = at_entry if function.start in entries else ARGUMENTS
        for pc, places in _unwritten_reads(program, function, given):
            line = program.lines.get(pc)
            reader = f"instruction {pc} ({line.place})" if line else f"instruction {pc}"
            if registers := places >> STACK_SIZE:
                problem = f"may read r{_lowest(registers)} when it was never written, or a call clobbered it"
                consequence = "that gives 0 here, but a kernel refuses the program"
                remarks.setdefault("register", f"{reader} {problem}: {consequence}; {_REMEDY}")
            if stack := places & WHOLE_STACK:
                size = counted(stack.bit_count(), "byte")
                problem = f"may read {size} of stack, from r10{_lowest(stack) - STACK_SIZE:+}, that nothing wrote"
                consequence = "that gives 0 here, but a kernel has leftovers there or refuses the program"
                remarks.setdefault("stack", f"{reader} {problem}: {consequence}; {_REMEDY}")
    return list(remarks.values())


def _unwritten_reads(program: Program, function: Function, given: Iterable[int]) -> Iterator[tuple[int, int]]:
    """Each pc, with the places that it reads though some path to it leaves them unwritten."""
    traffic = stack_traffic(program, function)

    def after(pc: int, written: int) -> int:
        instruction = program.instructions[pc]
        written |= traffic[pc].written | _registers(instruction.written_registers)
        return written & ~_registers(_clobbered(instruction))

    states = states_before(program, function, _registers([*given, FRAME_POINTER]), after, operator.and_)
    for pc, written in sorted(states.items()):
        read = traffic[pc].read | _registers(registers_read(program.instructions[pc]))
        if read & ~written:
            yield pc, read & ~written


def registers_read(instruction: Instruction) -> list[int]:
    """Those whose values it uses. An address is left out, as an access through an unwritten register faults."""
    op = instruction.op
    if op is None or instruction.highest_register >= REGISTERS:
        return []
    if row := row_called_by(instruction):
        return list(ARGUMENTS[: len(row.arguments)])
    numbers = [instruction.src] if op.from_register else []
    if op.kind in (Kind.BRANCH, Kind.SWAP) or (op.kind is Kind.COMPUTE and op.operator != "="):
        numbers.append(instruction.dst)
    return numbers


def _clobbered(instruction: Instruction) -> Iterable[int]:
    op = instruction.op
    if op is None or op.kind not in (Kind.CALL, Kind.PACKET_LOAD):
        return ()
    row = row_called_by(instruction)
    return (0, *ARGUMENTS) if row and row.gives is Gives.NOTHING else ARGUMENTS


def _registers(numbers: Iterable[int]) -> int:
    places = 0
    for number in numbers:
        places |= 1 << (STACK_SIZE + number)
    return places


def _lowest(mask: int) -> int:
    """The position of its lowest bit."""
    return (mask & -mask).bit_length() - 1
