"""Commands that set breakpoints and watches, and remove them by their place."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

from bpfdbg.commands.arguments import CONDITION, VERDICTS, instructions, place
from bpfdbg.commands.registry import CommandArgument, Group, command
from bpfdbg.debugger import programs
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError, quoted, suggestion
from bpfdbg.machine.places import Site, Where, pcs_of, spots_of
from bpfdbg.machine.stops import Breakpoint, BytesWatch, ChangeWatch, Stop
from bpfdbg.render import fields, runs
from bpfdbg.text.styled import Answer, Line, Screen, fragments

_EVENTS = {**VERDICTS, "fault": "an access out of range, or a division by zero"}
_PLACE = place("WHERE|pass|fail|fault", _EVENTS)
_PLACE_OR_RESET = place("WHERE|pass|fail|fault|reset", {**_EVENTS, "reset": "clear all breakpoints and watches"})
_ENTRY = re.compile(r"map\s+(?P<map>\S+)\s+(?P<key>\S.*)")
_INDEXED = re.compile(r"(?P<map>\w+)\[(?P<key>[^][]+)\]")
_TERM = re.compile(r"[*&(\s]*(?!r\d+$)(?P<name>[A-Za-z_]\w*)")

_SomeStop = TypeVar("_SomeStop", bound=Stop)


def _watchable(debugger: Debugger) -> Mapping[str, str]:
    return (debugger.source or programs.NOTHING).watchable()


def _watchable_named(debugger: Debugger, text: str) -> str | None:
    names = {name.replace(" ", ""): name for name in _watchable(debugger)}
    typed = "".join(text.split()).lstrip("%$")
    return names.get(typed) or names.get(typed.upper()) or names.get(typed.lower())


def _watched(debugger: Debugger, text: str) -> ChangeWatch | BytesWatch:
    from bpfdbg.text.expression import parse_number

    if name := _watchable_named(debugger, text):
        return ChangeWatch(name)
    indexed = _INDEXED.fullmatch(text)
    if indexed and f"map {indexed['map']}" not in _watchable(debugger):
        indexed = None
    if entry := indexed or _ENTRY.fullmatch(text):
        name = f"map {entry['map']}"
        return ChangeWatch(name, *debugger.loaded_source().watched_key(name, entry["key"]))
    if not (span := re.fullmatch(r"\[(?!\s*[xX]\b)([^:]+)(?::([^:]+))?\]", text)):
        raise _unwatchable(debugger, text)
    offset, size = (parse_number(part, defines=debugger.reader.defines) for part in (span[1], span[2] or "1"))
    if not 0 <= offset < offset + size <= 1 << 31:
        raise BpfdbgError(f"{quoted(text)} is no part of any packet", remedy="give an offset from 0 and a size from 1")
    return BytesWatch(offset, size)


def _unwatchable(debugger: Debugger, text: str) -> BpfdbgError:
    from bpfdbg.debugger import packet_fields

    problem = f"cannot watch {quoted(text)}"
    registers = list(debugger.variables)
    others = [name for name in _watchable(debugger) if name not in registers]
    instead = "`display EXPR` shows it at every stop, and `breakpoint WHERE if EXPR` stops on a value"
    if text in packet_fields.completions():
        return BpfdbgError(f"{problem}, a field", remedy=f"`watch [k:n]` stops where bytes are used, {instead}")
    symbols = debugger.source.symbol_names(debugger.spots) if debugger.source else {}
    term = _TERM.match(text)
    # No register is suggested, since one with another number is no likely meaning.
    near = suggestion(text, others)
    is_ebpf = debugger.source is not None and debugger.source.machine == "ebpf"
    if is_ebpf and term and f"map {text}" not in others and (term["name"] in symbols or not near):
        problem += ": of a program's variables, only a whole global can be watched, and no local or member"
        return BpfdbgError(problem, remedy=instead)
    choices = [*registers[:2], f"{registers[2]} to {registers[-1]}"]
    if others:
        choices += ["a global", "`map MAP`"]
    return BpfdbgError(problem, remedy=near or f"watch {', '.join(choices)}, or packet bytes as [12:2]")


def with_condition(debugger: Debugger, stop: _SomeStop, text: str | None) -> _SomeStop:
    """Without a text, it has none."""
    condition = None
    if text:
        from bpfdbg.debugger.expressions import parse_condition

        condition = parse_condition(debugger, text, spots_of(stop.where) if isinstance(stop, Breakpoint) else ())
    return cast(_SomeStop, stop._replace(condition=condition, condition_text=text or ""))


def remove(debugger: Debugger, numbers: list[int]) -> Answer:
    names = ", ".join(runs.numbered_stop(each, debugger.stop_list.entries[each].stop) for each in numbers)
    debugger.stop_list.remove(numbers)
    return Answer(fields={"deleted": numbers}, confirmation=lambda: f"deleted {names or 'nothing'}")


def _listed(debugger: Debugger) -> dict[str, object]:
    return {
        "breakpoints": [fields.breakpoint(stop) for stop in debugger.stops if isinstance(stop, Breakpoint)],
        "watches": [str(stop) for stop in debugger.stops if not isinstance(stop, Breakpoint)],
    }


@command("breakpoint", Group.STOPPING, _PLACE_OR_RESET.optional, CONDITION, example="breakpoint 3 if A == 6")
def set_breakpoint(debugger: Debugger, where: Where | str | None, condition: str | None) -> Answer:
    """Set a breakpoint, or list or clear them all.

    WHERE is an index, `l5` or a source label; for eBPF also FILE:LINE, :LINE or a function. `pass`, `fail` and
    `fault` stop on the last instruction of a packet that ends so.
    A condition that has no value, as on a packet too short for it, does not stop.
    """
    if condition and where in (None, "reset"):
        raise BpfdbgError("a condition needs a place to stop at", remedy="for example: breakpoint pass if len > 100")
    if where is None:
        return Answer(runs.stops(debugger.stops), _listed(debugger))
    if where == "reset":
        debugger.stop_list.clear()
        return Answer()
    return _add_breakpoint(debugger, where, condition, is_temporary=False)


@command("tbreak", Group.STOPPING, _PLACE, CONDITION, example="tbreak 3")
def set_temporary_breakpoint(debugger: Debugger, where: Where | str, condition: str | None) -> Answer:
    """Set a breakpoint that goes once it has stopped."""
    return _add_breakpoint(debugger, where, condition, is_temporary=True)


def _add_breakpoint(debugger: Debugger, where: Where | str, condition: str | None, is_temporary: bool) -> Answer:
    stop = with_condition(debugger, Breakpoint(where), condition)
    lines = [runs.breakpoint_set(debugger.code, stop)]
    if debugger.stop_list.number_of(stop, is_temporary):
        lines.insert(0, "breakpoint already set!")
    number = debugger.stop_list.add(stop, is_temporary)
    return _announced(lines, number, _if_meant_as_line(debugger, where), **fields.breakpoint(stop))


def _if_meant_as_line(debugger: Debugger, where: Where | str) -> list[Line]:
    """In gdb, a bare number is a line."""
    is_ebpf = debugger.loaded_source().machine == "ebpf"
    if is_ebpf and isinstance(where, int) and (line := debugger.code.line(where)):
        return [[("dim", f"that is instruction {where}, at {line.place}; line {where} is written `:{where}`")]]
    return []


def _announced(lines: list[Line], number: int, after: Sequence[Line] = (), /, **described: object) -> Answer:
    """Only a terminal gets the number and what comes after, since scripts compare these lines with bpf_dbg's."""

    def on(screen: Screen) -> list[Line]:
        if not screen.is_terminal:
            return lines
        remark = ("comment", f"  ; number\N{NO-BREAK SPACE}{number}")
        return [*lines[:-1], [*fragments(lines[-1]), remark], *after]

    return Answer(on, {**described, "number": number})


