"""What a file declares besides macros: constants, enums, structs and typedefs. Each is parsed only if it is used."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bpfdbg.errors import quoted
from bpfdbg.syntax.c.brackets import Group
from bpfdbg.syntax.c.languages import GO, PYTHON, RUST, C, Language
from bpfdbg.syntax.c.layouts import Layout
from bpfdbg.syntax.c.preprocessor import Preprocessor
from bpfdbg.syntax.c.tokens import Cursor, Token
from bpfdbg.syntax.text import Source

_MAX_CHAIN = 8
"""How many constants may wait for one another's values."""

_LOOK_BACK = 120

# A name and its value. Of the names declared in functions only those with a capital count: `port` may be declared
# in one function and be a parameter of another.
_CONSTANTS = {
    C.name: r"(?m)(?:^(?:static )?const|\bconst(?=[\w \t]{0,80}[A-Z]))(?:expr)? "
    r"[\w \t]{0,80}?\b(\w++) *+=([^;{}]{1,2000}+);",
    RUST.name: r"\bconst (\w++): [\w:]++ *+=([^;{}\[]{1,2000}+);",
    GO.name: r"(?m)^[ \t]*+(?:const )?(\w++)(?: ++\w++)? *+=([^\n{}\[]++)$",
    PYTHON.name: r"(?m)^(?:[ \t]++(?=[A-Z]))?(\w++)(?:: \w++)? *+(?:=|(?=[-+|]=))([^\n{}\[]++)$",
}
# The words before the body of a struct, union or enum, and the attributes and the name after it.
_RECORD = r"(typedef\s+)?\b(struct|union|enum)\s+(?:__attribute__\s*\(\(\w+\)\)\s*|__packed\s+)?(\w*)\s*$"
_AFTER_RECORD = re.compile(r"(\s*(?:__attribute__\s*\(\([^;{}]*\)\)|\w*(?:packed|PACKED|aligned)\w*))?\s*(\w*)")


class _Constant(NamedTuple):
    start: int
    end: int
    """The span of its value; empty for the first member of an enum that gives none."""
    plus: int = 0
    """How many members of its enum come between it and that value."""
    member: int = 0
    """Where it ends in its enum."""


