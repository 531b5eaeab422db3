"""What each load reads and each branch compares, with no packet at hand.

A name rests on the attach point and on what the program has tested, and holds on every way to its instruction. Whatever
else it needs follows it in brackets. A program that counts from the network header may never test what is there, so it
is also followed once for IPv4 and once for IPv6.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from bpfdbg.capture.dissect.sketch import Sketch
from bpfdbg.capture.links import ETHERTYPE_IP, ETHERTYPE_IP6, IP_VERSIONS
from bpfdbg.capture.packet import ETHERNET, RAW, RAW_LINKS
from bpfdbg.capture.vantage import Level, Vantage
from bpfdbg.capture.views import ICMP6, TCP, UDP
from bpfdbg.classic.analysis.flow import is_branch
from bpfdbg.classic.analysis.origins import Origin, origin_of
from bpfdbg.classic.analysis.ways import Held, LoadedBits, Segment, Way, WayFinder, masked
from bpfdbg.classic.isa.extensions import EXTENSION_BASE, NETWORK_BASE, extension_of
from bpfdbg.classic.isa.opcodes import Operand
from bpfdbg.classic.isa.program import Instruction, Program

_ANY_PACKET = ""
"""Among the suppositions, the one that supposes nothing."""
_PLAIN_IPV4 = {"eth.type": ETHERTYPE_IP, "ip.hl": 5, "ip.offset": 0}
_PLAIN_HEADERS = {
    UDP: _PLAIN_IPV4 | {"ip.proto": UDP},
    TCP: _PLAIN_IPV4 | {"ip.proto": TCP},
    ICMP6: {"eth.type": ETHERTYPE_IP6, "ip6.nxt": ICMP6},
}
_UNKNOWN_SEGMENT = Segment(Sketch(RAW), 0)


class _Note(NamedTuple):
    subject: str
    provisos: tuple[str, ...] = ()
    comparison: str = ""

    def provided(self, proviso: str) -> "_Note":
        return self._replace(provisos=(proviso, *self.provisos))

    def __str__(self) -> str:
        provisos = f"({', '.join(self.provisos)})" if self.provisos else ""
        return " ".join(filter(None, (self.subject, provisos, self.comparison)))


_Notes = frozenset[_Note]
"""Alternatives, of which one holds for each packet. Empty where some way has no name."""


def field_notes(program: Program, vantage: Vantage, link: int, has_extensions: bool = True) -> dict[int, str]:
    """`link` is the capture's. `has_extensions` says whether Linux's special offsets mean anything."""
    if not program.instructions:
        return {}
    finder = WayFinder(vantage, has_extensions)
    found: dict[int, dict[str, _Notes]] = {}
    for supposition, starts in _suppositions(program, finder, vantage.link_seen(link)).items():
        for pc, ways in finder.ways(program, starts).items():
            found.setdefault(pc, {})[supposition] = _on_every_way(finder, program.instructions[pc], ways)
    chosen = {pc: _best(by_supposition) for pc, by_supposition in found.items()}
    return {pc: " or ".join(sorted(map(str, notes))) for pc, notes in chosen.items() if notes}


def _suppositions(program: Program, finder: WayFinder, link: int) -> dict[str, list[Way]]:
    """The ways to start with, under each thing that may be supposed. Every packet fits at least one."""
    vantage = finder.vantage
    blank = Way(Sketch(link))
    by_version = {f"if IPv{version}": _of_version(finder, blank, version) for version in vantage.arrivals.versions}
    if vantage.level in (Level.TRANSPORT, Level.PAYLOAD):
        return _past_ip(by_version, vantage)
    if vantage.level is Level.IP or link in RAW_LINKS:
        return by_version
    if vantage.level is Level.NETWORK or any(map(_is_from_network_header, program.instructions)):
        return {_ANY_PACKET: [blank], **by_version}
    return {_ANY_PACKET: [blank]}


def _is_from_network_header(instruction: Instruction) -> bool:
    return bool(instruction.op and instruction.op.size) and NETWORK_BASE <= instruction.k < EXTENSION_BASE


def _of_version(finder: WayFinder, blank: Way, version: int) -> list[Way]:
    """There are none under a link header that does not announce it."""
    fields = {"ip.v": 4} if version == 4 else {"ip6.v": 6}
    if version == 4 and finder.vantage.is_behind_ip and finder.vantage.arrivals.delivered:
        fields["ip.offset"] = 0
    ways = finder.carrying(blank, IP_VERSIONS[version])
    return [way._replace(frame=way.frame.with_fields(fields)) for way in ways if way != blank]


def _past_ip(by_version: dict[str, list[Way]], vantage: Vantage) -> dict[str, list[Way]]:
    if not vantage.arrivals.protocols:  # a raw IPv6 socket
        ways = by_version["if IPv6"]
        return {
            _ANY_PACKET: _with_segments(ways, [_UNKNOWN_SEGMENT]),
            "if ICMPv6": _with_segments(ways, [_segment(ICMP6, vantage)]),
        }
    segments = [_segment(protocol, vantage) for protocol in vantage.arrivals.protocols]
    return {supposition: _with_segments(ways, segments) for supposition, ways in by_version.items()}


def _segment(protocol: int, vantage: Vantage) -> Segment:
    sketch = Sketch(ETHERNET).with_fields(_PLAIN_HEADERS[protocol])
    transport = sketch.dissection.layers[-1]
    if vantage.level is Level.TRANSPORT:
        return Segment(sketch, transport.offset)
    if protocol == TCP:
        sketch = sketch.with_fields({"tcp.off": 5})  # byte 0 is past any options
    return Segment(sketch, transport.end)


def _with_segments(ways: list[Way], segments: list[Segment]) -> list[Way]:
    combined = []
    for way in ways:
        combined += [way._replace(segment=segment) for segment in segments]
    return combined


def _best(by_supposition: Mapping[str, _Notes]) -> _Notes:
    """What needs no supposition, if anything does. Otherwise whole fields go before parts of one."""
    if by_supposition.get(_ANY_PACKET):
        return by_supposition[_ANY_PACKET]
    named = {supposition: notes for supposition, notes in by_supposition.items() if notes}
    whole = {supposition: notes for supposition, notes in named.items() if _are_whole(notes)}
    shown = whole or named
    best: set[_Note] = set()
    for supposition, notes in shown.items():
        best.update(notes if shown == by_supposition else (note.provided(supposition) for note in notes))
    return frozenset(best)


def _are_whole(notes: _Notes) -> bool:
    return not any("[" in note.subject for note in notes)


def _on_every_way(finder: WayFinder, instruction: Instruction, ways: frozenset[Way]) -> _Notes:
    """A tag that the program has not looked for gets a proviso, not names of its own."""

    def notes_on(some: Iterable[Way]) -> _Notes:
        notes = [_note(finder, instruction, way) for way in some]
        return frozenset(filter(None, notes)) if all(notes) else frozenset()

    on_all = notes_on(ways)
    on_untagged = notes_on(way for way in ways if not way.has_unseen_tag)
    if on_untagged and on_untagged != on_all:
        return frozenset(note.provided("without a VLAN tag") for note in on_untagged)
    return on_all


def _note(finder: WayFinder, instruction: Instruction, way: Way) -> _Note | None:
    op = instruction.op
    if op and op.size:
        return _load_note(instruction, finder.operand(instruction, way), way)
    if not (op and op.uses_k and is_branch(instruction) and way.a):
        return None
    is_bit_test = op.operator == "&"
    origin = _origin(masked(way.a, instruction.k) if is_bit_test else way.a, way)
    if not origin.name:
        return None
    comparison = "" if is_bit_test else f"{op.operator} {origin.describe(instruction.k)}"
    return _Note(origin.name, _provisos(way.a), comparison)


def _load_note(instruction: Instruction, held: Held, way: Way) -> _Note | None:
    if held is None:
        return None
    if extension := extension_of(instruction):
        return _Note(f"{extension.name} ({extension.meaning})")
    if instruction.op and instruction.op.operand is Operand.HEADER_LENGTH:
        name = "4*ip.hl" if way.ip_header_length(held) else ""
    else:
        name = _origin(held, way).name
    return _Note(name, _provisos(held)) if name else None


def _origin(held: LoadedBits | Origin, way: Way) -> Origin:
    """Without a name where there is none."""
    if isinstance(held, Origin):
        return held
    reading = way.reading(held)
    return origin_of(held.bits, reading) if reading else Origin()


def _provisos(held: Held) -> tuple[str, ...]:
    return held.provisos if isinstance(held, LoadedBits) else ()
