"""A trial packet, on which a path's terms can be worked out, and which can be changed to give a term a value.

This only proposes packets. Whether one really goes that way is for the interpreter to say.
"""

import operator
import random
from collections.abc import Callable
from typing import Literal

from bpfdbg.ebpf.instructions import MIRRORED, Kind, Op
from bpfdbg.ebpf.integers import to_signed, to_unsigned
from bpfdbg.ebpf.verifier.history import PassedTest
from bpfdbg.ebpf.verifier.numbers import WIDTHS
from bpfdbg.ebpf.verifier.terms import COPIERS, Making, PathTerm
from bpfdbg.ebpf.verifier.tnums import ALL
from bpfdbg.ebpf.verifier.values import Pointer, Region
from bpfdbg.text.tree import COMPARISONS

MIN_LENGTH, MAX_LENGTH = 14, 0xFFFF
START = 1 << 24
"""The address that a packet is given."""
_FAILED = ALL
"""What a helper returns: -1."""
_TERMS_PER_AIM = 200
_LENGTH_WEIGHT = 9
"""How much likelier a test is mended by the packet's length than by its bytes."""
_MARGINS = (0, 0, 0, 0, 0, 3, 15)
"""By how much a mended test passes: mostly just so."""

_OPERATIONS: dict[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "<<": lambda left, right: left << right % 64,
    ">>": lambda left, right: left >> right % 64,
    "/": lambda left, right: left // right if right else 0,
    "%": lambda left, right: left % right if right else left,
    "neg": lambda left, right: -left,
}
_RELATIONS: dict[str, Callable[[int, int], object]] = {
    **COMPARISONS,
    "&": operator.and_,
    "!&": lambda left, right: not left & right,
}


def _swapped(number: int, op: Op) -> int:
    return int.from_bytes(number.to_bytes(8, "little")[: op.size], "little" if op.operator == "le" else "big")


def _as_loaded(number: int, op: Op) -> int:
    bits = 8 * op.size
    return to_signed(number, bits) & ALL if op.signed else to_unsigned(number, bits)


def _order(op: Op) -> Literal["big", "little"]:
    return "big" if op.kind is Kind.PACKET_LOAD else "little"


