"""Calls compiled code on a reader's buffer, and turns what it leaves in memory into counts and packets."""

import ctypes
import mmap
from collections import Counter
from contextlib import nullcontext

from bpfdbg.capture.packet import Encoded, Interface
from bpfdbg.capture.reader import RecordLayout, RecordReader
from bpfdbg.machine.goal import Copying, Goal
from bpfdbg.machine.native.compiler import compiled, start_llvm
from bpfdbg.machine.native.plan import (
    COPY_ROOM,
    FOUND_CELLS,
    MAX_FOUND,
    MAX_VARIANTS,
    NO_MOULD,
    NO_VARIANT,
    Cell,
    Column,
    PathCounters,
    Plan,
    Status,
    Variant,
    kind_of,
    plan_for,
    variants_for,
)
from bpfdbg.machine.outcomes import Tally
from bpfdbg.machine.profile import Profile
from bpfdbg.machine.scanner import Batch

_PIECES_AT_A_TIME = 4
_MOST_MOULDS = 64
"""Asking for them takes time at every call, so the packets of a section with more interfaces are not copied."""


class NativeRunner:
    def __init__(self, goal: Goal) -> None:
        start_llvm()
        self._goal = goal
        self._found = (ctypes.c_uint64 * (FOUND_CELLS * MAX_FOUND))()
        self._copies = mmap.mmap(-1, COPY_ROOM)  # it takes no memory until it is used
        self._layout: RecordLayout | None = None
        self._plan: Plan | None = None
        self._served: dict[Variant, list[Interface]] = {}
        self._guesses: list[str] = []
        self._prepared_at = 0

    def run(self, reader: RecordReader, limit: int) -> tuple[Batch, bool]:
        """Moves the reader on. Gives what it crossed, and whether data ran out."""
        if reader.layout is not self._layout:
            if not self._is_worth_preparing(reader):
                return Batch(Tally(), [], reader.number), False
            self.prepare(reader.layout)
            self._prepared_at = reader.number
        state = self._state
        first = reader.number
        state[Cell.NUMBER] = first
        state[Cell.LIMIT] = limit
        state[Cell.INTERFACES] = len(self._interfaces) // len(Column)
        state[Cell.ANNOUNCED] = self._announced()
        state[Cell.PASSES] = state[Cell.CUT] = state[Cell.FOUND] = state[Cell.FILLED] = state[Cell.COPIED] = 0
        if self._goal.copying:
            self._prepare_copying(self._goal.copying, reader.layout)
        filter = self._goal.filter
        with filter.lend(self._goal.world) if filter else nullcontext(0) as address:
            state[Cell.LENT] = address
            needs_data = self._cross(reader)
        copied = Encoded(self._copies[: state[Cell.FILLED]], state[Cell.COPIED])
        found = self._found[: FOUND_CELLS * state[Cell.FOUND]]
        packets = reader.packets_at(found[0::FOUND_CELLS], found[1::FOUND_CELLS])
        tally = self._tally(reader.number - first)
        return Batch(tally, packets, reader.number, copied, results=found[2::FOUND_CELLS]), needs_data

    def finish(self, shift: int = 0) -> None:
        """Adds the paths counted since the last compilation to the profiles, with `shift` added to packet numbers."""
        profiles = self._goal.profiles
        filter = self._goal.filter
        if profiles is None or filter is None or self._plan is None:
            return
        for index, variant in enumerate(self._plan.variants):
            cells = self._state[self._plan.first_counter(index) : self._plan.first_counter(index + 1)]
            if cells[variant.counters.packets]:
                code = filter.runnable(self._served[variant][0])
                _add_paths(cells, variant.counters, profiles.of(code), shift)

    @property
    def has_effects(self) -> bool:
        """Whether packets must run in order. Until the code is made, that is to be feared."""
        return self._plan is None or any(emitter.has_effects for emitter in self._plan.emitters)

    def _is_worth_preparing(self, reader: RecordReader) -> bool:
        """Preparing takes time for each interface, which must not be spent anew for every few packets."""
        interfaces = len(reader.layout.interfaces)
        if not interfaces:
            return False
        return self._plan is None or reader.number - self._prepared_at >= interfaces - MAX_VARIANTS

    def prepare(self, layout: RecordLayout) -> None:
        plan = plan_for(layout, self._goal)
        if plan != self._plan:
            self.finish()
            self._code = compiled(plan)
            self._state = (ctypes.c_uint64 * plan.first_counter(len(plan.variants)))()
            self._guesses = plan.guesses
            self._plan = plan
        self._served = variants_for(layout, self._goal)
        table = _interface_table(layout, self._served)
        self._interfaces = (ctypes.c_uint64 * len(table))(*table)
        self._layout = layout

    def _prepare_copying(self, copying: Copying, layout: RecordLayout) -> None:
        self._state[Cell.COPIES] = _address(self._copies)
        if len(layout.interfaces) > _MOST_MOULDS:
            return
        for index, interface in enumerate(layout.interfaces):
            mould = copying.encoder.mould(interface)
            self._interfaces[index * len(Column) + Column.MOULD] = NO_MOULD if mould is None else mould

    def _announced(self) -> int:
        filter = self._goal.filter
        assumed = filter.environment.assumed if filter else ()
        return sum(1 << bit for bit, name in enumerate(self._guesses) if name in assumed)

    def _cross(self, reader: RecordReader) -> bool:
        """Runs the code on a few pieces of the capture. Gives whether it ended for want of data."""
        state = self._state
        pieces = 1 if reader.may_wait else _PIECES_AT_A_TIME
        while True:
            state[Cell.START] = reader.start
            state[Cell.END] = reader.end
            status: int = self._code.call(_address(reader.buffer), state, self._interfaces, self._found)
            reader.start = state[Cell.START]
            reader.number = state[Cell.NUMBER]
            pieces -= 1
            if status != Status.NEEDS_DATA:
                return False
            # The packets that were found are still in the buffer, so it must not be refilled.
            has_output = state[Cell.FOUND] or state[Cell.FILLED] > COPY_ROOM // 16
            if not pieces or has_output or not reader.refill():
                return True

    def _tally(self, packets: int) -> Tally:
        passes = self._state[Cell.PASSES]
        skipped = self._take_skipped()
        tally = Tally(passes, packets - passes - skipped.total(), self._state[Cell.CUT], skipped)
        rules = self._plan.rules if self._plan else None
        if packets and rules and rules.tallied:
            return tally._replace(results=self._take_results())
        return tally

    def _take_skipped(self) -> Counter[str]:
        skipped = Counter[str]()
        for cell, reason in enumerate(self._code.reasons, Cell.SKIPPED):
            if count := self._state[cell]:
                skipped[reason] = count
                self._state[cell] = 0
        return skipped

    def _take_results(self) -> Counter[int | None]:
        table = self._state[Cell.RESULTS : Cell.COUNTERS]
        self._state[Cell.RESULTS : Cell.COUNTERS] = [0] * len(table)
        return Counter({result: count for result, count in zip(table[::2], table[1::2], strict=True) if count})


