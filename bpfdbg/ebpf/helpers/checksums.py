"""Helpers for Internet checksums, after RFC 1624. A packet is taken to carry no checksum state from its device.

Sums are of little-endian words, as the program loaded them.
"""

from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.helpers.rows import Context, Number, ReadableOrNull, SizeOrZero, Word, helper
from bpfdbg.ebpf.maps.errnos import EACCES, EFAULT, EINVAL, ENOTSUPP

SIZE_BITS = 0x0F
_PSEUDO_HEADER, KEEP_ZERO, ENFORCE, _IPV6 = 0x10, 0x20, 0x40, 0x80
L4_FLAGS = SIZE_BITS | _PSEUDO_HEADER | KEEP_ZERO | ENFORCE | _IPV6
_QUERY, _RAISE, _LOWER, _RESET = range(4)
_MAX_LAYERS = 4


def _fold(total: int) -> int:
    """The 16-bit ones' complement sum, which is 0 only if everything added was."""
    return total % 0xFFFF or (0xFFFF if total else 0)


@helper(28, ReadableOrNull, SizeOrZero, ReadableOrNull, SizeOrZero, Word, takes_packet=True)
def csum_diff(run: Run, old: bytes, new: bytes, seed: int) -> int:
    """Folded to 16 bits, as by Linux 6.13 and later."""
    total = seed + int.from_bytes(new, "little")
    if old and new:
        return _fold(total + 0xFFFFFFFF - _fold(int.from_bytes(old, "little")))
    if old:
        return _fold(0xFFFFFFFF - _fold32(0xFFFFFFFF - seed + int.from_bytes(old, "little")))
    return _fold(total)


def _fold32(total: int) -> int:
    return total % 0xFFFFFFFF or (0xFFFFFFFF if total else 0)


def _replaced(checksum: int, old: int, new: int, size: int) -> int | None:
    """With size 0, `new` is a difference. None for a size that the kernel refuses."""
    if size not in (0, 2, 4) or (size == 0 and old):
        return None
    mask = 0xFFFF if size == 2 else 0xFFFFFFFF
    removed = ~old & mask if size else 0
    return ~_fold((~checksum & 0xFFFFFFFF) + removed + (new & mask)) & 0xFFFF


def _checksum_at(run: Run, offset: int) -> int | None:
    if offset > 0xFFFF or offset % 2 or offset + 2 > run.packet.length:
        return None
    return int.from_bytes(run.read_packet(offset, 2), "little")


@helper(10, Context, Word, Number, Number, Number, moves_packet=True)
def l3_csum_replace(run: Run, offset: int, old: int, new: int, flags: int) -> int:
    if flags & ~SIZE_BITS:
        return -EINVAL
    before = _checksum_at(run, offset)
    if before is None:
        return -EFAULT
    after = _replaced(before, old, new, flags)
    if after is None:
        return -EINVAL
    if flags == 2 and (before, old & 0xFFFF, new & 0xFFFF) == (0xFFFF, 0xFFFF, 0):  # summed in 16 bits, all is zero
        after = 0xFFFF
    run.write_packet(offset, after.to_bytes(2, "little"))
    return 0


@helper(11, Context, Word, Number, Number, Number, moves_packet=True)
def l4_csum_replace(run: Run, offset: int, old: int, new: int, flags: int) -> int:
    if flags & ~L4_FLAGS:
        return -EINVAL
    before = _checksum_at(run, offset)
    if before is None:
        return -EFAULT
    if flags & KEEP_ZERO and not flags & ENFORCE and not before:  # to UDP, 0 means that there is no checksum
        return 0
    after = _replaced(before, old, new, flags & SIZE_BITS)
    if after is None:
        return -EINVAL
    if flags & KEEP_ZERO and not after:
        after = 0xFFFF
    run.write_packet(offset, after.to_bytes(2, "little"))
    return 0


@helper(40, Context, Word, guesses=True)
def csum_update(run: Run, difference: int) -> int:
    return run.host.answer("csum_update", -ENOTSUPP, "the device summed nothing")


@helper(135, Context, Number, guesses=True)
def csum_level(run: Run, level: int) -> int:
    layers = run.packet.checked_layers
    if level == _QUERY:
        return layers - 1 if layers else run.host.answer("csum_level", -EACCES, "the device checked no checksum")
    changed = {_RAISE: min(layers + 1, _MAX_LAYERS), _LOWER: max(layers - 1, 0), _RESET: 0}
    if level not in changed:
        return run.host.failure("csum_level", -EINVAL, "its level is unknown")
    run.packet.checked_layers = changed[level]
    return 0
