"""C's tokens, and a stream of them that reports errors at their place in the source."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.text.source import SourceText

MAX_NESTING = 100
MAX_TOKENS = 50_000

OPENERS = ("(", "[", "{")
_CLOSERS = (")", "]", "}")
TYPE_TAGS = ("struct", "union", "enum")
SELECTORS = (".", "->", "::")
POSTFIXES = (".", "->", "[")
"""What makes the value before it a part of another."""

_TOKEN = re.compile(
    r"""(?x)
    \d[\w.]*+                          # a number or an IPv4 address
  | \w++                               # a name
  | '(?:\\.\w*+|[^'\\\n])'             # a character
  | "(?<!\\")(?:\\.|[^"\\\n])*+"       # a string
  | << | >> | [<>=!]= | && | \|\| | -> | :: | \#\# | \.\.\.
  | \S
    """
)


class Token(NamedTuple):
    text: str
    offset: int
    """Where it was written; for a token from a macro's body, where the macro was used."""
    origins: frozenset[str] = frozenset()
    """The macros that it came out of, which it cannot call again."""
    qualifier: str = ""
    """What was written before a name and dropped, such as `self.` or `libc::`."""


def tokenize(source: SourceText, start: int = 0, end: int | None = None) -> list[Token]:
    """The tokens of one expression, declaration or use of a macro."""
    matches = _TOKEN.finditer(source.text, start, len(source.text) if end is None else end)
    tokens = [Token(match[0], match.start()) for match in islice(matches, MAX_TOKENS + 1)]
    if len(tokens) > MAX_TOKENS:
        raise source.error(start, f"this has more than {MAX_TOKENS:,} tokens")
    return tokens


def words(text: str) -> list[str]:
    return _TOKEN.findall(text)


def after_brackets(tokens: Sequence[Token], position: int) -> int:
    """The position after the bracket that closes the one here. The tokens end with an empty one, as a stream's do."""
    depth = 0
    while text := tokens[position].text:
        position += 1
        if text in OPENERS:
            depth += 1
        elif text in _CLOSERS:
            depth -= 1
        if depth <= 0:
            break
    return position


class TokenStream:
    def __init__(self, source: SourceText, tokens: Sequence[Token], end: int) -> None:
        self.source = source
        self.tokens = [*tokens, Token("", end)]
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> Token:
        """The token to be read; its text is empty at the end."""
        return self.tokens[self.position]

    def peek(self, ahead: int) -> str:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)].text

    def take(self) -> Token:
        token = self.tokens[self.position]
        if token.text:
            self.position += 1
        return token

    def skip(self, *texts: str) -> bool:
        """Passes the next token if it is one of these."""
        found = self.tokens[self.position].text in texts
        if found:
            self.position += 1
        return found

    def skip_brackets(self) -> None:
        """Passes the opening bracket that comes next, and everything up to its closer."""
        self.position = after_brackets(self.tokens, self.position)

    def replace(self, old: str, new: str) -> None:
        self.tokens = [token._replace(text=new) if token.text == old else token for token in self.tokens]

    def drop(self, texts: Sequence[str]) -> None:
        self.tokens = [token for token in self.tokens if token.text not in texts]

    def expect(self, text: str) -> None:
        if not self.skip(text):
            raise self.unexpected(repr(text))

    def name(self, wanted: str) -> Token:
        if not self.next.text.isidentifier():
            raise self.unexpected(wanted)
        return self.take()

    @contextmanager
    def nested(self) -> Iterator[None]:
        """Wraps every recursive step, so that no input can exhaust the stack."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(self.next, f"this is nested more than {MAX_NESTING} levels deep")
        yield
        self.depth -= 1

    def error(self, token: Token, message: str, remedy: str = "") -> BpfdbgError:
        return self.source.error(token.offset, message, remedy)

    def unexpected(self, wanted: str, remedy: str = "") -> BpfdbgError:
        found = f"not {quoted(self.next.text)}" if self.next.text else "but nothing follows"
        return self.error(self.next, f"expected {wanted}, {found}", remedy)
