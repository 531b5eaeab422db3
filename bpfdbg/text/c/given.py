"""The values that the user gives to pieces of source, such as `cfg->port`, which no macro could stand for."""

import re
from collections.abc import Mapping

from bpfdbg.text.c.tokens import POSTFIXES, SELECTORS, Token, words


class GivenValues:
    """Spaces in a piece of source do not count."""

    def __init__(self, values: Mapping[str, str]) -> None:
        self._values = {"".join(text.split()): ["(", *words(value), ")"] for text, value in values.items()}
        self._longest = max(map(len, self._values), default=0)

    def substituted(self, tokens: list[Token]) -> list[Token]:
        if not self._values:
            return tokens
        done: list[Token] = []
        position = 0
        while position < len(tokens):
            token = tokens[position]
            end, value = self._match(tokens, position)
            if value and _may_start_operand(token, done):
                done += [Token(word, token.offset, token.origins) for word in value]
                position = end
            else:
                done.append(token)
                position += 1
        return done

    def _match(self, tokens: list[Token], start: int) -> tuple[int, list[str]]:
        """The longest given text that starts there and is not the beginning of a longer value."""
        best: tuple[int, list[str]] = (start, [])
        text = ""
        for index in range(start, len(tokens)):
            text += tokens[index].qualifier + tokens[index].text
            if len(text) > self._longest:
                break
            goes_on = index + 1 < len(tokens) and tokens[index + 1].text in (*POSTFIXES, "(", "!")
            if text in self._values and not goes_on:
                best = (index + 1, self._values[text])
        return best


def _may_start_operand(token: Token, before: list[Token]) -> bool:
    """After a value, `*p` is a multiplication and `(x)` a list of arguments."""
    previous = before[-1].text if before else ""
    if previous in SELECTORS:
        return False
    return token.text.isidentifier() or not re.match(r"[\w\]]", previous)


def without_idle_brackets(tokens: list[Token]) -> list[Token]:
    """Makes `mac[0]` of the `(mac)[0]` that a macro expands to."""
    done: list[Token] = []
    for token in tokens:
        while token.text in POSTFIXES and _ends_in_bracketed_name(done):
            done[-3:] = [done[-2]]
        done.append(token)
    return done


def _ends_in_bracketed_name(tokens: list[Token]) -> bool:
    if len(tokens) < 3 or tokens[-1].text != ")" or tokens[-3].text != "(":
        return False
    is_call = len(tokens) > 3 and tokens[-4].text.isidentifier()
    return tokens[-2].text.isidentifier() and not is_call
