"""The hints about VLAN tags: one that is overlooked, one that is taken for its ID, and one that Linux took out."""

import re
from collections.abc import Iterator

from bpfdbg.capture import reframing
from bpfdbg.capture.attach import FILE, PACKET
from bpfdbg.capture.links import LIFTED_TAGS, TAG_SIZE, VLAN_MASK
from bpfdbg.capture.packet import ETHERNET, Packet
from bpfdbg.classic.analysis import intent
from bpfdbg.classic.analysis.case import HintCase
from bpfdbg.classic.analysis.deciding import Reruns
from bpfdbg.classic.analysis.origins import Provenance
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.isa.opcodes import JEQ_K, JEQ_X

_EXCLUDES_TAGS = re.compile(r"(?:\bnot\b|!)[\s(]*vlan\b")
"""libpcap's optimiser may leave no trace of it in the program."""
_TAG_TYPE = range(12, 14)
_TAG = range(12, 16)


def vlan_tag(case: HintCase) -> Iterator[str]:
    """Only the tags that the program overlooks may be removed: the others it has tested for on purpose."""
    if case.expression and _EXCLUDES_TAGS.search(case.expression):
        return
    original = case.trace.view.packet
    untagged = reframing.peeled(original)
    tags = len(untagged) - 1
    for removed in range(1, intent.tags_overlooked(case.trace, case.filter, tags) + 1):
        other = case.passing(untagged[removed])
        if other and not intent.parts_over_a_length(case.trace, other):
            which = "its VLAN tag" if removed == 1 else f"its {removed} VLAN tags"
            yield f"it passes with {which} removed. {_allowing_for_tags(case, original, removed)}"


def _allowing_for_tags(case: HintCase, packet: Packet, count: int) -> str:
    if case.expression is not None and packet.link == ETHERNET:
        advice = "Each `vlan and` steps over one tag"
    else:
        at = reframing.TYPE_OFFSETS[packet.link]
        if case.trace.view.tag:
            at += TAG_SIZE
        tag_type = packet.data[at : at + 2].hex()
        advice = f"Each tag in the frame moves the later fields by 4 bytes: test for 0x{tag_type}"
        advice += f" and add {TAG_SIZE * count} to the offsets"
    if case.filter.attach is FILE and case.at(PACKET).passing(packet):
        advice += ". On a Linux packet socket, which never sees the outer tag, it passes as it is: `set attach packet`"
    return advice


def vlan_priority(case: HintCase) -> Iterator[str]:
    trace = case.trace
    provenance = case.provenance
    comparisons = {}
    for step in intent.branches(trace):
        if provenance.held("A", step).is_whole_tag and not provenance.operand(step).name:
            comparisons[step] = trace.compared_with(step)
    if not comparisons or max(comparisons.values()) > VLAN_MASK or intent.tests_priority(provenance):
        return
    reruns = Reruns(trace, case.filter)
    for step, constant in comparisons.items():
        tag = trace.history[step].a
        # A comparison with 0 asks whether there is a tag at all, and one with 0xfff whether it has a priority.
        is_an_id = 0 < constant < VLAN_MASK
        if is_an_id and tag > VLAN_MASK and reruns.ends_differently_with(step, tag & VLAN_MASK):
            masking = "`and #0xfff`" if case.expression is None else "`& 0xfff`"
            yield (
                f"l{trace.pc(step)} compares the whole tag, {provenance.held('A', step).describe(tag)}, with the ID "
                f"{constant}. The ID is only its low 12 bits: mask it first with {masking}"
            )


def lifted_tag(case: HintCase) -> Iterator[str]:
    view = case.trace.view
    if view.tag is None or view.head or view.packet.link != ETHERNET or intent.reads_lifted_tag(case.trace):
        return
    in_a_file = case.at(FILE).run(view.packet)
    if in_a_file is None or in_a_file.passed == case.trace.passed:
        return
    for step in _tests_of_the_tag(in_a_file):
        if case.expression is None:
            advice = "Read it with `ld vlan_avail` and `ld vlan_tci`, and subtract 4 from the later offsets"
        else:
            advice = "Only `vlan` asks Linux for the tag"
        verdict = "passes" if in_a_file.passed else "fails"
        yield (
            f"l{in_a_file.pc(step)} looks for the VLAN tag in the bytes, but at `{case.filter.attach.name}` Linux has "
            f"taken it out; in a capture file, which has it, the packet {verdict}. {advice}"
        )


def _tests_of_the_tag(trace: ClassicTrace) -> Iterator[int]:
    """The comparisons that find the outer tag, and do not just stumble on it where another header should be."""
    provenance = Provenance(trace)
    for step in intent.branches(trace):
        bits = provenance.held("A", step).bits
        if bits is None or bits.span.start not in _TAG or bits.span.stop > _TAG.stop:
            continue
        a = trace.history[step].a
        if trace.instruction(step).code in (JEQ_K, JEQ_X):
            is_match = bool(trace.holds(step)) and (bits.span != _TAG_TYPE or a in LIFTED_TAGS)
        else:
            is_match = bits.span.start >= _TAG_TYPE.stop
        is_whole = len(bits.span) > 1 or provenance.reading(bits.span, bits.mask).field
        if is_match and (is_whole or (a and trace.holds(step))):
            yield step
