"""JSON values that know their place in the text, so that a complaint about one can point at it."""

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.errors import BpfdbgError
from bpfdbg.text.source import SourceText

_DECODER = json.JSONDecoder()
_SEPARATORS = re.compile(r"[\s,:]*+")
_DEEPEST = 100
_TOO_DEEP = "this JSON is nested too deeply"


class JsonValue(NamedTuple):
    source: SourceText
    offset: int
    value: object
    key: str = ""
    """What the object around it calls it, or its array."""

    def error(self, problem: str, remedy: str = "") -> BpfdbgError:
        return self.source.error(self.offset, problem, remedy)

    @property
    def line(self) -> int:
        return self.source.line(self.offset)

    def members(self) -> dict[str, "JsonValue"]:
        """By their keys in lower case, since Go's runtimes ignore case. One that is null counts as absent."""
        if not isinstance(self.value, dict):
            raise self._mistyped("an object")
        parts = self._parts()
        members = {}
        for key in parts:
            members[str(key.value).lower()] = next(parts)._replace(key=str(key.value))
        return {key: member for key, member in members.items() if member.value is not None}

    def items(self) -> list["JsonValue"]:
        if not isinstance(self.value, list):
            raise self._mistyped("an array")
        return [part._replace(key=f"each of {self.key}") for part in self._parts()]

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self._mistyped("a string")
        return self.value

    def number(self, most: int) -> int:
        if type(self.value) is not int or not 0 <= self.value <= most:
            raise self._mistyped(f"a whole number from 0 to {most}")
        return self.value

    def _mistyped(self, wanted: str) -> BpfdbgError:
        return self.error(f"{self.key or 'the profile'} must be {wanted}")

    def _parts(self) -> Iterator["JsonValue"]:
        """What stands between its brackets: the items, or keys and values in turn."""
        text = self.source.text
        end = self.offset + 1
        while True:
            separators = _SEPARATORS.match(text, end)
            assert separators
            start = separators.end()
            if text[start] in "]}":
                return
            value, end = _DECODER.raw_decode(text, start)
            yield JsonValue(self.source, start, value)


def parse_json(source: SourceText, start: int) -> JsonValue:
    """The value that starts there. Only prose may follow it."""
    text = source.text
    try:
        value, end = _DECODER.raw_decode(text, start)
    except json.JSONDecodeError as error:
        raise _syntax_error(source, error) from None
    except RecursionError:
        raise source.error(start, _TOO_DEEP) from None
    except ValueError:
        raise source.error(start, "a number in this JSON has too many digits") from None
    if _is_too_deep(value):
        raise source.error(start, _TOO_DEEP)
    if more := re.compile(r'\s*+,?\s*+([]"[{}])').match(text, end):
        raise source.error(more.start(1), "the JSON has ended before this", "check the brackets above")
    return JsonValue(source, start, value)


def _is_too_deep(value: object) -> bool:
    """Its parts are decoded again and compared later, with less of Python's stack left than there is here."""
    level = [value]
    for _ in range(_DEEPEST):
        inner: list[object] = []
        for each in level:
            if isinstance(each, dict | list):
                inner += each.values() if isinstance(each, dict) else each
        level = inner
    return bool(level)


def _syntax_error(source: SourceText, error: json.JSONDecodeError) -> BpfdbgError:
    before = source.text[: error.pos].rstrip()
    after = source.text[error.pos :]
    if not after.strip():
        return source.error(len(before) - 1, "the JSON stops here, with a bracket still open")
    if before.endswith(",") and after[0] in "]}":
        return source.error(len(before) - 1, "JSON allows no comma after the last item", "remove it")
    problem = error.msg.removesuffix(" at").removesuffix(" starting")
    remedy = "JSON has no comments" if after.startswith(("//", "/*", "#")) else ""
    return source.error(error.pos, f"this is not JSON: {problem[0].lower()}{problem[1:]}", remedy)
