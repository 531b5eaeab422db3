"""The instruction table. The validator, the assembler, the disassembler and every engine read it.

An instruction is an effect applied to an operand. The table holds Linux's 49 opcodes and two that Linux refuses:
OpenBSD's random load, and `ret x`, which assemblers accept although no engine runs it.
"""

from enum import Enum, auto
from typing import NamedTuple

from bpfdbg.text.c.bpf_header import BPF_MEMWORDS, CLASSES, OPERATIONS, SOURCES

WORD = 0xFFFFFFFF
WORD_BITS = 32
SCRATCH_WORDS = BPF_MEMWORDS


class Effect(Enum):
    LOAD_A = auto()  # A = operand
    LOAD_X = auto()  # X = operand
    STORE_A = auto()  # M[k] = A
    STORE_X = auto()  # M[k] = X
    COMPUTE = auto()  # A = A operator operand
    JUMP = auto()  # skip k instructions
    BRANCH = auto()  # skip jt instructions if A operator operand, else jf
    RETURN = auto()  # end with the operand


class Operand(Enum):
    NONE = auto()
    K = auto()
    A = auto()
    X = auto()
    SCRATCH = auto()  # M[k]
    LENGTH = auto()  # the packet's length
    ABSOLUTE = auto()  # `size` packet bytes at k
    INDEXED = auto()  # `size` packet bytes at X + k
    HEADER_LENGTH = auto()  # four times the low nibble of the packet byte at k
    RANDOM = auto()


class ClassicOp(NamedTuple):
    code: int
    mnemonic: str
    effect: Effect
    operand: Operand
    size: int = 0
    """How many packet bytes it reads."""
    operator: str = ""
    """As C spells it; "neg" for the one unary operator."""

    @property
    def implicit(self) -> bool:
        """Whether assembly writes the mnemonic alone."""
        return self.mnemonic in ("neg", "tax", "txa")

    @property
    def uses_k(self) -> bool:
        return self.effect is Effect.JUMP or self.size > 0 or self.operand in (Operand.K, Operand.SCRATCH)


_ARITHMETIC = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "div": "/",
    "or": "|",
    "and": "&",
    "lsh": "<<",
    "rsh": ">>",
    "mod": "%",
    "xor": "^",
}
_COMPARISONS = {"jeq": "==", "jgt": ">", "jge": ">=", "jset": "&"}


def _with_k_and_x(class_name: str, effect: Effect, operators: dict[str, str]) -> list[ClassicOp]:
    ops = []
    for mnemonic, operator in operators.items():
        code = CLASSES[class_name] | OPERATIONS[mnemonic.upper()]
        ops.append(ClassicOp(code | SOURCES["K"], mnemonic, effect, Operand.K, operator=operator))
        ops.append(ClassicOp(code | SOURCES["X"], mnemonic, effect, Operand.X, operator=operator))
    return ops


_TABLE = [
    ClassicOp(0x00, "ld", Effect.LOAD_A, Operand.K),
    ClassicOp(0x20, "ld", Effect.LOAD_A, Operand.ABSOLUTE, size=4),
    ClassicOp(0x28, "ldh", Effect.LOAD_A, Operand.ABSOLUTE, size=2),
    ClassicOp(0x30, "ldb", Effect.LOAD_A, Operand.ABSOLUTE, size=1),
    ClassicOp(0x40, "ld", Effect.LOAD_A, Operand.INDEXED, size=4),
    ClassicOp(0x48, "ldh", Effect.LOAD_A, Operand.INDEXED, size=2),
    ClassicOp(0x50, "ldb", Effect.LOAD_A, Operand.INDEXED, size=1),
    ClassicOp(0x60, "ld", Effect.LOAD_A, Operand.SCRATCH),
    ClassicOp(0x80, "ld", Effect.LOAD_A, Operand.LENGTH),
    ClassicOp(0xC0, "ld", Effect.LOAD_A, Operand.RANDOM),
    ClassicOp(0x87, "txa", Effect.LOAD_A, Operand.X),
    ClassicOp(0x01, "ldx", Effect.LOAD_X, Operand.K),
    ClassicOp(0x61, "ldx", Effect.LOAD_X, Operand.SCRATCH),
    ClassicOp(0x81, "ldx", Effect.LOAD_X, Operand.LENGTH),
    ClassicOp(0xB1, "ldxb", Effect.LOAD_X, Operand.HEADER_LENGTH, size=1),
    ClassicOp(0x07, "tax", Effect.LOAD_X, Operand.A),
    ClassicOp(0x02, "st", Effect.STORE_A, Operand.SCRATCH),
    ClassicOp(0x03, "stx", Effect.STORE_X, Operand.SCRATCH),
    *_with_k_and_x("ALU", Effect.COMPUTE, _ARITHMETIC),
    ClassicOp(0x84, "neg", Effect.COMPUTE, Operand.NONE, operator="neg"),
    ClassicOp(0x05, "ja", Effect.JUMP, Operand.NONE),
    *_with_k_and_x("JMP", Effect.BRANCH, _COMPARISONS),
    ClassicOp(0x06, "ret", Effect.RETURN, Operand.K),
    ClassicOp(0x0E, "ret", Effect.RETURN, Operand.X),
    ClassicOp(0x16, "ret", Effect.RETURN, Operand.A),
]

OPS = {op.code: op for op in _TABLE}
BRANCH_CODES = frozenset(op.code for op in _TABLE if op.effect is Effect.BRANCH)

# The few that are looked for by name.
LD_K = 0x00
LD_WORD = 0x20
AND_K = 0x54
TAX = 0x07
TXA = 0x87
RET_K = 0x06
RET_A = 0x16
JA = 0x05
JEQ_K = 0x15
JEQ_X = 0x1D
JGT_K = 0x25
JGE_K = 0x35

DIVISIONS = ("/", "%")
SHIFTS = ("<<", ">>")


def signed(word: int) -> int:
    """The 32-bit word read as two's complement."""
    return word - (1 << 32) if word >> 31 else word
