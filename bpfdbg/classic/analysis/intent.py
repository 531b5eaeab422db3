"""What a program tests on purpose, going by one of its runs."""

import re

from bpfdbg.capture.dissect import Field
from bpfdbg.capture.reframing import with_tag_disguised
from bpfdbg.classic.analysis.origins import Bits, Provenance, shifted
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.isa.extensions import VLAN_EXTENSIONS
from bpfdbg.errors import BpfdbgError

EQUALITIES = ("==", "^", "-")
"""`xor` and `sub` give 0 for equal values, and so serve as comparisons."""
_PRIORITY = re.compile(r"\(?(?:vlan\.pri\b(?!,)|vlan_tci (?:>>|& 0xe000))")
_LENGTHS = re.compile(r"(?<![.\w])len\b|\bip\.len\b")


def branches(trace: ClassicTrace) -> list[int]:
    """The steps that compare."""
    return [step for step in range(trace.last) if trace.holds(step) is not None]


def reads_lifted_tag(trace: ClassicTrace) -> bool:
    extensions = (trace.extension(step) for step in range(trace.last))
    return trace.view.tag is not None and any(each and each.name in VLAN_EXTENSIONS for each in extensions)


def tags_overlooked(trace: ClassicTrace, filter: ClassicFilter, tags: int) -> int:
    """How many of the VLAN tags in the bytes the run does not tell from an unknown protocol."""
    packet = trace.view.packet
    overlooked = 0
    first = 1 if trace.view.tag else 0  # a lifted tag is not in the bytes
    for index in range(first, tags):
        try:
            other = filter.trace(with_tag_disguised(packet, index))
        except BpfdbgError:  # the altered packet meets a limit that the real one does not
            continue
        if isinstance(other, ClassicTrace) and list(other.path()) == list(trace.path()):
            overlooked += 1
    return overlooked


def tests_priority(provenance: Provenance) -> bool:
    """Whether some comparison picks a tag's priority out from its ID."""
    trace = provenance.trace
    for step in branches(trace):
        origin = provenance.held("A", step)
        op = trace.instruction(step).op
        if _PRIORITY.match(origin.name) or (origin.is_whole_tag and op and op.operator == "&"):
            return True
    return False


def parts_over_a_length(trace: ClassicTrace, other: ClassicTrace) -> bool:
    """Whether the two runs first go different ways at a test of the packet's length."""
    pairs = enumerate(zip(trace.path(), other.path(), strict=False))
    parting = next((step - 1 for step, (mine, theirs) in pairs if mine != theirs), None)
    if parting is None:
        return False
    provenance = Provenance(other)
    compared = (provenance.held("A", parting), provenance.operand(parting))
    return any(_LENGTHS.search(origin.name) for origin in compared)


def tests(trace: ClassicTrace, field: Field) -> bool:
    """Whether some comparison on the path looks at that field."""
    provenance = Provenance(trace)
    at = field.offset - len(trace.view.head)
    for step in branches(trace):
        origin = provenance.held("A", step)
        instruction = trace.instruction(step)
        if instruction.op and instruction.op.operator == "&" and instruction.op.uses_k:
            origin = provenance.masked(origin, instruction.k)
        if field.name in origin.name:
            return True
        if origin.bits and _overlap(origin.bits, field, at):
            return True
    return False


def _overlap(bits: Bits, field: Field, at: int) -> bool:
    """Whether any of the loaded bits belong to the field, which the program finds at that offset."""
    bytes_after = bits.span.stop - (at + field.size)
    if abs(bytes_after) > 4:  # further apart than a load is wide
        return False
    return bool(shifted(bits.mask, 8 * bytes_after) & field.mask)


def values_matched(provenance: Provenance) -> set[str]:
    """The names of the values that were found equal to a constant: the program knows them as they are."""
    trace = provenance.trace
    names = set()
    for step in range(trace.last):
        op = trace.instruction(step).op
        if op and op.operator in EQUALITIES and trace.history[step].a == trace.compared_with(step):
            names |= {provenance.held("A", step).name, provenance.operand(step).name}
    return names
