"""Copies of the world as it was before some packets, from which any other is replayed.

They are thinned with their distance from where the user is and from where packets last ran. So their number grows only
with the logarithm of the capture's length, and going back costs about as much as the distance.
"""

from collections.abc import Callable

from bpfdbg.machine.protocols import AnyWorld

_CROWD = 16
"""How many are added between two thinnings."""


class Checkpoints:
    def __init__(self, first: AnyWorld, position: Callable[[], int]) -> None:
        self._worlds = {1: first}
        self._position = position
        self._room = _CROWD

    def __len__(self) -> int:
        return len(self._worlds)

    def before(self, number: int) -> tuple[int, AnyWorld]:
        """The nearest one that is not past that packet, as a copy to run packets in."""
        nearest = max(each for each in self._worlds if each <= number)
        return nearest, self._worlds[nearest].fork()

    def keep(self, number: int, world: AnyWorld) -> None:
        if number in self._worlds:
            return
        self._worlds[number] = world.fork()
        self._room -= 1
        if not self._room:
            kept = {1} | self._spread_around(number) | self._spread_around(self._position())
            self._worlds = {each: self._worlds[each] for each in kept}
            self._room = _CROWD

    def _spread_around(self, centre: int) -> set[int]:
        """Of those on one side whose distances have the same power of two, the earliest."""
        earliest: dict[tuple[bool, int], int] = {}
        for number in sorted(self._worlds):
            earliest.setdefault((number < centre, abs(centre - number).bit_length()), number)
        return set(earliest.values())
