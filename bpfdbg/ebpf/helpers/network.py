"""Helpers that ask the host about routes, tunnels and sockets. No capture holds the answer, so each says its guess.

A guess is what a host would answer that forwards nothing, and has no tunnels and no sockets.
"""

import struct

from bpfdbg.capture.links import ETHERNET_SIZE
from bpfdbg.ebpf.engine.effects import Area, Pointee
from bpfdbg.ebpf.engine.fields import SOCKET_SIZE, XDP_MD
from bpfdbg.ebpf.engine.memory import Room
from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.helpers.rows import (
    Changeable,
    Context,
    Gives,
    Int,
    Number,
    Readable,
    Size,
    SizeOrZero,
    Socket,
    Word,
    Writable,
    helper,
)
from bpfdbg.ebpf.maps.errnos import EAFNOSUPPORT, EINVAL, ENODEV, ENOENT

_FIB_REQUEST = struct.Struct("<B7xI52x")
_FIB_FLAGS = 0x3F
_FIB_SUCCESS, _FORWARDING_DISABLED = 0, 5
_FAMILIES = (2, 10)  # AF_INET, AF_INET6
_TUPLE_SIZES = (12, 36)
_ETHERNET_MTU = 1500
_CHECK_SEGMENTS = 1
_TOO_BIG = 1


@helper(69, Context, Changeable, Size, Word, gpl_only=True, guesses=True)
def fib_lookup(run: Run, request: Room, flags: int) -> int:
    status = _route_status(run, request, flags)
    if status == _FIB_SUCCESS:
        run.host.say("fib_lookup finds no interface or addresses to fill in, and leaves its request as it was")
    return status


def _route_status(run: Run, request: Room, flags: int) -> int:
    if request.size < _FIB_REQUEST.size:
        return run.host.failure("fib_lookup", -EINVAL, "its request is too short")
    if flags & ~_FIB_FLAGS:
        return run.host.failure("fib_lookup", -EINVAL, "it has unknown flags")
    family, interface = _FIB_REQUEST.unpack_from(request.read())
    if family not in _FAMILIES:
        return run.host.failure("fib_lookup", -EAFNOSUPPORT, "its family is neither AF_INET nor AF_INET6")
    if not interface:
        return run.host.answer("fib_lookup", -ENODEV, "there is no interface 0")
    return run.host.answer("fib_lookup", _FORWARDING_DISABLED, "forwarding is disabled")


@helper(163, Context, Word, Changeable._replace(size=4), Int, Number, gpl_only=True)
def check_mtu(run: Run, interface: int, room: Room, growth: int, flags: int) -> int:
    stated = int.from_bytes(room.read(), "little")
    allowed = 0 if run.layout is XDP_MD or growth or stated else _CHECK_SEGMENTS
    if flags & ~allowed:
        return -EINVAL
    mtu = run.host.extension("mtu", guess=_ETHERNET_MTU) & 0xFFFFFFFF
    room.fill(mtu.to_bytes(4, "little"))
    length = stated or run.packet.length - ETHERNET_SIZE
    return _TOO_BIG if length + growth > mtu else 0


def _tunnel_metadata(run: Run, name: str, room: Room, absent: int) -> int:
    room.fill()
    status = run.host.answer(name, absent, "the packet came through no tunnel")
    if status >= 0:
        run.host.say(f"what {name} gives is taken to be all zeros")
    return status


@helper(20, Context, Writable, Size, Number, guesses=True)
def skb_get_tunnel_key(run: Run, room: Room, flags: int) -> int:
    return _tunnel_metadata(run, "skb_get_tunnel_key", room, -EINVAL)


@helper(29, Context, Writable, Size, guesses=True)
def skb_get_tunnel_opt(run: Run, room: Room) -> int:
    return _tunnel_metadata(run, "skb_get_tunnel_opt", room, -ENOENT)


@helper(21, Context, Readable, Size, Number, guesses=True)
def skb_set_tunnel_key(run: Run, key: bytes, flags: int) -> int:
    return run.host.answer("skb_set_tunnel_key", 0, "the key is accepted")


@helper(30, Context, Readable, Size, guesses=True)
def skb_set_tunnel_opt(run: Run, options: bytes) -> int:
    return run.host.answer("skb_set_tunnel_opt", 0, "the options are accepted")


def _find_socket(run: Run, name: str, addresses: bytes, flags: int) -> int:
    if flags or len(addresses) not in _TUPLE_SIZES:
        is_found = run.host.failure(name, 0, "it has flags, or a tuple of the wrong size")
    else:
        is_found = run.host.answer(name, 0, "there is no such socket")
    if not is_found:
        return 0
    run.host.say(f"the members of the socket that {name} finds are taken to be 0")
    return run.allocate(Pointee(Area.SOCKET), "a socket", bytes(SOCKET_SIZE), read_only=True)


_QUERY = (Context, Readable, SizeOrZero, Number, Number)


@helper(84, *_QUERY, gives=Gives.SOCKET_OR_NULL, takes_packet=True, acquires=True, guesses=True)
def sk_lookup_tcp(run: Run, addresses: bytes, namespace: int, flags: int) -> int:
    return _find_socket(run, "sk_lookup_tcp", addresses, flags)


@helper(85, *_QUERY, gives=Gives.SOCKET_OR_NULL, takes_packet=True, acquires=True, guesses=True)
def sk_lookup_udp(run: Run, addresses: bytes, namespace: int, flags: int) -> int:
    return _find_socket(run, "sk_lookup_udp", addresses, flags)


@helper(99, *_QUERY, gives=Gives.COMMON_SOCKET_OR_NULL, takes_packet=True, acquires=True, guesses=True)
def skc_lookup_tcp(run: Run, addresses: bytes, namespace: int, flags: int) -> int:
    return _find_socket(run, "skc_lookup_tcp", addresses, flags)


@helper(124, Context, Socket, Number, guesses=True)
def sk_assign(run: Run, socket: int, flags: int) -> int:
    if flags or not socket:
        return run.host.failure("sk_assign", -EINVAL, "it has flags, or no socket")
    return run.host.answer("sk_assign", 0, "the socket takes the packet")


@helper(86, Socket, releases=True)
def sk_release(run: Run, socket: int) -> int:
    run.release(socket, Area.SOCKET)
    return 0


@helper(46, Context, guesses=True)
def get_socket_cookie(run: Run) -> int:
    return run.host.answer("get_socket_cookie", 0, "the packet has no socket")


@helper(47, Context, guesses=True)
def get_socket_uid(run: Run) -> int:
    return run.host.answer("get_socket_uid", 65534, "the packet has no socket")


@helper(17, Context, guesses=True)
def get_cgroup_classid(run: Run) -> int:
    return run.host.answer("get_cgroup_classid", 0)


@helper(151, Context, guesses=True)
def skb_cgroup_classid(run: Run) -> int:
    return run.host.answer("skb_cgroup_classid", 0, "the packet has no socket")


@helper(79, Context, guesses=True)
def skb_cgroup_id(run: Run) -> int:
    return run.host.answer("skb_cgroup_id", 0, "the packet has no socket")


@helper(24, Context, guesses=True)
def get_route_realm(run: Run) -> int:
    return run.host.answer("get_route_realm", 0)
