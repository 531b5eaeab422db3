"""The instruction table of RFC 9669. The interpreter, the verifier, the assembler and the listing all read it.

An instruction fills one 8-byte slot, but for the wide load, which fills two. A pc counts slots.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, IntEnum, auto
from typing import NamedTuple

SLOT_SIZE = 8
REGISTERS = 11
FRAME_POINTER = 10
ARGUMENTS = range(1, 6)
"""The registers that pass them, and that a call clobbers."""
CALLEE_SAVED = range(6, 10)
"""The registers that keep their values over a call."""
STACK_SIZE = 512
MAX_FRAMES = 8
MAX_TAIL_CALLS = 33
MAX_INSTRUCTIONS = 1_000_000
OFFSETS = range(-0x8000, 0x8000)
"""What an instruction's offset can be."""

ORDERINGS = ("<", "<=", ">", ">=")
OPPOSITE = {"==": "!=", "!=": "==", "<": ">=", ">=": "<", ">": "<=", "<=": ">", "&": "!&", "!&": "&"}
"""What holds where a test fails. "!&" says that two numbers share no bit."""
MIRRORED = {"==": "==", "!=": "!=", "<": ">", ">": "<", "<=": ">=", ">=": "<=", "&": "&", "!&": "!&"}
"""What holds with the sides swapped."""

_SLOT = struct.Struct("<BBhi")


class Kind(Enum):
    COMPUTE = auto()  # dst = dst operator operand; "=" moves and "neg" negates
    SWAP = auto()  # dst = its low `size` bytes, reversed unless the operator is "le"
    WIDE_LOAD = auto()  # dst = the 64 bits of two slots, or what they name: see Wide
    LOAD = auto()  # dst = `size` bytes at src + offset
    STORE = auto()  # `size` bytes at dst + offset = operand
    ATOMIC = auto()  # `size` bytes at dst + offset = those bytes operator src
    PACKET_LOAD = auto()  # r0 = `size` big-endian packet bytes at the immediate, plus src if it has a register
    JUMP = auto()
    BRANCH = auto()  # jump if dst operator operand
    MAY_JUMP = auto()  # Linux's may_goto, which jumps once a loop's budget is spent
    CALL = auto()  # see Callee
    EXIT = auto()


WRITES_DST = (Kind.COMPUTE, Kind.SWAP, Kind.WIDE_LOAD, Kind.LOAD)


class Wide(IntEnum):
    """What the src field of a wide load says of its immediates."""

    NUMBER = 0
    MAP = 1  # the map with that descriptor
    MAP_VALUE = 2  # that map's first value, plus the second slot's immediate
    KERNEL_VARIABLE = 3
    FUNCTION = 4  # the function that many slots after the next
    MAP_BY_INDEX = 5
    MAP_VALUE_BY_INDEX = 6


class Callee(IntEnum):
    """What the src field of a call says of its immediate."""

    HELPER = 0
    FUNCTION = 1  # the function that many slots after the next
    KERNEL_FUNCTION = 2


class Op(NamedTuple):
    code: int
    kind: Kind
    operator: str = ""
    """As C spells it. The others are "neg", "le", "be", "bswap", "xchg" and "cmpxchg"."""
    bits: int = 64
    """The width that it computes or compares in."""
    from_register: bool = False
    """The operand is src, not the immediate."""
    signed: bool = False
    size: int = 0
    """The bytes that it reads, writes, swaps or sign-extends."""
    fetches: bool = False
    """An atomic that gives back the old value: in r0 for cmpxchg, else in src."""
    offset: int | None = None
    """Where several rows share a code, the offset that picks this one."""
    immediate: int | None = None
    """Where several rows share a code, the immediate that picks this one."""