class Trial:
    def __init__(self, chance: random.Random) -> None:
        self._chance = chance
        self._bytes = bytearray(MAX_LENGTH + 8)
        self.length = MIN_LENGTH
        self._values: dict[PathTerm, int | None] = {}
        self._effort = 0

    @property
    def packet(self) -> bytes:
        return bytes(self._bytes[: self.length])

    def value(self, term: PathTerm) -> int | None:
        """None if the packet does not decide it."""
        if term not in self._values:
            self._values[term] = self._worked_out(term)
        return self._values[term]

    def _worked_out(self, term: PathTerm) -> int | None:
        if term.is_constant:
            return term.number
        if term.is_packet_length:
            return self.length
        if term.making is Making.CONTEXT_READ and isinstance(term.value, Pointer):
            return START + self.length if term.value.region is Region.PACKET_END else START
        if term.helper in COPIERS:
            end = self._copy_end(term)
            if end is None:
                return None
            return 0 if end <= self.length else _FAILED
        if term.step and term.making in (Making.PACKET_READ, Making.PACKET_COPY):
            offset = self._offset(term)
            return None if offset is None else _as_loaded(self._read(offset, term.step.op), term.step.op)
        if term.step and term.making in (Making.OPERATION, Making.CUT):
            return self._computed(term, term.step.op)
        return None

    def _read(self, offset: int, op: Op) -> int:
        return int.from_bytes(self._bytes[offset : offset + op.size], _order(op))

    def _computed(self, term: PathTerm, op: Op) -> int | None:
        left = self.value(term.operands[0])
        right = self.value(term.operands[-1])
        if left is None or right is None:
            return None
        if op.kind is Kind.SWAP:
            return _swapped(left, op)
        width = WIDTHS[op.bits]
        if op.operator == "=" or term.making is Making.CUT:
            return (_as_loaded(left, op) if op.size else left) & width.ones
        left = width.signed(left) if op.signed else left & width.ones
        return _OPERATIONS[op.operator](left, right & width.ones) & width.ones

    def _copy_end(self, call: PathTerm) -> int | None:
        offset, size = self.value(call.operands[1]), self.value(call.operands[3])
        return None if offset is None or size is None else offset + size

    def _offset(self, read: PathTerm) -> int | None:
        base = self.value(read.operands[0])
        if base is None or read.step is None:
            return None
        offset = base + read.number if read.making is Making.PACKET_COPY else base - START + read.step.offset
        return offset if 0 <= offset < MAX_LENGTH else None

    def fails(self, test: PassedTest) -> bool:
        left = self.value(test.left)
        right = self.value(test.right)
        width = test.step.width
        if left is None or right is None:
            return False
        if test.step.op.signed:
            return not _RELATIONS[test.operator](width.signed(left), width.signed(right))
        return not _RELATIONS[test.operator](left & width.ones, right & width.ones)

    def mend(self, test: PassedTest) -> None:
        """Changes the packet so that the test is likelier to hold."""
        changed = self._side_to_change(test)
        if changed is test.left:
            other, relation = test.right, test.operator
        else:
            other, relation = test.left, MIRRORED[test.operator]
        value = self.value(other) or 0
        if relation in ("&", "!&"):
            self.aim(changed, value if relation == "&" else 0, mask=value)
        else:
            self.aim(changed, self._number_that_is(relation, value), test.step.width.ones)

    def _side_to_change(self, test: PassedTest) -> PathTerm:
        sides = [side for side in (test.left, test.right) if not side.is_constant] or [test.left]
        weights = [_LENGTH_WEIGHT if side.making is Making.CONTEXT_READ else 1 for side in sides]
        return self._chance.choices(sides, weights)[0]

    def _number_that_is(self, relation: str, other: int) -> int:
        if relation == "==":
            return other
        if relation == "!=":
            return self._chance.choice([other + 1, other - 1, ~other, self._chance.getrandbits(64)])
        margin = self._chance.choice(_MARGINS)
        if relation in ("<", ">"):
            margin += 1
        return other + margin if relation in (">", ">=") else other - margin

    def aim(self, term: PathTerm, goal: int, mask: int = ALL) -> None:
        """Tries to give the term those bits."""
        self._effort = _TERMS_PER_AIM
        self._aim(term, goal & ALL, mask)
        self._values = {}

    def _aim(self, term: PathTerm, goal: int, mask: int) -> None:
        self._effort -= 1
        if term.step is None or term.is_constant or self._effort < 0:
            return
        op = term.step.op
        if term.is_packet_length:
            self._resize(goal)
        elif isinstance(term.value, Pointer) and term.value.region is Region.PACKET_END:
            self._resize(goal - START)
        elif term.making is Making.RESULT and self.value(term) is not None:
            end = self._copy_end(term) or 0
            self._resize(end - 1 if goal else end)
        elif term.making in (Making.PACKET_READ, Making.PACKET_COPY):
            self._write(term, op, goal, mask)
        elif term.making is Making.OPERATION and op.kind is Kind.SWAP:
            self._aim(term.operands[0], _swapped(goal, op), _swapped(mask, op))
        elif term.making is Making.CUT or term.operator == "=":
            self._aim(term.operands[0], goal, mask)
        elif term.operator == "neg":
            self._aim(term.operands[0], -goal & ALL, mask)
        elif term.making is Making.OPERATION:
            self._aim_operands(term, op, goal, mask)

    def _aim_operands(self, term: PathTerm, op: Op, goal: int, mask: int) -> None:
        """Undoes the operation, roughly, for one operand that is not a constant."""
        free = [index for index in (0, 1) if not term.operands[index].is_constant]
        if op.operator == "|" and len(free) == 2:
            for operand in term.operands:
                self._aim(operand, goal, mask)
            return
        index = self._chance.choice(free or [0])
        other = self.value(term.operands[1 - index]) or 0
        count = other % 64
        goals = {
            "+": (goal - other, mask),
            "-": (other - goal if index else goal + other, mask),
            "*": (goal // (other or 1), mask),
            "/": (goal * other, mask),
            "^": (goal ^ other, mask),
            "&": (goal, mask & other),
            "|": (goal, mask & ~other),
            "<<": (goal >> count, mask >> count),
            ">>": (goal << count, mask << count),
        }
        goal, mask = goals.get(op.operator, (goal, mask))
        self._aim(term.operands[index], goal & ALL, mask & ALL)

    def _resize(self, length: int) -> None:
        self.length = min(max(length, 1), MAX_LENGTH)

    def _write(self, read: PathTerm, op: Op, goal: int, mask: int) -> None:
        offset = self._offset(read)
        if offset is None:
            return
        number = (self._read(offset, op) & ~mask) | (goal & mask)
        self._bytes[offset : offset + op.size] = to_unsigned(number, 8 * op.size).to_bytes(op.size, _order(op))
        if read.making is Making.PACKET_COPY:
            self.length = max(self.length, offset + op.size)
