"""From where a filter looks at packets: where its byte 0 is, what happens to a VLAN tag, and which packets arrive.

`Vantage.view` applies that to one packet. The native engine and the solver read the same fields for all packets.
"""

import functools
from collections.abc import Callable
from enum import StrEnum, auto
from typing import NamedTuple

from bpfdbg.capture import datagrams, views
from bpfdbg.capture.datagrams import Arrivals
from bpfdbg.capture.packet import ETHERNET, LOOP, NULL, RAW, SLL, SLL2, Packet
from bpfdbg.capture.views import Unseen, View
from bpfdbg.seccomp import ByteOrder


class Level(StrEnum):
    """What starts at byte 0."""

    CAPTURED = auto()
    """Whatever the capture starts with."""
    CALL = auto()
    """struct seccomp_data, whose words are in the architecture's byte order."""
    LINK = auto()
    """The device's own link header, which is rebuilt where the capture has a cooked one."""
    NETWORK = auto()
    """Whatever follows the link header."""
    IP = auto()
    TRANSPORT = auto()
    """Whatever follows IP's headers."""
    PAYLOAD = auto()
    """What follows the UDP or TCP header."""


class Vantage(NamedTuple):
    level: Level
    keeps_tag: bool = False
    """At the link layer: the outer VLAN tag is still in the frame. Further up it never is."""
    arrivals: Arrivals = Arrivals()
    """From IP on. Below that every packet arrives."""

    @property
    def is_as_captured(self) -> bool:
        return self.level is Level.CAPTURED

    @property
    def is_on_device(self) -> bool:
        """It sees a packet as Linux received it, whatever header the capture gives it."""
        return self.level not in (Level.CAPTURED, Level.CALL)

    @property
    def has_whole_frame(self) -> bool:
        """Nothing lies before byte 0, so no header need be understood to find it."""
        return self.level in (Level.CAPTURED, Level.LINK)

    @property
    def is_behind_ip(self) -> bool:
        return self.level in (Level.IP, Level.TRANSPORT, Level.PAYLOAD)

    @property
    def lifts_tag(self) -> bool:
        return self.is_on_device and not self.keeps_tag

    def link_seen(self, captured: int, is_bare: bool = False) -> int:
        """The link type of the frame that the filter looks into. `is_bare`: the device has no link header."""
        if self.is_on_device and captured in (SLL, SLL2, NULL, LOOP):
            return RAW if is_bare else ETHERNET
        return captured

    def order(self, link: int) -> ByteOrder:
        """Of the numbers that a program loads."""
        return views.call_order(link) if self.level is Level.CALL else "big"

    @property
    def view(self) -> Callable[[Packet], View | Unseen]:
        return _viewer(self)


@functools.cache
def _viewer(vantage: Vantage) -> Callable[[Packet], View | Unseen]:
    """The row is read once, since the function is called for every packet."""
    arrivals = vantage.arrivals
    match vantage.level:
        case Level.CAPTURED:
            return views.as_captured
        case Level.CALL:
            return views.system_call
        case Level.LINK:
            return views.with_tag_kept if vantage.keeps_tag else views.from_link_header
        case Level.NETWORK:
            return views.from_network_header
        case Level.IP:
            return functools.partial(datagrams.from_ip_header, arrivals)
        case Level.TRANSPORT:
            return functools.partial(datagrams.from_transport_header, arrivals)
        case Level.PAYLOAD:
            return functools.partial(datagrams.from_payload, arrivals)
