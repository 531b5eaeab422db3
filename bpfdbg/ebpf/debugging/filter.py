"""An eBPF program as attached: with its attach point, its first maps and what is assumed of the host."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import TYPE_CHECKING

from bpfdbg.capture.attach import AttachPoint
from bpfdbg.capture.packet import Interface, Packet
from bpfdbg.capture.views import Unseen
from bpfdbg.ebpf.debugging import attaching
from bpfdbg.ebpf.debugging.aftermath import EbpfAftermath
from bpfdbg.ebpf.debugging.code import EbpfCode
from bpfdbg.ebpf.debugging.symbols import Symbols
from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.engine import translator
from bpfdbg.ebpf.engine.host import Host
from bpfdbg.ebpf.engine.interpreter import Interpreter
from bpfdbg.ebpf.engine.outcome import Outcome
from bpfdbg.ebpf.maps.world import World
from bpfdbg.machine.outcomes import Judged, Tally
from bpfdbg.machine.profile import Profiles
from bpfdbg.machine.protocols import Emitter, Obstacle
from bpfdbg.machine.setup import Setup

if TYPE_CHECKING:
    from bpfdbg.ebpf.native.lending import Lender

_FAULTS = "the program faults on some packets, which count as fails; `breakpoint fault` stops there"


class EbpfFilter:
    dialect_name = "ebpf"

    def __init__(self, code: EbpfCode, world: World, attach: AttachPoint, setup: Setup) -> None:
        self.program = code.program
        self.attach = attach
        self.environment = environment = setup.environment
        self.type = attaching.type_at(attach)
        self.host = Host(setup.warn_once, environment.fixed, environment.helpers, environment.seed, setup.report_steps)
        self.symbols = Symbols(self.program, setup.warn_once)
        self._warn_once = setup.warn_once
        self._code = code
        self._world = world

    def code(self, interface: Interface) -> EbpfCode:
        return self._code

    def validate(self, interface: Interface) -> None:
        """Any program loads, since one that Linux refuses is when a debugger is needed."""

    def runnable(self, interface: Interface) -> EbpfCode:
        attaching.check_runs(self.program, self.attach)
        return self._code

    def emitter(self, interface: Interface) -> Emitter | Obstacle:
        from bpfdbg.ebpf.native.emitter import emitter_for

        self.runnable(interface)
        return emitter_for(self.interpreter, self._world, self.symbols)

    def lend(self, world: World) -> AbstractContextManager[int]:
        return self._lender.lend(world)

    @cached_property
    def _lender(self) -> "Lender":
        from bpfdbg.ebpf.native.lending import Lender

        return Lender(self.interpreter, self._world)

    def cut_warning(self, packets: int) -> str:
        return (
            f"in {packets} of the packets the program needed bytes that were not captured, which counts as a fault; "
            "a kernel sees the whole packet and may decide otherwise"
        )

    def first_world(self) -> World:
        return self._world.fork()

    @cached_property
    def interpreter(self) -> Interpreter:
        return Interpreter(self.program, self.type, self.host)

    def trace(self, packet: Packet, world: World) -> EbpfTrace | Unseen:
        view = self.attach.view(packet)
        if isinstance(view, Unseen):
            return view
        return EbpfTrace(view, self.interpreter.record(view, world), self.attach, self.symbols)

    def judge(self, packet: Packet, world: World) -> Judged:
        view = self.attach.view(packet)
        if isinstance(view, Unseen):
            return Judged(packet, view)
        outcome = self.interpreter.run(view, world)
        passed = outcome.result is not None and self.attach.passes(outcome.result, outcome.length)
        return Judged(packet, view, outcome.result, passed, EbpfAftermath(self.program, view, outcome))

    def already_judged(self, packets: list[Packet], results: Sequence[int], passed: bool) -> Iterator[Judged]:
        for packet, result in zip(packets, results, strict=True):
            view = self.attach.view(packet)
            assert not isinstance(view, Unseen)
            outcome = Outcome(result, None, view.data, view.length, view.tag, events=(), redirects=())
            yield Judged(packet, view, result, passed, EbpfAftermath(self.program, view, outcome))

    def tally(self, packets: list[Packet], world: World) -> Tally:
        """This is where counting spends its time, so it makes nothing that it does not count."""
        interpreter = self.interpreter
        results: list[int | None] = []
        skipped = Counter[str]()
        cut = 0
        for view in map(self.attach.view, packets):
            if isinstance(view, Unseen):
                skipped[view.reason] += 1
                continue
            run = interpreter.complete(view, world)
            results.append(interpreter.result_of(run))
            if run.fault and run.fault.not_captured:
                cut += 1
        counts = Counter(results)
        if counts[None] > cut and not self.attach.by_whole_result:
            self._warn_once(_FAULTS)
        passes = sum(count for result, count in counts.items() if result is not None and self.attach.passes(result, 0))
        return Tally(passes, len(results) - passes, cut, skipped, counts if self.attach.by_whole_result else Counter())

    @cached_property
    def _counting(self) -> tuple[Interpreter, translator.PcCounts]:
        counts = translator.PcCounts.of(self.program)
        return Interpreter(self.program, self.type, self.host, counts), counts

    def cover(self, packets: list[Packet], world: World, profiles: Profiles) -> None:
        interpreter, counts = self._counting
        profile = profiles.of(self._code)
        counts.reached[:] = [0] * len(counts.reached)
        counts.taken[:] = [0] * len(counts.taken)
        for view in map(self.attach.view, packets):
            if not isinstance(view, Unseen):
                run = interpreter.complete(view, world)
                if run.fault:
                    counts.taken[run.pc] += 1
                profile.note_ends([(run.pc, view.packet.number)], 1, run.steps)
        for pc in self._code.pcs:
            profile.special[pc] += counts.taken[pc]
            profile.plain[pc] += counts.reached[pc] - counts.taken[pc]
