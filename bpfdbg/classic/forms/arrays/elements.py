"""Turns the elements of an array into instructions. Anything between them but commas is an error."""

import functools
import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from bpfdbg.classic.forms.arrays.constructors import ALIASES, FIELDS
from bpfdbg.classic.forms.arrays.expansions import Expansion, Templates, as_expansion, expand
from bpfdbg.classic.forms.arrays.golang import GO_INSTRUCTIONS
from bpfdbg.classic.forms.arrays.helpers import HelperFunction
from bpfdbg.classic.forms.arrays.shapes import NAMED_FIELD, TYPE, split_fields
from bpfdbg.classic.forms.arrays.unit import Unit
from bpfdbg.classic.forms.fields import RUN_IT, FieldError, instruction_of
from bpfdbg.classic.isa.program import Instruction
from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.text.c.brackets import BracketGroup, bracket_tree
from bpfdbg.text.c.tokens import Token, tokenize
from bpfdbg.text.source import SourceText

INCLUDE = "#include"
"""The head of an element that stands for the instructions of a header."""

_SHORT_NUMBER = 20
_MAX_FIELDS = 8
_MAX_CALLS = 8
_MAX_INT = (1 << 31) - 1
_STAND_IN = Instruction(0, 0, 0, 0)
"""For an instruction that is not known, in a reading that is bound to end in an error."""
_SUM = re.compile(r"\s*+([A-Za-z_]\w*+)\s*+([+|])\s*+(\w++)\s*+")