class Instruction(NamedTuple):
    """One slot. The offset and the immediate are signed."""

    code: int
    dst: int = 0
    src: int = 0
    offset: int = 0
    immediate: int = 0

    @property
    def op(self) -> Op | None:
        """Its row in the table; None for an undefined instruction, and for the second slot of a wide load."""
        for op in _BY_CODE.get(self.code, ()):
            if op.offset in (None, self.offset) and op.immediate in (None, self.immediate):
                return op
        return None

    @property
    def slots(self) -> int:
        return 2 if self.code == WIDE_LOAD else 1

    def target(self, pc: int) -> int:
        """Where it jumps to, or the function that it calls or takes the address of."""
        skip = self.immediate if self.code in (LONG_JUMP, CALL, WIDE_LOAD) else self.offset
        return pc + 1 + skip

    @property
    def calls_helper(self) -> bool:
        """The immediate is then the helper's number."""
        return self.code == CALL and self.src == Callee.HELPER

    @property
    def names_function(self) -> bool:
        """It calls the function at its `target`, or takes that function's address."""
        return (self.code, self.src) in ((CALL, Callee.FUNCTION), (WIDE_LOAD, Wide.FUNCTION))

    @property
    def highest_register(self) -> int:
        """Of those that its fields name. The fields have room for registers that do not exist."""
        op = self.op
        names_src = op is not None and (op.from_register or op.kind is Kind.LOAD)
        return max(self.dst, self.src) if names_src else self.dst

    @property
    def written_registers(self) -> tuple[int, ...]:
        """Those that a call clobbers count too."""
        op = self.op
        if op is None:
            return ()
        if op.kind in WRITES_DST:
            return (self.dst,)
        if op.kind in (Kind.CALL, Kind.PACKET_LOAD):
            return (0, *ARGUMENTS)
        if op.fetches:
            return (0,) if op.operator == "cmpxchg" else (self.src,)
        return ()

    @property
    def loads_map(self) -> bool:
        """The map itself, not a value in it."""
        return self.code == WIDE_LOAD and self.src in (Wide.MAP, Wide.MAP_BY_INDEX)

    def descriptor(self, declared: Sequence[int]) -> int:
        """Of the map that a wide load names, given the program's descriptors in order."""
        is_index = self.src in (Wide.MAP_BY_INDEX, Wide.MAP_VALUE_BY_INDEX)
        return declared[self.immediate] if is_index and 0 <= self.immediate < len(declared) else self.immediate

    def successors(self, pc: int) -> tuple[int, ...]:
        """Where control can go within the function: (true, false) for a branch, and nowhere after an exit."""
        op = self.op
        if op is None or op.kind is Kind.EXIT:
            return ()
        if op.kind is Kind.JUMP:
            return (self.target(pc),)
        if op.kind in (Kind.BRANCH, Kind.MAY_JUMP):
            return (self.target(pc), pc + 1)
        return (pc + self.slots,)


WIDE_LOAD, JUMP, LONG_JUMP, CALL, EXIT = 0x18, 0x05, 0x06, 0x85, 0x95
MOVE = 0xBF
"""The code of `dst = src` in 64 bits."""

_FROM_REGISTER = 0x08
_SIZES = {0x10: 1, 0x08: 2, 0x00: 4, 0x18: 8}
_ARITHMETIC = {0x00: "+", 0x10: "-", 0x20: "*", 0x40: "|", 0x50: "&", 0x60: "<<", 0x70: ">>", 0xA0: "^"}
_DIVISIONS = {0x30: "/", 0x90: "%"}
_UNSIGNED_TESTS = {0x10: "==", 0x20: ">", 0x30: ">=", 0x40: "&", 0x50: "!=", 0xA0: "<", 0xB0: "<="}
_SIGNED_TESTS = {0x60: ">", 0x70: ">=", 0xC0: "<", 0xD0: "<="}
_ATOMICS = {0x00: "+", 0x40: "|", 0x50: "&", 0xA0: "^"}


def _with_both_operands(op: Op) -> tuple[Op, Op]:
    return op, op._replace(code=op.code | _FROM_REGISTER, from_register=True)


