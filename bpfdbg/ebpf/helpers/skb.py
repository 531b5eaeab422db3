"""Helpers that read and write a socket buffer without changing its length. All of it is taken to be linear."""

from bpfdbg.capture import links
from bpfdbg.ebpf.engine.context import member_value, swap16
from bpfdbg.ebpf.engine.memory import Room
from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.helpers.rows import Context, Number, Readable, Size, Word, Writable, helper
from bpfdbg.ebpf.maps.errnos import EFAULT, EINVAL, ENOMEM

RECOMPUTE_CHECKSUM, _INVALIDATE_HASH = 1, 2
_FROM_LINK_HEADER, FROM_NETWORK_HEADER = 0, 1


def protocol_of(run: Run) -> int:
    return swap16(member_value(run, "protocol"))


def copy_out(run: Run, offset: int, room: Room) -> int:
    if offset + room.size > run.packet.length:
        room.fill()
        return -EFAULT
    room.fill(run.read_packet(offset, room.size))
    return 0


@helper(26, Context, Word, Writable, Size)
def skb_load_bytes(run: Run, offset: int, room: Room) -> int:
    return copy_out(run, offset, room)


@helper(68, Context, Word, Writable, Size, Word)
def skb_load_bytes_relative(run: Run, offset: int, room: Room, header: int) -> int:
    start = {_FROM_LINK_HEADER: run.packet.link, FROM_NETWORK_HEADER: run.packet.network}.get(header)
    if start is None or offset > 0xFFFF:
        room.fill()
        return -EFAULT
    return copy_out(run, start + offset, room)


@helper(9, Context, Word, Readable, Size, Number, moves_packet=True)
def skb_store_bytes(run: Run, offset: int, content: bytes, flags: int) -> int:
    if flags & ~(RECOMPUTE_CHECKSUM | _INVALIDATE_HASH):
        return -EINVAL
    if offset + len(content) > run.packet.length:
        return -EFAULT
    run.write_packet(offset, content)
    if flags & _INVALIDATE_HASH:
        set_hash_invalid(run)
    return 0


@helper(39, Context, Word, moves_packet=True)
def skb_pull_data(run: Run, size: int) -> int:
    return -ENOMEM if size > run.packet.length else 0


@helper(32, Context, Word)
def skb_change_type(run: Run, packet_type: int) -> int:
    header = run.packet.view.header
    told = run.host.extensions.get("type", header.packet_type if header else None)
    if max(packet_type, told or 0) > links.OTHER_HOST:
        return -EINVAL
    run.set_member("pkt_type", packet_type)
    return 0


@helper(48, Context, Word)
def set_hash(run: Run, value: int) -> int:
    run.set_member("hash", value)
    return 0


@helper(41, Context)
def set_hash_invalid(run: Run) -> int:
    return set_hash(run, 0)


@helper(34, Context, guesses=True)
def get_hash_recalc(run: Run) -> int:
    """The kernel's hash has a secret key."""
    known = run.members.get("hash", run.host.extensions.get("rxhash"))
    value = known or run.host.answer("get_hash_recalc", 0)
    set_hash(run, value)
    return value
