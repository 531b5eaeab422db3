"""Completion of commands, arguments and paths, from the commands' declarations."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping

from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document

from bpfdbg.commands.arguments import EXPRESSION
from bpfdbg.commands.registry import COMMANDS, Command, CommandArgument, family, find, head_of, head_summaries
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError
from bpfdbg.text.styled import printable

_MOST_OFFERED = 500
"""The menu is laid out whole at every key, so a longer one would be felt."""


class CommandCompleter(Completer):
    def __init__(self, debugger: Debugger) -> None:
        self._debugger = debugger

    def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
        line = re.sub(r"^([a-zA-Z]+)/", r"\1 /", document.text_before_cursor.lstrip())  # as in print/x
        if "\n" in line:
            return
        try:
            yield from self._for(line)
        except BpfdbgError:
            return  # what is typed so far is no command, or needs something that is not loaded

    def _for(self, line: str) -> Iterator[Completion]:
        typed = re.split(r"\s", line)[-1]
        before = line[: len(line) - len(typed)].split()
        if not before:
            yield from _matching(typed, head_summaries())
            return
        head = head_of(before[0])
        if len(before) == 1:
            yield from _matching(typed, {word: each.summary for word, each in family(head).items()})
            if head not in COMMANDS:
                return
        command, rest = find(self._debugger, " ".join(before))
        given = len(before) - len(rest.split())
        pieces = line.split(None, given)
        arguments = pieces[given] if len(pieces) > given else ""
        for argument, text in _arguments_at_cursor(command, arguments):
            if argument.is_path:
                yield from _paths(text)
            word = re.split(r"[^\w.\[\]]", text)[-1] if argument.name == EXPRESSION.name else text
            yield from _matching(word, argument.words(self._debugger))
        keyword = command.arguments[-1].keyword if command.arguments else ""
        if keyword and rest and keyword not in before:
            yield from _matching(typed, {keyword: "add a condition"})


def _arguments_at_cursor(command: Command, text: str) -> Iterator[tuple[CommandArgument, str]]:
    """Each that may be meant, with what has been typed of it."""
    for argument in command.arguments:
        if argument.keyword and (clause := re.search(rf"(?:^|\s){argument.keyword}\s(.*)", text)):
            yield argument, clause[1]
            return
    for argument in command.arguments:
        if argument.keyword:
            return
        word, *rest = re.split(r"\s+", text, maxsplit=1)
        if argument.takes_rest or not rest:
            yield argument, text
            if argument.claims(word):
                return
        elif argument.claims(word):
            text = rest[0]


def _offered(matches: Iterable[str]) -> list[str]:
    """The least and the greatest always stay, so that Tab fills in only what all the matches share."""
    every = list(matches)
    if len(every) <= _MOST_OFFERED:
        return every
    return list(dict.fromkeys([*every[:_MOST_OFFERED], min(every), max(every)]))


def _matching(typed: str, words: Mapping[str, str]) -> Iterator[Completion]:
    start = typed.lower()
    for word in _offered(word for word in words if word.lower().startswith(start)):
        yield Completion(word, -len(typed), display_meta=printable(words[word]))


def _paths(typed: str) -> Iterator[Completion]:
    """Spaces need no quoting, since a file name takes the rest of the line. A folder comes with its slash."""
    quote = typed[0] if typed.startswith(("'", '"')) else ""
    folder, start = os.path.split(typed.lstrip("'\""))
    try:
        folder = os.path.expanduser(folder)
        names = os.listdir(folder or ".")
    except (OSError, ValueError):  # ValueError is for a NUL in the name
        return
    for name in _offered(sorted(name for name in names if name.startswith(start) and name.isprintable())):
        slash = "/" if os.path.isdir(os.path.join(folder, name)) else ""
        yield Completion(name.removeprefix(start) + (slash or quote), 0, name + slash)
