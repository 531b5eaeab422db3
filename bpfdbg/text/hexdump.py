"""Reads packets from hex: bare digits, or the rows of tcpdump, xxd, hexdump -C, od, Wireshark and bpf_dbg.

This tells which tool made a dump, and allows for that tool's habits. `hexrows` and `barehex` read the bytes, and
`printedbytes` those that a programming language printed.
"""

import re
from bisect import bisect
from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

from bpfdbg.errors import BpfdbgError, Warn, ignore
from bpfdbg.text import printedbytes
from bpfdbg.text.barehex import NoHexError, read_bare
from bpfdbg.text.cleanup import clean
from bpfdbg.text.framing import is_frame, is_ip
from bpfdbg.text.hexrows import MAX_PACKET_SIZE, DumpRow, packet_of, rows_by_packet
from bpfdbg.text.magic import is_capture
from bpfdbg.text.source import MAX_FILE_SIZE, SourceText, as_text, blanked

__all__ = ["HexDump", "NoHexError", "read_hex"]

_SWAPPED_ROW = r"(?m)^0{6,7}(?: (?:[0-9a-fA-F]{4})++)++(?: *$| +>)"  # words, where `od -tx1` has bytes
_NUMBERED = r"""(?mx) ^[> ]*+ \d++
    (?: \t                                                   # by cat -n
      | [.:| ]++ \s*+ (?: 0x0000: | 0{7,8}: | 0{4,8}[ ][ ] )  # before a first row
    )"""
_OCTAL_ESCAPE = r"\\[0-7]"
_TIME_STAMP = r"(?m)^[ \d-]*+(?::\d\d:\d\d)?\.\d{6}"
_SHOWN = bytes(byte if 0x20 <= byte < 0x7F else ord(".") for byte in range(256))
_ARP_HEADER = bytes.fromhex("0001 0800 0604")
_FIRST_OFFSETS = {
    "tcpdump": r"\s*0[xX]0+:",
    "xxd": r"\s*0{7,8}:",
    "hexdump -C": r"\s*0{8} ",
    "Wireshark": r"\s*0000 ",
}


class HexDump(NamedTuple):
    packets: list[bytes]
    form: str
    lacks_link_header: bool = False


def read_hex(content: bytes | str, *, file: str = "", warn: Warn = ignore) -> HexDump:
    subject = file or "the text"
    if isinstance(content, bytes) and is_capture(content):
        raise BpfdbgError(f"{subject} is a capture, not a hex dump", remedy="use `load pcap`")
    written = as_text(content, subject)
    if not written.strip():
        problem = f"{subject} is empty, and no link carries a packet of 0 bytes"
        raise NoHexError(problem, remedy="give at least one byte, such as 00")
    # In bare hex, numbers that count up the left margin may be bytes.
    source = clean(written, file, numbered=bool(re.search(_NUMBERED, written)))
    if swapped := re.search(_SWAPPED_ROW, source.text):
        problem = "hexdump and od print words in their machine's byte order"
        raise source.error(swapped.start(), problem, "use `hexdump -C` or `xxd`")

    dumps = rows_by_packet(source)
    if not dumps:
        dump = _without_offsets(source, warn)
        _check_size(max(dump.packets, key=len))
        return dump

    packets = _packets(source, dumps, subject)
    starts = [rows[0].position for rows in dumps]
    tool = _tool(source.text, starts[0])
    if tool == "tcpdump":
        return _from_tcpdump(source, starts, packets)
    if tool == "xxd":
        for rows, packet in zip(dumps, packets, strict=True):
            _refuse_swapped_words(source, rows, packet)
    return HexDump(packets, tool)


