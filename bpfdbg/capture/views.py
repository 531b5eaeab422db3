"""The bytes that a filter sees of a captured packet, up to the network header. `datagrams` goes on from there."""

from typing import NamedTuple

from bpfdbg.capture import links
from bpfdbg.capture.links import TAG_BYTES, LinkHeader, Tag, link_header
from bpfdbg.capture.packet import ETHERNET, KNOWN_LINKS, RAW, SECCOMP_BIG, Packet, describe_link
from bpfdbg.seccomp import DATA_SIZE, ByteOrder

TCP = 6
UDP = 17
ICMP6 = 58
TYPE_OFFSET = 12


class View(NamedTuple):
    data: bytes
    """From byte 0 on, as far as it was captured."""
    length: int
    """What `len` gives."""
    packet: Packet
    link: int
    """The link type of `head + data`."""
    head: bytes = b""
    """The headers before byte 0, which only Linux's negative offsets reach."""
    shift: int = 0
    """Past the link header, byte n here is byte n + shift of the captured packet."""
    tag: Tag | None = None
    """The VLAN tag that was lifted out of the bytes."""
    order: ByteOrder = "big"
    unsent: bool = False
    """An outgoing packet that is still inside IP: it has no link header yet, and its type is not yet outgoing."""

    @property
    def header(self) -> LinkHeader | None:
        """What the link header tells at this layer. Where a tag is gone for good, so are those of ID 0 inside it."""
        header = link_header(self.packet)
        if header and self.unsent:
            return header._replace(packet_type=links.HOST)
        if header and header.tag and self.head and not self.tag:
            return links.past_priority_tags(self.packet, header)
        return header

    @property
    def frame(self) -> bytes:
        return self.head + self.data

    def part(self, start: int, end: int | None = None) -> "View":
        """With byte 0 moved to `start`, and without what lies from `end` on."""
        length = self.length if end is None else end
        return self._replace(
            data=self.data[start:end],
            length=max(length - start, 0),
            head=self.head + self.data[:start],
            shift=self.shift + start,
        )

    def captured_through(self, count: int) -> int:
        """How many bytes of the captured packet stand for the first `count` here, and for the headers before them."""
        header = link_header(self.packet) if self.shift and not self.head else None
        if header is None or count >= len(header.ethernet):
            return count + self.shift
        if header.tag and count > TYPE_OFFSET:  # the type field lies behind the lifted tag
            return count + self.shift
        return min(count, header.size)  # the Ethernet header here was rebuilt, and the captured one has other offsets


class Unseen(NamedTuple):
    """The packet never reaches the filter."""

    reason: str


HEADERS_CUT = Unseen("its headers were not captured")


def as_captured(packet: Packet) -> View:
    # This is several times quicker than View(...), and most packets come through here.
    return tuple.__new__(View, (packet.data, packet.wire_length, packet, packet.link, b"", 0, None, "big", False))


def call_order(link: int) -> ByteOrder:
    return "big" if link == SECCOMP_BIG else "little"


def system_call(packet: Packet) -> View:
    return View(packet.data, DATA_SIZE, packet, packet.link, order=call_order(packet.link))


def from_link_header(packet: Packet) -> View:
    untagged = packet.link == ETHERNET and packet.data[12:14] not in TAG_BYTES
    if untagged or (header := link_header(packet)) is None:
        return as_captured(packet)
    return received(packet, header)


def with_tag_kept(packet: Packet) -> View:
    """From the link header, before Linux lifts a VLAN tag."""
    if packet.link == ETHERNET or (header := link_header(packet)) is None:
        return as_captured(packet)
    return received(packet, _with_tag_inline(header))


def from_network_header(packet: Packet) -> View | Unseen:
    header = link_header(packet)
    if header is None:
        return without_header(packet.link)
    return received(packet, header).part(len(header.ethernet) + header.kept_tags)


def without_header(link: int) -> Unseen:
    """Why a packet whose link header cannot be read gets no further."""
    if link in KNOWN_LINKS:
        return HEADERS_CUT
    return Unseen(f"bpfdbg cannot look into {describe_link(link)}")


def received(packet: Packet, header: LinkHeader) -> View:
    """The frame with the device's own link header, if it has one, in place of the captured one."""
    shift = header.size - len(header.ethernet)
    data = header.ethernet + packet.data[header.size :]
    link = ETHERNET if header.ethernet else RAW
    return View(data, max(packet.wire_length - shift, 0), packet, link, b"", shift, header.tag)


def _with_tag_inline(header: LinkHeader) -> LinkHeader:
    if header.tag is None:
        return header
    tpid = header.tag.tpid
    ethernet = header.ethernet[:TYPE_OFFSET] + tpid.to_bytes(2) if header.ethernet else b""
    return header._replace(size=header.size - links.TAG_SIZE, protocol=tpid, ethernet=ethernet, tag=None)
