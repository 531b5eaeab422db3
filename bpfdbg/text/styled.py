"""Lines of styled text, and the one place where any text is made safe for a terminal.

A style is a key of STYLES, or a highlighter. Colour only ever repeats what the characters say, so nothing is lost
without it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

Highlighter = Callable[[str], Iterable[tuple[str, str]]]
"""Splits a text into parts, each with a key of STYLES."""
Fragment = tuple[str | Highlighter, str]
"""A style and its text."""
Line = str | Sequence[Fragment]

STYLES = {
    "title": "1",
    "dim": "90",
    "label": "33",
    "mnemonic": "1;34",
    "number": "36",
    "register": "35",
    "comment": "90",
    "current": "1;32",
    "marked": "1;7",
    "changed": "1;33",
    "pass": "1;32",
    "fail": "1;31",
    "note": "33",
}


class Screen(NamedTuple):
    columns: int = 80
    rows: int = 24
    is_terminal: bool = False


class Answer(NamedTuple):
    """A command's result in both its forms. Only one is ever used, so either may hold generators."""

    lines: Iterable[Line] | Callable[[Screen], Iterable[Line]] = ()
    fields: Mapping[str, object] | Callable[[], Mapping[str, object]] = dict
    is_listing: bool = False
    """Worth paging when it is long."""
    confirmation: Callable[[], str] | None = None
    """What a command that is silent in scripts says at the prompt."""


def text_answer(lines: Iterable[Line], **fields: object) -> Answer:
    """An answer whose JSON form carries the text itself."""
    return Answer(lines, lambda: {**fields, "text": "".join(plain(line) + "\n" for line in lines)}, is_listing=True)


def printable(text: str) -> str:
    """Control characters, which could drive the terminal or disguise a line, become visible escapes. Tabs stay."""
    if text.isprintable() or text.replace("\t", "").isprintable():
        return text
    return "".join(each if each.isprintable() or each == "\t" else _escaped(each) for each in text)


def _escaped(character: str) -> str:
    if 0xDC80 <= ord(character) <= 0xDCFF:  # a byte that was not text
        return f"\\x{ord(character) & 0xFF:02x}"
    return " " if character in "\xa0\u2007\u202f" else character.encode("unicode_escape").decode()


def fragments(line: Line) -> Sequence[Fragment]:
    return [("", line)] if isinstance(line, str) else line


def plain(line: Line) -> str:
    return printable(line if isinstance(line, str) else "".join([text for _, text in line]))


def coloured(line: Line) -> str:
    return "".join(f"\x1b[{STYLES[style]}m{text}\x1b[0m" if style and text else text for style, text in _lexed(line))


def _lexed(line: Line) -> Iterator[tuple[str, str]]:
    for style, text in fragments(line):
        if callable(style):
            yield from style(printable(text))
        else:
            yield style, printable(text)


def width(text: str) -> int:
    """Terminal cells, for printable text without tabs."""
    if text.isascii():
        return len(text)
    from unicodedata import category, east_asian_width

    cells = 0
    for character in text:
        is_combining = category(character) in ("Mn", "Me")
        if not is_combining:
            cells += 2 if east_asian_width(character) in "WF" else 1
    return cells


def fitted(line: Line, columns: int, pad: bool = False) -> list[Fragment]:
    """Cut to that many cells, with an ellipsis if anything was cut."""
    parts = [(style, printable(text[: 4 * columns]).replace("\t", " ")) for style, text in fragments(line)]
    total = sum(width(text) for _, text in parts)
    if total <= columns:
        return [*parts, ("", " " * (columns - total))] if pad else parts
    kept: list[Fragment] = []
    room = columns - 1
    for style, text in parts:
        whole = width(text) <= room
        while width(text) > room:
            text = text[: min(len(text) - 1, room)]
        kept.append((style, text))
        room -= width(text)
        if not whole:
            break
    return [*kept, ("dim", "…" + " " * room)]


def cropped(lines: Iterable[Line]) -> Callable[[Screen], Iterable[Line]]:
    """The rows of a table, which on a terminal are cut rather than wrapped."""
    return lambda screen: (fitted(line, screen.columns) for line in lines) if screen.is_terminal else lines


def wrapped(text: str, columns: int, first: str = "", later: str = "") -> list[str]:
    import textwrap

    return textwrap.wrap(text, max(columns, 20), initial_indent=first, subsequent_indent=later, break_on_hyphens=False)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
