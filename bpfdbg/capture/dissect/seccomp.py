"""struct seccomp_data as a packet: sixteen words in the host's byte order, which is how seccomp loads them."""

from bpfdbg.capture.dissect.dissection import Dissection, Layer
from bpfdbg.capture.dissect.fields import HEXADECIMAL, Field, Notation
from bpfdbg.capture.packet import SECCOMP_BIG, SECCOMP_LITTLE
from bpfdbg.seccomp import (
    ARCH_OFFSET,
    ARGUMENTS_OFFSET,
    DATA_SIZE,
    NR_OFFSET,
    X32,
    X32_BIT,
    ByteOrder,
    architecture_of,
    word_name,
)
from bpfdbg.seccomp.data import show_number

ORDERS: dict[int, ByteOrder] = {SECCOMP_LITTLE: "little", SECCOMP_BIG: "big"}


def dissect(data: bytes, order: ByteOrder) -> Dissection:
    audit = _word(data, ARCH_OFFSET, order) or 0
    notations = {
        NR_OFFSET: Notation(lambda number: _show_call(audit, number)),
        ARCH_OFFSET: Notation(_show_audit),
    }
    fields = []
    for offset in range(0, DATA_SIZE, 4):
        value = _word(data, offset, order)
        notation = notations.get(offset, HEXADECIMAL)
        fields.append(Field(word_name(offset, order), offset, 4, value, notation))
    return Dissection((Layer("seccomp", 0, DATA_SIZE),), tuple(fields))


def summary(data: bytes, order: ByteOrder) -> str:
    number = _word(data, NR_OFFSET, order)
    audit = _word(data, ARCH_OFFSET, order)
    if number is None or audit is None or len(data) < DATA_SIZE:
        return f"seccomp_data, {len(data)} of {DATA_SIZE} bytes"
    offsets = range(ARGUMENTS_OFFSET, DATA_SIZE, 8)
    arguments = [int.from_bytes(data[at : at + 8], order) for at in offsets]
    while arguments and not arguments[-1]:
        arguments.pop()
    listed = ", ".join(map(show_number, arguments))
    if name := _call_name(audit, number):
        call = f"{name}({listed})"
    elif listed:
        call = f"syscall {show_number(number)} ({listed})"
    else:
        call = f"syscall {show_number(number)}"
    if architecture := architecture_of(audit, number):
        return f"{call} on {architecture.name}"
    return f"{call} on architecture {audit:#x}"


def _word(data: bytes, offset: int, order: ByteOrder) -> int | None:
    return int.from_bytes(data[offset : offset + 4], order) if offset + 4 <= len(data) else None


def _call_name(audit: int, number: int) -> str | None:
    architecture = architecture_of(audit, number)
    return architecture.call_name(number) if architecture else None


def _show_call(audit: int, number: int) -> str:
    name = _call_name(audit, number)
    if name and architecture_of(audit, number) is X32:
        # A policy that compares with the bare bit means every x32 call, and not the first of them.
        name = "x32 bit" if number == X32_BIT else f"x32 {name}"
    return f"{show_number(number)} ({name})" if name else show_number(number)


def _show_audit(audit: int) -> str:
    architecture = architecture_of(audit)
    return f"{audit:#x} ({architecture.name})" if architecture else hex(audit)
