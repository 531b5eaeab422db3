"""What one file declares besides macros: constants, enums, structs and typedefs, and where each of them holds.

Only their places are found here. `namespace` parses those that are used.
"""

import functools
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.text.c.brackets import BracketGroup, bracket_tree
from bpfdbg.text.c.languages import GO, PYTHON, RUST, C, Language
from bpfdbg.text.c.preprocessor import Preprocessor
from bpfdbg.text.c.qualifiers import Qualifiers
from bpfdbg.text.c.records import RecordDeclaration, after_record, find_records
from bpfdbg.text.c.scopes import Block, Scopes, Span
from bpfdbg.text.c.variables import Variables

STORAGE_WORDS = ("static", "const", "constexpr", "inline", "extern", "register")
"""They stand in a declaration beside its type."""

_LOOK_BACK = 1000
_MAX_VALUE = 4000

# A name that is given a value, which starts where the match ends.
_ASSIGNED = {
    C.name: r"(?<![\w.>])(?P<name>\w++)\s*+(?P<type>\[[^\[\]]{0,80}+\]\s*+)?=(?!=)",
    RUST.name: r"\b(?P<keyword>const|static|let) (?P<name>\w++)(?:: *+(?P<type>[^=\n]{1,80}?))? *+=(?!=)",
    GO.name: r"(?m)^[ \t]*+(?:(?P<keyword>const|var) )?(?P<name>\w++)(?: ++(?P<type>[\w.]++))? *+(?P<colon>:)?=(?!=)",
    PYTHON.name: r"(?m)^[ \t]*+(?P<name>\w++)(?P<type>: [\w.\[\]]++)? *+=(?!=)",
}
_BRACED = r"\bconstexpr\s[\w\s:]{1,80}?\b(?P<name>\w++)(?P<type>(?!))?\s*+(?=\{)"
_NO_DECLARATION = r"\b(?:return|else|do|goto|case|volatile|using|typedef)\b"
_IN_GO_GROUP = r"\s*+(?P<name>\w++)(?: ++(?P<type>[\w.]++))? *+(?:=(?P<value>(?s:.*)))?"
_TYPEDEF = r"\btypedef\s([^;{}]{1,400}+);|\busing (\w++) *+=([^;{}]{1,200}+);"
_TYPEDEF_NAME = r"\( *+\* *+(\w++)|(\w++)\s*+(?:\[[^\[\]]*+\]\s*+)*+(?:__attribute.*)?$"
_TERMINATORS = {C.name: ",;", RUST.name: ";", GO.name: ";\n", PYTHON.name: ";\n"}
_OPERATORS = tuple("+-*/%|&^<>")


class WrittenConstant(NamedTuple):
    offset: int
    """Where its name is."""
    value: Span | None
    """None if it is not understood. Empty for the first member of an enum that gives none."""
    block: Block
    type: Span | None = None
    plus: int = 0
    """How many members of its enum come between it and that value."""
    iota: int | None = None
    enum: str | None = None
    """The tag of its enum."""
    is_array: bool = False


class WrittenType(NamedTuple):
    span: Span
    block: Block
    has_declarator: bool = False
    """Whether the name being declared stands in the span, as it does in `typedef u8 mac[6]`."""


