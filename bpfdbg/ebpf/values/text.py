"""Values as people read them, in the syntax that `literals` reads back to the same bytes.

So a big-endian number is `htons(22)`, a union shows its largest member, and padding that is not zero shows as
`@OFFSET=hex:...`, which also gives away the usual reason why two keys that look alike differ.
"""

import ipaddress
import math
import re
import struct
from typing import TYPE_CHECKING

from bpfdbg.ebpf.integers import to_unsigned
from bpfdbg.ebpf.types import CMember, CShape, CType, array_of
from bpfdbg.ebpf.values.literals import FLOAT_LAYOUTS, SWAPS
from bpfdbg.ebpf.values.unavailable import placeholder
from bpfdbg.errors import BpfdbgError

if TYPE_CHECKING:
    from bpfdbg.ebpf.values.value import Value

SHOWN_BYTES = 512
"""As many as a key or a stack can have."""
_SHOWN_PARTS = 9 * SHOWN_BYTES

_BIG_ENDIAN = re.compile(r"_*(be(16|32|64)(_t)?|sum16|in_port_t|in_addr_t)")
_IP_TYPES = {"in_addr", "in_addr_t", "in6_addr", "v6addr", "v4addr"}
_MAC_TYPES = {"ether_addr", "macaddr", "mac_addr"}
_IP_WORD = re.compile(r"(s|d|src|dst|ip|ipv4|ipv6|v4|v6|in6)?addr(ess)?(4|6|8|16|32)?|[sdvt]?ip(v?[46])?|v[46]")
_END_WORD = re.compile(r"src|dst|source|dest|destination")
_MAC_WORD = re.compile(r"(s|d|src|dst)?mac|hw|hwaddr|ether|sha|tha")
_NUMBER_WORD = re.compile(r"seq|ack|spi|id|key|label|lbl|flowlabel|vni|len|length|flags|ports?|c?sum|cookie|ts\w*")
_HEX_WORD = re.compile(r"proto|protocol|ethertype|check|c?sum|checksum|frag|flags|tci")


def describe(value: "Value") -> str:
    return _ValueWriter().write(value)


class _ValueWriter:
    def __init__(self) -> None:
        self.bytes_left = SHOWN_BYTES
        self.parts_left = _SHOWN_PARTS

    def write(self, value: "Value") -> str:
        self.parts_left -= 1
        try:
            return self._write(value)
        except BpfdbgError as error:
            return placeholder(error)

    def _write(self, value: "Value") -> str:
        plain = value.type.plain
        words = _words(value.name)
        if plain.shape in (CShape.OPAQUE, CShape.FUNCTION):
            return f"<{value.type}>"
        if not value.missing and not value.bits and (address := _address(value, words)):
            self.bytes_left -= plain.size
            return address
        if value.missing.bit_count() >= value.width > 0:
            return "<optimised out>"
        if plain.is_record:
            return "{" + ", ".join(self._members(value)) + "}"
        if plain.shape is CShape.ARRAY:
            return self._array(value)
        if not value.bits:
            self.bytes_left -= plain.size
        return _scalar(value, words)

    @property
    def _is_spent(self) -> bool:
        return self.bytes_left <= 0 or self.parts_left <= 0

    def _members(self, value: "Value") -> list[str]:
        shown: list[str] = []
        members = _shown_members(value.type)
        for member in members:
            if self._is_spent:
                return [*shown, "..."]
            try:
                text = self.write(value.part(member, member.name))
            except BpfdbgError as error:
                text = placeholder(error)
            shown.append(f"{member.name}={text}")
        return shown + _padding(value, members)

    def _array(self, value: "Value") -> str:
        plain = value.type.plain
        element = plain.target.plain
        if element.shape is CShape.INTEGER and element.size == 1 and not value.missing:
            count = min(plain.count, max(self.bytes_left, 1))
            self.bytes_left -= count
            content = value.part(CMember("", array_of(element, count)), value.name).raw()
            return _bytes(content, element) + ("..." if count < plain.count else "")
        shown = []
        for index in range(plain.count):
            if self._is_spent:
                shown.append("...")
                break
            shown.append(self.write(value.index(index)))
        return "{" + ", ".join(shown) + "}"


