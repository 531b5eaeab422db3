"""Turns the elements of an array into instructions. Anything between them but commas is an error."""

import functools
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence

from bpfdbg.errors import BpfdbgError, Place, quoted
from bpfdbg.isa.program import Instruction
from bpfdbg.syntax.c.brackets import Group, bracket_tree
from bpfdbg.syntax.c.golang import GO_INSTRUCTIONS
from bpfdbg.syntax.c.shapes import ALIASES, FIELDS, NAMED_FIELD, TYPE, split_fields
from bpfdbg.syntax.c.tokens import Token, tokenize
from bpfdbg.syntax.c.unit import Unit
from bpfdbg.syntax.fields import FieldError, instruction_of
from bpfdbg.syntax.text import Source

_SHORT_NUMBER = 20
_MAX_FIELDS = 8


class _Expansion(Source):
    """What a macro expands to. Every error in it is shown where the macro is used."""

    def __init__(self, tokens: list[Token], outer: Source, use: int) -> None:
        super().__init__(" ".join(token.text for token in tokens))
        self._outer = outer
        self._use = use

    def place(self, offset: int) -> Place:
        return self._outer.place(self._use)


class ElementReader:
    def __init__(self, unit: Unit) -> None:
        self.unit = unit
        self.labels: dict[str, int] = {}
        self._count = 0
        self._fields: dict[str, tuple[str, int]] = {}
        """The name and value of each field seen. Most recur, and parsing is what takes time."""
        self._stretch = 0
        """Which directives the remembered fields lie between."""

    def read(self, source: Source, elements: list[Group], start: int, end: int) -> Iterator[tuple[Instruction, Group]]:
        """Each instruction, with the element that gave it."""
        text, expanded = source.text, isinstance(source, _Expansion)
        boundaries, macros = self.unit.preprocessor.boundaries, self.unit.shapes.macros
        for group in elements:
            if text[start : group.start].strip(", \t\n"):
                raise _junk(source, start, group.start)
            start = group.close + 1
            if not expanded and (stretch := bisect_right(boundaries, group.start)) != self._stretch:
                self._stretch, self._fields = stretch, {}
            if not expanded and group.head in macros and self.unit.preprocessor.macro(Token(group.head, group.start)):
                yield from ((each, group) for each in self._expanded(source, group))
            elif not group.head and (after := self._prefix(source, group)):
                start = after
            else:
                yield self._instruction(source, group), group
                self._count += 1
        if text[start:end].strip(", \t\n"):
            raise _junk(source, start, end)

    def _expanded(self, source: Source, group: Group) -> Iterator[Instruction]:
        tokens = self.unit.expander.expand(source, tokenize(source, group.start, group.close + 1))
        expansion = _Expansion(tokens, source, group.start)
        whole = bracket_tree(expansion)
        if len(whole.children) == 1 and self.unit.shapes.encloses_instructions(whole.children[0], expansion.text):
            whole = whole.children[0]  # as in `struct sock_filter code[] = FILTER;`
        return (instruction for instruction, _ in self.read(expansion, whole.children, whole.open + 1, whole.close))

    def _prefix(self, source: Source, group: Group) -> int:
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

    def _instruction(self, source: Source, group: Group) -> Instruction:
        shapes = self.unit.shapes
        fields = split_fields(group, source.text)
        try:
            if group.bracket and (order := shapes.order(group)):
                return instruction_of(self._values(source, group, fields, order, FIELDS))
            if shapes.is_packed(group, source.text):
                return instruction_of(self._values(source, group, fields[1:], FIELDS, FIELDS))
            if shapes.is_go(group):
                return instruction_of(self._go(source, group, fields))
        except FieldError as error:
            raise source.error(group.start, str(error)) from None
        name = group.head[:60] + ("(x)" if group.bracket else "")
        problem = f"unknown macro or function {quoted(group.head)} in the array"
        raise source.error(group.start, problem, f"copy its #define into the file, or use `define {name} VALUE`")

    def _go(self, source: Source, group: Group, fields: list[str]) -> Sequence[int]:
        names, encode = GO_INSTRUCTIONS[group.name]
        order = tuple(ALIASES.get(name, name) for name in names.split())
        values = self._values(source, group, fields, order, order)
        try:
            return encode(*values)
        except KeyError as error:
            raise source.error(group.start, f"{group.name} has no size, register or condition {error}") from None

    def _values(
        self, source: Source, group: Group, fields: list[str], order: tuple[str, ...], wanted: tuple[str, ...]
    ) -> list[int]:
        """The `wanted` values, with 0 for those not given. Values without names stand in the given `order`."""
        if len(fields) > _MAX_FIELDS:
            raise source.error(group.start, f"these {len(fields)} values are not an instruction")
        if not fields and group.bracket == "{":
            return [0] * len(wanted)
        known = self._fields
        names, values = zip(
            *[known.get(field) or self._field(source, group, field) for field in fields], ("", 0), strict=True
        )
        places = _places(names[:-1], order, wanted)
        if places is None:
            problem = f"expected the {len(order)} values {', '.join(order)}: all of them in order, or some by name"
            raise source.error(group.start, problem)
        return [values[place] for place in places]

    def _field(self, source: Source, group: Group, field: str) -> tuple[str, int]:
        named = NAMED_FIELD.match(field)
        name, skipped = (named[1].lower(), named.end()) if named else ("", 0)
        value = _plain_number(field[skipped:].strip().strip('"'))
        if value is None:
            position = source.text.index(field, group.open)
            value = self._evaluate(source, position + skipped, position + len(field))
        self._fields[field] = ALIASES.get(name, name), value
        return self._fields[field]

    def _evaluate(self, source: Source, start: int, end: int) -> int:
        value = self.unit.evaluate(start, end, source if isinstance(source, _Expansion) else None)
        # sizeof makes a sum unsigned and 64 bits wide, so SKF_NET_OFF + sizeof(x) is a negative number in disguise.
        return value - (1 << 64) if value >> 63 == 1 else value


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
    try:
        return int(text, 0) if len(text) < _SHORT_NUMBER and text[:1].isdigit() else None
    except ValueError:
        return None


def _junk(source: Source, start: int, end: int) -> BpfdbgError:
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
