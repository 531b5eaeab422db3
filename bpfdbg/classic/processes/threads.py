"""A thread's seccomp filters, which Linux gives only to a tracer that has stopped it.

The stop sends no signal, a signal that arrives meanwhile is passed on, and a stopped process stays stopped. The tracer
is a thread of its own, which Ctrl-C does not reach. Should that end early in any way, even by SIGKILL, Linux lets the
traced thread go on with its signal, because the stop was only looked at and never collected.
"""

import contextlib
import ctypes
import errno
import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor

from bpfdbg.classic.isa.program import Instruction
from bpfdbg.classic.processes.libc import LIBC, checked
from bpfdbg.classic.processes.source import SOCK_FILTER, unpacked

Stack = tuple[tuple[Instruction, ...], ...]
"""Oldest first."""

_DETACH = 17
_SEIZE = 0x4206
_INTERRUPT = 0x4207
_GET_FILTER = 0x420C
_ANY_THREAD = 0x40000000  # __WALL
_EVENT_SHIFT = 8
_PATIENCE_SECONDS = 2
_POLL_SECONDS = 0.0002


def status_of(thread: int | str) -> dict[str, str]:
    """The lines of /proc/N/status; none if it has gone."""
    try:
        with open(f"/proc/{thread}/status", errors="replace") as file:
            pairs = [line.partition(":") for line in file]
    except (FileNotFoundError, ProcessLookupError):
        return {}
    return {name: value.strip() for name, _, value in pairs}


def seccomp_filters(thread: int) -> Stack:
    """Raises OSError: ProcessLookupError if it has ended, and TimeoutError if it does not stop."""
    with ThreadPoolExecutor(1) as tracer:
        return tracer.submit(_read_stopped, thread).result()


def _read_stopped(thread: int) -> Stack:
    _ptrace(_SEIZE, thread)
    _ptrace(_INTERRUPT, thread)
    held_signal = _await_stop(thread)
    try:
        contents = _contents(thread)
    finally:
        with contextlib.suppress(ProcessLookupError):
            _ptrace(_DETACH, thread, 0, held_signal)
    return tuple(map(unpacked, contents))


def _await_stop(thread: int) -> int:
    """Gives the signal that the thread was about to take, or 0."""
    options = os.WSTOPPED | os.WEXITED | os.WNOHANG | os.WNOWAIT | _ANY_THREAD
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        try:
            change = os.waitid(os.P_PID, thread, options)
        except ChildProcessError:
            raise ProcessLookupError from None
        if change is None:
            time.sleep(_POLL_SECONDS)
        elif change.si_code == os.CLD_TRAPPED:
            is_event = change.si_status >> _EVENT_SHIFT
            return 0 if is_event else change.si_status
        else:
            raise ProcessLookupError
    raise TimeoutError(errno.ETIMEDOUT, f"it did not pause within {_PATIENCE_SECONDS} seconds")


def _contents(thread: int) -> list[bytes]:
    contents = []
    for index in itertools.count():
        try:
            count = _ptrace(_GET_FILTER, thread, index)
        except FileNotFoundError:
            break
        content = ctypes.create_string_buffer(count * SOCK_FILTER.size)
        _ptrace(_GET_FILTER, thread, index, ctypes.addressof(content))
        contents.append(content.raw)
    return contents


def _ptrace(request: int, thread: int, address: int = 0, data: int = 0) -> int:
    return checked(LIBC.ptrace(request, thread, address, data))
