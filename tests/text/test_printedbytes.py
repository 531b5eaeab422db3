import base64
import textwrap

import pytest

from bpfdbg.errors import BpfdbgError
from bpfdbg.text.hexdump import read_hex
from frames import ARP, DNS, ethernet, ip4, udp

FRAME = ethernet(0x800, ip4(17, udp(53, b'\x005 it\'s "#1" &lt; [1 2 3 4 5] \\x41 // \xc3\xa9\xff\t\n\a')))
NAMED = {9: "\\t", 10: "\\n", 13: "\\r", 0x22: '\\"', 0x5C: "\\\\"}


def escaped(data, named, other="\\x{:02x}"):
    return "".join(named.get(byte) or (chr(byte) if 32 <= byte < 127 else other.format(byte)) for byte in data)


def listed(form, separator=", ", data=FRAME):
    return separator.join(form.format(byte) for byte in data)


PRINTED = {
    "Python's bytes": repr(FRAME),
    "Python's bytearray": repr(bytearray(FRAME)),
    "Python's list": repr(list(FRAME)),
    "Python's recvfrom": repr((FRAME, ("eth0", 2048, 0, 1, FRAME[6:12]))),
    "Python's prompt": f">>> bytes(packet)\n{FRAME!r}\n>>> ",
    "Python's pprint": f"({FRAME[:20]!r}\n {FRAME[20:]!r})",
    "Python's sum": f"frame = {FRAME[:20]!r} + {FRAME[20:]!r}",
    "Go's %v": f"[{listed('{}', ' ')}]",
    "Go's log": f"2024/05/01 10:00:00 read {len(FRAME)} bytes: [{listed('{}', ' ')}]",
    "Go's %#v": f"[]byte{{{listed('{:#x}')}}}",
    "Go's array": f"[{len(FRAME)}]uint8{{{listed('{:#x}')}}}",
    "Go's source": f"f := []byte{{\n\t{listed('{}', data=FRAME[:6])}, // 1 a\n{listed('{:#x}', data=FRAME[6:])},\n}}",
    "Go's %q": '"' + escaped(FRAME, NAMED | {7: "\\a"}).replace("\\xc3\\xa9", "é") + '"',
    "Go's %+q": '"' + escaped(FRAME, NAMED | {7: "\\a"}).replace("\\xc3\\xa9", "\\u00e9") + '"',
    "Rust's {:x?}": f"[{listed('{:x}')}]",
    "Rust's {:02X?}": f"[{listed('{:02X}')}]",
    "Rust's {:#?}": "[\n" + listed("    {},\n", "") + "]",
    "Rust's dbg!": f"[src/main.rs:9:5] &buffer[..n] = [{listed('{}')}]",
    "Rust's source": f"let frame = vec![{listed('{}u8')}];",
    "Rust's Bytes": 'b"' + escaped(FRAME, NAMED | {0: "\\0"}) + '"',
    "C's octal": '"' + escaped(FRAME, NAMED, "\\{:03o}") + '"',
    "signed bytes": repr([byte - 256 if byte > 127 else byte for byte in FRAME]),
    "no brackets": listed("{}", " "),
    "base64": base64.b64encode(FRAME).decode(),
    "base64 in JSON": f'"{base64.b64encode(FRAME).decode()}"',
    "base64 as Python prints it": repr(base64.b64encode(FRAME)),
    "base64 for URLs": base64.urlsafe_b64encode(FRAME).decode().rstrip("="),
    "wrapped base64": base64.encodebytes(FRAME).decode(),
}


@pytest.mark.parametrize("form", PRINTED)
def test_what_a_language_prints_loads_as_the_same_bytes(bpf, form):
    bpf(f"load hex {PRINTED[form]}")
    assert [bpf.debugger.capture.packet(1).data, bpf.debugger.capture.packet(2)] == [FRAME, None]
    assert bpf.errors == ""


def in_base64(data):
    return base64.b64encode(data).decode()


@pytest.mark.parametrize("show", [repr, lambda data: repr(list(data)), in_base64])
def test_each_line_is_a_packet(show):
    assert read_hex("\n".join(map(show, [DNS, ARP, FRAME]))).packets == [DNS, ARP, FRAME]


def test_a_list_of_packets():
    assert read_hex(repr([DNS, ARP])).packets == read_hex(repr([list(DNS), list(ARP)])).packets == [DNS, ARP]


def test_any_bytes_come_back(rng):
    for _ in range(300):
        data = DNS[:16] + rng.randbytes(rng.randrange(80))
        wrapped = "\n".join(textwrap.wrap(in_base64(data), 64))
        for text in (repr(data), repr(list(data)), wrapped, 'b"' + escaped(data, NAMED | {0: "\\0"}) + '"'):
            assert read_hex(text).packets == [data], text


def test_numbers_that_could_be_hex_are_taken_as_decimal_with_a_note(bpf):
    assert "taken as decimal" in bpf("load hex [1, 20, 3, 45]")["warnings"][0]
    assert bpf.debugger.capture.packet(1).data == bytes([1, 20, 3, 45])


@pytest.mark.parametrize(
    ("text", "mention"),
    [
        ("[2, 0, 0, 256, 8]", "column 11: '256' is not a byte"),
        ("[2, 0, 0, 200, ..., 8]", "'...' is not a byte"),
        ("[2, 0, 0, 200, c0]", "'c0' is not a byte"),
        ("{0x2, 0x0, 010, 0x1, 0x2}", "'010' is not a byte"),
        ("[2, 0, 0, 200, 8", "never closed"),
        ("header + bytes([2, 0, 0, 200, 8])", "part of an expression"),
        ("[2, 0, 0, 200, 8] * 3", "part of an expression"),
        ("b'\\x02\\x00E' + payload", "part of an expression"),
        ("header + b'\\x02\\x00E'", "part of an expression"),
        ("b'\\x02\\x00E\\q'", "not an escape"),
        ("b'\\x02\\x00é'", "not ASCII"),
        ('"\\2\\0\\0E"...', "cut short"),
        ("b'\\x02\\x00E' b'\\x00\n\\x01'", "outside any string"),
    ],
)
def test_damage_is_refused(text, mention):
    with pytest.raises(BpfdbgError, match=mention):
        read_hex(text)


def test_a_mistyped_path_is_not_taken_for_base64(bpf):
    assert "no such file" in bpf.error("load hex captures/monday/packets1")


def test_escapes_that_may_be_octal_are_not_read_as_hex_in_silence():
    notes = []
    assert read_hex(r'"\10\0E"', warn=notes.append).packets == [b"\x10\x0e"]
    assert notes == ["the digits after each backslash are taken as hex, not as octal escapes"]
    assert read_hex(r'"\2\0\10\0E"').packets == [b"\2\0\10\0E"]
