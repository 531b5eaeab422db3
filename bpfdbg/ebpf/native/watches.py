"""Which accesses may set off a watch on packet bytes, on a map's entries or on a global.

Such an access is refused, whatever its value and the watch's condition. The interpreter decides whether it stops.
"""

from collections.abc import Sequence

from bpfdbg.ebpf.debugging.trace import MAP_WATCH
from bpfdbg.ebpf.native.coder import Cells, Coder, Long
from bpfdbg.ebpf.native.emitter import DeclaredMap
from bpfdbg.ebpf.program import Global
from bpfdbg.machine.stops import BytesWatch, ChangeWatch


def _overlaps(offset: Long, size: Long | int, watched: BytesWatch | Global) -> Long:
    return (offset < watched.offset + watched.size) & (offset + size > watched.offset)


def refuse_if_bytes_watched(c: Coder, offset: Long, size: Long | int) -> None:
    for watch in c.stops.byte_watches:
        c.refuse_if(_overlaps(offset, size, watch))


def is_entry_watched(c: Coder, declared: DeclaredMap, key: Sequence[Long]) -> Long:
    matches = c.long(0)
    for watch in c.stops.watches:
        if isinstance(watch, ChangeWatch) and watch.name == MAP_WATCH + declared.name:
            if watch.key is None:
                return c.long(1)
            matches |= c.long(c.all_equal(key, _words_of(watch.key)))
    return matches


def _words_of(key: bytes) -> list[int]:
    return [int.from_bytes(key[start : start + 8], "little") for start in range(0, len(key), 8)]


def watched_globals(c: Coder, section: DeclaredMap) -> list[Global]:
    variables = c.program.symbols.program.globals
    watched = [variables[name] for name in sorted(c.stops.watched) if name in variables]
    return [each for each in watched if each.descriptor == section.descriptor]


def refuse_if_global_watched(c: Coder, value: Cells, offset: Long, size: Long) -> None:
    """For a write into a FoundValue. The other globals of a section can be written."""
    for section in c.program.maps:
        for variable in watched_globals(c, section):
            is_in_section = value.row.equals(c.space.address + section.offset)
            c.refuse_if(is_in_section & _overlaps(offset, size, variable))
