"""Linux's netfilter log: a short header, and then attributes, one of which holds the packet.

An attribute's length and type are in the byte order of the machine that captured it. Its value is big-endian.
"""

import functools
from typing import NamedTuple

from bpfdbg.capture.dissect import names
from bpfdbg.capture.dissect.fields import DECIMAL, HEXADECIMAL, Notation, little_endian, named
from bpfdbg.capture.dissect.layout import Header, Word
from bpfdbg.capture.dissect.walker import HeaderWalker, UnreadableError
from bpfdbg.seccomp import ByteOrder

_ATTRIBUTE_HEADER_SIZE = 4
_ALIGNMENT = 4
_TYPE_BITS = 0x3FFF  # the others are netlink's flags
_MOST_ATTRIBUTES = 32
_PAYLOAD = 9
_FIXED = {
    1: [Word("ethtype", 2), Word("hook", 1), Word("reserved", 1)],
    2: [Word("mark", 4)],
    3: [Word("seconds", 8), Word("microseconds", 8)],
    4: [Word("indev", 4)],
    5: [Word("outdev", 4)],
    6: [Word("physindev", 4)],
    7: [Word("physoutdev", 4)],
    11: [Word("uid", 4)],
    12: [Word("seq", 4)],
    13: [Word("seq_global", 4)],
    14: [Word("gid", 4)],
    15: [Word("hwtype", 2)],
    17: [Word("hwlen", 2)],
}
_VARIABLE = {8: "hwaddr", 10: "prefix", 16: "hwheader"}

NFLOG = Header(
    "nflog",
    [Word("family", 1), Word("version", 1), Word("group", 2)],
    family=named(names.NETFILTER_FAMILIES),
    ethtype=names.ETHERTYPE,
    hwtype=names.HARDWARE,
    mark=HEXADECIMAL,
)


class _Attribute(NamedTuple):
    kind: int
    size: int
    """Of its value."""


def enter_nflog(walker: HeaderWalker) -> int:
    """Stops at the packet, and gives its EtherType; 0 if there is no packet or its type is not told."""
    walker.carrier = NFLOG.layer
    part = walker.enter(NFLOG)
    first_length = walker.peek(size=2).to_bytes(2)
    order: ByteOrder = "little" if first_length[0] > first_length[1] else "big"
    attributes = _attributes(walker, order)
    walker.refine(_with_attributes(tuple(attributes), order))
    if not attributes or attributes[-1].kind != _PAYLOAD:
        return 0
    walker.carries(attributes[-1].size)
    ethertype: int | None = names.NETFILTER_ETHERTYPES.get(part["family"])
    if ethertype:
        return ethertype
    return part["ethtype"] if part.has("ethtype") else 0


def _attributes(walker: HeaderWalker, order: ByteOrder) -> list[_Attribute]:
    """Up to the one that holds the packet."""
    found: list[_Attribute] = []
    at = walker.at
    while at + _ATTRIBUTE_HEADER_SIZE <= len(walker.data) and len(found) < _MOST_ATTRIBUTES:
        length = int.from_bytes(walker.data[at : at + 2], order)
        kind = int.from_bytes(walker.data[at + 2 : at + 4], order) & _TYPE_BITS
        if length < _ATTRIBUTE_HEADER_SIZE:
            raise UnreadableError
        found.append(_Attribute(kind, length - _ATTRIBUTE_HEADER_SIZE))
        if kind == _PAYLOAD:
            break
        at += length + -length % _ALIGNMENT
    return found


@functools.lru_cache(maxsize=256)
def _with_attributes(attributes: tuple[_Attribute, ...], order: ByteOrder) -> Header:
    layout = []
    for kind, size in attributes:
        layout += [Word("attr_len", 2), Word("attr_type", 2)]
        if kind == _PAYLOAD or not size:
            continue
        if sum(word.size for word in _FIXED.get(kind, ())) == size:
            layout += _FIXED[kind]
        else:
            layout.append(Word(_VARIABLE.get(kind, "attr_value"), size, numeric=False))
        if gap := -size % _ALIGNMENT:
            layout.append(Word("padding", gap, numeric=False))
    number: Notation = little_endian(2) if order == "little" else DECIMAL
    return NFLOG.followed_by(layout, attr_len=number, attr_type=number)


def fullest_header() -> Header:
    """With every field that there is."""
    fixed = [_Attribute(kind, sum(word.size for word in layout)) for kind, layout in _FIXED.items()]
    variable = [_Attribute(kind, 1) for kind in (*_VARIABLE, _TYPE_BITS)]
    return _with_attributes((*fixed, *variable), "big")
