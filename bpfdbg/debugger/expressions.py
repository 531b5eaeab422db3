"""Expressions in the debugger's terms: its variables, its program's labels and the outcome of earlier commands."""

import contextlib
import re
from collections.abc import Sequence

from bpfdbg.capture.attach import CALLS
from bpfdbg.debugger import packet_fields
from bpfdbg.debugger.call_fields import NAMES, call_field
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.fields import LIFTED_TAG, find_field
from bpfdbg.machine.outcomes import Shown
from bpfdbg.machine.places import Spot
from bpfdbg.machine.stops import VARIABLES
from bpfdbg.text.c.tokens import TokenStream
from bpfdbg.text.expression import parse_expression
from bpfdbg.text.tree import (
    UNSIGNED_WIDE,
    Binary,
    Constant,
    Node,
    PacketField,
    Type,
    Variable,
    calculate,
    evaluate,
    walk,
)

OUTCOMES = {
    "passes": "run",
    "fails": "run",
    "findings": "check",
    "equivalent": "diff",
    "found": "solve",
    "mismatches": "verify",
}
"""The command that gives each."""
_YIELD_TO_LABELS = ("found", "mismatches")
"""Programs use them as labels."""


def _variables(debugger: Debugger) -> dict[str, Type]:
    result = Type(debugger.attach.meaning.bits, signed=False)
    return {**debugger.variables, **VARIABLES, "result": result}


def _is_variable(debugger: Debugger, name: str) -> bool:
    variables = _variables(debugger)
    return name in variables or name.upper() in variables


def has_call_fields(debugger: Debugger) -> bool:
    """With no capture, `solve` may yet take the program for a seccomp filter."""
    is_classic = debugger.source is None or debugger.source.machine == "classic"
    return debugger.attach.inputs is CALLS or (is_classic and debugger.capture is None)


def parse(debugger: Debugger, text: str, spots: Sequence[Spot] | None = None) -> Node:
    """For those spots, or else for the selected frame.

    Labels and outcomes are constants here: a condition keeps the values that they had when it was set.
    """
    scope = debugger.spots if spots is None else spots

    def constant(name: str) -> int | None:
        if name in _YIELD_TO_LABELS and name in debugger.labels:
            return debugger.labels[name]
        if name in debugger.outcomes.unknown:
            raise BpfdbgError(f"{name} has no value: the verdict of the last `{OUTCOMES[name]}` was unknown")
        if name in OUTCOMES and name not in debugger.outcomes.values:
            raise BpfdbgError(f"{name} has no value yet", remedy=f"`{OUTCOMES[name]}` gives it one")
        if name in debugger.outcomes.stale:
            debugger.warn(f"{name} is from a `{OUTCOMES[name]}` before the last load or setting")
        if name in OUTCOMES:
            return debugger.outcomes.values[name]
        return None if _is_variable(debugger, name) else debugger.labels.get(name)

    def term(stream: TokenStream) -> Node | None:
        if has_call_fields(debugger) and stream.next.text not in debugger.labels and (field := call_field(stream)):
            return field
        if address := packet_fields.address(stream):
            return address
        symbol = _symbol(debugger, stream, scope)
        if symbol is None:
            return packet_fields.packet_field(stream)
        if not (_is_variable(debugger, symbol.name) or symbol.name in OUTCOMES):
            return symbol
        debugger.notes.add_once(f"{symbol.name} is the program's variable here, which hides bpfdbg's of that name")
        return symbol._replace(name=f"({symbol.name})")

    node = parse_expression(
        text,
        variables=_variables(debugger),
        constant=constant,
        defines=debugger.reader.defines,
        architecture=debugger.setup.architecture,
        warn=debugger.warn,
        term=term,
    )
    _check_fields(debugger, node)
    return node


def _symbol(debugger: Debugger, stream: TokenStream, spots: Sequence[Spot]) -> Variable | None:
    """The program's own variable hides a field, but only if it has a member of that name."""
    if debugger.source is None:
        return None
    start = stream.position
    depth = stream.depth
    is_field = packet_fields.is_field_next(stream)
    try:
        symbol = debugger.source.symbol(stream, spots)
    except BpfdbgError:
        if not is_field:
            raise
        stream.position = start
        stream.depth = depth
        return None
    if symbol and is_field:
        debugger.notes.add_once(f"{symbol.name} is the program's variable here, which hides the field of that name")
    return symbol


def _check_fields(debugger: Debugger, whole: Node) -> None:
    for node in walk(whole):
        if isinstance(node, Binary) and node.type == UNSIGNED_WIDE and node.operator in ("/", "%"):
            raise BpfdbgError("a 128-bit value cannot be divided", remedy="take a part, such as ip6.src[0:8]")
        if isinstance(node, PacketField) and node is not whole:
            _check_is_number(node)


def _check_is_number(field: PacketField) -> None:
    if packet_fields.is_only_bytes(field):
        raise BpfdbgError(f"{field} is not a number", remedy=f"{field}[k:n] is n of its bytes")


def parse_condition(debugger: Debugger, text: str, spots: Sequence[Spot] = ()) -> Node:
    """Refuses what could never have a value, since that would silently never hold."""
    condition = parse(debugger, text, spots)
    for node in walk(condition):
        if isinstance(node, Binary) and isinstance(node.right, Constant):
            calculate(node.operator, 1, node.right.value, node.type)
        if isinstance(node, PacketField):
            _check_is_number(node)
            if debugger.attach.inputs is CALLS:
                raise BpfdbgError(f"a system call has no {node}", remedy="it has nr, arch and args[n]")
            if node.name.startswith("vlan.") and debugger.attach.vantage.lifts_tag:
                debugger.warn(f"{node} is that of a second tag: {LIFTED_TAG}")
    return condition


class _Here:
    """The position as a scope. It is looked up on first use, so that plain arithmetic needs nothing loaded."""

    def __init__(self, debugger: Debugger) -> None:
        self._debugger = debugger

    def variable(self, name: str) -> int:
        if name == "packet" and self._debugger.capture:
            return self._debugger.position.packet
        if _is_variable(self._debugger, name):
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
    return node.name if isinstance(node, Variable) and not _is_variable(debugger, node.name) else None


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
    for term in dict.fromkeys(re.findall(r"[\w.]*\[[^][]*\](?:\.\w+)?|\w+(?:(?:->|\.)\w+)*", text)):
        is_symbol = re.split(r"\W", term)[0] in symbols
        is_field = term in NAMES or term.startswith("[") or (term[0].isalpha() and "." in term)
        if term in OUTCOMES or _is_variable(debugger, term) or is_field or is_symbol:
            with contextlib.suppress(BpfdbgError):  # one that && or || passed over may have no value
                node = parse(debugger, term)
                values[term] = value_here(debugger, node)
                if isinstance(node, PacketField) and (meaning := shown_here(debugger, node).text):
                    values[term] = f"{values[term]} ({meaning})"
    return dict(list(values.items())[:10])
