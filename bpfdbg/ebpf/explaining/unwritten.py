"""Reads of registers and stack that nothing has written. They give 0, and a run that only counts does not see them."""

from collections import defaultdict
from collections.abc import Iterator

from bpfdbg.ebpf.debugging.lines import short_place
from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.engine.effects import Access, Area
from bpfdbg.ebpf.engine.recording import Step
from bpfdbg.ebpf.explaining.provenance import REACH
from bpfdbg.ebpf.instructions import EXIT, REGISTERS, Instruction, Kind
from bpfdbg.text.styled import counted

_CONSEQUENCE = "taken as 0; a kernel refuses the program"


def unwritten_notes(trace: EbpfTrace) -> tuple[str, ...]:
    """The first such read of a register and the first of the stack, among the steps near the start of the run."""
    steps = [trace.recording[number] for number in range(min(len(trace.recording), REACH))]
    firsts = (next(notes, None) for notes in (_register_notes(trace, steps), _stack_notes(trace, steps)))
    return tuple(note for note in firsts if note)


def _register_notes(trace: EbpfTrace, steps: list[Step]) -> Iterator[str]:
    for step in steps:
        for number in _operands(trace.program.instructions[step.pc], step):
            if number < REGISTERS and step.registers[number] is None:
                problem = f"reads r{number}, which was never written or which a call clobbered"
                yield f"{_reader(trace, step)} {problem}. It is {_CONSEQUENCE}."


def _operands(instruction: Instruction, step: Step) -> list[int]:
    """The registers whose values it uses. An address is left out, as an access through such a register faults."""
    op = instruction.op
    if op is None:
        return []
    if step.call:
        return list(range(1, 1 + len(step.call.row.arguments))) if step.call.row else []
    numbers = [instruction.src] if op.from_register and op.kind is not Kind.SWAP else []
    if op.kind in (Kind.BRANCH, Kind.SWAP) or (op.kind is Kind.COMPUTE and op.operator != "="):
        numbers.append(instruction.dst)
    return numbers


def _stack_notes(trace: EbpfTrace, steps: list[Step]) -> Iterator[str]:
    written: dict[int, set[int]] = defaultdict(set)
    for step in steps:
        for effect in step.effects:
            if not isinstance(effect, Access) or effect.place.area is not Area.STACK:
                continue
            frame = written[effect.place.frame]
            offsets = range(effect.place.offset, effect.place.offset + effect.size)
            if effect.new is not None:
                frame.update(offsets)
            elif missing := [offset for offset in offsets if offset not in frame]:
                problem = f"reads {counted(len(missing), 'byte')} of stack, from r10{missing[0]:+}, that nothing wrote"
                yield f"{_reader(trace, step)} {problem}. Such bytes are {_CONSEQUENCE}, or reads what was left there."
        if _ends_frame(trace, step):
            written.pop(len(step.callers), None)


def _reader(trace: EbpfTrace, step: Step) -> str:
    place = short_place(trace.program, step.pc)
    return f"{step.call.name} at {place}" if step.call else place


def _ends_frame(trace: EbpfTrace, step: Step) -> bool:
    is_tail_call = step.tail_call is not None and step.tail_call.succeeded
    return is_tail_call or trace.program.instructions[step.pc].code == EXIT
