"""The usual mistakes behind a surprising run.

A hint is given only when this packet proves it, and never against something that the program does on purpose.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bpfdbg.capture import reframing
from bpfdbg.capture.dissect.fields import ones
from bpfdbg.capture.links import TAG_SIZE
from bpfdbg.ebpf.debugging.attaching import type_at
from bpfdbg.ebpf.debugging.lines import short_place
from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.engine.effects import MapUse
from bpfdbg.ebpf.explaining import checksums, intent, origins
from bpfdbg.ebpf.explaining.changes import listed
from bpfdbg.ebpf.explaining.comparisons import NEVER_EMPTY, BranchTest, Topic
from bpfdbg.ebpf.explaining.provenance import BitProvenance
from bpfdbg.ebpf.explaining.trials import Trials
from bpfdbg.ebpf.program import TC
from bpfdbg.machine.outcomes import Hint

_MOST_MISSES = 32
_LOOK_UPS = ("lookup", "tail call", "redirect")
_SWAPS = {2: "bpf_htons", 4: "bpf_htonl"}


class Case(NamedTuple):
    provenance: BitProvenance
    tests: Sequence[BranchTest]
    steps: Sequence[int]
    """Those that are looked at."""
    trials: Trials

    @property
    def trace(self) -> EbpfTrace:
        return self.provenance.trace

    def place(self, step: int) -> str:
        return short_place(self.trace.program, self.trace.pc(step))

    def misses(self) -> list[tuple[int, MapUse]]:
        """The first look-up that missed at each instruction."""
        found: dict[int, tuple[int, MapUse]] = {}
        for step in self.steps:
            for effect in self.trace.recording[step].effects:
                if isinstance(effect, MapUse) and effect.action in _LOOK_UPS and not effect.succeeded:
                    found.setdefault(self.trace.pc(step), (step, effect))
        return list(found.values())[:_MOST_MISSES]


def hints(case: Case) -> list[Hint]:
    finders = (
        ("vlan-tag", _vlan_tag),
        ("byte-order", _byte_order),
        ("snaplen", _snaplen),
        ("checksum", _checksum),
        ("empty-map", _empty_map),
    )
    found = []
    for id, find in finders:
        if message := next(find(case), None):
            found.append(Hint(id, message))
    return found


def _vlan_tag(case: Case) -> Iterator[str]:
    """Only the tags that the program overlooks may be removed: the others it has tested for on purpose."""
    trace = case.trace
    untagged = reframing.peeled(trace.view.packet)
    for removed in range(1, intent.tags_overlooked(trace, case.trials, len(untagged) - 1) + 1):
        other = case.trials.rerun(untagged[removed])
        if not other or not case.trials.differs(other.result, other.passed) or _parts_over_a_length(case, other.path):
            continue
        verdict = "it passes" if other.passed else "it fails"
        if other.passed == trace.passed:
            verdict = f"the result is {trace.attach.name_of(other.result)}"
        which = "its VLAN tag" if removed == 1 else f"its {removed} VLAN tags"
        at = reframing.TYPE_OFFSETS[untagged[0].link] + (TAG_SIZE if trace.view.tag else 0)
        yield (
            f"{verdict} with {which} removed. Each tag in the frame moves the later headers by {TAG_SIZE} bytes: "
            f"test for EtherType 0x{untagged[0].data[at : at + 2].hex()} and step over the tag"
        )


def _parts_over_a_length(case: Case, path: list[int]) -> bool:
    """Whether the other run first goes its own way at a test of the packet's length."""
    pairs = enumerate(zip(case.trace.path(), path, strict=False))
    parting = next((step - 1 for step, (mine, theirs) in pairs if mine != theirs), None)
    return any(test.step == parting and test.is_of_length for test in case.tests)


