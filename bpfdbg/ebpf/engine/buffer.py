"""The packet while a program works on it.

Offsets count from the byte that `data` points to. Bytes that were on the wire but not captured count in the length,
and can only be at the end.

Its addresses fit in 32 bits, as the members of a context do, so a pointer survives code that treats it as such. Each
time that the packet may have moved it gets new addresses, by which stale pointers are known.
"""

import copy
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from bpfdbg.capture.links import ETHERNET_SIZE
from bpfdbg.capture.packet import RAW_LINKS
from bpfdbg.capture.views import View
from bpfdbg.ebpf.engine.outcome import FaultError
from bpfdbg.text.styled import counted

XDP_HEADROOM = 216
"""The 256 bytes that drivers leave, less what the kernel keeps there."""
REACH = 1 << 17
"""How far outside the packet an address is still taken for a pointer to it."""

FIRST_ADDRESS = 0x2A10_0000
SPACING = 1 << 22
PLACES = 64


class Move(NamedTuple):
    helper: str
    pc: int


class PacketBuffer:
    # Few programs change these, so a packet starts out with the class's.
    start = FIRST_ADDRESS
    """The address of byte 0."""
    headroom = bytes(XDP_HEADROOM)
    """What XDP finds before byte 0."""
    meta = 0
    """How many of the headroom's last bytes are metadata."""
    moves: Mapping[int, Move] = MappingProxyType({})
    """Each earlier `start`, and what ended it."""
    encapsulated = False
    outer_header = 0
    """The size of the IP header before a GRE or UDP header that room was made for."""
    checked_layers = 0
    """How many of its checksums are marked as verified."""
    _network: int | None = None

    def __init__(self, view: View) -> None:
        self.view = view
        self.data = bytearray(view.data)
        self.length = view.length if view.length > len(view.data) else len(view.data)  # quicker than max
        self.tag = view.tag

    def fork(self) -> "PacketBuffer":
        forked = copy.copy(self)
        forked.data = self.data.copy()
        return forked

    @property
    def link(self) -> int | None:
        """The offset of the link header, if there is one."""
        return None if self.view.link in RAW_LINKS else -len(self.view.head)

    @property
    def network(self) -> int:
        """The offset of the network header."""
        if self._network is not None:
            return self._network
        header = self.view.header
        if header is None or self._kept_its_tag():
            return ETHERNET_SIZE
        return header.network - self.view.shift

    @network.setter
    def network(self, offset: int) -> None:
        self._network = offset

    @property
    def arrived_as(self) -> int | None:
        """The EtherType that the kernel noted for it; None if the capture does not tell."""
        header = self.view.header
        if header and header.tag and self._kept_its_tag():
            return header.tag.tpid
        return header.protocol if header else None

    def _kept_its_tag(self) -> bool:
        """Whether a tag that a device would lift is still in the bytes, as it is in the kernel's test runs."""
        header = self.view.header
        return bool(header and header.tag) and not self.view.tag and not self.view.shift

    def move(self, cause: Move) -> None:
        self.moves = {**self.moves, self.start: cause}
        self.start = FIRST_ADDRESS + (self.start - FIRST_ADDRESS + SPACING) % (SPACING * PLACES)

    def require(self, offset: int, size: int, verb: str) -> None:
        """Faults unless those bytes, which the packet has, were captured."""
        if size and offset + size > len(self.data):
            raise FaultError(
                f"{verb} {counted(size, 'byte')} at offset {offset} of the packet, "
                f"but only {len(self.data)} of its {self.length} bytes were captured",
                not_captured=True,
            )

    def resize(self, offset: int, growth: int) -> None:
        """Puts in that many zeros, or takes bytes out."""
        if growth < 0:
            del self.data[offset : offset - growth]
        elif offset <= len(self.data):
            self.data[offset:offset] = bytes(growth)
        self.length += growth
