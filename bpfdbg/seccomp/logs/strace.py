"""strace's lines, with whatever its options put before and after a call.

A call counts where it starts. Its later arguments may come on a line that resumes it, and on a terminal the traced
program's own output may break the line anywhere.
"""

import re
from collections.abc import Iterable

from bpfdbg.seccomp.architectures import ARCHITECTURES, X32, Architecture, is_call_anywhere
from bpfdbg.seccomp.logs.arguments import ArgumentReader
from bpfdbg.seccomp.logs.calls import LoggedCall, LogLine, LogOptions, architecture_in, number_of
from bpfdbg.seccomp.logs.registers import in_registers, split_arguments

_LEADER = r"""(?x) \s*+
    (?: \[pid\s++(?P<tagged>\d++)(?:<[^>]*+>)?\]\s*+ | (?P<pid>\d++)(?:<[^>]*+>)?\s++ )?
    (?: \d[\d:.]*+\s++ )? (?: \(\+\s*+[\d.]++\)\s++ )?     # the time, and the time since the last call
    (?: \[\s*+\d{1,7}\]\s++ )?                             # the call's number
    (?: \[(?P<pointer>[0-9a-f?]{8,16})\]\s++ )?
"""
CALL = re.compile(_LEADER + r"(?: (?P<name>[a-z_][a-z0-9_]*+)\( | <\.\.\.[ ](?P<resumed>\w++)[ ]resumed>[ ]? )")
SIGSYS = re.compile(
    _LEADER + r"---[ ]SIGSYS[ ].*?si_call_addr=(?P<address>\w+),[ ]si_syscall=(?P<call>\w+).*?si_arch=(?P<arch>\w+)"
)
_MODE = re.compile(r"Process PID=\d+ runs in (32 bit|64 bit|x32) mode")
_OWN_LINE = re.compile(_LEADER + r"(?:---[ ]|\+\+\+[ ]|strace:[ ]|>[ ]|\|[ ]|\*[ ]\d|\[[ ]Process|$)")
"""Signals, exits, messages, stack traces and dumps of data."""
_SUSPENDED = re.compile(r" ?<(?:unfinished|detached|pid changed to \d+) \.\.\.>(?:\) += \?.*)?\s*$")
_MESSAGE = re.compile(r"strace: Process \d+ (?:attached|detached).*")
_LONGEST_ENDING = 60
"""Of those two, which strace puts at the end of a line."""
_RETURNED = re.compile(r"\) +=(?: |$)")
_NUMBERED = re.compile(r"syscall_(0x[0-9a-f]{1,8}|[0-9]{1,9})")


class _Entry:
    """A call whose text may still grow."""

    def __init__(self, line: LogLine, leader: re.Match[str], name: str, architecture: Architecture) -> None:
        self.line = line
        self.leader = leader
        self.name = name
        self.architecture = architecture
        self.text = ""
        """Its arguments."""
        self.is_whole = True
        """Nothing of its text is missing, or mixed with the program's output."""


