"""What a scan over many packets is after."""

from typing import TYPE_CHECKING, NamedTuple

from bpfdbg.capture.direction import Direction
from bpfdbg.machine.directed import DirectedFilter
from bpfdbg.machine.profile import Profiles
from bpfdbg.machine.protocols import AnyWorld, Filter
from bpfdbg.machine.stops import Stop

if TYPE_CHECKING:
    from bpfdbg.capture.encoders import Encoder


class Copying(NamedTuple):
    encoder: "Encoder"
    """It must have been given every packet of a batch before the next is asked for."""
    cuts: bool
    """Packets are cut to the snap length that the filter returns."""


class Goal(NamedTuple):
    """The native engine hands over the packets that may matter to it. With no filter it only finds its way."""

    filter: Filter | None = None
    stops: tuple[Stop, ...] = ()
    """Packets on which one of these may stop matter."""
    verdict: bool | None = None
    """Packets with this verdict matter."""
    rival: Filter | None = None
    """Packets on which this disagrees with `filter` matter. The two differ only in their programs."""
    profiles: Profiles | None = None
    """Receives the paths of the packets that are not handed over."""
    world: AnyWorld | None = None
    """The packets that are not handed over run in this. Those that are leave it as it was."""
    copying: Copying | None = None
    """Packets with the wanted verdict may come as records of another capture."""
    events: bool = False
    """Packets on which the program sends something to user space matter."""

    @property
    def only_counts(self) -> bool:
        """Whether no packet matters but for a stop."""
        return self.verdict is None and self.rival is None and not self.events

    @property
    def direction(self) -> Direction:
        """Packets that went the other way are skipped."""
        return self.filter.direction if isinstance(self.filter, DirectedFilter) else Direction.BOTH

    @property
    def filters(self) -> list[Filter]:
        return [each for each in (self.filter, self.rival) if each]
