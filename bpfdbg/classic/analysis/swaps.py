"""The hint about byte order: a constant that would equal a field of the packet with its bytes swapped."""

from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.capture.attach import PACKETS
from bpfdbg.classic.analysis import intent
from bpfdbg.classic.analysis.case import HintCase
from bpfdbg.classic.analysis.deciding import Reruns
from bpfdbg.classic.analysis.flow import leading_to
from bpfdbg.classic.analysis.origins import Origin, Provenance
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.isa.opcodes import JEQ_K, JEQ_X

_FROM_THE_WIRE = ("proto", "vlan_tci", "vlan_tpid")


class _Mismatch(NamedTuple):
    step: int
    field: Origin
    value: int
    constant: int


def byte_order(case: HintCase) -> Iterator[str]:
    mismatches = list(_mismatches(case.provenance))
    if not mismatches:
        return
    known = intent.values_matched(case.provenance)
    reruns = Reruns(case.trace, case.filter)
    for step, field, value, constant in mismatches:
        # Nobody swaps a length or a call's number, and 256 is too common to doubt a pass over.
        is_from_the_wire = case.filter.attach.inputs is PACKETS and (field.bits or field.name in _FROM_THE_WIRE)
        if field.name not in known and (is_from_the_wire or not case.trace.passed) and _matters(case, reruns, step):
            swapping = "htons or htonl" if case.expression is None else "swapping"
            yield (
                f"l{case.trace.pc(step)} compares {field.name} with {constant:#x}, and would match with those bytes "
                f"swapped. Loads give plain numbers, which need no {swapping}: this packet has {field.describe(value)}"
            )


def _mismatches(provenance: Provenance) -> Iterator[_Mismatch]:
    """Where a value from the packet meets its own bytes reversed, whichever of the two is in A."""
    trace = provenance.trace
    for step in range(trace.last):
        op = trace.instruction(step).op
        if op is None or op.operator not in intent.EQUALITIES:
            continue
        a = trace.history[step].a
        other = trace.compared_with(step)
        if a == other or a not in _swapped(other):
            continue
        left = provenance.held("A", step)
        right = provenance.operand(step)
        if left.name and not right.name:
            yield _Mismatch(step, left, a, other)
        elif right.name and not left.name:
            yield _Mismatch(step, right, other, a)


def _matters(case: HintCase, reruns: Reruns, step: int) -> bool:
    """Whether a match at that step changes the verdict; for a packet that fails, whether it opens a way to pass."""
    trace = case.trace
    if trace.holds(step) is None:
        return reruns.ends_differently_with(step + 1, 0)
    if trace.passed:
        return reruns.ends_differently_if_matching(step, _is_swap)
    passing = leading_to(trace.program, lambda result: case.filter.attach.passes(result, trace.view.length))
    return trace.targets(step)[0] in passing


def _is_swap(trace: ClassicTrace, step: int) -> bool:
    """An author who swaps one constant swaps them all."""
    is_equality = trace.instruction(step).code in (JEQ_K, JEQ_X)
    return is_equality and trace.history[step].a in _swapped(trace.compared_with(step))


def _swapped(constant: int) -> list[int]:
    """With its bytes reversed as a word, and as a half-word if it fits one."""
    sizes = [size for size in (4, 2) if constant.bit_length() <= 8 * size]
    return [int.from_bytes(constant.to_bytes(size), "little") for size in sizes]
