"""The helpers of `helpers.events`, in compiled code, for calls that succeed.

Nothing is sent: events are not kept between packets, and a packet that is to be shown goes to the interpreter.
"""

from bpfdbg.ebpf.engine.regions import CONTEXT_ADDRESS
from bpfdbg.ebpf.helpers.events import CURRENT_CPU, RECORD_HEADER, WAKE_UP_FLAGS
from bpfdbg.ebpf.native import memory
from bpfdbg.ebpf.native.coder import Coder, Long
from bpfdbg.ebpf.native.emitter import DeclaredMap
from bpfdbg.ebpf.native.entries import row_of
from bpfdbg.ebpf.native.workspace import RING_ROOM

PRINTERS = ("trace_printk", "trace_vprintk")
"""These give the length of their text, which compiled code does not make. It calls them only where that is ignored."""


def perf_event_output(c: Coder, table: DeclaredMap, flags: Long, data: Long, size: Long) -> None:
    cpu = dict(c.program.extensions).get("cpu", 0)
    index = flags.narrowed(32)
    is_to_this_cpu = index.equals(CURRENT_CPU) | index.equals(cpu)
    c.refuse_if(~is_to_this_cpu | row_of(c, table).is_warned_of.equals(0))
    c.refuse_if(c.long(0 < table.max_entries <= cpu))
    appended = flags >> 32
    with c.when(appended):
        memory.packet_to_read(c, c.long(0), appended)
    c.space.has_events = 1


# Ring buffers


def _take_room(c: Coder, ring: DeclaredMap, size: Long) -> Long:
    """Gives where it starts. The rings share one count, which is never less than any one's own."""
    start = c.space.ring_use
    end = start + (size + RECORD_HEADER + 7 & ~7)
    c.refuse_if((size > RING_ROOM) | (end >= min(ring.max_entries, RING_ROOM)))
    c.space.ring_use = end
    c.space.has_events = 1
    return start


def ringbuf_output(c: Coder, ring: DeclaredMap, data: Long, size: Long, flags: Long) -> None:
    c.refuse_if(flags & ~WAKE_UP_FLAGS)
    _take_room(c, ring, size)


def ringbuf_reserve(c: Coder, ring: DeclaredMap, size: Long, flags: Long) -> Long:
    c.refuse_if(flags.differs(0) | size.equals(0))
    host = c.space.ring + _take_room(c, ring, size)
    c.clear(host, size)
    c.space.reservations += 1
    return memory.reservation_address(c, row_of(c, ring).address, host, size)


def ringbuf_submit(c: Coder, address: Long, flags: Long) -> None:
    """Discarding is the same."""
    memory.release(c, address)
    c.space.reservations -= 1


# Printing


def trace_printk(c: Coder, template: Long, size: Long, *arguments: Long) -> None:
    _check_template(c, template, size)
    for argument in arguments:
        _check_argument(c, argument)


def trace_vprintk(c: Coder, template: Long, size: Long, data: Long, data_size: Long) -> None:
    _check_template(c, template, size)
    with c.counting(0, data_size & ~7, 8) as offset:
        _check_argument(c, c.read(data + offset))


def _check_template(c: Coder, template: Long, size: Long) -> None:
    """Refuses a %p that is not for an IP address, since printing a pointer comes with a warning."""
    is_in_conversion = c.local(0)
    with c.counting(0, size - 1) as offset:
        byte = c.read(template + offset, 1)
        with c.when(is_in_conversion.now.differs(0) & byte.equals(ord("p"))):
            following = c.read(template + offset + 1, 1)
            c.refuse_if(following.differs(ord("i")) & following.differs(ord("I")))
        is_flag_or_width = byte <= ord("9")
        is_in_conversion.set(c.long(byte.equals(ord("%"))) | is_in_conversion.now & c.long(is_flag_or_width))
    c.space.has_events = 1


def _check_argument(c: Coder, argument: Long) -> None:
    """A text or an address that is read from the context may come with a warning too."""
    c.refuse_if((argument >> 32).equals(CONTEXT_ADDRESS >> 32))
