"""One packet's history, step by step.

A run is deterministic, so a recording keeps only a bounded number of copies of it, and replays from the nearest to
answer a question. It shares nothing that changes with the world or the host that it was made from.

Step N is the state just before the N-th instruction runs, counting from 0, and what that instruction then did. What
asks for memory also takes `len(recording)`, which is the state that the run left.
"""

import bisect
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from bpfdbg.ebpf.engine.calling import helper_name
from bpfdbg.ebpf.engine.effects import Access, Area, Effect, MapUse, Pointee
from bpfdbg.ebpf.engine.host import REPORT_INTERVAL
from bpfdbg.ebpf.engine.outcome import Outcome
from bpfdbg.ebpf.engine.run import UNSET, Run
from bpfdbg.ebpf.engine.translator import STRETCH
from bpfdbg.ebpf.helpers import HELPERS
from bpfdbg.ebpf.helpers.rows import Helper
from bpfdbg.ebpf.instructions import ARGUMENTS
from bpfdbg.ebpf.maps.world import World
from bpfdbg.errors import BpfdbgError

if TYPE_CHECKING:
    from bpfdbg.ebpf.engine.interpreter import Interpreter

_PAGE = 256
"""Steps are described so many at a time."""
_MAX_PAGES = 64
_MAX_CHECKPOINTS = 128
_STEPS_PER_REGION = 64
_MAX_PAGED_REGIONS = 100_000
"""A copy of a run grows with the entries that it has looked up, so these two allow fewer copies of a large one."""

Registers = tuple[int | None, ...]
"""None stands for a register that was never written, or that a call clobbered."""


class CallSite(NamedTuple):
    """A function that is waiting for a call to return."""

    pc: int
    registers: Registers
    """All eleven, of which only r6 to r10 are known."""


class HelperCall(NamedTuple):
    name: str
    row: Helper | None
    """None if its arguments are not known."""
    arguments: Registers
    result: int | None
    """None if it gives nothing, faulted, or went on in a callback or another program."""


class Step(NamedTuple):
    pc: int
    registers: Registers
    callers: tuple[CallSite, ...]
    """Outermost first."""
    effects: tuple[Effect, ...]
    """In the order in which they happened."""
    call: HelperCall | None

    @property
    def tail_call(self) -> MapUse | None:
        """The one that it tried, whether or not that succeeded."""
        uses = (effect for effect in self.effects if isinstance(effect, MapUse))
        return next((use for use in uses if use.action == "tail call"), None)

    def effects_on(self, map: str, key: bytes | None) -> list[MapUse | Access]:
        """Those that changed that map, or with a key, that entry of it."""
        found: list[MapUse | Access] = []
        for effect in self.effects:
            if isinstance(effect, MapUse) and effect.changed:
                entry: MapUse | Pointee = effect
            elif isinstance(effect, Access) and effect.new not in (None, effect.old) and _is_in_map(effect.place):
                entry = effect.place
            else:
                continue
            if entry.map == map and key in (None, entry.key):
                found.append(effect)
        return found


class _Page(NamedTuple):
    start: Run
    steps: list[Step]


