"""Completion of commands, arguments and paths, from the commands' declarations."""

import re
from collections.abc import Iterator, Mapping

from prompt_toolkit.completion import CompleteEvent, Completer, Completion, PathCompleter
from prompt_toolkit.document import Document

from bpfdbg.commands.registry import COMMANDS, Argument, Command, family, find, first_word, head_of, heads
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError
from bpfdbg.render.styled import printable


class CommandCompleter(Completer):
    def __init__(self, debugger: Debugger) -> None:
        self._debugger = debugger

    def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
        line = document.text_before_cursor.lstrip()
        try:
            yield from self._for(line) if "\n" not in line else ()
        except BpfdbgError:
            return  # what is typed so far is no command, or needs something that is not loaded

    def _for(self, line: str) -> Iterator[Completion]:
        typed = re.split(r"\s", line)[-1]
        before = line[: len(line) - len(typed)].split()
        if not before:
            yield from _matching(typed, {head: _summary(head) for head in heads()})
            return
        head = head_of(before[0])
        if len(before) == 1:
            yield from _matching(typed, {word: each.paragraphs[0] for word, each in family(head).items()})
            if head not in COMMANDS:
                return
        command, rest = find(self._debugger, " ".join(before))
        given = len(before) - len(rest.split())
        arguments = [*line.split(None, given), ""][given]
        for argument, text in _candidates(command, arguments):
            if argument.is_path:
                yield from _paths(text)
            if argument.keyword and text == typed and argument.keyword not in before:
                yield from _matching(typed, {argument.keyword: "add a condition"})
            else:
                word = re.split(r"[^\w\[\]]", text)[-1] if argument.name == "EXPR" else text
                yield from _matching(word, argument.words(self._debugger))


def _summary(head: str) -> str:
    return COMMANDS[head].paragraphs[0] if head in COMMANDS else ", ".join(family(head))


def _candidates(command: Command, text: str) -> Iterator[tuple[Argument, str]]:
    """The arguments that the cursor may be in, each with what has been typed of it."""
    if command.arguments and (last := command.arguments[-1]).keyword and f" {last.keyword} " in f" {text}":
        yield last, f" {text}".partition(f" {last.keyword} ")[2]
        return
    for argument in command.arguments:
        if argument.keyword or argument.takes_rest or not re.search(r"\s", text):
            yield argument, text
            if argument is not command.arguments[-2:][0] or not argument.is_path or not last.keyword:
                return
        elif argument.claims(first_word(text)[0]):
            text = re.split(r"\s+", text, maxsplit=1)[1]


def _matching(typed: str, words: Mapping[str, str]) -> Iterator[Completion]:
    for word, meaning in words.items():
        if word.lower().startswith(typed.lower()):
            yield Completion(word, -len(typed), display_meta=printable(meaning))


def _paths(typed: str) -> Iterator[Completion]:
    """Spaces need no quoting, since a file name takes the rest of the line. A folder comes with its slash."""
    for found in PathCompleter(expanduser=True).get_completions(Document(typed.lstrip("'\"")), CompleteEvent()):
        if found.text.isprintable():
            is_folder = found.display_text.endswith("/")
            closing = "/" if is_folder else typed[0] if typed.startswith(("'", '"')) else ""
            yield Completion(found.text + closing, 0, printable(found.display_text))
