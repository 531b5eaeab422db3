"""Calls compiled code on a cursor's buffer, and turns what it leaves in memory into counts and packets."""

import ctypes
from collections import Counter
from collections.abc import Iterator

from bpfdbg.capture.packet import Packet
from bpfdbg.capture.pcap import PcapLayout
from bpfdbg.capture.reader import Cursor, Layout
from bpfdbg.engine.filter import Filter, Tally
from bpfdbg.engine.native import obstacle
from bpfdbg.engine.native.compiler import compiled, start_llvm
from bpfdbg.engine.native.plan import MAX_FOUND, NO_VARIANT, Cell, Framing, Plan, Rules, Status, Variant
from bpfdbg.engine.profile import Profiles
from bpfdbg.engine.stops import Stop
from bpfdbg.errors import BpfdbgError
from bpfdbg.isa.extensions import EXTENSION_NAMES

_MAX_VARIANTS = 8
_PIECES_AT_A_TIME = 8
_START, _END, _NUMBER, _LIMIT, _INTERFACES, _ASSUMED, _PASSES, _CUT, _FOUND, _COUNTERS = map(int, Cell)


def plan_for(
    layout: Layout,
    filter: Filter | None,
    stops: tuple[Stop, ...] = (),
    verdict: bool | None = None,
    profiled: bool = False,
) -> Plan:
    is_pcap = isinstance(layout, PcapLayout)
    framing = Framing(layout.order, layout.record_size, layout.exchanged) if is_pcap else Framing(layout.order, 0)  # type: ignore[union-attr]
    if filter is None:
        return Plan(framing, None)
    environment, variants = filter.environment, []
    for link in list(dict.fromkeys(interface.link for interface in layout.interfaces))[:_MAX_VARIANTS]:
        try:
            if not obstacle(filter, link):
                variants.append(Variant(link, filter.interpreter(link).program.instructions))
        except BpfdbgError:
            continue  # no program for this link type: the interpreter says so if a packet of it ever comes
    overrides = tuple(environment.fixed.items())
    rules = Rules(filter.dialect, filter.attach, overrides, environment.seed, stops, verdict, profiled)
    return Plan(framing, rules, tuple(variants))


class NativeRunner:
    def __init__(
        self, filter: Filter | None, stops: tuple[Stop, ...], verdict: bool | None, profiles: Profiles | None
    ) -> None:
        start_llvm()
        self._filter, self._stops, self._verdict, self._profiles = filter, stops, verdict, profiles
        self._by_result = filter is not None and filter.attach.by_whole_result
        self._found = (ctypes.c_uint64 * (2 * MAX_FOUND))()
        self._layout: Layout | None = None
        self._plan: Plan | None = None

    def run(self, cursor: Cursor, limit: int) -> tuple[Tally, list[Packet], bool]:
        """Moves the cursor on. Gives the counts, the packets with the wanted verdict, and whether data ran out."""
        if cursor.layout is not self._layout:
            if not cursor.layout.interfaces:
                return Tally(), [], False
            self._prepare(cursor.layout)
        state, first = self._state, cursor.number
        assumed = self._filter.environment.assumed if self._filter else ()
        warned = sum(1 << EXTENSION_NAMES[name].offset for name in assumed)
        state[_NUMBER:_COUNTERS] = [first, limit, len(self._interfaces) // 2, warned, 0, 0, 0]
        for pieces_left in reversed(range(_PIECES_AT_A_TIME)):
            state[_START], state[_END] = cursor.start, cursor.end
            buffer = ctypes.addressof(ctypes.c_char.from_buffer(cursor.buffer))
            needs_data = self._code.call(buffer, state, self._interfaces, self._found) == Status.NEEDS_DATA
            cursor.start, cursor.number = state[_START], state[_NUMBER]
            if not (needs_data and pieces_left and not state[_FOUND] and cursor.refill()):
                break
        passes = state[_PASSES]
        tally = Tally(passes, cursor.number - first - passes, state[_CUT])
        if self._by_result:
            tally = tally._replace(results=self._take_results())
        packets = [
            cursor.layout.parse(cursor.buffer, self._found[pair], cursor.end, self._found[pair + 1], 1)[0][0]
            for pair in range(0, 2 * state[_FOUND], 2)
        ]
        return tally, packets, needs_data

    def _prepare(self, layout: Layout) -> None:
        plan = plan_for(layout, self._filter, self._stops, self._verdict, self._profiles is not None)
        if plan != self._plan:
            self.finish()
            self._code = compiled(plan)
            self._state = (ctypes.c_uint64 * (_COUNTERS + sum(variant.counters for variant in plan.variants)))()
            self._plan = plan
            self._result_cells = [
                (result, cell)
                for variant, base in self._variants()
                for cell, result in enumerate(variant.results, base + variant.first_result)
            ]
        variants = {variant.link: index for index, variant in enumerate(plan.variants)}
        rows = [value for each in layout.interfaces for value in (each.snaplen, variants.get(each.link, NO_VARIANT))]
        self._interfaces = (ctypes.c_uint32 * len(rows))(*rows)
        self._layout = layout

    def _variants(self) -> Iterator[tuple[Variant, int]]:
        """Each variant with the cell of its first counter."""
        base = _COUNTERS
        for variant in self._plan.variants if self._plan else ():
            yield variant, base
            base += variant.counters

    def _take_results(self) -> Counter[int]:
        results: Counter[int] = Counter()
        for result, cell in self._result_cells:
            if count := self._state[cell]:
                results[result] += count
                self._state[cell] = 0
        return results

    def finish(self) -> None:
        """Adds the paths counted since the last compilation to the profiles."""
        if self._profiles is None or self._filter is None:
            return
        for variant, base in self._variants():
            counters = self._state[base : base + variant.counters]
            if not counters[variant.packets]:
                continue
            profile = self._profiles.of(self._filter.interpreter(variant.link).program)
            pcs = range(len(variant.instructions))
            for pc in pcs:
                profile.plain[pc] += counters[variant.edge(pc, False)]
                profile.special[pc] += counters[variant.edge(pc, True)]
            firsts = ((pc, number) for pc in pcs if (number := counters[variant.first_packet(pc)]))
            profile.note_ends(firsts, counters[variant.packets], counters[variant.longest])
