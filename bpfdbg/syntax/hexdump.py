"""Reads packets from hex: bare digits, or the rows of tcpdump, xxd, hexdump -C, od, Wireshark and bpf_dbg.

In a dump with offsets, offset 0 starts a packet and every other must follow from the bytes before it.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.syntax.barehex import NoHexError, is_ip, read_bare
from bpfdbg.syntax.cleanup import unquoted
from bpfdbg.syntax.raw import is_capture
from bpfdbg.syntax.text import MAX_FILE_SIZE, Source, as_text

__all__ = ["HexDump", "NoHexError", "read_hex"]

MAX_PACKET_SIZE = 262_144

_DIGIT = "[0-9a-fA-F]"
# Without a colon, an offset is told from data by being longer than the single bytes after it.
_ROW = re.compile(
    rf"[ \t]*+(?:0x)?({_DIGIT}{{1,16}}+)(?::[ \t]++(?={_DIGIT}{{2}})|(?<=\w{{3}})[ \t]++(?={_DIGIT}{{2}}(?!\S)))"
)
_END = re.compile(rf"[ \t]*+({_DIGIT}{{4,16}}):?\s*+")
_GROUP = re.compile(rf"((?:{_DIGIT}{{2}})++)(?:\s++|-(?={_DIGIT})|\Z)")
_SWAPPED_ROW = rf"(?m)^0000000(?: {_DIGIT}{{4}})+ *$"
_NOT_ALPHANUMERIC = bytes(byte for byte in range(256) if not bytes([byte]).isalnum())
_MAX_ROW_GROUPS = 256
_FORMS = (
    (r"\s*0x0+:", "tcpdump"),
    (r"\s*0{7,8}:", "xxd"),
    (r"\s*0{8} ", "hexdump -C"),
    (r"\s*0000 ", "Wireshark"),
)


class HexDump(NamedTuple):
    packets: list[bytes]
    form: str
    lacks_link_header: bool = False


class _Row(NamedTuple):
    position: int
    """Where its offset is written."""
    offset: str
    data: bytes
    after_star: bool
    """Whether a * above it stands for repeats of the row before."""


def read_hex(content: bytes | str, *, file: str = "") -> HexDump:
    subject = file or "the text"
    if len(content) > MAX_FILE_SIZE:
        raise BpfdbgError(f"{subject} is larger than {MAX_FILE_SIZE >> 20} MiB", remedy="convert it with text2pcap")
    if isinstance(content, bytes) and is_capture(content):
        raise BpfdbgError(f"{subject} is a capture, not a hex dump", remedy="use `load pcap`")
    written = as_text(content)
    source = Source(unquoted(written), file, written)
    if swapped := re.search(_SWAPPED_ROW, source.text):
        problem = "hexdump and od print 16-bit words in their machine's byte order"
        raise source.error(swapped.start(), problem, "use `hexdump -C` or `xxd`")
    dumps = _dumps(source)
    if not dumps:
        return HexDump(_checked(read_bare(source)), "hex")
    packets = _checked([_packet(source, rows) for rows in dumps])
    start = dumps[0][0].position
    first = source.text[source.text.rfind("\n", 0, start) + 1 : start + 20]
    form = next((name for pattern, name in _FORMS if re.match(pattern, first)), "hex dump")
    if form != "tcpdump":
        return HexDump(packets, form)
    bare = [is_ip(packet) or packet.startswith(b"\0\1\x08\0\6\4") for packet in packets]  # IP or ARP
    for rows, packet in zip(dumps, packets, strict=True):
        if any(bare) and not is_ip(packet):
            problem = "the dump lacks link headers, and this packet is not IP"
            raise source.error(rows[0].position, problem, "use `tcpdump -xx`")
    return HexDump(packets, "tcpdump -x" if any(bare) else "tcpdump -xx", any(bare))


def _checked(packets: list[bytes]) -> list[bytes]:
    if max(map(len, packets)) > MAX_PACKET_SIZE:
        raise BpfdbgError(f"a packet is longer than {MAX_PACKET_SIZE:,} bytes")
    return packets


def _dumps(source: Source) -> list[list[_Row]]:
    """The rows of each packet."""
    dumps: list[list[_Row]] = []
    derived = False
    for row, heading in _rows(source):
        if not row.offset.strip("0"):
            # After a frame, tshark dumps what it decrypted or reassembled, under a heading of its own.
            derived = bool(re.fullmatch(r"(?!Frame|Packet)[A-Z].{0,80} \(\d+ bytes?\):", heading))
            dumps += [] if derived else [[row]]
        elif dumps and not derived:
            dumps[-1].append(row)
        elif row.data and not derived:
            raise source.error(row.position, f"the dump starts at offset {row.offset}", "copy it from offset 0")
    return dumps


def _rows(source: Source) -> Iterator[tuple[_Row, str]]:
    """Each row, with the line above it if that is not a row."""
    position, above, in_dump = 0, "", False
    for line in source.text.split("\n"):
        if (row := _ROW.match(line)) and (data := _row_bytes(source, line[row.end() :], position + row.end())):
            yield _Row(position + row.start(1), row[1], data, above == "*"), above
            above, in_dump = "", True
        elif in_dump and above in ("", "*") and (end := _END.fullmatch(line)):
            yield _Row(position + end.start(1), end[1], b"", above == "*"), above
            above, in_dump = "", False
        elif in_dump and re.match(r"\s*+(?:0x\w{4}:|0\w{3,7}:? )\s*+\w", line):
            raise source.error(position, f"cannot read the row {quoted(line.strip())}", "bytes are pairs of hex digits")
        elif line.strip():
            if above == "*":
                break
            above = line.strip()
        position += len(line) + 1
    if in_dump and above == "*":
        raise source.error(source.text.rindex("*", 0, position), "no offset tells how many rows this * stands for")


def _row_bytes(source: Source, text: str, position: int) -> bytes:
    """The bytes of a row, without its column of text, which may itself look like hex."""
    cuts: list[tuple[bytes, str, int]] = []  # the bytes so far, the text after them, and the gap between
    data, end = b"", 0
    while len(cuts) < _MAX_ROW_GROUPS and (group := _GROUP.match(text, end)):
        data, end = data + bytes.fromhex(group[1]), group.end()
        cuts.append((data, text[end:], len(text[group.end(1) : end].expandtabs())))
    if not cuts:
        return b""

    def shows(data: bytes, rest: str) -> bool:
        letters = rest.encode("ascii", "ignore").translate(None, _NOT_ALPHANUMERIC)
        return bool(rest) and letters == data.translate(None, _NOT_ALPHANUMERIC)

    wide = [(data, rest, gap) for data, rest, gap in cuts if gap > 1 and rest]
    for data, rest, _ in wide:
        if shows(data, rest):
            return data
    if not cuts[-1][1] and all(gap == 2 and len(data) % 4 == 0 for data, _, gap in wide):
        return cuts[-1][0]
    for data, rest, _ in cuts:  # a web page may have shrunk the gap
        if shows(data, rest):
            return data
    for data, rest, _ in reversed(wide):  # the bytes were edited and the text was not
        if len(rest.strip("|<> ").replace(" ", "")) <= len(data) and not _GROUP.match(rest):
            return data
    raise source.error(position + end, f"cannot tell bytes from text at {quoted(cuts[-1][1] or text, 20)}")


def _packet(source: Source, rows: list[_Row]) -> bytes:
    """Offsets are hexadecimal, except bpf_dbg's and od's, whose second row shows their base."""
    second = rows[1].offset if len(rows) > 1 else ""
    base = next(
        (base for base, form in ((10, "d"), (8, "o")) if second.lstrip("0") == f"{len(rows[0].data):{form}}"), 16
    )
    base = 16 if second and int(second, 16) == len(rows[0].data) else base
    packet, previous = bytearray(), b""
    for row in rows:
        offset = int(row.offset, base) if all(int(digit, 16) < base for digit in row.offset) else -1
        if row.after_star and previous and offset <= MAX_PACKET_SIZE:
            packet += previous * ((offset - len(packet)) // len(previous))
        if offset != len(packet):
            problem = f"the offset {row.offset} does not follow from the {len(packet)} bytes before it"
            raise source.error(row.position, problem, "a row is missing, repeated or cut short")
        packet += row.data
        previous = row.data
    return bytes(packet)
