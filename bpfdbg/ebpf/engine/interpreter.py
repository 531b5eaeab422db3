"""Runs a program on packets.

It checks nothing beforehand, so a program that the verifier would reject runs until it does something impossible.
"""

import functools

from bpfdbg.capture.views import View
from bpfdbg.ebpf.engine.calling import helper_name
from bpfdbg.ebpf.engine.effects import Area
from bpfdbg.ebpf.engine.fields import LAYOUTS, Layout
from bpfdbg.ebpf.engine.host import REPORT_INTERVAL, Host
from bpfdbg.ebpf.engine.meanings import Accesses, QuickAccesses
from bpfdbg.ebpf.engine.outcome import Event, FaultError, Outcome, ProgramFault, Redirect
from bpfdbg.ebpf.engine.recording import Recording
from bpfdbg.ebpf.engine.run import AT_ENTRY, UNSET, Run
from bpfdbg.ebpf.engine.translator import STRETCH, PcCounts, Translator
from bpfdbg.ebpf.integers import MASK
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.program import Program
from bpfdbg.errors import BpfdbgError

MEMORY = "memory"
"""The type of a program without a kernel: r1 points to the packet's bytes, and r2 is their number."""
_NO_CONTEXT = Layout("context", 0, ())
ONE_PAGE = 3520
"""What a page holds besides headroom and the kernel's own notes."""
LONG_PACKET = "a packet that does not fit in a page is taken to be in one piece, all of it before data_end"


class Interpreter:
    def __init__(self, program: Program, type: str, host: Host, counts: PcCounts | None = None) -> None:
        """`type` is XDP, TC, SOCKET or MEMORY. Every `run` and `record` adds to `counts`, if those are given."""
        if type != MEMORY and type not in LAYOUTS:
            raise BpfdbgError(f"a program of type {type} does not run on packets")
        self._entry = program.entries[0].start if program.entries else 0
        if not 0 <= self._entry < len(program.instructions):
            raise BpfdbgError("the program has no instructions")
        self.program = program
        self.type = type
        self.host = host
        self.layout = LAYOUTS.get(type, _NO_CONTEXT)
        self._result_mask = MASK if type == MEMORY else 0xFFFFFFFF
        self._counts = counts
        self.first_time = Translator(program, STRETCH, QuickAccesses(self.layout), counts)
        """For a packet's first run, which is the one that is counted."""

    @functools.cached_property
    def replaying(self) -> Translator:
        return Translator(self.program, STRETCH, QuickAccesses(self.layout)) if self._counts else self.first_time

    @functools.cached_property
    def stepping(self) -> Translator:
        return Translator(self.program, 1, Accesses())

    def run(self, view: View, world: World) -> Outcome:
        """Advances the world by one packet. A BpfdbgError leaves the world part of the way there."""
        return self.outcome_of(self.complete(view, world))

    def complete(self, view: View, world: World) -> Run:
        """As `run`, for those who want less than an Outcome."""
        run = self.begin(view, world)
        self.advance(run, self.first_time, REPORT_INTERVAL)
        while not run.ended:
            self.report(run)
            self.advance(run, self.first_time, run.steps + REPORT_INTERVAL)
        return run

    def report(self, run: Run) -> None:
        line = self.program.lines.get(run.pc)
        place = line.place if line else f"instruction {run.pc}"
        run.host.still_running(run.packet.view.packet.number, place, run.steps)

    def record(self, view: View, world: World) -> Recording:
        """As `run`, with the history."""
        return Recording(self, self.begin(view, world))

    def begin(self, view: View, world: World) -> Run:
        run = Run(view, world, self.host, self.layout)
        run.pc = self._entry
        if self.type == MEMORY:
            run.registers = (UNSET, run.packet.start, run.packet.length, *AT_ENTRY[3:])
        elif view.length > ONE_PAGE:
            self.host.say(LONG_PACKET)
        return run

    def advance(self, run: Run, translated: Translator, pause: int) -> None:
        """Goes on until the run has ended or has taken `pause` steps, which it may pass by less than a stretch."""
        try:
            while not run.ended and run.steps < pause:
                translated[run.pc](run, pause)
        except FaultError as error:
            run.fault = ProgramFault(run.pc, self._culprit(run.pc) + error.message, error.not_captured)
            run.ended = True

    def _culprit(self, pc: int) -> str:
        instruction = self.program.instructions[pc]
        return f"{helper_name(instruction.immediate)}: " if instruction.calls_helper else ""

    def result_of(self, run: Run) -> int | None:
        """None after a fault."""
        if run.fault:
            return None
        if run.registers[0] is UNSET:
            self.host.say("the program ends without a value in r0, so its result is taken as 0")
        if run.private and run.holds(Area.RESERVATION):
            self.host.say("the program ends with a reservation that it never submitted, which gives no event")
        return run.registers[0] & self._result_mask

    def outcome_of(self, run: Run) -> Outcome:
        result = self.result_of(run)
        events: tuple[Event, ...] = ()
        redirects: tuple[Redirect, ...] = ()
        if run.sent:
            items = run.sent.in_order()
            events = tuple(item for item in items if isinstance(item, Event))
            redirects = tuple(item for item in items if isinstance(item, Redirect))
        packet = run.packet
        fields = (result, run.fault, bytes(packet.data), packet.length, packet.tag, events, redirects)
        return tuple.__new__(Outcome, fields)  # twice as fast as calling Outcome
