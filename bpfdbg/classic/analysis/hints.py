"""The usual mistakes behind a surprising verdict.

A hint is given only when this packet proves it, and never against something that the program tests on purpose.
"""

from collections.abc import Callable, Iterator

from bpfdbg.capture import reframing
from bpfdbg.capture.attach import FILE, PACKETS
from bpfdbg.capture.dissect import Dissection, Field, Layer, Reading
from bpfdbg.capture.links import link_header
from bpfdbg.capture.packet import ETHERNET, NULL, RAW, RAW_LINKS, SLL, SLL2, Packet, describe_link
from bpfdbg.classic.analysis import intent, tags
from bpfdbg.classic.analysis.case import HintCase
from bpfdbg.classic.analysis.origins import Provenance
from bpfdbg.classic.analysis.swaps import byte_order
from bpfdbg.classic.engine.faults import FaultCause
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.machine.outcomes import Hint

_FRAGMENT_OFFSETS = {"ip": "ip.offset", "ip6.frag": "ip6.frag.offset"}


def hints(provenance: Provenance, filter: ClassicFilter, expression: str | None) -> list[Hint]:
    trace = provenance.trace
    case = HintCase(provenance, trace, filter.on_trial(trace.program), expression)
    found = []
    for id, find in _finders(case):
        if message := next(find(case), None):
            found.append(Hint(id, message))
    return found


def _finders(case: HintCase) -> Iterator[tuple[str, Callable[[HintCase], Iterator[str]]]]:
    """The hints that can apply, in the order in which they are shown."""
    is_packet = case.filter.attach.inputs is PACKETS
    if is_packet and not case.trace.passed:
        yield "vlan-tag", tags.vlan_tag
        if case.expression is None or case.trace.view.head:
            yield "link-type", _link_type
        yield "ip-options", _ip_options
    if is_packet:
        yield "vlan-priority", tags.vlan_priority
        yield "lifted-tag", tags.lifted_tag
    yield "byte-order", byte_order
    yield "snaplen", _snaplen
    if is_packet:
        yield "fragment", _fragment


def _link_type(case: HintCase) -> Iterator[str]:
    """Shifted bytes can pass by chance, as a reply does when its source port moves to where the destination was.

    So the reframed packet must pass by matching a field, since any garbage passes a filter that only excludes. If the
    program already reads whole fields, more is asked: the match must be in the link header, or the link be Ethernet.
    """
    if not case.filter.attach.passes_unless_zero:
        return
    view = case.trace.view
    provenance = case.provenance
    readings = (provenance.reading(span) for _, span in provenance.loads())
    reads_whole_fields = all(each.field for each in readings) and not case.trace.fault
    as_a_file = case.at(FILE)
    for link in (ETHERNET, RAW, SLL, SLL2, NULL):
        is_same_link = link == view.link or (link == RAW and view.link in RAW_LINKS)
        if is_same_link and not view.head:
            continue
        other = reframing.reframed(view.packet, link)
        trace = as_a_file.passing(other)
        matched = _matched_fields(trace) if trace else []
        if not other or not matched:
            continue
        if _in_link_header(matched, other) or not reads_whole_fields or (link == ETHERNET and not view.head):
            yield _reframing_advice(case, other)


def _in_link_header(readings: list[Reading], packet: Packet) -> bool:
    header = link_header(packet)
    return header is not None and any(each.field and each.field.offset < header.size for each in readings)


def _reframing_advice(case: HintCase, reframed: Packet) -> str:
    view = case.trace.view
    attach = case.filter.attach
    seen = f"the capture is {describe_link(view.packet.link)}"
    if attach is not FILE:
        seen = f"at `{attach.name}` byte 0 is the {attach.byte_zero}"
    change = len(view.packet.data) - view.shift - len(reframed.data)
    correction = f"Add {change} to" if change > 0 else f"Subtract {-change} from"
    advice = (
        f"it passes when reframed as {describe_link(reframed.link)}, but {seen}. "
        f"{correction} the offsets, and adapt or drop the test of the link header"
    )
    if reframed.link == RAW:
        advice += ". If the filter starts at the IP header, say where it runs: `set attach`"
    return advice


def _matched_fields(trace: ClassicTrace) -> list[Reading]:
    """The fields, or parts of one, that satisfied a comparison."""
    provenance = Provenance(trace)
    matched = []
    for step in range(trace.last):
        bits = provenance.held("A", step).bits
        if bits and trace.holds(step) and trace.history[step].a:
            matched.append(provenance.reading(bits.span, bits.mask))
    return [each for each in matched if each.is_one_field]


def _ip_options(case: HintCase) -> Iterator[str]:
    packet = case.trace.view.packet
    plain = reframing.without_ip_options(packet)
    other = case.passing(plain)
    size = case.provenance.dissection.field("ip.hl")
    if plain and other and size:
        if intent.tests(case.trace, size) or intent.tests(other, size):
            return
        if intent.parts_over_a_length(case.trace, other):
            return
        at = size.offset - len(case.trace.view.head)
        yield (
            f"it passes with its {len(packet.data) - len(plain.data)} bytes of IP options removed. Find the transport "
            f"header with `ldxb 4*([{at}]&0xf)` and read it as `[x + {at}]` onwards, not at a fixed offset"
        )


def _snaplen(case: HintCase) -> Iterator[str]:
    fault = case.trace.fault
    if fault and fault.cause is FaultCause.NOT_CAPTURED:
        needed = fault.offset + fault.size + case.trace.view.shift
        yield (
            f"the bytes at {fault.offset} were on the wire but were not captured, so the live verdict may differ. "
            f"Capture again with a snap length of at least {needed} (`tcpdump -s 0`)"
        )


def _fragment(case: HintCase) -> Iterator[str]:
    dissection = case.provenance.dissection
    head = len(case.trace.view.head)
    for layer in dissection.layers:
        position = _fragment_offset(dissection, layer)
        if not position or not position.value or intent.tests(case.trace, position):
            continue
        for step, span in case.provenance.loads():
            if head + span.stop > layer.end:
                test = f"`ldh [{position.offset - head}]` and `jset #{position.mask:#x}`"
                yield (
                    f"l{case.trace.history[step].pc} reads past the IP header of a fragment that is not the first: "
                    f"those bytes are payload, not a transport header. Rule such fragments out first, with {test}"
                )


def _fragment_offset(dissection: Dissection, layer: Layer) -> Field | None:
    """The field that says where a fragment belongs, if this layer has one."""
    for field in dissection.fields:
        if field.offset >= layer.offset and field.name in _FRAGMENT_OFFSETS.values():
            return field if field.name == _FRAGMENT_OFFSETS.get(layer.name) else None
    return None
