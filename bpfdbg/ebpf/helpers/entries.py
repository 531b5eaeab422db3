"""Helpers that read and change the entries of maps."""

from bpfdbg.ebpf.engine.effects import Area, MapUse
from bpfdbg.ebpf.engine.memory import Room, map_address
from bpfdbg.ebpf.engine.outcome import FaultError
from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.helpers.rows import Gives, Key, Lock, Number, Value, ValueRoom, Word, helper, map_of
from bpfdbg.ebpf.maps.arrays import Queue
from bpfdbg.ebpf.maps.base import EXIST, LOCKED, NO_EXIST, Edit, Map
from bpfdbg.ebpf.maps.errnos import EINVAL, ENOENT
from bpfdbg.ebpf.maps.kinds import Structure

WALKED = ("hash", "percpu_hash", "lru_hash", "lru_percpu_hash", "array", "percpu_array")
TARGETS = ("devmap", "devmap_hash", "xskmap")
_Keyed = map_of(*WALKED, "lpm_trie")
_Searched = map_of(*WALKED, *TARGETS, "lpm_trie", "array_of_maps", "hash_of_maps")
_PerCpu = map_of("percpu_hash", "lru_percpu_hash", "percpu_array")
_Sequence = map_of("queue", "stack")


@helper(1, _Searched, Key, gives=Gives.VALUE_OR_NULL, takes_packet=True)
def map_lookup_elem(run: Run, table: Map, key: bytes) -> int:
    found = table.find(key)
    if run.effects is not None:
        run.note(MapUse(table.name, "lookup", key, found is not None))
    if found is None:
        return 0
    if table.holds_maps:
        return map_address(int.from_bytes(table.value(found), "little", signed=True))
    if table.evicts:
        table.touch(found)
    return run.value_address(table, found)


@helper(195, _PerCpu, Key, Word, gives=Gives.VALUE_OR_NULL, takes_packet=True)
def map_lookup_percpu_elem(run: Run, table: Map, key: bytes, cpu: int) -> int:
    if cpu == run.host.extension("cpu", 0):
        return map_lookup_elem(run, table, key)
    run.host.say("there is taken to be one CPU, so map_lookup_percpu_elem finds nothing for another")
    return 0


@helper(2, _Keyed, Key, Value, Number, takes_packet=True, changes_map=True)
def map_update_elem(run: Run, table: Map, key: bytes, value: bytes, flags: int) -> int:
    before = _before_change(table)
    edit = _update_locked(table, key, value, flags) if flags & LOCKED else table.update(key, value, flags)
    if edit.freed:
        freed_key, freed_value = edit.freed
        run.detach(table, freed_key, freed_value)
        if table.evicts and freed_key != key:
            run.host.say(eviction_warning(table))
            run.note(MapUse(table.name, "evict", freed_key, succeeded=True, changed=True, value=freed_value))
    run.note(MapUse(table.name, "update", key, not edit.status, table.changes != before, value))
    return edit.status


def eviction_warning(table: Map) -> str:
    return f"{table.name} is full and evicts; the kernel may evict other entries, and sooner"


def _update_locked(table: Map, key: bytes, value: bytes, flags: int) -> Edit:
    """Under the value's own lock, an entry is changed where it is."""
    flags &= ~LOCKED
    record = table.spec.value_type
    has_lock = record and any("bpf_spin_lock" in member.type.names for member in record.fields.values())
    fails_first = table.type.structure is Structure.ARRAY and (flags == NO_EXIST or not table.find(key))
    if not has_lock and not fails_first:
        return Edit(-EINVAL)
    if flags in (0, EXIST) and table.find(key):
        table.write(key, 0, value)
        return Edit()
    return table.update(key, value, flags)


@helper(3, _Keyed, Key, takes_packet=True, changes_map=True)
def map_delete_elem(run: Run, table: Map, key: bytes) -> int:
    before = _before_change(table)
    edit = table.delete(key)
    if edit.freed:
        run.detach(table, *edit.freed)
    run.note(MapUse(table.name, "delete", key, not edit.status, table.changes != before, edit.freed and edit.freed[1]))
    return edit.status


@helper(87, _Sequence, Value, Number, takes_packet=True, changes_map=True)
def map_push_elem(run: Run, table: Queue, value: bytes, flags: int) -> int:
    before = _before_change(table)
    status = table.update(b"", value, flags).status
    run.note(MapUse(table.name, "push", None, not status, table.changes != before, value))
    return status


@helper(88, _Sequence, ValueRoom, changes_map=True)
def map_pop_elem(run: Run, table: Queue, room: Room) -> int:
    before = _before_change(table)
    value = table.pop()
    run.note(MapUse(table.name, "pop", None, value is not None, table.changes != before, value))
    room.fill(value or b"")
    return 0 if value else -ENOENT


@helper(89, _Sequence, ValueRoom)
def map_peek_elem(run: Run, table: Queue, room: Room) -> int:
    value = table.peek()
    run.note(MapUse(table.name, "peek", None, value is not None, value=value))
    room.fill(value or b"")
    return 0 if value else -ENOENT


def _before_change(table: Map) -> int:
    """Its count of changes so far, if a program may change it."""
    if table.read_only:
        raise FaultError(f"cannot change {table.name}, which is read-only for programs")
    return table.changes


@helper(93, Lock, gives=Gives.NOTHING)
def spin_lock(run: Run, address: int) -> None:
    pointee = run.pointee(address)
    if pointee is None or pointee.area is not Area.VALUE:
        raise FaultError(f"needs a lock in a map's value, and got {address:#x}")
    if run.lock:
        raise FaultError("a lock is already held")
    run.lock = address


@helper(94, Lock, gives=Gives.NOTHING)
def spin_unlock(run: Run, address: int) -> None:
    if not run.lock or address != run.lock:
        raise FaultError("that lock is not held")
    run.lock = 0