class Recording:
    """A sequence of Steps. The last is the exit, or the instruction that faulted or raised `error`."""

    def __init__(self, interpreter: "Interpreter", run: Run) -> None:
        """The run has not begun. This takes it to its end."""
        self._interpreter = interpreter
        self._quiet_host = run.host.quiet()
        self._checkpoints: list[Run] = []
        self._pages: dict[int, _Page] = {}
        self._outcome: Outcome | BpfdbgError
        try:
            self._complete(run)
            self._outcome = interpreter.outcome_of(run)
        except BpfdbgError as error:
            self._outcome = error
        self._cursor = self._copy(run) if run.ended and not run.fault else self._replay_to_failure()
        """The state that was last asked for, since the next question is mostly about a step soon after."""
        self._length = self._cursor.steps

    def _complete(self, run: Run) -> None:
        interval = 16 * _PAGE
        while not run.ended:
            if len(self._checkpoints) == _MAX_CHECKPOINTS:
                del self._checkpoints[1::2]
                interval *= 2
            if run.steps >= REPORT_INTERVAL:
                self._interpreter.report(run)
            self._checkpoints.append(self._copy(run))
            pause = run.steps + max(interval, _STEPS_PER_REGION * len(run.regions))
            self._interpreter.advance(run, self._interpreter.first_time, pause)

    def _replay_to_failure(self) -> Run:
        """Only single steps tell how far into its block a run got."""
        run = self._checkpoints[-1].fork()
        while not run.ended:
            self._step(run)
        return run

    def _copy(self, run: Run) -> Run:
        forked = run.fork()
        forked.host = self._quiet_host
        return forked

    @property
    def error(self) -> BpfdbgError | None:
        """What stopped the run short of an outcome, such as a helper that is not modelled."""
        return self._outcome if isinstance(self._outcome, BpfdbgError) else None

    @property
    def outcome(self) -> Outcome:
        """Raises `error`, if there is one."""
        if isinstance(self._outcome, BpfdbgError):
            raise self._outcome
        return self._outcome

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, step: int) -> Step:
        number, place = divmod(range(self._length)[step], _PAGE)
        return self._page(number).steps[place]

    def __iter__(self) -> Iterator[Step]:
        return map(self.__getitem__, range(self._length))

    def read(self, step: int, address: int, size: int) -> bytes | None:
        """None where the program could not have read them either."""
        return self._state(step).peek(address, size)

    def pointee(self, step: int, value: int) -> Pointee | None:
        """None for a plain number."""
        return self._state(step).pointee(value)

    def world(self, step: int) -> World:
        """A fork, which is the caller's to keep."""
        return self._state(step).world.fork()

    def fork(self, step: int) -> Run:
        """The whole run, to be taken on another way. Its host is quiet."""
        return self._state(step).fork()

    def packet(self, step: int) -> bytes:
        """From its byte 0 at that step, as far as it was captured."""
        return bytes(self._state(step).packet.data)

    def packet_length(self, step: int) -> int:
        return self._state(step).packet.length

    def _state(self, step: int) -> Run:
        if not 0 <= step <= self._length:
            raise IndexError(step)
        if not step - _PAGE <= self._cursor.steps <= step:
            self._cursor = self._page(min(step, self._length - 1) // _PAGE).start.fork()
        while self._cursor.steps < step:
            self._step(self._cursor)
        return self._cursor

    def _page(self, number: int) -> _Page:
        if number not in self._pages:
            self._drop_old_pages()
            first = number * _PAGE
            run = self._replay_to(first)
            start = run.fork()
            steps = [self._described_step(run) for _ in range(min(_PAGE, self._length - first))]
            self._pages[number] = _Page(start, steps)
        return self._pages[number]

    def _drop_old_pages(self) -> None:
        while len(self._pages) > 1:
            regions = sum(len(page.start.regions) for page in self._pages.values())
            if len(self._pages) < _MAX_PAGES and regions < _MAX_PAGED_REGIONS:
                return
            del self._pages[next(iter(self._pages))]

    def _replay_to(self, step: int) -> Run:
        nearest = self._checkpoints[bisect.bisect(self._checkpoints, step, key=lambda run: run.steps) - 1]
        if previous := self._pages.get(step // _PAGE - 1):
            run = previous.start.fork()
        else:
            run = nearest.fork()
            self._interpreter.advance(run, self._interpreter.replaying, step - STRETCH)
        while run.steps < step:
            self._step(run)
        return run

    def _step(self, run: Run) -> None:
        following = run.steps + 1
        try:
            self._interpreter.advance(run, self._interpreter.stepping, following)
        except BpfdbgError:  # it is this recording's `error`
            run.ended = True
        run.steps = following

    def _described_step(self, run: Run) -> Step:
        pc = run.pc
        registers = _known(run.registers)
        callers = tuple(CallSite(frame.call_pc, _known([UNSET] * 6 + [*frame.saved])) for frame in run.frames)
        effects: list[Effect] = []
        run.effects = effects
        self._step(run)
        run.effects = None
        instruction = self._interpreter.program.instructions[pc]
        call = None
        if instruction.calls_helper:
            row = HELPERS.get(instruction.immediate)
            count = len(row.arguments) if row and not row.variadic else len(ARGUMENTS)
            arguments = registers[1 : 1 + count]
            has_returned = run.pc == pc + 1 and len(run.frames) == len(callers)
            result = _known(run.registers)[0] if has_returned else None
            call = HelperCall(helper_name(instruction.immediate), row, arguments, result)
        return Step(pc, registers, callers, tuple(effects), call)


def _known(registers: Sequence[int]) -> Registers:
    return tuple(None if value is UNSET else value for value in registers)


def _is_in_map(place: Pointee) -> bool:
    return place.area is Area.VALUE and place.key is not None
