"""XDP's helpers. The packet is taken to lie in one page, after 256 bytes of headroom, as in the kernel's test runs."""

from bpfdbg.capture.links import ETHERNET_SIZE
from bpfdbg.ebpf.engine.memory import Room
from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.helpers.rows import Context, Int, Readable, Size, Word, Writable, helper
from bpfdbg.ebpf.maps.errnos import EACCES, EFAULT, EINVAL

MAX_END = 3736
"""How far the packet may reach from the start of the headroom."""
_MAX_META = 255


@helper(44, Context, Int, moves_packet=True)
def xdp_adjust_head(run: Run, shift: int) -> int:
    """Bytes that leave the packet stay in the headroom, and the metadata moves along."""
    packet = run.packet
    if not packet.meta - len(packet.headroom) <= shift <= packet.length - ETHERNET_SIZE:
        return -EINVAL
    skipped = max(shift, 0)
    packet.require(0, skipped, "skips")
    old = packet.headroom
    meta = old[len(old) - packet.meta :]
    headroom = (old + packet.data[:skipped])[: len(old) + shift]
    packet.headroom = headroom[: len(headroom) - len(meta)] + meta
    run.resize_packet(0, -shift)
    if shift < 0:
        packet.data[:-shift] = old[shift:]
    return 0


@helper(65, Context, Int, moves_packet=True)
def xdp_adjust_tail(run: Run, growth: int) -> int:
    packet = run.packet
    length = packet.length + growth
    if length < ETHERNET_SIZE:
        return -EINVAL
    if growth > 0 and len(packet.headroom) + length > MAX_END:
        run.host.say("the packet is taken to have the tailroom of a 4 KiB page; some drivers leave more, some less")
        return -EINVAL
    run.resize_packet(min(length, packet.length), growth)
    return 0


@helper(54, Context, Int, moves_packet=True)
def xdp_adjust_meta(run: Run, shift: int) -> int:
    size = run.packet.meta - shift
    if not 0 <= size <= len(run.packet.headroom):
        return -EINVAL
    if size % 4 or size > _MAX_META:
        return -EACCES
    run.packet.meta = size
    return 0


def _refusal(run: Run, offset: int, size: int) -> int:
    if max(offset, size) > 0xFFFF:
        return -EFAULT
    return -EINVAL if offset + size > run.packet.length else 0


@helper(189, Context, Word, Writable, Size)
def xdp_load_bytes(run: Run, offset: int, room: Room) -> int:
    status = _refusal(run, offset, room.size)
    if not status:
        room.fill(run.read_packet(offset, room.size))
    return status


@helper(190, Context, Word, Readable, Size)
def xdp_store_bytes(run: Run, offset: int, content: bytes) -> int:
    status = _refusal(run, offset, len(content))
    if not status:
        run.write_packet(offset, content)
    return status


@helper(188, Context)
def xdp_get_buff_len(run: Run) -> int:
    return run.packet.length
