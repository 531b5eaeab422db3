"""Follows every way through a program, into its functions and round its loops.

Where ways meet, those with the same headers and live registers are merged. Once many have met at one place, the same
headers are enough, and after as many again nothing is asked. Merging only ever loses knowledge, so this ends.
"""

import heapq
import itertools
from collections.abc import Hashable, Iterator

from bpfdbg.ebpf.engine.effects import Area
from bpfdbg.ebpf.explaining.static.formulas import Address
from bpfdbg.ebpf.explaining.static.helpers import UnfollowedError
from bpfdbg.ebpf.explaining.static.rules import InstructionRules
from bpfdbg.ebpf.explaining.static.ways import EbpfWay
from bpfdbg.ebpf.instructions import FRAME_POINTER
from bpfdbg.ebpf.verifier.flow import Flow
from bpfdbg.ebpf.verifier.liveness import live_registers
from bpfdbg.ebpf.verifier.steps import WalkStep

_MOST_WAYS = 64
_STEPS_IN_DETAIL = 100_000
"""A long program keeps fewer ways apart, so as to take about so many steps."""
_MOST_STEPS = 1_000_000


def follow(rules: InstructionRules, flow: Flow, first: EbpfWay) -> Iterator[tuple[EbpfWay, WalkStep]]:
    """Each way that gets to an instruction, just before it. Every run is covered by one of them."""
    if stray := flow.before.keys() - flow.steps.keys():
        raise UnfollowedError(f"it jumps to {min(stray)}, the second half of a wide load")
    meetings = _Meetings(flow)
    meetings.add(first)
    steps = 0
    while way := meetings.take():
        onward = [way]
        while onward:
            way = onward.pop()
            step = flow.steps[way.pc]
            yield way, step
            for each in rules.advance(way, step):
                if each.pc in meetings.pcs:
                    meetings.add(each)
                else:
                    onward.append(each)
            steps += 1
            if steps > _MOST_STEPS:
                raise UnfollowedError(f"following it takes more than {_MOST_STEPS:,} steps")


class _Meetings:
    """The ways that have got to each place where ways meet, and which of them are yet to be followed on."""

    def __init__(self, flow: Flow) -> None:
        self.pcs = {pc for pc, before in flow.before.items() if len(before) > 1 or min(before, default=pc) >= pc}
        self.pcs.update(flow.starts)
        self.pcs.update(pc for pc, step in flow.steps.items() if step.calls_back)
        self._live = live_registers(flow, frozenset())
        self._most = max(min(_STEPS_IN_DETAIL // len(flow.steps), _MOST_WAYS), 1)
        self._met: dict[tuple[int, ...], dict[Hashable, EbpfWay]] = {}
        self._waiting: dict[tuple[int, ...], dict[Hashable, EbpfWay]] = {}
        self._order: list[tuple[int, ...]] = []
        """A heap of the places where ways wait. Taking the earliest lets most ways arrive before any goes on."""

    def add(self, way: EbpfWay) -> None:
        for register in range(FRAME_POINTER):
            if register not in self._live[way.pc]:
                way.registers[register] = None
        place = (*way.calls, way.pc)
        met = self._met.setdefault(place, {})
        key = self._key(way, met)
        if key in met:
            way = met[key].merged(way)
            if way == met[key]:
                return
        met[key] = way
        if place not in self._waiting:
            heapq.heappush(self._order, place)
        self._waiting.setdefault(place, {})[key] = way

    def take(self) -> EbpfWay | None:
        if not self._order:
            return None
        waiting = self._waiting[self._order[0]]
        _, way = waiting.popitem()
        if not waiting:
            del self._waiting[heapq.heappop(self._order)]
        return way.copy()

    def _key(self, way: EbpfWay, met: dict[Hashable, EbpfWay]) -> Hashable:
        headers = way.headers.key if way.headers else way.is_given_up
        detailed = (headers, tuple(itertools.chain(*way.frames)), _packet_pointers(way))
        if detailed in met or len(met) < self._most:
            return detailed
        return (headers,) if (headers,) in met or len(met) < 2 * self._most else ()


def _packet_pointers(way: EbpfWay) -> Hashable:
    """Those on the stack."""
    return frozenset(
        (place, value)
        for place, (value, byte) in way.stack.items()
        if byte == 0 and isinstance(value, Address) and value.area is Area.PACKET
    )
