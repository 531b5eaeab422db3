"""Copies of the world as it was before some packets, from which any other is replayed.

They are thinned with their distance from where the user is and from where packets last ran. So their number grows only
with the logarithm of the capture's length, and going back costs about as much as the distance. Where the maps are so
large that this takes more than the BUDGET, the furthest go too.
"""

from collections.abc import Callable, Container

from bpfdbg.capture.reader import BATCH
from bpfdbg.machine.protocols import AnyWorld

BUDGET = 32 << 20
"""In bytes, besides the first world."""
_CROWD = 16
"""How many are added between two thinnings."""
# Large maps get fewer checkpoints, so that copying them takes little of a run's time.
_BYTES_PER_PACKET = 8
_BYTES_PER_INTERPRETED_PACKET = 256


def is_worth_keeping(world: AnyWorld, packets: int, interpreted: int) -> bool:
    """After that many packets since the last checkpoint. Keeping a world makes the run copy whatever it writes next."""
    earned = packets * _BYTES_PER_PACKET + interpreted * _BYTES_PER_INTERPRETED_PACKET
    return packets >= BATCH and world.own_bytes <= min(earned, BUDGET)


class Checkpoints:
    def __init__(self, first: AnyWorld, position: Callable[[], int]) -> None:
        self._worlds = {1: first}
        self._position = position
        self._room = _CROWD
        self._bytes_left = BUDGET

    def __len__(self) -> int:
        return len(self._worlds)

    def before(self, number: int) -> tuple[int, AnyWorld]:
        """The nearest one that is not past that packet, as a copy to run packets in."""
        nearest = self._nearest(number)
        return nearest, self._worlds[nearest].fork()

    def keep(self, number: int, world: AnyWorld) -> None:
        if number in self._worlds:
            return
        self._room -= 1
        # Its `own_bytes` would not do: tracing a packet forks the world, after which it owns nothing.
        earlier = _pages_of(self._worlds[self._nearest(number)])
        self._bytes_left -= sum(_pages_of(world, beside=earlier).values())
        self._worlds[number] = world.fork()
        if not self._room or self._bytes_left < 0:
            kept = {1} | self._spread_around(number) | self._spread_around(self._position())
            self._worlds = {each: self._worlds[each] for each in kept}
            self._room = _CROWD
        if self._bytes_left < 0:
            self._fit_in_budget(number)

    def _nearest(self, number: int) -> int:
        return max(each for each in self._worlds if each <= number)

    def _spread_around(self, centre: int) -> set[int]:
        """Of those on one side whose distances have the same power of two, the earliest."""
        earliest: dict[tuple[bool, int], int] = {}
        for number in sorted(self._worlds):
            earliest.setdefault((number < centre, abs(centre - number).bit_length()), number)
        return set(earliest.values())

    def _fit_in_budget(self, latest: int) -> None:
        """The latest stays whatever its size, with a little room for others that share most of it."""
        position = self._position()
        held = _pages_of(self._worlds[1])
        added = _pages_of(self._worlds[latest], beside=held)
        held |= added
        self._bytes_left = max(BUDGET - sum(added.values()), BUDGET // 8)
        for number in sorted(self._worlds, key=lambda each: min(abs(each - latest), abs(each - position))):
            added = _pages_of(self._worlds[number], beside=held)
            size = sum(added.values())
            if size > self._bytes_left:
                del self._worlds[number]
            else:
                self._bytes_left -= size
                held |= added


def _pages_of(world: AnyWorld, beside: Container[int] = ()) -> dict[int, int]:
    """The size of each by its identity, leaving out those that are counted already."""
    return {id(page): len(page) for page in world.pages() if id(page) not in beside}
