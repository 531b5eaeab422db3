"""Breakpoints and watches, and the steps of a trace at which they stop."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bpfdbg.machine.places import Where, pcs_of, spots_of
from bpfdbg.machine.protocols import Trace
from bpfdbg.text.tree import LONG, UNSIGNED, Node, PacketField, UndefinedValueError, evaluate

VARIABLES = {"pc": UNSIGNED, "len": UNSIGNED, "result": UNSIGNED, "packet": LONG}
"""What an expression can read on any machine."""


class Breakpoint(NamedTuple):
    """Stops on an instruction, or on the last instruction of a packet that ends in a "pass", "fail" or "fault"."""

    where: Where | str
    condition: Node | None = None
    condition_text: str = ""

    @property
    def subject(self) -> str:
        return str(self.where)

    def __str__(self) -> str:
        return self.subject + if_clause(self)


class ChangeWatch(NamedTuple):
    """Stops just after what is named changes."""

    name: str
    key: bytes | None = None
    """Of a map, the one entry that counts."""
    key_text: str = ""
    condition: Node | None = None
    condition_text: str = ""

    @property
    def subject(self) -> str:
        return self.name if self.key is None else f"{self.name} {self.key_text}"

    def __str__(self) -> str:
        return self.subject + if_clause(self)


class BytesWatch(NamedTuple):
    """Stops on an instruction that reads or writes any of these packet bytes."""

    offset: int
    size: int
    condition: Node | None = None
    condition_text: str = ""

    @property
    def subject(self) -> str:
        return f"[{self.offset}:{self.size}]"

    def __str__(self) -> str:
        return self.subject + if_clause(self)


Stop = Breakpoint | ChangeWatch | BytesWatch


def if_clause(stop: Stop) -> str:
    return f" if {stop.condition_text}" if stop.condition else ""


class Halt(NamedTuple):
    """A state to show."""

    trace: Trace
    step: int
    cause: Stop | None = None
    level: int = 0
    """How many inlined functions begin at this step but are not entered yet, so that their caller's line is shown."""
    number: int = 0
    """The one by which the user knows the cause."""


class Moment(NamedTuple):
    """One step of a trace, as the scope of an expression."""

    trace: Trace
    step: int
    frame: int = 0
    """Which of the step's active calls the registers and variables belong to."""

    def variable(self, name: str) -> int:
        trace = self.trace
        match name:
            case "pc":
                return trace.active_calls(self.step)[self.frame].pc if self.frame else trace.pc(self.step)
            case "len":
                return trace.view.length
            case "result":
                if trace.result is None:
                    raise UndefinedValueError(f"this packet has no result: {trace.fault_text}")
                return trace.result
            case "packet":
                return trace.view.packet.number
        return trace.variable(name, self.step, self.frame)

    def packet_bytes(self, offset: int, size: int) -> int:
        return self.trace.packet_bytes(offset, size, self.step)

    def field(self, field: PacketField) -> int:
        from bpfdbg.machine.fields import field_value

        return field_value(field, self.trace.frame(self.step), self.trace.view)

    def satisfies(self, condition: Node | None) -> bool:
        """A condition without a value, as on a packet too short for it, does not hold."""
        try:
            return condition is None or bool(evaluate(condition, self))
        except UndefinedValueError:
            return False


class Stops:
    """A fixed set of stops, arranged so that their number costs nothing where none applies."""

    def __init__(self, stops: tuple[Stop, ...] = ()) -> None:
        self.all = stops
        self.watches = [stop for stop in stops if not isinstance(stop, Breakpoint)]
        self.byte_watches = [stop for stop in stops if isinstance(stop, BytesWatch)]
        self.watched = {stop.name for stop in stops if isinstance(stop, ChangeWatch)}
        self.breakpoints: dict[int | str, list[Breakpoint]] = {}
        for stop in stops:
            if isinstance(stop, Breakpoint):
                for place in [stop.where] if isinstance(stop.where, str) else pcs_of(stop.where):
                    self.breakpoints.setdefault(place, []).append(stop)

    def levels_at(self, pc: int) -> set[int]:
        """Those at which conditions are evaluated there."""
        return {_level(stop, pc) for stop in self.breakpoints.get(pc, ())} or {0}

    def halts(self, trace: Trace, steps: Iterable[int] | None = None) -> Iterator[Halt]:
        """Each of those steps that stops, or else each of all, in order and with one stop that causes it."""
        if not self.all:
            return
        last = trace.last
        path = enumerate(trace.path()) if steps is None else ((step, trace.pc(step)) for step in steps)
        for step, pc in path:
            candidates = self.breakpoints.get(pc, ())
            if step == last and not trace.error:
                candidates = [*candidates, *self._on_ending(trace)]
            if not candidates and not self.watches:
                continue
            for stop in (*candidates, *self.watches):
                if not _is_set_off(stop, trace, step):
                    continue
                level = _level(stop, pc)
                if Moment(trace, step, level).satisfies(stop.condition):
                    yield Halt(trace, step, stop, level)
                    break

    def _on_ending(self, trace: Trace) -> Iterator[Breakpoint]:
        yield from self.breakpoints.get("pass" if trace.passed else "fail", ())
        if trace.fault_text:
            yield from self.breakpoints.get("fault", ())


def _level(stop: Stop, pc: int) -> int:
    return dict(spots_of(stop.where)).get(pc, 0) if isinstance(stop, Breakpoint) else 0


def _is_set_off(stop: Stop, trace: Trace, step: int) -> bool:
    """A breakpoint is only asked about at its own place."""
    if isinstance(stop, Breakpoint):
        return True
    if isinstance(stop, ChangeWatch):
        return step > 0 and trace.has_changed(stop.name, step, stop.key)
    if step == trace.last and trace.fault_text:
        return False
    span = trace.span(step)
    return span is not None and span.start < stop.offset + stop.size and stop.offset < span.stop
