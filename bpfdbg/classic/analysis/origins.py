"""Where each value of a run came from, followed through masks, shifts, X and M[] back to a field of the packet."""

import bisect
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

from bpfdbg.capture.dissect import Dissection, Reading, dissect
from bpfdbg.capture.dissect.fields import lowest_bit, ones
from bpfdbg.capture.links import VLAN_MASK
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.isa.opcodes import OPS, WORD, WORD_BITS, ClassicOp, Effect, Operand

_DROP_ELIGIBLE = 0x1000
_PRIORITY_SHIFT = 13
_LARGEST_TAG = 0xFFFF
_LARGEST_DECIMAL = (1 << 20) - 1
_LONGEST_NAME = 48
_DEEPEST = 64
"""How many instructions back a value is followed."""
_TARGETS = {Effect.LOAD_A: "A", Effect.COMPUTE: "A", Effect.LOAD_X: "X", Effect.STORE_A: "M", Effect.STORE_X: "M"}
_WRITES = {code: _TARGETS[op.effect] for code, op in OPS.items() if op.effect in _TARGETS}


def number(value: int) -> str:
    return str(value) if value <= _LARGEST_DECIMAL else f"{value:#x}"


class Bits(NamedTuple):
    """Some bits of one load: (loaded & mask) >> shift, where a negative shift goes left."""

    span: range
    mask: int
    shift: int = 0

    def masked(self, mask: int) -> "Bits":
        return self._replace(mask=self.mask & shifted(mask, -self.shift))

    def shifted(self, operator: str, count: int) -> "Bits":
        shift = self.shift + (count if operator == ">>" else -count)
        return Bits(self.span, self.mask & shifted(WORD, -shift), shift)


class Origin(NamedTuple):
    name: str = ""
    """Empty for a constant."""
    describe: Callable[[int], str] = number
    bits: Bits | None = None

    @property
    def is_compound(self) -> bool:
        return " " in self.name

    @property
    def is_whole_tag(self) -> bool:
        """Whether it is a VLAN tag's priority and ID together, lifted or in the bytes."""
        return self.describe is _describe_tag

    @property
    def term(self) -> str:
        """The name as part of a larger one."""
        return f"({self.name})" if self.is_compound else self.name

    def masked(self, mask: int) -> "Origin":
        """For a value that is not bits of the packet."""
        return _combined(self.term, "&", f"{mask:#x}") if self.name else self


_COMPUTED = Origin("a computed value")


class Provenance:
    """Works backwards from the value asked about, so the cost does not grow with the length of the run."""

    def __init__(self, trace: ClassicTrace) -> None:
        self.trace = trace
        self._written: dict[int, Origin] = {}

    @cached_property
    def dissection(self) -> Dissection:
        return dissect(self.trace.view.frame, self.trace.view.link)

    @cached_property
    def writes(self) -> dict[str, list[int]]:
        """For each register that the run writes, the steps that do."""
        instructions = self.trace.program.instructions
        steps: dict[str, list[int]] = {}
        for step, state in enumerate(self.trace.history[:-1]):
            code, _, _, k = instructions[state.pc]
            if target := _WRITES.get(code):
                register = f"M[{k}]" if target == "M" else target
                steps.setdefault(register, []).append(step)
        return steps

    def reading(self, span: range, mask: int | None = None) -> Reading:
        return self.dissection.reading(len(self.trace.view.head) + span.start, len(span), mask)

    def loads(self) -> Iterator[tuple[int, range]]:
        """Each step that read packet bytes, with those bytes."""
        completed = self.trace.history[:-1] if self.trace.fault else self.trace.history
        for step in range(len(completed)):
            if span := self.trace.span(step):
                yield step, span

    def writer(self, register: str, step: int) -> int | None:
        """The last step before that one to write the register."""
        writes = self.writes.get(register, [])
        earlier = bisect.bisect_left(writes, step)
        return writes[earlier - 1] if earlier else None

    def held(self, register: str, step: int, depth: int = 0) -> Origin:
        """The origin of what the register holds just before that step."""
        writer = self.writer(register, step)
        if writer is None:
            return Origin()
        if writer not in self._written:
            if depth > _DEEPEST:
                return _COMPUTED
            self._written[writer] = self._result_of(writer, depth + 1)
        return self._written[writer]

    def operand(self, step: int, depth: int = 0) -> Origin:
        instruction = self.trace.instruction(step)
        operand = instruction.op and instruction.op.operand
        if extension := self.trace.extension(step):
            return extension_origin(extension.name)
        if (span := self.trace.span(step)) is not None:
            whole = self._of(Bits(span, ones(len(span))))
            if operand is Operand.HEADER_LENGTH:
                return Origin(f"4*{self.masked(whole, 0xF).term}")
            return whole
        match operand:
            case Operand.A | Operand.X:
                return self.held(operand.name, step, depth)
            case Operand.SCRATCH:
                return self.held(f"M[{instruction.k}]", step, depth)
            case Operand.LENGTH:
                return Origin("len", str)
            case Operand.RANDOM:
                return Origin("rand")
        return Origin()

    def masked(self, origin: Origin, mask: int) -> Origin:
        return self._of(origin.bits.masked(mask)) if origin.bits else origin.masked(mask)

    def _of(self, bits: Bits) -> Origin:
        return origin_of(bits, self.reading(bits.span, bits.mask))

    def _result_of(self, step: int, depth: int) -> Origin:
        op = self.trace.instruction(step).op
        assert op
        match op.effect:
            case Effect.STORE_A:
                return self.held("A", step, depth)
            case Effect.STORE_X:
                return self.held("X", step, depth)
            case Effect.COMPUTE:
                return self._computed(step, op, depth)
        return self.operand(step, depth)

    def _computed(self, step: int, op: ClassicOp, depth: int) -> Origin:
        left = self.held("A", step, depth)
        right = self.operand(step, depth)
        a = self.trace.history[step].a
        value = self.trace.compared_with(step)
        if op.operator == "neg":
            return _combined("0", "-", left.term) if left.name else left
        if not left.name and not right.name:
            return left
        if op.operator == "&" and not (left.name and right.name):
            return self.masked(left, value) if left.name else self.masked(right, a)
        if op.operator in ("<<", ">>") and left.bits and not right.name and value < WORD_BITS:
            return self._of(left.bits.shifted(op.operator, value))
        if op.operator in ("+", "|", "^") and not left.name and a == 0:
            return right
        if op.operator in ("+", "-", "|", "^") and not right.name and value == 0:
            return left
        return _combined(left.term or number(a), op.operator, right.term or number(value))


