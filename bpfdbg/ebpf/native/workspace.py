"""The memory that compiled code works in. Every number has 64 bits, and a `host` address is one of this process."""

import ctypes
from typing import Any

from bpfdbg.ebpf.engine.buffer import XDP_HEADROOM
from bpfdbg.ebpf.engine.fields import SK_BUFF
from bpfdbg.ebpf.instructions import MAX_FRAMES, STACK_SIZE

# A packet that needs more than these is left to the interpreter.
MAX_KEY_SIZE = 128
MAX_VALUES = 128
MAX_WRITES = 4096
MAX_PACKET = 1 << 16
RING_ROOM = 1 << 16

_CELL = ctypes.c_uint64


def _cells(*names: str) -> list[tuple[str, Any]]:
    return [(name, _CELL) for name in names]


def _bytes(name: str, count: int) -> tuple[str, Any]:
    return name, ctypes.c_uint8 * count


TABLE_COUNTS = ("size", "reached", "free", "hand")
"""The attributes of a Table that compiled code changes."""


class TableRow(ctypes.Structure):
    """A Table's attributes. `pages` points to the host address of each page."""

    _fields_ = _cells(*TABLE_COUNTS, "capacity", "pages")


class MapRow(ctypes.Structure):
    _fields_ = (
        ("contents", TableRow),
        *_cells("writable"),  # no fork shares it
        *_cells("was_wanted"),  # out: a packet was refused because it is not writable
        *_cells("is_warned_of"),  # that it evicts, or that user space is taken to read it
        *_cells("zeros"),  # for an array: the host address of a value that was never written
        ("prefixes", TableRow),
        *_cells("masks", "mask_count"),  # for a trie: a padded key of all ones for each length in use, longest first
    )


class FoundValue(ctypes.Structure):
    """A value that this packet has looked up, or a reservation. Its index gives the program's address for it."""

    _fields_ = (
        *_cells("row", "host", "size", "writable_size"),
        *_cells("link"),  # for an array's entry without a record, the complement of its index; 0 once it has left
    )


class Overwritten(ctypes.Structure):
    _fields_ = _cells("host", "old")


class SavedFrame(ctypes.Structure):
    _fields_ = (
        *_cells("call_pc"),
        *_cells("r6", "r7", "r8", "r9", "r6_unset", "r7_unset", "r8_unset", "r9_unset"),
        *_cells("callback", "state", "turns", "done"),  # of bpf_loop
    )


class Workspace(ctypes.Structure):
    """A MapRow for each map follows it."""

    _fields_ = (
        # Set before each stretch of packets
        *_cells("fuel"),  # how many more backward jumps there may be before Python has a turn
        *_cells("longest"),  # a longer packet needs a warning
        _bytes("guessed", SK_BUFF.size),  # the context, where the capture tells nothing
        _bytes("announced", SK_BUFF.size),  # by offset, how many bytes of that can be read without a warning
        _bytes("settable", SK_BUFF.size),  # by offset, a bit for each size of write that just stores
        # Set for each packet
        *_cells("start", "captured", "length", "headroom"),  # as in PacketBuffer; the last is a count
        *_cells("data", "is_copied"),  # the host address of byte 0, and whether that is in `copy`
        *_cells("is_touched", "has_events"),  # the packet may have been changed or redirected; an event sent
        *_cells("number", "time", "network", "depth", "draws", "tail_calls", "lock", "value_count", "write_count"),
        *_cells("ring_use", "reservations"),  # bytes taken in all ring buffers; how many are yet to be submitted
        _bytes("context", SK_BUFF.size),
        _bytes("readable", SK_BUFF.size),  # as `announced`, for `context`
        _bytes("stacks", MAX_FRAMES * STACK_SIZE),
        ("frames", SavedFrame * MAX_FRAMES),
        ("values", FoundValue * MAX_VALUES),
        ("journal", Overwritten * MAX_WRITES),
        _bytes("ring", RING_ROOM),  # where reservations are
        _bytes("copy", XDP_HEADROOM + MAX_PACKET),
    )


def row_offset(index: int) -> int:
    """From the start of the workspace."""
    return ctypes.sizeof(Workspace) + index * ctypes.sizeof(MapRow)
