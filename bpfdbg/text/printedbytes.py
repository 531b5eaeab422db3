"""Packets as programming languages print bytes: lists of numbers, strings with escapes, and base64.

Each reader gives no packets if the text is not of its kind, and an error if it is but cannot be read whole.
"""

import base64
import binascii
import re
from collections.abc import Iterator

from bpfdbg.errors import Warn, quoted
from bpfdbg.text.framing import starts_like_a_packet
from bpfdbg.text.source import SourceText, blanked

COMMENT = r"/\*(?s:.*?)(?:\*/|\Z)|(?://|#).*"

_INNERMOST_BRACKETS = re.compile(r"[\[{(]([^\[\]{}()\"']*+)([\]})]|\Z)")
_ONLY_DECIMALS = re.compile(r"[\s,]*+(?:(?:0|[1-9][0-9]{0,2}+)(?:[\s,]++|\Z)){14,}+")
_ELEMENT = re.compile(r"[^\s,]+")
_NUMBER = re.compile(r"(?P<sign>-?)(?P<prefix>0[xX])?(?P<digits>[0-9a-fA-F]{1,3})(?:_?u8)?")
_SUM = re.compile(r"[ )]*+[*+]")
_SUM_OF_OTHER_THAN_STRINGS = re.compile(r"""[ )]*+(?:[*%]|\+[\s\\]*+(?!b?["']))|\[|\.\w""")
_NEAR = 40
_SHORTEST_LIST = 4
"""Fewer numbers in brackets are an index or a size, unless they are all that there is."""

_LITERAL = re.compile(
    r"""(?<![\w\\])(?P<prefix>b?)(?P<quote>["'])(?P<body>(?:\\.|(?!(?P=quote))[^\\\n])*+)(?P=quote)"""
)
_BYTE_ESCAPE = re.compile(r"\\(?:x[0-9a-fA-F]{2}|[0-7])")
_PIECE = re.compile(
    r"""(?x) \\x(?P<hex>[0-9a-fA-F]{2}) | \\(?P<octal>[0-3][0-7]{2}|[0-7]{1,2})
    | \\(?:u(?=\w{4})|U(?=\w{8}))(?P<code>(?<=u)[0-9a-fA-F]{4}|00[01][0-9a-fA-F]{5}) | \\(?P<letter>.) | [^\\]+"""
)
_LETTERS = {"a": 7, "b": 8, "t": 9, "n": 10, "v": 11, "f": 12, "r": 13, "\\": 0x5C, "'": 0x27, '"': 0x22}
_LAST_CHARACTER = 0x10FFFF

_BASE64 = re.compile(r"""\s*+(?:b?(["']))?(?P<lines>[\w+/=\s-]++)(?:\\n)?(?(1)\1)\s*+""", re.ASCII)
_NO_HEX_DIGIT = re.compile(r"[g-wyzG-WYZ+/=]")
_FEWEST_OTHER_LETTERS = 4
"""With fewer that are no hex digits, it may be hex with a slip in it."""


# Lists


def _lists(source: SourceText) -> Iterator[tuple[re.Match[str], list[re.Match[str]]]]:
    """Each list that is mostly numbers, with its elements."""
    text = blanked(COMMENT, source.text)
    if whole := _ONLY_DECIMALS.fullmatch(text):
        elements = list(_ELEMENT.finditer(text))
        if any(len(element[0]) != 2 for element in elements):
            yield whole, elements
        return
    for found in _INNERMOST_BRACKETS.finditer(text):
        elements = list(_ELEMENT.finditer(text, *found.span(1)))
        numbers = sum(_NUMBER.fullmatch(element[0]) is not None for element in elements)
        is_alone = found.end() - found.start() == len(text) or (numbers > 1 and found[0] == text.strip())
        if 2 * numbers > len(elements) and (numbers >= _SHORTEST_LIST or is_alone):
            yield found, elements


def has_uneven_list(source: SourceText) -> bool:
    """Whether some list has numbers without 0x that are not two digits each, and so cannot be read as bare hex."""
    for _, elements in _lists(source):
        numbers = filter(None, (_NUMBER.fullmatch(element[0]) for element in elements))
        if any(not number["prefix"] and len(number["digits"]) != 2 for number in numbers):
            return True
    return False


