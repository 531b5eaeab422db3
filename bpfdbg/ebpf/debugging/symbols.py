"""The program's own variables in expressions: `quota`, `ip->protocol`, `*deny`, `row->cells[i]`.

The parser hands such a term over whole. It becomes one Variable, named by its text and typed by the debug information,
and is looked up again wherever it is evaluated.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from bpfdbg.ebpf.debugging.whereabouts import Whereabouts, whereabouts_of
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.objects.debug.state import MachineView
from bpfdbg.ebpf.program import Program
from bpfdbg.ebpf.types import CShape, CType
from bpfdbg.ebpf.values import Value, fitting_type
from bpfdbg.errors import BpfdbgError, Warn, quoted, suggestion
from bpfdbg.machine.places import Spot
from bpfdbg.text.c.tokens import TokenStream, tokenize
from bpfdbg.text.source import SourceText
from bpfdbg.text.tree import UNSIGNED_LONG, Type, UndefinedValueError, Variable

_PREFIXES = ("*", "&")

_Found = TypeVar("_Found", Value, Whereabouts)


class Symbols:
    def __init__(self, program: Program, warn: Warn) -> None:
        self.program = program
        self._warn = warn

    def names(self, spots: Sequence[Spot]) -> dict[str, CType]:
        """Those in scope at any of the spots, and the globals."""
        found = {name: fitting_type(each.type, each.size) for name, each in self.program.globals.items()}
        for pc, level in spots:
            found |= dict(self._locals(pc, level))
        return found

    def _locals(self, pc: int, level: int) -> Iterator[tuple[str, CType]]:
        debug = self.program.debug
        if debug is None:
            return
        for index, frame in reversed(list(enumerate(debug.frames(pc)[level:], level))):
            for name, static in self.program.globals.items():
                if name.startswith(f"{frame.function}."):
                    yield name.partition(".")[2], fitting_type(static.type, static.size)
            for variable in debug.variables(pc, index):
                yield variable.name, variable.type

    def term(self, stream: TokenStream, spots: Sequence[Spot]) -> Variable | None:
        """Reads a term if one comes next that starts with a name in scope."""
        ahead = 0
        while stream.peek(ahead) in _PREFIXES or (ahead and stream.peek(ahead) == "("):
            ahead += 1
        first = stream.peek(ahead)
        if not first.isidentifier():
            return None
        types = self.names(spots)
        if first not in types:
            is_register = first[0] == "r" and first[1:].isdigit()
            if (ahead and not is_register) or stream.peek(ahead + 1) == "->":
                raise stream.error(stream.next, *self._not_in_scope(first, types))
            return self._enumerator(stream)
        start = stream.next
        words: list[str] = []
        try:
            value = _read_path(stream, lambda name: _placeholder(name, types), words, only_types=True)
        except BpfdbgError as error:
            raise error if error.at else stream.error(start, error.message, error.remedy) from None
        return Variable("".join(words), _arithmetic_type(value))

    def _enumerator(self, stream: TokenStream) -> Variable | None:
        name = stream.next.text
        debug = self.program.debug
        is_candidate = debug is not None and name.isidentifier() and stream.peek(1) != "("
        if not debug or not is_candidate or (value := debug.look_up(name, None, _NO_MACHINE)) is None:
            return None
        stream.take()
        return Variable(name, _arithmetic_type(value))

    def _not_in_scope(self, name: str, types: dict[str, CType]) -> tuple[str, str]:
        if self.program.debug is None or not self.program.debug.has_variables:
            return f"no variable is called {quoted(name)}", "the program has no DWARF: compile it with -g"
        return f"no variable called {quoted(name)} is in scope there", suggestion(name, types) or "`locals` lists them"

    def value(self, path: str, spot: Spot | None, machine: MachineView) -> Value:
        """With no spot, only globals are found."""

        def look_up(name: str) -> Value:
            found = self._look_up(name, spot, machine)
            if found is None:
                raise BpfdbgError(f"{name} is not in scope here")
            return found

        return _read_path(_tokens(path), look_up, [], only_types=False)

    def type_of(self, path: str, spots: Sequence[Spot]) -> CType:
        types = self.names(spots)
        if path not in types and self.program.debug and (enumerator := self.program.debug.enumerator(path)):
            return enumerator.type
        return _read_path(_tokens(path), lambda name: _placeholder(name, types), [], only_types=True).type

    def whereabouts(self, path: str, spot: Spot) -> Whereabouts | None:
        """None unless that is plain."""
        try:
            look_up = functools.partial(whereabouts_of, self.program, *spot)
            return _read_path(_tokens(path), look_up, [], only_types=False)
        except BpfdbgError:
            return None

    def _look_up(self, name: str, spot: Spot | None, machine: MachineView) -> Value | None:
        if self.program.debug:
            pc, level = spot or (None, 0)
            return self.program.debug.look_up(name, pc, machine, level)
        variable = self.program.globals.get(name)
        if variable is None:
            return None
        return machine.global_value(variable, fitting_type(variable.type, variable.size), name)

    def number(self, path: str, spot: Spot, machine: MachineView) -> int:
        """For a condition, which does not hold where there is no value. That must not pass in silence."""
        try:
            return self.value(path, spot, machine).number()
        except BpfdbgError as error:
            self._warn(f"a condition has no value where {error.message}, and does not stop there")
            raise UndefinedValueError(error.message, remedy=error.remedy) from None


def between_packets(world: World) -> MachineView:
    return MachineView(world.read_global)


_NO_MACHINE = MachineView(lambda variable: bytes(variable.size))


def _tokens(path: str) -> TokenStream:
    source = SourceText(path)
    return TokenStream(source, tokenize(source), len(path))


def _placeholder(name: str, types: dict[str, CType]) -> Value:
    """A value of the right type, in a memory where every pointer leads somewhere."""
    if name not in types:
        raise BpfdbgError(f"no variable called {quoted(name)} is in scope there", remedy=suggestion(name, types))
    return Value(types[name], address=1, read=lambda address, size: b"\1" * size, name=name)


def _arithmetic_type(value: Value) -> Type:
    """As C promotes it. What is no number fails when it is evaluated."""
    if not value.type.is_number or value.type.plain.shape is CShape.POINTER:
        return UNSIGNED_LONG
    return Type(32, True) if value.width < 32 else Type(min(8 * value.type.size, 64), value.signed)


def _read_path(stream: TokenStream, look_up: Callable[[str], _Found], words: list[str], only_types: bool) -> _Found:
    """Reads one term, and adds its tokens to `words`."""

    def take() -> str:
        words.append(stream.take().text)
        return words[-1]

    def closed_by(bracket: str, value: _Found) -> _Found:
        stream.expect(bracket)
        words.append(bracket)
        return value

    with stream.nested():
        if stream.next.text in _PREFIXES:
            prefix = take()
            operand = _read_path(stream, look_up, words, only_types)
            return operand.dereference() if prefix == "*" else operand.reference()
        if stream.next.text == "(":
            take()
            value = closed_by(")", _read_path(stream, look_up, words, only_types))
        elif stream.next.text.isidentifier():
            value = look_up(take())
        else:
            raise stream.unexpected("a variable")
        while stream.next.text in (".", "->", "["):
            if take() != "[":
                value = value.member(take())
            elif stream.next.text[:1].isdigit():
                value = closed_by("]", value.index(_index(take())))
            else:
                index = _read_path(stream, look_up, words, only_types).number()
                value = closed_by("]", value.index(0 if only_types else index))
        return value


def _index(text: str) -> int:
    try:
        return int(text, 0)
    except ValueError:
        raise BpfdbgError(f"an index is a number or a variable, not {quoted(text)}") from None
