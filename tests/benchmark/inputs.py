"""The benchmark's captures and programs."""

import random

import frames

_BLOCK = 10_000
_SIZES = {64: 7, 96: 4, 576: 1, 1500: 1}
_PORTS = (22, 53, 80, 443, 443, 443, 8080, 5060)
MARKER_PORT = 4242
"""Only the last packet of a capture goes to this port."""
MANY_PORTS = " or ".join(f"port {port}" for port in range(1001, 1030)) + " or port 22"

_VERDICTS = "keep: ret #65535\ndrop: ret #0\n"
_FROM_PORTS = f"ldh [0]\njeq #22, keep\nldh [2]\njeq #22, keep, drop\n{_VERDICTS}"


def _from_ip(base):
    """Port 22 over IPv4 or IPv6, whose header is at `base`."""
    return f"""
        ldb [{base}]
        rsh #4
        ldx #40
        jeq #6, six
        jne #4, drop
        ldh [{base + 6}]
        jset #0x1fff, drop
        ldb [{base}]
        and #15
        lsh #2
        tax
        ldb [{base + 9}]
        ja kind
six:    ldb [{base + 6}]
kind:   jeq #6, ports
        jne #17, drop
ports:  ldh [x + {base}]
        jeq #22, keep
        ldh [x + {base + 2}]
        jeq #22, keep, drop
{_VERDICTS}"""


ATTACHED = {
    "packet": None,
    "tc": None,
    "bsd-write": None,
    "packet-dgram": _from_ip(0),
    "raw-ip": _from_ip(0),
    "iptables": _from_ip(0),
    "raw-ip6": _FROM_PORTS,
    "udp": _FROM_PORTS,
    "tcp": _FROM_PORTS,
    "reuseport": "ld len\nmod #4\nret a\n",
}
"""A program for each attach point. Where there is none, the expression `port 22` fits."""
_SKF_NET_OFF = 0xFFF00000
WITH_EXTENSIONS = f"ld type\njeq #4, drop\nld proto\njeq #0x806, drop\n{_from_ip(_SKF_NET_OFF)}"


class MissingToolError(Exception):
    pass


def _frame(rng, size):
    kind = rng.choices(("tcp", "udp", "tcp6", "udp6", "arp"), (10, 4, 3, 2, 1))[0]
    port = rng.choice(_PORTS)
    if kind == "arp":
        return frames.ARP.ljust(size, b"\0")
    is_v6 = kind.endswith("6")
    room = size - (54 if is_v6 else 34)
    if kind.startswith("tcp") and room >= 20:
        protocol, segment = 6, frames.tcp(port, 0x10, bytes(room - 20))
    else:
        protocol, segment = 17, frames.udp(port, bytes(room - 8))
    return (
        frames.ethernet(0x86DD, frames.ip6(protocol, segment))
        if is_v6
        else frames.ethernet(0x800, frames.ip4(protocol, segment))
    )


def write_capture(path, count, small=False, many_sources=False):
    """Ten different blocks of packets in turn: too many for a branch predictor to learn."""
    rng, is_pcapng = random.Random(1), path.suffix == ".pcapng"
    record = frames.packet_block if is_pcapng else frames.pcap_record
    sizes = {64: 1} if small else _SIZES

    def frame(size):
        data = _frame(rng, size)
        if many_sources and data[12:14] == b"\x08\x00":
            return data[:26] + rng.randbytes(4) + data[30:]
        return data

    def records(number):
        return b"".join(record(frame(size)) for size in rng.choices(list(sizes), list(sizes.values()), k=number))

    whole, rest = divmod(count - 1, _BLOCK)
    with path.open("wb") as file:
        file.write(frames.pcapng([]) if is_pcapng else frames.pcap_header())
        blocks = [records(_BLOCK) for _ in range(min(whole, 10))]
        for index in range(whole):
            file.write(blocks[index % len(blocks)])
        file.write(records(rest) + record(frames.ethernet(0x800, frames.ip4(17, frames.udp(MARKER_PORT)))))


def write_object(path, sample, change=("", "")):
    """With one text of the sample changed to another. pytest is large, so this is for a process of its own."""
    import pytest

    import clang

    try:
        path.write_bytes(clang.compiled((clang.SAMPLES / sample).read_text().replace(*change)))
    except pytest.skip.Exception as reason:
        raise MissingToolError(str(reason)) from None


def seccomp_policy(numbers):
    """An allow list, as assembly."""
    rules = "".join(f"jne #{number}, n{number}\nret #0x7fff0000\nn{number}: " for number in numbers)
    return f"ld [4]\njeq #0xc000003e, known\nret #0x80000000\nknown: ld [0]\n{rules}ret #0x50001\n"


def long_program(count):
    """Pairs of a load and a branch, as assembly."""
    pairs = "".join(
        f"ldb [{index % 40}]\njeq #{index % 251}, n{index}, n{index}\nn{index}: " for index in range(count // 2 - 1)
    )
    return pairs + "txa\nret #1\n"