def read_lists(source: SourceText, warn: Warn) -> list[bytes]:
    """`[2, 0, 69]` as Python and Rust print it, Go's `[2 0 69]` and `[]byte{0x2, 0x0}`, and Rust's `[2, 0, c0]`."""
    packets = []
    for found, elements in _lists(source):
        if found.re is _INNERMOST_BRACKETS and not found[2]:
            raise source.error(found.start(), "this list is never closed", "paste all of it")
        _refuse_sums(source, found, _SUM)
        packets.append(_list_bytes(source, elements, warn))
    return packets


def _refuse_sums(source: SourceText, found: re.Match[str], after: re.Pattern[str]) -> None:
    """Code is not run, and a packet must not load without the part that code adds to it."""
    is_added = re.search(r"(?<![\"'\s])\s*\+[\s\w(&!]*\Z", source.before(found.start(), _NEAR))
    if is_added or after.match(source.text, found.end()):
        problem = "these bytes are only part of an expression"
        raise source.error(found.start(), problem, "print its value, and load that")


def _list_bytes(source: SourceText, elements: list[re.Match[str]], warn: Warn) -> bytes:
    numbers = []
    for element in elements:
        number = _NUMBER.fullmatch(source.text, *element.span())
        if number is None:
            raise source.error(element.start(), f"{quoted(element[0])} is not a byte", "give every byte as a number")
        numbers.append(number)
    unmarked = [number["digits"] for number in numbers if not number["prefix"]]
    is_surely_decimal = len(unmarked) < len(numbers) or any(len(digits) == 3 for digits in unmarked)
    if is_surely_decimal or any(number["sign"] for number in numbers):
        return _in_base(source, numbers, 10)
    if not all(digits.isdecimal() and str(int(digits)) == digits for digits in unmarked):
        return _in_base(source, numbers, 16)
    decimal = _in_base(source, numbers, 10)
    in_hex = _in_base(source, numbers, 16)
    if starts_like_a_packet(in_hex) and not starts_like_a_packet(decimal):
        return in_hex
    if decimal != in_hex and not starts_like_a_packet(decimal):
        warn("the numbers are taken as decimal; if they are hex, put 0x before each")
    return decimal


def _in_base(source: SourceText, numbers: list[re.Match[str]], base: int) -> bytes:
    """Numbers with 0x are hex whatever the base. A negative one is a signed byte, as Java prints them."""
    values = []
    for number in numbers:
        digits = number["digits"]
        own_base = 16 if number["prefix"] else base
        is_readable = own_base == 16 or (digits.isdecimal() and str(int(digits)) == digits)
        value = int(number["sign"] + digits, own_base) if is_readable else None
        if value is None or not -0x80 <= value <= 0xFF:
            remedy = "write it as 0 to 255, or as 0x00 to 0xff"
            raise source.error(number.start(), f"{quoted(number[0])} is not a byte", remedy)
        values.append(value & 0xFF)
    return bytes(values)


# Strings


def read_strings(source: SourceText) -> list[bytes]:
    """`b'\\x08\\x00E'` as Python and Rust print it, Go's `%q`, and C's strings with octal escapes."""
    packets: list[bytes] = []
    outermost = None
    for depth, literals in _runs(source):
        # What lies in further brackets describes the packet, as the address does in what recvfrom returns.
        if outermost is not None and depth > outermost:
            continue
        if any(_BYTE_ESCAPE.search(literal["body"]) for literal in literals):
            outermost = depth
            packets += _run_packets(source, literals)
        elif literals[0]["prefix"] and packets:
            raise source.error(literals[0].start(), "cannot tell whether this string is a packet", "remove it")
    return packets


