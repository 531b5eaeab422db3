"""What a source needs and does not say: unknown names, values that exist only at run time, and undecided conditions.

Reading goes on past an unknown value, so that one error can list them all.
"""

import shlex
from collections.abc import Iterable, Sequence

from bpfdbg.errors import BpfdbgError, Place, abridged

_MOST_LISTED = 40
_MOST_MET = 500
"""After so many uses of unknown values, reading stops."""


class UnknownValueError(BpfdbgError):
    """The operand that is being read has no value that can be known."""

    @classmethod
    def of(cls, cause: BpfdbgError) -> "UnknownValueError":
        return cls(cause.message, at=cause.at, remedy=cause.remedy)


class UnknownConditionError(BpfdbgError):
    """The program depends on conditions that cannot be decided without knowing these names."""

    def __init__(self, message: str, at: Place, remedy: str, names: Iterable[str]) -> None:
        super().__init__(message, at=at, remedy=remedy)
        self.names = [name for name in dict.fromkeys(names) if name.isidentifier()]
        self.fields = {"unknown": self.names}


class Unknowns:
    def __init__(self) -> None:
        self.causes: dict[str, BpfdbgError] = {}
        """By the text that would have to be defined, in the order in which they were met."""
        self._met = 0

    def note(self, text: str, cause: BpfdbgError) -> None:
        self.causes.setdefault(text, cause)
        self._met += 1
        if self._met > _MOST_MET:
            raise BpfdbgError(cause.message, at=cause.at, remedy=cause.remedy)

    def forget_after(self, count: int) -> None:
        while len(self.causes) > count:
            self.causes.popitem()

    def error(self, missing_headers: Sequence[str]) -> BpfdbgError:
        first, *others = self.causes.values()
        options = " ".join(f"-D {shlex.quote(f'{text[:200]}=VALUE')}" for text in list(self.causes)[:_MOST_LISTED])
        if others:
            more = " ..." if len(self.causes) > _MOST_LISTED else ""
            remedy = f"{len(self.causes)} values are unknown: give each with `define TEXT VALUE`, or as {options}{more}"
        else:
            remedy = f"{first.remedy}, or {options}" if first.remedy else f"give it a value with {options}"
        if missing_headers:
            remedy += f"; {not_found(missing_headers)}, and `-I DIR` adds a folder to look in"
        error = BpfdbgError(first.message, at=first.at, remedy=remedy)
        error.fields = {"unknown": list(self.causes)}
        return error


def not_found(headers: Sequence[str]) -> str:
    listed = abridged(headers, most=3)
    return f"{listed} was not found" if len(headers) == 1 else f"{listed} were not found"
