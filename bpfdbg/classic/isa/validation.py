"""Would the engine load this program? If not, which instruction breaks which rule."""

from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.classic.isa.dialects import DIALECTS, Dialect
from bpfdbg.classic.isa.extensions import EXTENSION_BASE, EXTENSIONS
from bpfdbg.classic.isa.opcodes import DIVISIONS, JA, OPS, SCRATCH_WORDS, SHIFTS, ClassicOp, Effect, Operand, signed
from bpfdbg.classic.isa.program import MAX_SKIP, Instruction, Program
from bpfdbg.classic.isa.translation import LONGEST_JUMP, overlong_jumps

_STORES = (Effect.STORE_A, Effect.STORE_X)
_JUMPS = (Effect.JUMP, Effect.BRANCH)
_OPERATION_AND_CLASS = 0xF7
"""The bits of a jump's code that even a loose validator reads."""
_SCRATCH_CODES = {code for code, op in OPS.items() if op.operand is Operand.SCRATCH}


class Refusal(NamedTuple):
    pc: int | None
    """None when the rule is about the program as a whole."""
    rule: str
    remedy: str

    @classmethod
    def too_long(cls, count: int, limit: int) -> "Refusal":
        return cls(None, f"it has {count} instructions and the limit is {limit}", "shorten it")


def refusal(program: Program, dialect: Dialect) -> Refusal | None:
    """The first rule that the program breaks."""
    if program.joints:
        dialect = dialect._replace(max_instructions=None)
    return next(_refusals(program.instructions, dialect), None)


def accepting_dialects(program: Program) -> list[str]:
    return [name for name, dialect in DIALECTS.items() if refusal(program, dialect) is None]


def _refusals(instructions: tuple[Instruction, ...], dialect: Dialect) -> Iterator[Refusal]:
    """Each check relies on those before it having passed, so only the first refusal may be taken."""
    count = len(instructions)
    limit = dialect.max_instructions
    if not count:
        if not dialect.accepts_empty:
            yield Refusal(None, "the program is empty", "add a `ret`")
        return
    if limit and count > limit:
        yield Refusal.too_long(count, limit)
    for pc, instruction in _worth_checking(instructions):
        op = _checked_as(instruction.code, dialect)
        if op is None:
            rule = f"{_described(instruction)} is not one of its instructions"
            yield Refusal(pc, rule, "use another instruction")
            continue
        broken = _operand_rule(op, instruction.k, dialect) or _jump_rule(op, instruction, pc, count, dialect)
        if broken:
            yield Refusal(pc, *broken)
        elif pc == count - 1 and op.effect is not Effect.RETURN:
            yield Refusal(pc, "the last instruction must be a return", "end the program with `ret`")
    if dialect.checks_scratch_reads and any(each.code in _SCRATCH_CODES for each in instructions):
        for pc in unwritten_reads(instructions):
            slot = f"M[{instructions[pc].k}]"
            surprise = "the check also follows a `ret` into the next instruction"
            rule = f"{slot} may be read before it is written ({surprise})"
            yield Refusal(pc, rule, f"store to {slot} at the top of the program")
    if dialect.extensions:
        for pc, distance in overlong_jumps(instructions):
            rule = f"translated to eBPF it skips {distance} instructions, and the limit is {LONGEST_JUMP}"
            yield Refusal(pc, rule, "get there in two jumps")


def _worth_checking(instructions: tuple[Instruction, ...]) -> Iterator[tuple[int, Instruction]]:
    """An instruction that has passed once passes again, unless it is a `ja` or so late that it may branch out."""
    passed = set()
    late = len(instructions) - 1 - MAX_SKIP
    for pc, instruction in enumerate(instructions):
        if pc >= late or instruction not in passed:
            yield pc, instruction
            if instruction.code & _OPERATION_AND_CLASS != JA:
                passed.add(instruction)


