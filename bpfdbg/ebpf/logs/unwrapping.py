"""Turns whatever was pasted into the rows that the kernel wrote.

A row may keep a margin, such as a time stamp or a loader's name: its readers search it, and do not match its start.
"""

import re

from bpfdbg.text.cleanup import plain
from bpfdbg.text.source import unix_lines

MAX_ROW = 4000
"""A state with every register and stack slot fits in this. The rest of a longer row is dropped."""

_ESCAPED_LOG = re.compile(r"\\n(?:\\++t| )*+(?:[0-9]++: |R[0-9]|invalid |processed |; )")
_ESCAPE = re.compile(r"""\\(?:u([0-9a-fA-F]{4})|([\\"'/nrt]))""")
_CHARACTERS = {"n": "\n", "r": "", "t": " "}
_MAX_LAYERS = 3
_FIELD = re.compile(r'\bmsg="((?:[^"\\]|\\.)*+)"|"(?:msg|log|message|MESSAGE)": ?"((?:[^"\\]|\\.)*+)"')
# Where a log that lost its line ends had them. A line that looks back at an instruction stays whole.
_JOINT = re.compile(
    r"(?<!before) (?=[0-9]++: \([0-9a-f]{2}\) |from [0-9]++ to [0-9]++:|processed [0-9]|last_idx |regs=)"
)
_TWO_INSTRUCTIONS = re.compile(r": \([0-9a-f]{2}\) .*?: \([0-9a-f]{2}\) ")


def log_rows(text: str) -> list[str]:
    rows = []
    for row in plain(unix_lines(text)).split("\n"):
        for part in _unescaped(row).split("\n"):
            pieces = _JOINT.split(part) if _TWO_INSTRUCTIONS.search(part[:MAX_ROW]) else [part]
            rows += [piece[:MAX_ROW].strip() for piece in pieces]
    return [row for row in rows if row]


def _unescaped(row: str) -> str:
    """A whole log may be one string in JSON, Go or Rust, and a row may be a field of a structured log."""
    if '"' in row and not _ESCAPED_LOG.search(row) and (field := _FIELD.search(row)):
        message = _ESCAPE.sub(_character, field[1] or field[2] or "")
        later_fields = row[field.end() :]
        return message + later_fields if "err" in later_fields else message  # an error field may hold the complaint
    for _ in range(_MAX_LAYERS):  # a string inside a string has its backslashes doubled
        if "\\\\n" in row and "\n" not in row and _ESCAPED_LOG.search(row):
            row = row.replace("\\\\", "\\")
    return _ESCAPE.sub(_character, row) if _ESCAPED_LOG.search(row) else row


def _character(escape: re.Match[str]) -> str:
    if escape[1]:
        code = int(escape[1], 16)
        return chr(code) if code < 0x80 else "?"
    return _CHARACTERS.get(escape[2], escape[2])