def _arithmetic(family: int, bits: int) -> Iterator[Op]:
    def row(code: int, operator: str, signed: bool = False, offset: int = 0) -> Op:
        return Op(family | code, Kind.COMPUTE, operator, bits, signed=signed, offset=offset)

    for code, operator in _ARITHMETIC.items():
        yield from _with_both_operands(row(code, operator))
    for code, operator in _DIVISIONS.items():
        yield from _with_both_operands(row(code, operator))
        yield from _with_both_operands(row(code, operator, signed=True, offset=1))
    yield from _with_both_operands(row(0xC0, ">>", signed=True))
    yield from _with_both_operands(row(0xB0, "="))
    yield row(0x80, "neg")
    for size in (1, 2, 4):
        if 8 * size < bits:
            yield row(0xB8, "=", signed=True, offset=8 * size)._replace(from_register=True, size=size)


def _swaps() -> Iterator[Op]:
    for code, operator in ((0xD4, "le"), (0xDC, "be"), (0xD7, "bswap")):
        for size in (2, 4, 8):
            yield Op(code, Kind.SWAP, operator, size=size, immediate=8 * size)


def _branches(family: int, bits: int) -> Iterator[Op]:
    for code, operator in (_UNSIGNED_TESTS | _SIGNED_TESTS).items():
        yield from _with_both_operands(Op(family | code, Kind.BRANCH, operator, bits, signed=code in _SIGNED_TESTS))


def _accesses() -> Iterator[Op]:
    for code, size in _SIZES.items():
        yield Op(0x61 | code, Kind.LOAD, size=size)
        yield Op(0x62 | code, Kind.STORE, size=size)
        yield Op(0x63 | code, Kind.STORE, size=size, from_register=True)
        if size < 8:
            yield Op(0x81 | code, Kind.LOAD, size=size, signed=True)
            yield Op(0x20 | code, Kind.PACKET_LOAD, size=size)
            yield Op(0x40 | code, Kind.PACKET_LOAD, size=size, from_register=True)


def _atomics(code: int, size: int) -> Iterator[Op]:
    plain = Op(code, Kind.ATOMIC, bits=8 * size, from_register=True, size=size)
    for immediate, operator in _ATOMICS.items():
        yield plain._replace(operator=operator, immediate=immediate)
        yield plain._replace(operator=operator, immediate=immediate | 1, fetches=True)
    yield plain._replace(operator="xchg", immediate=0xE1, fetches=True)
    yield plain._replace(operator="cmpxchg", immediate=0xF1, fetches=True)


OPS = (
    *_arithmetic(0x07, 64),
    *_arithmetic(0x04, 32),
    *_swaps(),
    Op(WIDE_LOAD, Kind.WIDE_LOAD),
    *_accesses(),
    *_atomics(0xC3, 4),
    *_atomics(0xDB, 8),
    Op(JUMP, Kind.JUMP),
    Op(LONG_JUMP, Kind.JUMP, bits=32),
    *_branches(0x05, 64),
    *_branches(0x06, 32),
    Op(0xE5, Kind.MAY_JUMP),
    Op(CALL, Kind.CALL),
    Op(EXIT, Kind.EXIT),
)
_BY_CODE = {code: [op for op in OPS if op.code == code] for code in {op.code for op in OPS}}


def decode(content: bytes) -> tuple[Instruction, ...]:
    """Little-endian slots. The length must be a multiple of 8."""
    return tuple(
        Instruction(code, registers & 15, registers >> 4, offset, immediate)
        for code, registers, offset, immediate in _SLOT.iter_unpack(content)
    )


def encode(instructions: Iterable[Instruction]) -> bytes:
    return b"".join(
        _SLOT.pack(code, dst | src << 4, offset, immediate) for code, dst, src, offset, immediate in instructions
    )


def starts(instructions: Sequence[Instruction]) -> Iterator[int]:
    """Every pc but the second slots of wide loads."""
    pc = 0
    while pc < len(instructions):
        yield pc
        pc += instructions[pc].slots


def wide_number(first: Instruction, second: Instruction) -> int:
    """The unsigned 64 bits that the two slots of a wide load hold."""
    return first.immediate & 0xFFFFFFFF | (second.immediate & 0xFFFFFFFF) << 32
