"""Values, variables and types, for `print`, `locals` and `ptype`."""

from collections.abc import Sequence

from bpfdbg.ebpf.debugging.symbols import Symbols, is_from_macro
from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.program import Program
from bpfdbg.ebpf.types import CShape
from bpfdbg.ebpf.values import Value
from bpfdbg.errors import BpfdbgError, ignore
from bpfdbg.machine.outcomes import Shown
from bpfdbg.machine.places import Spot
from bpfdbg.text.styled import Line

_LONGEST_VALUE = 400


def shown(value: Value, trace: EbpfTrace | None, step: int) -> Shown:
    """A pointer is told by what it points to."""
    if not value.type.is_number:
        return Shown(None, value.text())
    number = value.number()
    if value.type.plain.shape is CShape.POINTER and trace and number:
        from bpfdbg.ebpf.explaining.naming import PlaceNames

        is_reference = value.name.startswith("&")  # perhaps to a global that the program has yet to use
        pointee = PlaceNames(trace).pointer(step, number)
        return Shown(number, pointee or (value.name if is_reference else ""))
    text = value.text()
    return Shown(number, "" if text in (str(number), hex(number)) else text)


def local_variables(trace: EbpfTrace, step: int, frame: int, only_parameters: bool) -> list[tuple[str, str]]:
    """The name and the text of each one in scope in that frame of the stack."""
    debug = trace.program.debug
    if debug is None or not debug.has_variables:
        raise BpfdbgError("the program does not describe its variables", remedy="compile it with -g")
    spot, registers = trace.seen_from(step, frame)
    machine = trace.machine(step, registers)
    found = []
    for variable in debug.variables(*spot):
        if is_from_macro(variable.name) or (only_parameters and not variable.is_parameter):
            continue
        text = variable.text(machine, _LONGEST_VALUE)
        if variable.type.plain.shape is CShape.POINTER and not text.startswith("<"):
            text = shown(variable.value(machine), trace, step).text or text
        found.append((variable.name, text))
    return found


def type_lines(program: Program, term: str, spots: Sequence[Spot]) -> list[Line]:
    """The term's type, with the members of the struct or union that it is or points to."""
    kind = Symbols(program, ignore).type_of(term, spots)
    lines: list[Line] = [f"type = {kind}"]
    record = kind.plain.target if kind.plain.shape is CShape.POINTER else kind
    for name, member in record.fields.items() if record.is_record else ():
        bits = f" : {member.bits}" if member.bits else ""
        lines.append([("dim", f"{member.offset:5}  "), ("register", name), ("", f": {member.type}{bits}")])
    return lines


def variable_lines(variables: list[tuple[str, str]]) -> list[Line]:
    return [
        [("register", name), ("", " = "), ("dim" if text.startswith("<") else "", text)] for name, text in variables
    ]
