"""A position in the run of one filter over one capture, and the moves forwards and backwards from it.

A run is deterministic, so only the current packet's history is kept, and earlier ones are replayed. Every move takes
effect in a single assignment: after Ctrl-C the position is one that was really reached, with counts to match.
"""

from collections import deque
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from bpfdbg.capture.reader import BATCH, Capture
from bpfdbg.capture.views import Unseen
from bpfdbg.debugger.replay import Replay
from bpfdbg.debugger.stop_list import StopList
from bpfdbg.debugger.strides import Landing, Stride
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.outcomes import Tally
from bpfdbg.machine.protocols import AnyWorld, Filter, Trace
from bpfdbg.machine.scanner import END, Scanner
from bpfdbg.machine.stops import Halt, Stops

_AT_THE_START = "stopped at the start of the capture: there is nothing before it"
_FIRST_SEARCH = 64
"""How many packets `reverse` looks through at first."""


class Count(NamedTuple):
    """A run under way: it has counted packets `first` up to but not including `following`, each once."""

    first: int
    following: int
    tally: Tally = Tally()


class Position(NamedTuple):
    packet: int = 1
    step: int | None = None
    """An index into the packet's history; None just before its first instruction."""
    finished: bool = False
    """The end of this packet has been announced, so the next move forwards starts the next one."""
    laps: int = 0
    """How often stepping has gone round from the last packet to the first."""
    pending: Count | None = None
    trace: Trace | None = None
    """The packet's history, which there always is when there is a step."""
    level: int = 0
    """As in a Halt."""
    rewound_from: int | None = None
    """Just after a run has ended, the packet that it would have gone on with."""
    frame: int = 0
    """The one that the user has selected, as `backtrace` numbers them. Every move selects the innermost."""


class Crossing(Enum):
    NEXT_PACKET = auto()
    FIRST_PACKET = auto()
    AWAITED_PACKET = auto()
    """The next one has not come yet."""


class Stepped(NamedTuple):
    halt: Halt | None
    crossing: Crossing | None = None


class Ran(NamedTuple):
    tally: Tally
    first: int
    """The packet that counting began with."""
    halt: Halt | None = None


def _position_of(halt: Halt, laps: int, pending: Count | None) -> Position:
    return Position(halt.trace.view.packet.number, halt.step, False, laps, pending, halt.trace, halt.level)


