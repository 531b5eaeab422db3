"""llvmlite's builder as an `Algebra`, with the few phrases that the code generators say all the time."""

import sys
from collections.abc import Mapping
from typing import Any, TypeAlias

from llvmlite import ir

from bpfdbg.machine.algebra import Truth, Value

Block: TypeAlias = Any

BIT = ir.IntType(1)
BYTE = ir.IntType(8)
WORD = ir.IntType(32)
LONG = ir.IntType(64)

_HOST_ORDER = "<" if sys.byteorder == "little" else ">"
_RARELY = [1, 1000]
_TO_READ_SOON = (WORD(0), WORD(3), WORD(1))  # to be read, into the nearest cache, as data
_SIGNLESS = {"+": "add", "-": "sub", "*": "mul", "&": "and_", "|": "or_", "^": "xor", "<<": "shl"}
_UNSIGNED = {**_SIGNLESS, "/": "udiv", "%": "urem", ">>": "lshr"}
_SIGNED = {**_SIGNLESS, ">>": "ashr"}


class Builder(ir.IRBuilder):  # type: ignore[misc]
    # Arithmetic and logic

    def constant(self, value: int, bits: int) -> Value:
        return ir.IntType(bits)(value)

    def resized(self, value: Value, bits: int, signed: bool = False) -> Value:
        wanted = ir.IntType(bits)
        if value.type.width > bits:
            return self.trunc(value, wanted)
        return self.sext(value, wanted) if signed else self.zext(value, wanted)

    def calculate(self, left: Value, operator: str, right: Value, signed: bool = False) -> Value:
        if signed and operator in ("/", "%"):
            return self._signed_division(left, operator, right)
        instructions = _SIGNED if signed else _UNSIGNED
        return getattr(self, instructions[operator])(left, right)

    def _signed_division(self, left: Value, operator: str, right: Value) -> Value:
        """The processor traps on the lowest number over -1, so it is given the negated number over 1."""
        by_minus_one = self.test(right, "==", -1)
        dividend = self.select(by_minus_one, self.neg(left), left)
        divisor = self.select(by_minus_one, right.type(1), right)
        return self.sdiv(dividend, divisor) if operator == "/" else self.srem(dividend, divisor)

    def plus(self, value: Value, amount: int) -> Value:
        return self.add(value, value.type(amount))

    def masked(self, value: Value, mask: int) -> Value:
        return self.and_(value, value.type(mask))

    def smaller(self, one: Value, other: Value) -> Value:
        return self.select(self.test(one, "<", other), one, other)

    def test(self, left: Value, comparison: str, right: Value | int, signed: bool = False) -> Truth:
        if isinstance(right, int):
            right = left.type(right)
        compare = self.icmp_signed if signed else self.icmp_unsigned
        return compare(comparison, left, right)

    def is_one_of(self, value: Value, choices: tuple[int, ...]) -> Truth:
        found = BIT(0)
        for choice in choices:
            found = self.or_(found, self.test(value, "==", choice))
        return found

    def looked_up(self, key: Value, table: Mapping[int, int], otherwise: Value) -> Value:
        found = otherwise
        for each, value in table.items():
            found = self.select(self.test(key, "==", each), otherwise.type(value), found)
        return found

    def at_least(self, value: Value, least: Value) -> Truth:
        return self.test(self.resized(value, 64), ">=", self.resized(least, 64))

    def negated(self, truth: Truth) -> Truth:
        return self.not_(truth)

    def both(self, one: Truth, other: Truth) -> Truth:
        return self.and_(one, other)

    # Control

    def new_block(self, name: str = "") -> Block:
        return self.function.append_basic_block(name)

    def leave_if(self, condition: Truth, target: Block) -> None:
        """Go to `target` in the rare case that the condition holds, and otherwise on from here."""
        onward = self.new_block()
        self.cbranch(condition, target, onward).set_weights(_RARELY)
        self.position_at_end(onward)

    def go_if(self, condition: Truth, target: Block) -> None:
        """The same, for a case that is not rare."""
        onward = self.new_block()
        self.cbranch(condition, target, onward)
        self.position_at_end(onward)

    def begin_case(self, switch: Any, value: int) -> None:
        block = self.new_block()
        switch.add_case(value, block)
        self.position_at_end(block)

    # Memory

    def variable(self, initial: Value) -> Value:
        """A mutable local, set here. LLVM turns it into registers."""
        here = self.block
        self.position_at_start(self.function.entry_basic_block)
        slot = self.alloca(initial.type)
        self.position_at_end(here)
        self.store(initial, slot)
        return slot

    def increase(self, slot: Value, amount: Value) -> None:
        self.store(self.add(self.load(slot), amount), slot)

    def at(self, pointer: Value, offset: Value | int) -> Value:
        return self.gep(pointer, [LONG(offset) if isinstance(offset, int) else offset])

    def read(self, pointer: Value, offset: Value | int, size: int, order: str = ">") -> Value:
        """An unsigned number of `size` bytes at any alignment, widened to 64 bits. The caller has checked bounds."""
        value = self.load(self._sized(pointer, offset, size), align=1)
        if size > 1 and order != _HOST_ORDER:
            value = self.bswap(value)
        return self.resized(value, 64)

    def write(self, pointer: Value, offset: Value | int, size: int, value: Value, order: str = ">") -> None:
        """Stores the low `size` bytes of the value."""
        value = self.resized(value, 8 * size)
        if size > 1 and order != _HOST_ORDER:
            value = self.bswap(value)
        self.store(value, self._sized(pointer, offset, size), align=1)

    def copy_bytes(self, target: Value, source: Value, size: Value) -> None:
        """The two do not overlap."""
        copy = self.module.declare_intrinsic("llvm.memcpy", [target.type, source.type, LONG])
        self.call(copy, [target, source, size, BIT(0)])

    def prefetch(self, pointer: Value) -> None:
        """A hint that the memory there will be read. It is no access, so any address will do."""
        signature = ir.FunctionType(ir.VoidType(), [pointer.type, WORD, WORD, WORD])
        hint = self.module.declare_intrinsic("llvm.prefetch", [pointer.type], signature)
        self.call(hint, [pointer, *_TO_READ_SOON])

    def _sized(self, pointer: Value, offset: Value | int, size: int) -> Value:
        return self.bitcast(self.at(pointer, offset), ir.IntType(8 * size).as_pointer())
