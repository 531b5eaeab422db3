"""Helpers that make a socket buffer longer or shorter, and keep track of its headers."""

from bpfdbg.capture.links import ETHERNET_SIZE, ETHERTYPE_IP, ETHERTYPE_IP6, LIFTED_TAGS, Tag
from bpfdbg.ebpf.engine.context import member_value, swap16
from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.helpers.rows import Context, Int, Number, Word, helper
from bpfdbg.ebpf.helpers.skb import protocol_of, set_hash_invalid
from bpfdbg.ebpf.maps.errnos import EALREADY, EFAULT, EINVAL, ENOMEM, ENOTSUPP

_MAX_LENGTH = 16064
"""Four pages, less what the kernel keeps in them."""
_HEADER_SIZES = {ETHERTYPE_IP: 20, ETHERTYPE_IP6: 40}
_TAG_AT, _TAG_SIZE = 12, 4
_AFTER_NETWORK_HEADER, _AFTER_LINK_HEADER = 0, 1
_MAX_ROOM = 0xFFF
_FIRST_ETHERTYPE = 0x600
_RAW_802_3, _LLC = 1, 4
"""Linux's numbers for frames that have a length in place of an EtherType."""

# The flags of skb_adjust_room.
_FIXED_GSO = 0x001
_IN_IP, _IN_IP6, _IN_GRE, _IN_UDP, _IN_ETHERNET = 0x002, 0x004, 0x008, 0x010, 0x040
_KEEP_CHECKSUM = 0x020
_TO_IP, _TO_IP6 = 0x080, 0x100
_INNER_LINK_SHIFT = 56
_SHRINKING_FLAGS = _FIXED_GSO | _KEEP_CHECKSUM | _TO_IP | _TO_IP6
_ROOM_FLAGS = 0x1FF | 0xFF << _INNER_LINK_SHIFT
_UNWRAPPED = {_TO_IP: ETHERTYPE_IP, _TO_IP6: ETHERTYPE_IP6}


def _set_protocol(run: Run, protocol: int) -> None:
    run.set_member("protocol", swap16(protocol))


@helper(38, Context, Word, Number, moves_packet=True)
def skb_change_tail(run: Run, length: int, flags: int) -> int:
    packet = run.packet
    if flags or not packet.network + packet.outer_header <= length <= _MAX_LENGTH:
        return -EINVAL
    if packet.encapsulated:
        return -ENOTSUPP
    run.resize_packet(min(length, packet.length), length - packet.length)
    return 0


@helper(43, Context, Word, Number, moves_packet=True)
def skb_change_head(run: Run, growth: int, flags: int) -> int:
    if flags or run.packet.length + growth > _MAX_LENGTH:
        return -EINVAL
    run.packet.network += growth
    run.resize_packet(0, growth)
    return 0


@helper(31, Context, Word, Number, moves_packet=True)
def skb_change_proto(run: Run, stated: int, flags: int) -> int:
    if flags:
        return -EINVAL
    old = protocol_of(run)
    new = swap16(stated)
    if {old, new} != set(_HEADER_SIZES):
        return -ENOTSUPP
    growth = _HEADER_SIZES[new] - _HEADER_SIZES[old]
    if run.packet.network - min(growth, 0) > run.packet.length:
        return -ENOMEM
    run.resize_packet(run.packet.network, growth)
    _set_protocol(run, new)
    return set_hash_invalid(run)


@helper(50, Context, Int, Word, Number, moves_packet=True)
def skb_adjust_room(run: Run, growth: int, mode: int, flags: int) -> int:
    if flags & ~_ROOM_FLAGS:
        return -EINVAL
    if abs(growth) > _MAX_ROOM:
        return -EFAULT
    header_size = _HEADER_SIZES.get(protocol_of(run))
    if header_size is None or mode not in (_AFTER_NETWORK_HEADER, _AFTER_LINK_HEADER):
        return -ENOTSUPP
    offset = run.packet.network + (header_size if mode == _AFTER_NETWORK_HEADER else 0)
    unwraps = flags & (_TO_IP | _TO_IP6)
    if unwraps and (growth >= 0 or unwraps not in _UNWRAPPED):
        return -EINVAL
    if growth < 0:
        status = _shrink(run, offset, -growth, flags, _UNWRAPPED.get(unwraps))
    else:
        status = _grow(run, offset, growth, flags)
    if not status and not flags & _KEEP_CHECKSUM:
        run.packet.checked_layers = 0
    return status


