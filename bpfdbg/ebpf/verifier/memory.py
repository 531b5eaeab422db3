"""Loads, stores and atomic operations: is the pointer one, and do the bytes lie inside what it points to."""

from bpfdbg.ebpf.maps.kinds import READ_ONLY_FOR_PROGRAMS, WRITE_ONLY_FOR_PROGRAMS
from bpfdbg.ebpf.program import MapSpec
from bpfdbg.ebpf.verifier import stack
from bpfdbg.ebpf.verifier.contexts import context_value, socket_value
from bpfdbg.ebpf.verifier.declarations import LOCK_SIZE, lock_offset
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.linking import has_fixed_address
from bpfdbg.ebpf.verifier.numbers import of_size
from bpfdbg.ebpf.verifier.refusals import PointerUse, RefusalError, UnmodelledError
from bpfdbg.ebpf.verifier.state import State
from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.ebpf.verifier.survey import Survey
from bpfdbg.ebpf.verifier.tnums import Tnum
from bpfdbg.ebpf.verifier.values import ANY_SCALAR, FAR, IN_PACKET, SOCKETS, Pointer, Region, Scalar, Value, known
from bpfdbg.ebpf.verifier.wording import byte_count, kind_of, span, target

PLAIN_MEMORY = (*IN_PACKET, Region.MAP_KEY, Region.MAP_VALUE, Region.MEMORY, Region.RESERVATION)
_IP_ALIGN = 2
"""The strict rules take a frame to start this far past an aligned address, which aligns its IP header."""
_READ_ONLY_MAPS = ("devmap", "devmap_hash")


def load(survey: Survey, state: State, step: WalkStep) -> None:
    access = PointerUse(step.src, step.offset, step.op.size)
    pointer = _dereferenced(survey, state, access)
    value, sources = _accessed(survey, state, pointer, access, step.op.signed)
    state.write(step.dst, value, sources)
    survey.note_region(step.pc, pointer.region)


def store(survey: Survey, state: State, step: WalkStep) -> None:
    register = step.src if step.op.from_register else None
    value = step.operand if register is None else state.read(register)
    access = PointerUse(step.dst, step.offset, step.op.size, writes=True)
    pointer = _dereferenced(survey, state, access)
    if pointer.region is Region.STACK:
        stack.store(survey, state, pointer, access, value, register)
    else:
        _accessed(survey, state, pointer, access)
    state.invocation.note_store(step.pc, stack.filled_place(pointer, access))
    survey.note_region(step.pc, pointer.region)


def atomic(survey: Survey, state: State, step: WalkStep) -> None:
    state.read(step.src)
    if step.op.operator == "cmpxchg":
        state.read(0)
    access = PointerUse(step.dst, step.offset, step.op.size)
    pointer = _dereferenced(survey, state, access)
    if pointer.region in (Region.CONTEXT, *IN_PACKET, *SOCKETS):
        message = f"an atomic operation cannot work on {target(pointer)}"
        raise RefusalError(Cause.OTHER, message, "use a plain read and write", register=step.dst)
    check_alignment(pointer, access)
    if pointer.region is Region.STACK and pointer.is_variable:
        message = "an atomic operation on the stack needs a constant offset"
        raise RefusalError(Cause.STACK_RANGE, message, "use a plain read and write", register=step.dst)
    old, sources = _accessed(survey, state, pointer, access)
    access = access._replace(writes=True)
    if pointer.region is Region.STACK:
        stack.lend(survey, state, pointer, access, reads=False)
    else:
        _accessed(survey, state, pointer, access)
    if step.op.fetches:
        state.write(0 if step.op.operator == "cmpxchg" else step.src, old, sources)


def _dereferenced(survey: Survey, state: State, access: PointerUse) -> Pointer:
    pointer = state.read(access.register)
    if isinstance(pointer, Scalar):
        message = f"r{access.register} is used as a pointer, but holds a number"
        raise RefusalError(Cause.NOT_A_POINTER, message, access=access)
    if pointer.nullable:
        message = f"this uses {kind_of(pointer)}, before any test for null"
        raise RefusalError(Cause.NULL_MAP_VALUE, message, access=access)
    if pointer.region is Region.STACK or (survey.strict and pointer.region in PLAIN_MEMORY):
        check_alignment(pointer, access)
    return pointer


