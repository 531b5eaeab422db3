"""One source file as read for one architecture: preprocessed, its brackets matched, and its names known."""

from collections.abc import Mapping

from bpfdbg.syntax.c.arithmetic import constant, convert
from bpfdbg.syntax.c.brackets import bracket_tree
from bpfdbg.syntax.c.declarations import FileDeclarations, without_qualifiers
from bpfdbg.syntax.c.golang import GO_CONSTANTS
from bpfdbg.syntax.c.languages import GO, C, Language
from bpfdbg.syntax.c.macros import Expander, Macro
from bpfdbg.syntax.c.parser import Names, Parser
from bpfdbg.syntax.c.preprocessor import Preprocessor
from bpfdbg.syntax.c.shapes import Shapes
from bpfdbg.syntax.c.target import Target
from bpfdbg.syntax.c.tokens import Cursor, tokenize
from bpfdbg.syntax.text import Source
from bpfdbg.syntax.tree import Node


class Unit:
    def __init__(self, source: Source, language: Language, target: Target, given: Mapping[str, Macro | None]) -> None:
        self.language = language
        self.preprocessor = Preprocessor(source, target, given)
        target.used_system_calls = False  # an #ifdef of one puts no number into a program
        self.code = source.with_text(self.preprocessor.code.text.replace("\\\n", " \n"))
        self.expander = Expander(self.preprocessor.macro)
        macros = {name: [macro] for name, macro in given.items() if macro}
        for name, history in self.preprocessor.definitions.items():
            macros.setdefault(name, []).extend(each.macro for each in history if each.macro)
        self.macro_names = macros.keys()
        self.shapes = Shapes(self.code.text, language, macros)
        self.root = bracket_tree(self.code, self.shapes.macros)
        self._declarations = FileDeclarations(
            self.code, self.root, language, self.preprocessor, self._cursor, self.evaluate
        )
        self._typed: dict[str, Node] = {}
        self._names = Names(target, language, lookup=self._constant, declarations=self._declarations)

    def evaluate(self, start: int, end: int, expansion: Source | None = None) -> int:
        """The value of a span of the code, or of a text whose macros are expanded already."""
        cursor = Cursor(expansion, tokenize(expansion, start, end), end) if expansion else self._cursor(start, end)
        parser, first = Parser(cursor, self._names), cursor.next
        return parser.value(parser.whole(), first)

    def _cursor(self, start: int, end: int) -> Cursor:
        tokens = tokenize(self.code, start, end)
        if self.language is not C:
            tokens = without_qualifiers(tokens)
        return Cursor(self.code, self.expander.expand(self.code, tokens), end)

    def _constant(self, name: str) -> Node | int | None:
        value = self._declarations.constant(name)
        if value is not None:
            if name not in self._typed:
                self._typed[name] = self._as_declared(name, constant(value))
            return self._typed[name]
        if self.language is C:
            return None
        if name.startswith("SYS_"):  # Go writes SYS_READ
            return self._names.target.constant(f"SYS_{name[4:].lower()}")
        return GO_CONSTANTS.get(name) if self.language is GO else None

    def _as_declared(self, name: str, value: Node) -> Node:
        if cursor := self._declarations.type_of(name):
            types = Parser(cursor, self._names).types
            if types.comes_next() and (scalar := types.read().scalar):
                return convert(value, scalar)
        return value
