"""Helpers about the machine: its clocks, chance, its CPU and its memory. Every clock is the packet's time stamp."""

from bpfdbg.ebpf.engine.memory import Room
from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.helpers.rows import Number, Readable, Size, SizeOrZero, Text, Writable, helper
from bpfdbg.ebpf.maps.errnos import ERANGE
from bpfdbg.machine.environment import random_word

_TICKS_PER_SECOND = 250


@helper(5)
@helper(125)  # ktime_get_boot_ns
@helper(160)  # ktime_get_coarse_ns
@helper(208)  # ktime_get_tai_ns
def ktime_get_ns(run: Run) -> int:
    return run.packet.view.packet.time


@helper(118)
def jiffies64(run: Run) -> int:
    run.host.say(f"jiffies64 is taken to count {_TICKS_PER_SECOND} to the second of the packet's time stamp")
    return ktime_get_ns(run) * _TICKS_PER_SECOND // 10**9


@helper(7)
def get_prandom_u32(run: Run) -> int:
    run.draws += 1
    return random_word(run.host.seed, run.packet.view.packet.number, run.draws)


@helper(8)
def get_smp_processor_id(run: Run) -> int:
    return run.host.extension("cpu", 0)


@helper(42)
def get_numa_node_id(run: Run) -> int:
    return 0


@helper(113, Writable, SizeOrZero, Number, gpl_only=True)
def probe_read_kernel(run: Run, room: Room, address: int) -> int:
    content = run.peek(address, room.size) if room.size else b""
    room.fill(content or b"")
    return _unreadable(run) if content is None else 0


@helper(115, Writable, SizeOrZero, Number, gpl_only=True)
def probe_read_kernel_str(run: Run, room: Room, address: int) -> int:
    if not room.size:
        return 0
    text = run.peek_string(address, room.size - 1)
    if text is None:
        room.fill()
        return _unreadable(run)
    run.write(room.address, text + b"\0")
    return len(text) + 1


def _unreadable(run: Run) -> int:
    run.host.say("a probe read outside the program's own objects is taken to fail; the kernel's memory is not modelled")
    return -ERANGE


@helper(182, Readable, Size, Text)
def strncmp(run: Run, first: bytes, second: bytes) -> int:
    second = second[: len(first)]
    first = first.partition(b"\0")[0]
    return (first > second) - (first < second)