def origin_of(bits: Bits, reading: Reading) -> Origin:
    span, mask, shift = bits
    if not mask:
        return Origin()
    name = reading.name
    if name.startswith("["):  # nothing is known there; count from byte 0, as the program does
        name = f"[{span.start}:{len(span)}]"
    if mask != ones(len(span)) and reading.field is None and " & " not in name:
        name = f"{name} & {mask:#x}"
    if shift == 0 and name.startswith("vlan.pri,") and name.endswith(",vlan.id"):
        return Origin(name, _describe_tag, bits)
    lowest = lowest_bit(mask)

    def describe(value: int) -> str:
        """A value that these bits cannot hold is just a number."""
        loaded = value << shift
        if loaded & ~mask:
            return f"{value:#x}"
        packed = loaded.to_bytes(len(span))
        if "payload" in name and _is_text(packed):
            return f'{reading.describe(loaded)} ("{packed.decode()}")'
        return reading.describe(loaded)

    if shift == 0 or (shift == lowest and reading.field):
        return Origin(name, describe, bits)
    scale = lowest - shift if reading.field else -shift
    symbol = "<<" if scale > 0 else ">>"
    return Origin(f"{Origin(name).term} {symbol} {abs(scale)}", number, bits)


def _is_text(packed: bytes) -> bool:
    return len(packed) > 1 and packed.isascii() and packed.decode().isprintable()


def extension_origin(name: str) -> Origin:
    from bpfdbg.capture.dissect import names

    describers = {
        "proto": names.LINUX_PROTOCOL.show,
        "type": names.PACKET_TYPE.show,
        "hatype": names.HARDWARE.show,
        "vlan_tpid": names.ETHERTYPE.show,
        "vlan_tci": _describe_tag,
    }
    return Origin(name, describers.get(name, number))


def _describe_tag(value: int) -> str:
    if value > _LARGEST_TAG:
        return f"{value:#x}"
    eligible = "drop eligible, " if value & _DROP_ELIGIBLE else ""
    return f"{value} (priority {value >> _PRIORITY_SHIFT}, {eligible}ID {value & VLAN_MASK})"


def _combined(left: str, symbol: str, right: str) -> Origin:
    name = f"{left} {symbol} {right}"
    return Origin(name) if len(name) <= _LONGEST_NAME and _COMPUTED.name not in name else _COMPUTED


def shifted(value: int, right: int) -> int:
    """A negative count shifts left."""
    return value >> right if right >= 0 else value << -right
