"""The map helpers of `helpers.entries`, in compiled code, written for one map at a time."""

from collections.abc import Sequence

from bpfdbg.ebpf.engine.memory import MAP_ADDRESSES, MAP_SHIFT
from bpfdbg.ebpf.maps.base import EXIST, NO_EXIST
from bpfdbg.ebpf.maps.errnos import E2BIG, EEXIST, EINVAL, ENOENT
from bpfdbg.ebpf.maps.kinds import Stores, Structure
from bpfdbg.ebpf.maps.table import STATE, USED
from bpfdbg.ebpf.native import memory, tables, watches
from bpfdbg.ebpf.native.coder import Cells, Coder, Long, routine, short_routine
from bpfdbg.ebpf.native.emitter import DeclaredMap
from bpfdbg.ebpf.native.tables import CompiledTable
from bpfdbg.ebpf.native.workspace import MapRow


def contents_of(declared: DeclaredMap) -> CompiledTable:
    return CompiledTable(declared.offset + MapRow.contents.offset, declared.key_size, declared.value_size)


def row_of(c: Coder, declared: DeclaredMap) -> Cells:
    return c.at(MapRow, c.space.address + declared.offset)


def _pointer_to(c: Coder, declared: DeclaredMap, key: Sequence[Long], link: Long) -> Long:
    host = contents_of(declared).value(c, link)
    cannot_write = watches.is_entry_watched(c, declared, key) | declared.read_only
    writable_size = c.pick(cannot_write, 0, declared.value_size)
    return memory.value_address(c, row_of(c, declared).address, link, host, declared.value_size, writable_size)


@short_routine
def array_value(c: Coder, array: DeclaredMap, index: Long) -> Long:
    c.give_if(index >= array.max_entries, 0)
    link = tables.find(c, contents_of(array), index)
    with c.when(link.equals(0)):
        c.give(memory.value_address(c, row_of(c, array).address, ~index, row_of(c, array).zeros, array.value_size, 0))
    return _pointer_to(c, array, [index], link)


def first_value(c: Coder, array: DeclaredMap) -> Long:
    """Its host address."""
    table = contents_of(array)
    link = tables.find(c, table, 0)
    host = c.local(row_of(c, array).zeros)
    with c.when(link):
        host.set(table.value(c, link))
    return host.now


def map_lookup_elem(c: Coder, declared: DeclaredMap, key: Long) -> Long:
    table = contents_of(declared)
    words = table.key_at(c, key)
    if declared.type.structure is Structure.ARRAY:
        return array_value(c, declared, *words)
    if declared.type.structure is Structure.TRIE:
        stored_key = _longest_prefix(c, declared, *words)
        c.give_if(stored_key.equals(0), 0)
        words = table.key_at(c, stored_key)
    link = tables.find(c, table, *words)
    c.give_if(link.equals(0), 0)
    if declared.type.stores is Stores.MAPS:
        descriptor = c.read(table.value(c, link), 4).narrowed(32, signed=True)
        return (descriptor << MAP_SHIFT) + MAP_ADDRESSES
    if declared.type.evicts:
        state = table.record(c, link) + STATE
        with c.when(c.read(state).differs(USED)):
            memory.need_writable(c, row_of(c, declared))
            memory.change(c, state, USED)
    return _pointer_to(c, declared, words, link)


@routine
def _longest_prefix(c: Coder, trie: DeclaredMap, first: Long, *rest: Long) -> int:
    """The host address of the key of the entry that matches; 0 if none does."""
    row = row_of(c, trie)
    prefixes = CompiledTable(trie.offset + MapRow.prefixes.offset, trie.key_size, trie.key_size)
    longest = first.narrowed(32)
    c.give_if(longest > 8 * (trie.key_size - 4), 0)
    key = [first | 0xFFFFFFFF, *rest]  # so that masking leaves the mask's own length
    with c.counting(0, row.mask_count) as index:
        mask = prefixes.key_at(c, row.masks + index * (8 * len(key)))
        with c.when(mask[0].narrowed(32) <= longest):
            link = tables.find(c, prefixes, *(word & bits for word, bits in zip(key, mask, strict=True)))
            with c.when(link):
                c.give(prefixes.value(c, link))
    return 0


def _can_change(c: Coder, declared: DeclaredMap) -> bool:
    """Otherwise the packet is refused."""
    if declared.read_only or declared.type.structure is Structure.TRIE:
        c.refuse()
        return False
    return True


def map_update_elem(c: Coder, declared: DeclaredMap, key: Long, value: Long, flags: Long) -> None:
    if not _can_change(c, declared):
        return
    c.refuse_if(flags > EXIST)
    table = contents_of(declared)
    words = table.key_at(c, key)
    link = tables.find(c, table, *words)
    if declared.type.structure is Structure.ARRAY:
        c.give_if(words[0] >= declared.max_entries, -E2BIG)
        c.give_if(flags.equals(NO_EXIST), -EEXIST)
        c.refuse_if(link.equals(0))
        memory.need_writable(c, row_of(c, declared))
    else:
        link = _place_in_hash(c, declared, words, link, flags)
    has_watched_global = bool(watches.watched_globals(c, declared))
    c.refuse_if(watches.is_entry_watched(c, declared, words) | has_watched_global)
    target = table.value(c, link)
    memory.remember(c, target, declared.value_size)
    c.copy(target, value, declared.value_size)


def _place_in_hash(c: Coder, declared: DeclaredMap, key: Sequence[Long], found: Long, flags: Long) -> Long:
    """The link to the record that is to take the value."""
    row = row_of(c, declared)
    table = contents_of(declared)
    is_new = found.equals(0)
    is_full = table.row(c).size >= declared.max_entries
    c.give_if(flags.equals(NO_EXIST) & ~is_new, -EEXIST)
    c.give_if(flags.equals(EXIST) & is_new, -ENOENT)
    if not declared.type.evicts:
        c.give_if(is_new & is_full, -E2BIG)
    memory.need_writable(c, row)
    if not declared.type.per_cpu:
        memory.detach(c, row.address, found)
    link = c.local(found)
    with c.when(is_new):
        if declared.type.evicts:
            with c.when(is_full):
                c.refuse_if(row.is_warned_of.equals(0))
                _remove(c, declared, tables.next_idle(c, table))
        link.set(tables.add(c, table, key))
    return link.now


def map_delete_elem(c: Coder, declared: DeclaredMap, key: Long) -> int:
    if not _can_change(c, declared) or declared.type.structure is Structure.ARRAY:
        return -EINVAL
    table = contents_of(declared)
    link = tables.find(c, table, *table.key_at(c, key))
    c.give_if(link.equals(0), -ENOENT)
    memory.need_writable(c, row_of(c, declared))
    _remove(c, declared, link)
    return 0


def _remove(c: Coder, declared: DeclaredMap, link: Long) -> None:
    table = contents_of(declared)
    c.refuse_if(watches.is_entry_watched(c, declared, table.key_of(c, link)))
    memory.detach(c, row_of(c, declared).address, link)
    tables.remove(c, table, link)


def spin_lock(c: Coder, address: Long) -> None:
    memory.need_value(c, address)
    c.refuse_if(c.space.lock)
    c.space.lock = address


def spin_unlock(c: Coder, address: Long) -> None:
    c.refuse_if(c.space.lock.equals(0) | c.space.lock.differs(address))
    c.space.lock = 0
