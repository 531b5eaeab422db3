"""Breaking a styled line between its words, where a terminal would break it within one."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping

from bpfdbg.text.styled import Fragment, Line, Screen, fragments, plain, printable, width

_HANG = 2
_COMMENT_BELOW = 8


def folded(line: Line, screen: Screen, indent: int | None = None) -> Iterator[Line]:
    """Only for a terminal, and a word that is wider than that stays whole.

    Later rows start at `indent`, or else a little further in than the first.
    """
    whole = plain(line)
    if not screen.is_terminal or width(whole.expandtabs()) <= screen.columns:
        yield line
        return
    if indent is None:
        indent = len(whole) - len(whole.lstrip()) + _HANG
    indent = min(indent, screen.columns // 2)
    parts = [(style, _visible(text)) for style, text in fragments(line)]
    rows = _rows("".join(text for _, text in parts), screen.columns - 1, indent)
    for index, row in enumerate(rows):
        yield [("", " " * indent if index else ""), *_within(parts, row)]


def folded_rows(lines: Iterable[Line], indent: int | None = None) -> Callable[[Screen], Iterator[Line]]:
    """For an Answer that is a listing, but is there to be read rather than copied."""

    def on(screen: Screen) -> Iterator[Line]:
        for line in lines:
            yield from folded(line, screen, indent) if screen.is_terminal else [line]

    return on


def with_folded_comment(line: Line, screen: Screen) -> Iterator[Line]:
    """A line of a listing. Each later row is a comment too, so that a copy of the listing still loads."""
    *code, (style, comment) = fragments(line) or [("", "")]
    whole = plain(line).expandtabs()
    if not screen.is_terminal or style != "comment" or width(whole) <= screen.columns:
        yield line
        return
    gap, semicolon, words = comment.partition(";")
    column = width((plain(code) + gap).expandtabs())
    if code and column > screen.columns * 2 // 3:  # too little room beside the code
        yield code
        code = []
        column = _COMMENT_BELOW
        gap = " " * column
    room = screen.columns - 1 - column - len("; ")
    text = _visible(words.strip())
    for row in _rows(text, room, 0):
        yield [*code, ("comment", f"{gap}{semicolon} {text[row.start : row.stop]}")]
        code = []
        gap = " " * column


def named_rows(rows: Mapping[str, str], screen: Screen) -> Iterator[Line]:
    """Names, with their texts in a column."""
    indent = max(map(len, rows)) + len(": ")
    for name, text in rows.items():
        yield from folded([("title", f"{name}:".ljust(indent)), ("", text)], screen, indent)


def _visible(text: str) -> str:
    """A no-break space stays one, so that no row ends at it."""
    pieces = text.replace("\t", " ").split("\N{NO-BREAK SPACE}")
    return "\N{NO-BREAK SPACE}".join(map(printable, pieces))


def _rows(text: str, columns: int, indent: int) -> Iterator[range]:
    """The characters of each."""
    start = 0
    end = 0
    room = columns
    for word in re.finditer("[^ ]+", text):
        if end > start and width(text[start : word.end()]) > room:
            yield range(start, end)
            start = word.start()
            room = columns - indent
        end = word.end()
    yield range(start, end)


def _within(parts: list[Fragment], row: range) -> Iterator[Fragment]:
    offset = 0
    for style, text in parts:
        yield style, text[max(row.start - offset, 0) : max(row.stop - offset, 0)]
        offset += len(text)
