"""Decides the condition of an #if, or names what it would take to decide it."""

import re
from collections.abc import Callable

from bpfdbg.errors import BpfdbgError
from bpfdbg.text.c.definitions import BUILT_IN, Definition, Doubt, MacroTable
from bpfdbg.text.c.languages import C
from bpfdbg.text.c.macros import Expander, Macro
from bpfdbg.text.c.names import Names
from bpfdbg.text.c.parser import ExpressionParser
from bpfdbg.text.c.tokens import Token, TokenStream, tokenize
from bpfdbg.text.source import SourceText
from bpfdbg.text.tree import LONG, Choice, Constant, Node

UNREADABLE = "its value"
"""Stands for the name that a condition depends on when there is no such name."""

_NEXT_DEFINE = r"[\s\\]*+#\s*+define\s++(?P<name>\w+)(?P<value>.*)"
_CONDITIONS = C._replace(wide_literals=True)
"""An #if calculates in the widest type."""


class Conditions:
    """`find` gives a name's definition where it stands, and `exists` answers __has_include."""

    def __init__(
        self,
        source: SourceText,
        table: MacroTable,
        find: Callable[[Token], Definition | Doubt | None],
        exists: Callable[[str], bool],
    ) -> None:
        self._source = source
        self._table = table
        self._find = find
        self._exists = exists
        self._expander = Expander(self._certain_macro)

    def decide(self, directive: re.Match[str]) -> bool | str:
        """Whether the condition holds, or else a name that it depends on."""
        tokens = self._as_if(directive)
        if self._gives_default(tokens, directive.end()):
            return True
        unknown: list[str] = []
        try:
            tokens = self._expander.expand(self._source, self._answered(tokens))
            tokens = [self._with_value(token, unknown) for token in tokens]
            names = Names(self._table.target, _CONDITIONS, variables=dict.fromkeys(unknown, LONG))
            truth = _truth(ExpressionParser(TokenStream(self._source, tokens, directive.end()), names).whole())
        except BpfdbgError:
            if not unknown:
                raise
            truth = None  # a call of something that a header defines, such as KERNEL_VERSION(5, 0, 0)
        if truth is not None:
            return truth
        return unknown[0] if unknown else UNREADABLE

    def _as_if(self, directive: re.Match[str]) -> list[Token]:
        """The directive's condition as an #if would spell it."""
        written = tokenize(self._source, *directive.span("rest"))
        tokens = [token for token in written if token.text != "\\"]
        keyword = directive["keyword"]
        if not keyword.endswith("def"):
            return tokens
        words = ["!", "defined"] if keyword.endswith("ndef") else ["defined"]
        return [Token(word, directive.start()) for word in words] + tokens[:1]

    def _gives_default(self, tokens: list[Token], end: int) -> bool:
        """An #ifndef that defines its own name is an include guard or a default, meant for when nothing else does."""
        words = [token for token in tokens if token.text not in ("(", ")")]
        if [word.text for word in words[:-1]] != ["!", "defined"] or self._is_defined(words[-1]) is not None:
            return False
        following = re.compile(_NEXT_DEFINE).match(self._source.text, end)
        if not following or following["name"] != words[-1].text:
            return False
        if not following["value"].strip() or following["name"] in BUILT_IN:
            return True
        if isinstance(self._find(words[-1]), Doubt):
            return False
        missing = self._table.missing
        self._table.defaults[following["name"]] = missing[-1] if missing else ""
        return True

    def _certain_macro(self, use: Token) -> Macro | None:
        found = self._find(use)
        if found is None and self._table.system_defines(use.text):
            return self._table.system_macro(use.text)
        return found.macro if isinstance(found, Definition) else None

    def _is_defined(self, name: Token) -> bool | None:
        found = self._find(name)
        if found is None:
            return name.text == "__has_include" or self._table.defines(name.text)
        return None if isinstance(found, Doubt) else found.macro is not None

    def _answered(self, tokens: list[Token]) -> list[Token]:
        """The tokens with 0 or 1 for each `defined` and `__has_include` that can be answered."""
        stream = TokenStream(self._source, tokens, tokens[-1].offset if tokens else 0)
        answered = []
        while stream.next.text:
            token = stream.take()
            known = None
            if token.text == "defined":
                bracketed = stream.skip("(")
                token = stream.name("a macro's name")
                if bracketed:
                    stream.expect(")")
                known = self._is_defined(token)
            elif token.text == "__has_include" and stream.skip("("):
                header = ""
                while stream.next.text and not stream.skip(")"):
                    header += stream.take().text
                known = self._exists(header)
            answered.append(token if known is None else token._replace(text=str(int(known))))
        return answered

    def _with_value(self, token: Token, unknown: list[str]) -> Token:
        """A name that is surely undefined counts as 0."""
        if token.text.isidentifier():
            known = self._is_defined(token)
            if known is False:
                return token._replace(text="0")
            if known is None:
                found = self._find(token)
                if isinstance(found, Doubt):
                    token = token._replace(text=found.name)
                unknown.append(token.text)
        return token


def _truth(node: Node) -> bool | None:
    """Whether the value is not zero, if that is so whatever the unknown names are, as in `UNKNOWN && 0`."""
    if isinstance(node, Constant):
        return node.value != 0
    if isinstance(node, Choice):
        test = _truth(node.test)
        yes = _truth(node.yes)
        no = _truth(node.no)
        if test or yes == no:
            return yes
        if test is False:
            return no
    return None