def _shown_members(record: CType) -> list[CMember]:
    """With anonymous members opened up, and only the largest of a union's."""
    shown = []
    waiting = [CMember("", record)]
    for _ in range(_SHOWN_PARTS):
        if not waiting:
            break
        member = waiting.pop()
        if member.name:
            shown.append(member)
            continue
        inner = [each for each in member.type.plain.members if each.type.size and (each.name or each.type.is_record)]
        if inner and member.type.plain.shape is CShape.UNION:
            inner = [max(inner, key=lambda each: each.bits or 8 * each.type.size)]
        waiting += [each._replace(bit_offset=member.bit_offset + each.bit_offset) for each in reversed(inner)]
    return shown


def _padding(value: "Value", members: list[CMember]) -> list[str]:
    size = value.type.size
    if size > SHOWN_BYTES or value.missing:
        return []
    try:
        rest = int.from_bytes(value.raw(), "little")
    except BpfdbgError:
        return []
    for member in members:
        width = member.bits or 8 * member.type.size
        if member.bit_offset + width <= 8 * size:
            rest &= ~((1 << width) - 1 << member.bit_offset)
    runs = re.finditer(rb"[^\0]+", rest.to_bytes(size, "little"))
    return [f"@{run.start()}=hex:{run[0].hex()}" for run in runs]


def _words(name: str) -> list[str]:
    """Those of the last name in a path: `ip->src_addr` has src and addr."""
    last = re.findall(r"[A-Za-z_]\w*", name)[-1:]
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z0-9]+|[A-Z0-9]+", "".join(last))]


def _has(pattern: re.Pattern[str], words: list[str] | tuple[str, ...]) -> bool:
    return any(map(pattern.fullmatch, words))


def _address(value: "Value", words: list[str]) -> str | None:
    """An IP or MAC address, if the value's type or name says that it is one."""
    kind = value.type
    plain = kind.plain
    is_list = plain.shape is CShape.ARRAY and plain.target.plain.shape is CShape.INTEGER
    is_octets = is_list and plain.target.size == 1
    is_named_ip = _has(_IP_WORD, words[-1:])
    is_named_end = _has(_END_WORD, words[-1:])
    if plain.size == 6:
        is_mac = is_octets and (is_named_ip or is_named_end or _has(_MAC_WORD, words))
        return value.raw().hex(":") if is_mac or _MAC_TYPES.intersection(kind.names) else None
    if _IP_TYPES.intersection(kind.names):
        is_ip = plain.size in (4, 16)
    elif plain.shape is CShape.INTEGER and plain.size == 4:
        is_ip = is_named_ip or (_has(_BIG_ENDIAN, kind.names) and not _has(_NUMBER_WORD, words))
    elif plain.size == 16:
        is_ip = (is_list or plain.shape is CShape.INTEGER) and (is_named_ip or is_named_end)
    else:
        is_ip = plain.size == 4 and is_octets and is_named_ip
    return str(ipaddress.ip_address(value.raw())) if is_ip else None


def _scalar(value: "Value", words: list[str]) -> str:
    plain = value.type.plain
    content = value.raw()
    if plain.shape is CShape.FLOAT:
        real = struct.unpack(FLOAT_LAYOUTS[plain.size], content)[0] if plain.size in FLOAT_LAYOUTS else math.nan
        return repr(real) if math.isfinite(real) else f"hex:{content.hex()}"
    number = value.number()
    if plain.shape is CShape.POINTER:
        return hex(number) if number else "NULL"
    if plain.shape is CShape.BOOLEAN and number in (0, 1):
        return "true" if number else "false"
    for name, known in plain.enumerators.items():
        if to_unsigned(known, 8 * plain.size) == to_unsigned(number, 8 * plain.size):
            return name
    if number and not value.bits and plain.size in SWAPS and _has(_BIG_ENDIAN, value.type.names):
        swapped = int.from_bytes(content, "big")
        digits = f"{swapped:#0{2 + 2 * plain.size}x}" if _has(_HEX_WORD, words) else str(swapped)
        return f"{SWAPS[plain.size]}({digits})"
    return str(number)


def _bytes(content: bytes, element: CType) -> str:
    letters = content.rstrip(b"\0")
    if element.name == "char" and re.fullmatch(rb"[ -~\n\t]*", letters):
        escaped = letters.decode("ascii").encode("unicode_escape").decode("ascii")
        return '"' + escaped.replace('"', '\\"') + '"'
    return f"hex:{content.hex()}"
