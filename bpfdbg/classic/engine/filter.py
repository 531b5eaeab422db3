"""A classic program as attached: with its dialect, its attach point and its environment. It judges whole packets."""

import itertools
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from bpfdbg.capture.attach import CALLS, AttachPoint
from bpfdbg.capture.packet import Interface, Packet
from bpfdbg.capture.views import Unseen, View
from bpfdbg.classic.engine.code import ClassicCode
from bpfdbg.classic.engine.faults import Fault, FaultCause
from bpfdbg.classic.engine.interpreter import ClassicInterpreter, Snapshot
from bpfdbg.classic.engine.refusing import refusal_error
from bpfdbg.classic.engine.trace import EMPTY_WORLD, ClassicTrace, EmptyWorld
from bpfdbg.classic.isa.dialects import LIBPCAP, Dialect
from bpfdbg.classic.isa.opcodes import RET_K, WORD
from bpfdbg.classic.isa.program import Instruction, Program
from bpfdbg.machine.environment import Environment
from bpfdbg.machine.outcomes import Judged, Tally
from bpfdbg.machine.profile import Profile, Profiles
from bpfdbg.machine.protocols import Emitter, Obstacle

_INTERFACE = operator.itemgetter(Packet._fields.index("interface"))
_PASS_EVERYTHING = (Instruction(RET_K, 0, 0, WORD),)

Programs = Callable[[int, Interface | None], Program]
"""The program for a link type and an interface. Where no interface is given, the capture's first stands in."""


class ClassicFilter:
    def __init__(self, programs: Programs, dialect: Dialect, attach: AttachPoint, environment: Environment) -> None:
        self._programs = programs
        self.dialect = dialect
        self.attach = attach
        self.environment = environment
        self._accepted: dict[object, Program] = {}
        self._interpreters: dict[object, ClassicInterpreter] = {}
        self._codes: dict[tuple[Instruction, ...], ClassicCode] = {}

    @classmethod
    def of(cls, program: Program, dialect: Dialect, attach: AttachPoint, environment: Environment) -> "ClassicFilter":
        return cls(lambda link, interface: program, dialect, attach, environment)

    def on_trial(self, program: Program) -> "ClassicFilter":
        """That program in this one's place, for runs that the user did not ask for and which warn of nothing."""
        return self.of(program, self.dialect, self.attach, self.environment.quiet())

    @property
    def dialect_name(self) -> str:
        return self.dialect.name

    # The program

    def program(self, link: int, interface: Interface | None = None) -> Program:
        return self._programs(link, interface)

    def accepted_program(self, link: int, interface: Interface | None = None) -> Program:
        """What runs. Raises if the engine would refuse it."""
        key = _key(link, interface)
        if key not in self._accepted:
            program = self._programs(link, interface)
            if error := refusal_error(program, self.dialect, self.attach):
                raise error
            # Where an empty program is valid, it passes everything.
            self._accepted[key] = program if program.instructions else program._replace(instructions=_PASS_EVERYTHING)
        return self._accepted[key]

    def interpreter(self, link: int, interface: Interface | None = None) -> ClassicInterpreter:
        key = _key(link, interface)
        if key not in self._interpreters:
            program = self.accepted_program(link, interface)
            order = self.attach.vantage.order(link)
            self._interpreters[key] = ClassicInterpreter(program, self.dialect, self.environment, order)
        return self._interpreters[key]

    def code_of(self, program: Program, link: int) -> ClassicCode:
        if program.instructions not in self._codes:
            order = self.attach.vantage.order(link) if self.attach.inputs is CALLS else None
            self._codes[program.instructions] = ClassicCode(program, order)
        return self._codes[program.instructions]

    def code(self, interface: Interface) -> ClassicCode:
        return self.code_of(self.program(interface.link, interface), interface.link)

    def validate(self, interface: Interface) -> None:
        self.accepted_program(interface.link, interface)

    def runnable(self, interface: Interface) -> ClassicCode:
        return self.code_of(self.accepted_program(interface.link, interface), interface.link)

    def emitter(self, interface: Interface) -> Emitter | Obstacle:
        from bpfdbg.classic.native import emitter_for

        return emitter_for(self, interface)

    def lend(self, world: object) -> AbstractContextManager[int]:
        return nullcontext(0)

    def cut_warning(self, packets: int) -> str:
        if self.dialect is LIBPCAP:
            return ""
        return (
            f"in {packets} of the packets the program read past the captured bytes and so gave 0; "
            "a kernel sees the whole packet and may decide otherwise"
        )

    # Running it. The world is always empty, so any packet may be tried at any time.

    def first_world(self) -> EmptyWorld:
        return EMPTY_WORLD

    def trace(self, packet: Packet, world: EmptyWorld = EMPTY_WORLD) -> ClassicTrace | Unseen:
        view = self.attach.view(packet)
        return view if isinstance(view, Unseen) else self.trace_from(view, Snapshot())

    def trace_from(self, view: View, start: Snapshot) -> ClassicTrace:
        interpreter = self.interpreter(view.packet.link, view.packet.interface)
        history: list[Snapshot] = []
        outcome = interpreter.run(view, history, start)
        result = _result(outcome)
        fault = outcome if isinstance(outcome, Fault) else None
        passed = self.attach.passes(result, view.length)
        return ClassicTrace(view, interpreter.program, self.dialect, self.environment, history, result, fault, passed)

    def judge(self, packet: Packet, world: EmptyWorld = EMPTY_WORLD) -> Judged:
        view = self.attach.view(packet)
        if isinstance(view, Unseen):
            return Judged(packet, view)
        result = _result(self.interpreter(packet.link, packet.interface).run(view))
        return Judged(packet, view, result, self.attach.passes(result, view.length))

    def already_judged(self, packets: list[Packet], results: Sequence[int], passed: bool) -> Iterator[Judged]:
        views = map(self.attach.view, packets)
        return map(Judged, packets, views, results, itertools.repeat(passed))

    def cover(self, packets: list[Packet], world: EmptyWorld, profiles: Profiles) -> None:
        for alike in _by_interface(packets):
            traces = [trace for trace in map(self.trace, alike) if not isinstance(trace, Unseen)]
            if traces:
                _add_paths(traces, profiles.of(self.code_of(traces[0].program, alike[0].link)))

    def tally(self, packets: list[Packet], world: EmptyWorld = EMPTY_WORLD) -> Tally:
        total = Tally()
        for alike in _by_interface(packets):
            total = total.plus(self._tally(alike))
        return total

    def _tally(self, packets: list[Packet]) -> Tally:
        """This is where counting spends its time, so `map` and `Counter` do the looping."""
        attach = self.attach
        needs_lengths = attach.meaning.passing.covers_length
        skipped = Counter[str]()
        seen: list[Any] = packets  # the interpreter takes a Packet for its view as captured
        if needs_lengths or not attach.vantage.is_as_captured:
            views = list(map(attach.view, packets))
            seen = [view for view in views if isinstance(view, View)]
            skipped.update(view.reason for view in views if not isinstance(view, View))
        if not seen:
            return Tally(0, 0, 0, skipped)
        interpreter = self.interpreter(packets[0].link, packets[0].interface)
        outcomes = list(map(interpreter.run, seen))
        results, cut = _counted(outcomes)
        if needs_lengths:
            passes = sum(attach.passes(_result(each), view.length) for each, view in zip(outcomes, seen, strict=True))
        else:
            passes = sum(count for result, count in results.items() if attach.passes(result or 0, 0))
        return Tally(passes, len(seen) - passes, cut, skipped, results if attach.by_whole_result else Counter())


