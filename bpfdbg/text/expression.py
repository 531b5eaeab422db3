"""C's integer expressions, as commands take them: conditions, values to print, and constants."""

from collections.abc import Callable, Mapping
from types import MappingProxyType

from bpfdbg.errors import Warn, ignore
from bpfdbg.seccomp import Architecture
from bpfdbg.text.c.macros import Expander, is_source_text, user_macro, user_macros
from bpfdbg.text.c.names import Names
from bpfdbg.text.c.parser import ExpressionParser
from bpfdbg.text.c.target import CompilerTarget, architecture_defined
from bpfdbg.text.c.tokens import TokenStream, tokenize
from bpfdbg.text.source import SourceText
from bpfdbg.text.tree import Node, Type

_NO_DEFINES: Mapping[str, str] = MappingProxyType({})
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def parse_expression(
    text: str,
    *,
    variables: Mapping[str, Type],
    constant: Callable[[str], int | None] | None = None,
    defines: Mapping[str, str] = _NO_DEFINES,
    architecture: Architecture | None = None,
    warn: Warn = ignore,
    term: Callable[[TokenStream], Node | None] | None = None,
) -> Node:
    """A name starts a `term`, or is one of the `variables`, a define, what `constant` knows, or a constant of C's."""
    target = CompilerTarget(architecture or architecture_defined(defines))
    warnings: list[str] = []
    names = Names(target, variables=variables, lookup=constant, packet=True, warn=warnings.append, term=term)
    node = _parser(text, defines, names).whole()
    for warning in dict.fromkeys(warnings):
        warn(warning)
    return node


def parse_number(
    text: str, *, defines: Mapping[str, str] = _NO_DEFINES, architecture: Architecture | None = None
) -> int:
    """The value of a constant expression, which is negative if C's is."""
    target = CompilerTarget(architecture or architecture_defined(defines))
    return _parser(text, defines, Names(target)).whole_number()


def whole_define(name: str, value: str) -> tuple[str, str]:
    """Gives the name those words of the value that close its brackets, as in `define sizeof(struct tag) 4`."""
    while name.count("(") + name.count("[") > name.count(")") + name.count("]") and " " in value:
        word, _, value = value.partition(" ")
        name = f"{name} {word}"
    return name, value.strip()


def check_define(name: str, value: str) -> None:
    """Refuses a definition that no use could make sense of. The value may use names that are defined later."""
    if not is_source_text(name):
        user_macro(name, value)
    source = SourceText(value)
    opened = []
    for token in tokenize(source):
        if token.text in _CLOSERS:
            opened.append(token)
        elif token.text in _CLOSERS.values():
            expected = _CLOSERS[opened.pop().text] if opened else None
            if token.text != expected:
                raise source.error(token.offset, f"this {token.text} closes nothing")
        elif token.text in ("=", ";") and not opened:
            raise source.error(token.offset, f"a value cannot hold {token.text!r}", "write `define NAME VALUE`")
    if opened:
        raise source.error(opened[-1].offset, f"this {opened[-1].text} is never closed")


def _parser(text: str, defines: Mapping[str, str], names: Names) -> ExpressionParser:
    source = SourceText(text)
    macros = user_macros(defines)
    expander = Expander(lambda token: None if token.text in names.variables else macros.get(token.text))
    tokens = expander.expand(source, tokenize(source))
    return ExpressionParser(TokenStream(source, tokens, len(text.rstrip())), names)