def _deletable(debugger: Debugger, text: str) -> Where | str | Stop:
    reads_as_watch = _watchable_named(debugger, text) or "[" in text or _ENTRY.fullmatch(text)
    is_watch = reads_as_watch and text not in debugger.labels
    what: Where | str | Stop = _watched(debugger, text) if is_watch else _PLACE.parse(debugger, text)
    return what


def _place_of(stop: Stop) -> Where | str | Stop:
    """A watch is its own, whatever its condition."""
    return stop.where if isinstance(stop, Breakpoint) else stop._replace(condition=None, condition_text="")


_DELETABLE = CommandArgument(
    "WHERE", _deletable, lambda debugger: {**_EVENTS, **instructions(debugger)}, takes_rest=True
)


@command("breakpoint delete", Group.STOPPING, _DELETABLE, example="breakpoint delete 3")
def delete_at(debugger: Debugger, what: Where | str | Stop) -> Answer:
    """Remove the breakpoints at a place, or a watch."""
    numbers = debugger.stop_list.matching(lambda stop: _place_of(stop) == what)
    if not numbers:
        raise BpfdbgError(f"nothing stops at {what}", remedy="`breakpoint` lists what is set")
    debugger.stop_list.remove(numbers)
    return Answer()


@command(
    "watch",
    Group.STOPPING,
    CommandArgument("REGISTER|GLOBAL|map MAP [KEY]|[k:n]", _watched, _watchable, takes_rest=True),
    CONDITION,
    example="watch X",
)
def watch(debugger: Debugger, what: ChangeWatch | BytesWatch, condition: str | None) -> Answer:
    """Stop when something changes, or bytes are read.

    For A, X, M[n], r0 to r10, a global or a map, it stops just after the change. With a KEY, written as for `map`,
    only that entry counts; MAP[KEY] is the same. For n packet bytes at k, it stops on an instruction that reads or
    writes any of them. For a local variable or a field, use `display`, or a breakpoint with a condition.
    """
    debugger.loaded_source()  # loading one would clear the watch
    stop = with_condition(debugger, what, condition)
    return _announced([f"watching: {stop}"], debugger.stop_list.add(stop))


@command("clear", Group.STOPPING, _DELETABLE.optional, example="clear 3")
def clear(debugger: Debugger, what: Where | str | Stop | None) -> Answer:
    """Remove the breakpoints at a place, or at the position."""
    if what is None:
        pcs = [debugger.pc]
    elif isinstance(what, int | Site):
        pcs = [*pcs_of(what)]
    else:
        return delete_at(debugger, what)

    def is_there(stop: Stop) -> bool:
        return isinstance(stop, Breakpoint) and any(pc in pcs for pc in pcs_of(stop.where))

    numbers = debugger.stop_list.matching(is_there)
    if not numbers:
        place = "the position" if what is None else what
        raise BpfdbgError(f"no breakpoint is at {place}", remedy="`info breakpoints` lists what is set")
    return remove(debugger, numbers)
