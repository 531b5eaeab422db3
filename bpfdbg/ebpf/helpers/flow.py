"""Helpers that go on in other code: tail calls, and loops with callbacks.

A loop's state is a value in its callback's frame, so a run can be forked in the middle of one.
"""

from collections.abc import Sequence
from typing import NamedTuple

from bpfdbg.ebpf.engine.effects import Area, MapUse, Pointee
from bpfdbg.ebpf.engine.memory import map_address
from bpfdbg.ebpf.engine.run import MAX_TURNS, UNSET, Run
from bpfdbg.ebpf.helpers.entries import WALKED
from bpfdbg.ebpf.helpers.rows import Callback, Context, Gives, Number, StackOrNull, Word, helper, map_of
from bpfdbg.ebpf.instructions import MAX_TAIL_CALLS
from bpfdbg.ebpf.maps.arrays import index_key
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.errnos import E2BIG, EINVAL
from bpfdbg.ebpf.maps.kinds import Structure
from bpfdbg.ebpf.program import Entry


@helper(12, Context, map_of("prog_array"), Word, gives=Gives.NOTHING, moves_packet=True, jumps=True)
def tail_call(run: Run, table: Map, index: int) -> None:
    key = index_key(index)
    entry = run.world.named_by(table, table.value(key)) if table.find(key) else None
    if isinstance(entry, Entry) and run.tail_calls < MAX_TAIL_CALLS:
        run.note(MapUse(table.name, "tail call", key, True))
        run.replace(entry.start)
    else:
        run.note(MapUse(table.name, "tail call", key, False))
        run.resume(UNSET)


class _CountedLoop(NamedTuple):
    callback: int
    state: int
    turns: int
    done: int = 0

    def go_on(self, run: Run, stop: int = 0) -> None:
        if stop or self.done == self.turns:
            run.resume(self.done)
            return
        following = _CountedLoop(self.callback, self.state, self.turns, self.done + 1)
        run.extend_limit()
        run.call(self.callback, (self.done, self.state), following.go_on)


@helper(181, Word, Callback, StackOrNull, Number, jumps=True)
def loop(run: Run, turns: int, callback: int, state: int, flags: int) -> None:
    if flags:
        run.resume(-EINVAL)
    elif turns > MAX_TURNS:
        run.resume(-E2BIG & 0xFFFFFFFF)  # the kernel inlines the call, and sets only 32 bits
    else:
        _CountedLoop(callback, state, turns).go_on(run)


class _MapWalk(NamedTuple):
    callback: int
    state: int
    descriptor: int
    keys: Sequence[bytes] | range
    """As they were at the start; of an array, the indexes."""
    place: int = 0
    done: int = 0
    key_address: int = 0

    def go_on(self, run: Run, stop: int = 0) -> None:
        table = run.maps[self.descriptor]
        remaining = () if stop else range(self.place, len(self.keys))
        for place in remaining:
            key = self.keys[place]
            key = index_key(key) if isinstance(key, int) else key
            if table.find(key):
                self._visit(run, table, key, place)
                return
        run.resume(self.done)

    def _visit(self, run: Run, table: Map, key: bytes, place: int) -> None:
        start = Pointee(Area.KEY, 0, table.name)
        key_address = run.allocate(start, f"a key of map {table.name}", key, read_only=True, address=self.key_address)
        following = self._replace(place=place + 1, done=self.done + 1, key_address=key_address)
        arguments = (map_address(self.descriptor), key_address, run.value_address(table, key), self.state)
        run.note(MapUse(table.name, "visit", key, True))
        run.extend_limit()
        run.call(self.callback, arguments, following.go_on)


@helper(164, map_of(*WALKED), Callback, StackOrNull, Number, jumps=True)
def for_each_map_elem(run: Run, table: Map, callback: int, state: int, flags: int) -> None:
    if flags:
        run.resume(-EINVAL)
        return
    keys: Sequence[bytes] | range = range(table.spec.max_entries)
    if table.type.structure is Structure.HASH:
        keys = [key for key, _ in table.stored()]
        if len(keys) > 1:
            run.host.say(
                f"for_each_map_elem goes through {table.name} by its keys' bytes; the kernel's order is random"
            )
    _MapWalk(callback, state, table.descriptor, keys).go_on(run)