def _byte_order(case: Case) -> Iterator[str]:
    matched = {test.subject.name for test in case.tests if test.constant == test.value}
    for test in case.tests:
        term = test.subject
        size = len(term.moves) // 8
        is_field = term.is_field or term.name.endswith(("->protocol", "->vlan_proto"))
        if test.constant is None or not is_field or term.name in matched or size not in _SWAPS:
            continue
        swapped = int.from_bytes(test.value.to_bytes(8)[-size:], "little")
        if term.mask != ones(size) or test.constant != swapped:
            continue
        if term.as_held == term.name:
            advice = "The field is already in host order here, so one swap is too many"
        else:
            advice = f"The field is in network order, so the constant needs {_SWAPS[size]}()"
        yield (
            f"{case.place(test.step)} compares {term.name} with {term.describe(test.constant)}, and would match with "
            f"those bytes swapped: this packet has {term.describe(test.value)}. {advice}"
        )
    yield from _swapped_keys(case)


def _swapped_keys(case: Case) -> Iterator[str]:
    """A map that the program fills has its keys in the program's own order, whichever that is."""
    trace = case.trace
    names = case.provenance.names
    for step, use in case.misses():
        table = trace.world_at(step).map(use.map)
        if use.key is None or not len(table) or intent.may_write(trace.program, table.descriptor):
            continue
        for name, start, end in _fields_in_key(case, step):
            other = use.key[:start] + use.key[start:end][::-1] + use.key[end:]
            if found := table.find(other):
                yield (
                    f"{case.place(step)} looks up {names.key(use.map, use.key)} in {use.map} and misses, but with the "
                    f"bytes of {name} swapped it would find {names.key(use.map, found)}. The program and whatever "
                    "fills the map must agree on the byte order"
                )


def _fields_in_key(case: Case, step: int) -> Iterator[tuple[str, int, int]]:
    """The name, start and end of each whole field of the packet in the key that is looked up."""
    bits = case.provenance.key(step)
    for width in _SWAPS:
        for start in range(len(bits) // 8 - width + 1):
            term = case.provenance.term(origins.widened(bits[8 * start : 8 * (start + width)]))
            if term.is_field and len(term.moves) == 8 * width:
                yield term.name, start, start + width


def _snaplen(case: Case) -> Iterator[str]:
    view = case.trace.view
    if case.trace.is_cut:
        yield (
            f"those bytes were on the wire but only {len(view.packet.data)} of {view.packet.wire_length} were "
            "captured, so a kernel would have gone on. Capture again with a larger snap length (`tcpdump -s 0`)"
        )


def _checksum(case: Case) -> Iterator[str]:
    """That of a packet that is dropped does not matter."""
    trace = case.trace
    view = trace.view
    if not trace.passed:
        return
    wrong = list(checksums.broken(view.frame, view.head + trace.recording.outcome.output, view.link))
    if not wrong:
        return
    facts = [f"{each.layer}.sum is {each.stored:#06x} but should be {each.right:#06x}" for each in wrong]
    layers = {each.layer for each in wrong}
    advice = "Compute the change with bpf_csum_diff, and fold it into the checksum"
    if type_at(trace.attach) == TC:
        helpers = ["bpf_l3_csum_replace"] if "ip" in layers else []
        helpers += ["bpf_l4_csum_replace"] if layers - {"ip"} else []
        advice = f"Call {listed(helpers)} for each field that changes"
    if layers & {"tcp", "udp", "icmp6"}:
        advice += "; the transport's checksum covers the IP addresses too"
    yield f"the program changed bytes that a checksum covers: {listed(facts)}, so the receiver will drop it. {advice}"


def _empty_map(case: Case) -> Iterator[str]:
    names = list(dict.fromkeys(use.map for step, use in case.misses() if _wants_filling(case, step, use.map)))
    if not names:
        return
    state = "is empty and the program never writes it"
    if len(names) > 1:
        state = "are empty and the program never writes them"
    yield (
        f"{listed(names)} {state}, so every look-up there misses. Do what its loader would: "
        f"`map {names[0]} set KEY VALUE`, or `load map {names[0]} FILE`"
    )


def _wants_filling(case: Case, step: int, name: str) -> bool:
    """Whether only a loader can fill the map, and an entry for that look-up could matter to this packet."""
    table = case.trace.world_at(step).map(name)
    if len(table) or table.spec.type in NEVER_EMPTY or intent.may_write(case.trace.program, table.descriptor):
        return False
    test = next((each for each in case.tests if each.topic is Topic.ENTRY and each.call == step), None)
    return test is None or not case.trials.entry_is_beside_the_point(test)