def _runs(source: SourceText) -> list[tuple[int, list[re.Match[str]]]]:
    """The literals that their language would join into one string, and how many brackets are open at each such run."""
    runs: list[tuple[int, list[re.Match[str]]]] = []
    depth = 0
    end = 0
    for literal in _LITERAL.finditer(source.text):
        _refuse_stray_escapes(source, end, literal.start())
        between = blanked(COMMENT, source.text[end : literal.start()])
        depth += sum(map(between.count, "([{")) - sum(map(between.count, ")]}"))
        is_printed_apart = literal["prefix"] and depth == 0 and "\n" in between and not between.strip()
        if runs and not is_printed_apart and not between.strip(" \t\n+\\"):
            runs[-1][1].append(literal)
        else:
            runs.append((depth, [literal]))
        end = literal.end()
    _refuse_stray_escapes(source, end, len(source.text))
    return runs


def _run_packets(source: SourceText, literals: list[re.Match[str]]) -> list[bytes]:
    for literal in literals:
        if source.text.startswith("...", literal.end()):
            raise source.error(literal.end(), "the string was cut short when it was printed", "print all of it")
        _refuse_sums(source, literal, _SUM_OF_OTHER_THAN_STRINGS)
    each = [_string_bytes(source, literal) for literal in literals]
    return each if all(map(starts_like_a_packet, each)) else [b"".join(each)]


def _refuse_stray_escapes(source: SourceText, start: int, end: int) -> None:
    if stray := _BYTE_ESCAPE.search(source.text, start, end):
        raise source.error(stray.start(), "this byte is outside any string", "keep each string whole, on one line")


def _string_bytes(source: SourceText, literal: re.Match[str]) -> bytes:
    body = literal["body"]
    # Rust has no octal escapes, so its \05 is a NUL and then a 5.
    is_rusts = literal[0].startswith('b"') and "\\x" in body and not re.search(r"\\[1-7]", body.replace("\\\\", ""))
    data = bytearray()
    for piece in _PIECE.finditer(source.text, *literal.span("body")):
        if piece["hex"]:
            data.append(int(piece["hex"], 16))
        elif piece["octal"] and is_rusts:
            data += b"\0" + piece["octal"][1:].encode()
        elif piece["octal"]:
            data.append(int(piece["octal"], 8))
        elif piece["letter"] in _LETTERS:
            data.append(_LETTERS[piece["letter"]])
        elif piece["letter"] or int(piece["code"] or "0", 16) > _LAST_CHARACTER:
            raise source.error(piece.start(), f"{quoted(piece[0])} is not an escape that stands for a byte")
        else:
            data += _encoded(source, literal, piece)
    return bytes(data)


def _encoded(source: SourceText, literal: re.Match[str], piece: re.Match[str]) -> bytes:
    """Go prints bytes that happen to be UTF-8 as the character. Only its strings are in double quotes without a b."""
    characters = chr(int(piece["code"], 16)) if piece["code"] else piece[0]
    if not characters.isascii() and not literal[0].startswith('"'):
        raise source.error(piece.start(), "this text is not ASCII, so its bytes are in doubt", "print the bytes in hex")
    return characters.encode(errors="surrogatepass")


# base64


def read_base64(text: str) -> list[bytes]:
    """Any word or path is base64 of something, so it must be padded, have a run of zeros, or start like a packet."""
    found = _BASE64.fullmatch(text)
    others = len(_NO_HEX_DIGIT.findall(text)) if found else 0
    if found is None or not others:
        return []
    lines = [line.strip() for line in found["lines"].splitlines()]
    each = [_decoded(line) for line in lines if line]
    if all(map(starts_like_a_packet, each)):
        return each
    # A blank line ends a packet, and so does padding.
    texts = re.split(r"\n\n+|(?<==)\n+", "\n".join(lines).strip())
    packets = [_decoded(each.replace("\n", "")) for each in texts]
    is_telling = others >= _FEWEST_OTHER_LETTERS and re.search(r"=|AAA|////", found["lines"])
    return packets if all(packets) and (is_telling or all(map(starts_like_a_packet, packets))) else []


def _decoded(text: str) -> bytes:
    """Nothing if it is not base64, in either alphabet."""
    padding = "" if "=" in text else "=" * (-len(text) % 4)
    try:
        return base64.b64decode(text + padding, altchars=b"-_", validate=True)
    except binascii.Error:
        return b""
