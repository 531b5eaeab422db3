"""Packets as hex digits with no offsets: a stream, bytes with separators, a C array or an escaped string.

A blank line ends a packet. So does a line end, when every line starts like a packet.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.text.framing import starts_like_a_packet
from bpfdbg.text.printedbytes import COMMENT
from bpfdbg.text.source import SourceText, blanked

# The prefixes of numbers and strings, and punctuation.
_DECORATION = r"""\\x|\b0[xX]|\bb(?=["'])|[,:;"'\\{}\[\]()-]"""
# `name =` before a list or a string.
_DECLARATION = r"""(?mx) ^[\w \t*\[\]:;&]++ =
    (?: [ ]*+ (?: \[\w*+\]\w++ | vec! | & | bytes(?:\.fromhex)? | bytearray ) )?
    (?= \s*+ (?: [{\[(\\] | b?["'] ) )
"""
_BROKEN_BYTE = r"(?<=[:x][0-9a-fA-F])\n([0-9a-fA-F])(?=[:,]|\s*+\Z)"  # a line end between its two digits
_OFFSET = r"""(?x)
    \b0[xX]0000:\s                                      # tcpdump's
  | \b0{8}:\s                                           # xxd's
  | (?s: \b00000000[ ][ ]\w\w[ ] .* \b00000010[ ][ ] )  # hexdump's
"""
_STRING = r"""(["'])((?:\\.|(?!\1)[^\\\n])*+)\1"""
_DECIMAL_OR_SIGN = r"(?<!\w)(?:0*+[1-9]\d++\s*+(?:[,}\]]|$)|-0x)"
_NEAR_THE_TOP = 2000
_HEX = re.compile(r"[0-9a-fA-F\s]*+")
_ESCAPE = r"\\x[0-9a-fA-F]{2}"
# Part of a packet on a line that holds something else too.
_BYTES_AMID_TEXT = r"""(?x)
    \b0x\w\w?,.{0,40}\b0x\w\w?\b | ^\s*+0x\w\w?,   # of an array
  | ^\s*+(?:[0-9a-f]{2}[ ]){6} | ^\s*+(?:[0-9a-f]{4}[ ]){4}  # of a row
  | (?:["']|\\x\w\w)\\x\w\w  # of a string
"""


class NoHexError(BpfdbgError):
    """Nothing in the text looks like hex."""


class _HexLine(NamedTuple):
    offset: int
    digits: str


def read_bare(source: SourceText) -> list[bytes]:
    if offset := re.search(_OFFSET, source.text[:_NEAR_THE_TOP]):
        problem = "this looks like the offset of a dump, but its row cannot be read"
        raise source.error(offset.start(), problem, "start each row on a line of its own, with nothing before it")
    if not re.search(r":\w:", source.text):  # where leading zeros are dropped, one digit is a whole byte
        source = source.with_text(re.sub(_BROKEN_BYTE, "\\1\n", source.text))
    packets = []
    for lines in _paragraphs(source):
        if not _is_a_word(lines):
            packets += _packets(source, lines)
    if not packets:
        remedy = "give hex digits, a list or a string of bytes, base64, or a dump as from `tcpdump -xx` or Wireshark"
        raise NoHexError(f"found no hex in {source.file or quoted(source.text.strip())}", remedy=remedy)
    return packets


def _is_a_word(lines: list[_HexLine]) -> bool:
    """Such as "face" or "added", alone between other lines."""
    digits = lines[0].digits
    return len(lines) == 1 and digits.isalpha() and 2 < len(digits) < 6


def _paragraphs(source: SourceText) -> Iterator[list[_HexLine]]:
    """Runs of lines of hex."""
    _refuse_characters_in_strings(source)
    code = blanked(_DECLARATION, blanked(COMMENT, source.text))
    text = blanked(_DECORATION, code)
    versions = zip(text.split("\n"), code.split("\n"), source.text.split("\n"), strict=True)
    lines: list[_HexLine] = []
    position = 0
    for line, uncommented, written in versions:
        if line.strip() and _HEX.fullmatch(line):
            _refuse_other_numbers(source, uncommented, position)
            lines.append(_HexLine(position, _digits(source, line, written, position)))
        else:
            _refuse_damaged(source, line, position, continues=bool(lines))
            _refuse_partly_read(source, uncommented, position, continues=bool(lines))
            is_only_decoration = written.strip() and not line.strip()
            if lines and (not is_only_decoration or "}" in written):
                yield lines
                lines = []
        position += len(line) + 1
    if lines:
        yield lines


def _refuse_characters_in_strings(source: SourceText) -> None:
    """Python shows a printable byte as its character, which may look like a hex digit or start a comment."""
    if "\\x" not in source.text:
        return
    for string in re.finditer(_STRING, source.text):
        if not re.search(_ESCAPE, string[2]):
            continue
        if other := re.search(r"\S", blanked(_ESCAPE, string[2])):
            problem = "this string mixes \\x escapes with other characters"
            raise source.error(string.start(2) + other.start(), problem, "give every byte in hex, as .hex() does")


def _refuse_other_numbers(source: SourceText, line: str, position: int) -> None:
    """In a list that marks hex with 0x, an unmarked number is decimal and a - is a sign."""
    if "0x" in line and "," in line and (other := re.search(_DECIMAL_OR_SIGN, line)):
        problem = "this number is not a byte in hex"
        raise source.error(position + other.start(), problem, "write it as 0x00 to 0xff")


def _refuse_partly_read(source: SourceText, line: str, position: int, continues: bool) -> None:
    """A line that is not all hex is passed over, so it must hold no bytes, nor stand for some."""
    left_out = continues and line.strip().startswith(("...", "[...", "*"))
    if left_out or re.search(_BYTES_AMID_TEXT, line):
        problem = f"{quoted(line.strip())} looks like part of a packet, but is not all hex"
        raise source.error(position + len(line) - len(line.lstrip()), problem, "correct or remove it")


def _digits(source: SourceText, line: str, written: str, position: int) -> str:
    groups = line.split()
    if len(groups) == 1:
        return groups[0]
    is_colon_list = ":" in written and len(written.split()) == 1
    if "0x" in written or is_colon_list:  # these may drop a leading zero
        groups = [group.zfill(2) for group in groups]
    for group in groups:
        if len(group) % 2:
            problem = f"{quoted(group)} has an odd number of hex digits"
            raise source.error(position + line.index(group), problem)
    return "".join(groups)


def _refuse_damaged(source: SourceText, line: str, position: int, continues: bool) -> None:
    """A line that is nearly all hex is part of a packet, which must not be left out."""
    characters = "".join(line.split())
    others = re.findall(r"[^0-9a-fA-F]", characters)
    short_end = continues and len(others) == 1 and characters.isalnum() and not characters.isalpha()
    nearly_hex = len(characters) >= 8 and 0 < 6 * len(others) <= len(characters)
    if short_end or nearly_hex:
        raise source.error(position + line.index(others[0]), f"{others[0]!r} is not a hex digit")


def _packets(source: SourceText, lines: list[_HexLine]) -> list[bytes]:
    each = [b"" if len(digits) % 2 else bytes.fromhex(digits) for _, digits in lines]
    starts = [starts_like_a_packet(line) for line in each]
    if all(starts):
        return each
    widths = [len(digits) for _, digits in lines]
    wrapped = len(set(widths[:-1])) <= 1 and widths[-1] <= widths[0]
    if not wrapped and sum(starts) > 1:
        problem = "cannot tell whether this line is a packet or continues one"
        raise source.error(lines[starts.index(False)].offset, problem, "put a blank line between packets")
    if sum(widths) % 2:
        raise source.error(lines[-1].offset, f"the packet has an odd number of hex digits ({sum(widths)})")
    return [bytes.fromhex("".join(digits for _, digits in lines))]
