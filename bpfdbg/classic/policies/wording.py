"""A condition as an expression that the debugger can evaluate, and in plain words with its constants by name."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.classic.policies.conditions import Among, Condition, Junction, NumberSpan, OpaqueOutcome, condition_of
from bpfdbg.classic.policies.paths import UNKNOWN, Result
from bpfdbg.classic.policies.sets import EVERYTHING, NOTHING, Sets, TooIntricateError
from bpfdbg.seccomp import Architecture, action_name
from bpfdbg.seccomp.constants import family
from bpfdbg.seccomp.data import FIELDS, HIGH_HALF, LARGE, LOW_HALF, WHOLE, show_number
from bpfdbg.seccomp.signatures import vocabulary

_PROTOCOLS = {"AF_NETLINK": "NETLINK_", "AF_INET": "IPPROTO_", "AF_INET6": "IPPROTO_"}
_PROTOCOL_FIELD = 2
_LOWEST_SOCKET_FLAG = 0x800
"""A socket's type is the one argument that holds a choice and flags together."""
_LONGEST_SPELT_OUT = 3
_MOST_EXPRESSIONS = 256
_OPERATOR = re.compile(r"[-+*/%^&|<>=!]+|\(unsigned\)")


def _spelt_out(spans: tuple[NumberSpan, ...], mask: int) -> Iterator[NumberSpan]:
    """A short span reads better as its values, which may have names."""
    for first, last in spans:
        if last - first < _LONGEST_SPELT_OUT:
            yield from (NumberSpan(value, value) for value in range(first, last + 1) if value & mask == value)
        else:
            yield NumberSpan(first, last)


# As an expression


def expressions_for(sets: Sets, where: int) -> list[str]:
    """One expression; or several that exclude each other, where one would be too long for the debugger to take.

    Raises TooIntricateError if there is no short way to say it.
    """
    from bpfdbg.text.c.parser import MAX_OPERATORS

    found: list[str] = []
    pending = [where]
    while pending:
        part = pending.pop()
        text = _expression(condition_of(sets, part))
        if len(_OPERATOR.findall(text)) <= MAX_OPERATORS:
            found.append(text)
            continue
        halves = sets.halves(part)
        if NOTHING in halves or len(found) + len(pending) > _MOST_EXPRESSIONS:
            raise TooIntricateError
        pending += halves
    return found


def _expression(condition: Condition) -> str:
    match condition:
        case Junction(needs_all, parts):
            return (" && " if needs_all else " || ").join(f"({_expression(part)})" for part in parts)
        case OpaqueOutcome(text, holds):
            return text if holds else f"!({text})"
        case Among(field, mask, spans, holds):
            subject = FIELDS[field] if mask == WHOLE else f"({FIELDS[field]} & {mask:#x})"
            tests = [_test(subject, span, mask, holds) for span in _spelt_out(spans, mask)]
            return (" || " if holds else " && ").join(tests)


def _test(subject: str, span: NumberSpan, mask: int, holds: bool) -> str:
    first, last = map(show_number, span)
    if span.first == span.last:
        return f"{subject} {'==' if holds else '!='} {first}"
    lower = f"{subject} {'>=' if holds else '<'} {first}"
    upper = f"{subject} {'<=' if holds else '>'} {last}"
    if span.first == 0:
        return upper
    if span.last == mask:
        return lower
    return f"({lower} {'&&' if holds else '||'} {upper})"


# In words


def result_words(result: Result) -> str:
    if result == UNKNOWN:
        return "unknown (too intricate to follow)"
    return action_name(result) if isinstance(result, int) else f"the value of {result.expression}"


