"""The value of a parsed expression at the position, as the selected frame sees it."""

import contextlib
import re

from bpfdbg.debugger import packet_fields
from bpfdbg.debugger.call_fields import NAMES
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.debugger.expressions import OUTCOMES, is_own_variable, parse
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.fields import find_field
from bpfdbg.machine.outcomes import Shown
from bpfdbg.text.tree import Node, PacketField, Variable, evaluate

_INDEXED = r"[\w.]*\[[^][]*\](?:\.\w+)?"
_DOTTED = r"\w+(?:(?:->|\.)\w+)*"
_MOST_TERMS = 10


class _Here:
    """The position as a scope. It is looked up on first use, so that plain arithmetic needs nothing loaded."""

    def __init__(self, debugger: Debugger) -> None:
        self._debugger = debugger

    def variable(self, name: str) -> int:
        if name == "packet" and self._debugger.capture:
            return self._debugger.position.packet
        if is_own_variable(self._debugger, name):
            return self._debugger.moment().variable(name)
        number = _symbol_here(self._debugger, name).number
        if number is None:
            raise BpfdbgError(f"{name} is not a number", remedy=f"`print {name}` shows its parts")
        return number

    def packet_bytes(self, offset: int, size: int) -> int:
        return self._debugger.moment().packet_bytes(offset, size)

    def field(self, field: PacketField) -> int:
        return self._debugger.moment().field(field)


def _field_here(debugger: Debugger, wanted: PacketField) -> Shown:
    halt = debugger.timeline.here()
    frame = halt.trace.frame(halt.step)
    field = find_field(wanted.name, frame, halt.trace.view)
    if packet_fields.is_only_bytes(wanted):
        missing = " (the rest was not captured)" if field.end > len(frame) else ""
        return Shown(None, frame[field.offset : field.end].hex(" ") + missing)
    value = value_here(debugger, wanted)
    meaning = field.describe(value)
    for number in (str(value), hex(value)):
        if meaning.partition(" ")[0] == number:
            meaning = meaning.removeprefix(number).strip(" ()")
    return Shown(value, meaning)


def _symbol_here(debugger: Debugger, name: str) -> Shown:
    moment = None if debugger.pc is None else debugger.moment()
    return debugger.loaded_source().show(name, debugger.world(), moment)


def symbol_name(debugger: Debugger, node: Node) -> str | None:
    """If the node is one of the program's own variables, or a part of one."""
    return node.name if isinstance(node, Variable) and not is_own_variable(debugger, node.name) else None


def shown_here(debugger: Debugger, node: Node) -> Shown:
    """A variable by itself need not be a number, and is shown by its type."""
    if name := symbol_name(debugger, node):
        return _symbol_here(debugger, name)
    if isinstance(node, PacketField) and node.part is None:
        return _field_here(debugger, node)
    return Shown(value_here(debugger, node), "")


def value_here(debugger: Debugger, node: Node) -> int:
    return evaluate(node, _Here(debugger))


def values_in(debugger: Debugger, text: str) -> dict[str, int | str]:
    """The variables, fields and bytes that an expression mentions, with their values, to say why it was false."""
    values: dict[str, int | str] = {}
    symbols = debugger.source.symbol_names(debugger.spots) if debugger.source else {}
    for term in dict.fromkeys(re.findall(f"{_INDEXED}|{_DOTTED}", text)):
        is_symbol = re.split(r"\W", term)[0] in symbols
        is_field = term in NAMES or term.startswith("[") or (term[0].isalpha() and "." in term)
        if term in OUTCOMES or is_own_variable(debugger, term) or is_field or is_symbol:
            with contextlib.suppress(BpfdbgError):  # one that && or || passed over may have no value
                node = parse(debugger, term)
                values[term] = value_here(debugger, node)
                if isinstance(node, PacketField) and (meaning := shown_here(debugger, node).text):
                    values[term] = f"{values[term]} ({meaning})"
    return dict(list(values.items())[:_MOST_TERMS])
