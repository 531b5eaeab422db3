"""Bytes to text, and offsets in a text to the places that errors show."""

import codecs
import re
from collections.abc import Iterable

from bpfdbg.errors import BpfdbgError, Place

MAX_FILE_SIZE = 8 << 20
MAX_LINES = 500_000
MAX_DIGITS = 80
"""Enough for 64 binary digits with separators."""

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def decode(content: bytes) -> str:
    """The text of a file however an editor saved it. Only line ends are altered."""
    return unix_lines(_characters(content))


def as_text(content: bytes | str, subject: str) -> str:
    """The text of a filter or a hex dump, which messages call `subject`, if it is of a size that can be read."""
    if len(content) > MAX_FILE_SIZE:
        raise BpfdbgError(f"{subject} is too large: it has more than {MAX_FILE_SIZE >> 20} MiB")
    text = unix_lines(content) if isinstance(content, str) else decode(content)
    if text.count("\n") > MAX_LINES:
        raise BpfdbgError(f"{subject} is too large: it has more than {MAX_LINES:,} lines")
    return text


def unix_lines(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _characters(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content[len(mark) :].decode(encoding, "replace")
    if b"\0" in content:
        for _, encoding in _MARKS:
            if _is_mostly_ascii(content[:1024].decode(encoding, "replace")):
                return content.decode(encoding, "replace")
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _is_mostly_ascii(text: str) -> bool:
    if any(character < "\b" for character in text):
        return False
    plain = sum(" " <= character <= "~" or character in "\t\n\r" for character in text)
    return 2 * plain > len(text)


def blank(text: str) -> str:
    """Spaces in place of the text, so that whatever follows keeps its line and column."""
    if "\n" not in text:
        return " " * len(text)
    return "\n".join(" " * len(line) for line in text.split("\n"))


def blanked(pattern: str, text: str) -> str:
    """The text with spaces in place of every match."""
    return re.sub(pattern, lambda match: blank(match[0]), text)


class SourceText:
    """A text to parse, beside the one that the user wrote. The two have the same lines."""

    def __init__(self, text: str, file: str = "", written: str | None = None) -> None:
        self.text = text
        self.file = file
        self.written = text if written is None else written
        self._counted = (0, 1)
        """The offset that was last asked about, and its line."""

    def with_text(self, text: str) -> "SourceText":
        return SourceText(text, self.file, self.written)

    def line(self, offset: int) -> int:
        """The line of an offset. Counting resumes at the last answer, so asking in order takes linear time."""
        start, line = self._counted
        if offset >= start:
            line += self.text.count("\n", start, offset)
        else:
            line -= self.text.count("\n", offset, start)
        self._counted = (offset, line)
        return line

    def lines(self, offsets: Iterable[int]) -> list[int]:
        """The line of each of many offsets, which must be in order."""
        lines = []
        line = 1
        counted = 0
        for offset in offsets:
            line += self.text.count("\n", counted, offset)
            lines.append(line)
            counted = offset
        return lines

    def place(self, offset: int) -> Place:
        line = self.line(offset)
        column = offset - self.text.rfind("\n", 0, offset)
        return Place(self.file, line, column, self.written.split("\n", line)[line - 1])

    def error(self, offset: int, message: str, remedy: str = "") -> BpfdbgError:
        return BpfdbgError(message, at=self.place(offset), remedy=remedy)

    def word_at(self, offset: int) -> str:
        """The word there, for a message about it."""
        words = self.text[offset : offset + 100].split()
        return words[0] if words else ""

    def before(self, offset: int, length: int) -> str:
        """At most so many characters that end at the offset."""
        return self.text[max(0, offset - length) : offset]
