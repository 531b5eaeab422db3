"""Macros: reading a #define, and expanding tokens as C does, within a budget."""

import re
from collections.abc import Callable, Mapping
from itertools import chain
from typing import NamedTuple

from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.text.c.tokens import MAX_NESTING, Token, words
from bpfdbg.text.source import SourceText

MAX_EXPANSION = 250_000
"""How many tokens the macros of one program or expression may produce."""

MAX_GROWTH = 10_000
"""How many tokens macros may add to one expression or declaration."""

UNDEFINED = "undefined"
"""The value that makes `define` say that a name is not defined, which decides an #ifdef."""

_REST = "__VA_ARGS__"
_HEADING = r"""(?x) \s*+ (?P<name>[A-Za-z_]\w*+)
    (?: \( (?P<parameters>[\w\s,.]*+) \) | (?!\() )
"""


class Macro(NamedTuple):
    name: str
    body: tuple[str, ...]
    parameters: tuple[str, ...] | None = None
    variadic: bool = False


def parse_define(text: str) -> Macro | None:
    """The macro that these words after #define make; None if they are malformed."""
    heading = re.match(_HEADING, text)
    if not heading:
        return None
    body = tuple(words(text[heading.end() :]))
    parameters = heading["parameters"]
    if parameters is None:
        return Macro(heading["name"], body)
    names = [name.strip() for name in parameters.split(",")] if parameters.strip() else []
    variadic = bool(names) and names[-1].endswith("...")
    if variadic:
        names[-1] = names[-1].removesuffix("...").strip() or _REST
    if not all(name.isidentifier() for name in names):
        return None
    return Macro(heading["name"], body, tuple(names), variadic)


def user_macro(name: str, value: str) -> Macro:
    macro = parse_define(f"{name} {value}") if re.fullmatch(r"\w+(\(.*\))?", name) else None
    if macro is None:
        remedy = "write NAME, NAME(a, b) with parameters, or a value as the source has it, such as cfg->port"
        raise BpfdbgError(f"{quoted(name)} cannot name a macro", remedy=remedy)
    return macro


def is_source_text(name: str) -> bool:
    """Whether what `define` is given is a piece of source, such as `cfg->port` or `get(1)`, and not a macro's name."""
    is_macro = re.fullmatch(r"\w+(\(.*\))?", name) and parse_define(name)
    is_balanced = name.count("(") == name.count(")") and name.count("[") == name.count("]")
    starts_with_name = re.match(r"[*&(]*+[A-Za-z_]", name)
    has_operator = re.search(r"->|::|[.\[(*&]", name)
    return bool(is_balanced and starts_with_name and has_operator) and not is_macro


def user_values(defines: Mapping[str, str], code: str) -> dict[str, str]:
    """The defines that are for pieces of source.

    `get(port)` is one, and no macro, if its value has no `port`, and the code or another define shows that it is meant
    for that argument alone.
    """
    functions = [name.partition("(")[0] for name in defines]
    values = {}
    for name, value in defines.items():
        call = parse_define(f"{name} {value}") if name.endswith(")") else None
        is_value = is_source_text(name)
        if call and call.parameters and set(call.parameters).isdisjoint(call.body):
            is_written = "".join(name.split()) in "".join(code.split())
            is_value = is_written or functions.count(call.name) > 1 or call.name in ("sizeof", "offsetof")
        if is_value:
            values[name] = value
    return values


def user_macros(defines: Mapping[str, str]) -> dict[str, Macro | None]:
    """The macros that the user gave, with None for those said to be undefined."""
    macros = (user_macro(name, value) for name, value in defines.items() if not is_source_text(name))
    return {macro.name: None if macro.body == (UNDEFINED,) else macro for macro in macros}


