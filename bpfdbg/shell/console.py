"""Where answers, errors and warnings go, as text or as JSON."""

import itertools
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TextIO

from bpfdbg.errors import BpfdbgError
from bpfdbg.shell.progress import ProgressBar
from bpfdbg.text.styled import Answer, Line, Screen, coloured, plain, printable

_WITHOUT_UNICODE = str.maketrans({"─": "-", "│": "|", "█": "#", "…": "~", "⋮": ":"})
_ITEMS_AT_A_TIME = 256
Warnings = Callable[[], list[str]]
"""Asked once the answer has been written, since writing a listing may be what finds them."""


def wants_colour(stream: TextIO, choice: str) -> bool:
    if choice != "auto":
        return choice == "always"
    return stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def _screen_of(stream: TextIO) -> Screen:
    if not stream.isatty():
        return Screen()
    columns, rows = os.get_terminal_size(stream.fileno())
    return Screen(columns or 80, rows or 24, is_terminal=True)


def _folded(lines: Iterable[Line], screen: Screen) -> Iterator[Line]:
    from bpfdbg.render.folding import folded

    for line in lines:
        yield from folded(line, screen)


class Console:
    """Answers go to `out` as text. If that is a transcript file, errors go there too."""

    def __init__(self, out: TextIO, colour: str = "auto", is_transcript: bool = False) -> None:
        self.out = out
        self.colour = colour
        self._bar = ProgressBar(sys.stderr) if sys.stderr.isatty() else None
        self.pager: Callable[[Iterable[Line], Screen], Iterable[Line]] | None = None
        self.confirms = False
        """Whether commands that are silent in scripts say what they did."""
        self._is_transcript = is_transcript
        self._has_written = False

    def leave_standard_output(self) -> bool:
        """Moves text to standard error, for a capture to have standard output alone. False if it is too late."""
        if self.out is sys.stdout and not self.out.isatty():
            if self._has_written:
                return False
            self.out = sys.stderr
        return True

    @property
    def screen(self) -> Screen:
        return _screen_of(self.out)

    def report_progress(self, packets: int, fraction: float | None) -> None:
        self.out.flush()  # the next packets may be long in coming, as through a pipe
        if self._bar:
            self._bar(packets, fraction)

    def report(self, text: str) -> None:
        self.out.flush()
        if self._bar:
            self._bar.show(printable(text))

    def report_steps(self, steps: int) -> None:
        if self._bar:
            self._bar(steps, None, "steps")

    def greet(self, text: str) -> None:
        self.write(_folded([[("dim", text)]], _screen_of(sys.stderr)), sys.stderr)

    def echo(self, line: str) -> None:
        self.write([f"> {line}"])

    def answer(self, name: str, answer: Answer, warnings: Warnings) -> None:
        self.begin(name, answer)
        self.warn(warnings())

    def begin(self, name: str, answer: Answer) -> None:
        """Writes an answer without saying that the command succeeded."""
        screen = self.screen
        lines = answer.lines(screen) if callable(answer.lines) else answer.lines
        if self.confirms and answer.confirmation:
            lines = [[("dim", answer.confirmation())]]
        if screen.is_terminal and not answer.is_listing:  # a listing's lines stay whole, to be copied
            lines = _folded(lines, screen)
        if self.pager and answer.is_listing:
            lines = self.pager(lines, screen)
        self.write(lines)

    def failure(self, name: str, error: BpfdbgError, where: str, warnings: Warnings) -> None:
        self.warn(warnings())
        self._write_failure(error, where, sys.stderr)
        if self._is_transcript:
            self._write_failure(error, where, self.out)

    def _write_failure(self, error: BpfdbgError, where: str, stream: TextIO) -> None:
        from bpfdbg.render.failures import failure

        self.write(failure(error, where, _screen_of(stream)), stream)

    def warn(self, messages: Iterable[str]) -> None:
        lines: list[Line] = []
        for text in messages:
            from bpfdbg.render.failures import message

            lines += message("note", "note: ", text, _screen_of(sys.stderr))
        self.write(lines, sys.stderr)

    def write(self, lines: Iterable[Line], stream: TextIO | None = None) -> None:
        stream = stream or self.out
        render = coloured if wants_colour(stream, self.colour) else plain
        texts = (render(line) + "\n" for line in lines)
        has_unicode = (stream.encoding or "utf").lower().startswith("utf")
        if not has_unicode:
            texts = (text.translate(_WITHOUT_UNICODE) for text in texts)
        self._send(texts, stream)

    def _send(self, texts: Iterable[str], stream: TextIO) -> None:
        bar = self._bar if stream.isatty() else None
        try:
            for text in texts:
                if bar:
                    bar.clear()
                stream.write(text)
                if stream is self.out:
                    self._has_written = True
        finally:
            if self._bar:
                self._bar.clear()
            stream.flush()


class JsonConsole(Console):
    """One object per command on `out`, and nothing else. Long lists are written as they are made."""

    def __init__(self, out: TextIO, colour: str = "auto") -> None:
        import json

        super().__init__(out, colour)
        self._encode = json.JSONEncoder().encode
        self._in_object = False
        self._in_list = False

    def echo(self, line: str) -> None:
        pass

    def leave_standard_output(self) -> bool:
        """JSON stays where it is, and the capture is refused."""
        return True

    def answer(self, name: str, answer: Answer, warnings: Warnings) -> None:
        self.begin(name, answer)
        self._end({"ok": True}, warnings())

    def begin(self, name: str, answer: Answer) -> None:
        fields = answer.fields() if callable(answer.fields) else answer.fields
        self._send(self._members({"command": name, **fields}), self.out)

    def failure(self, name: str, error: BpfdbgError, where: str, warnings: Warnings) -> None:
        """An answer that fails halfway is closed, with what it had listed."""
        fields: dict[str, object] = {"ok": False, "error": str(error), **error.fields}
        if not self._in_object:
            fields = {"command": name, **fields}
        self._end(fields, warnings())
        self._write_failure(error, where, sys.stderr)

    def _end(self, fields: dict[str, object], messages: list[str]) -> None:
        if messages:
            fields = {**fields, "warnings": messages}
        closing = "]" if self._in_list else ""
        self._send([closing, *self._members(fields), "}\n"], self.out)
        self._in_object = False
        self._in_list = False
        self.warn(messages)

    def _members(self, fields: Mapping[str, object]) -> Iterator[str]:
        for name, value in fields.items():
            before = ", " if self._in_object else "{"
            key = f"{before}{self._encode(name)}: "
            self._in_object = True
            if isinstance(value, Iterator):
                yield from self._list(key, value)
            else:
                yield key + self._encode(value)

    def _list(self, key: str, items: Iterator[object]) -> Iterator[str]:
        self._in_list = True
        yield key + "["
        separator = ""
        while chunk := list(itertools.islice(items, _ITEMS_AT_A_TIME)):
            without_brackets = self._encode(chunk)[1:-1]
            yield separator + without_brackets
            separator = ", "
        self._in_list = False
        yield "]"
