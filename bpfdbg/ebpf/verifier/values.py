"""What a register or a stack slot holds: a number or a pointer. None stands for a register that is not written."""

from enum import Enum
from typing import NamedTuple

from bpfdbg.ebpf.program import MapSpec
from bpfdbg.ebpf.verifier.numbers import ANY_NUMBER, ZERO, Number, constant

FAR = 1 << 29
"""No pointer may be moved by this much."""
MAX_PACKET_OFFSET = 0xFFFF
AT_END, PAST_END = -1, -2
"""In place of a packet pointer's reach: a test showed that it is not before the end, or that it is after it."""


class Delta(NamedTuple):
    """The constant that was added to a copy of a number."""

    amount: int
    bits: int


class Scalar(NamedTuple):
    number: Number
    link: int = 0
    """Copies of one number share a link, so that a test of one tells about all."""
    delta: Delta | None = None


class Region(Enum):
    """What a pointer points into. The values are the kernel's names for them."""

    CONTEXT = "ctx"
    STACK = "fp"
    PACKET = "pkt"
    PACKET_END = "pkt_end"
    META = "pkt_meta"
    MAP = "map_ptr"
    MAP_KEY = "map_key"
    MAP_VALUE = "map_value"
    MEMORY = "mem"
    RESERVATION = "ringbuf_mem"
    SOCKET = "sock"
    COMMON_SOCKET = "sock_common"
    XDP_SOCKET = "xdp_sock"
    FUNCTION = "func"


IN_PACKET = (Region.PACKET, Region.META)
SOCKETS = (Region.SOCKET, Region.COMMON_SOCKET, Region.XDP_SOCKET)


class Pointer(NamedTuple):
    region: Region
    offset: int = 0
    """The constants that were added to it."""
    variable: Number = ZERO
    """The rest of what was added."""
    id: int = 0
    """Shared by packet pointers with one variable part, and by the copies of a pointer that may be null."""
    reach: int = 0
    """How many bytes are known to be there, counted from the variable part. For a function, its first pc."""
    map: MapSpec | None = None
    frame: int = 0
    """For the stack, the depth of the call whose stack it is."""
    nullable: bool = False
    reference: int = 0
    """The id of what has to be released, if anything."""

    @property
    def least(self) -> int:
        return self.offset + self.variable.wide.smin

    @property
    def greatest(self) -> int:
        return self.offset + self.variable.wide.smax

    @property
    def is_variable(self) -> bool:
        """Its offset is not known exactly."""
        return self.variable.bits.mask != 0

    @property
    def is_unmoved(self) -> bool:
        return self.offset == 0 and self.variable.exact == 0


Value = Scalar | Pointer
ANY_SCALAR = Scalar(ANY_NUMBER)
NULL = Scalar(ZERO)


def known(number: int) -> Scalar:
    return Scalar(constant(number))


def is_zero(value: Value | None) -> bool:
    return isinstance(value, Scalar) and value.number.exact == 0
