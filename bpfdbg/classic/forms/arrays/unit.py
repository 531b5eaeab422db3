"""One source file as read for one architecture: preprocessed, its brackets matched, and its names known."""

import functools

from bpfdbg.classic.forms.arrays.golang import GO_CONSTANTS
from bpfdbg.classic.forms.arrays.shapes import Shapes
from bpfdbg.errors import BpfdbgError
from bpfdbg.text.c.brackets import bracket_tree
from bpfdbg.text.c.builds import Build
from bpfdbg.text.c.languages import GO, C
from bpfdbg.text.c.macros import MAX_EXPANSION
from bpfdbg.text.c.namespace import Namespace
from bpfdbg.text.c.parser import ExpressionParser
from bpfdbg.text.c.scopes import Span
from bpfdbg.text.c.tokens import Token, tokenize
from bpfdbg.text.c.unknowns import Unknowns
from bpfdbg.text.c.visibility import Use
from bpfdbg.text.source import SourceText


class Unit:
    def __init__(self, build: Build) -> None:
        table = build.table
        self._build = build
        self.language = build.language
        self.preprocessor = build.preprocessor
        table.target.used_system_calls = False  # an #ifdef of one puts no number into a program
        self.code = self.preprocessor.code
        macros = {name: [macro] for name, macro in table.given.items() if macro}
        for name, history in table.definitions.items():
            macros.setdefault(name, []).extend(each.macro for each in history if each.macro)
        self.macro_names = {*macros, *(table.system.macro_positions if table.system else ())}
        self.shapes = Shapes(self.code.text, self.language, macros)
        self.root = bracket_tree(self.code, self.shapes.macros)
        self.program_start = 0
        """Where the chosen array is, which decides what its names mean."""
        if self.language is GO:
            build.library.constants = GO_CONSTANTS
        self.unknowns = Unknowns()
        self._namespace = build.namespace(self.root, self.unknowns)
        self._files = self._namespace.files
        self._file = self._files.main
        self.scopes = self._file.scopes
        self.expander = self._files.expander(self._file)

    def expanded(self, tokens: list[Token]) -> list[Token]:
        return self._files.expanded(self._file, tokens, MAX_EXPANSION)

    def included(self, offset: int) -> list[Token]:
        header = self.preprocessor.includes[offset]
        return self._files.included(header) if header else []

    def known_value(self, start: int, end: int) -> int | None:
        """The value of a span that may be no part of the program, so that what it lacks is not noted."""
        namespace = self._strict_namespace
        main = namespace.files.main
        try:
            stream = namespace.files.stream(main, Span(start, end))
            return ExpressionParser(stream, namespace.names(Use(main, start))).whole_number()
        except BpfdbgError:
            return None

    @functools.cached_property
    def _strict_namespace(self) -> Namespace:
        return self._build.namespace(self.root)

    def evaluate(self, start: int, end: int, expansion: SourceText | None = None) -> int:
        """The value of a span of the code, or of a text whose macros are expanded already."""
        if expansion is None:
            stream = self._files.stream(self._file, Span(start, end))
        else:
            tokens = tokenize(expansion, start, end)
            tokens = self._file.qualifiers.dropped(tokens) if self.language is C else self.expanded(tokens)
            stream = self._files.stream_of(expansion, tokens, end)
        names = self._namespace.names(Use(self._file, self.program_start))
        return ExpressionParser(stream, names).whole_number()
