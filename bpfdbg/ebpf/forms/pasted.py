"""What the readers of text share: its rows, what gets pasted around a program, and the notes of source lines."""

import re
from collections.abc import Iterator

from bpfdbg.ebpf.program import Line
from bpfdbg.errors import BpfdbgError
from bpfdbg.text.source import SourceText, blank

_ROW = re.compile(r"\S[^\n]*")
_SURROUNDING = re.compile(
    r"```|~~~|[$\u276f\u279c](?: |$)|% (?:cat|clang|llvm|sudo)\b"
    r"|(?:\(\S++\) )?\[?[\w.-]++@[\w.-]++[: ][^$#\n]*+[$#](?: |$)"
)
_SOURCE_LINES = (
    re.compile(r";(?P<text>.*) @ (?P<file>\S+):(?P<number>[0-9]{1,9})"),  # Linux 6.9 and later
    re.compile(r";(?P<text>.*) \[file:(?P<file>\S++) line_num:(?P<number>[0-9]{1,9})(?: line_col:[0-9]++)?\]"),
    re.compile(r"; (?P<text>)(?P<file>[^\s:]++):(?P<number>[0-9]{1,9})"),  # llvm-objdump -l
)
_MAX_NOTE = 2000


def rows(text: str) -> Iterator[tuple[int, str]]:
    """Each line that is not empty, without its margins, and where that starts."""
    for found in _ROW.finditer(text):
        yield found.start(), found[0].rstrip()


def is_surrounding(row: str) -> bool:
    """Whether it is a shell's prompt or a code fence."""
    return bool(_SURROUNDING.match(row))


def without_surroundings(source: SourceText) -> SourceText:
    return source.with_text(_ROW.sub(lambda row: blank(row[0]) if is_surrounding(row[0]) else row[0], source.text))


def source_line(comment: str) -> Line | None:
    """The place in the source that a comment names, if it names one."""
    if len(comment) > _MAX_NOTE:
        return None
    for pattern in _SOURCE_LINES:
        if found := pattern.fullmatch(comment):
            return Line(found["file"], int(found["number"]), text=found["text"].strip())
    return None


def stray_row(source: SourceText, at: int) -> BpfdbgError:
    problem = "this is no part of a listing, but instructions come before and after it"
    return source.error(at, problem, "paste one whole listing")
