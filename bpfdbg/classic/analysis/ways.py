"""What a program has learnt of the packet on each way to each instruction, and which loads A and X then hold.

Every packet that gets to an instruction fits one of its ways. A comparison adds to a way's sketch of the frame, and
ends a way that contradicts it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bpfdbg.capture import links
from bpfdbg.capture.dissect import Field, Reading
from bpfdbg.capture.dissect.fields import ones
from bpfdbg.capture.dissect.sketch import FRAME_SIZE, Sketch
from bpfdbg.capture.packet import ETHERNET, KNOWN_LINKS, RAW_LINKS, SLL
from bpfdbg.capture.vantage import Vantage
from bpfdbg.classic.analysis.flow import is_branch, propagate
from bpfdbg.classic.analysis.origins import Bits, Origin, extension_origin, shifted
from bpfdbg.classic.isa.extensions import LINK_BASE, NETWORK_BASE, extension_of
from bpfdbg.classic.isa.opcodes import JEQ_K, SHIFTS, WORD_BITS, Effect, Operand
from bpfdbg.classic.isa.program import Instruction, Program

_MOST_WAYS = 32
_VERSIONS = {ethertype: version for version, ethertype in links.IP_VERSIONS.items()}


class Segment(NamedTuple):
    """Where byte 0 is past IP: a frame with the plainest headers before it, whatever the real ones are."""

    sketch: Sketch
    start: int


class LoadedBits(NamedTuple):
    """Bits of a way's frame or of its segment, as a register holds them."""

    bits: Bits
    provisos: tuple[str, ...]
    is_in_segment: bool
    is_indexed: bool


Held = LoadedBits | Origin | None
"""An Origin is that of an extension."""


class Way(NamedTuple):
    frame: Sketch
    segment: Segment | None = None
    a: Held = None
    x: Held = None
    has_unseen_tag: bool = False
    """A VLAN tag is in the bytes, and the program has not looked for it."""

    def sketch_of(self, loaded: LoadedBits) -> Sketch:
        return self.segment.sketch if self.segment and loaded.is_in_segment else self.frame

    def reading(self, loaded: LoadedBits) -> Reading | None:
        return self.sketch_of(loaded).reading(loaded.bits.span, loaded.bits.mask)

    def ip_header_length(self, held: Held) -> Field | None:
        """The field that states it, if the value is the size of an IPv4 header."""
        if not isinstance(held, LoadedBits) or held.bits != _as_header_size(Bits(held.bits.span, ones(1))):
            return None
        reading = self.reading(held)
        return reading.field if reading and reading.name == "ip.hl" else None


_TOO_MANY: frozenset[Way] = frozenset()


