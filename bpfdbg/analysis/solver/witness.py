"""A concrete packet that the solver has found."""

from collections.abc import Mapping
from typing import NamedTuple

from bpfdbg.capture.links import BROADCAST, MULTICAST, OUTGOING, Tag
from bpfdbg.capture.packet import ETHERNET, Packet
from bpfdbg.capture.views import Unseen
from bpfdbg.engine.filter import Filter, Trace

_OUTBOUND = 2
_GROUP_ADDRESSES = {BROADCAST: b"\xff" * 6, MULTICAST: bytes.fromhex("01005e000001")}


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

    @classmethod
    def of(cls, packet: Packet) -> "Witness":
        uncaptured = packet.wire_length - len(packet.data)
        return cls(packet.data, packet.link, 0, uncaptured, None, packet.flags & 3 == _OUTBOUND, {})

    def addressed_as_its_type(self) -> "Witness":
        """With an Ethernet address or a direction that tells the `type` extension, where one does."""
        kind, rest = self.extensions["type"], {name: value for name, value in self.extensions.items() if name != "type"}
        if self.link == ETHERNET and kind in _GROUP_ADDRESSES and len(self.frame) >= 14:
            return self._replace(frame=_GROUP_ADDRESSES[kind] + self.frame[6:], extensions=rest)
        return self._replace(outgoing=True, extensions=rest) if self.link == ETHERNET and kind == OUTGOING else self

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