def _counted(outcomes: list[int | Fault]) -> tuple[Counter[int | None], int]:
    """How often each result came, and how many runs were cut."""
    results = Counter[int | None]()
    cut = 0
    for outcome, count in Counter(outcomes).items():
        results[_result(outcome)] += count
        if isinstance(outcome, Fault) and outcome.cause is FaultCause.NOT_CAPTURED:
            cut += count
    return results, cut


def _key(link: int, interface: Interface | None) -> object:
    """What a program may depend on."""
    return (link, interface.snaplen, interface.order) if interface else link


def _by_interface(packets: list[Packet]) -> Iterable[list[Packet]]:
    """The packets in groups that one program judges."""
    interfaces = list(map(_INTERFACE, packets))
    if interfaces and interfaces[0] and interfaces.count(interfaces[0]) == len(interfaces):
        return [packets]
    groups = defaultdict(list)
    for packet in packets:
        groups[packet.link, packet.interface].append(packet)
    return groups.values()


def _add_paths(traces: list[ClassicTrace], profile: Profile) -> None:
    for trace in traces:
        for step, pc in enumerate(trace.path()):
            is_special = trace.holds(step) or (trace.fault and step == trace.last)
            counts = profile.special if is_special else profile.plain
            counts[pc] += 1
        profile.note_ends([(trace.pc(trace.last), trace.view.packet.number)], 1, trace.last + 1)


def _result(outcome: int | Fault) -> int:
    return outcome if isinstance(outcome, int) else 0
