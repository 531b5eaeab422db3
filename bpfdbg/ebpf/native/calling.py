"""Calls to helpers in compiled code. As in the interpreter, a helper's row says how registers become arguments.

A body gets its arguments without the context: memory as a checked host address, and a map as it is declared.
A helper that has no body here is left to the interpreter, with its packet.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from bpfdbg.ebpf.engine.buffer import FIRST_ADDRESS, PLACES, SPACING
from bpfdbg.ebpf.engine.fields import XDP_MD
from bpfdbg.ebpf.engine.memory import map_address
from bpfdbg.ebpf.engine.regions import CONTEXT_ADDRESS
from bpfdbg.ebpf.helpers.redirects import FALLBACK_BITS, INGRESS, TC_REDIRECT, XDP_REDIRECT
from bpfdbg.ebpf.helpers.rows import Argument, Helper, Takes
from bpfdbg.ebpf.native import context, entries, events, memory, packets, tables
from bpfdbg.ebpf.native.coder import Body, Coder, Long
from bpfdbg.ebpf.native.emitter import DeclaredMap
from bpfdbg.ebpf.native.origins import is_result_ignored
from bpfdbg.machine.native.chance import random_word


def _time(c: Coder) -> Long:
    return c.space.time


def _random(c: Coder) -> Long:
    c.space.draws += 1
    return c.long(Long(c.b, random_word(c.b, c.program.seed, c.space.number.value, c.space.draws.value)))


def _redirect(c: Coder, interface: Long, flags: Long) -> int:
    """The target is not kept: a packet that is to be shown goes to the interpreter, since it is touched."""
    is_xdp = c.program.layout is XDP_MD
    c.refuse_if(flags & ~(0 if is_xdp else INGRESS))
    c.space.is_touched = 1
    return XDP_REDIRECT if is_xdp else TC_REDIRECT


def _redirect_map(c: Coder, targets: DeclaredMap, index: Long, flags: Long) -> Long:
    c.refuse_if(flags & ~FALLBACK_BITS)
    c.space.is_touched = 1
    return c.pick(tables.find(c, entries.contents_of(targets), index), XDP_REDIRECT, flags)


CLOCKS = ("ktime_get_ns", "ktime_get_boot_ns", "ktime_get_coarse_ns", "ktime_get_tai_ns")
_NAMESAKES: tuple[Body, ...] = (
    entries.map_lookup_elem,
    entries.map_update_elem,
    entries.map_delete_elem,
    entries.spin_lock,
    entries.spin_unlock,
    events.perf_event_output,
    events.ringbuf_output,
    events.ringbuf_reserve,
    events.ringbuf_submit,
    events.trace_printk,
    events.trace_vprintk,
    packets.skb_load_bytes,
    packets.skb_load_bytes_relative,
    packets.skb_store_bytes,
    packets.skb_pull_data,
    packets.xdp_load_bytes,
    packets.xdp_store_bytes,
    packets.xdp_get_buff_len,
    packets.xdp_adjust_head,
    packets.xdp_adjust_tail,
    packets.csum_diff,
    packets.l3_csum_replace,
    packets.l4_csum_replace,
)
BODIES: dict[str, Body] = {
    **{body.__name__: body for body in _NAMESAKES},
    **dict.fromkeys(CLOCKS, _time),
    "ringbuf_discard": events.ringbuf_submit,
    "get_prandom_u32": _random,
    "get_smp_processor_id": lambda c: dict(c.program.extensions).get("cpu", 0),
    "get_numa_node_id": lambda c: 0,
    "redirect": _redirect,
    "redirect_map": _redirect_map,
}


def can_call(c: Coder, row: Helper, pc: int) -> bool:
    if row.name in dict(c.program.helpers):
        return not row.jumps and not (row.guesses and row.body)
    if row.name in events.PRINTERS:
        return is_result_ignored(c.program.instructions, pc, c.stops)
    return row.name in BODIES


def call_helper(c: Coder, row: Helper, registers: Sequence[Long], maps: Sequence[DeclaredMap]) -> Long:
    """Its r0, from r1 to r5. If it takes a map, that should be one of `maps`."""
    answer = dict(c.program.helpers).get(row.name)
    if answer is not None:
        return c.long(answer)
    result = c.local(0)
    for declared in each_case(c, row, registers, maps):
        result.set(c.call(BODIES[row.name], *converted(c, row, registers, declared)))
    if row.moves_packet:
        with c.when(~result.now.is_negative):
            c.space.start = (c.space.start - FIRST_ADDRESS + SPACING) % (SPACING * PLACES) + FIRST_ADDRESS
            context.follow_packet(c)
    return result.now


def map_register(row: Helper) -> int | None:
    return next((number for number, each in enumerate(row.arguments, 1) if each.takes is Takes.MAP), None)


def each_case(
    c: Coder, row: Helper, registers: Sequence[Long], maps: Sequence[DeclaredMap]
) -> Iterator[DeclaredMap | None]:
    """Each map that the helper may get, with the builder where it does; or None once, if it takes none."""
    number = map_register(row)
    if number is None:
        yield None
        return
    b = c.b
    after = b.new_block()
    switch = b.switch(registers[number - 1].value, c.refusal)
    for declared in maps:
        if declared.type.name in row.arguments[number - 1].maps:
            b.begin_case(switch, c.long(map_address(declared.descriptor)).value)
            yield declared
            if not b.block.is_terminated:
                b.branch(after)
    b.position_at_end(after)


def converted(c: Coder, row: Helper, registers: Sequence[Long], declared: DeclaredMap | None) -> list[Any]:
    arguments: list[Long | DeclaredMap] = []
    for position, argument in enumerate(row.arguments):
        register = registers[position]
        match argument.takes:
            case Takes.CONTEXT:
                c.refuse_if(register.differs(CONTEXT_ADDRESS))
            case Takes.MAP if declared:
                arguments.append(declared)
            case Takes.KEY if declared:
                arguments.append(_host_of(c, register, c.long(declared.key_size), argument))
            case Takes.VALUE if declared:
                arguments.append(_host_of(c, register, c.long(declared.value_size), argument))
            case Takes.READABLE | Takes.WRITABLE:
                arguments.append(_host_of(c, register, registers[position + 1].narrowed(32), argument))
            case _:
                arguments.append(register.narrowed(argument.bits, argument.signed))
    if row.variadic:
        arguments += registers[len(row.arguments) :]
    return arguments


def _host_of(c: Coder, address: Long, size: Long, argument: Argument) -> Long:
    if c.stops.byte_watches:  # a watch covers all that lies between a helper's accesses
        c.refuse_if(address - c.space.start < c.space.captured)
    if not argument.optional:
        c.refuse_if(size.equals(0))
    host = c.local(0)
    with c.when(size):
        host.set((memory.to_write if argument.takes is Takes.WRITABLE else memory.to_read)(c, address, size))
    return host.now
