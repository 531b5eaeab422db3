"""A system call as far as a log tells it, and what the readers of logs share."""

import re
from collections.abc import Callable
from typing import NamedTuple

from bpfdbg.errors import BpfdbgError, Place, Warn, quoted, suggestion
from bpfdbg.seccomp.architectures import (
    ARCHITECTURES,
    Architecture,
    architecture_for,
    architecture_named,
    host_architecture,
)
from bpfdbg.seccomp.data import MAX_ARGUMENTS

NONE_TOLD = (None,) * MAX_ARGUMENTS
_OLDER_NAMES = {"pread": "pread64", "pwrite": "pwrite64", "fadvise": "fadvise64", "fstatat": "newfstatat"}
_OTHER_NAMES = {"armeb": "arm"}  # what ausearch calls AUDIT_ARCH_ARM, which is little-endian


class LoggedCall(NamedTuple):
    line: int
    architecture: Architecture
    number: int
    arguments: tuple[int | None, ...] = NONE_TOLD
    """All six, with None for one that the log does not tell. A negative one may or may not fill its register."""
    pointer: int | None = None
    action: int | None = None
    """What the kernel's filter returned, without its data."""


class LogLine(NamedTuple):
    file: str
    number: int
    text: str

    def error(self, offset: int, problem: str, remedy: str = "") -> BpfdbgError:
        return BpfdbgError(problem, at=Place(self.file, self.number, offset + 1, self.text), remedy=remedy)


class LogOptions(NamedTuple):
    architecture: Architecture | None
    """The one that the user gave, for lines that do not say."""
    defined: Callable[[str], int | None]
    """The value that the user gave a constant."""
    warn: Warn

    @property
    def assumed_architecture(self) -> Architecture:
        return self.architecture or host_architecture()


def number_of(name: str, architecture: Architecture, line: LogLine, offset: int) -> int:
    calls = architecture.system_calls()
    for spelling in (name, _OLDER_NAMES.get(name, name)):
        if spelling in calls:
            return calls[spelling]
    elsewhere = next((each for each in ARCHITECTURES if name in each.system_calls()), None)
    remedy = f"if the log is from {elsewhere.name}, add arch={elsewhere.name}" if elsewhere else suggestion(name, calls)
    raise line.error(offset, f"{architecture.name} has no system call {quoted(name)}", remedy)


def architecture_in(word: str, line: LogLine, offset: int) -> Architecture:
    """By its AUDIT_ARCH value in hexadecimal, or by its name."""
    if audit := re.fullmatch(r"(?:0x|unknown-[-a-z]+\()?([0-9a-fA-F]{1,8})\)?", word):
        return architecture_for(int(audit[1], 16))
    try:
        return architecture_named(_OTHER_NAMES.get(word, word))
    except BpfdbgError as error:
        raise line.error(offset, error.message, error.remedy) from None
