"""System calls as the packets of a seccomp filter."""

import struct
from collections.abc import Sequence

from bpfdbg.capture.packet import SECCOMP_BIG, SECCOMP_LITTLE, Packet
from bpfdbg.capture.reader import Capture
from bpfdbg.errors import BpfdbgError, quoted, suggestion
from bpfdbg.seccomp import DATA_SIZE, Architecture, architecture_for, architecture_of
from bpfdbg.seccomp.data import MAX_ARGUMENTS

LINKS = (SECCOMP_LITTLE, SECCOMP_BIG)


def call_number(name: str, architecture: Architecture) -> int:
    calls = architecture.system_calls()
    bare_name = name.removeprefix("__NR_").removeprefix("SYS_").lower()
    number = calls.get(bare_name, calls.get(name))
    if number is None:
        raise BpfdbgError(f"{architecture.name} has no system call {quoted(name)}", remedy=suggestion(name, calls))
    return number


def system_call(architecture: Architecture, number: int, arguments: Sequence[int] = (), pointer: int = 0) -> Packet:
    """struct seccomp_data for one call. A negative value fills a register of the architecture's width."""
    if len(arguments) > MAX_ARGUMENTS:
        raise BpfdbgError(f"a system call has {MAX_ARGUMENTS} arguments at most, not {len(arguments)}")
    bits = architecture.register_bits
    unused = [0] * (MAX_ARGUMENTS - len(arguments))
    fields = [_unsigned(number, 32), architecture.audit]
    for value in (pointer, *arguments, *unused):
        fields.append(_unsigned(value, bits if value < 0 else 64))
    if architecture.order == "big":
        return Packet(1, struct.pack(">II7Q", *fields), DATA_SIZE, SECCOMP_BIG)
    return Packet(1, struct.pack("<II7Q", *fields), DATA_SIZE, SECCOMP_LITTLE)


def _unsigned(value: int, bits: int) -> int:
    lowest = -(1 << (bits - 1))
    if not lowest <= value < 1 << bits:
        raise BpfdbgError(f"{value:#x} does not fit in {bits} bits")
    return value % (1 << bits)


def every_system_call(architecture: Architecture) -> list[Packet]:
    return [system_call(architecture, number) for number in sorted(set(architecture.system_calls().values()))]


def architecture_in(call: Packet) -> Architecture | None:
    architecture, number = identity_of(call)
    return architecture_of(architecture.audit, number)


def is_call(packet: Packet) -> bool:
    return packet.link in LINKS and len(packet.data) == DATA_SIZE


def identity_of(call: Packet) -> tuple[Architecture, int]:
    """Its architecture, known or not, and its number."""
    number, audit = struct.unpack_from(">II" if call.link == SECCOMP_BIG else "<II", call.data)
    return architecture_for(audit, number), number


def fields_in(call: Packet) -> tuple[int, ...]:
    """In the order of FIELDS: the arguments, and then the instruction pointer."""
    pointer, *arguments = struct.unpack(">8x7Q" if call.link == SECCOMP_BIG else "<8x7Q", call.data)
    return (*arguments, pointer)


def holds_system_calls(capture: Capture) -> bool:
    """As a file from `solve` does. The link types are for private use, so they alone prove nothing."""
    first = capture.packet(1) if capture.link in LINKS else None
    return first is not None and len(first.data) == first.wire_length == DATA_SIZE and first.time == 0