class ElementReader:
    def __init__(self, unit: Unit) -> None:
        self.unit = unit
        self.labels: dict[str, int] = {}
        self._count = 0
        self._calls = 0
        """How many calls of the file's functions are being read."""
        self._fields: dict[str, tuple[str, int]] = {}
        """The name and value of each field seen. Most recur, and parsing is what takes time."""
        self._templates = Templates(unit)
        self._stretch = 0
        """Which directives the remembered fields and templates lie between."""

    def read(
        self, source: SourceText, elements: list[BracketGroup], start: int, end: int
    ) -> Iterator[tuple[Instruction, BracketGroup]]:
        """Each instruction, with the element that gave it."""
        text = source.text
        expanded = isinstance(source, Expansion)
        boundaries = self.unit.preprocessor.boundaries
        macros = self.unit.macro_names
        for group in elements:
            if text[start : group.start].strip(", \t\n"):
                self._refuse_junk(source, start, group.start)
            start = group.close + 1
            if not expanded and (stretch := bisect_right(boundaries, group.start)) != self._stretch:
                self._enter(stretch)
            if group.head == INCLUDE:
                expansion, whole = as_expansion(self.unit, self.unit.included(group.start), group.start)
                for instruction, _ in self.read(expansion, whole.children, whole.open + 1, whole.close):
                    yield instruction, group
            elif not expanded and group.head in macros and (made := self._made_by(group)) is not None:
                for instruction in made:
                    yield instruction, group
            elif not group.head and (after := self._end_of_prefix(source, group)):
                start = after
            else:
                yield self._instruction(source, group, split_fields(group, text)), group
                self._count += 1
        if text[start:end].strip(", \t\n"):
            self._refuse_junk(source, start, end)

    def _refuse_junk(self, source: SourceText, start: int, end: int) -> None:
        """Macros that stand for nothing here are passed over, and unknown ones are noted."""
        text = source.text[start:end]
        names = text.replace(",", " ").split()
        if isinstance(source, Expansion) or not all(name.isidentifier() and name.isupper() for name in names):
            raise _junk(source, start, end)
        for token in self.unit.expanded(tokenize(source, start, end)):
            if token.text in names:
                self.unit.unknowns.note(token.text, _junk(source, token.offset, end))
            elif token.text != ",":
                raise _junk(source, token.offset, end)

    def _enter(self, stretch: int) -> None:
        """A directive may have changed any macro, so what was remembered before it is dropped."""
        self._stretch = stretch
        self._fields = {}
        self._templates = Templates(self.unit)

    def _made_by(self, use: BracketGroup) -> Iterable[Instruction] | None:
        """The instructions that a macro stands for; None if it is not defined at this place."""
        causes = self.unit.unknowns.causes
        had_unknowns = bool(causes)
        with suppress(BpfdbgError):  # the long way reports it
            if instructions := [self._instruction(*element) for element in self._templates.fill(use)]:
                if causes and not had_unknowns:
                    self._blame(use)
                self._count += len(instructions)
                return instructions
        if not self.unit.preprocessor.macro(Token(use.head, use.start)):
            return None
        expansion, whole = expand(self.unit, tokenize(self.unit.code, use.start, use.close + 1))
        made = self.read(expansion, whole.children, whole.open + 1, whole.close)
        return (instruction for instruction, _ in made)

    def _blame(self, use: BracketGroup) -> None:
        """A template is at its macro's first use, but an unknown value in it belongs to this one."""
        first = next(iter(self.unit.unknowns.causes.values()))
        if first.at and first.at == self._templates.place_of(use):
            first.at = self.unit.code.place(use.start)

    def _end_of_prefix(self, source: SourceText, group: BracketGroup) -> int:
        """Where a cast or a designator such as `[DROP] =` ends; 0 if the group is neither."""
        if group.bracket == "{" or "," in (inside := group.inside(source.text)):
            return 0
        if group.bracket == "(":
            return group.close + 1 if re.fullmatch(rf"[\w\s]*{TYPE}\s*", inside[:80]) else 0
        equals = re.compile(r"\s*+=").match(source.text, group.close + 1)
        if not equals:
            return 0
        index = self._evaluate(source, group.open + 1, group.close)
        if index != self._count:
            problem = f"this is element {self._count} of the array, but its designator says {index}"
            raise source.error(group.open, problem, "list the instructions in order and without gaps")
        if inside.strip().isidentifier():
            self.labels[inside.strip()] = index
        return equals.end()

    def _instruction(self, source: SourceText, group: BracketGroup, fields: list[str]) -> Instruction:
        shapes = self.unit.shapes
        if group.bracket == "(" and (helper := shapes.helpers.get(group.name)):
            return self._call(source, group, fields, helper)
        if shapes.unclear and (definition := shapes.unclear.get(group.name.lower())) is not None:
            problem = f"{quoted(group.name)} does more than put its arguments in their fields, and code is not run"
            raise self.unit.code.error(definition, problem, RUN_IT)
        try:
            if group.bracket and (order := shapes.order(group)):
                return instruction_of(self._values(source, group, fields, order, FIELDS))
            if shapes.is_packed(group, source.text):
                return instruction_of(self._values(source, group, fields[1:], FIELDS, FIELDS))
            if shapes.is_go(group):
                return instruction_of(self._go(source, group, fields))
        except FieldError as error:
            if self.unit.unknowns.causes:
                return _STAND_IN  # the value may rest on one that is unknown, and there may be more
            raise source.error(group.start, str(error)) from None
        name = group.head[:60] + ("(x)" if group.bracket else "")
        problem = f"unknown macro or function {quoted(group.head)} in the array"
        remedy = f"copy its #define into the file, or use `define {name} VALUE`"
        if not group.head:
            raise source.error(group.start, problem, remedy)
        self.unit.unknowns.note(group.head, source.error(group.start, problem, remedy))
        return _STAND_IN

    def _call(
        self, source: SourceText, call: BracketGroup, arguments: list[str], helper: HelperFunction
    ) -> Instruction:
        if self._calls == _MAX_CALLS:
            raise source.error(call.start, f"functions call one another more than {_MAX_CALLS} levels deep here")
        values = self._arguments(source, call, arguments, helper)
        body = Expansion(helper.applied(values, self.unit.language), source, call.start)
        (group,) = bracket_tree(body).children
        self._calls += 1
        try:
            return self._instruction(body, group, split_fields(group, body.text))
        finally:
            self._calls -= 1

    def _arguments(
        self, source: SourceText, call: BracketGroup, fields: list[str], helper: HelperFunction
    ) -> dict[str, int]:
        names = [parameter.name for parameter in helper.parameters]
        values = {}
        for field, name in zip(fields, names, strict=False):
            named = NAMED_FIELD.match(field)
            _, value = self._fields.get(field) or self._field(source, call, field)
            values[named[1] if named else name] = value
        for name, _, default in helper.parameters:
            if default and name not in values:
                values[name] = self._evaluate(Expansion(default, source, call.start), 0, len(default))
        if len(fields) > len(names) or set(values) != set(names):
            raise source.error(call.start, f"{quoted(call.name)} takes the arguments {', '.join(names) or 'none'}")
        return values

    def _go(self, source: SourceText, group: BracketGroup, fields: list[str]) -> Sequence[int]:
        names, encode = GO_INSTRUCTIONS[group.name]
        order = _go_order(names)
        values = self._values(source, group, fields, order, order)
        try:
            return encode(*values)
        except KeyError as error:
            raise source.error(group.start, f"{group.name} has no size, register or condition {error}") from None

    def _values(
        self,
        source: SourceText,
        group: BracketGroup,
        fields: list[str],
        order: tuple[str, ...],
        wanted: tuple[str, ...],
    ) -> list[int]:
        """The `wanted` values, with 0 for those not given. Values without names stand in the given `order`."""
        if len(fields) > _MAX_FIELDS:
            raise source.error(group.start, f"these {len(fields)} values are not an instruction")
        if not fields and group.bracket == "{":
            return [0] * len(wanted)
        known = self._fields
        names = []
        values = []
        for field in fields:
            name, value = known.get(field) or self._field(source, group, field)
            names.append(name)
            values.append(value)
        if order is wanted and len(names) == len(order) and not any(names):
            return values
        places = _places(tuple(names), order, wanted)
        if places is None:
            problem = f"expected the {len(order)} values {', '.join(order)}: all of them in order, or some by name"
            raise source.error(group.start, problem)
        values.append(0)  # for the place -1
        return [values[place] for place in places]

    def _field(self, source: SourceText, group: BracketGroup, field: str) -> tuple[str, int]:
        named = NAMED_FIELD.match(field)
        name = named[1].lower() if named else ""
        skipped = named.end() if named else 0
        value = _plain_number(field[skipped:].strip())
        if value is None:
            value = self._sum(source, group, field[skipped:])
        if value is None:
            value = self._parsed(source, group, field, skipped)
        self._fields[field] = ALIASES.get(name, name), value
        return self._fields[field]

    def _sum(self, source: SourceText, group: BracketGroup, text: str) -> int | None:
        """The value of a constant plus or `|` a number, as in `ETH_HLEN + 9`, whose constant is parsed only once."""
        found = _SUM.fullmatch(text)
        if not found:
            return None
        name, symbol, digits = found.groups()
        number = _plain_number(digits)
        if number is None or name in self.unit.macro_names:
            return None
        _, base = self._fields.get(name) or self._field(source, group, name)
        value = base + number if symbol == "+" else base | number
        return value if base >= 0 and value <= _MAX_INT else None  # beyond that, types matter

    def _parsed(self, source: SourceText, group: BracketGroup, field: str, skipped: int) -> int:
        if isinstance(source, Expansion):
            if not self._calls:
                self.unit.expander.spend(source, Token(field, 0), field.count(" "))
            return self._evaluate(Expansion(field, source, 0), skipped, len(field))
        position = source.text.index(field, group.open)
        return self._evaluate(source, position + skipped, position + len(field))

    def _evaluate(self, source: SourceText, start: int, end: int) -> int:
        value = self.unit.evaluate(start, end, source if isinstance(source, Expansion) else None)
        # sizeof makes a sum unsigned and 64 bits wide, so SKF_NET_OFF + sizeof(x) is a negative number in disguise.
        return value - (1 << 64) if value >> 63 == 1 else value


