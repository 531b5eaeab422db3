"""The table of map types."""

from enum import Enum, auto
from typing import NamedTuple


class Structure(Enum):
    """How entries are found."""

    HASH = auto()
    ARRAY = auto()  # by index; every entry exists, and starts as zeros
    SLOTS = auto()  # by index; an entry exists once it is set
    TRIE = auto()
    QUEUE = auto()
    STACK = auto()
    EVENTS = auto()  # it has no entries: what goes in is for user space
    UNMODELLED = auto()


class Stores(Enum):
    """What a look-up gives a program."""

    BYTES = auto()  # a value that it may write
    TARGETS = auto()  # a device, CPU or socket to redirect to, which only user space sets
    MAPS = auto()
    PROGRAMS = auto()  # nothing: only tail calls read them


class MapType(NamedTuple):
    number: int
    name: str
    """As bpftool spells it."""
    structure: Structure
    stores: Stores = Stores.BYTES
    per_cpu: bool = False
    evicts: bool = False

    @property
    def is_wired(self) -> bool:
        """Its values stand for programs or maps, which a loader gives by name."""
        return self.stores in (Stores.MAPS, Stores.PROGRAMS)


_TABLE = (
    MapType(1, "hash", Structure.HASH),
    MapType(2, "array", Structure.ARRAY),
    MapType(3, "prog_array", Structure.SLOTS, Stores.PROGRAMS),
    MapType(4, "perf_event_array", Structure.EVENTS),
    MapType(5, "percpu_hash", Structure.HASH, per_cpu=True),
    MapType(6, "percpu_array", Structure.ARRAY, per_cpu=True),
    MapType(7, "stack_trace", Structure.UNMODELLED),
    MapType(8, "cgroup_array", Structure.UNMODELLED),
    MapType(9, "lru_hash", Structure.HASH, evicts=True),
    MapType(10, "lru_percpu_hash", Structure.HASH, per_cpu=True, evicts=True),
    MapType(11, "lpm_trie", Structure.TRIE),
    MapType(12, "array_of_maps", Structure.SLOTS, Stores.MAPS),
    MapType(13, "hash_of_maps", Structure.HASH, Stores.MAPS),
    MapType(14, "devmap", Structure.SLOTS, Stores.TARGETS),
    MapType(15, "sockmap", Structure.UNMODELLED),
    MapType(16, "cpumap", Structure.SLOTS, Stores.TARGETS),
    MapType(17, "xskmap", Structure.SLOTS, Stores.TARGETS),
    MapType(18, "sockhash", Structure.UNMODELLED),
    MapType(19, "cgroup_storage", Structure.UNMODELLED),
    MapType(20, "reuseport_sockarray", Structure.UNMODELLED),
    MapType(21, "percpu_cgroup_storage", Structure.UNMODELLED),
    MapType(22, "queue", Structure.QUEUE),
    MapType(23, "stack", Structure.STACK),
    MapType(24, "sk_storage", Structure.UNMODELLED),
    MapType(25, "devmap_hash", Structure.HASH, Stores.TARGETS),
    MapType(26, "struct_ops", Structure.UNMODELLED),
    MapType(27, "ringbuf", Structure.EVENTS),
    MapType(28, "inode_storage", Structure.UNMODELLED),
    MapType(29, "task_storage", Structure.UNMODELLED),
    MapType(30, "bloom_filter", Structure.UNMODELLED),
    MapType(31, "user_ringbuf", Structure.UNMODELLED),
    MapType(32, "cgrp_storage", Structure.UNMODELLED),
    MapType(33, "arena", Structure.UNMODELLED),
)
MAP_TYPES = {row.name: row for row in _TABLE}

READ_ONLY_FOR_PROGRAMS, WRITE_ONLY_FOR_PROGRAMS = 0x80, 0x100
"""Among a map's flags: BPF_F_RDONLY_PROG and BPF_F_WRONLY_PROG."""
