"""Runs a command under strace, and takes the last classic filter that the kernel accepted from it or its children.

No shell sees its arguments. It reads nothing, its output goes to standard error, and all of it has ended on return.
"""

import contextlib
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from typing import BinaryIO

from bpfdbg import files
from bpfdbg.capture.attach import ATTACH_POINTS, SYSTEM_CALLS
from bpfdbg.capture.interrupts import uninterrupted
from bpfdbg.classic.forms.reading import read_program
from bpfdbg.classic.processes.sockets import SocketKind
from bpfdbg.classic.processes.source import Holder, TakenFilter
from bpfdbg.classic.processes.threads import status_of
from bpfdbg.errors import BpfdbgError, Warn, quoted
from bpfdbg.text.styled import counted

_CALLS = "/^(seccomp|prctl|setsockopt|socket|socketpair|accept4?|execve|clone3?|v?fork)$"
# Follow children, keep quiet, print whole arrays, name sockets by inode, and log only calls that succeed.
_OPTIONS = ("-f", "-qq", "-v", "-y", "-z", "-e", "signal=none", "-e", f"trace={_CALLS}", "-e", "abbrev=execve")
_STANDARD_ERROR = 2
_TICK_SECONDS = 0.1
_PATIENCE_SECONDS = 1
_GRACE_SECONDS = 1
_CALL = re.compile(r"(?P<pid>\d+) +(?P<name>\w+)\((?P<arguments>.*)\) += (?P<result>\d+)")
_INODE = re.compile(r"<socket:\[(\d+)\]>")
_FILTER = re.compile(r"\{len=\d+, filter=\[.*\]\}")


def last_filter(words: list[str], warn: Warn, announce: Warn) -> TakenFilter:
    """Ctrl-C ends the command. If it has attached a filter by then, that is no failure: a server never ends.

    `announce` tells the user at once, while the command runs.
    """
    name = os.path.basename(words[0])
    if shutil.which(words[0]) is None:
        raise BpfdbgError(f"there is no command {quoted(words[0], 200)} that can be run")
    strace = shutil.which("strace")
    if strace is None:
        raise BpfdbgError("`load command` needs strace", remedy="install the strace package")
    try:
        with tempfile.NamedTemporaryFile(prefix="bpfdbg-") as file, open(file.name, "rb") as reading:
            log = _StraceLog(reading)
            status = _run([strace, *_OPTIONS, "-o", file.name, "--", *words], log, name, announce)
    except OSError as error:
        raise files.cannot("run", "strace", error) from None
    if log.last is None:
        if status is None:
            raise KeyboardInterrupt
        raise _nothing_attached(name, status, log)
    if status != 0:
        warn(f"{name} {_ending(status)}, and might otherwise have attached more")
    text, holder = log.last
    if log.filters > 1:
        is_stacked = holder.attach is SYSTEM_CALLS and log.seccomp_filters > 1
        aside = "; earlier seccomp filters may overrule it, and `load process` can join them" if is_stacked else ""
        warn(f"{name} attached {log.filters} filters, and this is the last{aside}")
    return TakenFilter(read_program(text, warn=warn), name, holder)


def _ending(status: int | None) -> str:
    if status is None:
        return "was ended by Ctrl-C"
    return f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"


def _nothing_attached(name: str, status: int, log: "_StraceLog") -> BpfdbgError:
    if not log.pids:
        remedy = "its own message says why; it must be version 5.2 or later, and be allowed to use ptrace"
        return BpfdbgError(f"strace could not run {name}", remedy=remedy)
    if log.attached_ebpf:
        return BpfdbgError(f"{name} attached only eBPF", remedy="`load bpf` reads its object")
    return BpfdbgError(f"{name} {_ending(status)}, and had attached no filter")


def _run(arguments: list[str], log: "_StraceLog", name: str, announce: Warn) -> int | None:
    """Gives the command's exit status, or None after Ctrl-C."""
    strace = None
    try:
        with uninterrupted():
            strace = subprocess.Popen(
                arguments, stdin=subprocess.DEVNULL, stdout=_STANDARD_ERROR, start_new_session=True
            )
        announced = None
        while not _ends_within(strace, _PATIENCE_SECONDS):
            log.read_on()
            if log.filters != announced:
                announced = log.filters
                announce(f"{name} is still running, and has attached {counted(announced, 'filter')}; Ctrl-C ends it")
        return strace.returncode
    except KeyboardInterrupt:
        return None
    finally:
        with uninterrupted():
            if strace:
                _end_all(strace, log)
            log.read_on()


