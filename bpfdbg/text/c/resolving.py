"""What can go wrong in finding the value of a constant or the layout of a type."""

from collections.abc import Callable
from typing import TypeVar

from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.text.c.declarations import FileDeclarations
from bpfdbg.text.c.unknowns import UnknownConditionError, UnknownValueError
from bpfdbg.text.c.visibility import Use

_MAX_CHAIN = 24
"""How many constants and types may wait for one another."""
_Result = TypeVar("_Result")


class DeclarationChain:
    """The declarations that are being parsed, each of which waits for the next."""

    def __init__(self) -> None:
        self._waiting: list[object] = []

    def resolve(self, key: object, name: str, use: Use, work: Callable[[], _Result]) -> _Result:
        """Does work that may need other declarations in turn, but not its own."""
        if key in self._waiting or len(self._waiting) == _MAX_CHAIN:
            problem = f"{quoted(name)} is defined by itself, or through more than {_MAX_CHAIN} other declarations"
            raise use.file.code.error(use.offset, problem)
        self._waiting.append(key)
        try:
            return work()
        except RecursionError:  # each link of a chain may use all the nesting that an expression is allowed
            raise use.file.code.error(use.offset, f"{quoted(name)} is nested too deeply") from None
        finally:
            self._waiting.pop()


def conflict_error(places: list[Use], name: str, problem: str, remedy: str) -> BpfdbgError:
    """For declarations of one name that differ. If conditions choose between them, it asks for what those test."""
    paths = [place.file.preprocessor.doubts_at(place.offset) for place in places]
    undecided = [path[-1].name for path in paths if path]
    message = f"{quoted(name)} {problem}"
    last = places[-1]
    at = last.file.code.place(last.offset)
    if undecided:
        return UnknownConditionError(message, at, remedy, undecided)
    return UnknownValueError(message, at=at, remedy=remedy)


def run_time_error(file: FileDeclarations, offset: int, name: str) -> UnknownValueError:
    problem = f"{quoted(name)} gets its value here, in code that is not run"
    remedy = f"give it a value with `define {name[:60]} VALUE`"
    return UnknownValueError(problem, at=file.code.place(offset), remedy=remedy)
