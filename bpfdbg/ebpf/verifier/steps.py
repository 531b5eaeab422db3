"""Instructions made ready to follow, and the encodings that Linux refuses.

It looks at some fields before it starts, and at the others only on reaching the instruction: junk in dead code passes.
"""

from typing import NamedTuple

from bpfdbg.ebpf.helpers import HELPERS
from bpfdbg.ebpf.helpers.names import NAMES
from bpfdbg.ebpf.helpers.rows import Helper, Takes
from bpfdbg.ebpf.instructions import CALL, MOVE, OPS, REGISTERS, WIDE_LOAD, Callee, Instruction, Kind, Op, Wide
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.numbers import WIDTHS, BitWidth
from bpfdbg.ebpf.verifier.refusals import RefusalError, UnmodelledError
from bpfdbg.ebpf.verifier.values import Scalar, known

# Encodings that Linux has and the instruction table lacks.
_NARROW_ATOMICS = (0xD3, 0xCB)
_ORDERED_ACCESSES = (0x100, 0x110)
_ARENA_CAST = 1

_FIRST_ROWS = {op.code: op for op in reversed(OPS)}
_FIRST_ROWS |= {code: Op(code, Kind.ATOMIC, from_register=True) for code in _NARROW_ATOMICS}
"""For an instruction that matches no row: one with its code, which tells at least where control goes."""


class WalkStep(NamedTuple):
    pc: int
    op: Op
    dst: int
    src: int
    offset: int
    immediate: int
    operand: Scalar
    """The immediate as a value."""
    width: BitWidth
    following: int
    target: int
    flaw: Exception | None
    """What to raise on reaching it."""

    @property
    def is_jump(self) -> bool:
        return self.op.kind in (Kind.JUMP, Kind.BRANCH, Kind.MAY_JUMP)

    @property
    def successors(self) -> tuple[int, ...]:
        """Within the function, and in the order in which Linux looks at them."""
        if self.op.kind is Kind.EXIT:
            return ()
        if self.op.kind is Kind.JUMP:
            return (self.target,)
        return (self.following, self.target) if self.is_jump else (self.following,)

    @property
    def names_function(self) -> bool:
        """It calls one, or takes its address."""
        return (self.op.code, self.src) in ((CALL, Callee.FUNCTION), (WIDE_LOAD, Wide.FUNCTION))

    @property
    def calls_helper(self) -> bool:
        return self.op.kind is Kind.CALL and self.src == Callee.HELPER

    @property
    def helper(self) -> Helper | None:
        """The row of the helper that it calls, if that has one."""
        return HELPERS.get(self.immediate) if self.calls_helper else None

    @property
    def helper_name(self) -> str:
        """Empty if it calls none."""
        return NAMES.get(self.immediate, str(self.immediate)) if self.calls_helper else ""

    @property
    def calls_back(self) -> bool:
        """It calls a helper that runs a function of the program."""
        helper = self.helper
        return helper is not None and any(argument.takes is Takes.CALLBACK for argument in helper.arguments)


def prepared(instruction: Instruction, pc: int) -> WalkStep:
    op = instruction.op or _FIRST_ROWS.get(instruction.code)
    if op is None:
        raise RefusalError(Cause.OTHER, f"{instruction.code:#04x} is not an opcode", pc=pc)
    if op.kind is Kind.LOAD and instruction.immediate:
        raise _reserved("immediate", pc)
    return WalkStep(
        pc,
        op,
        instruction.dst,
        instruction.src,
        instruction.offset,
        instruction.immediate,
        operand=known(instruction.immediate),
        width=WIDTHS[op.bits],
        following=pc + instruction.slots,
        target=instruction.target(pc),
        flaw=_flaw(instruction, op),
    )


def _flaw(instruction: Instruction, op: Op) -> Exception | None:
    if instruction.op is None:
        if op.kind is Kind.ATOMIC and instruction.immediate in _ORDERED_ACCESSES:
            return UnmodelledError("load-acquire and store-release instructions")
        if instruction.code == MOVE and instruction.offset == _ARENA_CAST:
            return UnmodelledError("arenas")
        return RefusalError(Cause.OTHER, f"opcode {op.code:#04x} has no form with this offset and immediate")
    for field in _unused_fields(op):
        if getattr(instruction, field):
            return _reserved(field)
    if op.kind is Kind.CALL and instruction.src not in tuple(Callee):
        return _reserved("src")
    highest = instruction.dst if op.kind is Kind.WIDE_LOAD else max(instruction.dst, instruction.src)
    if highest >= REGISTERS:
        return RefusalError(Cause.OTHER, f"there is no register r{highest}")
    if op.kind is Kind.COMPUTE and not op.from_register:
        if op.operator in ("/", "%") and instruction.immediate == 0:
            return RefusalError(Cause.OTHER, "this divides by the constant 0")
        if op.operator in ("<<", ">>") and not 0 <= instruction.immediate < op.bits:
            return RefusalError(Cause.OTHER, f"this shifts {op.bits} bits by {instruction.immediate}")
    return None


def _unused_fields(op: Op) -> tuple[str, ...]:
    other_operand = "immediate" if op.from_register else "src"
    match op.kind:
        case Kind.COMPUTE if op.operator == "neg":
            return "src", "immediate"
        case Kind.COMPUTE | Kind.BRANCH | Kind.STORE:
            return (other_operand,)
        case Kind.SWAP:
            return "src", "offset"
        case Kind.WIDE_LOAD:
            return ("offset",)
        case Kind.PACKET_LOAD:
            return ("dst", "offset") if op.from_register else ("dst", "src", "offset")
        case Kind.JUMP:
            return "dst", "src", "immediate" if op.bits == 64 else "offset"
        case Kind.MAY_JUMP | Kind.EXIT:
            return "dst", "src", "immediate"
        case Kind.CALL:
            return "dst", "offset"
    return ()


def _reserved(field: str, pc: int | None = None) -> RefusalError:
    return RefusalError(Cause.OTHER, f"this instruction does not use its {field} field, which must be 0", pc=pc)
