"""What surrounds the instructions in one packet's compiled run: its stops, its path counts and its verdict.

A machine's Emitter calls `enter` at each instruction, and ends every path through it with `leave`, `finish` or `fault`,
or by going to `hands_over`.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple, Protocol

from bpfdbg.machine import conditions
from bpfdbg.machine.algebra import Truth, Value
from bpfdbg.machine.native.builder import BIT, LONG, WORD, Block, Builder
from bpfdbg.machine.native.conditions import CompiledFrame, CompiledScope, Readable
from bpfdbg.machine.native.links import CompiledHeader, read_header
from bpfdbg.machine.native.plan import RESULT_BITS, UNNUMBERED, PathCounters, Rules
from bpfdbg.machine.native.records import Record
from bpfdbg.machine.native.views import Seen
from bpfdbg.machine.protocols import Emitter
from bpfdbg.machine.stops import Breakpoint, Stops
from bpfdbg.text.tree import Node, packet_fields, variables

if TYPE_CHECKING:
    from bpfdbg.machine.symbolic_fields import SymbolicHeaders

_SCATTER = 0x9E3779B1


class Surroundings(NamedTuple):
    """What the record walk offers to a run."""

    seen: Seen
    record: Record
    link: int
    number: Value
    announced: Value
    lent: Value
    guesses: list[str]
    """What each bit of `announced` stands for."""
    results: Value
    counters: Value
    hands_over: Block
    mark: Callable[[int | None], None]
    """Says which instruction the code from here on is made from."""


class Output(Protocol):
    """The packet as a program has left it."""

    def is_touched(self) -> Truth:
        """Whether it may have been changed or sent somewhere, or have given an event."""

    def has_events(self) -> Truth:
        """Whether it may have given one."""

    def rewritten(self, record: Record) -> Record:
        """As it would go on the wire, if it is an Ethernet frame that the program saw from its start."""


class CompiledVerdict(NamedTuple):
    result: Value
    passed: Truth
    cut: Truth
    output: Output | None
    """None from a machine that only reads packets."""
    hands_over: Block
    """Takes back the program's effects, but not the counts of results and paths."""


def run_packet(b: Builder, rules: Rules, program: Emitter, around: Surroundings) -> CompiledVerdict:
    """Leaves the builder where the packet has its verdict, and no stop applies."""
    run = PacketRun(b, rules, PathCounters(program.size), around)
    program.emit(run)
    return run.conclude()


