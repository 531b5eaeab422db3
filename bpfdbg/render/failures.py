"""Notes, and an error with the source line that it is about."""

from collections.abc import Iterator

from bpfdbg.errors import BpfdbgError, Place
from bpfdbg.render.folding import folded
from bpfdbg.text.styled import Line, Screen, printable, width

_EXCERPT = 100
_INDENT = "    "
_CUT = "..."


def failure(error: BpfdbgError, where: str, screen: Screen) -> Iterator[Line]:
    """`where` is the script line, if any."""
    yield from message("fail", f"{where}: " if where else "error: ", str(error), screen)
    if error.at and error.at.text.strip():
        room = screen.columns - len(_INDENT) - 2 * len(_CUT) - 1 if screen.is_terminal else _EXCERPT
        yield from _excerpt(error.at, min(max(room, 2), _EXCERPT))


def message(style: str, opening: str, text: str, screen: Screen) -> Iterator[Line]:
    """Later lines, such as a compiler's, are indented, so that none can pass for a message of its own."""
    first, *rest = text.split("\n")
    yield from folded([(style, opening), ("", first)], screen)
    for line in rest:
        yield from folded(_INDENT + line, screen)


def _excerpt(place: Place, size: int) -> Iterator[Line]:
    """That many characters of the line, around a caret."""
    column = place.column - 1
    start = max(0, column - size // 2)
    text = place.text.replace("\t", " ")
    before = text[start:column]
    after = text[column : start + size]
    if start > 0:
        before = _CUT + before
    if len(text) > start + size:
        after += _CUT
    yield _INDENT + before + after
    yield [("", _INDENT + " " * width(printable(before))), ("fail", "^")]