class StraceReader:
    def __init__(self, options: LogOptions, reader: ArgumentReader) -> None:
        self._options = options
        self._reader = reader
        self._entries: list[_Entry | LoggedCall] = []
        self._suspended: dict[str, _Entry] = {}
        self._latest: dict[str, str] = {}
        """The name of each process's last call."""
        self._architecture = options.assumed_architecture
        """strace announces every change of it from one line to the next."""
        self._broken: _Entry | None = None
        """The call whose line has not come to its end."""
        self._strange: list[int] = []
        """The numbers of the lines that are not strace's."""

    def read(self, lines: Iterable[LogLine]) -> list[LoggedCall]:
        for line in lines:
            self._take(line)
        if self._broken and len(self._entries) == 1:
            self._refuse_broken()
        if self._broken:
            self._options.warn(f"the log is cut short in line {self._broken.line.number}")
        if self._strange and self._entries:
            count = len(self._strange)
            self._options.warn(f"lines that are no calls are skipped ({count:,}), from line {self._strange[0]} on")
        return [self._call(each) if isinstance(each, _Entry) else each for each in self._entries]

    def _take(self, line: LogLine) -> None:
        if mode := _MODE.search(line.text):
            self._change_mode(mode[1])
        start = CALL.match(line.text)
        if start and start["resumed"]:
            self._resume(line, start)
        elif start and self._is_call(line, start["name"]):
            self._refuse_broken()
            self._extend(self._begin(line, start, start["name"]), line.text[start.end() :])
        elif signal := SIGSYS.match(line.text):
            self._take_signal(line, signal)
        elif self._broken:
            self._extend(self._broken, line.text)
        elif not _OWN_LINE.match(line.text):
            self._strange.append(line.number)

    def _is_call(self, line: LogLine, name: str) -> bool:
        """The program's own output may look much like one."""
        if name in self._architecture.system_calls() or _NUMBERED.fullmatch(name):
            return self._broken is None or bool(_RETURNED.search(line.text) or _SUSPENDED.search(line.text))
        return self._broken is None and (bool(_RETURNED.search(line.text)) or is_call_anywhere(name))

    def _refuse_broken(self) -> None:
        if self._broken:
            problem = f"the arguments of {self._broken.name} are never closed"
            raise self._broken.line.error(self._broken.leader.end() - 1, problem, "give the whole line")

    def _change_mode(self, mode: str) -> None:
        machine = self._options.assumed_architecture.machine
        narrow = [each for each in ARCHITECTURES if each.machine == machine and each.register_bits == 32]
        if mode == "x32":
            self._architecture = X32
        else:
            self._architecture = narrow[0] if mode == "32 bit" and narrow else machine

    def _begin(self, line: LogLine, leader: re.Match[str], name: str) -> _Entry:
        entry = _Entry(line, leader, name, self._architecture)
        self._entries.append(entry)
        self._latest[_pid(leader)] = name
        return entry

    def _extend(self, entry: _Entry, text: str) -> None:
        tail = max(len(text) - _LONGEST_ENDING, 0)
        suspended = _SUSPENDED.search(text, tail)
        message = _MESSAGE.search(text, tail)
        ending = suspended or message
        if entry.is_whole:
            entry.text += text[: ending.start()] if ending else text
        if suspended:
            self._suspended[_pid(entry.leader)] = entry
        is_over = bool(suspended or _RETURNED.search(text)) or (entry.is_whole and split_arguments(entry.text).closed)
        self._broken = None if is_over else entry
        if not is_over and not message and entry.is_whole:  # the last argument may hold the program's own output
            entry.is_whole = False
            entry.text = entry.text.rpartition(",")[0] + ","

    def _resume(self, line: LogLine, leader: re.Match[str]) -> None:
        """While it traces only one process, strace does not say which."""
        name = leader["resumed"]
        pid = _pid(leader)
        waiting = [each for each, entry in self._suspended.items() if entry.name == name]
        if pid not in waiting and waiting and (not pid or "" in waiting or name == "execve"):
            pid = "" if "" in waiting else waiting[-1]
        if pid in waiting:
            entry = self._suspended.pop(pid)
        else:
            entry = self._begin(line, leader, name)
            entry.is_whole = False
        self._extend(entry, line.text[leader.end() :])

    def _take_signal(self, line: LogLine, signal: re.Match[str]) -> None:
        """It names the call that was trapped, which is news if strace did not show that."""
        name = signal["call"].removeprefix("__NR_")
        if self._latest.get(_pid(signal)) == name or _NUMBERED.fullmatch(self._latest.get(_pid(signal), "")):
            return
        architecture = architecture_in(signal["arch"].removeprefix("AUDIT_ARCH_"), line, signal.start("arch"))
        number = self._reader.value(name, architecture) if name[:1].isdigit() else None
        if number is None or number >> 32:
            number = number_of(name, architecture, line, signal.start("call"))
        pointer = self._reader.value(signal["address"], architecture)
        self._entries.append(LoggedCall(line.number, architecture, number, pointer=pointer))

    def _call(self, entry: _Entry) -> LoggedCall:
        architecture = entry.architecture
        if numbered := _NUMBERED.fullmatch(entry.name):
            number = int(numbered[1], 16 if "x" in numbered[1] else 10)
        else:
            number = number_of(entry.name, architecture, entry.line, entry.line.text.find(entry.name))
        arguments = in_registers(entry.name, split_arguments(entry.text).texts, architecture, self._reader)
        printed = entry.leader["pointer"] or "?"
        pointer = None if "?" in printed else int(printed, 16)
        return LoggedCall(entry.line.number, architecture, number, arguments, pointer)


def _pid(leader: re.Match[str]) -> str:
    return leader["tagged"] or leader["pid"] or ""