def _address(buffer: mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


def _interface_table(layout: RecordLayout, served: dict[Variant, list[Interface]]) -> list[int]:
    indexes: dict[object, int] = {}
    for index, interfaces in enumerate(served.values()):
        indexes |= dict.fromkeys(map(kind_of, interfaces), index)
    table = []
    for interface in layout.interfaces:
        table += [interface.snaplen, indexes.get(kind_of(interface), NO_VARIANT), *_clock(interface), NO_MOULD]
    return table


def _clock(interface: Interface) -> tuple[int, int, int]:
    """Column.TICK and the two after it."""
    tick, rest = divmod(10**9, interface.ticks_per_second)
    offset = interface.time_offset * 10**9
    if rest or abs(offset) >= 1 << 63:
        return 0, 0, 0
    return tick, offset, ((1 << 63) - max(offset, 0)) // tick


def _add_paths(cells: list[int], counters: PathCounters, profile: Profile, shift: int) -> None:
    ends = []
    for pc in range(counters.size):
        profile.plain[pc] += cells[counters.edge(pc, special=False)]
        profile.special[pc] += cells[counters.edge(pc, special=True)]
        if number := cells[counters.first_packet(pc)]:
            ends.append((pc, number + shift))
    profile.note_ends(ends, cells[counters.packets], cells[counters.longest])
