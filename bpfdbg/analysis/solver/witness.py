"""A concrete packet that the solver has found."""

from collections.abc import Mapping
from typing import NamedTuple

from bpfdbg.capture.links import Tag
from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import Unseen
from bpfdbg.engine.filter import Filter, Trace

_OUTBOUND = 2


class Witness(NamedTuple):
    frame: bytes
    """From the link header on, without a lifted tag."""
    link: int
    head: int
    """Where the filter's byte 0 is in the frame."""
    uncaptured: int
    tag: Tag | None
    outgoing: bool
    extensions: Mapping[str, int]
    """The values that no packet determines."""

    @property
    def packet(self) -> Packet:
        data = self.frame
        if self.tag:
            data = data[:12] + self.tag.tpid.to_bytes(2) + self.tag.tci.to_bytes(2) + data[12:]
        return Packet(1, data, len(data) + self.uncaptured, self.link, flags=_OUTBOUND * self.outgoing)

    def replay(self, filter: Filter) -> Trace | None:
        filter.environment.implied = self.extensions
        trace = filter.trace(self.packet)
        return None if isinstance(trace, Unseen) else trace
