"""What a program does on purpose, going by its instructions or by one of its runs."""

from bpfdbg.capture.reframing import with_tag_disguised
from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.explaining.trials import Trials
from bpfdbg.ebpf.helpers import row_called_by
from bpfdbg.ebpf.instructions import ARGUMENTS, Instruction, Kind, starts
from bpfdbg.ebpf.program import Program


def tags_overlooked(trace: EbpfTrace, trials: Trials, tags: int) -> int:
    """How many of the VLAN tags in the bytes the run does not tell from an unknown protocol."""
    packet = trace.view.packet
    overlooked = 0
    first = 1 if trace.view.tag else 0  # a lifted tag is not in the bytes
    for index in range(first, tags):
        other = trials.rerun(with_tag_disguised(packet, index))
        if other and len(other.path) == trace.last + 1 and other.path == list(trace.path()):
            overlooked += 1
    return overlooked


def may_write(program: Program, descriptor: int) -> bool:
    """Whether the map can reach a helper that changes maps. One that is lost sight of is taken to."""
    instructions = program.instructions
    pcs = list(starts(instructions))
    if not any(_changes_map(instructions[pc]) for pc in pcs):
        return False
    declared = list(program.maps)
    loads = [pc for pc in pcs if instructions[pc].loads_map and instructions[pc].descriptor(declared) == descriptor]
    waiting = [(pc + 2, instructions[pc].dst) for pc in loads]
    if not waiting:  # it comes out of a map of maps
        return True
    seen = set(waiting)
    while waiting:
        pc, register = waiting.pop()
        if not 0 <= pc < len(instructions):
            continue
        holders = _holders_after(instructions[pc], register)
        if holders is None:
            return True
        for target in instructions[pc].successors(pc):
            fresh = {(target, holder) for holder in holders} - seen
            seen |= fresh
            waiting += fresh
    return False


def _changes_map(instruction: Instruction) -> bool:
    row = row_called_by(instruction)
    return row is not None and row.changes_map


def _holders_after(instruction: Instruction, register: int) -> set[int] | None:
    """The registers that hold the map afterwards; None if it is changed, or goes where it is not followed."""
    op = instruction.op
    if op is None:
        return set()
    is_source = op.from_register and instruction.src == register
    match op.kind:
        case Kind.CALL:
            is_handed_on = not instruction.calls_helper or (register == 1 and _changes_map(instruction))
            if register in ARGUMENTS and is_handed_on:
                return None
            return {register} if register > ARGUMENTS[-1] else set()
        case Kind.STORE | Kind.ATOMIC if is_source:
            return None
        case Kind.EXIT if register == 0:
            return None
        case Kind.COMPUTE if is_source:
            return {register, instruction.dst}
        case Kind.COMPUTE | Kind.LOAD | Kind.WIDE_LOAD if instruction.dst == register:
            return set()
    return {register}