def _shrink(run: Run, offset: int, size: int, flags: int, inner_protocol: int | None) -> int:
    packet = run.packet
    if packet.length - packet.network - size < _HEADER_SIZES[inner_protocol or protocol_of(run)]:
        return -ENOTSUPP
    if flags & ~_SHRINKING_FLAGS:
        return -EINVAL
    if offset + size > packet.length:
        return -ENOMEM
    run.resize_packet(offset, -size)
    if inner_protocol:
        _set_protocol(run, inner_protocol)
    return 0


def _grow(run: Run, offset: int, size: int, flags: int) -> int:
    packet = run.packet
    if packet.length + size > _MAX_LENGTH:
        return -ENOTSUPP
    wraps = flags & (_IN_IP | _IN_IP6)
    inner_link = flags >> _INNER_LINK_SHIFT
    if wraps:
        is_ambiguous = wraps == _IN_IP | _IN_IP6 or (flags & _IN_GRE and flags & _IN_UDP)
        if is_ambiguous or (flags & _IN_ETHERNET and inner_link < ETHERNET_SIZE):
            return -EINVAL
        if packet.encapsulated:
            return -EALREADY
        if inner_link > size:
            return -EINVAL
    if offset > packet.length:
        return -ENOMEM
    run.resize_packet(offset, size)
    if wraps:
        packet.encapsulated = True
        outer = ETHERTYPE_IP if flags & _IN_IP else ETHERTYPE_IP6
        _set_protocol(run, outer)
        if flags & (_IN_GRE | _IN_UDP):
            packet.outer_header = _HEADER_SIZES[outer]
    return 0


def _set_tag(run: Run, tag: Tag | None) -> None:
    run.packet.tag = tag
    run.set_member("vlan_present", int(tag is not None))
    run.set_member("vlan_tci", tag.tci if tag else 0)
    run.set_member("vlan_proto", swap16(tag.tpid) if tag else 0)


def _tag_of(run: Run) -> Tag | None:
    if not member_value(run, "vlan_present"):
        return None
    return Tag(swap16(member_value(run, "vlan_proto")), member_value(run, "vlan_tci") & 0xFFFF)


@helper(18, Context, Word, Word, moves_packet=True)
def skb_vlan_push(run: Run, stated: int, tci: int) -> int:
    """The new tag goes beside the packet, and one that was there goes into its bytes."""
    if old := _tag_of(run):
        run.resize_packet(_TAG_AT, _TAG_SIZE)
        run.write_packet(_TAG_AT, old.tpid.to_bytes(2) + old.tci.to_bytes(2))
        _set_protocol(run, old.tpid)
    tpid = swap16(stated)
    _set_tag(run, Tag(tpid if tpid in LIFTED_TAGS else LIFTED_TAGS[0], tci & 0xFFFF))
    return 0


@helper(19, Context, moves_packet=True)
def skb_vlan_pop(run: Run) -> int:
    """Drops the outermost tag, and lifts the next out of the bytes."""
    if not _tag_of(run) and (status := _lift_tag(run)):
        return status
    _set_tag(run, None)
    return _lift_tag(run)


def _lift_tag(run: Run) -> int:
    tpid = protocol_of(run)
    if tpid not in LIFTED_TAGS:
        return 0
    packet = run.packet
    if packet.length < ETHERNET_SIZE + _TAG_SIZE:
        return -ENOMEM
    tci_and_type = run.read_packet(ETHERNET_SIZE, _TAG_SIZE)
    packet.network = max(packet.network - _TAG_SIZE, ETHERNET_SIZE)
    run.resize_packet(_TAG_AT, -_TAG_SIZE)
    _set_tag(run, Tag(tpid, int.from_bytes(tci_and_type[:2])))
    protocol = int.from_bytes(tci_and_type[2:])
    if protocol < _FIRST_ETHERTYPE:
        protocol = _RAW_802_3 if packet.data.startswith(b"\xff\xff", ETHERNET_SIZE) else _LLC
    _set_protocol(run, protocol)
    return 0
