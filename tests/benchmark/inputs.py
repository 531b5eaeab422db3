"""The benchmark's captures and programs."""

import random

import frames

_BLOCK = 10_000
_SIZES = {64: 7, 96: 4, 576: 1, 1500: 1}
_PORTS = (22, 53, 80, 443, 443, 443, 8080, 5060)
MARKER_PORT = 4242
"""Only the last packet of a capture goes to this port."""
MANY_PORTS = " or ".join(f"port {port}" for port in range(1001, 1030)) + " or port 22"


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


def write_capture(path, count, small=False):
    """Ten different blocks of packets in turn: too many for a branch predictor to learn."""
    rng, is_pcapng = random.Random(1), path.suffix == ".pcapng"
    record = frames.packet_block if is_pcapng else frames.pcap_record
    sizes = {64: 1} if small else _SIZES

    def records(number):
        return b"".join(record(_frame(rng, size)) for size in rng.choices(list(sizes), list(sizes.values()), k=number))

    whole, rest = divmod(count - 1, _BLOCK)
    with path.open("wb") as file:
        file.write(frames.pcapng([]) if is_pcapng else frames.pcap_header())
        blocks = [records(_BLOCK) for _ in range(min(whole, 10))]
        for index in range(whole):
            file.write(blocks[index % len(blocks)])
        file.write(records(rest) + record(frames.ethernet(0x800, frames.ip4(17, frames.udp(MARKER_PORT)))))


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