class WayFinder(NamedTuple):
    vantage: Vantage
    has_extensions: bool

    def ways(self, program: Program, starts: Iterable[Way]) -> dict[int, frozenset[Way]]:
        """An instruction that no packet reaches is left out. One with too many ways has none."""

        def advance(pc: int, ways: frozenset[Way]) -> Iterator[tuple[int, frozenset[Way]]]:
            instruction = program.instructions[pc]
            for index, target in enumerate(instruction.successors(pc)):
                later: set[Way] = set()
                for way in ways:
                    later.update(self._after(instruction, way, holds=index == 0))
                if later or ways == _TOO_MANY:
                    yield target, frozenset(later)

        def join(one: frozenset[Way], other: frozenset[Way]) -> frozenset[Way]:
            both = one | other
            return both if one and other and len(both) <= _MOST_WAYS else _TOO_MANY

        return propagate(program, frozenset(starts), advance, join)

    def _after(self, instruction: Instruction, way: Way, holds: bool) -> list[Way]:
        op = instruction.op
        if is_branch(instruction):
            return self._after_branch(instruction, way, holds)
        if op and op.effect is Effect.LOAD_A:
            return [way._replace(a=self.operand(instruction, way))]
        if op and op.effect is Effect.LOAD_X:
            return [way._replace(x=self.operand(instruction, way))]
        if op and op.effect is Effect.COMPUTE:
            return [way._replace(a=_computed(instruction, way.a))]
        return [way]

    # Loads

    def operand(self, instruction: Instruction, way: Way) -> Held:
        op = instruction.op
        assert op
        if extension := extension_of(instruction):
            return extension_origin(extension.name) if self.has_extensions else None
        if op.size:
            return self._loaded(instruction, way)
        return way.a if op.operand is Operand.A else None

    def _loaded(self, instruction: Instruction, way: Way) -> LoadedBits | None:
        op = instruction.op
        assert op
        segment = way.segment if instruction.k < LINK_BASE else None
        sketch = segment.sketch if segment else way.frame
        start = segment.start + instruction.k if segment else self._in_frame(instruction.k, way.frame)
        if start is None:
            return None
        length = None
        if op.operand is Operand.INDEXED:
            length = way.ip_header_length(way.x)
            if segment or length is None or length.value is None or start < length.offset:
                return None
            start += 4 * length.value
        span = range(start, start + op.size)
        if span.stop > FRAME_SIZE:
            return None
        bits = Bits(span, ones(op.size))
        if op.operand is Operand.HEADER_LENGTH:
            bits = _as_header_size(bits)
        provisos = sketch.provisos(span, but_for=length)
        return LoadedBits(bits, provisos, is_in_segment=segment is not None, is_indexed=length is not None)

    def _in_frame(self, k: int, frame: Sketch) -> int | None:
        """Where a load at k begins."""
        if k < LINK_BASE:
            base = 0 if self.vantage.has_whole_frame else self._network_start(frame)
            return None if base is None else base + k
        if not self.has_extensions:
            return None
        if k < NETWORK_BASE:
            return None if frame.link in RAW_LINKS else k - LINK_BASE
        base = self._network_start(frame)
        return None if base is None else base + k - NETWORK_BASE

    def _network_start(self, frame: Sketch) -> int | None:
        """None until it is known which header is there, since a tag would move it."""
        if frame.link not in KNOWN_LINKS:
            return None
        start = links.HEADER_SIZES.get(frame.link, 0)
        if self._may_have_tag(frame) and any(frame.has(_type_field(frame), tag) for tag in links.LIFTED_TAGS):
            start += links.TAG_SIZE
        is_known = any(layer.offset == start and layer.name != "vlan" for layer in frame.dissection.layers)
        return start if is_known else None

    def _may_have_tag(self, frame: Sketch) -> bool:
        """In its bytes, although `proto` and the network header are those behind the tag."""
        return frame.link in (ETHERNET, SLL) and not self.vantage.lifts_tag

    # Comparisons

    def _after_branch(self, instruction: Instruction, way: Way, holds: bool) -> list[Way]:
        held = way.a
        k = instruction.k
        if isinstance(held, Origin) and held.name == "proto" and instruction.code == JEQ_K:
            if holds:
                return self.carrying(way, k)
            announcement = _announcement(way.frame, k)
            return [] if announcement and way.frame.has(*announcement) else [way]
        if not isinstance(held, LoadedBits) or held.provisos or held.is_in_segment or held.is_indexed:
            return [way]
        if instruction.code == JEQ_K:
            return _after_equality(way, held.bits, k, is_equal=holds)
        if instruction.op and instruction.op.uses_k and instruction.op.operator == "&":
            return _after_equality(way, held.bits.masked(k), 0, is_equal=not holds)
        return [way]

    def carrying(self, way: Way, ethertype: int) -> list[Way]:
        """What becomes of a way when `proto` is that."""
        frame = way.frame
        announcement = _announcement(frame, ethertype)
        if announcement is None:
            return [way]
        ways = _with_frame(way, frame.knowing(*announcement))
        if self._may_have_tag(frame):
            outer = _type_field(frame)
            inner = range(outer.start + links.TAG_SIZE, outer.stop + links.TAG_SIZE)
            for tag in links.LIFTED_TAGS:
                if tagged := frame.knowing(outer, tag):
                    unseen = way._replace(has_unseen_tag=way.has_unseen_tag or tagged != frame)
                    ways += _with_frame(unseen, tagged.knowing(inner, ethertype))
        return ways


def _computed(instruction: Instruction, held: Held) -> Held:
    """Masks and shifts by a constant are followed."""
    op = instruction.op
    assert op
    k = instruction.k
    if held is None or op.operand is not Operand.K:
        return None
    if op.operator == "&":
        return masked(held, k)
    if op.operator in SHIFTS and isinstance(held, LoadedBits) and k < WORD_BITS:
        return held._replace(bits=held.bits.shifted(op.operator, k))
    return None


def masked(held: LoadedBits | Origin, mask: int) -> LoadedBits | Origin:
    if isinstance(held, Origin):
        return held.masked(mask)
    return held._replace(bits=held.bits.masked(mask))


def _as_header_size(first_byte: Bits) -> Bits:
    return first_byte.masked(0xF).shifted("<<", 2)


def _after_equality(way: Way, bits: Bits, value: int, is_equal: bool) -> list[Way]:
    span, mask, shift = bits
    loaded = shifted(value, -shift)
    can_be_equal = shifted(loaded, shift) == value
    if not is_equal:
        return [] if can_be_equal and way.frame.has(span, loaded, mask) else [way]
    if way.frame.steers(span, mask):
        return _with_frame(way, way.frame.knowing(span, loaded, mask))
    return [way]


def _with_frame(way: Way, frame: Sketch | None) -> list[Way]:
    return [way._replace(frame=frame)] if frame else []


def _type_field(frame: Sketch) -> range:
    start = links.TYPE_FIELD_OFFSETS[frame.link]
    return range(start, start + 2)


def _announcement(frame: Sketch, ethertype: int) -> tuple[range, int, int] | None:
    """The bytes, their value and its mask by which a frame without a tag comes to have that `proto`."""
    if frame.link in RAW_LINKS and ethertype in _VERSIONS:
        return range(1), _VERSIONS[ethertype] << 4, 0xF0
    is_plain_type = ethertype >= links.SMALLEST_ETHERTYPE and ethertype not in links.LIFTED_TAGS
    if frame.link in links.TYPE_FIELD_OFFSETS and is_plain_type:
        return _type_field(frame), ethertype, ones(2)
    return None
