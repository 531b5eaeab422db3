"""Declaring a command, finding it from what the user typed, and handing it its arguments."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum
from typing import Any, NamedTuple, TypeVar

from bpfdbg.commands import released
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError, quoted, suggestion
from bpfdbg.text.styled import Answer


class Group(Enum):
    LOADING = "Loading"
    MOVING = "Running and stepping"
    STOPPING = "Stopping"
    EXPLAINING = "Asking why"
    STATE = "Looking at the state"
    LISTING = "Listing and writing"
    SOLVING = "Checking and proving"
    SETTINGS = "Settings"
    SESSION = "The session"


class Quit:
    """Asks whoever runs the commands to stop."""


class Include(NamedTuple):
    """Asks whoever runs the commands to run a script."""

    path: str


class CutShort(KeyboardInterrupt):
    """Ctrl-C, from a command that has an answer for the packets that it got to."""

    def __init__(self, answer: Answer) -> None:
        super().__init__()
        self.answer = answer


Result = Answer | Quit | Include
Words = Callable[[Debugger], Mapping[str, str]]
"""What can be typed at some point, each with a line of help."""


class CommandArgument(NamedTuple):
    name: str
    parse: Callable[[Debugger, str], Any] = lambda debugger, text: text
    words: Words = lambda debugger: {}
    is_path: bool = False
    takes_rest: bool = False
    """It takes the rest of the line, spaces and all."""
    is_optional: bool = False
    claims: Callable[[str], bool] = lambda word: True
    """An optional argument leaves a word that it does not claim to the next one."""
    keyword: str = ""
    """A word that brings it in, wherever that stands; it then takes the rest of the line."""
    receives_capture: bool = False
    """It names the file that a capture is written to."""

    @property
    def optional(self) -> "CommandArgument":
        return self._replace(is_optional=True)

    @property
    def usage(self) -> str:
        text = f"{self.keyword} {self.name}".strip()
        return f"[{text}]" if self.is_optional else text


class Command(NamedTuple):
    name: str
    group: Group
    arguments: tuple[CommandArgument, ...]
    example: str
    function: Callable[..., Result]

    @property
    def usage(self) -> str:
        return " ".join([self.name, *(argument.usage for argument in self.arguments)])

    @property
    def paragraphs(self) -> list[str]:
        """Its help: a one-line summary, and then the details."""
        return [" ".join(paragraph.split()) for paragraph in (self.function.__doc__ or "").split("\n\n")]

    @property
    def summary(self) -> str:
        return self.paragraphs[0]

    def __call__(self, debugger: Debugger, text: str) -> Result:
        values = [argument.parse(debugger, word) if word else None for argument, word in self.words_in(text)]
        return self.function(debugger, *values)

    def words_in(self, text: str) -> Iterator[tuple[CommandArgument, str]]:
        """Each argument with its part of the text, which is empty for one left out."""
        text = text.strip()
        clause = ""
        if self.arguments and (keyword := self.arguments[-1].keyword):
            text, clause = _split_at(keyword, text)
        for argument in self.arguments:
            word, rest = (clause, text) if argument.keyword else (text, "") if argument.takes_rest else first_word(text)
            if word and argument.claims(word):
                yield argument, word
                text = rest
            elif argument.is_optional:
                yield argument, ""
            else:
                raise BpfdbgError(f"`{self.name}` needs {argument.name}", remedy=f"for example: {self.example}")
        if text:
            raise BpfdbgError(f"unexpected {quoted(text)}", remedy=f"usage: {self.usage}")


COMMANDS: dict[str, Command] = {}
SHORT_FORMS = {
    "s": "step",
    "r": "run",
    "c": "run",
    "continue": "run",
    "b": "breakpoint",
    "break": "breakpoint",
    "p": "print",
    "q": "quit",
    "exit": "quit",
    "si": "step",
    "stepi": "step",
    "n": "next",
    "ni": "nexti",
    "u": "until",
    "advance": "until",
    "rc": "reverse",
    "reverse-continue": "reverse",
    "rs": "reverse-step",
    "rsi": "reverse-step",
    "reverse-stepi": "reverse-step",
    "rn": "reverse-next",
    "rni": "reverse-nexti",
    "d": "delete",
    "bt": "backtrace",
    "where": "backtrace",
    "hbreak": "breakpoint",
    "starti": "start",
    "whatis": "ptype",
}
_LONGEST_ABBREVIATION = 3
"""Such a short form must be typed in full, and is never suggested."""
SYNONYMS = {
    "info locals": "locals",
    "info stack": "backtrace",
    "info frame": "frame",
    "delete display": "undisplay",
}
"""Two-word names of commands that are declared under another."""

Function = TypeVar("Function", bound=Callable[..., Result])


def command(name: str, group: Group, *arguments: CommandArgument, example: str = "") -> Callable[[Function], Function]:
    """The function takes the debugger and a value per argument, None for one left out. Its docstring is the help."""

    def declare(function: Function) -> Function:
        COMMANDS[name] = Command(name, group, arguments, example or name, function)
        return function

    return declare


def first_word(text: str) -> tuple[str, str]:
    word, rest = [*text.split(None, 1), "", ""][:2]
    return word, rest


def command_word(line: str) -> tuple[str, str]:
    """The first word and the rest. A slash ends the word too, as in `print/x`."""
    if formatted := re.match(r"\s*([a-zA-Z]+)(?=/)", line):
        return formatted[1], line[formatted.end() :]
    return first_word(line)


def _split_at(keyword: str, text: str) -> tuple[str, str]:
    """The text before and after the keyword, which does not count inside quotes."""
    for found in re.finditer(rf"""(?<!\S)(?:"[^"]*"|'[^']*'|({keyword})(?=[\s(]|$))""", text):
        if found[1]:
            if not text[found.end() :].strip():
                raise BpfdbgError(f"nothing follows `{keyword}`")
            return text[: found.start()].strip(), text[found.end() :].strip()
    return text, ""


