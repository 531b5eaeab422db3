"""The headers that a way's tests have established, and where in them an offset into the packet lies.

They are laid out in a model: an Ethernet frame whose headers have no options. An offset that adds a header's own length
has one place there for every packet. One that goes past a header without doing so has it only with a proviso. The
model's bits are counted from its first, which is the highest of byte 0.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from bpfdbg.capture.dissect import Field
from bpfdbg.capture.dissect.fields import lowest_bit
from bpfdbg.capture.dissect.sketch import FRAME_SIZE, Sketch
from bpfdbg.capture.links import ETHERNET_SIZE, ETHERTYPE_IP, IP_VERSIONS
from bpfdbg.capture.packet import ETHERNET, RAW_LINKS
from bpfdbg.capture.vantage import Level, Vantage
from bpfdbg.capture.views import TYPE_OFFSET
from bpfdbg.ebpf.explaining.origins import Nature, Root
from bpfdbg.ebpf.explaining.static.formulas import HeldBits, InputBit

SKB_PROTOCOL = "skb->protocol"
_TYPE_BITS = range(8 * TYPE_OFFSET, 8 * ETHERNET_SIZE)
_VERSION_BITS = range(_TYPE_BITS.stop, _TYPE_BITS.stop + 4)
_NO_PROTOCOL = 255
_LENGTHS = {
    "ip.hl": (4, 5, "without IP options"),
    "tcp.off": (4, 5, "without TCP options"),
    "ah.len": (4, 1, "with an AH of 12 bytes"),
    "ip6.hop.len": (8, 0, "with 8 bytes of hop-by-hop options"),
    "ip6.dstopts.len": (8, 0, "with 8 bytes of destination options"),
    "ip6.routing.len": (8, 0, "with a routing header of 8 bytes"),
}
"""The unit of each in bytes, its least value, and the proviso that it has that value."""


class HeaderLength(NamedTuple):
    """A field that says how long its header is."""

    layer: str
    bits: range
    unit: int
    least: int
    proviso: str
    end: int
    """Of its header, in the model."""
    is_least: bool | None
    """None unless it has been tested."""

    @property
    def in_bytes(self) -> set[tuple[int, int]]:
        """Its bits, each with how far it is shifted up in a count of bytes."""
        return set(enumerate(reversed(self.bits), lowest_bit(self.unit)))


class Located(NamedTuple):
    offset: int
    """In the model."""
    provisos: frozenset[str] = frozenset()


class Outset(NamedTuple):
    """Where the program's packet lies in the model."""

    head: int
    """How many of the model's bytes come before byte 0."""
    has_protocol: bool
    """skb->protocol is the model's eth.type."""

    @property
    def network(self) -> int | None:
        """Where the network header is, counted from byte 0; None if that is before it."""
        return ETHERNET_SIZE - self.head if self.head <= ETHERNET_SIZE else None


