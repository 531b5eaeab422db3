"""The program's own variables and maps in expressions: `quota`, `ip->protocol`, `flows[flow].packets`, `sizeof(*ip)`.

The parser hands such a term over whole. It becomes one Variable, named by its text and typed by the debug information,
and is looked up again wherever it is evaluated.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

from bpfdbg.ebpf.debugging.terms import PREFIXES, read_term, text_since, tokens_of
from bpfdbg.ebpf.debugging.whereabouts import Whereabouts, whereabouts_of
from bpfdbg.ebpf.objects.debug.state import MachineView
from bpfdbg.ebpf.program import MapSpec, Program
from bpfdbg.ebpf.types import CShape, CType
from bpfdbg.ebpf.values import Value, decoded, encode, fitting_type
from bpfdbg.errors import BpfdbgError, Warn, quoted, suggestion
from bpfdbg.machine.places import Spot
from bpfdbg.text.c.tokens import TYPE_TAGS, TokenStream
from bpfdbg.text.tree import UNSIGNED_LONG, Constant, Type, UndefinedValueError, Variable

_NO_MACHINE = MachineView(lambda variable: bytes(variable.size))


class Symbols:
    def __init__(self, program: Program, warn: Warn) -> None:
        self.program = program
        self._warn = warn

    def names(self, spots: Sequence[Spot]) -> dict[str, CType]:
        """The variables in scope at any of the spots, and the globals."""
        found = {name: fitting_type(each.type, each.size) for name, each in self.program.globals.items()}
        for pc, level in spots:
            found |= dict(self._locals(pc, level))
        return found

    def _locals(self, pc: int, level: int) -> Iterator[tuple[str, CType]]:
        """Outermost first."""
        debug = self.program.debug
        if debug is None:
            return
        frames = debug.frames(pc)
        for index in reversed(range(level, len(frames))):
            for name, static in self.program.globals.items():
                if name.startswith(f"{frames[index].function}."):
                    yield name.partition(".")[2], fitting_type(static.type, static.size)
            for variable in debug.variables(pc, index):
                yield variable.name, variable.type

    @functools.cached_property
    def maps(self) -> dict[str, MapSpec]:
        """Those that an expression can name. A variable hides one."""
        return {spec.name: spec for spec in self.program.maps.values() if spec.name.isidentifier()}

    def is_map(self, name: str, spots: Sequence[Spot]) -> bool:
        return name in self.maps and name not in self.names(spots)

    # Parsing

    def term(self, stream: TokenStream, spots: Sequence[Spot]) -> Variable | Constant | None:
        """Reads a term if one comes next that starts with a name in scope, or the size of one."""
        if stream.next.text == "sizeof":
            return self._size(stream, spots)
        ahead = _first_name(stream, 0) if stream.next.text in PREFIXES else 0
        first = stream.peek(ahead)
        if not first.isidentifier():
            return None
        types = self.names(spots)
        if first not in types and first not in self.maps:
            is_register = first[0] == "r" and first[1:].isdigit()
            if (ahead and not is_register) or stream.peek(ahead + 1) == "->":
                raise stream.error(stream.next, *self._not_in_scope(first, types))
            return self._enumerator(stream)
        if first not in types and stream.position == 0 and not stream.peek(1):  # a whole map, which can be printed
            return Variable(stream.take().text, UNSIGNED_LONG)
        start = stream.position
        value = self._typed(stream, types)
        return Variable(text_since(stream, start), _arithmetic_type(value))

    def type_of(self, term: str, spots: Sequence[Spot]) -> CType:
        types = self.names(spots)
        if term not in types and self.program.debug and (enumerator := self.program.debug.enumerator(term)):
            return enumerator.type
        return self._typed(tokens_of(term), types).type

    def _typed(self, stream: TokenStream, types: dict[str, CType]) -> Value:
        """Reads a term, and gives a value of its type in a memory where every pointer leads somewhere."""

        def placeholder(name: str) -> Value:
            if name in types:
                kind = types[name]
            elif spec := self.maps.get(name):
                _read_key(stream, spec, placeholder if stream.peek(1) in (*types, "*") else None, only_types=True)
                kind = fitting_type(spec.value_type, spec.value_size)
            else:
                message, remedy = self._not_in_scope(name, types)
                raise BpfdbgError(message, remedy=remedy)
            return Value(kind, address=1, read=lambda address, size: b"\1" * size, name=name)

        start = stream.next
        try:
            return read_term(stream, placeholder, only_types=True)
        except BpfdbgError as error:
            raise error if error.at else stream.error(start, error.message, error.remedy) from None

    def _size(self, stream: TokenStream, spots: Sequence[Spot]) -> Constant | None:
        """None for a type that the program does not declare, which C's own headers may."""
        debug = self.program.debug
        types = self.names(spots)
        first = stream.peek(_first_name(stream, 1))
        if first in types or first in self.maps or (debug and debug.has_variable(first)):
            stream.take()
            return Constant(self._typed(stream, types).type.size, UNSIGNED_LONG)
        words = [stream.peek(2), stream.peek(3)] if first in TYPE_TAGS else [stream.peek(2)]
        is_lone_type = stream.peek(1) == "(" and stream.peek(2 + len(words)) == ")"
        kind = debug.named_type(" ".join(words)) if debug and is_lone_type else None
        if kind is None:
            return None
        stream.take()
        stream.skip_brackets()
        return Constant(kind.size, UNSIGNED_LONG)

    def _enumerator(self, stream: TokenStream) -> Variable | None:
        debug = self.program.debug
        if debug is None or stream.peek(1) == "(":
            return None
        value = debug.look_up(stream.next.text, None, _NO_MACHINE)
        return Variable(stream.take().text, _arithmetic_type(value)) if value else None

    def _not_in_scope(self, name: str, types: dict[str, CType]) -> tuple[str, str]:
        if self.program.debug is None or not self.program.debug.has_variables:
            return f"no variable is called {quoted(name)}", "the program has no DWARF: compile it with -g"
        return f"no variable called {quoted(name)} is in scope there", suggestion(name, types) or "`locals` lists them"

    # Evaluating

    def value(self, term: str, spot: Spot | None, machine: MachineView) -> Value:
        """With no spot, only globals and maps are found."""
        stream = tokens_of(term)

        def look_up(name: str) -> Value:
            if found := self._variable(name, spot, machine):
                return found
            spec = self.maps.get(name)
            if spec is None:
                raise BpfdbgError(f"{name} is not in scope here")
            is_by_variable = stream.peek(1) in (*self.names([spot] if spot else []), "*")
            return _entry(spec, _read_key(stream, spec, look_up if is_by_variable else None), machine)

        return read_term(stream, look_up)

    def _variable(self, name: str, spot: Spot | None, machine: MachineView) -> Value | None:
        if self.program.debug:
            pc, level = spot or (None, 0)
            return self.program.debug.look_up(name, pc, machine, level)
        variable = self.program.globals.get(name)
        if variable is None:
            return None
        return machine.global_value(variable, fitting_type(variable.type, variable.size), name)

    def number(self, term: str, spot: Spot, machine: MachineView) -> int:
        """For a condition, which does not hold where there is no value. That must not pass in silence."""
        try:
            return self.value(term, spot, machine).number()
        except BpfdbgError as error:
            self._warn(f"a condition has no value where {error.message}, and does not stop there")
            raise UndefinedValueError(error.message, remedy=error.remedy) from None

    def whereabouts(self, term: str, spot: Spot) -> Whereabouts | None:
        """None unless that is plain."""
        try:
            return read_term(tokens_of(term), functools.partial(whereabouts_of, self.program, *spot))
        except BpfdbgError:
            return None


