"""Helpers that send a packet on. The request is noted, and nothing is sent."""

from bpfdbg.ebpf.engine.effects import MapUse
from bpfdbg.ebpf.engine.fields import XDP_MD
from bpfdbg.ebpf.engine.outcome import Redirect
from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.helpers.entries import TARGETS
from bpfdbg.ebpf.helpers.rows import Context, Number, ReadableOrNull, SizeOrZero, Word, helper, map_of
from bpfdbg.ebpf.maps.arrays import index_key
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.errnos import EINVAL

_XDP_ABORTED, XDP_REDIRECT = 0, 4
_TC_SHOT, TC_REDIRECT = 2, 7
INGRESS = 1
FALLBACK_BITS, _BROADCAST, _EXCLUDE_INGRESS = 3, 8, 16
_NEXT_HOP_SIZE = 20


@helper(23, Word, Number)
def redirect(run: Run, interface: int, flags: int) -> int:
    is_xdp = run.layout is XDP_MD
    if flags & ~(0 if is_xdp else INGRESS):
        return _XDP_ABORTED if is_xdp else _TC_SHOT
    run.send(Redirect("redirect", interface, flags))
    return XDP_REDIRECT if is_xdp else TC_REDIRECT


@helper(51, map_of(*TARGETS, "cpumap"), Word, Number)
def redirect_map(run: Run, table: Map, index: int, flags: int) -> int:
    broadcasting = _BROADCAST | _EXCLUDE_INGRESS if table.type.name.startswith("devmap") else 0
    if flags & ~(FALLBACK_BITS | broadcasting):
        return _XDP_ABORTED
    if flags & _BROADCAST:
        run.send(Redirect("redirect_map", None, flags, table.name))
        return XDP_REDIRECT
    key = index_key(index)
    found = table.find(key) is not None
    run.note(MapUse(table.name, "redirect", key, found))
    if not found:
        return flags & FALLBACK_BITS
    run.send(Redirect("redirect_map", index, flags, table.name))
    return XDP_REDIRECT


@helper(155, Word, Number)
def redirect_peer(run: Run, interface: int, flags: int) -> int:
    if flags:
        return _TC_SHOT
    run.send(Redirect("redirect_peer", interface, flags))
    return TC_REDIRECT


@helper(152, Word, ReadableOrNull, SizeOrZero, Number)
def redirect_neigh(run: Run, interface: int, next_hop: bytes, flags: int) -> int:
    if flags or 0 < len(next_hop) < _NEXT_HOP_SIZE:
        return _TC_SHOT
    run.send(Redirect("redirect_neigh", interface, flags))
    return TC_REDIRECT


@helper(13, Context, Word, Number, moves_packet=True, guesses=True)
def clone_redirect(run: Run, interface: int, flags: int) -> int:
    if flags & ~INGRESS or not interface:
        status = run.host.failure("clone_redirect", -EINVAL, "it has unknown flags, or interface 0")
    else:
        status = run.host.answer("clone_redirect", 0, "the interface exists")
    if not status:
        run.send(Redirect("clone_redirect", interface, flags, clone=bytes(run.packet.data)))
    return status
