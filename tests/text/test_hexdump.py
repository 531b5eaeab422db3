"""Packets from hex dumps."""

import pytest

from bpfdbg.errors import BpfdbgError
from bpfdbg.text.hexdump import NoHexError, read_hex
from driver import PASTES

SAMPLES = sorted(path.name for path in PASTES.glob("packet.*"))
FRAME = bytes.fromhex((PASTES / "packet.bare.txt").read_text())


def rows(packet, offset="\t0x{:04x}:  ", group=2, text=False, width=16):
    lines = []
    for start in range(0, len(packet), width):
        row = packet[start : start + width]
        characters = "".join(chr(byte) if 32 < byte < 127 else "." for byte in row)
        shown = f"  {characters}" if text else ""
        lines.append(f"{offset.format(start)}{row.hex(' ', -group):39}{shown}\n")
    return "".join(lines)


@pytest.mark.parametrize("name", SAMPLES)
def test_every_form_is_the_same_packet(name):
    text = (PASTES / name).read_text()
    quoted = "".join(f"> {line}\n" for line in text.splitlines())
    shrunk = "\n".join(" ".join(line.split()) for line in text.splitlines())
    for variant in (text, text.upper() if "bare" in name else text, text.encode("utf-16"), quoted, shrunk):
        dump = read_hex(variant)
        assert (dump.packets, dump.lacks_link_header) == ([FRAME], False)
    assert read_hex(f"$ show\n{text}\n{text}").packets == [FRAME, FRAME]


@pytest.mark.parametrize(
    "text",
    [
        FRAME.hex(" "),
        FRAME.hex(" ", -2),
        "0x" + FRAME.hex(),
        FRAME.hex()[:60] + "\n" + FRAME.hex()[60:],
        "static const unsigned char pkt1[58] = {\n" + ", ".join(map(hex, FRAME)) + " /* dead */\n};",
        "b'" + "".join(f"\\x{byte:02x}" for byte in FRAME) + "'",
        rows(FRAME, "{:3}: ", group=1),
        rows(FRAME, "{:07o} ", group=1),
        rows(FRAME, "{:08x}: ", group=4, text=True, width=8),
        "Frame (58 bytes):\n" + rows(FRAME, "{:04x}  ", 1) + "Reassembled TCP (2 bytes):\n0000  01 02\n",
    ],
)
def test_other_layouts(text):
    assert read_hex(text).packets == [FRAME]


def test_lines_that_each_start_like_a_packet_are_packets():
    assert read_hex(f"{FRAME.hex()}\n{FRAME.hex()}\n{FRAME[:50].hex()}").packets == [FRAME, FRAME, FRAME[:50]]


@pytest.mark.parametrize("size", range(1, 34))
@pytest.mark.parametrize("group", [1, 2])
def test_a_text_column_that_looks_like_hex(size, group):
    packet = (b"deadbeef" * 5)[:size]
    assert read_hex(rows(packet, "{:08x}: ", group, text=True)).packets == [packet]


@pytest.mark.parametrize("text", ["ff\n0102\ncc", "0xff,\n0x01, 0x02,\n0xcc"])
def test_a_short_line_of_letters_is_bytes_too(text):
    assert read_hex(text).packets == [b"\xff\1\2\xcc"]


def test_a_star_repeats_the_row_above():
    dump = "00000000  " + "00 " * 16 + " |................|\n*\n00000030  01  |.|\n00000031\n"
    assert read_hex(dump).packets == [bytes(48) + b"\1"]


def test_the_parts_that_tcpdump_could_not_decode_are_not_packets():
    shown = "10:00:00.000001 IP, unknown option:\n" + rows(FRAME[20:30]) + rows(FRAME)
    assert read_hex(shown * 2).packets == [FRAME, FRAME]
    assert read_hex(rows(FRAME) * 2).packets == [FRAME, FRAME]


def test_tcpdump_x_lacks_the_link_header():
    assert read_hex(rows(FRAME[14:])) == ([FRAME[14:]], "tcpdump -x", True)


@pytest.mark.parametrize("first", [b"\x45\0", b"\x60\0"])
def test_an_ethernet_address_is_not_taken_for_an_ip_header(first):
    assert not read_hex(rows(first + FRAME[2:])).lacks_link_header


@pytest.mark.parametrize(
    ("text", "mention"),
    [
        (rows(FRAME).replace("0x0020", "0x0030"), "does not follow"),
        (rows(FRAME).partition("\n")[2], "starts at offset 0010"),
        (rows(FRAME).replace("6421", "64z1"), "cannot tell bytes from text"),
        (rows(FRAME).replace("6520", "z520"), "cannot read the row"),
        (rows(FRAME, "{:08x}  ", 1) + "*\n", r"\* stands for"),
        (rows(FRAME, "{:07x} "), "hexdump -C"),
        (rows(FRAME[:48], "{:06x} ", group=4), "hexdump -C"),
        (rows(b"\0\1\x08\0\6\4" + bytes(22)), "tcpdump -xx"),
        ("00000000: 64636261  abcd", "cannot tell bytes from text"),
        (FRAME.hex()[:-1], "odd number"),
        (FRAME.hex()[:60] + "\n" + FRAME.hex()[60:].replace("7", "g", 1), "not a hex digit"),
        (FRAME.hex() + "\n0g", "not a hex digit"),
        (b"\xd4\xc3\xb2\xa1" + bytes(20), "load pcap"),
    ],
)
def test_damage_is_refused(text, mention):
    with pytest.raises(BpfdbgError, match=mention):
        read_hex(text)


@pytest.mark.parametrize("text", ["", "packet.txt", "face", "no such file"])
def test_text_that_is_no_hex(text):
    with pytest.raises(NoHexError):
        read_hex(text)


@pytest.mark.parametrize("text", ["", " \n"])
def test_an_empty_packet_is_refused_with_the_reason(text):
    with pytest.raises(NoHexError, match="is empty, and no link carries a packet of 0 bytes"):
        read_hex(text)
