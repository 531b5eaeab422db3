"""What some bytes of the context, a map's value or a variable are called. The program alone tells that.

A size of 0 asks for whatever starts at the offset.
"""

from collections.abc import Callable
from typing import NamedTuple

from bpfdbg.capture.dissect.fields import named
from bpfdbg.capture.dissect.names import ETHERTYPE, PACKET_TYPES
from bpfdbg.ebpf.engine.fields import LAYOUTS, XDP_MD
from bpfdbg.ebpf.explaining.origins import number
from bpfdbg.ebpf.program import MapSpec, Program
from bpfdbg.ebpf.types import CShape, CType, array_of, integer
from bpfdbg.ebpf.values import decoded

LONGEST_VALUE = 100
_ETHERTYPES = ("protocol", "vlan_proto")


class NamedBytes(NamedTuple):
    name: str
    show: Callable[[int], str] = number
    is_ethertype: bool = False
    """Its first two bytes hold one, in network order."""

    def text(self, content: bytes) -> str:
        if len(content) > 8:
            return decoded(content, None).text(LONGEST_VALUE)
        if self.is_ethertype:
            return self.show(int.from_bytes(content[:2]))
        return self.show(int.from_bytes(content, "little"))


def in_context(program_type: str, offset: int, size: int) -> NamedBytes:
    layout = LAYOUTS.get(program_type)
    member = layout.member_at(offset) if layout else None
    if member is None:
        return NamedBytes(f"ctx{offset:+}")
    name = f"{'ctx' if layout is XDP_MD else 'skb'}->{member.name}"
    within = offset - member.offset
    if member.is_scratch:
        words = array_of(integer(4), member.size // 4)
        return NamedBytes(in_variable(name, words, member.size, within, size).name)
    if member.name in _ETHERTYPES and within == 0 and size > 1:
        return NamedBytes(name, ETHERTYPE.show, is_ethertype=True)
    if member.name == "pkt_type" and within == 0:  # its first byte holds all of it
        return NamedBytes(name, named(PACKET_TYPES).show)
    return in_variable(name, None, member.size, within, size)


def in_globals(program: Program, section: MapSpec, offset: int, size: int) -> NamedBytes:
    for name, variable in program.globals.items():
        within = offset - variable.offset
        if 0 <= within < variable.size and program.maps[variable.descriptor].name == section.name:
            return in_variable(name, variable.type, variable.size, within, size)
    return NamedBytes(f"{section.name}{offset:+}")


def in_value(spec: MapSpec, key: str, offset: int, size: int) -> NamedBytes:
    return in_variable(f"{spec.name}[{key}]", spec.value_type, spec.value_size, offset, size)


def in_variable(name: str, kind: CType | None, whole_size: int, offset: int, size: int) -> NamedBytes:
    """Goes down into members and elements for as long as one holds all those bytes."""
    while kind and (size or offset) and (inner := _inner(kind, offset, size)):
        suffix, kind, start = inner
        name += suffix
        offset -= start
        whole_size = kind.size
    if offset or size not in (0, whole_size):
        return NamedBytes(f"{name}[{offset}:{size}]" if size else f"{name}+{offset}")
    if kind is None:
        return NamedBytes(name)

    def show(value: int) -> str:
        return decoded(value.to_bytes(whole_size, "little"), kind, name).text(LONGEST_VALUE)

    return NamedBytes(name, show)


def _inner(kind: CType, offset: int, size: int) -> tuple[str, CType, int] | None:
    """The suffix, the type and the offset of the member or element that holds those bytes."""
    plain = kind.plain
    end = offset + max(size, 1)
    if plain.shape is CShape.ARRAY and plain.target.size:
        index = offset // plain.target.size
        start = index * plain.target.size
        return (f"[{index}]", plain.target, start) if end <= start + plain.target.size else None
    for name, member in kind.fields.items() if kind.is_record else ():
        if not member.bits and member.offset <= offset and end <= member.offset + member.type.size:
            return f".{name}", member.type, member.offset
    return None
