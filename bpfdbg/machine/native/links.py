"""Code that reads a record's link header: `capture.links`, for all packets of one link type.

A record that is too short to be read without further checks is handed over.
"""

from typing import NamedTuple

from bpfdbg.capture import links
from bpfdbg.capture.packet import ETHERNET, KNOWN_LINKS, RAW_LINKS, SLL, SLL2
from bpfdbg.machine.algebra import Truth, Value
from bpfdbg.machine.native.builder import BIT, LONG, Block, Builder
from bpfdbg.machine.native.records import Record

UNTOLD = LONG(-1)
"""Stands for what the capture cannot tell."""

_LONGEST_READ = 24
"""Nothing here, nor rebuilding a header, reads further than this into the record."""
_ADDRESS_SIZE = 6
_ALL_ONES = (1 << 48) - 1


class CompiledHeader(NamedTuple):
    """As `LinkHeader`, in values of 64 bits."""

    size: Value
    protocol: Value
    has_ethernet: Truth
    """Otherwise the device has no link header."""
    type_field: Value = LONG(0)
    """These three make the Ethernet header."""
    destination: Value = LONG(0)
    source: Value = LONG(0)
    tpid: Value = LONG(0)
    """0 if no tag was lifted."""
    tci: Value = LONG(0)
    packet_type: Value = UNTOLD
    hardware: Value = UNTOLD
    interface: Value = UNTOLD
    kept_tags: Value = LONG(0)

    def network(self, b: Builder) -> Value:
        """Where the network header starts in the captured packet."""
        return b.add(self.size, self.kept_tags)


def is_told(b: Builder, field: Value) -> Truth:
    return b.test(field, "!=", UNTOLD)


def read_header(b: Builder, link: int, record: Record, hands_over: Block) -> CompiledHeader | None:
    """None if the link type is unknown."""
    if link not in KNOWN_LINKS:
        return None
    least = 1 if link in RAW_LINKS else _LONGEST_READ
    b.leave_if(b.test(b.smaller(record.captured, record.wire_length), "<", least), hands_over)
    if link == SLL:
        return _sll(b, record.data, hands_over)
    if link == SLL2:
        return _sll2(b, record.data)
    flagged = _flagged_type(b, record)
    if link == ETHERNET:
        return _ethernet(b, record.data, flagged, hands_over)
    if link in RAW_LINKS:
        return CompiledHeader(LONG(0), _raw_protocol(b, link, record.data), BIT(0), packet_type=flagged)
    return _loopback(b, record.data)._replace(packet_type=flagged)


def _flagged_type(b: Builder, record: Record) -> Value:
    if record.options is None:
        return UNTOLD
    flags = record.options.flags(b)
    reception = b.masked(b.lshr(flags, LONG(links.RECEPTION_SHIFT)), links.RECEPTION_MASK)
    is_outbound = b.test(b.masked(flags, links.DIRECTION_MASK), "==", links.OUTBOUND)
    return b.select(is_outbound, LONG(links.OUTGOING), b.looked_up(reception, links.RECEPTION_TYPES, UNTOLD))


def _address(b: Builder, data: Value, at: int) -> Value:
    """The six bytes of an Ethernet address."""
    return b.lshr(b.read(data, at, 8), LONG(16))


def _ethernet(b: Builder, data: Value, flagged: Value, hands_over: Block) -> CompiledHeader:
    destination = _address(b, data, 0)
    is_group_address = b.test(b.masked(destination, 1 << 40), "!=", 0)
    group = b.select(b.test(destination, "==", _ALL_ONES), LONG(links.BROADCAST), LONG(links.MULTICAST))
    addressed = b.select(is_group_address, group, UNTOLD)
    packet_type = b.select(is_told(b, flagged), flagged, addressed)
    is_outgoing = b.test(flagged, "==", links.OUTGOING)
    header = _after_tag(b, data, 2 * _ADDRESS_SIZE, is_outgoing, hands_over)
    return header._replace(destination=destination, source=_address(b, data, _ADDRESS_SIZE), packet_type=packet_type)