def _without_offsets(source: SourceText, warn: Warn) -> HexDump:
    if packets := printedbytes.read_base64(source.written):
        return HexDump(packets, "base64")
    has_escapes = re.search(r"\\[x0-7]", source.written) is not None
    if not has_escapes and printedbytes.has_uneven_list(source):
        return HexDump(printedbytes.read_lists(source, warn), "list")
    try:
        packets = read_bare(source)
    except BpfdbgError:
        # Within a string, what looks like markup or quoting is bytes, so strings are read as they were written.
        if has_escapes and (packets := printedbytes.read_strings(SourceText(source.written, source.file))):
            return HexDump(packets, "string")
        if not has_escapes and (packets := printedbytes.read_lists(source, warn)):
            return HexDump(packets, "list")
        raise
    if re.search(_OCTAL_ESCAPE, blanked(printedbytes.COMMENT, source.text)):
        warn("the digits after each backslash are taken as hex, not as octal escapes")
    return HexDump(packets, "hex")


def _packets(source: SourceText, dumps: list[list[DumpRow]], subject: str) -> list[bytes]:
    packets = []
    size = 0
    for rows in dumps:
        packet = packet_of(source, rows)
        _check_size(packet)
        packets.append(packet)
        size += len(packet)
        if size > MAX_FILE_SIZE:  # a * can stand for any number of rows
            raise BpfdbgError(f"the packets in {subject} make more than {MAX_FILE_SIZE >> 20} MiB")
    return packets


def _check_size(packet: bytes) -> None:
    if len(packet) > MAX_PACKET_SIZE:
        raise BpfdbgError(f"a packet is longer than {MAX_PACKET_SIZE:,} bytes")


def _tool(text: str, first_offset: int) -> str:
    line_start = text.rfind("\n", 0, first_offset) + 1
    first_row = text[line_start : first_offset + 20]
    for tool, pattern in _FIRST_OFFSETS.items():
        if re.match(pattern, first_row):
            return tool
    return "hex dump"


def _from_tcpdump(source: SourceText, starts: list[int], dumps: list[bytes]) -> HexDump:
    """Only the bytes show whether -x left the link header out."""
    packets = _without_excerpts(source.text, starts, dumps)
    others = [packet for packet in packets if not is_ip(packet)]
    if len(others) < len(packets) and not any(map(is_frame, others)):
        return HexDump(packets, "tcpdump -x", lacks_link_header=True)
    if all(packet.startswith(_ARP_HEADER) for packet in packets):
        raise source.error(starts[0], "this is ARP without its link header", "use `tcpdump -xx`")
    return HexDump(packets, "tcpdump -xx")


def _without_excerpts(text: str, starts: list[int], dumps: list[bytes]) -> list[bytes]:
    """Under one time stamp, tcpdump dumps each part that it cannot decode before it dumps the packet."""
    stamps = [stamp.start() for stamp in re.finditer(_TIME_STAMP, text)]
    placed = zip(starts, dumps, strict=True)
    packets = []
    for stamps_above, group in groupby(placed, lambda dump: bisect(stamps, dump[0])):
        *parts, last = (data for _, data in group)
        if stamps_above:
            parts = [part for part in parts if part not in last]
        packets += [*parts, last]
    return packets


def _refuse_swapped_words(source: SourceText, rows: list[DumpRow], packet: bytes) -> None:
    """`xxd -e` reverses the bytes of each group, but not its column of text. Its groups have 4 bytes unless told."""
    first_group = rows[0].line.partition(":")[2].split()[0]
    size = len(first_group) // 2

    def swapped(data: bytes) -> bytes:
        return b"".join(data[start : start + size][::-1] for start in range(0, len(data), size))

    if size not in (2, 4, 8) or swapped(packet) == packet:
        return
    straight = _evidence(bytes, rows, packet)
    reverse = _evidence(swapped, rows, packet)
    if reverse > straight or (reverse == straight and size > 2):
        problem = f"these groups of {size} bytes may be reversed, as `xxd -e` prints them"
        raise source.error(rows[0].position, problem, "use `xxd` without -e and -g")


def _evidence(reading: Callable[[bytes], bytes], rows: list[DumpRow], packet: bytes) -> tuple[int, bool]:
    """How many rows' text agrees with a reading of their bytes, and whether it gives a known header."""
    agreeing = 0
    for row in rows:
        shown = reading(row.data).translate(_SHOWN).decode()
        if row.line.rstrip().endswith(shown.rstrip()):
            agreeing += 1
    read = reading(packet)
    return agreeing, is_frame(read) or is_ip(read)