class Expander:
    """`find` gives the macro that a name means where it stands. All expansions share one budget."""

    def __init__(self, find: Callable[[Token], Macro | None]) -> None:
        self._find = find
        self._budget = MAX_EXPANSION

    def expand(self, source: SourceText, tokens: list[Token], growth: int = MAX_GROWTH, depth: int = 0) -> list[Token]:
        done: list[Token] = []
        pending = tokens[::-1]
        while pending:
            token = pending.pop()
            may_be_macro = token.text.isidentifier() and token.text not in token.origins
            macro = self._find(token) if may_be_macro else None
            if macro is None or _lacks_arguments(macro, pending):
                done.append(token)
                continue
            if max(depth, len(token.origins)) >= MAX_NESTING:
                raise source.error(token.offset, f"macros are nested more than {MAX_NESTING} levels deep here")
            if len(done) > len(tokens) + growth:
                raise source.error(token.offset, f"macros expand to more than {growth:,} tokens here")
            arguments = {} if macro.parameters is None else _arguments(source, macro, token, pending)
            pending += reversed(self._substitute(source, macro, token, arguments, depth))
        return done

    def spend(self, source: SourceText, use: Token, tokens: int) -> None:
        self._budget -= tokens
        if self._budget < 0:
            raise source.error(use.offset, f"macros expand to more than {MAX_EXPANSION:,} tokens here")

    def _substitute(
        self, source: SourceText, macro: Macro, use: Token, arguments: dict[str, list[Token]], depth: int
    ) -> list[Token]:
        origins = use.origins | {macro.name}
        self.spend(source, use, len(macro.body) + sum(map(len, arguments.values())))
        if not arguments and "##" not in macro.body:
            return [Token(word, use.offset, origins) for word in macro.body]
        pieces = []
        for index, word in enumerate(macro.body):
            if word not in arguments:
                pieces.append([Token(word, use.offset, origins)])
                continue
            argument = arguments[word]
            is_pasted = "##" in macro.body[max(0, index - 1) : index + 2]
            if not is_pasted:
                argument = self.expand(source, argument, MAX_EXPANSION, depth + 1)
            self.spend(source, use, len(argument))
            pieces.append(argument)
        if "##" in macro.body:
            pieces = self._paste(source, use, macro.body, pieces)
        return list(chain.from_iterable(pieces))

    def _paste(
        self,
        source: SourceText,
        use: Token,
        body: tuple[str, ...],
        pieces: list[list[Token]],
    ) -> list[list[Token]]:
        """Joins what stands on the two sides of each ##."""
        done: list[list[Token]] = [[]]
        for before, word, right in zip(("", *body), body, pieces, strict=False):
            if word == "##":
                continue
            left = done.pop() if before == "##" else []
            if left and left[-1].text == ",":
                done.append(left + right if right else left[:-1])  # GNU C drops a comma before no arguments
            elif left and right:
                head = left[-1]
                tail = right[0]
                joined = Token(head.text + tail.text, tail.offset, head.origins | tail.origins)
                self.spend(source, use, len(joined.text))
                done.append([*left[:-1], joined, *right[1:]])
            else:
                done.append(left + right)
        return done


def _lacks_arguments(macro: Macro, pending: list[Token]) -> bool:
    """The name of a macro with parameters is an ordinary name unless a parenthesis follows."""
    if macro.parameters is None:
        return False
    return not pending or pending[-1].text != "("


def _arguments(source: SourceText, macro: Macro, use: Token, pending: list[Token]) -> dict[str, list[Token]]:
    """Takes the arguments in parentheses off the pending tokens."""
    names = macro.parameters or ()
    arguments: list[list[Token]] = [[]]
    depth = 0
    pending.pop()
    while pending and (depth or pending[-1].text != ")"):
        token = pending.pop()
        if token.text == "(":
            depth += 1
        elif token.text == ")":
            depth -= 1
        takes_the_rest = macro.variadic and len(arguments) == len(names)
        if token.text == "," and not depth and not takes_the_rest:
            arguments.append([])
        else:
            arguments[-1].append(token)
    if not pending:
        raise source.error(use.offset, f"the arguments of {quoted(macro.name)} are never closed")
    pending.pop()
    if macro.variadic and len(arguments) == len(names) - 1:
        arguments.append([])
    if not names and arguments == [[]]:
        return {}
    if len(arguments) != len(names):
        problem = f"{quoted(macro.name)} is given {len(arguments)} arguments, but takes {len(names)}"
        raise source.error(use.offset, problem)
    return dict(zip(names, arguments, strict=True))
