"""The helpers that read, write and resize the packet, and the checksum helpers, in compiled code.

Each follows its namesake in `ebpf/helpers`. Where that would fail for bad flags, this refuses.
"""

from bpfdbg.capture.links import ETHERNET_SIZE
from bpfdbg.ebpf.engine.run import NETWORK_BASE
from bpfdbg.ebpf.helpers.checksums import ENFORCE, KEEP_ZERO, L4_FLAGS, SIZE_BITS
from bpfdbg.ebpf.helpers.skb import FROM_NETWORK_HEADER, RECOMPUTE_CHECKSUM
from bpfdbg.ebpf.helpers.xdp import MAX_END
from bpfdbg.ebpf.instructions import Op
from bpfdbg.ebpf.maps.errnos import EFAULT, EINVAL, ENOMEM
from bpfdbg.ebpf.native.coder import Coder, Long, short_routine
from bpfdbg.ebpf.native.memory import copy_packet, packet_to_read, packet_to_write

_16_BITS = 0xFFFF
_32_BITS = 0xFFFFFFFF


def skb_load_bytes(c: Coder, offset: Long, room: Long, size: Long) -> int:
    with c.when(offset + size > c.space.length):
        c.clear(room, size)
        c.give(-EFAULT)
    c.copy(room, packet_to_read(c, offset, size), size)
    return 0


def skb_load_bytes_relative(c: Coder, offset: Long, room: Long, size: Long, header: Long) -> int:
    network = c.space.network
    c.refuse_if(header.differs(FROM_NETWORK_HEADER) | network.is_negative | (offset > _16_BITS))
    return skb_load_bytes(c, network + offset, room, size)


def skb_store_bytes(c: Coder, offset: Long, content: Long, size: Long, flags: Long) -> int:
    c.refuse_if(flags & ~RECOMPUTE_CHECKSUM)
    c.give_if(offset + size > c.space.length, -EFAULT)
    c.copy(packet_to_write(c, offset, size), content, size)
    return 0


def skb_pull_data(c: Coder, size: Long) -> Long:
    return c.pick(size > c.space.length, -ENOMEM, 0)


def _give_unless_inside(c: Coder, offset: Long, size: Long) -> None:
    c.give_if((offset | size) > _16_BITS, -EFAULT)
    c.give_if(offset + size > c.space.length, -EINVAL)


def xdp_load_bytes(c: Coder, offset: Long, room: Long, size: Long) -> int:
    _give_unless_inside(c, offset, size)
    c.copy(room, packet_to_read(c, offset, size), size)
    return 0


def xdp_store_bytes(c: Coder, offset: Long, content: Long, size: Long) -> int:
    _give_unless_inside(c, offset, size)
    c.copy(packet_to_write(c, offset, size), content, size)
    return 0


def xdp_get_buff_len(c: Coder) -> Long:
    return c.space.length


def xdp_adjust_head(c: Coder, shift: Long) -> int:
    space = c.space
    headroom = space.headroom + shift
    length = space.length - shift
    c.give_if(headroom.is_negative | (length - ETHERNET_SIZE).is_negative, -EINVAL)
    captured = space.captured - shift
    c.refuse_if(captured.is_negative)
    copy_packet(c)
    space.data += shift
    space.headroom = headroom
    space.length = length
    space.captured = captured
    return 0


def xdp_adjust_tail(c: Coder, growth: Long) -> int:
    space = c.space
    length = space.length + growth
    c.give_if((length - ETHERNET_SIZE).is_negative, -EINVAL)
    with c.when(length > space.length):
        c.refuse_if(space.headroom + length > MAX_END)
        with c.when(space.captured.equals(space.length)):
            copy_packet(c)
            c.clear(space.data + space.length, growth)
            space.captured = length
    space.is_touched = 1
    space.length = length
    space.captured = c.pick(space.captured > length, length, space.captured)
    return 0


def _folded(c: Coder, total: Long, ones: int = _16_BITS) -> Long:
    return c.pick(total, (total - 1) % ones + 1, 0)


def _sum(c: Coder, content: Long, size: Long) -> Long:
    """Of little-endian 32-bit words."""
    total = c.local(0)
    with c.counting(0, size) as offset:
        total.set(total.now + (c.read(content + offset, 1) << (offset & 3) * 8))
    return total.now


def csum_diff(c: Coder, old: Long, old_size: Long, new: Long, new_size: Long, seed: Long) -> Long:
    total = seed + _sum(c, new, new_size)
    c.give_if(old_size.equals(0), _folded(c, total))
    removed = _sum(c, old, old_size)
    c.give_if(new_size, _folded(c, total + _32_BITS - _folded(c, removed)))
    return _folded(c, _folded(c, (seed ^ _32_BITS) + removed, _32_BITS) ^ _32_BITS)


def _checksum_at(c: Coder, offset: Long) -> Long:
    c.give_if((offset > _16_BITS) | (offset & 1).differs(0) | (offset + 2 > c.space.length), -EFAULT)
    return c.read(packet_to_read(c, offset, 2), 2)


def _replaced(c: Coder, checksum: Long, old: Long, new: Long, size: Long) -> Long:
    c.refuse_if(~(size.equals(2) | size.equals(4) | (size | old).equals(0)))
    mask = c.pick(size.equals(2), _16_BITS, _32_BITS)
    removed = c.pick(size, ~old & mask, 0)
    return ~_folded(c, (checksum ^ _32_BITS) + removed + (new & mask)) & _16_BITS


def l3_csum_replace(c: Coder, offset: Long, old: Long, new: Long, flags: Long) -> int:
    c.refuse_if(flags & ~SIZE_BITS)
    before = _checksum_at(c, offset)
    c.refuse_if(flags.equals(2) & before.equals(_16_BITS))
    after = _replaced(c, before, old, new, flags)
    c.write(packet_to_write(c, offset, 2), after, 2)
    return 0


def l4_csum_replace(c: Coder, offset: Long, old: Long, new: Long, flags: Long) -> int:
    c.refuse_if(flags & ~L4_FLAGS)
    before = _checksum_at(c, offset)
    c.give_if((flags & (KEEP_ZERO | ENFORCE)).equals(KEEP_ZERO) & before.equals(0), 0)
    after = _replaced(c, before, old, new, flags & SIZE_BITS)
    stays_nonzero = (flags & KEEP_ZERO).differs(0) & after.equals(0)
    c.write(packet_to_write(c, offset, 2), c.pick(stays_nonzero, _16_BITS, after), 2)
    return 0


@short_routine
def legacy_load(c: Coder, op: Op, offset: Long) -> Long:
    """LD_ABS and LD_IND: the big-endian number, or all ones if the packet has no such bytes."""
    size = op.size
    start = c.pick(offset - NETWORK_BASE < -NETWORK_BASE, offset - NETWORK_BASE + c.space.network, offset)
    c.refuse_if(start.is_negative)
    if not c.stops.byte_watches:  # a watch also stops at a load that fails
        c.give_if(start + size > c.space.length, -1)
    return Long(c.b, c.b.read(c.pointer(packet_to_read(c, start, size)), 0, size))
