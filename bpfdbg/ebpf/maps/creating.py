"""Makes a map from its declaration.

An object often declares maps that its program never touches, so one that cannot be made is an error only when used.
"""

from collections.abc import Iterator

from bpfdbg.ebpf.maps.arrays import ArrayMap, Queue, Slots
from bpfdbg.ebpf.maps.base import ANY, Edit, Map
from bpfdbg.ebpf.maps.hashes import Hash, LruHash, Trie
from bpfdbg.ebpf.maps.kinds import MAP_TYPES, MapType, Stores, Structure
from bpfdbg.ebpf.program import MapSpec
from bpfdbg.errors import BpfdbgError

MAX_KEY_SIZE = 1 << 16
MAX_VALUE_SIZE = 1 << 26
_MAX_PREFIX_SIZE = 256

_CLASSES: dict[Structure, type[Map]] = {
    Structure.HASH: Hash,
    Structure.ARRAY: ArrayMap,
    Structure.SLOTS: Slots,
    Structure.TRIE: Trie,
    Structure.QUEUE: Queue,
    Structure.STACK: Queue,
    Structure.EVENTS: Map,
}


class UnusableMap(Map):
    def error(self) -> BpfdbgError:
        return BpfdbgError(f"map {self.name} cannot be used: {flaw_of(self.spec)}")

    def stored(self) -> Iterator[tuple[bytes, bytes]]:
        raise self.error()

    def find(self, key: bytes) -> bytes | None:
        raise self.error()

    def update(self, key: bytes, value: bytes, flags: int = ANY) -> Edit:
        raise self.error()


def create(descriptor: int, spec: MapSpec) -> Map:
    row = MAP_TYPES.get(spec.type, MapType(0, spec.type, Structure.UNMODELLED))
    if row.is_wired:  # a declaration with `values` leaves the size to the loader
        spec = spec._replace(value_size=4)
    if flaw_of(spec):
        return UnusableMap(descriptor, spec, row)
    return (LruHash if row.evicts else _CLASSES[row.structure])(descriptor, spec, row)


def flaw_of(spec: MapSpec) -> str:
    """Why no such map can be made; nothing if one can."""
    row = MAP_TYPES.get(spec.type)
    if row is None or row.structure is Structure.UNMODELLED:
        return f"bpfdbg does not model the type {spec.type}"
    if spec.max_entries <= 0 and spec.type != "perf_event_array":  # which loaders give an entry for each CPU
        return "its max_entries is 0, which leaves the size to its loader"
    if row.structure is Structure.EVENTS:
        return ""
    if not 0 < spec.value_size <= MAX_VALUE_SIZE:
        return f"its values have {spec.value_size:,} bytes, and must have 1 to {MAX_VALUE_SIZE:,}"
    least, most = _key_sizes(row)
    if not least <= spec.key_size <= most:
        allowed = f"{least}" if least == most else f"{least} to {most:,}"
        return f"its keys have {spec.key_size:,} bytes, and those of a {spec.type} must have {allowed}"
    return ""


def _key_sizes(row: MapType) -> tuple[int, int]:
    if row.structure in (Structure.QUEUE, Structure.STACK):
        return 0, 0
    if row.structure is Structure.TRIE:
        return 5, 4 + _MAX_PREFIX_SIZE
    if row.structure is Structure.HASH and row.stores is not Stores.TARGETS:
        return 1, MAX_KEY_SIZE
    return 4, 4
