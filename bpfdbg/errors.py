"""Expected failures. Each carries its cause, its place and, where there is one, a remedy."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

_LONGEST_WORD = 60

Warn = Callable[[str], None]
"""Receives what the user should know but that stops nothing."""


def ignore(message: str) -> None:
    """Drops a warning."""


class Place(NamedTuple):
    """A spot in a text. Lines and columns count from 1; `text` is that whole line."""

    file: str
    line: int
    column: int
    text: str

    def __str__(self) -> str:
        if self.file:
            return f"{self.file}:{self.line}:{self.column}"
        return f"line {self.line}, column {self.column}"


class BpfdbgError(Exception):
    """Bad input or an impossible request: anything that is not a bug in bpfdbg."""

    def __init__(self, message: str, *, at: Place | None = None, remedy: str = "") -> None:
        super().__init__(message)
        self.message = message
        self.at = at
        self.remedy = remedy
        self.fields: dict[str, object] = {}
        """What a JSON answer says besides the message."""

    def __str__(self) -> str:
        place = f"{self.at}: " if self.at else ""
        remedy = f"; {self.remedy}" if self.remedy else ""
        return place + self.message + remedy


class MissingExtraError(BpfdbgError):
    """A feature needs a package that the plain install leaves out."""

    def __init__(self, feature: str, package: str, extra: str) -> None:
        super().__init__(
            f"{feature} needs the {package} package",
            remedy=f"run `pip install {package}`, or install bpfdbg with its [{extra}] extra",
        )


def quoted(text: str, limit: int = _LONGEST_WORD) -> str:
    """A user's text for a message: in quotes, and short however long the text is."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def abridged(items: Sequence[str], most: int, more: str = "more") -> str:
    """A list for a message, short however many items there are."""
    rest = f" and {len(items) - most:,} {more}" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for a mistyped word, or nothing when no known word is near."""
    import difflib

    nearest = difflib.get_close_matches(word[:_LONGEST_WORD], list(known), n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else ""
