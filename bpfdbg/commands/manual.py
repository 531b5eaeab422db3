"""Help and the command reference, both made from the declarations.

`python -m bpfdbg.commands.manual` prints the reference, which is kept as docs/commands.md.
"""

import re
from collections.abc import Iterator, Mapping

from bpfdbg.commands.registry import (
    COMMANDS,
    SHORT_FORMS,
    SYNONYMS,
    Command,
    Group,
    family,
    find,
    first_word,
    head_of,
    names_command,
)
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import quoted
from bpfdbg.render.folding import folded
from bpfdbg.text.styled import Line, Screen, wrapped

_COLUMNS = 79
_NAME_COLUMN = 20
_ROWS_AROUND = 6
"""The command above the overview, and its last lines, the prompt and the toolbar below."""
_MOST_CHOICES = 20


def commands_in(group: Group) -> list[Command]:
    return [each for each in COMMANDS.values() if each.group is group]


def _columns(screen: Screen) -> int:
    return min(screen.columns - 1, _COLUMNS)


def _summaries(commands: Mapping[str, Command], screen: Screen) -> Iterator[Line]:
    for name, each in commands.items():
        name_column = f"  {name:<{_NAME_COLUMN}}"
        yield from folded([("mnemonic", name_column), ("", each.summary)], screen, len(name_column))


def overview(screen: Screen) -> Iterator[Line]:
    """With a summary of each command, unless that would push the first ones off a terminal."""
    in_full = list(_in_full(screen))
    is_brief = screen.is_terminal and screen.rows < len(in_full) + _ROWS_AROUND
    yield from _in_brief(screen.columns - 1) if is_brief else in_full
    yield ""
    yield from folded("To begin: `load bpf FILE`, `load pcap FILE`, `run`, `packets`, `why N`.", screen, 0)
    yield from folded("`help COMMAND` tells more, as in `help load`. Any unambiguous prefix will do.", screen, 0)


def _in_full(screen: Screen) -> Iterator[Line]:
    for group in Group:
        yield [("title", group.value)]
        if group is Group.SETTINGS:
            yield from _summaries({"set": COMMANDS["set"]}, screen)
            opening = f"  {'set NAME VALUE':<{_NAME_COLUMN}}"
            yield from wrapped(", ".join(family("set")) + ".", _columns(screen), opening, " " * len(opening))
        else:
            yield from _summaries({each.name: each for each in commands_in(group)}, screen)


def _in_brief(columns: int) -> Iterator[Line]:
    indent = max(len(group.value) for group in Group) + 2
    for group in Group:
        names = ", ".join(name.replace(" ", "\N{NO-BREAK SPACE}") for name in _brief_names(group))
        for index, line in enumerate(wrapped(names, columns - indent)):
            title = "" if index else group.value
            yield [("title", f"{title:<{indent}}"), ("mnemonic", line)]


def _brief_names(group: Group) -> list[str]:
    """First words, whose own help lists the rest."""
    names = []
    for each in commands_in(group):
        head, second = first_word(each.name)
        if head not in COMMANDS or (head in ("info", "set") and not second):
            names.append(f"{head} ...")
        elif head.startswith("reverse-"):
            names.append("reverse-...")
        elif not second:
            names.append(head)
    return list(dict.fromkeys(names))


def about(debugger: Debugger, topic: str, screen: Screen) -> Iterator[Line]:
    word, rest = first_word(topic)
    if not names_command(word) and (mentioning := _mentioning(topic)):
        yield f"No command is called {quoted(topic)}. The help of these mentions it:"
        yield from _summaries(mentioning, screen)
        return
    head = head_of(word)
    if rest:
        yield from _details(find(debugger, topic)[0], screen)
        return
    related = {f"{head} {second}": each for second, each in family(head).items()}
    related |= {name: each for name, each in COMMANDS.items() if name.startswith(f"{head}-")}
    if head not in COMMANDS:
        yield from _summaries(related, screen)
        yield _example(next(iter(related.values())))
        return
    yield from _details(COMMANDS[head], screen)
    if related:
        yield from ("", "See also:")
        yield from _summaries(related, screen)


def _mentioning(topic: str) -> dict[str, Command]:
    """By whole words, with or without the s of a plural."""
    pattern = re.compile(rf"(?<!\w){re.escape(topic.removesuffix('s'))}s?(?!\w)", re.IGNORECASE)
    found = {}
    for name, each in COMMANDS.items():
        if pattern.search(" ".join([name, *each.paragraphs, *choices_of(each)])):
            found[name] = each
    return found


def _example(command: Command) -> Line:
    return [("title", "Example: "), ("", command.example)]


def _details(command: Command, screen: Screen) -> Iterator[Line]:
    short = short_forms(command)
    yield from folded([("mnemonic", command.usage), ("dim", short and f"  (also: {short})")], screen)
    for paragraph in command.paragraphs:
        yield from wrapped(paragraph, _columns(screen), "  ", "  ")
    for word, meaning in choices_of(command).items():
        opening = f"    {word:<14}"
        yield from wrapped(meaning, _columns(screen), opening, " " * len(opening))
    yield _example(command)


def short_forms(command: Command) -> str:
    return ", ".join(short for short, name in (SHORT_FORMS | SYNONYMS).items() if name == command.name)


def choices_of(command: Command) -> dict[str, str]:
    """The fixed values of a setting or a format."""
    named = [each for each in command.arguments if each.name.split("|")[0] in ("NAME", "FORMAT")]
    choices = dict(named[0].words(Debugger())) if named else {}
    return choices if len(choices) <= _MOST_CHOICES else {}


def reference() -> Iterator[str]:
    yield "# Commands"
    yield ""
    yield "Generated from the commands' declarations by `make docs`. Any unambiguous prefix of a word will do."
    yield "[The shell](shell.md) covers expressions, and [scripts](scripts.md) the command line and JSON."
    for group in Group:
        yield from ("", f"## {group.value}")
        for command in commands_in(group):
            yield from ("", f"### `{command.usage}`", "")
            short = f" Also: `{short_forms(command).replace(', ', '`, `')}`." if short_forms(command) else ""
            yield from wrapped(" ".join(command.paragraphs) + short, 120)
            if choices := choices_of(command):
                yield from ("", "| Value | Meaning |", "|---|---|")
                yield from (f"| `{word}` | {meaning} |" for word, meaning in choices.items())
            if command.example != command.name:
                yield from ("", f"    {command.example}")


if __name__ == "__main__":
    print(*reference(), sep="\n")
