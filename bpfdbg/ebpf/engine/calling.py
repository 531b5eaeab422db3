"""Calls from a program to the kernel: a helper's row says how registers become its body's arguments.

A body gets the run and then its arguments, without the context. Memory to read comes as bytes and memory to fill as a
Room, either of which stands for its size argument too.
"""

import functools
from collections.abc import Callable

from bpfdbg.ebpf.engine.buffer import Move
from bpfdbg.ebpf.engine.meanings import as_signed, as_unsigned
from bpfdbg.ebpf.engine.memory import FUNCTION_ADDRESSES, Room
from bpfdbg.ebpf.engine.outcome import FaultError
from bpfdbg.ebpf.engine.regions import CONTEXT_ADDRESS
from bpfdbg.ebpf.engine.run import UNSET, Run
from bpfdbg.ebpf.helpers import HELPERS
from bpfdbg.ebpf.helpers.names import NAMES
from bpfdbg.ebpf.helpers.rows import Argument, Gives, Helper, Takes
from bpfdbg.ebpf.instructions import ARGUMENTS
from bpfdbg.ebpf.integers import MASK
from bpfdbg.errors import BpfdbgError

Caller = Callable[[Run, int, int, int, int, int], int]
"""Takes r1 to r5 and gives r0, but for a helper that jumps, which sets the registers itself."""

_CONVERSIONS = {
    Takes.MAP: "table",
    Takes.KEY: "run.read({register}, table.key_size)",
    Takes.VALUE: "run.read({register}, table.value_size)",
    Takes.VALUE_ROOM: "Room.checked(run, {register}, table.value_size)",
    Takes.READABLE: "run.read({register}, {size}) if {size} else b''",
    Takes.WRITABLE: "Room.checked(run, {register}, {size})",
    Takes.TEXT: "run.read_string({register})",
    Takes.CALLBACK: "run.function_at({register})",
}


def helper_name(number: int) -> str:
    """As `set helper` knows it."""
    return NAMES.get(number, str(number))


def jumps(number: int) -> bool:
    return number in HELPERS and HELPERS[number].jumps


def moves_packet(number: int) -> bool:
    return number in HELPERS and HELPERS[number].moves_packet


@functools.cache
def caller_of(number: int) -> Caller:
    row = HELPERS.get(number)
    if row is None or row.body is None:
        return lambda run, *registers: unmodelled(run, helper_name(number), "helper")
    names = {"row": row, "body": row.body, "Room": Room, "UNSET": UNSET, "need_context": _need_context, "moved": _moved}
    exec("\n    ".join(["def call(run, r1, r2, r3, r4, r5):", *_source_of(row)]), names)
    return names["call"]  # type: ignore[return-value]


def _source_of(row: Helper) -> list[str]:
    lines = []
    if not row.guesses:
        answer = f"run.host.helpers[{row.name!r}] & {MASK}"
        if row.jumps:
            answer = f"run.resume({answer})"
        lines.append(f"if {row.name!r} in run.host.helpers: return {answer}")
    arguments = ["run"]
    for position, argument in enumerate(row.arguments, 1):
        if argument.takes is Takes.CONTEXT:
            lines.append(f"need_context(r{position})")
        elif argument.takes is Takes.MAP:
            lines.append(f"table = run.map_at(r{position}, row.arguments[{position - 1}].maps)")
        if argument.takes not in (Takes.CONTEXT, Takes.SIZE):
            arguments.append(_conversion(argument, position))
    if row.variadic:
        arguments += [f"r{position}" for position in ARGUMENTS[len(row.arguments) :]]
    lines.append(f"result = body({', '.join(arguments)})")
    if row.moves_packet and not row.jumps:
        lines.append("if result >= 0: moved(run, row)")
    lines.append("return UNSET" if row.gives is Gives.NOTHING or row.jumps else f"return result & {MASK}")
    return lines


def _conversion(argument: Argument, position: int) -> str:
    register = f"r{position}"
    if argument.takes in _CONVERSIONS:
        size = argument.size or as_unsigned(f"r{position + 1}", 32)
        return _CONVERSIONS[argument.takes].format(register=register, size=size)
    view = as_signed if argument.signed else as_unsigned
    return view(register, argument.bits)


def _need_context(value: int) -> None:
    if value != CONTEXT_ADDRESS:
        raise FaultError(f"needs the context, and got {value:#x}")


def _moved(run: Run, row: Helper) -> None:
    run.packet.move(Move(row.name, run.pc))


def unmodelled(run: Run, name: str, kind: str) -> int:
    """The value that the user gave it."""
    if name not in run.host.helpers:
        raise BpfdbgError(
            f"instruction {run.pc} needs the {kind} {name}, which bpfdbg does not model",
            remedy=f"`set helper {name} VALUE` says what it gives",
        )
    return run.host.helpers[name] & MASK


def use_extern(run: Run, pc: int, kind: str) -> int:
    """Calls a kernel function, or takes the address of a kernel variable."""
    run.pc = pc
    program = run.world.program
    name = program.externs.get(pc, f"btf_id_{program.instructions[pc].immediate}")
    return unmodelled(run, name.removeprefix("bpf_"), kind)


def call_stored(run: Run, callee: int) -> None:
    """Calls a helper by number or a function by address, with the registers as `run` has them."""
    arguments = run.registers[1:6]
    if callee >= FUNCTION_ADDRESSES:
        run.call(run.function_at(callee), arguments)
    elif jumps(callee):
        caller_of(callee)(run, *arguments)
    else:
        run.resume(caller_of(callee)(run, *arguments))
