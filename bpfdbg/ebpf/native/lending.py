"""Describes a world to compiled code, which then works on the maps' own bytes."""

import contextlib
import ctypes
from array import array
from collections.abc import Iterator

from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import as_captured
from bpfdbg.ebpf.engine.context import member_value
from bpfdbg.ebpf.engine.fields import Member
from bpfdbg.ebpf.engine.host import reader_warning
from bpfdbg.ebpf.engine.interpreter import LONG_PACKET, MEMORY, ONE_PAGE, Interpreter
from bpfdbg.ebpf.engine.memory import Memory
from bpfdbg.ebpf.engine.regions import NARROW_MEMBERS
from bpfdbg.ebpf.helpers.entries import eviction_warning
from bpfdbg.ebpf.maps.arrays import ArrayMap
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.hashes import Trie
from bpfdbg.ebpf.maps.table import Table, padded
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.native.emitter import usable_maps
from bpfdbg.ebpf.native.workspace import MAX_PACKET, TABLE_COUNTS, MapRow, TableRow, Workspace, row_offset

_STEPS_AT_A_TIME = 1 << 30
"""About a second's worth, so that Ctrl-C is heard."""
_UNTELLING = as_captured(Packet(1, bytes(14), 14))
"""A frame whose header tells nothing but its type."""


class Lender:
    def __init__(self, interpreter: Interpreter, world: World) -> None:
        self._interpreter = interpreter
        self._descriptors = [each.descriptor for each in usable_maps(world)]
        self._memory = bytearray(row_offset(len(self._descriptors)))
        self._workspace = Workspace.from_buffer(self._memory)
        self._rows = [MapRow.from_buffer(self._memory, row_offset(index)) for index in range(len(self._descriptors))]
        self._described_for: object = None
        self._masks: dict[tuple[int, tuple[int, ...]], array[int]] = {}

    @contextlib.contextmanager
    def lend(self, world: World) -> Iterator[int]:
        self._describe_host(world)
        self._workspace.fuel = _STEPS_AT_A_TIME // len(self._interpreter.program.instructions)
        lent = [(world.maps[descriptor], row) for descriptor, row in zip(self._descriptors, self._rows, strict=True)]
        for table, row in lent:
            self._describe_map(table, row)
        try:
            yield ctypes.addressof(self._workspace)
        finally:
            for table, row in lent:
                _read_back(table, row)

    def _describe_host(self, world: World) -> None:
        interpreter = self._interpreter
        host = interpreter.host
        now = (len(host.said), dict(host.extensions))
        if now == self._described_for:
            return
        self._described_for = now
        may_be_long = interpreter.type == MEMORY or LONG_PACKET in host.said
        self._workspace.longest = MAX_PACKET if may_be_long else ONE_PAGE
        for member in interpreter.layout.members:
            self._describe_member(member, world)

    def _describe_member(self, member: Member, world: World) -> None:
        """Asks the interpreter for its value, and for the warnings that come with it."""
        workspace = self._workspace
        host = self._interpreter.host
        trial = Memory(_UNTELLING, world, host.quiet(), self._interpreter.layout)
        value = member_value(trial, member.name) % (1 << 8 * member.size)
        is_announced = trial.host.said <= host.said
        for place, byte in enumerate(value.to_bytes(member.size, "little")):
            workspace.guessed[member.offset + place] = byte
            workspace.announced[member.offset + place] = member.size - place if is_announced else 0
            if member.is_scratch:
                workspace.settable[member.offset + place] = sum(n for n in (1, 2, 4, 8) if place + n <= member.size)
        if member.writers and not member.is_scratch and member.name not in NARROW_MEMBERS:
            workspace.settable[member.offset] = member.size

    def _describe_map(self, table: Map, row: MapRow) -> None:
        if row.was_wanted:  # copying is left until then, since a large map is often only read
            table.contents.stop_sharing()
        _describe_table(table.contents, row.contents)
        row.writable = not table.contents.is_shared
        warning = eviction_warning(table) if table.evicts else reader_warning(table.name)
        row.is_warned_of = warning in self._interpreter.host.said
        if isinstance(table, ArrayMap):
            row.zeros = ctypes.cast(ctypes.c_char_p(table.zeros), ctypes.c_void_p).value
        if isinstance(table, Trie):
            _describe_table(table.prefixes, row.prefixes)
            row.mask_count = len(table.lengths)
            row.masks = self._masks_of(table).buffer_info()[0]

    def _masks_of(self, trie: Trie) -> "array[int]":
        shape = (trie.key_size, trie.lengths)
        if shape not in self._masks:
            ones = b"\xff" * trie.key_size
            masks = (trie.prefix(ones, length).ljust(padded(trie.key_size), b"\0") for length in trie.lengths)
            self._masks[shape] = array("Q", b"".join(masks))
        return self._masks[shape]


def _describe_table(table: Table, row: TableRow) -> None:
    for name in (*TABLE_COUNTS, "capacity"):
        setattr(row, name, getattr(table, name))
    row.pages = table.addresses.buffer_info()[0]


def _read_back(table: Map, row: MapRow) -> None:
    for name in TABLE_COUNTS:
        setattr(table.contents, name, getattr(row.contents, name))
    table.own_values.clear()  # their records may be other entries' by now
