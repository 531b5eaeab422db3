"""Runs a DWARF location expression, to find a variable's bytes. What is not understood is said to be so."""

import operator
from collections.abc import Callable
from typing import NamedTuple

from bpfdbg.ebpf.instructions import FRAME_POINTER
from bpfdbg.ebpf.integers import MASK, to_signed, to_unsigned
from bpfdbg.ebpf.objects.debug.dwarf import Expression, Operation
from bpfdbg.ebpf.objects.debug.dwarf_types import base_type
from bpfdbg.ebpf.objects.debug.state import MachineView
from bpfdbg.ebpf.types import CType
from bpfdbg.ebpf.values import UnavailableError, Value
from bpfdbg.text.tree import quotient

OPTIMISED_OUT = "optimised out"
NOT_UNDERSTOOD = "in a place that is not understood"
MAX_ASSEMBLED_SIZE = 1 << 16


def _on_signed(function: Callable[[int, int], int]) -> Callable[[int, int], int]:
    return lambda left, right: int(function(to_signed(left), to_signed(right)))


_BINARY: dict[str, Callable[[int, int], int]] = {
    "plus": operator.add,
    "minus": operator.sub,
    "mul": operator.mul,
    "div": _on_signed(quotient),
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "shl": lambda left, right: left << min(right, 64),
    "shr": operator.rshift,
    "shra": lambda left, right: to_signed(left) >> right,
    **{name: _on_signed(getattr(operator, name)) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
}
_UNARY: dict[str, Callable[[int], int]] = {"neg": operator.neg, "not": operator.invert}
_CONSTANTS = {f"const{size}{sign}" for size in ("", "1", "2", "4", "8") for sign in "us"}


class LocationReader:
    def __init__(self, name: str, kind: CType, machine: MachineView, frame_size: Callable[[], int | None]) -> None:
        self._name = name
        self._type = kind
        self._machine = machine
        self._frame_size = frame_size

    def value(self, expression: Expression) -> Value:
        pieces = _pieces(expression)
        if not pieces:
            place = self._locate(expression)
            if isinstance(place, int):
                return Value(self._type, address=place, read=self._machine.read, name=self._name)
            return self._assembled(int.from_bytes(place, "little"), (1 << 8 * len(place)) - 1)
        content = 0
        known = 0
        position = 0
        for steps, bits, skipped in pieces:
            if position + bits + skipped > 8 * MAX_ASSEMBLED_SIZE:
                raise self._unavailable(NOT_UNDERSTOOD)
            try:
                piece = self._piece(steps, (skipped + bits + 7) // 8)
            except UnavailableError:
                piece = b""
            available = max(8 * len(piece) - skipped, 0)
            mask = (1 << min(bits, available)) - 1
            content |= (int.from_bytes(piece, "little") >> skipped & mask) << position
            known |= mask << position
            position += bits
        return self._assembled(content, known)

    def _assembled(self, content: int, known: int) -> Value:
        """`known` is a mask of the bits that were found."""
        size = self._type.size
        if size > MAX_ASSEMBLED_SIZE:
            raise self._unavailable(NOT_UNDERSTOOD)
        whole = (1 << 8 * size) - 1
        packed = (content & whole).to_bytes(size, "little")
        return Value(self._type, packed, read=self._machine.read, name=self._name, missing=whole & ~known)

    def _unavailable(self, reason: str) -> UnavailableError:
        return UnavailableError(self._name, reason)

    def _piece(self, steps: Expression, size: int) -> bytes:
        place = self._locate(steps)
        return self._read(place, size) if isinstance(place, int) else place

    def _read(self, address: int, size: int) -> bytes:
        content = self._machine.read(address, size)
        if content is None:
            raise self._unavailable("unreadable")
        return content

    def _locate(self, steps: Expression) -> int | bytes:
        """An address, or the bytes themselves."""
        if not steps:
            raise self._unavailable(OPTIMISED_OUT)
        name, arguments = steps[-1]
        if len(steps) == 1 and name == "implicit_value":
            return bytes(arguments[0])
        if len(steps) == 1 and name.startswith("reg") and name[3:].isdigit():
            return self._register(int(name[3:])).to_bytes(8, "little")
        if name == "stack_value":
            return self._compute(steps[:-1]).to_bytes(8, "little")
        return self._compute(steps)

    def _register(self, number: int) -> int:
        if number > FRAME_POINTER:
            raise self._unavailable(NOT_UNDERSTOOD)
        content = self._machine.registers[number]
        if content is None:
            raise self._unavailable(f"in r{number}, whose value is not known here")
        return content & MASK

    def _compute(self, steps: Expression) -> int:
        stack: list[int] = []
        for step in steps:
            needed = 2 if step.name in _BINARY else 1
            if (pushed := self._operand(step)) is not None:
                stack.append(pushed & MASK)
            elif len(stack) < needed or (step.name == "div" and not stack[-1]):
                raise self._unavailable(NOT_UNDERSTOOD)
            elif step.name == "dup":
                stack.append(stack[-1])
            elif step.name in _BINARY:
                right = stack.pop()
                stack[-1] = _BINARY[step.name](stack[-1], right) & MASK
            else:
                stack[-1] = self._apply(step, stack[-1]) & MASK
        if not stack:
            raise self._unavailable(NOT_UNDERSTOOD)
        return stack[-1]

    def _operand(self, step: Operation) -> int | None:
        """What a step pushes, if it pops nothing."""
        name, arguments = step
        if name in _CONSTANTS:
            return int(arguments[0])
        if name.startswith("lit"):
            return int(name[3:])
        if name in ("fbreg", f"breg{FRAME_POINTER}"):
            return self._register(FRAME_POINTER) + self._stack_offset(arguments[0])
        if name.startswith("breg") and name[4:].isdigit():
            return self._register(int(name[4:])) + int(arguments[0])
        if name == "addr":
            raise self._unavailable("made from the address of a global, which is not known")
        if name.endswith(("entry_value", "implicit_pointer")):
            raise self._unavailable(OPTIMISED_OUT)
        return None

    def _stack_offset(self, described: int) -> int:
        offset = stack_offset(described, self._frame_size)
        if offset is None:
            raise self._unavailable("on the stack, at a place that the compiler does not make clear")
        return offset

    def _apply(self, step: Operation, top: int) -> int:
        name, arguments = step
        if name in _UNARY:
            return _UNARY[name](top)
        if name == "plus_uconst":
            return top + int(arguments[0])
        if name in ("deref", "deref_size"):
            size = arguments[0] if arguments else 8
            return int.from_bytes(self._read(top, size), "little")
        if name == "convert" and arguments[0] is not None:
            kind = base_type(arguments[0])
            return to_signed(top, 8 * kind.size) if kind.signed else to_unsigned(top, 8 * kind.size)
        raise self._unavailable(NOT_UNDERSTOOD)


def stack_offset(described: int, frame_size: Callable[[], int | None]) -> int | None:
    """From r10. Nothing lies above r10, so an offset that is not negative counts from the bottom of the frame."""
    if described < 0:
        return described
    size = frame_size()
    return None if size is None else described - size


def described_offset(expression: Expression) -> int | None:
    """The offset that DWARF gives, if the expression names a place on the stack and nothing more."""
    if len(expression) == 1 and expression[0].name in ("fbreg", f"breg{FRAME_POINTER}"):
        return int(expression[0].arguments[0])
    return None


class PlainPlace(NamedTuple):
    register: int | None
    offset: int
    is_address: bool
    """Otherwise their sum is the value itself."""


def plain_place(expression: Expression, frame_size: Callable[[], int | None]) -> PlainPlace | None:
    is_address = [step.name for step in expression[1:]] != ["stack_value"]
    steps = expression if is_address else expression[:-1]
    if len(steps) != 1:
        return None
    name, arguments = steps[0]
    if (described := described_offset(steps)) is not None:
        offset = stack_offset(described, frame_size)
        return None if offset is None else PlainPlace(FRAME_POINTER, offset, is_address)
    register = base_register(steps)
    if register is None:
        return PlainPlace(None, arguments[0], is_address) if name in _CONSTANTS else None
    if register > FRAME_POINTER:
        return None
    return PlainPlace(register, arguments[0], is_address) if arguments else PlainPlace(register, 0, is_address=False)


def base_register(expression: Expression) -> int | None:
    """The register that the expression starts from."""
    number = expression[0].name.removeprefix("b").removeprefix("reg") if expression else ""
    return int(number) if number.isdigit() else None


def stack_extents(expression: Expression, size: int) -> list[tuple[int, int]]:
    """The described offset and the size of each part of a variable that is on the stack."""
    parts = [(steps, bits // 8) for steps, bits, _ in _pieces(expression)] or [(expression, size)]
    return [(offset, length) for steps, length in parts if (offset := described_offset(steps)) is not None]


def _pieces(expression: Expression) -> list[tuple[Expression, int, int]]:
    """For a variable in pieces: each one's steps, its width in bits, and the bits to skip at its place."""
    pieces = []
    start = 0
    for index, (name, arguments) in enumerate(expression):
        if name in ("piece", "bit_piece"):
            bits, skipped = (8 * arguments[0], 0) if name == "piece" else arguments
            pieces.append((expression[start:index], bits, skipped))
            start = index + 1
    return pieces
