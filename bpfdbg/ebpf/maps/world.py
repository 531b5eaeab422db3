"""Everything that outlives a packet, and a loader's access to it.

Globals are maps. Events are not kept: user space is taken to read them between packets.
"""

from collections.abc import Iterator

from bpfdbg.ebpf.integers import to_unsigned
from bpfdbg.ebpf.maps.arrays import index_key
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.creating import UnusableMap, create
from bpfdbg.ebpf.maps.errnos import E2BIG, ENOENT, ENOSPC
from bpfdbg.ebpf.maps.kinds import Stores, Structure
from bpfdbg.ebpf.program import Entry, Global, Program
from bpfdbg.errors import BpfdbgError, quoted, suggestion

FIRST_KEY = index_key(0)


class World:
    """In a program array a value is an index into the program's entries, and in a map of maps it is a descriptor."""

    def __init__(self, program: Program, maps: dict[int, Map]) -> None:
        self.program = program
        self.maps = maps
        """By descriptor."""

    @classmethod
    def of(cls, program: Program) -> "World":
        """The world before the first packet, as the program's object declares it."""
        world = cls(program, {descriptor: create(descriptor, spec) for descriptor, spec in program.maps.items()})
        for table in world.maps.values():
            if not isinstance(table, UnusableMap):
                world._fill(table)
        return world

    def _fill(self, table: Map) -> None:
        if table.spec.contents:
            table.update(FIRST_KEY, table.spec.contents[: table.value_size].ljust(table.value_size, b"\0"))
        for index, name in table.spec.wiring.items():
            key = to_unsigned(index, 8 * table.key_size).to_bytes(table.key_size, "little")
            self._set(table, key, self._value_naming(table, name))

    @property
    def is_empty(self) -> bool:
        return not self.maps

    @property
    def own_bytes(self) -> int:
        return sum(table.own_bytes for each in self.maps.values() for table in each.tables)

    def pages(self) -> Iterator[bytearray]:
        for each in self.maps.values():
            for table in each.tables:
                yield from table.pages

    def fork(self) -> "World":
        """An independent copy, which shares the maps' pages until either writes them."""
        return World(self.program, {descriptor: table.fork() for descriptor, table in self.maps.items()})

    def map(self, name: str) -> Map:
        """By name, or else by descriptor. Its `entries` lists it, and its `changes` tells when it has changed."""
        found = [table for table in self.maps.values() if table.name == name]
        found = found or [table for descriptor, table in self.maps.items() if str(descriptor) == name]
        if not found:
            nearest = suggestion(name, (table.name for table in self.maps.values()))
            raise BpfdbgError(f"there is no map {quoted(name)}", remedy=nearest or "`maps` lists them")
        return found[0]

    def lookup(self, name: str, key: bytes) -> bytes | None:
        table = self.map(name)
        _check_key(table, key)
        found = table.find(key)
        return None if found is None else bytes(table.value(found))

    def set(self, name: str, key: bytes, value: bytes) -> None:
        """Read-only maps too. For a queue or a stack, the key is empty and the value is pushed."""
        table = self.map(name)
        if table.type.is_wired and self.named_by(table, value) is None:
            raise BpfdbgError(f"map {table.name} holds {table.type.stores.name.lower()}", remedy="give one's name")
        self._set(table, key, value)

    def wire(self, name: str, key: bytes, target: str) -> None:
        """Puts the entry point called `target` into a program array, or that map into a map of maps."""
        table = self.map(name)
        self._set(table, key, self._value_naming(table, target))

    def delete(self, name: str, key: bytes) -> None:
        table = self.map(name)
        _check_key(table, key)
        status = table.delete(key).status
        if status == -ENOENT:
            raise BpfdbgError(f"map {table.name} has no key hex:{key.hex()}")
        if status and table.type.structure is Structure.TRIE:
            raise _prefix_too_long(table)
        if status:
            raise BpfdbgError(f"nothing can be deleted from {table.name}, which is of type {table.type.name}")

    def read_global(self, variable: Global) -> bytes:
        return bytes(self._section_of(variable).value(FIRST_KEY)[variable.offset : variable.offset + variable.size])

    def set_global(self, variable: Global, value: bytes) -> None:
        """Read-only ones too."""
        if len(value) != variable.size:
            raise BpfdbgError(f"that variable has {variable.size} bytes, not {len(value)}")
        self._section_of(variable).write(FIRST_KEY, variable.offset, value)

    def named_by(self, table: Map, value: bytes | memoryview) -> Entry | Map | None:
        """What a value of a program array or of a map of maps stands for."""
        number = int.from_bytes(value, "little", signed=True)
        if table.type.stores is Stores.MAPS:
            return self.maps.get(number)
        if table.type.stores is Stores.PROGRAMS and 0 <= number < len(self.program.entries):
            return self.program.entries[number]
        return None

    def _section_of(self, variable: Global) -> Map:
        table = self.maps.get(variable.descriptor)
        if table is None or not table.find(FIRST_KEY) or not 0 <= variable.offset <= table.value_size - variable.size:
            raise BpfdbgError("that variable lies outside its section")
        return table

    def _value_naming(self, table: Map, name: str) -> bytes:
        if table.type.stores is Stores.MAPS:
            inner = self.map(name)
            _check_inner(table, inner)
            return inner.descriptor.to_bytes(4, "little", signed=True)
        if table.type.stores is not Stores.PROGRAMS:
            raise BpfdbgError(f"map {table.name} is of type {table.type.name}, and holds neither programs nor maps")
        entries = self.program.entries
        found = [index for index, entry in enumerate(entries) if entry.name == name]
        found = found or [index for index, entry in enumerate(entries) if entry.section == name]
        if not found:
            names = ", ".join(entry.name for entry in entries)
            raise BpfdbgError(f"there is no program {quoted(name)} to put in {table.name}", remedy=f"there are {names}")
        return index_key(found[0])

    def _set(self, table: Map, key: bytes, value: bytes) -> None:
        _check_key(table, key)
        if len(value) != table.value_size:
            raise BpfdbgError(f"the values of {table.name} have {table.value_size} bytes, not {len(value)}")
        size = table.spec.max_entries
        is_new_in_lru = table.evicts and table.find(key) is None
        status = -ENOSPC if is_new_in_lru and len(table) == size else table.update(key, value).status
        if status == -E2BIG and table.type.structure in (Structure.ARRAY, Structure.SLOTS):
            raise BpfdbgError(f"the keys of {table.name} go from 0 to {size - 1}, not {int.from_bytes(key, 'little')}")
        if status in (-E2BIG, -ENOSPC):
            raise BpfdbgError(f"map {table.name} is full: its max_entries is {size}")
        if status:
            raise _prefix_too_long(table)


def _check_key(table: Map, key: bytes) -> None:
    if isinstance(table, UnusableMap):
        raise table.error()
    if table.type.structure is Structure.EVENTS:
        raise BpfdbgError(f"map {table.name} has no entries", remedy="`events` shows what the program sends to it")
    if len(key) != table.key_size:
        raise BpfdbgError(f"the keys of {table.name} have {table.key_size} bytes, not {len(key)}")


def _check_inner(outer: Map, inner: Map) -> None:
    wanted = outer.spec.inner
    if inner.type.is_wired:
        raise BpfdbgError(f"a map of maps cannot hold {inner.name}, which is of type {inner.type.name}")
    shape = (inner.spec.type, inner.key_size, inner.value_size)
    if wanted and shape != (wanted.type, wanted.key_size, wanted.value_size):
        raise BpfdbgError(
            f"map {inner.name} does not fit in {outer.name}, whose maps are of type {wanted.type} "
            f"with keys of {wanted.key_size} bytes and values of {wanted.value_size}"
        )


def _prefix_too_long(table: Map) -> BpfdbgError:
    return BpfdbgError(f"a prefix in {table.name} has at most {8 * (table.key_size - 4)} bits")
