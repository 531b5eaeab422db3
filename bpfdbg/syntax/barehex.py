"""Packets as hex digits with no offsets: a stream, bytes with separators, a C array or an escaped string.

A blank line ends a packet. So does a line end, when every line starts like a packet.
"""

import re
import struct
from collections.abc import Iterator

from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.syntax.text import Source, blanked

# Comments, the prefixes of numbers and strings, and punctuation.
_DECORATION = r"""/\*[^\n*]*+\*/|(?://|#).*|\\x|\b0[xX]|\bb(?=["'])|[,:;"'\\{}\[\]()-]"""
_DECLARATION = r"(?m)^[\w \t*\[\]]++=(?=\s*+(?:[{\[(\\]|b?[\"']))"  # `name =` before a list or a string
_BROKEN_BYTE = r"(?<=[:x][0-9a-fA-F])\n([0-9a-fA-F])(?=[:,]|\s*+\Z)"  # a line end between its two digits
_OFFSET = r"\b0[xX]0000:\s|\b0{8}:\s|(?s:\b00000000  \w\w .*\b00000010  )"
_NEAR_THE_TOP = 2000
_HEX = re.compile(r"[0-9a-fA-F\s]*+")
# An EtherType, and how what it announces starts.
_FRAME = re.compile(
    rb".{12}(?:\x08\0[\x45-\x4f]|\x86\xdd[\x60-\x6f]|\x08\x06\0|\x81\0..[\x08\x86\x81]|\x88[\xa8\xcc\x8e])", re.S
)


class NoHexError(BpfdbgError):
    """Nothing in the text looks like hex."""


def is_frame(packet: bytes) -> bool:
    """Whether the bytes start with an Ethernet header of a common type."""
    return bool(_FRAME.match(packet))


def is_ip(packet: bytes) -> bool:
    """Whether the bytes start with an IP header, and not with an Ethernet address that resembles one."""
    if len(packet) < 20:
        return False
    if 0x45 <= packet[0] <= 0x4F:
        header = packet[: 4 * (packet[0] & 0xF)]
        length = int.from_bytes(packet[2:4])
        if sum(struct.unpack_from(f">{len(header) // 2}H", header)) % 0xFFFF == 0:
            return True
    elif packet[0] >> 4 == 6 and len(packet) >= 40:
        length = 40 + int.from_bytes(packet[4:6])
    else:
        return False
    # A packet may be padded to Ethernet's minimum, or cut short by the snap length.
    return not is_frame(packet) and (length >= len(packet) or len(packet) == 46 or length == 0)


def read_bare(source: Source) -> list[bytes]:
    if offset := re.search(_OFFSET, source.text[:_NEAR_THE_TOP]):
        problem = "this looks like the offset of a dump, but its row cannot be read"
        raise source.error(offset.start(), problem, "start each row on a line of its own, with nothing before it")
    if not re.search(r":\w:", source.text):  # where leading zeros are dropped, one digit is a whole byte
        source = source.with_text(re.sub(_BROKEN_BYTE, "\\1\n", source.text))
    paragraphs = (lines for lines in _paragraphs(source) if not _is_a_word(lines))
    packets = [packet for lines in paragraphs for packet in _packets(source, lines)]
    if not packets:
        remedy = "give hex digits, or the output of `tcpdump -xx`, xxd, `hexdump -C` or Wireshark"
        raise NoHexError(f"found no hex in {source.file or quoted(source.text.strip())}", remedy=remedy)
    return packets


def _is_a_word(lines: list[tuple[int, str]]) -> bool:
    """Such as "face" or "added", alone between other lines."""
    return len(lines) == 1 and lines[0][1].isalpha() and 2 < len(lines[0][1]) < 6


def _paragraphs(source: Source) -> Iterator[list[tuple[int, str]]]:
    """Runs of lines of hex, each line as its offset and its digits."""
    text = blanked(_DECORATION, blanked(_DECLARATION, source.text))
    lines: list[tuple[int, str]] = []
    position = 0
    for line, written in zip(text.split("\n"), source.text.split("\n"), strict=True):
        if line.strip() and _HEX.fullmatch(line):
            lines.append((position, _digits(source, line, written, position)))
        else:
            _refuse_damaged(source, line, position, continues=bool(lines))
            if lines and (line.strip() or not written.strip() or "}" in written):
                yield lines
                lines = []
        position += len(line) + 1
    if lines:
        yield lines


def _digits(source: Source, line: str, written: str, position: int) -> str:
    groups = line.split()
    if len(groups) > 1 and ("0x" in written or (":" in written and len(written.split()) == 1)):
        groups = [group.zfill(2) for group in groups]
    for group in groups if len(groups) > 1 else ():
        if len(group) % 2:
            raise source.error(position + line.index(group), f"{quoted(group)} has an odd number of hex digits")
    return "".join(groups)


def _refuse_damaged(source: Source, line: str, position: int, continues: bool) -> None:
    """A line that is nearly all hex is part of a packet, which must not be left out."""
    characters = "".join(line.split())
    others = re.findall(r"[^0-9a-fA-F]", characters)
    short_end = continues and len(others) == 1 and characters.isalnum() and not characters.isalpha()
    if short_end or (others and len(characters) >= 8 and 6 * len(others) <= len(characters)):
        raise source.error(position + line.index(others[0]), f"{others[0]!r} is not a hex digit")


def _packets(source: Source, lines: list[tuple[int, str]]) -> list[bytes]:
    each = [b"" if len(digits) % 2 else bytes.fromhex(digits) for _, digits in lines]
    starts = [is_frame(line) or (is_ip(line) and line[0] in (0x45, 0x60)) for line in each]
    if all(starts):
        return each
    widths = [len(digits) for _, digits in lines]
    wrapped = len(set(widths[:-1])) <= 1 and widths[-1] <= widths[0]
    if not wrapped and sum(starts) > 1:
        problem = "cannot tell whether this line is a packet or continues one"
        raise source.error(lines[starts.index(False)][0], problem, "put a blank line between packets")
    if sum(widths) % 2:
        raise source.error(lines[-1][0], f"the packet has an odd number of hex digits ({sum(widths)})")
    return [bytes.fromhex("".join(digits for _, digits in lines))]