class Phrasing(NamedTuple):
    """The words for the arguments of one call."""

    call: str
    architecture: Architecture
    protocols: tuple[str, ...] = ()
    """The family of a socket's third argument, which depends on its first."""

    def words_for(self, sets: Sets, where: int) -> str:
        """Nothing where there is no condition."""
        if where == EVERYTHING:
            return ""
        try:
            condition = condition_of(sets, where)
        except TooIntricateError:
            return "the arguments meet a condition that is too intricate to state"
        text = self._words(condition)
        families = {_PROTOCOLS.get(domain) for domain in re.findall(r"\bAF_\w+", text)}
        if len(families) == 1 and (prefix := families.pop()):
            return self._replace(protocols=(prefix,))._words(condition)
        return text

    def _words(self, condition: Condition) -> str:
        match condition:
            case Junction(needs_all, parts):
                return (" and " if needs_all else ", or ").join(map(self._bracketed, parts))
            case OpaqueOutcome():
                return _expression(condition)
            case Among():
                return self._among(condition)

    def _bracketed(self, condition: Condition) -> str:
        return f"({self._words(condition)})" if isinstance(condition, Junction) else self._words(condition)

    def _among(self, among: Among) -> str:
        field, mask, _, holds = among
        spans = list(_spelt_out(among.spans, mask))
        subject = FIELDS[field]
        if mask == LOW_HALF and self.architecture.register_bits == 64:
            subject += ".low"
        elif mask == HIGH_HALF:
            shifted = tuple(NumberSpan(first >> 32, last >> 32) for first, last in among.spans)
            plain = Phrasing("", self.architecture)._among(Among(field, WHOLE, shifted, holds))
            return plain.replace(subject, f"{subject}.high", 1)
        elif mask not in (WHOLE, LOW_HALF):
            flags = self._flags(field, mask) or hex(mask)
            if spans in ([NumberSpan(0, 0)], [NumberSpan(mask, mask)]):
                return f"{subject} {_having(mask, spans[0].first != 0, holds)} {flags}"
            subject += f" & ({flags})" if "|" in flags else f" & {flags}"
        if len(spans) == 1 and spans[0].first != spans[0].last:
            return f"{subject} is {_range(spans[0], mask, holds)}"
        listed = ", ".join(self._span(field, span, mask) for span in spans)
        if len(spans) == 1:
            return f"{subject} {'is' if holds else 'is not'} {listed}"
        return f"{subject} is {'one' if holds else 'none'} of {listed}"

    def _span(self, field: int, span: NumberSpan, mask: int) -> str:
        if span.first == span.last:
            return self.value(field, span.first, mask)
        if span.last == mask:
            return f"{show_number(span.first)} and up"
        return f"{show_number(span.first)} to {show_number(span.last)}"

    def _constants(self, prefixes: tuple[str, ...]) -> Iterator[tuple[str, int]]:
        for prefix in prefixes:
            yield from family(prefix, self.architecture).items()

    def value(self, field: int, value: int, mask: int = WHOLE) -> str:
        known = vocabulary(self.call, field, self.architecture)
        protocols = self.protocols if field == _PROTOCOL_FIELD else ()
        for name, constant in self._constants(known.choices + known.flags + protocols):
            if value == (constant & mask if constant < 0 else constant):
                return name
        if WHOLE - value < LARGE:  # a small negative number
            return str(value - WHOLE - 1)
        return self._flags(field, value) or show_number(value)

    def _flags(self, field: int, value: int) -> str:
        """Nothing unless the bits have names."""
        known = vocabulary(self.call, field, self.architecture)
        names = []
        for name, constant in self._constants(known.flags):
            is_choice = bool(known.choices) and constant < _LOWEST_SOCKET_FLAG
            is_flag = constant.bit_count() == 1 and not is_choice
            if is_flag and value & constant:
                names.append(name)
                value ^= constant
        if value.bit_count() > len(names) + _LONGEST_SPELT_OUT:
            return ""
        return " | ".join([*names, hex(value)] if names and value else names)


def _having(mask: int, all_set: bool, holds: bool) -> str:
    if mask.bit_count() == 1:
        return "has" if all_set == holds else "lacks"
    if all_set:
        return "has all of" if holds else "lacks some of"
    return "has none of" if holds else "has any of"


def _range(span: NumberSpan, mask: int, holds: bool) -> str:
    first, last = map(show_number, span)
    if span.first == 0:
        return f"at most {last}" if holds else f"above {last}"
    if span.last == mask:
        return f"at least {first}" if holds else f"below {first}"
    return f"from {first} to {last}" if holds else f"outside {first} to {last}"