class FileDeclarations:
    def __init__(self, preprocessor: Preprocessor, language: Language, root: BracketGroup | None = None) -> None:
        self.preprocessor = preprocessor
        self.language = language
        self.code = preprocessor.code
        self.qualifiers = Qualifiers(self.code.text, language)
        self._text = self.code.text
        self._root = root
        self._constants: dict[str, list[WrittenConstant]] = {}

    @functools.cached_property
    def root(self) -> BracketGroup:
        return self._root or bracket_tree(self.code)

    @functools.cached_property
    def scopes(self) -> Scopes:
        return Scopes(self._text, self.root, self.language)

    @functools.cached_property
    def variables(self) -> Variables:
        return Variables(self._text, self.language, self.scopes)

    @property
    def module(self) -> str:
        """The name by which other files of Python or Rust know it."""
        return os.path.basename(os.path.splitext(self.code.file)[0].removesuffix("/mod"))

    def constants(self, name: str) -> list[WrittenConstant]:
        """In the order in which they are written. A local variable that nothing changes counts as one."""
        if name not in self._constants:
            found: list[WrittenConstant] = []
            if self._mentions(name):
                found += self._listed.get(name, ())
                found += filter(None, map(self._constant, self._assignments.get(name, ())))
            self._constants[name] = sorted(found, key=lambda constant: constant.offset)
        return self._constants[name]

    def types(self, name: str) -> list[WrittenType]:
        """The name of a tag starts with `struct`, also for a union or an enum."""
        return self._types.get(name, []) if self._mentions(name.removeprefix("struct ")) else []

    def _mentions(self, name: str) -> bool:
        """A quick look, which spares most headers from being parsed at all."""
        return self._root is not None or name in self._text

    @functools.cached_property
    def _assignments(self) -> dict[str, list[re.Match[str]]]:
        patterns = [_ASSIGNED[self.language.name]] if "=" in self._text else []
        if self.language is C and "constexpr" in self._text:
            patterns.append(_BRACED)
        found: dict[str, list[re.Match[str]]] = {}
        for pattern in patterns:
            for match in re.finditer(pattern, self._text):
                found.setdefault(match["name"], []).append(match)
        return found

    def _constant(self, match: re.Match[str]) -> WrittenConstant | None:
        """The constant that an assignment declares, if it does."""
        offset = match.start("name")
        end = self._value_end(match.end())
        value = Span(match.end(), end) if match.end() < end < match.end() + _MAX_VALUE else None
        written_type = Span(*match.span("type")) if match["type"] else None
        constant = WrittenConstant(offset, value, self.scopes.block_around(offset), written_type)
        if self.language is C:
            return self._c_constant(constant, match["name"])
        if self.language is RUST:
            return constant
        bracket = self.scopes.group_around(offset).bracket
        if self.language is PYTHON:
            is_field = constant.block.owner and match["type"] and not match["name"].isupper()
            return None if bracket or is_field else constant._replace(type=None)
        if match["keyword"] == "const":
            return constant
        is_declared = match["keyword"] or match["colon"]
        return constant if is_declared and self._stays(constant, match["name"]) else None

    def _c_constant(self, constant: WrittenConstant, name: str) -> WrittenConstant | None:
        nearby = max(0, constant.offset - _LOOK_BACK)
        start = max(self._text.rfind(mark, nearby, constant.offset) for mark in ";{}") + 1
        written_type = _c_type(self._text, max(start, nearby), constant.offset)
        words = self._text[written_type.start : written_type.end]
        is_pointer = self.code.before(constant.offset, 20).rstrip().endswith(("*", "&"))
        if is_pointer or not re.fullmatch(r"\s*+\w[\w\s:]*+", words) or re.search(_NO_DECLARATION, words):
            return None
        is_array = constant.type is not None
        if not re.search(r"\bconst(?:expr)?\b", words) and (is_array or not self._stays(constant, name)):
            return None
        return constant._replace(type=written_type, is_array=is_array)

    def _stays(self, variable: WrittenConstant, name: str) -> bool:
        """Whether it is a local variable that keeps its first value."""
        after = Span(variable.offset + len(name), variable.block.end)
        if not variable.block.is_local or self.variables.may_change(name, after):
            return False
        return name not in self._words_of_statements

    @functools.cached_property
    def _words_of_statements(self) -> set[str]:
        """The words of the macros that may assign to a variable."""
        words: set[str] = set()
        for history in self.preprocessor.table.definitions.values():
            for _, macro, _ in history:
                if macro and re.search(r"=|\+ \+|- -|[(,] &", " ".join(macro.body)):
                    words.update(set(macro.body).difference(macro.parameters or ()))
        return words

    def _value_end(self, start: int) -> int:
        text = self._text
        terminators = _TERMINATORS[self.language.name]
        depth = 0
        for mark in re.compile(r"'\\?.'|[(){}\[\];,\n]").finditer(text, start, start + _MAX_VALUE):
            if mark[0] in "({[":
                depth += 1
            elif mark[0] in ")}]":
                depth -= 1
            is_continued = mark[0] == "\n" and self._is_continued(start, mark.start())
            if depth < 0 or (not depth and mark[0] in terminators and not is_continued):
                return mark.start()
        return min(len(text), start + _MAX_VALUE)

    def _is_continued(self, start: int, line_end: int) -> bool:
        following = self._text[line_end + 1 : line_end + 200].lstrip(" \t")
        is_python_operator = self.language is PYTHON and following.startswith(_OPERATORS)
        return is_python_operator or self._text[start:line_end].rstrip().endswith(("=", *_OPERATORS))

    @functools.cached_property
    def _listed(self) -> dict[str, list[WrittenConstant]]:
        """The members of enums, and of Go's groups of constants."""
        lists = [self._enumerators(record) for record in self._records if record.keyword == "enum"]
        if self.language is GO:
            lists += [self._go_group(group) for group in self.root.walk() if group.head == "const"]
        found: dict[str, list[WrittenConstant]] = {}
        for members in lists:
            for name, constant in members:
                found.setdefault(name, []).append(constant)
        return found

    def _enumerators(self, record: RecordDeclaration) -> Iterator[tuple[str, WrittenConstant]]:
        group = record.body
        position = group.open + 1
        is_scoped = record.is_scoped or self.language is RUST
        block = self.scopes.block_around(position if is_scoped else record.start)
        last = WrittenConstant(position, Span(position, position), block, plus=-1, enum=record.tag)
        for field in group.fields(self._text):
            heading, equals, _ = field.partition("=")
            name = heading.strip()
            offset = position + len(heading) - len(heading.lstrip())
            end = position + len(field)
            if not name.isidentifier() or self._stands_for_others(name):
                last = last._replace(value=None)  # a macro may stand for any number of members
            elif equals:
                last = last._replace(value=Span(position + len(heading) + 1, end), plus=0)
            else:
                last = last._replace(plus=last.plus + 1)
            if first_word := re.match(r"\w+", name):
                yield first_word[0], last._replace(offset=offset)
            position = end + 1

    def _stands_for_others(self, name: str) -> bool:
        history = self.preprocessor.table.definitions.get(name, ())
        return any(each.macro and each.macro.body != (name,) for each in history)

    def _go_group(self, group: BracketGroup) -> Iterator[tuple[str, WrittenConstant]]:
        """A constant without a value repeats the type and the expression above it, with the next `iota`."""
        last = WrittenConstant(0, None, self.scopes.block_around(group.open))
        position = group.open + 1
        iota = 0
        while position < group.close:
            end = self._value_end(position)
            if member := re.compile(_IN_GO_GROUP).fullmatch(self._text, position, end):
                if member["value"]:
                    written_type = Span(*member.span("type")) if member["type"] else None
                    last = last._replace(value=Span(*member.span("value")), type=written_type)
                yield member["name"], last._replace(offset=member.start("name"), iota=iota)
            elif self._text[position:end].strip():
                last = last._replace(value=None)
            if self._text[position:end].strip():
                iota += 1
            position = end + 1

    @functools.cached_property
    def _types(self) -> dict[str, list[WrittenType]]:
        if self.language is not C:
            return {}
        found: dict[str, list[WrittenType]] = {}
        for name, span, has_declarator in self._type_spans():
            found.setdefault(name, []).append(WrittenType(span, self.scopes.block_around(span.start), has_declarator))
        return found

    def _type_spans(self) -> Iterator[tuple[str, Span, bool]]:
        text = self._text
        if "typedef" in text or "using " in text:
            for typedef in re.finditer(_TYPEDEF, text):
                if typedef[2]:
                    yield typedef[2], Span(*typedef.span(3)), False
                elif name := re.search(_TYPEDEF_NAME, typedef[1]):
                    yield name[1] or name[2], Span(*typedef.span(1)), True
        table = self.preprocessor.table
        for record in self._records:
            end, declared = after_record(text, record, table.has_macro)
            yield f"struct {record.tag}", Span(record.start, end), False
            if record.is_typedef and declared:
                yield declared, Span(record.start, end), False

    @functools.cached_property
    def _records(self) -> list[RecordDeclaration]:
        return find_records(self._text, self.root) if self.language in (C, RUST) else []


def _c_type(text: str, start: int, name: int) -> Span:
    """The type in a declaration that starts there, which may declare other names before this one."""
    heading = re.split("[=,]", text[start:name], maxsplit=1)
    end = start + len(heading[0].rstrip())
    if len(heading) > 1:
        end -= len(re.split(r"\W", text[start:end])[-1])
    labels = [found.end() for found in re.compile("(?<!:):(?!:)").finditer(text, start, end)]
    return Span(max([start, *labels]), end)
