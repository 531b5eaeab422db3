"""The calls on which two policies differ, and how."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from bpfdbg.capture.packet import Packet
from bpfdbg.classic.isa.program import Program
from bpfdbg.classic.policies.listing import NamesByCondition, conditional_names
from bpfdbg.classic.policies.paths import UNKNOWN, Result, Results
from bpfdbg.classic.policies.sets import EVERYTHING, NOTHING, Sets, TooIntricateError
from bpfdbg.classic.policies.table import Policy, unnamed_ranges
from bpfdbg.classic.policies.wording import Phrasing, result_words
from bpfdbg.seccomp import Architecture
from bpfdbg.text.styled import Line, counted, wrapped


class Change(NamedTuple):
    loaded: Result
    other: Result
    where: int


class CallDifferences:
    def __init__(self, loaded: Program, other: Program, architecture: Architecture) -> None:
        self._architecture = architecture
        self._sets = Sets()
        self._loaded = Policy(loaded, architecture, self._sets)
        self._other = Policy(other, architecture, self._sets)
        self.changes: dict[str, list[Change]] = {}
        self.undecided: list[str] = []
        """The calls that may differ: the filters compute with their arguments in ways that are not followed."""
        for call, results in self._loaded.calls.items():
            changes = self._changes(results, self._other.calls[call])
            if any(map(self._is_certain, changes)):
                self.changes[call] = changes
            elif changes:
                self.undecided.append(call)

    def _changes(self, loaded: Results, other: Results) -> list[Change]:
        changes = []
        try:
            for mine, here in loaded.items():
                for theirs, there in other.items():
                    if mine != theirs or mine == UNKNOWN:
                        changes.append(Change(mine, theirs, self._sets.both(here, there)))
        except TooIntricateError:
            return [Change(UNKNOWN, UNKNOWN, EVERYTHING)]
        return [change for change in changes if change.where != NOTHING]

    def _is_certain(self, change: Change) -> bool:
        return isinstance(change.loaded, int) and isinstance(change.other, int) and self._sets.is_exact(change.where)

    def example(self) -> Packet | None:
        """A call on which they differ."""
        for call, changes in self.changes.items():
            where = next(filter(self._is_certain, changes)).where
            return self._loaded.call(self._architecture.system_calls()[call], self._sets.example(where))
        return None

    def fields(self) -> Mapping[str, object]:
        return {"architecture": self._architecture.name, "calls": list(self.changes), "undecided_calls": self.undecided}

    def lines(self, columns: int) -> Iterator[Line]:
        count = len(self.changes)
        verb = "differs" if count == 1 else "differ"
        if count:
            yield f"on {self._architecture.name} {counted(count, 'call')} {verb}, from the loaded policy to the other:"
        elif not self.undecided:
            yield f"on {self._architecture.name} no call differs"
        groups: dict[str, NamesByCondition] = {}
        for call, changes in self.changes.items():
            for change in changes:
                condition = Phrasing(call, self._architecture).words_for(self._sets, change.where)
                groups.setdefault(_heading(change), {}).setdefault(condition, []).append(call)
        for heading, group in groups.items():
            yield [("title", f"  {heading}")]
            yield from conditional_names(group, columns)
        if self.undecided:
            yield from wrapped(f"unknown for: {' '.join(self.undecided)}", columns, later="    ")
        if unnamed := self._of_unnamed():
            yield from wrapped(f"some numbers without a name differ: {', '.join(unnamed)}", columns, later="    ")

    def _of_unnamed(self) -> list[str]:
        headings: list[str] = []
        for number, _ in unnamed_ranges(self._architecture, self._loaded.boundaries | self._other.boundaries):
            changes = self._changes(self._loaded.results(number), self._other.results(number))
            headings += map(_heading, filter(self._is_certain, changes))
        return list(dict.fromkeys(headings))


def _heading(change: Change) -> str:
    return f"{result_words(change.loaded)} -> {result_words(change.other)}"
