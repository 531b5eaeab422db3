"""A frame of which only some bits are known, as when a program has tested them: what can be named in it?

The unknown bits are dissected once as zeros and once as ones, and a name must come out the same both times. Headers
are taken to be sound. The few fields that move or hide what follows them get their usual values, and a name that rests
on one of those comes with a proviso.
"""

import functools
import re
from collections.abc import Mapping
from typing import NamedTuple

from bpfdbg.capture.dissect import Dissection, Field, Reading, dissect
from bpfdbg.capture.dissect.fields import lowest_bit, ones

FRAME_SIZE = 1500
_NO_FRAGMENT = "unless a fragment"
_USUAL_ARP = "for IPv4 over Ethernet"


class _Usual(NamedTuple):
    value: int
    proviso: str = ""
    unaffected: int = 0
    """How many bytes from the field's start on keep their names, whatever its value."""


_USUAL = {
    "pppoe.len": _Usual(0xFFFF),
    "arp.pro": _Usual(0x800, _USUAL_ARP, unaffected=6),
    "arp.hln": _Usual(6, _USUAL_ARP, unaffected=4),
    "arp.pln": _Usual(4, _USUAL_ARP, unaffected=3),
    "ip.v": _Usual(4),
    "ip.hl": _Usual(5, "without IP options", unaffected=20),
    "ip.offset": _Usual(0, _NO_FRAGMENT, unaffected=14),
    "ip6.v": _Usual(6),
    "ip6.nxt": _Usual(255),  # 0 would announce a header
    "ip6.frag.offset": _Usual(0, _NO_FRAGMENT, unaffected=6),
    "tcp.off": _Usual(5, "without TCP options", unaffected=8),
}

_STEERING = re.compile(r"\.(?:type|ethtype|family|proto|nxt|v|hl|offset|off|s|code|pro|hln|pln|[ds]sap|ctl|oui)\b")
"""The fields that say which header comes next, or where. A port only suggests a protocol, and is not among them."""
_VAGUE = re.compile(r"(?:^|,)(?:\[|[\w.]+\.(?:padding|trailer)|(?!(?:eth|vlan|ip6?|udp|tcp)\.payload)[\w.]+\.payload)")
"""Bytes without a name, those that a length cuts off, and the payload of a header that comes in several sizes."""


class Sketch(NamedTuple):
    link: int
    known: int = 0
    """A mask over the whole frame, read as one big-endian number."""
    value: int = 0

    def knowing(self, span: range, value: int, mask: int | None = None) -> "Sketch | None":
        """With those bits of these bytes known too; None if they cannot have that value."""
        bits = _placed(span, ones(len(span)) if mask is None else mask)
        placed = _placed(span, value)
        if placed & ~bits or (placed ^ self.value) & bits & self.known:
            return None
        return self._replace(known=self.known | bits, value=self.value | placed)

    def with_fields(self, values: Mapping[str, int]) -> "Sketch":
        """Each field must be there once those before it have their values."""
        sketch = self
        for name, value in values.items():
            field = sketch.dissection.field(name)
            assert field
            known = sketch.known | _bits_of(field, field.mask)
            placed = _bits_of(field, value << lowest_bit(field.mask))
            sketch = Sketch(self.link, known, sketch.value | placed)
        return sketch

    def has(self, span: range, value: int, mask: int | None = None) -> bool:
        """Whether those bits are known to have that value."""
        return self.knowing(span, value, mask) == self

    @property
    def dissection(self) -> Dissection:
        """Of one frame that fits the sketch."""
        return _filled(self, 0).dissection

    def reading(self, span: range, mask: int | None = None) -> Reading | None:
        """What a load reads, given the provisos for its bytes."""
        with_zeros = _filled(self, 0).dissection.reading(span.start, len(span), mask)
        with_ones = _filled(self, ones(FRAME_SIZE)).dissection.reading(span.start, len(span), mask)
        is_sure = with_zeros.name == with_ones.name and not _VAGUE.search(with_zeros.name)
        return with_zeros if is_sure else None

    def provisos(self, span: range, but_for: Field | None = None) -> tuple[str, ...]:
        """What must hold for these bytes to have their names. `but_for` is a length that the load allows for."""
        provisos = []
        for field in _filled(self, 0).assumed:
            usual = _USUAL[field.name]
            is_allowed_for = but_for is not None and field.offset == but_for.offset
            if usual.proviso and span.stop > field.offset + usual.unaffected and not is_allowed_for:
                provisos.append(usual.proviso)
        return tuple(dict.fromkeys(provisos))

    def steers(self, span: range, mask: int) -> bool:
        """Whether knowing those bits could name more of the frame."""
        return bool(_STEERING.search(self.dissection.reading(span.start, len(span), mask).name))


def _placed(span: range, value: int) -> int:
    return value << 8 * (FRAME_SIZE - span.stop)


class _Filled(NamedTuple):
    dissection: Dissection
    assumed: list[Field]
    """Those that were given their usual values."""


@functools.lru_cache(maxsize=1024)
def _filled(sketch: Sketch, filler: int) -> _Filled:
    """The usual values go in one by one, since each decides where the next field lies."""
    frame = sketch.value | (filler & ~sketch.known)
    decided = sketch.known
    assumed: list[Field] = []
    while True:
        dissection = dissect(frame.to_bytes(FRAME_SIZE), sketch.link)
        usual_fields = (each for each in dissection.fields if each.name in _USUAL and each.end <= FRAME_SIZE)
        field = next((each for each in usual_fields if _bits_of(each, each.mask) & ~decided), None)
        if field is None:
            return _Filled(dissection, assumed)
        free = _bits_of(field, field.mask) & ~decided
        usual = _bits_of(field, _USUAL[field.name].value << lowest_bit(field.mask))
        frame = (frame & ~free) | (usual & free)
        decided |= free
        assumed.append(field)


def _bits_of(field: Field, value: int) -> int:
    return _placed(range(field.offset, field.end), value)
