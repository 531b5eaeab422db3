"""Values in words."""

from bpfdbg.ebpf.verifier.numbers import ANY_NUMBER, WIDE, Number
from bpfdbg.ebpf.verifier.tnums import shared_bits
from bpfdbg.ebpf.verifier.values import IN_PACKET, Pointer, Region, Scalar, Value
from bpfdbg.text.styled import counted

_REGIONS = {
    Region.CONTEXT: "the context",
    Region.STACK: "the stack",
    Region.PACKET: "the packet",
    Region.PACKET_END: "the packet's end",
    Region.META: "the packet's metadata",
    Region.MAP: "map {}",
    Region.MAP_KEY: "a key of {}",
    Region.MAP_VALUE: "a value of {}",
    Region.RESERVATION: "a reservation",
    Region.SOCKET: "a socket",
    Region.COMMON_SOCKET: "the common part of a socket",
    Region.XDP_SOCKET: "an XDP socket",
    Region.FUNCTION: "a function",
}


def byte_count(count: int) -> str:
    return counted(count, "byte")


def figure(number: int) -> str:
    return f"{number:,}" if abs(number) < 1 << 24 else f"{number:#x}"


def span(least: int, greatest: int) -> str:
    return figure(least) if least == greatest else f"{figure(least)} to {figure(greatest)}"


def extent(number: Number) -> str:
    """Its signed or its unsigned range, whichever is shorter."""
    umin, umax, smin, smax = number.wide
    if number.wide == WIDE.unbounded:
        return "any number"
    return span(smin, smax) if smax - smin <= umax - umin else span(umin, umax)


def target(pointer: Pointer) -> str:
    if pointer.region is Region.MEMORY:
        return f"an object of {byte_count(pointer.reach)}"
    if pointer.region is Region.MAP_VALUE and pointer.map and pointer.map.contents is not None:
        return f"the globals of {pointer.map.name}"
    return _REGIONS[pointer.region].format(pointer.map.name if pointer.map else "")


def kind_of(value: Value) -> str:
    if isinstance(value, Scalar):
        return "a number"
    return f"a pointer to {target(value)}" + (" or null" if value.nullable else "")


def described(value: Value) -> str:
    """All that is known of it, in short."""
    if isinstance(value, Scalar):
        return extent(value.number) + _known_bits(value.number)
    text = target(value)
    if value.region is not Region.FUNCTION and not value.is_unmoved:
        text += f" at {span(value.least, value.greatest)}"
    if value.region in IN_PACKET:
        text += f", {byte_count(max(value.reach - value.offset, 0))} tested from there"
    return text + (", or null" if value.nullable else "")


def _known_bits(number: Number) -> str:
    """What the bits tell that the range does not."""
    value, mask = number.bits
    implied = shared_bits(*number.wide.unsigned)
    if number == ANY_NUMBER or number.bits == implied:
        return ""
    step = mask & -mask  # the lowest unknown bit
    if number.bits.covers(implied.only(-step)) and not value % step:
        return f", in steps of {figure(step)}"
    return f", with bits ({value:#x}; {mask:#x})"
