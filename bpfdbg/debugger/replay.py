"""The one way to run the capture's packets.

The world before packet N is what packets 1 to N-1 left. Every question is answered in a copy of a checkpoint, brought
up to the packet asked about, so no answer depends on what was asked before, and Ctrl-C can spoil only a copy. Where the
world is empty there is nothing to bring up, and no checkpoint is kept.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bpfdbg.capture.packet import Encoded, Packet
from bpfdbg.capture.reader import BATCH, Capture
from bpfdbg.capture.views import Unseen
from bpfdbg.debugger.checkpoints import Checkpoints, is_worth_keeping
from bpfdbg.machine.goal import Copying, Goal
from bpfdbg.machine.outcomes import Judged, Tally
from bpfdbg.machine.profile import Profiles
from bpfdbg.machine.protocols import AnyWorld, Filter, Trace
from bpfdbg.machine.scanner import END, Batch, Scanner
from bpfdbg.machine.stops import Halt, Stops


class Leg(NamedTuple):
    """A part of a run."""

    tally: Tally
    following: int
    """The first packet that is not counted."""
    halt: Halt | None = None
    """In that packet."""


class Replay:
    def __init__(self, capture: Capture, filter: Filter, scanner: Scanner, position: Callable[[], int]) -> None:
        self.capture = capture
        self.filter = filter
        self.scanner = scanner
        self._first_world = filter.first_world()
        self.checkpoints = Checkpoints(self._first_world, position)

    def world_before(self, number: int) -> AnyWorld:
        """A copy, which the caller may change."""
        if self._first_world.is_empty:
            return self._first_world
        reached, world = self.checkpoints.before(number)
        if number - reached > BATCH:
            for batch in self._batches(reached, number - BATCH, world, Goal(self.filter)):
                self.filter.tally(batch.packets, world)
                reached = batch.following
        # The last packets leave a checkpoint at every halving of the distance, for the steps back that may follow.
        while reached < number and (packets := self._at_hand(reached, (reached + number + 1) // 2)):
            self.filter.tally(packets, world)
            reached += len(packets)
            self.checkpoints.keep(reached, world)
        return world

    def _at_hand(self, start: int, end: int) -> list[Packet]:
        return [packet for number in range(start, end) if (packet := self.capture.packet(number))]

    def _batches(self, start: int, end: int, world: AnyWorld, goal: Goal | None) -> Iterator[Batch]:
        """The caller must run every packet of a batch in `world`, once and in order, before it takes the next."""
        kept = start
        interpreted = 0
        for batch in self.scanner.scan(self.capture, start, end, goal and goal._replace(world=world)):
            yield batch
            interpreted += len(batch.packets)
            if not world.is_empty and is_worth_keeping(world, batch.following - kept, interpreted):
                kept = batch.following
                interpreted = 0
                self.checkpoints.keep(kept, world)

    def trace(self, number: int) -> Trace | Unseen:
        packet = self.scanner.existing_packet(self.capture, number)
        return self.filter.trace(packet, self.world_before(number))

    def traces(self, start: int, end: int, goal: Goal | None = None) -> Iterator[tuple[Packet, Trace | Unseen]]:
        """Of the packets that may matter to the goal; without one, of all."""
        world = self.world_before(start)
        for batch in self._batches(start, end, world, goal):
            for packet in batch.packets:
                trace = self.filter.trace(packet, world)
                yield packet, trace
                if not isinstance(trace, Unseen) and trace.error:
                    raise trace.error  # the world is only part of the way through it

    def judged(self, start: int, end: int, for_events: bool = False) -> Iterator[Judged]:
        """With `for_events`, packets that give none may be left out."""
        world = self.world_before(start)
        goal = Goal(self.filter, events=True) if for_events else None
        for batch in self._batches(start, end, world, goal):
            for packet in batch.packets:
                yield self.filter.judge(packet, world)

    def with_verdict(self, start: int, end: int, verdict: bool) -> Iterator[Judged]:
        world = self.world_before(start)
        for batch in self._batches(start, end, world, Goal(self.filter, verdict=verdict)):
            yield from self._chosen_from(batch, world, verdict)

    def copied(self, end: int, verdict: bool, copying: Copying) -> Iterator[Judged | Encoded]:
        """The packets with that verdict, of which the native engine may have encoded some."""
        world = self.world_before(1)
        for batch in self._batches(1, end, world, Goal(self.filter, verdict=verdict, copying=copying)):
            if batch.copied.packets:
                yield batch.copied
            yield from self._chosen_from(batch, world, verdict)

    def _chosen_from(self, batch: Batch, world: AnyWorld, verdict: bool) -> Iterator[Judged]:
        if batch.results:  # the native engine has chosen them
            return self.filter.already_judged(batch.packets, batch.results, verdict)
        candidates = (self.filter.judge(packet, world) for packet in batch.packets)
        return (each for each in candidates if each.has_verdict(verdict))

    def beside(self, rival: Filter, end: int = END) -> Iterator[tuple[Judged, Judged]]:
        """The packets on which another filter may disagree, as each judges them."""
        world = self.world_before(1)
        rivals_world = rival.first_world()
        for batch in self._batches(1, end, world, Goal(self.filter, rival=rival)):
            for packet in batch.packets:
                yield self.filter.judge(packet, world), rival.judge(packet, rivals_world)

    def cover(self, profiles: Profiles, end: int = END) -> None:
        world = self.world_before(1)
        for batch in self._batches(1, end, world, Goal(self.filter, profiles=profiles)):
            self.filter.cover(batch.packets, world, profiles)

    def halts(self, start: int, end: int, stops: Stops) -> Iterator[Halt]:
        for _, trace in self.traces(start, end, Goal(self.filter, stops.all)):
            if not isinstance(trace, Unseen):
                yield from stops.halts(trace)

    def legs(self, start: int, end: int, stops: Stops, past_step: int = -1) -> Iterator[Leg]:
        """Each halt ends one. In the first packet, only halts after `past_step` count."""
        world = self.world_before(start)
        for batch in self._batches(start, end, world, Goal(self.filter, stops.all)):
            if stops.all:
                yield from self._traced_legs(batch, world, stops, past=(start, past_step))
            else:
                yield Leg(batch.tally.plus(self.filter.tally(batch.packets, world)), batch.following)

    def _traced_legs(self, batch: Batch, world: AnyWorld, stops: Stops, past: tuple[int, int]) -> Iterator[Leg]:
        """`past` is a packet and a step. A trace holds a copy of the maps, so none may outlive its batch."""
        counter = _TraceCounter(self.filter, batch.tally)
        for packet in batch.packets:
            trace = self.filter.trace(packet, world)
            for halt in () if isinstance(trace, Unseen) else stops.halts(trace):
                if (packet.number, halt.step) > past:
                    yield Leg(counter.tally(), packet.number, halt)
                    counter = _TraceCounter(self.filter, Tally())
            counter.add(trace)
        yield Leg(counter.tally(), batch.following)


class Stretch(NamedTuple):
    """Packets `start` up to but not including `end`, for a machine to ask about."""

    replay: Callable[[], Replay]
    start: int
    end: int

    def captured(self) -> Iterator[Packet]:
        replay = self.replay()
        batches = replay.scanner.scan(replay.capture, self.start, self.end)
        return (packet for batch in batches for packet in batch.packets)

    def traces(self) -> Iterator[tuple[Packet, Trace | Unseen]]:
        return self.replay().traces(self.start, self.end)


class _TraceCounter:
    """Counts packets that have run already, and so must not run again."""

    def __init__(self, filter: Filter, before: Tally) -> None:
        self._before = before
        self._keeps_results = filter.attach.by_whole_result
        self._verdicts = Counter[bool]()
        self._cut = 0
        self._skipped = Counter[str]()
        self._results = Counter[int | None]()

    def add(self, trace: Trace | Unseen) -> None:
        if isinstance(trace, Unseen):
            self._skipped[trace.reason] += 1
            return
        self._verdicts[trace.passed] += 1
        if trace.is_cut:
            self._cut += 1
        if self._keeps_results:
            self._results[trace.result] += 1

    def tally(self) -> Tally:
        own = Tally(self._verdicts[True], self._verdicts[False], self._cut, self._skipped, self._results)
        return self._before.plus(own)
