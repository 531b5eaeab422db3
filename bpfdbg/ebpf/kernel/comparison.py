"""Compares bpfdbg's runs with the kernel's.

A packet that a test run cannot judge runs on neither side, so both sides' maps have always seen the same packets.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from bpfdbg.capture.views import Unseen, View
from bpfdbg.ebpf.engine.host import Host
from bpfdbg.ebpf.kernel.child import PrivateProcess
from bpfdbg.ebpf.kernel.conditions import Stage
from bpfdbg.ebpf.kernel.installation import Installation, installed
from bpfdbg.ebpf.kernel.loads import Order
from bpfdbg.ebpf.kernel.syscall import KernelRun
from bpfdbg.ebpf.maps.arrays import index_key
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.creating import UnusableMap, flaw_of
from bpfdbg.ebpf.maps.kinds import Stores, Structure
from bpfdbg.ebpf.maps.loader import maps_reached
from bpfdbg.ebpf.program import SOCKET
from bpfdbg.errors import Warn

MAX_LISTED = 100


class PacketMismatch(NamedTuple):
    packet: int
    ours: KernelRun
    kernel: KernelRun


class EntryMismatch(NamedTuple):
    table: Map
    key: bytes
    """For a queue or a stack, the place in the order of popping."""
    ours: bytes | None
    kernel: bytes | None


class Agreement:
    def __init__(self) -> None:
        self.checked = 0
        self.unchecked: Counter[str] = Counter()
        self.differing_packets = 0
        self.listed_packets: list[PacketMismatch] = []
        self.differing_entries: dict[str, int] = {}
        """For each map that was compared."""
        self.listed_entries: list[EntryMismatch] = []
        self.unchecked_maps: dict[str, str] = {}

    @property
    def mismatches(self) -> int:
        """The packets and the maps that differ."""
        return self.differing_packets + sum(1 for count in self.differing_entries.values() if count)


def compare(order: Order, host: Host, views: Iterable[View | Unseen], warn: Warn) -> Agreement:
    with installed("verify", order, warn) as kernel:
        comparer = _Comparer(order, host, kernel)
        for view in views:
            if reason := comparer.run(view):
                comparer.found.unchecked[reason] += 1
        comparer.compare_maps()
    return comparer.found


class _Comparer:
    def __init__(self, order: Order, host: Host, kernel: PrivateProcess[Installation]) -> None:
        self.found = Agreement()
        self._kernel = kernel
        self._type = order.type
        self._world = order.world
        self._unlike = kernel.ask(Installation.fill_maps)
        self._stage = Stage(order.world, order.type, host, self._unlike)

    def run(self, view: View | Unseen) -> str:
        """Says why the packet is unchecked, if it is."""
        if isinstance(view, Unseen):
            return f"never reaches the filter: {view.reason}"
        rehearsal = self._stage.rehearse(view, self._world)
        if isinstance(rehearsal, str):
            return rehearsal
        theirs = self._kernel.ask(Installation.run, rehearsal.frame, rehearsal.context)
        if isinstance(theirs, str):
            return f"the kernel will not test-run it: {theirs}"
        self._world = rehearsal.world
        assert rehearsal.outcome.result is not None
        ours = KernelRun(rehearsal.outcome.result, rehearsal.outcome.output)
        before_packet = len(rehearsal.frame) - view.length if self._type == SOCKET else rehearsal.metadata_size
        self._count(view.packet.number, ours, theirs._replace(output=theirs.output[before_packet:]))
        return ""

    def _count(self, number: int, ours: KernelRun, theirs: KernelRun) -> None:
        found = self.found
        found.checked += 1
        if ours != theirs:
            found.differing_packets += 1
            if len(found.listed_packets) < MAX_LISTED:
                found.listed_packets.append(PacketMismatch(number, ours, theirs))

    def compare_maps(self) -> None:
        """Those that a program can change."""
        found = self.found
        for table in maps_reached(self._world):
            if table.type.stores is not Stores.BYTES or table.read_only or table.type.structure is Structure.EVENTS:
                continue
            theirs = self._kernels_entries(table)
            if isinstance(theirs, str):
                found.unchecked_maps[table.name] = theirs
                continue
            differences = list(_differences(table, _keyed(table.stored()), _keyed(theirs)))
            found.differing_entries[table.name] = len(differences)
            found.listed_entries += differences[: MAX_LISTED - len(found.listed_entries)]

    def _kernels_entries(self, table: Map) -> list[tuple[bytes, bytes]] | str:
        if isinstance(table, UnusableMap):
            return flaw_of(table.spec)
        if table.descriptor in self._unlike:
            return self._unlike[table.descriptor]
        if not self.found.checked:
            return "no packet was checked"
        entries = self._kernel.ask(Installation.take_entries, table.descriptor)
        return f"the kernel will not list it: {entries}" if isinstance(entries, str) else entries


def _keyed(entries: Iterable[tuple[bytes, bytes]]) -> dict[bytes, bytes]:
    """The entries of a queue or a stack have no keys, so their places stand in."""
    return {key or index_key(place): value for place, (key, value) in enumerate(entries)}


def _differences(table: Map, ours: Mapping[bytes, bytes], theirs: Mapping[bytes, bytes]) -> Iterator[EntryMismatch]:
    absent = bytes(table.value_size) if table.type.structure is Structure.ARRAY else None
    for key in sorted(ours.keys() | theirs.keys()):
        mismatch = EntryMismatch(table, key, ours.get(key, absent), theirs.get(key, absent))
        if mismatch.ours != mismatch.kernel:
            yield mismatch