def is_from_macro(name: str) -> bool:
    """libbpf's macros name their own variables like printk's ____fmt. They can be printed, but are not listed."""
    return name.startswith("___")


def _first_name(stream: TokenStream, ahead: int) -> int:
    """How far ahead it is, past any prefixes and opening brackets."""
    while stream.peek(ahead) in (*PREFIXES, "("):
        ahead += 1
    return ahead


def _arithmetic_type(value: Value) -> Type:
    """As C promotes it. What is no number fails when it is evaluated."""
    if not value.type.is_number or value.type.plain.shape is CShape.POINTER:
        return UNSIGNED_LONG
    return Type(32, True) if value.width < 32 else Type(min(8 * value.type.size, 64), value.signed)


def _read_key(
    stream: TokenStream, spec: MapSpec, look_up: Callable[[str], Value] | None, only_types: bool = False
) -> bytes:
    """Reads the brackets after a map's name. They hold a term if there is a `look_up`, and otherwise a literal."""
    if stream.next.text != "[" or not spec.key_size:
        remedy = f"`print {spec.name}` shows its entries"
        remedy += f", and {spec.name}[KEY] is one of them" if spec.key_size else ""
        raise BpfdbgError(f"{spec.name} is a map", remedy=remedy)
    start = stream.position
    if look_up is None:
        stream.skip_brackets()
        literal = text_since(stream, start)
        if not literal.endswith("]"):
            raise stream.unexpected("]")
        return encode(literal[1:-1], spec.key_size, spec.key_type)
    stream.take()
    key = read_term(stream, look_up, only_types)
    stream.expect("]")
    if key.type.size != spec.key_size:
        raise BpfdbgError(f"the keys of {spec.name} have {spec.key_size} bytes, but {key.name} has {key.type.size}")
    return key.raw()


def _entry(spec: MapSpec, key: bytes, machine: MachineView) -> Value:
    name = f"{spec.name}[{decoded(key, spec.key_type).text()}]"
    content = machine.read_entry(spec.name, key)
    if content is None:
        raise BpfdbgError(f"there is no entry {name}")
    return decoded(content, spec.value_type, name)
