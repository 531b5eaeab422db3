"""Pausing a long listing after each screenful. Lines are made only as they are shown, so leaving early is free."""

import os
import sys
from collections.abc import Iterable, Iterator

from prompt_toolkit.input import create_input

from bpfdbg.render.styled import Line, Screen, plain, width

_QUESTION = "-- more: Space for a page, Enter for a line, a for all, q to stop --"


def paged(lines: Iterable[Line], screen: Screen) -> Iterator[Line]:
    page = max(screen.rows - 2, 1)
    room: float = page
    for line in lines:
        room -= max(-(-width(plain(line).expandtabs()) // screen.columns), 1)
        if room < 0:
            key = _ask(screen)
            if key in (b"", b"q", b"Q", b"\x03", b"\x04", b"\x1b"):
                return
            room = float("inf") if key == b"a" else 0 if key in (b"\r", b"\n", b"j", b"\x1b[B") else page
        yield line


def _ask(screen: Screen) -> bytes:
    with create_input().raw_mode():
        print(_QUESTION[: screen.columns - 1], end="", flush=True)
        key = os.read(sys.stdin.fileno(), 1)
        if key == b"\x1b" and _more_typed():
            key += os.read(sys.stdin.fileno(), 8)
    print("\r\x1b[K", end="", flush=True)
    return key


def _more_typed() -> bool:
    import select

    return bool(select.select([sys.stdin], [], [], 0.02)[0])
