"""Reads the system calls in a log, or in one line of it."""

import re
from collections.abc import Iterator

from bpfdbg.errors import BpfdbgError, abridged, quoted
from bpfdbg.seccomp.logs import audit, strace
from bpfdbg.seccomp.logs.arguments import ArgumentReader
from bpfdbg.seccomp.logs.calls import NONE_TOLD, LoggedCall, LogLine, LogOptions
from bpfdbg.seccomp.signatures import widths

MAX_LOG_SIZE = 64 << 20
_MOST_NAMES = 5
_LONGEST_NAME = 60
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")


def is_log_line(text: str) -> bool:
    """A faulty one counts too. `getpid (1)` and `ioctl 0 (1<<4)` do not."""
    return bool(_is_from_strace(text) or audit.RECORD.search(text) or re.match(r"\s*(?:type=|---|\+\+\+)", text))


def is_surely_a_log(text: str) -> bool:
    """For a text that comes without a command. strace's line with a filter in it is meant as a program."""
    first = text.strip().partition("\n")[0]
    is_traced = _is_from_strace(first) and ") = " in " ".join(first.split())
    return (is_traced or bool(audit.RECORD.search(first))) and "filter=" not in text


def _is_from_strace(text: str) -> bool:
    return bool(strace.CALL.match(text) or strace.SIGSYS.match(text))


def read_log(text: str, file: str, options: LogOptions) -> list[LoggedCall]:
    """At least one call, or an error. `file` is empty for typed text."""
    texts = _COLOURS.sub("", text).split("\n")

    def lines() -> Iterator[LogLine]:
        return (LogLine(file, number, each) for number, each in enumerate(texts, 1))

    reader = ArgumentReader(options.defined)
    # A traced program may itself read or write audit records.
    if any(audit.RECORD.search(each) and not _is_from_strace(each) for each in texts if "=" in each):
        calls = audit.read_audit(lines(), options)
    else:
        calls = strace.StraceReader(options, reader).read(lines())
    if not calls:
        raise _nothing_found(next((line for line in lines() if line.text.strip()), None), file)
    if reader.unknown:
        listed = abridged([name[:_LONGEST_NAME] for name in reader.unknown], _MOST_NAMES)
        options.warn(
            f"arguments with {listed} count as untold, for want of their values; "
            "`define NAME VALUE` gives one, and `strace -X raw` prints numbers"
        )
    return calls


def _nothing_found(first: LogLine | None, file: str) -> BpfdbgError:
    subject = file or "the text"
    if first is None:
        return BpfdbgError(f"{subject} is empty")
    remedy = "give strace's output, or SECCOMP records (type=1326) of the audit or kernel log"
    if first.text.startswith("% time"):
        remedy = "this is strace's summary; trace again without -c"
    return first.error(0, f"found no system call in {file or quoted(first.text.strip())}", remedy)


def untold_in(calls: list[LoggedCall]) -> str:
    """Says which of the calls' arguments are missing; nothing if none are."""
    lacking = [(call, untold) for call in calls if (untold := _untold(call))]
    if not lacking:
        return ""
    if len(calls) == 1:
        call, untold = lacking[0]
        names = [f"args[{index}]" for index in untold]
        listed = "any of the arguments" if call.arguments == NONE_TOLD else ", ".join(names)
        return f"the log does not tell {listed}; 0 stands in"
    return f"the log does not tell some arguments of {len(lacking):,} of its {len(calls):,} calls; 0 stands in"


def _untold(call: LoggedCall) -> list[int]:
    """The indexes of its missing arguments. A call that is not in the table ends with the last that is told."""
    declared = widths(call.architecture.call_name(call.number) or "", call.architecture)
    told = [index for index, value in enumerate(call.arguments) if value is not None]
    count = max(told, default=len(call.arguments)) if declared is None else len(declared)
    return [index for index in range(count) if index not in told]
