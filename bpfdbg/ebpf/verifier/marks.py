"""Which of a checkpoint's numbers the paths from it turned out to rely on.

A later path can be dropped however its other numbers differ. Marks flow backwards, from a checkpoint to the one before
it, and only ever grow. In a loop a path may end at a checkpoint whose own paths are not finished, so its marks are
passed on again once they are.
"""

from typing import NamedTuple

from bpfdbg.ebpf.verifier.places import each_place


class PathLeg(NamedTuple):
    """A stretch of a path that begins at a checkpoint."""

    start: "Marks"
    sources: dict[int, int]
    """For each place that changed, the places at the start that its number came from."""

    def traced(self, places: int) -> int:
        found = 0
        for place in each_place(places):
            found |= self.sources.get(place, place)
        return found

    def inherit(self, marks: "Marks") -> bool:
        """Marks at its start the sources of what is marked at its end. True if that added any."""
        before = self.start.relied_on
        self.start.add(self.traced(marks.relied_on))
        return before != self.start.relied_on


class Marks:
    __slots__ = ("leg", "level", "loop_level", "open_paths", "relied_on", "returns")

    def __init__(self, leg: PathLeg | None) -> None:
        self.leg = leg
        """The way here."""
        self.level: int = leg.start.level + 1 if leg else 0
        """How many checkpoints come before it."""
        self.relied_on = 0
        """The places whose bounds decide something."""
        self.open_paths = 1
        self.returns: list[tuple[PathLeg, Marks]] = []
        """Paths from here that ended by matching a checkpoint whose marks were still growing."""
        self.loop_level: int | None = None
        """The level of the outermost such checkpoint. Until that is finished, these marks may grow too."""

    def add(self, places: int) -> None:
        marks = self
        while places := places & ~marks.relied_on:
            marks.relied_on |= places
            if marks.leg is None:
                return
            places = marks.leg.traced(places)
            marks = marks.leg.start

    @property
    def is_final(self) -> bool:
        return not self.open_paths and self.awaited() is None

    def awaited(self) -> "Marks | None":
        """The unfinished checkpoint on which these marks depend."""
        marks = self
        while not marks.open_paths:
            if marks.loop_level is None or marks.leg is None:
                if marks is not self:
                    self.loop_level = None
                return None
            marks = marks.leg.start
        return marks

    def return_to(self, leg: PathLeg, matched: "Marks", awaited: "Marks") -> None:
        self.returns.append((leg, matched))
        self._depend_on(awaited.level)

    def close_path(self) -> None:
        """One path from here has ended. If it was the last, then so has one from the checkpoint before."""
        marks = self
        while True:
            marks.open_paths -= 1
            if marks.open_paths or marks.leg is None:
                return
            earlier = marks.leg.start
            if marks.loop_level is not None and marks.loop_level < marks.level:
                earlier.returns += marks.returns
                earlier._depend_on(marks.loop_level)
                marks.returns = []
            elif marks.returns:
                marks._close_loops()
            marks = earlier

    def _depend_on(self, level: int) -> None:
        if self.loop_level is None or level < self.loop_level:
            self.loop_level = level

    def _close_loops(self) -> None:
        growing = True
        while growing:
            growing = False
            for leg, matched in self.returns:
                growing |= leg.inherit(matched)
        self.returns = []
        self.loop_level = None
