"""A program in the kernel, with its maps as the user prepared them. It exists only in the child process."""

import contextlib
import mmap
from collections.abc import Iterator

from bpfdbg.ebpf.integers import to_unsigned
from bpfdbg.ebpf.kernel import libbpf, unpackaged
from bpfdbg.ebpf.kernel.child import PrivateProcess
from bpfdbg.ebpf.kernel.listeners import RingReader, perf_reader
from bpfdbg.ebpf.kernel.loads import Loaded, Order
from bpfdbg.ebpf.kernel.syscall import KernelRun, run_once
from bpfdbg.ebpf.kernel.tables import KernelTable
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.creating import UnusableMap
from bpfdbg.ebpf.maps.kinds import Stores, Structure
from bpfdbg.ebpf.maps.loader import maps_reached
from bpfdbg.ebpf.program import Entry
from bpfdbg.errors import BpfdbgError, Warn

LOOPBACK = 1
"""The index of the namespace's only device."""


class Installation:
    def __init__(self, order: Order) -> None:
        self._world = order.world
        self._notes: list[str] = []
        self._loaded = self._load(order)
        self.descriptor = self._loaded.programs[order.world.program.entries[0].name]
        self._rings: list[RingReader] = []
        self._perf_buffers: list[mmap.mmap] = []

    def _load(self, order: Order) -> Loaded:
        if order.object is not None:
            try:
                return libbpf.load(order)
            except libbpf.UnreadObjectError as error:
                self._notes.append(f"libbpf does not read this object, so it is loaded as bpfdbg linked it: {error}")
        return unpackaged.load(order)

    def notes(self) -> list[str]:
        return self._notes

    def fill_maps(self) -> dict[int, str]:
        """Says, by descriptor, why a map could not be made to be like bpfdbg's."""
        unlike = {}
        for table in maps_reached(self._world):
            theirs = self._loaded.tables.get(table.descriptor)
            if theirs is None:
                unlike[table.descriptor] = "libbpf does not make it"
            elif table.type.stores is Stores.TARGETS and len(table) and not is_device_map(table):
                unlike[table.descriptor] = "its targets are not in the private namespace"
            elif table.spec.contents is None and not isinstance(table, UnusableMap):
                try:
                    self._fill(table, theirs)
                except OSError as error:
                    unlike[table.descriptor] = f"the kernel will not set it up: {error.strerror}"
        return unlike

    def _fill(self, table: Map, theirs: KernelTable) -> None:
        if table.spec.type == "ringbuf":
            self._rings.append(RingReader(theirs))
        elif table.spec.type == "perf_event_array":
            self._perf_buffers.append(perf_reader(theirs))
        elif table.type.is_wired:
            self._wire(table, theirs)
        elif is_device_map(table):
            for key, _ in table.stored():
                theirs.put(key, LOOPBACK.to_bytes(table.value_size, "little"))
        else:
            entries = list(table.stored())
            if table.type.structure is Structure.STACK:
                entries.reverse()  # they are stored in the order of popping
            for key, value in entries:
                theirs.put(key, value)

    def _wire(self, table: Map, theirs: KernelTable) -> None:
        """libbpf has wired it as it was declared, and the user may have changed that since."""
        for index in table.spec.wiring:
            key = to_unsigned(index, 8 * table.key_size).to_bytes(table.key_size, "little")
            if not table.find(key):
                theirs.delete(key)
        for key, value in table.stored():
            target = self._world.named_by(table, value)
            if isinstance(target, Entry):
                theirs.put_descriptor(key, self._loaded.programs[target.name])
            elif target is not None and target.descriptor in self._loaded.tables:
                theirs.put_descriptor(key, self._loaded.tables[target.descriptor].descriptor)
            else:
                raise BpfdbgError(f"libbpf does not make a map that {table.name} holds")

    def run(self, frame: bytes, context: bytes) -> KernelRun | str:
        """Or why the kernel would not run it."""
        try:
            ran = run_once(self.descriptor, frame, context)
        except OSError as error:
            return error.strerror or "no reason is given"
        for ring in self._rings:
            ring.catch_up()
        return ran

    def take_entries(self, descriptor: int) -> list[tuple[bytes, bytes]] | str:
        """Or why the kernel will not give them."""
        try:
            return self._loaded.tables[descriptor].take_entries()
        except OSError as error:
            return error.strerror or "no reason is given"


@contextlib.contextmanager
def installed(command: str, order: Order, warn: Warn) -> Iterator[PrivateProcess[Installation]]:
    """The child process that holds the program. `command` is named in errors."""
    with PrivateProcess(command, lambda: Installation(order)) as kernel:
        for note in kernel.ask(Installation.notes):
            warn(note)
        yield kernel


def is_device_map(table: Map) -> bool:
    """In the kernel, the loopback device stands in for each of its devices."""
    return table.spec.type in ("devmap", "devmap_hash")
