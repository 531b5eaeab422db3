"""The breakpoints and watches. Each keeps its number for as long as it exists."""

import itertools
from collections.abc import Callable, Iterable

from bpfdbg.machine.stops import Halt, Stop, Stops


class StopEntry:
    def __init__(self, stop: Stop, is_temporary: bool) -> None:
        self.stop = stop
        self.is_temporary = is_temporary
        self.is_enabled = True
        self.hits = 0
        self.to_ignore = 0
        """How many more hits will not stop."""


class StopList:
    def __init__(self) -> None:
        self.entries: dict[int, StopEntry] = {}
        self._numbers = itertools.count(1)

    @property
    def enabled(self) -> list[Stop]:
        return list(dict.fromkeys(entry.stop for entry in self.entries.values() if entry.is_enabled))

    def arranged(self) -> Stops:
        return Stops(tuple(self.enabled))

    def number_of(self, stop: Stop, is_temporary: bool = False) -> int | None:
        """Only an enabled one counts."""
        for number, entry in self.entries.items():
            if entry.stop == stop and entry.is_temporary == is_temporary and entry.is_enabled:
                return number
        return None

    def add(self, stop: Stop, is_temporary: bool = False) -> int:
        """One that is there already keeps its number."""
        if number := self.number_of(stop, is_temporary):
            return number
        number = next(self._numbers)
        self.entries[number] = StopEntry(stop, is_temporary)
        return number

    def matching(self, wanted: Callable[[Stop], bool]) -> list[int]:
        return [number for number, entry in self.entries.items() if wanted(entry.stop)]

    def remove(self, numbers: Iterable[int]) -> None:
        for number in list(numbers):
            del self.entries[number]

    def clear(self) -> None:
        """Only this lets a number be used again."""
        self.entries.clear()
        self._numbers = itertools.count(1)

    def move(self, moved: Callable[[Stop], Stop | None]) -> None:
        """Drops those that have nowhere to go, and the later of two that become the same."""
        before = self.entries
        self.entries = {}
        for number, entry in before.items():
            stop = moved(entry.stop)
            if stop is None or (entry.is_enabled and self.number_of(stop, entry.is_temporary)):
                continue
            entry.stop = stop
            self.entries[number] = entry

    def hit(self, halt: Halt) -> Halt | None:
        """Counts a hit on all that stop at that step, and uses up the temporary ones. None if all ignore it."""
        stopping = []
        for number, entry in list(self.entries.items()):
            own = _halt_of(entry.stop, halt) if entry.is_enabled else None
            if own is None:
                continue
            entry.hits += 1
            if entry.to_ignore:
                entry.to_ignore -= 1
                continue
            stopping.append(own._replace(number=number))
            if entry.is_temporary:
                del self.entries[number]
        return stopping[0] if stopping else None

    def first_hit(self, halts: Iterable[Halt]) -> Halt | None:
        return next(filter(None, map(self.hit, halts)), None)


def _halt_of(stop: Stop, halt: Halt) -> Halt | None:
    """The one that this stop alone would cause at the same step."""
    if stop is halt.cause:
        return halt
    return next(Stops((stop,)).halts(halt.trace, [halt.step]), None)