class KnownHeaders:
    """Never changed. Those with the same `key` name every offset alike."""

    def __init__(self, outset: Outset, known: Mapping[int, int], provisos: frozenset[str] = frozenset()) -> None:
        """`provisos` are what the tests themselves took for granted."""
        self.outset = outset
        self._provisos = provisos
        self._sketch = Sketch(ETHERNET)
        self._lengths: list[HeaderLength] = []
        self._grounds: dict[int, int] = {}
        """The known bits that steer the layout."""
        self.locate = functools.cache(self._locate)
        known = _with_type_of_version(outset, known)
        for field in self._steering_fields():
            self._decide(field, known)
        dissection = self._sketch.dissection
        self.root = Root("packet", nature=Nature.PACKET, dissection=dissection)
        names = tuple(field.name for field in dissection.fields)
        self.key = (names, tuple(self._lengths), frozenset(self._grounds), provisos)

    def _steering_fields(self) -> Iterator[Field]:
        """One at a time, since what is decided of each moves those after it."""
        index = 0
        while index < len(fields := self._sketch.dissection.fields):
            field = fields[index]
            is_number = field.value is not None and field.end <= FRAME_SIZE
            if is_number and (field.name in _LENGTHS or self._sketch.steers(_span(field), field.mask)):
                yield field
            index += 1

    def _decide(self, field: Field, known: Mapping[int, int]) -> None:
        bits = _bits_in(field)
        value = None
        if all(bit in known for bit in bits):
            self._grounds |= {bit: known[bit] for bit in bits}
            value = sum(known[bit] << (bits[-1] - bit) for bit in bits)
        if field.name in _LENGTHS:
            unit, least, proviso = _LENGTHS[field.name]
            self._set(field, least)
            layer = next(each for each in reversed(self._sketch.dissection.layers) if each.offset <= field.offset)
            is_least = None if value is None else value == least
            self._lengths.append(HeaderLength(layer.name, bits, unit, least, proviso, layer.end, is_least))
        elif value is not None:
            self._set(field, value)
        elif field.name.endswith(".nxt"):  # where 0 would announce one more header
            self._set(field, _NO_PROTOCOL)

    def _set(self, field: Field, value: int) -> None:
        self._sketch = self._sketch.knowing(_span(field), value << lowest_bit(field.mask), field.mask) or self._sketch

    @property
    def layers(self) -> list[str]:
        return [layer.name for layer in self._sketch.dissection.layers]

    def after(self, tested: Mapping[InputBit, int]) -> "KnownHeaders":
        """With whatever more those bits establish."""
        known = dict(self._grounds)
        provisos = {}
        for bit, value in tested.items():
            if found := self._model_bit(bit):
                known[found.offset] = value
                provisos[found.offset] = found.provisos
        deeper = KnownHeaders(self.outset, known, self._provisos)
        if deeper.key == self.key:
            return self
        granted = self._provisos.union(*(provisos.get(bit, ()) for bit in deeper._grounds))
        return KnownHeaders(self.outset, known, granted).after(tested)

    def _locate(self, variable: HeldBits, offset: int, size: int) -> Located | None:
        """None unless all that varies in the offset is the lengths of headers that come before it."""
        addends = set()
        provisos: set[str] = set()
        for held, bit in variable:
            found = self._model_bit(bit)
            if found is None:
                return None
            addends.add((held, found.offset))
            provisos |= found.provisos
        added = [length for length in self._lengths if length.in_bytes <= addends]
        if len(variable) != sum(len(length.bits) for length in added):
            return None
        start = self.outset.head + offset + sum(length.unit * length.least for length in added)
        earliest = max([self.outset.head, *(length.end for length in added)])
        if not earliest <= start <= FRAME_SIZE - size:
            return None
        for length in self._lengths:
            if start + size <= length.end:
                continue
            if length not in added and length.is_least is False:
                return None
            if length.proviso in self._provisos or (length not in added and length.is_least is None):
                provisos.add(length.proviso)
        return Located(start, frozenset(provisos))

    def name(self, found: Located, size: int) -> tuple[str, frozenset[str]]:
        """Of those bytes, with all that it rests on. It is empty if they have none."""
        span = range(found.offset, found.offset + size)
        reading = self._sketch.reading(span)
        unsure = [f"{length.layer}.payload" for length in self._lengths if length.proviso in found.provisos]
        if self.outset.head:
            unsure.append("eth.payload")
        if reading is None or any(payload in reading.name for payload in unsure):
            return "", frozenset()
        return reading.name, found.provisos.union(self._sketch.provisos(span))

    def _model_bit(self, bit: InputBit) -> Located | None:
        """Its offset counts bits."""
        if isinstance(bit.source, Root):
            is_type = self.outset.has_protocol and bit.source.name == SKB_PROTOCOL and bit.source.size == 2
            return Located(_TYPE_BITS[-1] - bit.position) if is_type else None
        byte, within = divmod(7 - bit.position, 8)
        found = self.locate(bit.source, byte, 1)
        return found and found._replace(offset=8 * found.offset + within)


def first_headers(vantage: Vantage, captured_link: int) -> KnownHeaders | None:
    """What is known before any test. None where the model does not fit the packets."""
    link = vantage.link_seen(captured_link)
    versions = vantage.arrivals.versions
    protocols = vantage.arrivals.protocols
    whole_ipv4 = {"eth.type": ETHERTYPE_IP, "ip.offset": 0}
    if vantage.level is Level.TRANSPORT and len(protocols) == 1:  # any IP header will do, as it is before byte 0
        return _having(whole_ipv4 | {"ip.hl": 5, "ip.proto": protocols[0]})
    if vantage.level is Level.IP and versions == (4,) and vantage.arrivals.delivered:
        return _having(whole_ipv4)
    if vantage.level in (Level.NETWORK, Level.IP) or (vantage.has_whole_frame and link in RAW_LINKS):
        return KnownHeaders(Outset(ETHERNET_SIZE, has_protocol=True), {})
    if vantage.has_whole_frame and link == ETHERNET:
        return KnownHeaders(Outset(0, has_protocol=vantage.lifts_tag), {})
    return None


def _having(values: Mapping[str, int]) -> KnownHeaders:
    """With byte 0 at the last header that those fields lead to."""
    dissection = Sketch(ETHERNET).with_fields(values).dissection
    known: dict[int, int] = {}
    for field in dissection.fields:
        if field.name in values:
            known |= _spread(values[field.name], _bits_in(field))
    return KnownHeaders(Outset(dissection.layers[-1].offset, has_protocol=False), known)


def _with_type_of_version(outset: Outset, known: Mapping[int, int]) -> Mapping[int, int]:
    """Where there is no link header to test, programs go by IP's version."""
    for version, ethertype in IP_VERSIONS.items():
        if outset.head and _spread(version, _VERSION_BITS).items() <= known.items():
            return _spread(ethertype, _TYPE_BITS) | dict(known)
    return known


def _span(field: Field) -> range:
    return range(field.offset, field.end)


def _bits_in(field: Field) -> range:
    stop = 8 * field.end - lowest_bit(field.mask)
    return range(stop - field.mask.bit_count(), stop)


def _spread(value: int, bits: range) -> dict[int, int]:
    return {bit: value >> (bits[-1] - bit) & 1 for bit in bits}