class Timeline:
    def __init__(self, capture: Capture, filter: Filter, scanner: Scanner, packet: int = 1) -> None:
        self.capture = capture
        self.filter = filter
        self.scanner = scanner
        self.position = Position(packet)
        self.replay = Replay(capture, filter, scanner, lambda: self.position.packet)

    def trace_of(self, number: int) -> Trace | Unseen:
        if self.position.trace and self.position.packet == number:
            return self.position.trace
        return self.replay.trace(number)

    def here(self) -> Halt:
        """The current state. Just before a packet, that is the state at its first instruction."""
        trace = self.trace_of(self.position.packet)
        if isinstance(trace, Unseen):
            raise BpfdbgError(
                f"packet {self.position.packet} never reaches {self.filter.attach.name}: {trace.reason}",
                remedy="`step` goes to the next one that does",
            )
        return Halt(trace, self.position.step or 0, level=self.position.level)

    def world(self) -> AnyWorld:
        """As it is at the position. After a run has ended, as that left it."""
        position = self.position
        if position.trace:
            return position.trace.world_at(position.step or 0)
        return self.replay.world_before(position.rewound_from or position.packet)

    # Stepping

    def step(self, distance: int) -> Stepped:
        return self._forwards(distance) if distance > 0 else self._backwards(-distance)

    def finish(self) -> Stepped:
        position, trace = self._first_seen(self.position)
        return self._leave(position, trace) if trace.error else self._show(position, trace, trace.last)

    def _forwards(self, distance: int) -> Stepped:
        position, trace = self._first_seen(self._ready())
        step = distance - 1 if position.step is None else position.step + distance
        if step <= trace.last:
            return self._show(position, trace, step)
        return self._leave(position, trace)

    def _leave(self, position: Position, trace: Trace) -> Stepped:
        """Past the end of this packet, to just before the next. Where it cannot end, as far as it goes."""
        if trace.error:
            self._show(position, trace, trace.last)
            raise trace.error
        self.position, crossing = self._after(position)
        return Stepped(None, crossing)

    def _backwards(self, distance: int) -> Stepped:
        position = self.position
        trace = position.trace
        step = (position.step or 0) - distance
        earlier = self._earlier(position)
        while step < 0 and (found := next(earlier, None)):
            position, trace = found
            step += trace.last + 1
        if step < 0:
            self.capture.warn(_AT_THE_START)
        return self._show(position, trace, max(step, 0)) if trace else Stepped(None)

    def _earlier(self, position: Position) -> Iterator[tuple[Position, Trace]]:
        """The packets before this one that the filter sees, nearest first."""
        number = position.packet
        laps = position.laps
        while number > 1 or laps:
            if number > 1:
                number -= 1
            else:
                number = self.capture.count or 1
                laps -= 1
            if not isinstance(trace := self.trace_of(number), Unseen):
                yield position._replace(packet=number, laps=laps), trace
            if number % BATCH == 0 and self.scanner.progress:
                self.scanner.progress(abs(position.packet - number), None)

    def stride(self, stride: Stride, distance: int, stop_list: StopList) -> Stepped:
        """That many times, or to a stop on the way. Like a step, it ends with a packet but goes back into others."""
        move = self._stride_forwards if distance > 0 else self._stride_backwards
        stepped = Stepped(None)
        for _ in range(abs(distance)):
            before = self.position
            stepped = move(stride, stop_list)
            if stepped.halt is None or stepped.halt.cause or self.position == before:
                break
            if stepped.crossing and distance > 0:
                break
        return stepped

    def _stride_forwards(self, stride: Stride, stop_list: StopList) -> Stepped:
        position, trace = self._first_seen(self._ready())
        landing = stride(trace, position.step, position.level, True)
        first = 0 if position.step is None else position.step + 1
        last = landing[0] if landing else trace.last
        halt = stop_list.first_hit(stop_list.arranged().halts(trace, range(first, last + 1)))
        return self._land(position, trace, landing, halt) or self._leave(position, trace)

    def _stride_backwards(self, stride: Stride, stop_list: StopList) -> Stepped:
        def within(position: Position, trace: Trace, step: int | None, level: int) -> Stepped | None:
            landing = stride(trace, step, level, False)
            passed = range(landing[0] if landing else 0, trace.last + 1 if step is None else step)
            halt = stop_list.first_hit(stop_list.arranged().halts(trace, reversed(passed)))
            return self._land(position, trace, landing, halt)

        start = self.position
        if start.trace and (stepped := within(start, start.trace, start.step, start.level)):
            return stepped
        for earlier, trace in self._earlier(start):
            if stepped := within(earlier, trace, None, 0):
                return stepped
        self.capture.warn(_AT_THE_START)
        return self._show(start, start.trace, start.step or 0, start.level) if start.trace else Stepped(None)

    def _land(self, position: Position, trace: Trace, landing: Landing | None, halt: Halt | None) -> Stepped | None:
        if halt:
            return self._show(position, trace, halt.step, halt.level)._replace(halt=halt)
        return self._show(position, trace, *landing) if landing else None

    def _show(self, position: Position, trace: Trace, step: int, level: int = 0) -> Stepped:
        has_ended = step == trace.last and not trace.error
        crossing = self._after(position)[1] if has_ended else None
        self.position = Position(position.packet, step, has_ended, position.laps, position.pending, trace, level)
        return Stepped(Halt(trace, step, level=level), crossing)

    def _after(self, position: Position) -> tuple[Position, Crossing]:
        """It never waits for the next packet."""
        following = Position(position.packet + 1, laps=position.laps, pending=position.pending)
        if self.capture.is_awaited(following.packet):
            return following, Crossing.AWAITED_PACKET
        if self.scanner.packet(self.capture, following.packet):
            return following, Crossing.NEXT_PACKET
        return Position(laps=position.laps + 1, pending=position.pending), Crossing.FIRST_PACKET

    def _ready(self) -> Position:
        """Where a move forwards sets out from."""
        if not self.position.finished:
            return self.position
        self.scanner.packet(self.capture, self.position.packet + 1)  # waits, to learn whether there is one
        return self._after(self.position)[0]

    def _first_seen(self, position: Position) -> tuple[Position, Trace]:
        """This position, or else the start of the next packet that the filter sees."""
        exists = self.scanner.packet(self.capture, position.packet)
        if exists and not isinstance(trace := self.trace_of(position.packet), Unseen):
            return position, trace
        for start, end, laps in ((position.packet, END, position.laps), (1, position.packet, position.laps + 1)):
            for packet, trace in self.replay.traces(start, end):
                if not isinstance(trace, Unseen):
                    return Position(packet.number, laps=laps, pending=position.pending), trace
        if not self.capture.count:
            raise BpfdbgError(f"{self.capture.name} has no packets")
        raise BpfdbgError(
            f"no packet of {self.capture.name} reaches {self.filter.attach.name}", remedy="`packets` says why not"
        )

    # Running

    def run(self, stop_list: StopList, limit: int | None = None) -> Ran:
        """To the next stop, over `limit` packets, or to the end. A run that ends rewinds to the first packet."""
        start = self._ready()
        count = self._counted_up_to(start.packet, start.pending)
        end = min(start.packet + limit, END) if limit else END
        past_step = -1 if start.step is None else start.step
        for leg in self.replay.legs(start.packet, end, stop_list.arranged(), past_step):
            count = Count(count.first, leg.following, count.tally.plus(leg.tally))
            if leg.halt is None:
                self.position = Position(leg.following, laps=start.laps, pending=count)
                continue
            halt = stop_list.hit(leg.halt)
            self.position = _position_of(halt or leg.halt, start.laps, count)
            if halt:
                return Ran(count.tally, count.first, halt)
        self.position = Position(rewound_from=count.following)
        return Ran(count.tally, count.first)

    def _counted_up_to(self, number: int, count: Count | None) -> Count:
        """Brings a count into line with the position, which steps in either direction may have moved."""
        if count is None or number <= count.first:
            return Count(number, number)
        between = Tally()
        if number != count.following:
            start, end = sorted((number, count.following))
            for leg in self.replay.legs(start, end, Stops()):
                between = between.plus(leg.tally)
        tally = count.tally.plus(between) if number > count.following else count.tally.minus(between)
        return Count(count.first, number, tally)

    def reverse(self, stop_list: StopList) -> Halt | None:
        """To the last stop before the position, or else to the start of the capture."""
        stops = stop_list.arranged()
        while reached := self._back_to_halt(stops):
            if halt := stop_list.hit(reached):
                self.position = self.position._replace(level=halt.level)
                return halt
        return None

    def _back_to_halt(self, stops: Stops) -> Halt | None:
        position = self.position
        halt = self._last_halt(stops, position) if stops.all else None
        if stops.all and not halt and position.laps:
            position = Position((self.capture.count or 0) + 1, laps=position.laps - 1, pending=position.pending)
            halt = self._last_halt(stops, position)
        if halt:
            self.position = _position_of(halt, position.laps, position.pending)
        else:
            self.position = Position(pending=position.pending)
        return halt

    def _last_halt(self, stops: Stops, position: Position) -> Halt | None:
        """Captures read only forwards, so this searches ever longer stretches, each ending where the last began."""
        latest: deque[Halt] = deque(maxlen=1)
        if position.trace and (step := position.step):
            latest.extend(halt for halt in stops.halts(position.trace) if halt.step < step)
        end = position.packet
        length = _FIRST_SEARCH
        while not latest and end > 1:
            start = max(1, end - length)
            latest.extend(self.replay.halts(start, end, stops))
            end = start
            length *= 4
        return latest[0] if latest else None