@functools.cache
def _go_order(names: str) -> tuple[str, ...]:
    return tuple(ALIASES.get(name, name) for name in names.split())


@functools.lru_cache(maxsize=256)
def _places(names: tuple[str, ...], order: tuple[str, ...], wanted: tuple[str, ...]) -> list[int] | None:
    """Where each wanted value is among fields with these names, -1 if nowhere; None if the fields are amiss."""
    if not any(names):
        # C would fill in missing values, but one lost from the middle would shift the others.
        if len(names) != len(order):
            return None
        names = order
    if len(set(names).intersection(order)) != len(names):
        return None
    return [names.index(name) if name in names else -1 for name in wanted]


def _plain_number(text: str) -> int | None:
    """A literal that Python reads as C does, perhaps in JSON's quotes or a macro's parentheses."""
    if text[:1].isdigit():
        try:
            return int(text, 0) if len(text) < _SHORT_NUMBER else None
        except ValueError:
            return None
    enclosed = len(text) < _SHORT_NUMBER and text[:1] + text[-1:] in ('""', "()")
    return _plain_number(text[1:-1].strip()) if enclosed else None


def _junk(source: SourceText, start: int, end: int) -> BpfdbgError:
    offset = end - len(source.text[start:end].lstrip(", \t\n"))
    word = source.word_at(offset).rstrip(",")
    if word.startswith(("...", "@@")):
        remedy = "copy the whole program; for strace, use -v and a large -s"
        return source.error(offset, "instructions are left out here", remedy)
    if word.isidentifier() and word.isupper():
        remedy = f"copy its #define into the file, or use `define {word} VALUE`"
        return source.error(offset, f"unknown macro {quoted(word)} in the array", remedy)
    remedy = "remove it, or keep only one program if there are two"
    return source.error(offset, f"{quoted(word)} stands among the instructions, but is not one", remedy)
