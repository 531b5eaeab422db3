"""What the verifier knows at an instruction, on each path that gets there.

Every run that reaches the instruction lies inside one of the states, if the answer is complete. To make that so, no
path is pruned on the way there for differing only in numbers that do not matter.
"""

from collections.abc import Iterable
from typing import NamedTuple

from bpfdbg.ebpf.program import Program
from bpfdbg.ebpf.verifier.arithmetic import computed, truncated
from bpfdbg.ebpf.verifier.numbers import WIDE, constant, with_bits
from bpfdbg.ebpf.verifier.places import slot_place
from bpfdbg.ebpf.verifier.refusals import RefusalError, UnmodelledError
from bpfdbg.ebpf.verifier.state import StackSlot, State
from bpfdbg.ebpf.verifier.survey import Survey
from bpfdbg.ebpf.verifier.tnums import Tnum
from bpfdbg.ebpf.verifier.values import Scalar, Value
from bpfdbg.ebpf.verifier.walk import PathWalk, Progress, collector_paused
from bpfdbg.ebpf.verifier.wording import byte_count, described

MAX_STATES = 64


class Knowledge(NamedTuple):
    """Of one register or stack slot. For a pointer, the bounds and the bits are those of its offset."""

    type: str
    """"scalar", or as in the kernel's log: "pkt", "fp", "map_value_or_null" and so on."""
    umin: int
    umax: int
    smin: int
    smax: int
    value: int
    mask: int
    text: str


class PathState(NamedTuple):
    pc: int
    known: dict[str, Knowledge]
    """By "r0" to "r10" and "fp-8" onwards, for the innermost frame. What was not written is left out."""


class Ranges(NamedTuple):
    states: tuple[PathState, ...]
    gap: str = ""
    """Why there may be states besides these; empty if there are none."""


def ranges(program: Program, type: str, strict: bool, pcs: Iterable[int], progress: Progress | None = None) -> Ranges:
    """The states just before those instructions run."""
    watched = frozenset(pcs)
    states: list[PathState] = []
    gap = ""
    for entry in program.entries:
        if not any(entry.start <= pc < entry.end for pc in watched):
            continue
        try:
            walk = PathWalk(Survey(program, entry, type, strict, watched=watched), progress)
            gap = _watch(walk, watched, states) or gap
        except RefusalError as refusal:
            gap = f"the verifier stops early: {refusal.message}"
        except UnmodelledError as error:
            gap = error.reason
    return Ranges(tuple(states), gap)


@collector_paused()
def _watch(walk: PathWalk, watched: frozenset[int], states: list[PathState]) -> str:
    """Adds to `states`, and says why there may be others."""
    gaps: list[str] = []

    def record(state: State) -> None:
        _depend_on_everything(state)
        seen = PathState(state.pc, _known(state))
        if seen in states:
            return
        if len(states) < MAX_STATES:
            states.append(seen)
        else:
            gaps.insert(0, f"there are more than {MAX_STATES}")
            walk.limit = 0

    walk.watchers = dict.fromkeys(watched, record)
    for refusal, _ in walk.refusals():
        gaps.append(f"a path ends at {refusal.pc}, where {refusal.message}")
    return gaps[0] if gaps else ""


def _depend_on_everything(state: State) -> None:
    for index in state.frames[-1].stack:
        place = slot_place(state.depth, index)
        state.note_read(place)
        state.rely_on_place(place)
    for register, value in enumerate(state.registers):
        if isinstance(value, Scalar):
            state.rely_on(register)


def _known(state: State) -> dict[str, Knowledge]:
    known = {f"r{register}": _knowledge(value) for register, value in enumerate(state.registers) if value}
    for index, slot in sorted(state.frames[-1].stack.items()):
        if slot.written:
            known[f"fp-{8 * index + 8}"] = _slot_knowledge(slot)
    return known


def _knowledge(value: Value) -> Knowledge:
    if isinstance(value, Scalar):
        return Knowledge("scalar", *value.number.wide, *value.number.bits, described(value))
    offset = computed("+", False, WIDE, value.variable, constant(value.offset))
    type = value.region.value + ("_or_null" if value.nullable else "")
    return Knowledge(type, *offset.wide, *offset.bits, described(value))


def _slot_knowledge(slot: StackSlot) -> Knowledge:
    """Of all 8 bytes, read as one number."""
    if slot.value and slot.size == 8:
        return _knowledge(slot.value)
    unknown = sum(0xFF << 8 * byte for byte in range(slot.size, 8) if not slot.zeros >> byte & 1)
    if not isinstance(slot.value, Scalar):
        return _knowledge(Scalar(with_bits(Tnum(0, unknown))))
    saved = truncated(slot.value.number, slot.size)
    whole = _knowledge(Scalar(with_bits(saved.bits.or_(Tnum(0, unknown)))))
    return whole._replace(text=f"{described(Scalar(saved))} in its first {byte_count(slot.size)}")
