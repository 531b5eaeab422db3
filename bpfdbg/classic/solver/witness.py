"""A concrete packet that the solver has found."""

import struct
from collections.abc import Mapping
from typing import NamedTuple

from bpfdbg.capture import system_calls
from bpfdbg.capture.attach import CALLS
from bpfdbg.capture.links import (
    ARPHRD_ETHER,
    ARPHRD_NONE,
    BROADCAST,
    HOST,
    MULTICAST,
    OUTBOUND,
    OUTGOING,
    Tag,
    link_header,
)
from bpfdbg.capture.packet import ETHERNET, SLL, SLL2, Interface, Packet
from bpfdbg.capture.reframing import header_for
from bpfdbg.capture.views import Unseen
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.trace import ClassicTrace

_RECEPTION_BITS = 0x1C
_ONE_SECOND = 10**9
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
    is_call: bool = False
    reception: int = 0
    """The reception type in a captured packet's flags."""
    interface: Interface | None = None
    """One for which a tcpdump expression compiles to the program that was asked about."""

    @classmethod
    def of(cls, packet: Packet, filter: ClassicFilter) -> "Witness":
        """A packet of the loaded capture, with the extension values that came with it."""
        return cls(
            frame=packet.data,
            link=packet.link,
            head=0,
            uncaptured=packet.wire_length - len(packet.data),
            tag=None,
            outgoing=packet.flags & 3 == OUTBOUND,
            extensions=filter.environment.implied,
            is_call=filter.attach.inputs is CALLS,
            reception=packet.flags & _RECEPTION_BITS,
            interface=packet.interface,
        )

    def captured_as(self, link: int) -> "Witness":
        """A rebuilt frame, put back under a cooked or loopback header. What that has no room for is lost."""
        data = self.packet.data
        if self.link == ETHERNET:
            hardware = ARPHRD_ETHER
            protocol = int.from_bytes(data[12:14])
            source = data[6:12]
            data = data[14:]
        else:
            hardware = ARPHRD_NONE
            bare = link_header(self.packet)
            protocol = bare.protocol if bare else 0
            source = b""
        kind = OUTGOING if self.outgoing else HOST
        if link == SLL:
            header = struct.pack(">HHH8sH", kind, hardware, len(source), source, protocol)
        elif link == SLL2:
            header = struct.pack(">H2xIHBB8s", protocol, 1, hardware, kind, len(source), source)
        else:
            header = header_for(link, protocol) or bytes(4)
        return self._replace(frame=header + data, link=link, head=0, tag=None)

    def addressed_as_its_type(self) -> "Witness":
        """With an Ethernet address or a direction that tells the `type` extension, where one does."""
        if self.link != ETHERNET:
            return self
        rest = dict(self.extensions)
        kind = rest.pop("type")
        if kind in _GROUP_ADDRESSES and len(self.frame) >= 14:
            return self._replace(frame=_GROUP_ADDRESSES[kind] + self.frame[6:], extensions=rest)
        if kind == OUTGOING:
            return self._replace(outgoing=True, extensions=rest)
        return self

    @property
    def packet(self) -> Packet:
        data = self.frame
        if self.tag:
            data = data[:12] + self.tag.tpid.to_bytes(2) + self.tag.tci.to_bytes(2) + data[12:]
        flags = self.reception | (OUTBOUND if self.outgoing else 0)
        # Under these link types, a time of 0 is what marks a system call.
        time = _ONE_SECOND if self.link in system_calls.LINKS and not self.is_call else 0
        return Packet(1, data, len(data) + self.uncaptured, self.link, time, flags, self.interface)

    def replay(self, filter: ClassicFilter) -> ClassicTrace | None:
        filter.environment.implied = self.extensions
        trace = filter.trace(self.packet)
        return None if isinstance(trace, Unseen) else trace
