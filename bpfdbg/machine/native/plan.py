"""What to compile, as a hashable value, and the memory through which Python and compiled code talk."""

from enum import IntEnum
from typing import NamedTuple

from bpfdbg.capture.attach import AttachPoint
from bpfdbg.capture.direction import Direction
from bpfdbg.capture.packet import Interface
from bpfdbg.capture.pcap import PcapLayout
from bpfdbg.capture.reader import RecordLayout
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.goal import Goal
from bpfdbg.machine.protocols import Emitter, Obstacle
from bpfdbg.machine.stops import Stop

MAX_COMPILED = 8192
"""Instructions. LLVM's time and memory grow faster than the program."""
MAX_VARIANTS = 8
NO_VARIANT = MAX_VARIANTS
"""Its packets are handed over."""
FOUND_CELLS = 3
MAX_FOUND = 4096
"""The list of packets found holds this many entries of (offset, number, result), in 64 bits each."""
COPY_ROOM = 8 << 20
"""The size of the buffer that packets are copied to."""
NO_MOULD = 1 << 32
UNNUMBERED = 1 << 62
"""Packets are numbered from here on while their true numbers are unknown."""
RESULT_BITS = 9
MAX_REASONS = 16 + MAX_VARIANTS
"""For skipping a packet. Each unknown link type is one of its own."""


class Cell(IntEnum):
    """The 64-bit cells of the state. The counters of each variant follow the last one."""

    START = 0  # in and out: the next record's offset in the buffer
    END = 1  # in: how much of the buffer is filled
    NUMBER = 2  # in and out: the next packet's number
    LIMIT = 3  # in: the number of the first packet not to take
    INTERFACES = 4  # in: rows in the interface table
    ANNOUNCED = 5  # in: a bit for each of the plan's guesses that the user has been warned of
    PASSES = 6  # in and out
    CUT = 7  # in and out
    FOUND = 8  # in and out: entries written to the list of packets with the wanted verdict
    LENT = 9  # in: the address that the filter lends
    COPIES = 10  # in: the address of the buffer for copies
    FILLED = 11  # in and out: how much of that is filled
    COPIED = 12  # in and out: how many packets that is
    SKIPPED = 13  # in and out: a count for each reason
    RESULTS = SKIPPED + MAX_REASONS  # out: a hash table of (result, count), where a count of 0 marks a free place
    COUNTERS = RESULTS + 2 * (1 << RESULT_BITS)


class Column(IntEnum):
    """The 64-bit cells in a row of the interface table."""

    SNAPLEN = 0
    VARIANT = 1
    TICK = 2  # in nanoseconds
    TIME_OFFSET = 3  # likewise, and signed
    TOO_MANY_TICKS = 4  # from here on, 63 bits and a whole TICK do not give the time
    MOULD = 5  # `Encoder.mould`, or NO_MOULD


class Status(IntEnum):
    NEEDS_DATA = 0
    HANDS_OVER = 1


class PathCounters(NamedTuple):
    """Where a program's counters are, among its own cells."""

    size: int
    """The program's."""

    def edge(self, pc: int, special: bool) -> int:
        """How often the instruction was left in its plain way, or its special one."""
        return 2 * pc + int(special)

    def first_packet(self, pc: int) -> int:
        """The number of the first packet to end there."""
        return 2 * self.size + pc

    @property
    def packets(self) -> int:
        return 3 * self.size

    @property
    def longest(self) -> int:
        return self.packets + 1

    @property
    def cells(self) -> int:
        return self.longest + 1


class Framing(NamedTuple):
    """The part of a capture's layout that shapes the record walk."""

    order: str
    record_size: int
    """0 for pcapng."""
    exchanged: str = "never"


class Variant(NamedTuple):
    """The program for one link type."""

    link: int
    program: Emitter
    rival: Emitter | None = None

    @property
    def counters(self) -> PathCounters:
        return PathCounters(self.program.size)


class Rules(NamedTuple):
    """What the variants have in common."""

    attach: AttachPoint
    stops: tuple[Stop, ...]
    verdict: bool | None
    profiled: bool
    tallied: bool
    """Whether results are counted one by one."""
    direction: Direction = Direction.BOTH
    copied_as: str = ""
    """The format in which packets with the wanted verdict are copied, if they are."""
    cuts_copies: bool = False
    events: bool = False
    """Whether packets with events are handed over."""


class Plan(NamedTuple):
    framing: Framing
    rules: Rules | None
    """None to walk the records and run nothing."""
    variants: tuple[Variant, ...] = ()
    annotated: bool = False
    """Mark machine code with the instruction that it was made from."""

    @property
    def emitters(self) -> list[Emitter]:
        programs = [variant.program for variant in self.variants]
        rivals = [variant.rival for variant in self.variants if variant.rival]
        return programs + rivals

    @property
    def guesses(self) -> list[str]:
        """In the order of their bits in Cell.ANNOUNCED."""
        return sorted(set().union(*(emitter.guesses for emitter in self.emitters)))

    def first_counter(self, index: int) -> int:
        """The cell at which that variant's counters start, and those before it end."""
        return Cell.COUNTERS + sum(variant.counters.cells for variant in self.variants[:index])


def plan_for(layout: RecordLayout, goal: Goal) -> Plan:
    if isinstance(layout, PcapLayout):
        framing = Framing(layout.order, layout.record_size, layout.exchanged)
    else:
        framing = Framing(layout.order, 0)
    if goal.filter is None:
        return Plan(framing, None)
    attach = goal.filter.attach
    rules = Rules(
        attach,
        goal.stops,
        goal.verdict,
        profiled=goal.profiles is not None,
        tallied=attach.by_whole_result and goal.only_counts,
        direction=goal.direction,
        copied_as=goal.copying.encoder.form if goal.copying else "",
        cuts_copies=bool(goal.copying and goal.copying.cuts),
        events=goal.events,
    )
    return Plan(framing, rules, tuple(variants_for(layout, goal)))


def kind_of(interface: Interface) -> tuple[int, int, str]:
    """What a program may depend on."""
    return interface.link, interface.snaplen, interface.order


def variants_for(layout: RecordLayout, goal: Goal) -> dict[Variant, list[Interface]]:
    """The code to compile, each with one interface of every kind that it serves."""
    variants: dict[Variant, list[Interface]] = {}
    kinds = {kind_of(interface): interface for interface in layout.interfaces}
    for interface in list(kinds.values())[:MAX_VARIANTS]:
        if variant := _variant_for(interface, goal):
            variants.setdefault(variant, []).append(interface)
    return variants


def _variant_for(interface: Interface, goal: Goal) -> Variant | None:
    emitters = []
    for filter in goal.filters:
        try:
            emitter = filter.emitter(interface)
        except BpfdbgError:  # no program for this link type: the interpreter says so if it must
            return None
        if isinstance(emitter, Obstacle):
            return None
        emitters.append(emitter)
    return Variant(interface.link, *emitters) if emitters else None