class PacketRun:
    def __init__(self, b: Builder, rules: Rules, counters: PathCounters, around: Surroundings) -> None:
        self.b = b
        self.seen = around.seen
        self.link = around.link
        self.lent = around.lent
        self.stops = Stops(rules.stops)
        self.readable: Readable = around.seen
        """The packet as a condition reads it."""
        self.read_term: Callable[[str], Value] = self.get
        """Gives a condition one of the program's own variables, or hands the packet over."""
        self.output: Output | None = None
        self.is_observed = bool(rules.stops) or rules.profiled
        """Whether the way through the program matters, and not only its result."""
        self._rules = rules
        self._counters = counters
        self._around = around
        self._registers: dict[str, Value] = {}

        self._weight = b.variable(LONG(1))
        """What a step adds to its path count: see `_undoing`."""
        begin = b.new_block("begin")
        b.branch(begin)
        self.hands_over = self._undoing(begin) if rules.profiled else around.hands_over
        b.position_at_end(begin)
        self._result = b.variable(b.constant(0, rules.attach.meaning.bits))
        self._pc = b.variable(LONG(0))
        self._steps = b.variable(LONG(0))
        self._faulted = b.variable(BIT(0))
        self._cut = b.variable(BIT(0))
        self._ending = b.new_block("ending")

    def _undoing(self, begin: Block) -> Block:
        """Hands a packet over after taking back its counts, by running it once more with a weight of -1."""
        b = self.b
        undo = b.new_block("undo")
        b.position_at_end(undo)
        b.leave_if(b.test(b.load(self._weight), "!=", 1), self._around.hands_over)
        b.store(LONG(-1), self._weight)
        b.branch(begin)
        return undo

    # Registers and the packet

    def declare(self, register: str, initial: Value) -> None:
        """Under the name that conditions and watches use."""
        self._registers[register] = self.b.variable(initial)

    def get(self, register: str) -> Value:
        return self.b.load(self._registers[register])

    def set(self, register: str, value: Value, watched: bool = True) -> None:
        if watched and register in self.stops.watched:
            self.hand_over_if(self.b.test(value, "!=", self.get(register)))
        self.b.store(value, self._registers[register])

    def load(self, offset: Value, size: int, outside: Block) -> Value:
        """Packet bytes, at a 64-bit offset below 2**33."""
        value = self.seen.load(self.b, offset, size, outside)
        self._stop_if_watched(offset, size)
        return value

    def load_anywhere(self, offset: Value, size: int, outside: Block) -> Value:
        """The same for a signed offset, which reaches the headers before byte 0."""
        value = self.seen.load_anywhere(self.b, offset, size, outside)
        self._stop_if_watched(offset, size)
        return value

    def _stop_if_watched(self, offset: Value, size: int) -> None:
        b = self.b
        for watch in self.stops.byte_watches:
            starts_before_end = b.test(offset, "<", watch.offset + watch.size, signed=True)
            ends_after_start = b.test(b.plus(offset, size), ">", watch.offset, signed=True)
            self.hand_over_if(b.both(starts_before_end, ends_after_start))

    @property
    def number(self) -> Value:
        """The packet's. Where that is not known yet, the packet is handed over."""
        self.hand_over_if(self.b.test(self._around.number, ">=", UNNUMBERED))
        return self._around.number

    def time(self) -> Value:
        """`Packet.time`, which is below 2**63 and not negative, or else the packet is handed over."""
        return self._around.record.time(self.b, self.hands_over)

    def header(self) -> CompiledHeader | None:
        """`View.header`: None for an unknown link type. A packet whose header is cut short is handed over."""
        around = self._around
        return self.seen.header or read_header(self.b, around.link, around.record, self.hands_over)

    def guess(self, name: str, unless: Truth | None = None) -> None:
        """The code from here on assumes a value for this, so the interpreter must have warned of it once."""
        bit = 1 << self._around.guesses.index(name)
        is_news = self.b.test(self.b.masked(self._around.announced, bit), "==", 0)
        self.hand_over_if(is_news if unless is None else self.b.both(is_news, self.b.negated(unless)))

    # Going on

    def hand_over_if(self, truth: Truth) -> None:
        self.b.leave_if(truth, self.hands_over)

    def before_handing_over(self, take_back: Callable[[], None]) -> None:
        """From here on, a packet is handed over only after the code that `take_back` writes."""
        block = self.b.new_block("take_back")
        with self.b.goto_block(block):
            take_back()
            self.b.branch(self.hands_over)
        self.hands_over = block

    def enter(self, pc: int) -> None:
        self._around.mark(pc)
        self.b.store(LONG(pc), self._pc)
        self._stop_at(self.stops.breakpoints.get(pc, ()), result_known=False)

    def leave(self, pc: int, target: Block, special: bool = False) -> None:
        """The special way out is a branch's when its comparison holds, and any other instruction's fault."""
        b = self.b
        if self._rules.profiled:
            b.increase(self._counter(self._counters.edge(pc, special)), b.load(self._weight))
            b.increase(self._steps, LONG(1))
        b.branch(target)

    def finish(self, pc: int, result: Value) -> None:
        self.b.store(self.b.resized(result, self._rules.attach.meaning.bits), self._result)
        self.leave(pc, self._ending)

    def fault(self, pc: int, cut: Truth | None = None) -> None:
        """Ends the run with a result of 0. It is `cut` if it wants bytes that were not captured."""
        if cut is not None:
            self.b.store(cut, self._cut)
        self.b.store(BIT(1), self._faulted)
        self.leave(pc, self._ending, special=True)

    # Stops

    def _stop_at(self, breakpoints: Iterable[Breakpoint], result_known: bool) -> None:
        b = self.b
        for breakpoint in breakpoints:
            condition = breakpoint.condition
            onward = b.new_block()
            if condition is None or (not result_known and "result" in variables(condition)):
                b.branch(self.hands_over)
            else:
                headers = self._headers_for(condition)
                scope = CompiledScope(b, self.readable, headers, self._variable, onward, self.hands_over)
                b.cbranch(conditions.holds(condition, scope), self.hands_over, onward)
            b.position_at_end(onward)

    def _headers_for(self, condition: Node) -> "SymbolicHeaders | None":
        if not packet_fields(condition):
            return None
        from bpfdbg.machine.symbolic_fields import SymbolicHeaders

        return SymbolicHeaders(CompiledFrame(self.b, self.seen, self.readable, self._around.link, self.hands_over))

    def _variable(self, name: str) -> Value:
        match name:
            case "len":
                return self.seen.length
            case "packet":
                return self.number
            case "pc":
                return self.b.load(self._pc)
            case "result":
                return self.b.load(self._result)
        return self.get(name) if name in self._registers else self.read_term(name)

    # The verdict

    def conclude(self) -> CompiledVerdict:
        b = self.b
        self._around.mark(None)
        b.position_at_end(self._ending)
        result = b.load(self._result)
        passed = self._rules.attach.meaning.passing.holds(result, self.seen.length, b)
        events = {"pass": passed, "fail": b.negated(passed), "fault": b.load(self._faulted)}
        for event, happened in events.items():
            if breakpoints := self.stops.breakpoints.get(event):
                with b.if_then(happened):
                    self._stop_at(breakpoints, result_known=True)
        if self._rules.tallied:
            self._tally(result)
        if self._rules.profiled:
            self._count_path()
        return CompiledVerdict(result, passed, b.load(self._cut), self.output, self.hands_over)

    def _tally(self, result: Value) -> None:
        """A result whose place in the table is taken by another is left to the interpreter."""
        b = self.b
        scattered = b.mul(b.resized(result, 32), WORD(_SCATTER))
        place = b.resized(b.lshr(scattered, WORD(32 - RESULT_BITS)), 64)
        key = b.at(self._around.results, b.shl(place, LONG(1)))
        count = b.at(key, 1)
        wide_result = b.resized(result, 64)
        is_used = b.test(b.load(count), "!=", 0)
        self.hand_over_if(b.both(is_used, b.test(b.load(key), "!=", wide_result)))
        b.store(wide_result, key)
        b.increase(count, LONG(1))

    def _count_path(self) -> None:
        b = self.b
        b.increase(self._counter(self._counters.packets), LONG(1))
        first = self._counter(b.plus(b.load(self._pc), self._counters.first_packet(0)))
        with b.if_then(b.test(b.load(first), "==", 0), likely=False):
            b.store(self._around.number, first)
        steps = b.load(self._steps)
        longest = self._counter(self._counters.longest)
        with b.if_then(b.test(steps, ">", b.load(longest)), likely=False):
            b.store(steps, longest)

    def _counter(self, index: Value | int) -> Value:
        return self.b.at(self._around.counters, index)
