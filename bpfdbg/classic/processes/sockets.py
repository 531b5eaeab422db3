"""The filters on another process's sockets, read from a copy of each descriptor. The process is never stopped."""

import ctypes
import errno
import os
import socket
import sys
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.capture.attach import ATTACH_POINTS
from bpfdbg.classic.isa.program import Instruction
from bpfdbg.classic.processes.libc import LIBC, checked
from bpfdbg.classic.processes.source import SOCK_FILTER, Holder, unpacked

_PIDFD_GETFD = 438
_SO_GET_FILTER = 26
_MOST_INSTRUCTIONS = 4096
_INTERNET = ("AF_INET", "AF_INET6")


class SocketKind(NamedTuple):
    """By the names that socket(2) has for them."""

    family: str
    type: str
    protocol: int = 0

    @property
    def holder(self) -> Holder:
        if self.family == "AF_PACKET":
            return _holder("a packet socket", "packet-dgram" if self.type == "SOCK_DGRAM" else "packet")
        if self.family == "AF_INET" and self.type == "SOCK_RAW":
            return _holder("a raw IPv4 socket", "raw-ip")
        if self.family == "AF_INET6" and self.type == "SOCK_RAW":
            return _holder("a raw IPv6 socket", "raw-ip6")
        if self.family in _INTERNET and self.type == "SOCK_DGRAM" and self.protocol in (0, socket.IPPROTO_UDP):
            return _holder("a UDP socket", "udp")
        if self.family in _INTERNET and self.type == "SOCK_STREAM" and self.protocol in (0, socket.IPPROTO_TCP):
            return _holder("a TCP socket", "tcp")
        return Holder(f"filter on an {self.family} socket", None)


def _holder(what: str, attach: str) -> Holder:
    return Holder(f"filter on {what}", ATTACH_POINTS[attach])


class SocketFilter(NamedTuple):
    descriptor: int
    kind: SocketKind
    port: int
    """0 if it has none."""
    instructions: tuple[Instruction, ...] | None
    """None for eBPF, which Linux does not give back."""


def socket_filters(pid: int) -> Iterator[SocketFilter]:
    """Raises OSError if the process's descriptors are out of reach."""
    descriptors = _socket_descriptors(pid)
    if not descriptors:
        return
    process = os.pidfd_open(pid)
    try:
        for descriptor in descriptors:
            try:
                found = _filter_on(process, descriptor)
            except OSError as error:
                if error.errno not in (errno.EBADF, errno.ENOTSOCK):  # else it has just been closed
                    raise
                continue
            if found:
                yield found
    finally:
        os.close(process)


def _socket_descriptors(pid: int) -> list[int]:
    """The lowest for each socket."""
    lowest: dict[str, int] = {}
    for descriptor in sorted(map(int, os.listdir(f"/proc/{pid}/fd"))):
        try:
            target = os.readlink(f"/proc/{pid}/fd/{descriptor}")
        except FileNotFoundError:
            continue
        if target.startswith("socket:"):
            lowest.setdefault(target, descriptor)
    return list(lowest.values())


def _filter_on(process: int, descriptor: int) -> SocketFilter | None:
    """It makes no Python socket of the copy, since that could change a flag which the process shares."""
    copy = checked(LIBC.syscall(*map(ctypes.c_long, (_PIDFD_GETFD, process, descriptor, 0))))
    try:
        instructions = _instructions(copy)
        if instructions == ():
            return None
        kind = SocketKind(
            _name(socket.AddressFamily, _option(copy, socket.SO_DOMAIN)),
            _name(socket.SocketKind, _option(copy, socket.SO_TYPE)),
            _option(copy, socket.SO_PROTOCOL),
        )
        has_port = kind.family in _INTERNET and kind.type != "SOCK_RAW"
        return SocketFilter(descriptor, kind, _port(copy) if has_port else 0, instructions)
    finally:
        os.close(copy)


def _instructions(descriptor: int) -> tuple[Instruction, ...] | None:
    content = ctypes.create_string_buffer(_MOST_INSTRUCTIONS * SOCK_FILTER.size)
    count = ctypes.c_uint(_MOST_INSTRUCTIONS)  # this option's length is in instructions
    try:
        checked(LIBC.getsockopt(descriptor, socket.SOL_SOCKET, _SO_GET_FILTER, content, ctypes.byref(count)))
    except PermissionError:
        return None
    return unpacked(content.raw[: count.value * SOCK_FILTER.size])


def _option(descriptor: int, option: int) -> int:
    value = ctypes.create_string_buffer(4)
    size = ctypes.c_uint(len(value))
    checked(LIBC.getsockopt(descriptor, socket.SOL_SOCKET, option, value, ctypes.byref(size)))
    return int.from_bytes(value.raw, sys.byteorder)


def _port(descriptor: int) -> int:
    address = ctypes.create_string_buffer(128)
    size = ctypes.c_uint(len(address))
    checked(LIBC.getsockname(descriptor, address, ctypes.byref(size)))
    return int.from_bytes(address.raw[2:4])


def _name(names: type[socket.AddressFamily] | type[socket.SocketKind], value: int) -> str:
    return next((each.name for each in names if each == value), str(value))
