"""bpf_dbg's own files: ~/.bpf_dbg_history, a plain line per command, and the readline settings in ~/.bpf_dbg_init."""

import contextlib
import os
import re
from collections.abc import Iterable

from prompt_toolkit.history import History

_MOST_READ = 4 << 20
"""Of a longer history only the end is read. The file itself is never cut."""


def _read(path: str) -> str:
    if not os.path.isfile(path):
        return ""
    try:
        with open(path, "rb") as file:
            start = max(0, os.fstat(file.fileno()).st_size - _MOST_READ)
            file.seek(start)
            text = file.read().decode("utf-8-sig", errors="replace")
    except OSError:
        return ""
    return text.partition("\n")[2] if start else text


class PlainHistory(History):
    """Each line is appended as it is entered, in one write, so that two shells at once lose nothing."""

    def __init__(self) -> None:
        super().__init__()
        self._path = os.path.expanduser("~/.bpf_dbg_history")

    def load_history_strings(self) -> Iterable[str]:
        lines = (line.rstrip("\r") for line in _read(self._path).split("\n"))
        return [line for line in lines if line.strip()][::-1]

    def store_string(self, string: str) -> None:
        """An entry of several lines does not fit the format; the shell stores what it can of it."""
        if "\n" in string:
            return
        with contextlib.suppress(OSError), open(self._path, "a+b", 0, opener=_private) as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
            unfinished = file.read(1) not in (b"", b"\n")
            file.write(b"\n" * unfinished + string.encode(errors="replace") + b"\n")


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def editing_mode() -> str | None:
    modes = re.findall(
        r"(?im)^[ \t]*set[ \t]+editing-mode[ \t]+(vi|emacs)\b", _read(os.path.expanduser("~/.bpf_dbg_init"))
    )
    return modes[-1].lower() if modes else None
