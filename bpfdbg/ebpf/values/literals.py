"""Reads a key or a value as people type it.

    hex:0a000001                       the very bytes
    22, -1, 0x16, htons(22), XDP_DROP  a number, in host order unless it says otherwise
    192.0.2.1, 2001:db8::1, a MAC      in network order
    192.0.2.0/24                       a prefix length and an address, as an LPM trie's key
    "text"                             padded with zeros
    {length=24, address=192.0.2.0}     members by name or in order, and elements in order or as [3]=7

What braces leave out is zero.
"""

import contextlib
import ipaddress
import re
import struct

from bpfdbg.ebpf.integers import fits_in, to_unsigned
from bpfdbg.ebpf.types import MAX_NESTING, CMember, CShape, CType
from bpfdbg.errors import BpfdbgError, quoted, suggestion
from bpfdbg.text.addresses import mac_address
from bpfdbg.text.styled import counted

MAX_SIZE = 64 << 20
SWAPS = {2: "htons", 4: "htonl", 8: "htonll"}
FLOAT_LAYOUTS = {4: "<f", 8: "<d"}

_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[{},=]|[^\s{},="(]++(?:\([^()]*+\))?|\S')
_NUMBER = re.compile(r"[-+]?(0[xX][0-9a-fA-F]{1,1024}|0[bB][01]{1,128}|0+|[1-9][0-9]{0,60})")
_REAL = re.compile(r"[-+]?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?")
_SWAP = re.compile(r"(?:bpf_)?(htons|htonl|htonll)\(\s*(\S+)\s*\)")
_WORDS = {"true": 1, "false": 0, "NULL": 0}
_ESCAPES = {"n": "\n", "t": "\t", "0": "\0", "\\": "\\", '"': '"'}
_FORMS = "write a number, an IPv4, IPv6 or MAC address, hex:BYTES, or {member=value, ...}"


def encode(text: str, size: int, kind: CType | None = None) -> bytes:
    if size > MAX_SIZE:
        raise BpfdbgError(f"a value of {size:,} bytes is past the limit of {MAX_SIZE >> 20} MiB")
    if kind is None or kind.size != size:
        kind = CType(CShape.OPAQUE, size=size)
    return LiteralReader(text, size).read(kind)


def split_literals(text: str) -> list[str]:
    """The words of a command's arguments, where spaces in braces, brackets and quotes part nothing."""
    words = []
    depth = 0
    start = None
    end = 0
    for token in _TOKEN.finditer(text):
        if start is not None and depth <= 0 and token.start() != end:
            words.append(text[start:end])
            start = None
        if start is None:
            start = token.start()
        end = token.end()
        if token[0] == "{":
            depth += 1
        elif token[0] == "}":
            depth -= 1
    return words if start is None else [*words, text[start:end]]


class LiteralReader:
    def __init__(self, text: str, size: int) -> None:
        self._tokens: list[str] = _TOKEN.findall(text)[::-1]
        self._content = bytearray(size)

    def read(self, kind: CType) -> bytes:
        self._value(CMember("", kind), 0)
        if self._tokens:
            raise BpfdbgError(f"{quoted(self._tokens[-1])} follows a complete value", remedy=_FORMS)
        return bytes(self._content)

    def _take(self, expected: str) -> str:
        if not self._tokens:
            raise BpfdbgError(f"the value ends where {expected} should be")
        return self._tokens.pop()

    def _skip(self, token: str) -> bool:
        is_there = self._tokens[-1:] == [token]
        if is_there:
            self._tokens.pop()
        return is_there

    def _value(self, slot: CMember, depth: int) -> None:
        """`slot` is named by its whole path, and its offset counts from the start of the whole."""
        if slot.bit_offset + (slot.bits or 8 * slot.type.size) > 8 * len(self._content) or depth > MAX_NESTING:
            raise BpfdbgError(f"the type puts {slot.name} outside the value", remedy="write hex:BYTES")
        token = self._take("a number, an address or braces")
        if token == "{":
            self._braces(slot, depth)
        elif slot.bits:
            self._store_bits(slot, _fitted(_number(token, slot), slot.bits, token, slot))
        else:
            self._content[slot.offset : slot.offset + slot.type.size] = _scalar(token, slot)

    def _store_bits(self, slot: CMember, number: int) -> None:
        shift = slot.bit_offset % 8
        size = (shift + slot.bits + 7) // 8
        span = slice(slot.offset, slot.offset + size)
        others = int.from_bytes(self._content[span], "little") & ~((1 << slot.bits) - 1 << shift)
        self._content[span] = (others | number << shift).to_bytes(size, "little")

    def _braces(self, slot: CMember, depth: int) -> None:
        plain = slot.type.plain
        if not plain.is_record and plain.shape is not CShape.ARRAY:
            problem = "no type is known" if plain.shape is CShape.OPAQUE else f"{_called(slot)} is a {slot.type}"
            raise BpfdbgError(f"braces need a struct or an array, but {problem}", remedy="write a number or hex:BYTES")
        position = 0
        given = set()
        while not self._skip("}"):
            label = self._label()
            if label in given:
                raise BpfdbgError(f"{quoted(label)} is given twice")
            if label:
                given.add(label)
            if label.startswith("@"):
                self._padding(slot, label)
            else:
                part, position = _element(slot, label, position) if plain.count else _member(slot, label, position)
                self._value(part._replace(bit_offset=slot.bit_offset + part.bit_offset), depth + 1)
            if not self._skip(",") and self._tokens[-1:] != ["}"]:
                raise BpfdbgError(f"a comma or }} should come before {quoted(self._take('a comma or }'))}")

    def _label(self) -> str:
        if self._tokens[-2:-1] != ["="]:
            return ""
        label = self._tokens.pop()
        self._tokens.pop()
        return label

    def _padding(self, slot: CMember, label: str) -> None:
        """Sets bits without clearing any, since padding may share a byte with a bit-field."""
        offset = _number(label[1:], slot)
        content = _hex(self._take("hex:BYTES"))
        if not 0 <= offset <= slot.type.size - len(content):
            raise BpfdbgError(f"{quoted(label)} reaches outside the {slot.type.size} bytes of {_called(slot)}")
        for at, byte in enumerate(content, slot.offset + offset):
            self._content[at] |= byte


def _called(slot: CMember) -> str:
    return slot.name or "the whole"


def _member(slot: CMember, label: str, position: int) -> tuple[CMember, int]:
    """The member that a label names, or else the one at a position; and the position after it."""
    members = slot.type.plain.members
    name = label.removeprefix(".")
    if not label:
        is_second_of_union = position and slot.type.plain.shape is CShape.UNION
        if position >= len(members) or is_second_of_union:
            raise BpfdbgError(f"there are more values than {slot.type} has room for", remedy="name the members")
        member = members[position]
    elif name in slot.type.fields:
        member = slot.type.fields[name]
        position = members.index(member) if member in members else len(members)
    else:
        names = list(slot.type.fields)
        remedy = suggestion(name, names) or "it has " + (", ".join(names[:20]) or "none")
        raise BpfdbgError(f"{slot.type} has no member {quoted(name)}", remedy=remedy)
    return member._replace(name=f"{slot.name}.{member.name}".strip(".")), position + 1


def _element(slot: CMember, label: str, position: int) -> tuple[CMember, int]:
    array = slot.type.plain
    if label:
        if not (label.startswith("[") and label.endswith("]")):
            raise BpfdbgError(f"{_called(slot)} is an array, and has no member {quoted(label)}", remedy="write [N]=")
        position = _number(label[1:-1], slot)
    if not 0 <= position < array.count:
        raise BpfdbgError(f"{_called(slot)} ({slot.type}) has no element {position}")
    return CMember(f"{slot.name}[{position}]", array.target, 8 * position * array.target.size), position + 1


def _scalar(token: str, slot: CMember) -> bytes:
    size = slot.type.size
    content = _spelled_bytes(token, slot)
    if content is None:
        return _fitted(_number(token, slot), 8 * size, token, slot).to_bytes(size, "little")
    if len(content) != size:
        raise BpfdbgError(f"{quoted(token)} is {counted(len(content), 'byte')}, but {_called(slot)} has {size}")
    return content


def _spelled_bytes(token: str, slot: CMember) -> bytes | None:
    """For every form that has a size of its own."""
    size = slot.type.size
    if token.startswith("hex:"):
        return _hex(token)
    if len(token) > 1 and token.startswith('"'):
        return re.sub(r"\\(.)", _unescape, token[1:-1]).encode(errors="replace").ljust(size, b"\0")
    if swap := _SWAP.fullmatch(token):
        width = next(width for width, name in SWAPS.items() if name == swap[1])
        return _fitted(_number(swap[2], slot), 8 * width, token, slot).to_bytes(width, "big")
    if slot.type.plain.shape is CShape.FLOAT and size in FLOAT_LAYOUTS and _REAL.fullmatch(token):
        try:
            return struct.pack(FLOAT_LAYOUTS[size], float(token))
        except OverflowError:
            raise BpfdbgError(f"{quoted(token)} does not fit in {_called(slot)}") from None
    if octets := mac_address(token):
        return octets
    if ":" in token or token.count(".") == 3:
        return _ip_address(token)
    return None


def _unescape(escape: re.Match[str]) -> str:
    if escape[1] not in _ESCAPES:
        raise BpfdbgError(f"the escape {quoted(escape[0])} is not known", remedy="write hex:BYTES")
    return _ESCAPES[escape[1]]


def _hex(token: str) -> bytes:
    if not re.fullmatch(r"hex:([0-9a-fA-F]{2})*+", token):
        raise BpfdbgError(f"{quoted(token)} is not hex: and then pairs of hex digits")
    return bytes.fromhex(token[4:])


def _ip_address(token: str) -> bytes:
    try:
        interface = ipaddress.ip_interface(token)
    except ValueError:
        raise BpfdbgError(f"{quoted(token)} is not an IPv4, IPv6 or MAC address") from None
    length = struct.pack("<I", interface.network.prefixlen) if "/" in token else b""
    return length + interface.ip.packed


def _number(token: str, slot: CMember) -> int:
    if _NUMBER.fullmatch(token):
        return int(token, 0)
    names = _WORDS | dict(slot.type.plain.enumerators)
    if token in names:
        return names[token]
    if token.isidentifier():
        from bpfdbg.text.expression import parse_number

        with contextlib.suppress(BpfdbgError):
            return parse_number(token)  # a constant of C's headers, such as IPPROTO_UDP
    where = f" for {slot.name}" if slot.name else ""
    raise BpfdbgError(f"{quoted(token)} is not a value{where}", remedy=suggestion(token, names) or _FORMS)


def _fitted(number: int, bits: int, token: str, slot: CMember) -> int:
    """As unsigned. A negative number may go into an unsigned field, as in C."""
    if not fits_in(number, bits):
        raise BpfdbgError(f"{quoted(token)} does not fit in the {bits} bits of {_called(slot)}")
    return to_unsigned(number, bits)