class FileDeclarations:
    def __init__(
        self,
        source: Source,
        root: Group,
        language: Language,
        preprocessor: Preprocessor,
        cursor: Callable[[int, int], Cursor],
        evaluate: Callable[[int, int], int],
    ) -> None:
        self.layouts: dict[str, Layout] = {}
        self._source = source
        self._root = root
        self._language = language
        self._preprocessor = preprocessor
        self._cursor = cursor
        self._evaluate = evaluate
        self._values: dict[str, int] = {}
        self._waiting: list[str] = []

    def declares(self, name: str) -> bool:
        return name in self._types

    def declaration(self, name: str) -> Cursor:
        start, end = self._types[name]
        if "#pragma pack" in self._source.written:
            problem = f"the layout of {quoted(name)} may depend on a #pragma pack"
            raise self._source.error(start, problem, "write the size or offset as a number")
        self._preprocessor.refuse_doubts(start, end)
        return self._cursor(start, end)

    def constant(self, name: str) -> int | None:
        if name in self._constants and name not in self._values:
            first, *others = self._constants[name]
            if name in self._waiting or len(self._waiting) == _MAX_CHAIN:
                problem = f"{quoted(name)} is defined by itself, or through more than {_MAX_CHAIN} other constants"
                raise self._source.error(first.start, problem)
            self._waiting.append(name)
            try:
                value = self._value(first)
            except RecursionError:  # each constant of a chain may use all the nesting that an expression is allowed
                raise self._source.error(first.start, f"the value of {quoted(name)} is nested too deeply") from None
            if other := next((each for each in others if self._value(each) != value), None):
                problem = f"{quoted(name)} is given more than one value"
                raise self._source.error(other.start, problem, f"choose one with `define {name[:60]} VALUE`")
            self._values[self._waiting.pop()] = value
        return self._values.get(name)

    def type_of(self, name: str) -> Cursor | None:
        """The type written before a C constant's name, or after a Rust constant's."""
        start = self._constants[name][0].start
        written = re.compile(rf"([\w \t]+)\b{name} *=$|\b{name}: ([\w:]+) *=$")
        found = written.search(self._source.text, max(0, start - _LOOK_BACK), start)
        if not found or "const" not in self._source.text[max(0, found.start() - len("const ")) : found.end()]:
            return None
        cursor = self._cursor(*found.span(found.lastindex or 0))
        while cursor.skip("static", "const", "constexpr"):
            pass
        return cursor

    def _value(self, constant: _Constant) -> int:
        if constant.plus:
            self._preprocessor.refuse_doubts(constant.end, constant.member)
        return constant.plus + (self._evaluate(constant.start, constant.end) if constant.end > constant.start else 0)

    @functools.cached_property
    def _constants(self) -> dict[str, list[_Constant]]:
        found: dict[str, list[_Constant]] = {}
        text = self._source.text
        if self._language is not C or "const" in text:
            for match in re.finditer(_CONSTANTS[self._language.name], text):
                found.setdefault(match[1], []).append(_Constant(*match.span(2)))
        for group, heading in self._records:
            if heading[2] == "enum":
                for name, constant in self._enumerators(group):
                    found.setdefault(name, []).append(constant)
        return found

    def _enumerators(self, group: Group) -> Iterator[tuple[str, _Constant]]:
        position = group.open + 1
        last = _Constant(position, position, -1)
        for field in group.fields(self._source.text):
            name, equals, _ = field.partition("=")
            if not name.strip().isidentifier():
                return  # a macro, which may stand for any number of members
            explicit = _Constant(position + len(name) + 1, position + len(field))
            last = explicit if equals else last._replace(plus=last.plus + 1, member=position + len(field))
            yield name.strip(), last
            position += len(field) + 1

    @functools.cached_property
    def _types(self) -> dict[str, tuple[int, int]]:
        """The span of the type that each tag and typedef stands for."""
        text, spans = self._source.text, {}
        if self._language is C and "typedef" in text:
            spans = {found[2]: found.span(1) for found in re.finditer(r"\btypedef ([\w \t]{1,80})\b(\w+);", text)}
        for group, heading in self._records:
            after = _AFTER_RECORD.match(text, group.close + 1, group.close + 200)
            if after and heading[2] != "enum":
                span = (heading.start(2), max(after.end(1), group.close + 1))
                spans[f"struct {heading[3]}"] = span
                if heading[1]:
                    spans[after[2]] = span
        spans.pop("", None)
        return spans

    @functools.cached_property
    def _records(self) -> list[tuple[Group, re.Match[str]]]:
        """The bodies of structs, unions and enums, each with the words before it."""
        text = self._source.text
        signs = (rf"{word}\b[\w\s()]{{0,120}}\{{" for word in ("struct", "union", "enum"))  # faster one by one
        if self._language is not C or not any(re.search(sign, text) for sign in signs):
            return []
        pattern = re.compile(_RECORD)
        bodies = (group for group in self._root.walk() if group.bracket == "{")
        headings = ((group, pattern.search(text, max(0, group.open - _LOOK_BACK), group.open)) for group in bodies)
        return [(group, heading) for group, heading in headings if heading]


def without_qualifiers(tokens: list[Token]) -> list[Token]:
    """Drops the package or module before a name, as in unix.BPF_LD and libc::BPF_LD."""
    kept: list[Token] = []
    for token in tokens:
        qualified = len(kept) > 1 and kept[-1].text in (".", "::") and kept[-2].text.isidentifier()
        if qualified and token.text not in ("MAX", "from"):
            del kept[-2:]
        kept.append(token)
    return kept