def _described(instruction: Instruction) -> str:
    code = f"{instruction.code:#04x}"
    if instruction.op is None:
        return code
    return f"this form of `{instruction.op.mnemonic}` (opcode {code})"


def _checked_as(code: int, dialect: Dialect) -> ClassicOp | None:
    """The instruction whose rules the validator applies to this code."""
    if code in dialect.codes:
        return OPS[code]
    if dialect.undefined_codes == "refused":
        return None
    # Loose validators read the class, and the mode or operation bits where the class has them.
    match code & 7:
        case 0 | 1:  # loads
            candidates = (code & 0xE0, code & 0xE0 | 0x11)
        case 4 | 5:  # arithmetic and jumps
            candidates = (code & 0xFF, code & _OPERATION_AND_CLASS)
        case other:
            candidates = (other, other)
    return next((OPS[candidate] for candidate in candidates if candidate in dialect.codes), None)


def _operand_rule(op: ClassicOp, k: int, dialect: Dialect) -> tuple[str, str] | None:
    if op.size:
        return _offset_rule(op, k, dialect)
    if op.code in _SCRATCH_CODES and k >= SCRATCH_WORDS:
        return f"there is no M[{k}]", "use M[0] to M[15]"
    if op.operator in DIVISIONS and op.operand is Operand.K and k == 0:
        return "it divides by the constant 0", "use another divisor"
    if op.operator in SHIFTS and op.operand is Operand.K and k >= 32 and dialect.checks_constant_shifts:
        return f"it shifts by {k}", "shift by 31 at most"
    return None


def _offset_rule(op: ClassicOp, k: int, dialect: Dialect) -> tuple[str, str] | None:
    if dialect.record_size and (k % 4 or k >= dialect.record_size):
        remedy = f"use a multiple of 4 below {dialect.record_size}"
        return f"offset {signed(k)} is not a word of struct seccomp_data", remedy
    if dialect.offset_limit and k >= dialect.offset_limit:
        return f"offset {signed(k)} is outside any packet buffer", f"use 0 to {dialect.offset_limit - 1}"
    if k >= EXTENSION_BASE and op.operand is Operand.ABSOLUTE and dialect.extensions and k not in EXTENSIONS:
        return f"there is no extension at SKF_AD_OFF + {k - EXTENSION_BASE}", "use a multiple of 4 up to 60"
    return None


def _jump_rule(
    op: ClassicOp, instruction: Instruction, pc: int, count: int, dialect: Dialect
) -> tuple[str, str] | None:
    if op.effect not in _JUMPS:
        return None
    if instruction.code != op.code:
        instruction = instruction._replace(code=op.code)
    for target in instruction.successors(pc):
        if target >= count:
            outside = f"it jumps to {signed(target)}, outside the program (l0 to l{count - 1})"
            return outside, "a jump's number is how many instructions it skips"
        if target <= pc and not dialect.backward_jumps:
            return f"it jumps backwards, to l{target}", "unroll the loop"
    return None


def unwritten_reads(instructions: tuple[Instruction, ...]) -> Iterator[int]:
    """The instructions that may read a scratch word before any store to it, found in one forward pass.

    Linux (check_load_and_stores) lets the set of written words flow through a `ret` into the next instruction, so it
    refuses some safe programs.
    """
    everything = frozenset(range(SCRATCH_WORDS))
    on_arrival: dict[int, frozenset[int]] = {}
    written: frozenset[int] = frozenset()
    for pc, instruction in enumerate(instructions):
        if pc in on_arrival:
            written &= on_arrival[pc]
        op = instruction.op
        if op is None:
            written = everything
        elif op.effect in _STORES:
            written |= {instruction.k}
        elif op.operand is Operand.SCRATCH and instruction.k not in written:
            yield pc
        elif op.effect in _JUMPS:
            for target in instruction.successors(pc):
                on_arrival[target] = on_arrival.get(target, everything) & written
            written = everything
