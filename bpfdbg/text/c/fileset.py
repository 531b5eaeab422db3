"""The files that a source is made of: the order in which they are searched, and their tokens with macros expanded."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

from bpfdbg.text.c.declarations import FileDeclarations
from bpfdbg.text.c.given import GivenValues, without_idle_brackets
from bpfdbg.text.c.macros import MAX_EXPANSION, MAX_GROWTH, Expander, Macro
from bpfdbg.text.c.preprocessor import Preprocessor
from bpfdbg.text.c.scopes import Span
from bpfdbg.text.c.tokens import Token, TokenStream, tokenize
from bpfdbg.text.c.visibility import Use
from bpfdbg.text.source import SourceText


class FileSet:
    """`others` gives the project's other files, and `system` the system's headers that the source includes.

    `values` are those that the user gave to pieces of source.
    """

    def __init__(
        self,
        main: FileDeclarations,
        others: Callable[[], Sequence[FileDeclarations]] = tuple,
        system: Sequence[FileDeclarations] = (),
        values: Mapping[str, str] | None = None,
    ) -> None:
        self.main = main
        self.table = main.preprocessor.table
        self._others = functools.cache(others)
        self._system = system
        self._given = GivenValues(values or {})
        self._expanders: dict[FileDeclarations, Expander] = {}

    def expander(self, file: FileDeclarations) -> Expander:
        if file not in self._expanders:
            self._expanders[file] = Expander(functools.partial(self._macro, file))
        return self._expanders[file]

    def renew_budget(self) -> None:
        self._expanders.clear()

    def expanded(self, file: FileDeclarations, tokens: list[Token], growth: int = MAX_GROWTH) -> list[Token]:
        tokens = self._given.substituted(tokens)
        return self.expander(file).expand(file.code, file.qualifiers.dropped(tokens), growth)

    def stream(self, file: FileDeclarations, span: Span) -> TokenStream:
        tokens = self.expanded(file, tokenize(file.code, *span))
        return self.stream_of(file.code, tokens, span.end)

    def stream_of(self, source: SourceText, expanded: list[Token], end: int) -> TokenStream:
        return TokenStream(source, self._given.substituted(without_idle_brackets(expanded)), end)

    def _macro(self, file: FileDeclarations, use: Token) -> Macro | None:
        if file in self._system:
            return None  # the compiler has expanded them
        if macro := file.preprocessor.macro(use):
            return None if self.is_given_value(macro) else macro
        macro = self.table.system_macro(use.text)
        if macro is None or use.text in self.table.definitions or use.text in self.table.given:
            return None
        return None if any(each.constants(use.text) for each in self.project()) else macro

    def is_given_value(self, macro: Macro) -> bool:
        """A value for the variable `port` must leave a member of that name alone, as a macro would not."""
        if macro is not self.table.given.get(macro.name) or macro.parameters is not None or macro.name.isupper():
            return False
        is_number = len(macro.body) == 1 and macro.body[0][0].isdigit()
        return is_number or self.main.variables.declares(macro.name)

    def included(self, header: Preprocessor) -> list[Token]:
        """The expanded tokens of a header that is included in the middle of a list."""
        file = next(each for each in self._others() if each.preprocessor is header)
        header.refuse_doubts(0, len(header.code.text))
        return self.expanded(file, tokenize(file.code), MAX_EXPANSION)

    def project(self) -> Iterator[FileDeclarations]:
        yield self.main
        yield from self._others()

    def tiers(self, use: Use) -> Iterator[Sequence[FileDeclarations]]:
        """The files to look in, of which the first group that has a name decides."""
        yield [use.file]
        if use.file not in self._system:
            yield list(self.project())
        for header in self._system:
            yield [header]