def _ends_within(strace: "subprocess.Popen[bytes]", seconds: float) -> bool:
    with contextlib.suppress(subprocess.TimeoutExpired):
        strace.wait(seconds)
    return strace.returncode is not None


def _end_all(strace: "subprocess.Popen[bytes]", log: "_StraceLog") -> None:
    """strace ends when all that it traces have, even those that have left its session."""
    for ending in (signal.SIGTERM, signal.SIGKILL):
        signalled: set[int] = set()
        deadline = time.monotonic() + _GRACE_SECONDS
        while strace.poll() is None and time.monotonic() < deadline:
            log.read_on()
            for pid in log.pids - signalled:
                if status_of(pid).get("TracerPid") == str(strace.pid):  # or the id has passed to another process
                    signalled.add(pid)
                    with contextlib.suppress(ProcessLookupError, PermissionError):
                        os.kill(pid, ending)
            _ends_within(strace, _TICK_SECONDS)
    if strace.poll() is None:
        os.killpg(strace.pid, signal.SIGKILL)
        strace.wait()


class _StraceLog:
    """What the calls logged so far add up to."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._unfinished = b""
        self._sockets: dict[str, SocketKind] = {}
        self.pids: set[int] = set()
        self.filters = 0
        self.seccomp_filters = 0
        self.attached_ebpf = False
        self.last: tuple[str, Holder] | None = None
        """The last filter, as strace prints it."""

    def read_on(self) -> None:
        with uninterrupted():
            *lines, self._unfinished = (self._unfinished + self._file.read()).split(b"\n")
            for line in lines:
                if call := _CALL.match(line.decode(errors="replace")):
                    self._take(call)

    def _take(self, call: re.Match[str]) -> None:
        name = call["name"]
        arguments = call["arguments"]
        inodes = _INODE.findall(call.string)
        self.pids.add(int(call["pid"]))
        if name in ("clone", "clone3", "fork", "vfork"):
            self.pids.add(int(call["result"]))
        elif name in ("socket", "socketpair"):
            self._sockets |= dict.fromkeys(inodes, _kind_made_by(arguments))
        elif name in ("accept", "accept4") and inodes and inodes[0] in self._sockets:
            self._sockets[inodes[-1]] = self._sockets[inodes[0]]
        elif name == "setsockopt":
            self._take_option(arguments, self._sockets.get(inodes[0]) if inodes else None)
        elif name in ("seccomp", "prctl") and "MODE_FILTER," in arguments and _is_installed(call):
            self.seccomp_filters += 1
            self._take_filter(arguments, Holder("seccomp filter", SYSTEM_CALLS))

    def _take_option(self, arguments: str, kind: SocketKind | None) -> None:
        if "SO_ATTACH_FILTER," in arguments:
            self._take_filter(arguments, kind.holder if kind else Holder("filter on a socket of unknown kind", None))
        elif "SO_ATTACH_REUSEPORT_CBPF," in arguments:
            self._take_filter(arguments, Holder("filter of a reuseport group", ATTACH_POINTS["reuseport"]))
        elif re.search(r"SO_ATTACH_(BPF|REUSEPORT_EBPF),", arguments):
            self.attached_ebpf = True

    def _take_filter(self, arguments: str, holder: Holder) -> None:
        """If strace could not read it, its address stands in, of which the reader of programs complains."""
        found = _FILTER.search(arguments)
        self.filters += 1
        self.last = (found[0] if found else arguments, holder)


def _is_installed(call: re.Match[str]) -> bool:
    """A result above 0 is a descriptor if a listener was asked for, and else a thread that could not follow suit."""
    return call["result"] == "0" or "NEW_LISTENER" in call["arguments"]


def _kind_made_by(arguments: str) -> SocketKind:
    family, type_and_flags, protocol = arguments.split(", ")[:3]
    number = 0 if protocol == "0" else getattr(socket, protocol, -1)
    return SocketKind(family, type_and_flags.split("|")[0], number)
