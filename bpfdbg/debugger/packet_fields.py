"""Fields such as `ip.src` and `tcp.payload[0:4]` in expressions, and the addresses to compare them with."""

import ipaddress
import re
from collections.abc import Mapping

from bpfdbg.errors import quoted, suggestion
from bpfdbg.text.addresses import mac_address
from bpfdbg.text.c.tokens import TokenStream
from bpfdbg.text.tree import UNSIGNED, UNSIGNED_LONG, UNSIGNED_WIDE, Constant, PacketField, Type

_LONGEST_PART = 16
_FURTHEST_PART = 1 << 24
_ADDRESS_PIECE = re.compile(r"[0-9a-fA-F.]+|::?")
_IPV4 = re.compile(r"\d+(\.\d+){3}")
_FEWEST_COLONS = 4
"""With fewer, and no ::, they may belong to ?: or to [k:n]."""
_OTHER_LAYERS = {"ether": "eth", "ipv4": "ip", "ipv6": "ip6", "icmpv6": "icmp6"}
_OTHER_MEMBERS = {
    "sport": "srcport source port",
    "dport": "dstport dest port",
    "src": "saddr source h_source addr host",
    "dst": "daddr dest h_dest addr host",
    "proto": "protocol",
    "nxt": "nexthdr proto protocol",
    "type": "h_proto proto",
    "hl": "ihl hdr_len",
    "len": "tot_len length",
    "hlim": "hop_limit ttl",
    "sum": "check checksum",
    "win": "window",
}
"""What Wireshark and Linux's structs call each. By spelling alone, tcp.dstport is nearest to tcp.sport."""


def _sizes() -> Mapping[str, int | None]:
    from bpfdbg.capture.dissect.catalogue import field_sizes

    return field_sizes()


def completions() -> dict[str, str]:
    return {name: "a field of the packet" if size else "bytes of the packet" for name, size in _sizes().items()}


def is_only_bytes(field: PacketField) -> bool:
    return field.part is None and _sizes()[field.name] is None


def _dotted_words(stream: TokenStream) -> list[str]:
    """Those that come next, if there are several."""
    words = [stream.next.text]
    while stream.peek(2 * len(words) - 1) == "." and words[-1].isidentifier():
        words.append(stream.peek(2 * len(words)))
    return words if len(words) > 1 else []


def is_field_next(stream: TokenStream) -> bool:
    words = _dotted_words(stream)
    return bool(words) and ".".join(words) in _sizes()


def packet_field(stream: TokenStream) -> PacketField | None:
    """Takes the field that comes next, if a dotted name does."""
    words = _dotted_words(stream)
    if not words:
        return None
    name = ".".join(words)
    if name not in _sizes():
        remedy = _by_other_name(name) or suggestion(name, _sizes()) or "`why` names the fields that a program reads"
        raise stream.error(stream.next, f"no field is called {quoted(name)}", remedy)
    stream.position += 2 * len(words) - 1
    size = _sizes()[name]
    if stream.next.text != "[":
        return PacketField(name, None, _holding(size or 0))
    bracket = stream.next
    part = _part(stream)
    if part.stop > (size or _FURTHEST_PART):
        raise stream.error(bracket, f"this reaches past the end of {name}")
    return PacketField(name, part, _holding(len(part)))


def _by_other_name(name: str) -> str:
    layer, _, member = name.partition(".")
    layer = _OTHER_LAYERS.get(layer, layer)
    members = [ours for ours, theirs in _OTHER_MEMBERS.items() if member == ours or member in theirs.split()]
    fields = [f"{layer}.{each}" for each in members if f"{layer}.{each}" in _sizes()]
    return f"did you mean {' or '.join(map(repr, fields))}?" if fields else ""


def _part(stream: TokenStream) -> range:
    stream.expect("[")
    start = _number(stream)
    size = 1
    if stream.skip(":"):
        first = stream.next
        size = _number(stream)
        if not 1 <= size <= _LONGEST_PART:
            raise stream.error(first, f"a part of a field has 1 to {_LONGEST_PART} bytes")
    stream.expect("]")
    return range(start, start + size)


def _number(stream: TokenStream) -> int:
    try:
        number = int(stream.next.text, 0)
    except ValueError:
        raise stream.unexpected("a plain number") from None
    stream.take()
    return number


def _holding(size: int) -> Type:
    return next(each for each in (UNSIGNED, UNSIGNED_LONG, UNSIGNED_WIDE) if 8 * size <= each.bits)


def address(stream: TokenStream) -> Constant | None:
    """Takes the IPv6 or MAC address that comes next, if one does. An IPv4 address is one of the parser's literals."""
    first = stream.next
    if _IPV4.fullmatch(first.text) and stream.peek(1) == "/":
        raise stream.error(first, "prefixes are not understood", "write (ip.src & 255.255.255.0) == 192.0.2.0")
    pieces = _adjoining(stream)
    text = "".join(pieces)
    if "::" not in text and text.count(":") < _FEWEST_COLONS:
        return None
    stream.position += len(pieces)
    if stream.next.text == "/":
        raise stream.error(first, "prefixes are not understood", "write (ip6.src & ffff:ffff::) == 2001:db8::")
    if octets := mac_address(text):
        return Constant(int.from_bytes(octets), UNSIGNED_LONG)
    try:
        return Constant(int(ipaddress.IPv6Address(text)), UNSIGNED_WIDE)
    except ValueError:
        raise stream.error(first, f"{quoted(text)} is neither an IPv6 nor a MAC address") from None


def _adjoining(stream: TokenStream) -> list[str]:
    """The next tokens that an address could be made of, as far as nothing stands between them."""
    pieces: list[str] = []
    before = None
    for index in range(stream.position, len(stream.tokens)):
        token = stream.tokens[index]
        if not _ADDRESS_PIECE.fullmatch(token.text):
            break
        # All the tokens of a macro's body have the offset of its name.
        if before and token.offset not in (before.offset, before.offset + len(before.text)):
            break
        pieces.append(token.text)
        before = token
    return pieces
