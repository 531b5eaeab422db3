"""Which way a packet went, where its capture records that: in pcapng's flags, or in its link header."""

from enum import StrEnum, auto
from typing import NamedTuple

from bpfdbg.capture.links import DIRECTION_MASK, INBOUND, OUTBOUND, OUTGOING
from bpfdbg.capture.packet import SLL, SLL2, Packet
from bpfdbg.capture.views import Unseen


class Direction(StrEnum):
    IN = auto()
    OUT = auto()
    BOTH = auto()


class DirectionField(NamedTuple):
    """A big-endian number in a link header. Every value but one means that the packet came in."""

    offset: int
    size: int
    outgoing: int


_SLIP = 8
_PFLOG = 117
_PPPD = 166
FIELDS = {
    SLL: DirectionField(0, 2, OUTGOING),
    SLL2: DirectionField(10, 1, OUTGOING),
    _SLIP: DirectionField(0, 1, 1),
    _PFLOG: DirectionField(60, 1, 2),
    _PPPD: DirectionField(0, 1, 1),
}
FLAGS = {Direction.IN: INBOUND, Direction.OUT: OUTBOUND}
_FLAGGED = {flag: direction for direction, flag in FLAGS.items()}


def left_out_by(direction: Direction) -> Unseen:
    """Why a packet that went the other way is skipped."""
    other = "outgoing" if direction is Direction.IN else "incoming"
    return Unseen(f"it is {other}, and the direction is `{direction}`")


def direction_of(packet: Packet) -> Direction | None:
    """None if it was not recorded."""
    field = FIELDS.get(packet.link)
    if field is None or len(packet.data) < field.offset + field.size:
        return _FLAGGED.get(packet.flags & DIRECTION_MASK)
    value = int.from_bytes(packet.data[field.offset : field.offset + field.size])
    return Direction.OUT if value == field.outgoing else Direction.IN
