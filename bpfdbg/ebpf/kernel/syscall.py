"""The bpf(2) system call. A failure is an OSError."""

import ctypes
import functools
import os
import platform
import struct
from enum import IntEnum
from typing import NamedTuple

from bpfdbg.ebpf.program import SOCKET, TC, XDP

PROGRAM_TYPES = {SOCKET: 1, TC: 3, XDP: 6}
LOG_SIZE = 16 << 20
_ATTRIBUTES_SIZE = 144
_MOST_GROWTH = 1 << 16

Buffer = ctypes.Array[ctypes.c_char]


class SystemCalls(NamedTuple):
    bpf: int
    perf_event_open: int


SYSTEM_CALLS = {
    "x86_64": SystemCalls(321, 298),
    "aarch64": SystemCalls(280, 241),
    "riscv64": SystemCalls(280, 241),
    "loongarch64": SystemCalls(280, 241),
    "ppc64le": SystemCalls(361, 319),
}
"""By machine. All are little-endian, as the programs are."""


class BpfCommand(IntEnum):
    CREATE_MAP = 0
    LOOK_UP = 1
    UPDATE = 2
    DELETE = 3
    NEXT_KEY = 4
    LOAD_PROGRAM = 5
    TEST_RUN = 10
    GET_INFO = 15
    LOAD_BTF = 18
    OPEN_BTF = 19
    POP = 21
    FREEZE = 22
    LOOK_UP_BATCH = 24


@functools.cache
def libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


def checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def buffer(content: bytes | int) -> Buffer:
    """With those bytes, or with that many zeros."""
    if isinstance(content, int):
        return ctypes.create_string_buffer(content)
    return ctypes.create_string_buffer(content, len(content))


class Attributes:
    """union bpf_attr, by a layout of `struct`. A buffer among the fields stands for its address."""

    def __init__(self, layout: str, *fields: int | Buffer) -> None:
        self._layout = layout
        self._given = fields  # the buffers must outlive the call
        numbers = [field if isinstance(field, int) else ctypes.addressof(field) for field in fields]
        self._memory = buffer(struct.pack(layout, *numbers).ljust(_ATTRIBUTES_SIZE, b"\0"))

    def send(self, request: BpfCommand) -> int:
        number = SYSTEM_CALLS[platform.machine()].bpf
        return checked(libc().syscall(number, request, self._memory, _ATTRIBUTES_SIZE))

    def fields(self) -> tuple[int, ...]:
        """As the kernel left them."""
        return struct.unpack_from(self._layout, self._memory)


def bpf(request: BpfCommand, layout: str, *fields: int | Buffer) -> int:
    return Attributes(layout, *fields).send(request)


class KernelRun(NamedTuple):
    result: int
    output: bytes


def run_once(program: int, frame: bytes, context: bytes) -> KernelRun:
    """BPF_PROG_TEST_RUN. An empty context leaves it to the kernel."""
    output = buffer(len(frame) + _MOST_GROWTH)
    packets = (len(frame), len(output), buffer(frame), output)
    contexts = (len(context), 0, buffer(context) if context else 0)
    attributes = Attributes("I I IIQQ 8x IIQ", program, 0, *packets, *contexts)
    attributes.send(BpfCommand.TEST_RUN)
    _, result, _, output_size, *_ = attributes.fields()
    return KernelRun(result, ctypes.string_at(output, output_size))
