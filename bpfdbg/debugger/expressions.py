"""Expressions in the debugger's terms: its variables, its program's labels and the outcome of earlier commands."""

import functools
import re
from collections.abc import Sequence

from bpfdbg.capture.attach import CALLS
from bpfdbg.debugger import packet_fields
from bpfdbg.debugger.call_fields import call_field
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError, suggestion
from bpfdbg.machine.fields import LIFTED_TAG
from bpfdbg.machine.places import Spot
from bpfdbg.machine.stops import VARIABLES
from bpfdbg.text.c.tokens import TokenStream
from bpfdbg.text.c.unknowns import UnknownValueError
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


def is_own_variable(debugger: Debugger, name: str) -> bool:
    """One of bpfdbg's, and not of the program's."""
    variables = _variables(debugger)
    return name in variables or name.upper() in variables


def _has_call_fields(debugger: Debugger) -> bool:
    """With no capture, `solve` may yet take the program for a seccomp filter."""
    is_classic = debugger.source is None or debugger.source.machine == "classic"
    return debugger.attach.inputs is CALLS or (is_classic and debugger.capture is None)


def parse(debugger: Debugger, text: str, spots: Sequence[Spot] | None = None) -> Node:
    """For those spots, or else for the selected frame.

    Labels and outcomes are constants here: a condition keeps the values that they had when it was set.
    """
    scope = debugger.spots if spots is None else spots
    try:
        node = parse_expression(
            text,
            variables=_variables(debugger),
            constant=functools.partial(_constant, debugger),
            defines=debugger.reader.defines,
            architecture=debugger.setup.architecture,
            warn=debugger.warn,
            term=functools.partial(_term, debugger, scope),
        )
    except UnknownValueError as error:
        error.remedy = _remedy_among_symbols(debugger, scope, error) or error.remedy
        raise
    _check_fields(debugger, node)
    return node


def _remedy_among_symbols(debugger: Debugger, spots: Sequence[Spot], error: UnknownValueError) -> str:
    """Where a program has variables, an unknown name in lower case is more likely one of them than a constant."""
    symbols = debugger.source.symbol_names(spots) if debugger.source else {}
    if error.at is None:
        return ""
    name = re.split(r"\W", error.at.text[error.at.column - 1 :])[0]
    if name.isupper():
        return ""
    if not symbols:
        return suggestion(name, OUTCOMES)
    symbols = {**symbols, **OUTCOMES}
    if not spots:
        return suggestion(name, symbols) or "away from an instruction, only globals are in scope"
    return suggestion(name, symbols) or "`locals` lists the variables that are in scope"


def _constant(debugger: Debugger, name: str) -> int | None:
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
    return None if is_own_variable(debugger, name) else debugger.labels.get(name)


def _term(debugger: Debugger, spots: Sequence[Spot], stream: TokenStream) -> Node | None:
    if _has_call_fields(debugger) and stream.next.text not in debugger.labels and (field := call_field(stream)):
        return field
    if address := packet_fields.address(stream):
        return address
    symbol = _symbol(debugger, stream, spots)
    if symbol is None:
        return packet_fields.packet_field(stream)
    if isinstance(symbol, Constant) or not _is_own_name(debugger, symbol.name):
        return symbol
    debugger.notes.add_once(f"{symbol.name} is the program's variable here, which hides bpfdbg's of that name")
    # The brackets keep its name apart from that of bpfdbg's variable.
    return symbol._replace(name=f"({symbol.name})")


def _is_own_name(debugger: Debugger, name: str) -> bool:
    return is_own_variable(debugger, name) or name in OUTCOMES


def _symbol(debugger: Debugger, stream: TokenStream, spots: Sequence[Spot]) -> Variable | Constant | None:
    """The program's own variable or map hides a field or a name of bpfdbg's, but only where it fits what follows."""
    if debugger.source is None:
        return None
    start = stream.position
    depth = stream.depth
    is_field = packet_fields.is_field_next(stream)
    is_own = _is_own_name(debugger, stream.next.text)
    try:
        symbol = debugger.source.symbol(stream, spots)
    except BpfdbgError:
        if not is_field and not is_own:
            raise
        stream.position = start
        stream.depth = depth
        return None
    if isinstance(symbol, Variable) and is_field:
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
