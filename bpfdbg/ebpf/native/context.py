"""The packet and its context at the start of a run, and loads and stores that may reach the context.

The context is plain memory. It starts as the guesses that the lender got from the interpreter, with what the capture
tells of this packet written over them. A member whose guess has not been announced cannot be read.
"""

from bpfdbg.capture import links
from bpfdbg.capture.links import ETHERNET_SIZE
from bpfdbg.capture.packet import ETHERNET
from bpfdbg.ebpf.engine.buffer import FIRST_ADDRESS, XDP_HEADROOM
from bpfdbg.ebpf.engine.fields import XDP_MD, Member
from bpfdbg.ebpf.engine.regions import CONTEXT_ADDRESS
from bpfdbg.ebpf.native import memory
from bpfdbg.ebpf.native.coder import Coder, Long, routine, short_routine
from bpfdbg.machine.native.links import UNTOLD, CompiledHeader
from bpfdbg.machine.native.packet_run import PacketRun
from bpfdbg.machine.native.views import Seen


def take_packet(c: Coder, run: PacketRun) -> None:
    seen = run.seen
    space = c.space
    captured = Long(c.b, seen.captured)
    length = c.pick(captured > Long(c.b, seen.length), captured, Long(c.b, seen.length))
    c.refuse_if(length > space.longest)
    space.start = FIRST_ADDRESS
    space.captured = captured
    space.length = length
    space.headroom = XDP_HEADROOM
    space.data = c.address_of(seen.body)
    space.is_copied = 0
    space.has_events = 0
    space.is_touched = length.differs(Long(c.b, seen.length))
    if seen.head is not None:
        is_as_captured = Long(c.b, seen.shift).equals(0) & (run.link == ETHERNET)
        with c.when(~is_as_captured):
            _copy_with_head(c, seen)
    if size := c.program.layout.size:
        c.copy(space.context, space.guessed, size)
        c.copy(space.readable, space.announced, size)
        _tell_of_packet(c, run)
        follow_packet(c)


def _copy_with_head(c: Coder, seen: Seen) -> None:
    """Where the link header was rebuilt, `body` may lie before the record, and only what follows the head is read."""
    space = c.space
    head_size = Long(c.b, seen.head_size)
    c.refuse_if(space.captured < head_size)
    data = space.copy + XDP_HEADROOM
    c.clear(space.copy, XDP_HEADROOM)
    c.copy(data, c.address_of(seen.head), ETHERNET_SIZE)
    c.copy(data + head_size, space.data + head_size, space.captured - head_size)
    space.data = data
    space.is_copied = 1


def follow_packet(c: Coder) -> None:
    """Sets the members that change when the packet moves or changes its length."""
    space = c.space
    _store(c, "data", space.start)
    _store(c, "data_meta", space.start)
    _store(c, "data_end", space.start + space.length)
    _store(c, "len", space.length)


def _member(c: Coder, name: str) -> Member | None:
    return next((each for each in c.program.layout.members if each.name == name), None)


def _store(c: Coder, name: str, value: Long) -> None:
    if member := _member(c, name):
        c.write(c.space.context + member.offset, value, member.size)


def _tell(c: Coder, name: str, value: Long, *settings: str) -> None:
    """Unless the user has set one of the extensions that it comes from."""
    member = _member(c, name)
    if member and not any(setting in settings for setting, _ in c.program.extensions):
        _store(c, name, value)
        left_from_each_byte = bytes(range(member.size, 0, -1))
        c.write(c.space.readable + member.offset, int.from_bytes(left_from_each_byte, "little"), member.size)


def _hide(c: Coder, name: str) -> None:
    if member := _member(c, name):
        c.write(c.space.readable + member.offset, 0, member.size)


def _swapped(number: Long) -> Long:
    return (number & 0xFF) << 8 | number >> 8


def _tell_of_packet(c: Coder, run: PacketRun) -> None:
    """As `engine.context`."""
    tpid = Long(c.b, run.seen.tpid)
    _store(c, "wire_len", Long(c.b, run.seen.length))
    _tell(c, "vlan_present", c.long(tpid.differs(0)), "vlan_avail")
    _tell(c, "vlan_tci", Long(c.b, run.seen.tci), "vlan_tci")
    _tell(c, "vlan_proto", _swapped(tpid), "vlan_tpid")
    if header := run.header():
        _tell_of_header(c, run.seen, header)
    else:
        _hide(c, "protocol")
        c.space.network = ETHERNET_SIZE


def _tell_of_header(c: Coder, seen: Seen, header: CompiledHeader) -> None:
    untold = Long(c.b, UNTOLD)
    packet_type = Long(c.b, header.packet_type)
    interface = Long(c.b, header.interface)
    if c.program.layout is XDP_MD:
        with c.when(interface.differs(untold)):
            _tell(c, "ingress_ifindex", interface, "ifidx")
        return
    tpid = Long(c.b, header.tpid)
    shift = Long(c.b, seen.shift)
    kept_its_tag = tpid.differs(0) & (Long(c.b, seen.tpid) | shift).equals(0)
    _tell(c, "protocol", _swapped(c.pick(kept_its_tag, tpid, Long(c.b, header.protocol))), "proto")
    c.space.network = c.pick(kept_its_tag, ETHERNET_SIZE, Long(c.b, header.network(c.b)) - shift)
    with c.when(packet_type.differs(untold)):
        _tell(c, "pkt_type", packet_type, "type")
    with c.when(interface.differs(untold)):
        _tell(c, "ifindex", interface, "ifidx")
        _tell(c, "ingress_ifindex", interface, "ifidx", "ingress_ifindex")
    with c.when(packet_type.equals(links.OUTGOING)):
        _hide(c, "ingress_ifindex")


@short_routine
def to_load(c: Coder, address: Long, size: Long) -> Long:
    offset = address - CONTEXT_ADDRESS
    with c.when(offset < c.program.layout.size):
        c.refuse_if(c.read(c.space.readable + offset, 1) < size)
        c.give(c.space.context + offset)
    memory.give_if_in_packet(c, address, size)
    return _elsewhere(c, address, size)


@routine
def _elsewhere(c: Coder, address: Long, size: Long) -> Long:
    """Keeps the rarer cases out of the code that is copied to every load."""
    return memory.to_read(c, address, size)


@routine
def to_store(c: Coder, address: Long, size: Long) -> Long:
    offset = address - CONTEXT_ADDRESS
    with c.when(offset < c.program.layout.size):
        c.refuse_if((c.read(c.space.settable + offset, 1) & size).equals(0))
        c.give(c.space.context + offset)
    return memory.to_write(c, address, size)
