"""Helpers that send things to user space, which is taken to be listening and to read everything between packets."""

import struct
from collections.abc import Sequence

from bpfdbg.ebpf.engine.effects import Area, Pointee
from bpfdbg.ebpf.engine.memory import Room
from bpfdbg.ebpf.engine.outcome import PRINTK, Event
from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.helpers.formats import formatted
from bpfdbg.ebpf.helpers.rows import (
    Constant,
    Context,
    Gives,
    Number,
    Readable,
    ReadableOrNull,
    Reservation,
    Size,
    SizeOrZero,
    Text,
    WritableOrNull,
    helper,
    map_of,
)
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.creating import MAX_VALUE_SIZE
from bpfdbg.ebpf.maps.errnos import E2BIG, EAGAIN, EFAULT, EINVAL, EOPNOTSUPP
from bpfdbg.errors import BpfdbgError

_Ring = map_of("ringbuf")
RECORD_HEADER = 8
WAKE_UP_FLAGS = 3
CURRENT_CPU = 0xFFFFFFFF
_MAX_APPENDED = 0xFFFFF
_PRINTK_ROOM = 1024


@helper(25, Context, map_of("perf_event_array"), Number, Readable, SizeOrZero, gpl_only=True)
def perf_event_output(run: Run, table: Map, flags: int, data: bytes) -> int:
    appended = flags >> 32
    if appended > _MAX_APPENDED:
        return -EINVAL
    if appended > run.packet.length:
        return -EFAULT
    cpu = run.host.extension("cpu", 0)
    index = cpu if flags & CURRENT_CPU == CURRENT_CPU else flags & CURRENT_CPU
    if index >= (table.spec.max_entries or cpu + 1):
        return -E2BIG
    if index != cpu:
        return -EOPNOTSUPP
    run.host.assume_reader(table.name)
    run.send(Event(table.name, data + (run.read_packet(0, appended) if appended else b"")))
    return 0


def _take_room(run: Run, ring: Map, size: int) -> bool:
    used = run.ring_use.get(ring.name, 0) + (RECORD_HEADER + size + 7) // 8 * 8
    if used >= ring.spec.max_entries:
        return False
    run.ring_use = {**run.ring_use, ring.name: used}
    return True


@helper(130, _Ring, Readable, SizeOrZero, Number)
def ringbuf_output(run: Run, ring: Map, data: bytes, flags: int) -> int:
    if flags & ~WAKE_UP_FLAGS:
        return -EINVAL
    if not _take_room(run, ring, len(data)):
        return -EAGAIN
    run.send(Event(ring.name, data))
    return 0


@helper(131, _Ring, Constant, Number, gives=Gives.RESERVATION_OR_NULL, acquires=True)
def ringbuf_reserve(run: Run, ring: Map, size: int, flags: int) -> int:
    if flags or not _take_room(run, ring, size):
        return 0
    if size > MAX_VALUE_SIZE:
        raise BpfdbgError(f"instruction {run.pc} reserves {size:,} bytes, and bpfdbg allows {MAX_VALUE_SIZE:,}")
    return run.allocate(Pointee(Area.RESERVATION, 0, ring.name), f"a reservation in {ring.name}", bytes(size))


@helper(132, Reservation, Number, gives=Gives.NOTHING, releases=True)
def ringbuf_submit(run: Run, address: int, flags: int) -> None:
    reservation, data = run.release(address, Area.RESERVATION)
    run.send(Event(reservation.map, data))


@helper(133, Reservation, Number, gives=Gives.NOTHING, releases=True)
def ringbuf_discard(run: Run, address: int, flags: int) -> None:
    run.release(address, Area.RESERVATION)


@helper(134, _Ring, Number)
def ringbuf_query(run: Run, ring: Map, question: int) -> int:
    unread, size, consumer, producer = range(4)
    if question in (consumer, producer):
        run.host.say(f"the positions in {ring.name} are counted from the start of each packet")
    if question in (unread, producer):
        return run.ring_use.get(ring.name, 0)
    return ring.spec.max_entries if question == size else 0


def _print(run: Run, template: bytes, arguments: Sequence[int]) -> int:
    text = formatted(run, template, arguments)
    if text is None:
        return -EINVAL
    kept = text[: _PRINTK_ROOM - 1]
    run.send(Event(PRINTK, kept, kept.decode(errors="backslashreplace")))
    return len(text)


def _unpacked(data: bytes) -> tuple[int, ...] | None:
    """At most twelve arguments of eight bytes."""
    count, rest = divmod(len(data), 8)
    return None if rest or count > 12 else struct.unpack(f"<{count}Q", data)


@helper(6, Readable, Size, gpl_only=True, variadic=True)
def trace_printk(run: Run, template: bytes, *arguments: int) -> int:
    return _print(run, template, arguments)


@helper(177, Readable, Size, ReadableOrNull, SizeOrZero, gpl_only=True)
def trace_vprintk(run: Run, template: bytes, data: bytes) -> int:
    arguments = _unpacked(data)
    return -EINVAL if arguments is None else _print(run, template, arguments)


@helper(165, WritableOrNull, SizeOrZero, Text, ReadableOrNull, SizeOrZero, gpl_only=True)
def snprintf(run: Run, room: Room, template: bytes, data: bytes) -> int:
    arguments = _unpacked(data)
    text = None if arguments is None else formatted(run, template + b"\0", arguments)
    if text is None:
        return -EINVAL
    if room.size:
        run.write(room.address, text[: room.size - 1] + b"\0")
    return len(text) + 1
