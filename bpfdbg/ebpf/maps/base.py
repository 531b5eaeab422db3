"""What every map can do. Operations answer as the kernel does, with 0 or a negated error number.

Keys and values have the right sizes by the time they get here. With one CPU, a per-CPU map is an ordinary one.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

from bpfdbg.ebpf.maps.errnos import EEXIST, EINVAL, ENOENT
from bpfdbg.ebpf.maps.kinds import READ_ONLY_FOR_PROGRAMS, MapType, Stores
from bpfdbg.ebpf.maps.table import Table
from bpfdbg.ebpf.program import MapSpec

ANY, NO_EXIST, EXIST, LOCKED = 0, 1, 2, 4
"""The flags of an update."""
_MAX_SHORT_CUTS = 1 << 16


class Edit(NamedTuple):
    """What came of an update or a delete."""

    status: int = 0
    freed: tuple[bytes, bytes] | None = None
    """The key and value of an entry that it took out or replaced, to which a program may still have a pointer."""


def refusal(flags: int, exists: bool) -> int:
    """Why an update with these flags fails; 0 if it does not."""
    if flags > EXIST:
        return -EINVAL
    if flags == NO_EXIST and exists:
        return -EEXIST
    if flags == EXIST and not exists:
        return -ENOENT
    return 0


class Map:
    """The base of the others. Used by itself, it is a map that has no entries, such as a ring buffer."""

    def __init__(self, descriptor: int, spec: MapSpec, type: MapType) -> None:
        self.descriptor = descriptor
        self.spec = spec
        self.type = type
        self.name = spec.name
        self.key_size = spec.key_size
        self.value_size = spec.value_size
        is_frozen = spec.read_only or spec.flags & READ_ONLY_FOR_PROGRAMS
        self.read_only = bool(is_frozen) or type.stores is not Stores.BYTES
        """For programs. A loader may write any map."""
        self.holds_maps = type.stores is Stores.MAPS
        self.evicts = type.evicts
        self.changes = 0
        """Goes up whenever the contents change, and carries over to a fork."""
        self.contents = Table(spec.key_size, spec.value_size)
        self.own_values: dict[bytes, memoryview] = {}
        """Short cuts to some values that no fork shares. Whoever changes one in place must add to `changes`."""

    @property
    def tables(self) -> list[Table]:
        return [self.contents]

    def fork(self) -> Self:
        forked = object.__new__(type(self))
        for name, member in vars(self).items():
            setattr(forked, name, member.fork() if isinstance(member, Table) else member)
        self.own_values = {}
        forked.own_values = {}
        return forked

    def __len__(self) -> int:
        """How many entries have been stored. Those of an array that were never written do not count."""
        return self.contents.size

    def entries(self) -> Iterator[tuple[bytes, bytes]]:
        """Every key with its value, in an order that depends on the contents alone."""
        return self.stored()

    def stored(self) -> Iterator[tuple[bytes, bytes]]:
        """As `entries`, without those of an array that were never written."""
        return iter(sorted(self.contents.items()))

    def find(self, key: bytes) -> bytes | None:
        """The key under which `value` has the entry that a look-up finds; None for a miss."""
        return key if key in self.own_values or self.contents.find(key) else None

    def touch(self, key: bytes) -> None:
        """Tells a map that evicts that a program has looked an entry up."""

    def value(self, key: bytes) -> bytes | memoryview:
        """Of an entry that was found. It is only to be read, and only until the next change."""
        value = self.own_values.get(key) or self.contents.get(key)
        assert value is not None
        return value

    def write(self, key: bytes, offset: int, content: bytes) -> None:
        """Changes part of the value of an entry that was found."""
        value = self.own_values.get(key)
        if value is None:
            if len(self.own_values) == _MAX_SHORT_CUTS:
                self.own_values.clear()
            # An array's entry may have no record yet. Its new one holds zeros, since an array never frees any.
            link = self.contents.find(key) or self.contents.add(key)
            value = self.own_values[key] = self.contents.own_value(link)
        part = value[offset : offset + len(content)]
        if part != content:
            part[:] = content
            self.changes += 1

    def update(self, key: bytes, value: bytes, flags: int = ANY) -> Edit:
        return Edit(-EINVAL)

    def delete(self, key: bytes) -> Edit:
        return Edit(-EINVAL)

    def _put(self, key: bytes, value: bytes) -> Edit:
        found = self.contents.get(key)
        old = None if found is None else bytes(found)
        self.contents.put(key, value)
        if old != value:
            self.changes += 1
        return Edit(0, None if old is None else (key, old))

    def _remove(self, key: bytes) -> Edit:
        if not self.contents.find(key):
            return Edit(-ENOENT)
        self.own_values.pop(key, None)
        self.changes += 1
        return Edit(0, (key, self.contents.remove(key)))
