"""Where each value of a run came from, followed through masks, shifts, X and M[] back to a field of the packet."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

from bpfdbg.capture.dissect import Dissection, Reading, dissect
from bpfdbg.capture.packet import ETHERNET
from bpfdbg.engine.filter import Trace
from bpfdbg.isa.opcodes import SCRATCH_WORDS, WORD, Effect, Op, Operand

_LONGEST_NAME = 48
_PACKET_TYPES = ("host", "broadcast", "multicast", "other host", "outgoing")


def number(value: int) -> str:
    return str(value) if value < 10_000 else f"{value:#x}"


class Bits(NamedTuple):
    """Some bits of one load: (loaded & mask) >> shift, where a negative shift goes left."""

    span: range
    mask: int
    shift: int = 0


class Origin(NamedTuple):
    name: str = ""
    """Empty for a constant."""
    describe: Callable[[int], str] = number
    bits: Bits | None = None
    compound: bool = False
    """Whether the name needs brackets inside a larger one."""

    @property
    def term(self) -> str:
        return f"({self.name})" if self.compound else self.name


class Origins(NamedTuple):
    a: Origin = Origin()
    x: Origin = Origin()
    scratch: tuple[Origin, ...] = (Origin(),) * SCRATCH_WORDS


class Provenance:
    """The origins of the registers before each step of a trace, worked out as far as they are asked for."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self._known = [Origins()]

    @cached_property
    def dissection(self) -> Dissection:
        return dissect(self.trace.view.frame, self.trace.view.link)

    def reading(self, span: range, mask: int | None = None) -> Reading:
        return self.dissection.reading(len(self.trace.view.head) + span.start, len(span), mask)

    def before(self, step: int) -> Origins:
        while len(self._known) <= step:
            self._known.append(self._after(len(self._known) - 1))
        return self._known[step]

    def loads(self) -> Iterator[tuple[int, range]]:
        """Each step that read packet bytes, with those bytes."""
        for step in range(len(self.trace.history) - bool(self.trace.fault)):
            if span := self.trace.span(step):
                yield step, span

    def operand(self, step: int) -> Origin:
        instruction, before = self.trace.instruction(step), self.before(step)
        if extension := self.trace.extension(step):
            return self._extension(extension.name)
        if (span := self.trace.span(step)) is not None:
            whole = self._of(Bits(span, (1 << 8 * len(span)) - 1))
            if instruction.op and instruction.op.operand is Operand.HEADER_LENGTH:
                return Origin(f"4*{self.masked(whole, 15).term}")
            return whole
        match instruction.op and instruction.op.operand:
            case Operand.A:
                return before.a
            case Operand.X:
                return before.x
            case Operand.SCRATCH:
                return before.scratch[instruction.k]
            case Operand.LENGTH:
                return Origin("len", str)
            case Operand.RANDOM:
                return Origin("rand")
        return Origin()

    def masked(self, origin: Origin, mask: int) -> Origin:
        if origin.bits:
            span, old, shift = origin.bits
            return self._of(Bits(span, old & _shifted(mask, -shift), shift))
        return self._combined(origin, "&", f"{mask:#x}") if origin.name else origin

    def _of(self, bits: Bits) -> Origin:
        span, mask, shift = bits
        if not mask:
            return Origin()
        reading = self.reading(span, mask)
        name, whole = reading.name, mask == (1 << 8 * len(span)) - 1
        if name.startswith("["):  # nothing is known there; count from byte 0, as the program does
            name = f"[{span.start}:{len(span)}]"
        if not whole and reading.field is None and " & " not in name:
            name = f"{name} & {mask:#x}"
        lowest = (mask & -mask).bit_length() - 1
        if shift in (0, lowest) and (shift == 0 or reading.field):
            return Origin(name, lambda value: self._describe(reading, bits, value), bits, " " in name)
        scale = lowest - shift if reading.field else -shift
        term = f"({name})" if " " in name else name
        return Origin(f"{term} << {scale}" if scale > 0 else f"{term} >> {-scale}", number, bits, True)

    @staticmethod
    def _describe(reading: Reading, bits: Bits, value: int) -> str:
        """A value that these bits cannot hold is just a number."""
        loaded = value << bits.shift
        return f"{value:#x}" if loaded & ~bits.mask else reading.describe(loaded)

    def _extension(self, name: str) -> Origin:
        if name in ("proto", "vlan_tpid") and (field := dissect(bytes(12) + b"\x08\0", ETHERNET).field("eth.type")):
            return Origin(name, field.describe)
        if name == "type":
            return Origin(name, lambda value: f"{value} ({_PACKET_TYPES[value]})" if value < 5 else number(value))
        return Origin(name)

    def _after(self, step: int) -> Origins:
        instruction, before = self.trace.instruction(step), self._known[step]
        op, k = instruction.op, instruction.k
        match op and op.effect:
            case Effect.LOAD_A:
                return before._replace(a=self.operand(step))
            case Effect.LOAD_X:
                return before._replace(x=self.operand(step))
            case Effect.STORE_A | Effect.STORE_X if op:
                stored = before.a if op.effect is Effect.STORE_A else before.x
                return before._replace(scratch=(*before.scratch[:k], stored, *before.scratch[k + 1 :]))
            case Effect.COMPUTE if op:
                return before._replace(a=self._computed(step, op))
        return before

    def _computed(self, step: int, op: Op) -> Origin:
        left, right = self._known[step].a, self.operand(step)
        _, a, x, _ = self.trace.history[step]
        value = x if op.operand is Operand.X else self.trace.instruction(step).k
        if op.operator == "neg":
            return Origin(f"-{left.term}"[:_LONGEST_NAME], compound=True) if left.name else left
        if not left.name and not right.name:
            return left
        if op.operator == "&" and not (left.name and right.name):
            return self.masked(left, value) if left.name else self.masked(right, a)
        if op.operator in ("<<", ">>") and left.bits and not right.name and value < 32:
            span, mask, shift = left.bits
            shift += value if op.operator == ">>" else -value
            return self._of(Bits(span, mask & _shifted(WORD, -shift), shift))
        if not right.name and value == 0 and op.operator in ("+", "-", "|", "^"):
            return left
        return self._combined(left if left.name else Origin(number(a)), op.operator, right.term or number(value))

    @staticmethod
    def _combined(left: Origin, symbol: str, right: str) -> Origin:
        name = f"{left.term} {symbol} {right}"
        return Origin(name, compound=True) if len(name) <= _LONGEST_NAME else Origin("a computed value", compound=True)


def _shifted(value: int, right: int) -> int:
    return value >> right if right >= 0 else value << -right
