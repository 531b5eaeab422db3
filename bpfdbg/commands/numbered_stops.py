"""Commands that list breakpoints and watches, and take them by their numbers."""

from collections.abc import Iterator

from bpfdbg.commands.arguments import EXPRESSION, chosen_numbers, number, whole_number
from bpfdbg.commands.breakpoints import remove, with_condition
from bpfdbg.commands.registry import CommandArgument, Group, command, first_word
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.debugger.stop_list import StopEntry
from bpfdbg.machine.stops import Breakpoint, Stop
from bpfdbg.render import fields, runs
from bpfdbg.text.styled import Answer, Line, Screen, counted

_HEADING = "Num  Type        Enabled  Hits  What"


def _numbered(debugger: Debugger) -> dict[str, str]:
    return {str(number): str(entry.stop) for number, entry in debugger.stop_list.entries.items()}


def _chosen(debugger: Debugger, text: str | None) -> list[int]:
    """As in gdb, the word `breakpoints` may come first."""
    word, rest = first_word(text or "")
    if "breakpoints".startswith(word):
        text = rest or None
    return chosen_numbers(text, debugger.stop_list.entries, "breakpoint", "`info breakpoints`")


def _one(debugger: Debugger, text: str) -> int:
    (chosen,) = _chosen(debugger, str(whole_number(text, "a breakpoint's number")))
    return chosen


_NUMBER = CommandArgument("N", _one, _numbered)
_NUMBERS = CommandArgument("N...", words=_numbered, takes_rest=True).optional


@command("delete", Group.STOPPING, _NUMBERS, example="delete 1")
def delete(debugger: Debugger, text: str | None) -> Answer:
    """Remove breakpoints and watches by number, or all.

    The numbers are those of `info breakpoints`, such as `1 3-5`. They start at 1 again after a load or
    `breakpoint reset`. `clear` takes a place instead.
    """
    return remove(debugger, _chosen(debugger, text))


@command("disable", Group.STOPPING, _NUMBERS, example="disable 1")
def disable(debugger: Debugger, text: str | None) -> Answer:
    """Switch off breakpoints and watches by number, or all."""
    return _switch(debugger, text, is_enabled=False)


@command("enable", Group.STOPPING, _NUMBERS, example="enable 1")
def enable(debugger: Debugger, text: str | None) -> Answer:
    """Switch on breakpoints and watches by number, or all."""
    return _switch(debugger, text, is_enabled=True)


def _switch(debugger: Debugger, text: str | None, is_enabled: bool) -> Answer:
    for each in _chosen(debugger, text):
        debugger.stop_list.entries[each].is_enabled = is_enabled
    return Answer()


@command("condition", Group.STOPPING, _NUMBER, EXPRESSION.optional, example="condition 1 len > 60")
def set_condition(debugger: Debugger, chosen: int, text: str | None) -> Answer:
    """Change or remove the condition of a breakpoint or watch."""
    entry = debugger.stop_list.entries[chosen]
    entry.stop = with_condition(debugger, entry.stop, text)
    described = {"number": chosen, **fields.breakpoint(entry.stop)}
    return Answer(fields=described, confirmation=lambda: runs.numbered_stop(chosen, entry.stop))


@command("ignore", Group.STOPPING, _NUMBER, number("COUNT", "the count"), example="ignore 1 2")
def ignore(debugger: Debugger, chosen: int, count: int) -> Answer:
    """Let a breakpoint or watch pass its next COUNT hits.

    A hit is where it would stop, so its condition must hold. Hits count in either direction.
    """
    entry = debugger.stop_list.entries[chosen]
    entry.to_ignore = count
    said = f"{runs.numbered_stop(chosen, entry.stop)} will ignore {counted(count, 'hit')}"
    return Answer(fields={"number": chosen, "to_ignore": count}, confirmation=lambda: said)


@command("info breakpoints", Group.STOPPING)
def list_breakpoints(debugger: Debugger) -> Answer:
    """List the breakpoints and watches, with their numbers."""
    return _table(debugger, list(debugger.stop_list.entries))


@command("info watchpoints", Group.STOPPING)
def list_watches(debugger: Debugger) -> Answer:
    """List only the watches."""
    return _table(debugger, debugger.stop_list.matching(lambda stop: not isinstance(stop, Breakpoint)))


def _table(debugger: Debugger, numbers: list[int]) -> Answer:
    from bpfdbg.render.folding import folded

    entries = {each: debugger.stop_list.entries[each] for each in numbers}

    def lines(screen: Screen) -> Iterator[Line]:
        yield [("title", _HEADING)] if entries else "none is set"
        for each, entry in entries.items():
            yield from folded(_row(debugger, each, entry), screen, indent=_HEADING.index("What"))

    return Answer(lines, {"breakpoints": [_listed(each, entry) for each, entry in entries.items()]})


def _row(debugger: Debugger, number: int, entry: StopEntry) -> Line:
    kind = "tbreak" if entry.is_temporary else _kind(entry.stop)
    enabled = "yes" if entry.is_enabled else "no"
    return [
        ("", f"{number:<4} {kind:<11} {enabled:<8} {entry.hits:<5} "),
        *runs.stop_in_full(debugger.code, entry.stop),
        ("note", f"  will ignore {counted(entry.to_ignore, 'hit')}" if entry.to_ignore else ""),
    ]


def _kind(stop: Stop) -> str:
    return "breakpoint" if isinstance(stop, Breakpoint) else "watch"


def _listed(number: int, entry: StopEntry) -> fields.Fields:
    return {
        "number": number,
        "type": _kind(entry.stop),
        **fields.breakpoint(entry.stop),
        "temporary": entry.is_temporary,
        "enabled": entry.is_enabled,
        "hits": entry.hits,
        "to_ignore": entry.to_ignore,
    }
