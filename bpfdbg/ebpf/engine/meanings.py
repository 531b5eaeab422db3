"""What each instruction does to registers and memory, as Python source. Running and recording both use it.

The source speaks of r0 to r10, which hold unsigned 64-bit numbers, and of `run`. Only numbers from the instruction go
into it, never a name or text from the program.
"""

from collections.abc import Callable

from bpfdbg.ebpf.engine.fields import Holds, Layout
from bpfdbg.ebpf.engine.regions import CONTEXT_ADDRESS
from bpfdbg.ebpf.engine.run import NUMBER_LAYOUTS
from bpfdbg.ebpf.instructions import FRAME_POINTER, STACK_SIZE, Instruction, Op
from bpfdbg.ebpf.integers import MASK
from bpfdbg.text.tree import quotient

_FORMULAS = {
    "=": "{b}",
    "+": "{a} + {b} & {mask}",
    "-": "{a} - {b} & {mask}",
    "*": "{a} * {b} & {mask}",
    "/": "{a} // {b} if {b} else 0",
    "%": "{a} % {b} if {b} else {a}",
    "|": "{a} | {b}",
    "&": "{a} & {b}",
    "^": "{a} ^ {b}",
    "<<": "{a} << ({b} & {last_bit}) & {mask}",
    ">>": "{a} >> ({b} & {last_bit})",
    "neg": "-{a} & {mask}",
    "xchg": "{b}",
    "cmpxchg": "{b} if {a} == r0 & {mask} else {a}",
}
_SIGNED_FORMULAS = {
    "=": "{b} & {mask}",
    "/": "quotient({a}, {b}) & {mask}",
    "%": "{a} - {b} * quotient({a}, {b}) & {mask}",
    ">>": "{a} >> ({b} & {last_bit}) & {mask}",
}


def _quotient(dividend: int, divisor: int) -> int:
    """Rounded towards zero, as in C. Division by zero gives zero, which leaves the dividend as the remainder."""
    return quotient(dividend, divisor) if divisor else 0


FUNCTIONS: dict[str, Callable[..., object]] = {
    "quotient": _quotient,
    **{f"get{size}": layout.unpack_from for size, layout in NUMBER_LAYOUTS.items()},
    **{f"put{size}": layout.pack_into for size, layout in NUMBER_LAYOUTS.items()},
}
"""What the source calls."""


def _mask(bits: int) -> int:
    return (1 << bits) - 1


def as_unsigned(value: str, bits: int) -> str:
    return value if bits == 64 else f"({value} & {_mask(bits):#x})"


def as_signed(value: str, bits: int) -> str:
    sign = 1 << bits - 1
    return f"(({as_unsigned(value, bits)} ^ {sign:#x}) - {sign:#x})"


def _operands(instruction: Instruction, op: Op) -> tuple[str, str]:
    view = as_signed if op.signed else as_unsigned
    first = view(f"r{instruction.dst}", op.bits)
    if op.from_register:
        bits = 8 * op.size if op.size else op.bits  # a move that extends the sign takes fewer
        return first, view(f"r{instruction.src}", bits)
    immediate = instruction.immediate if op.signed else instruction.immediate & _mask(op.bits)
    return first, f"({immediate})"


def _formula(op: Op, a: str, b: str) -> str:
    formulas = _SIGNED_FORMULAS if op.signed else _FORMULAS
    return formulas[op.operator].format(a=a, b=b, mask=hex(_mask(op.bits)), last_bit=op.bits - 1)


def computation(instruction: Instruction, op: Op) -> str:
    return f"r{instruction.dst} = {_formula(op, *_operands(instruction, op))}"


def swap(instruction: Instruction, op: Op) -> str:
    value = as_unsigned(f"r{instruction.dst}", 8 * op.size)
    if op.operator != "le":
        value = f"int.from_bytes({value}.to_bytes({op.size}, 'little'), 'big')"
    return f"r{instruction.dst} = {value}"