def _sll(b: Builder, data: Value, hands_over: Block) -> CompiledHeader:
    packet_type = b.read(data, 0, 2)
    is_outgoing = b.test(packet_type, "==", links.OUTGOING)
    header = _after_tag(b, data, links.SLL_SIZE - 2, is_outgoing, hands_over)
    return _cooked(b, header, packet_type, hardware=b.read(data, 2, 2), source=_address(b, data, 6))


def _sll2(b: Builder, data: Value) -> CompiledHeader:
    protocol = b.read(data, 0, 2)
    header = CompiledHeader(LONG(links.SLL2_SIZE), protocol, BIT(1), protocol, interface=b.read(data, 4, 4))
    return _cooked(b, header, b.read(data, 10, 1), hardware=b.read(data, 8, 2), source=_address(b, data, 12))


def _cooked(b: Builder, header: CompiledHeader, packet_type: Value, hardware: Value, source: Value) -> CompiledHeader:
    is_broadcast = b.test(packet_type, "==", links.BROADCAST)
    return header._replace(
        has_ethernet=b.is_one_of(hardware, (links.ARPHRD_ETHER, links.ARPHRD_LOOPBACK)),
        destination=b.select(is_broadcast, LONG(_ALL_ONES), LONG(0)),
        source=source,
        packet_type=packet_type,
        hardware=hardware,
    )


def _loopback(b: Builder, data: Value) -> CompiledHeader:
    swapped = {family << 24: protocol for family, protocol in links.FAMILIES.items()}
    protocol = b.looked_up(b.read(data, 0, 4), links.FAMILIES | swapped, LONG(0))
    return CompiledHeader(LONG(links.LOOPBACK_SIZE), protocol, BIT(1), protocol, hardware=LONG(links.ARPHRD_LOOPBACK))


def _raw_protocol(b: Builder, link: int, data: Value) -> Value:
    if link in links.RAW_PROTOCOLS:
        return LONG(links.RAW_PROTOCOLS[link])
    version = b.lshr(b.read(data, 0, 1), LONG(4))
    return b.looked_up(version, links.IP_VERSIONS, LONG(0))


def _after_tag(b: Builder, data: Value, at: int, is_outgoing: Truth, hands_over: Block) -> CompiledHeader:
    """The header whose type field is at `at`. An outgoing frame that keeps several tags is handed over."""
    outer = b.read(data, at, 2)
    inner = b.read(data, at + links.TAG_SIZE, 2)
    is_tagged = b.is_one_of(outer, links.LIFTED_TAGS)
    is_kept = b.both(is_tagged, is_outgoing)
    is_lifted = b.both(is_tagged, b.negated(is_outgoing))
    b.leave_if(b.both(is_kept, b.is_one_of(inner, links.LIFTED_TAGS)), hands_over)
    size = b.select(is_lifted, LONG(at + 2 + links.TAG_SIZE), LONG(at + 2))
    type_field = b.select(is_lifted, inner, outer)

    is_length = b.test(type_field, "<", links.SMALLEST_ETHERTYPE)
    if at != 2 * _ADDRESS_SIZE:  # a cooked header's own field has Linux's number already
        is_length = b.both(is_length, is_lifted)
    is_novell = b.test(b.read(data, size, 2), "==", int.from_bytes(links.NOVELL_RAW))
    framing = b.select(is_novell, LONG(links.ETH_P_802_3), LONG(links.ETH_P_802_2))
    return CompiledHeader(
        size,
        protocol=b.select(is_length, framing, type_field),
        has_ethernet=BIT(1),
        type_field=type_field,
        tpid=b.select(is_lifted, outer, LONG(0)),
        tci=b.select(is_lifted, b.read(data, at + 2, 2), LONG(0)),
        kept_tags=b.select(is_kept, LONG(links.TAG_SIZE), LONG(0)),
    )
