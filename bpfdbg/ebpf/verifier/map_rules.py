"""Which maps Linux can make. A loader makes them all before it loads a program, whether or not that uses them."""

from bpfdbg.ebpf.maps.creating import flaw_of
from bpfdbg.ebpf.maps.kinds import (
    MAP_TYPES,
    READ_ONLY_FOR_PROGRAMS,
    WRITE_ONLY_FOR_PROGRAMS,
    MapType,
    Stores,
    Structure,
)
from bpfdbg.ebpf.program import MapSpec, Program
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.refusals import RefusalError, UnmodelledError

FLAGS = {
    "NO_PREALLOC": 0x1,
    "NO_COMMON_LRU": 0x2,
    "NUMA_NODE": 0x4,
    "RDONLY": 0x8,
    "WRONLY": 0x10,
    "ZERO_SEED": 0x40,
    "RDONLY_PROG": READ_ONLY_FOR_PROGRAMS,
    "WRONLY_PROG": WRITE_ONLY_FOR_PROGRAMS,
    "MMAPABLE": 0x400,
    "PRESERVE_ELEMS": 0x800,
    "INNER_MAP": 0x1000,
}
"""By their names after BPF_F_."""

_FOR_USERS = ("RDONLY", "WRONLY")
_FOR_PROGRAMS = ("RDONLY_PROG", "WRONLY_PROG")
_USUAL = ("NUMA_NODE", *_FOR_USERS)
_FLAGS_TAKEN = {
    "hash": (*_USUAL, *_FOR_PROGRAMS, "ZERO_SEED", "NO_PREALLOC"),
    "hash_of_maps": (*_USUAL, *_FOR_PROGRAMS, "ZERO_SEED", "NO_PREALLOC"),
    "percpu_hash": (*_FOR_USERS, *_FOR_PROGRAMS, "ZERO_SEED", "NO_PREALLOC"),
    "lru_hash": (*_USUAL, *_FOR_PROGRAMS, "ZERO_SEED", "NO_COMMON_LRU"),
    "lru_percpu_hash": (*_FOR_USERS, *_FOR_PROGRAMS, "ZERO_SEED", "NO_COMMON_LRU"),
    "array": (*_USUAL, *_FOR_PROGRAMS, "MMAPABLE", "INNER_MAP"),
    "percpu_array": (*_FOR_USERS, *_FOR_PROGRAMS),
    "lpm_trie": (*_USUAL, *_FOR_PROGRAMS, "NO_PREALLOC"),
    "queue": (*_USUAL, *_FOR_PROGRAMS),
    "stack": (*_USUAL, *_FOR_PROGRAMS),
    "perf_event_array": (*_USUAL, "PRESERVE_ELEMS"),
    "cpumap": ("NUMA_NODE",),
    "ringbuf": ("NUMA_NODE",),
}
"""Any other type takes the usual ones."""

_DESCRIPTOR_SIZE = 4
_PAGE_SIZE = 4096
_MAX_PER_CPU_VALUE = 32 << 10
_SURE_ENTRY_SIZE = (4 << 20) - 1024
"""Outside arrays, an entry must fit in 4 MiB together with a header of the kernel's own."""


def check_maps(program: Program) -> None:
    for spec in program.maps.values():
        if spec.inner:
            _check(spec.inner)
        _check(spec)


def _check(spec: MapSpec) -> None:
    row = MAP_TYPES.get(spec.type)
    if row is None or row.structure is Structure.UNMODELLED:
        return
    spec = _completed(spec, row)
    if flaw := flaw_of(spec):
        raise _refusal(spec, flaw)
    _check_flags(spec, row)
    _check_sizes(spec, row)


def _completed(spec: MapSpec, row: MapType) -> MapSpec:
    """With the sizes that a declaration may leave to its loader."""
    spec = spec._replace(max_entries=spec.max_entries or _PAGE_SIZE)
    if spec.type == "perf_event_array":
        spec = spec._replace(key_size=spec.key_size or 4)
    if _holds_descriptors(row):
        spec = spec._replace(value_size=spec.value_size or _DESCRIPTOR_SIZE)
    return spec


def _holds_descriptors(row: MapType) -> bool:
    return row.is_wired or row.name in ("perf_event_array", "xskmap")


def _check_flags(spec: MapSpec, row: MapType) -> None:
    given = [name for name, flag in FLAGS.items() if spec.flags & flag]
    if row.structure is Structure.TRIE and "NO_PREALLOC" not in given:
        remedy = "add `__uint(map_flags, BPF_F_NO_PREALLOC);`"
        raise _refusal(spec, "a trie must have the flag BPF_F_NO_PREALLOC", remedy)
    for name in given:
        if name not in _FLAGS_TAKEN.get(spec.type, _USUAL):
            raise _refusal(spec, f"a map of type {spec.type} cannot have the flag BPF_F_{name}", "drop the flag")
    if others := spec.flags & ~sum(FLAGS.values()):
        raise _refusal(spec, f"a map of type {spec.type} cannot have the flags {others:#x}", "drop them")
    for first, second in (_FOR_USERS, _FOR_PROGRAMS):
        if first in given and second in given:
            raise _refusal(spec, f"it has both BPF_F_{first} and BPF_F_{second}", "drop one of them")


def _check_sizes(spec: MapSpec, row: MapType) -> None:
    values = f"its values have {spec.value_size:,} bytes"
    if spec.type == "ringbuf":
        _check_ring(spec)
    elif spec.type == "perf_event_array" and spec.key_size != 4:
        raise _refusal(spec, f"its keys have {spec.key_size:,} bytes, and must have 4")
    elif _holds_descriptors(row) and spec.value_size != _DESCRIPTOR_SIZE:
        raise _refusal(spec, f"{values}, and must have {_DESCRIPTOR_SIZE}")
    elif row.stores is Stores.TARGETS and spec.value_size not in (4, 8):
        raise _refusal(spec, f"{values}, and must have 4 or 8")
    elif row.per_cpu and spec.value_size > _MAX_PER_CPU_VALUE:
        remedy = "split the value over several entries, or use a plain array with an entry for each CPU"
        raise _refusal(spec, f"{values}, and those of a per-CPU map may have {_MAX_PER_CPU_VALUE:,}", remedy)
    elif row.structure is not Structure.ARRAY and spec.key_size + spec.value_size > _SURE_ENTRY_SIZE:
        raise UnmodelledError(f"the limit, near 4 MiB, on the size of an entry of {spec.name}")


def _check_ring(spec: MapSpec) -> None:
    if spec.key_size or spec.value_size:
        raise _refusal(spec, "a ringbuf has neither keys nor values", "declare only its type and `max_entries`")
    if spec.max_entries < _PAGE_SIZE or spec.max_entries.bit_count() != 1:
        raise _refusal(spec, f"the size of a ringbuf must be a power of 2, and at least {_PAGE_SIZE:,}")


def _refusal(spec: MapSpec, flaw: str, remedy: str = "correct its declaration") -> RefusalError:
    return RefusalError(Cause.BAD_MAP, f"Linux cannot make {spec.name}: {flaw}", remedy)