def check_alignment(pointer: Pointer, access: PointerUse) -> None:
    lead = _IP_ALIGN if pointer.region in IN_PACKET else 0
    offset = pointer.offset + access.offset
    address = pointer.variable.bits.plus(Tnum((lead + offset) % 8))
    if address.possible % access.size:
        place = span(pointer.least + access.offset, pointer.greatest + access.offset)
        message = f"this uses {byte_count(access.size)} at offset {place} of {target(pointer)}, which is not aligned"
        raise RefusalError(Cause.MISALIGNED, message, access=access)


def _accessed(
    survey: Survey, state: State, pointer: Pointer, access: PointerUse, signed: bool = False
) -> tuple[Value, int]:
    """Checks any access but a write to the stack, and gives what a read finds there, with its sources."""
    if pointer.region is Region.STACK:
        return stack.load(survey, state, pointer, access, signed)
    if pointer.region is Region.CONTEXT:
        return context_value(survey, pointer, access, signed), 0
    if pointer.region in SOCKETS:
        return socket_value(pointer, access, signed), 0
    if pointer.region is Region.MAP and not access.writes:
        raise UnmodelledError("reads of the kernel's own struct bpf_map")
    if pointer.region not in PLAIN_MEMORY:
        raise RefusalError(Cause.NOT_A_POINTER, f"{target(pointer)} cannot be read or written", access=access)
    check_inside(pointer, access)
    return _found_in_memory(pointer, access, signed), 0


def _found_in_memory(pointer: Pointer, access: PointerUse, signed: bool) -> Scalar:
    contents = constant_bytes(pointer)
    if contents is None:
        return Scalar(of_size(access.size, signed)) if access.size < 8 else ANY_SCALAR
    first = pointer.least + access.offset
    return known(int.from_bytes(contents[first : first + access.size], "little", signed=signed))


def constant_bytes(pointer: Pointer) -> bytes | None:
    """The read-only globals that it points into, if its offset is known."""
    spec = pointer.map
    if pointer.region is not Region.MAP_VALUE or spec is None or pointer.is_variable:
        return None
    return spec.contents if spec.read_only and has_fixed_address(spec) else None


def is_read_only(spec: MapSpec) -> bool:
    return spec.read_only or bool(spec.flags & READ_ONLY_FOR_PROGRAMS) or spec.type in _READ_ONLY_MAPS


def size_of(pointer: Pointer) -> int:
    if pointer.map is None:
        return pointer.reach
    return pointer.map.key_size if pointer.region is Region.MAP_KEY else pointer.map.value_size


def check_inside(pointer: Pointer, access: PointerUse) -> None:
    """For a pointer to PLAIN_MEMORY."""
    offset = pointer.offset + access.offset
    if pointer.region in IN_PACKET:
        if pointer.variable.wide.smin < 0 or offset < 0 or offset + access.size > pointer.reach:
            raise RefusalError(Cause.SHORT_TEST, f"no test shows that {target(pointer)} has these bytes", access=access)
        return
    if pointer.map is not None:
        _check_permission(pointer, pointer.map, access)
    first = offset + pointer.variable.wide.smin
    last = offset + pointer.variable.wide.umax
    size = size_of(pointer)
    if first < 0 or last + access.size > size or pointer.variable.wide.umax >= FAR:
        message = (
            f"this {access.verb} {byte_count(access.size)} at offset "
            f"{span(first, offset + pointer.variable.wide.smax)} of {target(pointer)}, which has {byte_count(size)}"
        )
        raise RefusalError(Cause.MAP_VALUE_RANGE, message, access=access)
    lock = lock_offset(pointer.map) if pointer.map and pointer.region is Region.MAP_VALUE else None
    if lock is not None and first < lock + LOCK_SIZE and lock < last + access.size:
        message = f"this touches the spin lock at offset {lock} of {target(pointer)}"
        raise RefusalError(Cause.OTHER, message, "leave the lock to `bpf_spin_lock`: copy the other members singly")


def _check_permission(pointer: Pointer, spec: MapSpec, access: PointerUse) -> None:
    if access.writes and (pointer.region is Region.MAP_KEY or is_read_only(spec)):
        message = f"this writes to {target(pointer)}, which the program may only read"
        raise RefusalError(Cause.BAD_MAP, message, "write to a copy, or drop the `const`", register=access.register)
    if not access.writes and pointer.region is Region.MAP_VALUE and spec.flags & WRITE_ONLY_FOR_PROGRAMS:
        message = f"this reads {target(pointer)}, which the program may only write"
        raise RefusalError(Cause.BAD_MAP, message, "drop `BPF_F_WRONLY_PROG`", register=access.register)