def condition(instruction: Instruction, op: Op) -> str:
    a, b = _operands(instruction, op)
    return f"{a} {op.operator} {b}"


def legacy_offset(instruction: Instruction, op: Op) -> str:
    if op.from_register:
        return as_signed(f"(r{instruction.src} + {instruction.immediate})", 32)
    return str(instruction.immediate)


class Accesses:
    """Loads and stores, each of which goes through `run`, where it is checked and can be recorded."""

    def load(self, pc: int, instruction: Instruction, op: Op) -> list[str]:
        target = f"r{instruction.dst}"
        lines = [f"{target} = {self._read(pc, instruction.src, instruction.offset, op.size)}"]
        if op.signed:
            lines.append(f"{target} = {as_signed(target, 8 * op.size)} & {MASK:#x}")
        return lines

    def store(self, pc: int, instruction: Instruction, op: Op) -> list[str]:
        bits = 8 * op.size
        if op.from_register:
            value = as_unsigned(f"r{instruction.src}", bits)
        else:
            value = str(instruction.immediate & _mask(bits))
        return [self._write(pc, instruction.dst, instruction.offset, op.size, value)]

    def atomic(self, pc: int, instruction: Instruction, op: Op) -> list[str]:
        place = (pc, instruction.dst, instruction.offset, op.size)
        new = _formula(op, "old", as_unsigned(f"r{instruction.src}", op.bits))
        lines = [f"old = {self._read(*place)}", self._write(*place, f"({new})")]
        if op.fetches:
            lines.append(f"r{instruction.written_registers[0]} = old")
        return lines

    def _read(self, pc: int, base: int, offset: int, size: int) -> str:
        return f"run.load({pc}, r{base}, {offset}, {size})"

    def _write(self, pc: int, base: int, offset: int, size: int, value: str) -> str:
        return f"run.store({pc}, r{base}, {offset}, {size}, {value})"


class QuickAccesses(Accesses):
    """The same, with short cuts to the function's stack, captured bytes, the packet's ends and the latest map value."""

    STACK = "stack = run.stacks[-1]"
    PACKET = "packet = run.packet; data = packet.data; start = packet.start; captured = len(data)"
    """These set the names that the short cuts use."""

    def __init__(self, layout: Layout) -> None:
        ends = {Holds.PACKET: "start", Holds.PACKET_END: "start + packet.length"}
        self._ends = {member.offset: ends[member.holds] for member in layout.members if member.holds in ends}

    def _read(self, pc: int, base: int, offset: int, size: int) -> str:
        if _is_on_stack(base, offset, size):
            return _get("stack", str(STACK_SIZE + offset), size)
        source = f"run.load_quickly({pc}, r{base}, {offset}, {size})"
        source = f"{_get('data', 'at', size)} if {_is_captured(base, offset, size)} else {source}"
        if size == 4 and offset in self._ends:
            return f"{self._ends[offset]} if r{base} == {CONTEXT_ADDRESS:#x} else {source}"
        return source

    def _write(self, pc: int, base: int, offset: int, size: int, value: str) -> str:
        if _is_on_stack(base, offset, size):
            return f"put{size}(stack, {STACK_SIZE + offset}, {value})"
        source = f"run.store_quickly({pc}, r{base}, {offset}, {size}, {value})"
        return f"put{size}(data, at, {value}) if {_is_captured(base, offset, size)} else {source}"


def _is_on_stack(base: int, offset: int, size: int) -> bool:
    return base == FRAME_POINTER and -STACK_SIZE <= offset <= -size


def _is_captured(base: int, offset: int, size: int) -> str:
    return f"(at := r{base} - start + {offset}) < captured - {size - 1} and at >= 0"


def _get(buffer: str, index: str, size: int) -> str:
    return f"{buffer}[{index}]" if size == 1 else f"get{size}({buffer}, {index})[0]"
