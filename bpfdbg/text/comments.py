"""Parts a source's comments from its code, and gives each instruction the comment written beside or above it."""

import re
from collections.abc import Sequence

from bpfdbg.text.source import SourceText, blank

_MAX_LENGTH = 200
_MARKS = ("/*", "//", "#", ";", '"""', "'''", "`")


class Comments:
    """`pattern` matches the comments. A match that sets a group is kept, as a string that holds // must be.

    `line_end` replaces those inside a comment, which in C do not end a directive.
    """

    def __init__(self, source: SourceText, pattern: str, line_end: str = "\n") -> None:
        self._line_end = line_end
        self.unclosed: int | None = None
        """Where a /* stands that nothing closes."""
        self._source = source
        self._beside: dict[int, str] = {}
        self._alone: dict[int, str] = {}
        """Comments with no code before them, by their last line."""
        self.code = source
        if any(mark in source.text for mark in _MARKS):
            self.code = source.with_text(re.sub(pattern, self._take, source.text))

    def _take(self, match: re.Match[str]) -> str:
        """Notes a comment, and gives the spaces that replace it."""
        comment = match[0]
        start = match.start()
        if match.lastindex:
            return comment
        if comment.startswith("/*") and not comment.endswith("*/", 2):
            self.unclosed = start
        words = _words(comment)
        line = self._source.line(start)
        code_before = self._source.before(start, _MAX_LENGTH).rpartition("\n")[2]
        if code_before.strip():
            self._beside.setdefault(line, words)
        else:
            if "\n" not in comment and line - 1 in self._alone:
                words = f"{self._alone[line - 1]} {words}".strip()[:_MAX_LENGTH]
            self._alone[line + comment.count("\n")] = words
        return blank(comment).replace("\n", self._line_end)

    def of(self, lines: Sequence[int], ends: Sequence[int] = ()) -> list[str]:
        """The comment of each instruction, given their first lines and, if they can span several, their last."""
        if not self._beside and not self._alone:
            return [""] * len(lines)
        comments = []
        previous = 0
        for line, end in zip(lines, ends or lines, strict=True):
            if line == previous:
                comments.append("")
            else:
                beside = self._beside.get(line) or self._beside.get(end) or self._alone.get(line)
                comments.append(beside or self._alone.get(line - 1, ""))
            previous = line
        return comments


def _words(comment: str) -> str:
    """What the comment says, on one line and without its marks."""
    words = comment[: 2 * _MAX_LENGTH].removesuffix("*/").lstrip("/*#; \t")
    if "\n" in words:
        words = " ".join(line.lstrip("* \t") for line in words.split("\n"))
    return " ".join(words.split())[:_MAX_LENGTH]