def _matching(word: str, choices: list[str], kind: str) -> list[str]:
    return [word] if word in choices else released.oldest_starting_with(word, choices, kind)


def choose(word: str, choices: Iterable[str], what: str, kind: str = "") -> str:
    """The choice that the word is, or is the start of. `kind` names its table in `released`, if `what` does not."""
    choices = list(choices)
    lower = word.lower()
    matches = _matching(lower, choices, kind or what)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise BpfdbgError(f"{quoted(word)} is ambiguous", remedy=f"it could be {', '.join(sorted(matches))}")
    fallback = "`help` lists them" if what == "command" else f"use {', '.join(choices)}"
    remedy = _remedy_for_guess(lower, kind or what) or suggestion(lower, choices) or fallback
    raise BpfdbgError(f"unknown {what} {quoted(word)}", remedy=remedy)


def _remedy_for_guess(word: str, kind: str) -> str:
    from bpfdbg.commands.guesses import REMEDIES

    return REMEDIES.get(kind, {}).get(word, "")


def heads() -> list[str]:
    return list(dict.fromkeys(name.split()[0] for name in COMMANDS))


def head_summaries() -> dict[str, str]:
    """A line of help for each first word."""
    return {head: COMMANDS[head].summary if head in COMMANDS else ", ".join(family(head)) for head in sorted(heads())}


def head_of(word: str) -> str:
    """The first word of the command that the user means."""
    lower = word.lower()
    if lower in SHORT_FORMS:
        return SHORT_FORMS[lower]
    if not word:
        raise BpfdbgError("unknown command ''", remedy="`help` lists them")
    if lower not in heads() and (remedy := _remedy_for_guess(lower, "command")):  # `back` is no `backtrace`
        raise BpfdbgError(f"unknown command {quoted(word)}", remedy=remedy)
    name = choose(word, _names_for(lower), "command")
    return SHORT_FORMS.get(name, name)


def _names_for(word: str) -> list[str]:
    """A command's other names count only where the word is the start of no command's own."""
    names = heads()
    with_others = names + [short for short in SHORT_FORMS if len(short) > _LONGEST_ABBREVIATION]
    return names if set(_matching(word, with_others, "command")) & set(names) else with_others


def names_command(line: str) -> str | None:
    """The first word of the command that the line starts with, if it starts with one."""
    word = command_word(line)[0].lower()
    if word in SHORT_FORMS:
        return SHORT_FORMS[word]
    matches = _matching(word, _names_for(word), "command") if word else []
    return SHORT_FORMS.get(matches[0], matches[0]) if len(matches) == 1 else None


def family(head: str) -> dict[str, Command]:
    """The two-word commands that start so, by their second word."""
    named = COMMANDS | {synonym: COMMANDS[name] for synonym, name in SYNONYMS.items()}
    return {name.split()[1]: each for name, each in named.items() if name.startswith(f"{head} ")}


def find(debugger: Debugger, line: str) -> tuple[Command, str]:
    """The command that a line starts with, and the rest of the line."""
    word, rest = command_word(line)
    head = head_of(word)
    second, remainder = first_word(rest)
    alone = COMMANDS.get(head)
    members = family(head)
    if word == "l" and not (second and _matching(second.lower(), list(members), head)):
        raise BpfdbgError("`l` is short for `load`", remedy="`li` lists the source, and `help load` tells what loads")
    if alone is None and not second:
        raise BpfdbgError(f"`{head}` needs one of {', '.join(members)}", remedy=f"`help {head}` explains them")
    if head == "load" and not _matching(second.lower(), list(members), head):
        _refuse_bare_file(rest.strip())
    if alone is None or (members and second and not alone.arguments):
        what = {"set": "setting", "info": "subject"}.get(head, f"thing to {head}")
        return members[choose(second, members, what, kind=head)], remainder
    lower = second.lower()
    matches = _matching(lower, list(members), head) if second else []
    if len(matches) != 1 or released.is_shadowed(lower, matches[0], head):
        return alone, rest
    if lower == matches[0] or not _names_something(debugger, second):
        return members[matches[0]], remainder
    return alone, rest


def _refuse_bare_file(text: str) -> None:
    from bpfdbg.debugger.recognising import holding_of

    if os.path.isfile(path := os.path.expanduser(text)) and (holding := holding_of(path)):
        raise BpfdbgError("`load` needs the kind of thing before the file", remedy=f"type `{holding.value} {text}`")


def _names_something(debugger: Debugger, word: str) -> bool:
    """A label or a file comes before the short form of a second word."""
    return word in debugger.labels or os.path.isfile(word)
