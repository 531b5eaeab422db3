"""How long a classic program is once Linux has translated it to eBPF, which is what the kernel's limits count.

The figures were measured with SO_MEMINFO on x86-64 under Linux 6.18, and tests/kernel compares them with the running
kernel. Other processors and releases differ by a few instructions for each load, and JIT hardening adds more.
"""

import itertools
from collections.abc import Iterator, Sequence

from bpfdbg.classic.isa.extensions import extension_of
from bpfdbg.classic.isa.opcodes import DIVISIONS, JA, ClassicOp, Effect, Operand, signed
from bpfdbg.classic.isa.program import Instruction

LONGEST_JUMP = 32_767
"""An eBPF jump has a signed 16-bit offset."""

_HEADER_BYTES = 96
_INSTRUCTION_BYTES = 8
_PROLOGUE = 3
_PROLOGUE_FOR_LOADS = 4
_HELPER_CALL = 8
_LONGEST_TRANSLATION = 21
_EXTENSION_LENGTHS = {
    **dict.fromkeys(("mark", "queue", "rxhash", "xor_x", "vlan_tci"), 1),
    **dict.fromkeys(("proto", "type", "vlan_tpid"), 2),
    "vlan_avail": 3,
    **dict.fromkeys(("ifidx", "hatype", "nla", "nlan", "poff", "cpu", "rand"), 4),
}


def socket_charge(instructions: Sequence[Instruction]) -> int:
    """The bytes that the program takes of a socket's option memory."""
    length = _PROLOGUE + sum(map(_length, instructions))
    if any(map(_loads_bytes, instructions)):
        length += _PROLOGUE_FOR_LOADS
    return _HEADER_BYTES + _INSTRUCTION_BYTES * length


def overlong_jumps(instructions: Sequence[Instruction]) -> Iterator[tuple[int, int]]:
    """Each `ja` that cannot be translated, with its translated distance. A branch never skips enough for that."""
    starts: list[int] = []
    for pc, instruction in enumerate(instructions):
        if instruction.code == JA and instruction.k * _LONGEST_TRANSLATION > LONGEST_JUMP:
            if not starts:  # few programs need them
                starts = list(itertools.accumulate(map(_length, instructions), initial=0))
            distance = starts[pc + 1 + instruction.k] - starts[pc + 1]
            if distance > LONGEST_JUMP:
                yield pc, distance


def _loads_bytes(instruction: Instruction) -> bool:
    return bool(instruction.op and instruction.op.size) and not extension_of(instruction)


def _length(instruction: Instruction) -> int:
    op = instruction.op
    assert op  # Linux translates only what it has validated
    if extension := extension_of(instruction):
        return _EXTENSION_LENGTHS[extension.name]
    if op.size:
        return _load_length(op, signed(instruction.k))
    if op.effect is Effect.BRANCH:
        return _branch_length(op, instruction)
    if op.operator in DIVISIONS and op.operand is Operand.X:
        return 5  # with the test for 0
    if op.effect is Effect.RETURN and op.operand is Operand.K:
        return 2
    return 1


def _load_length(op: ClassicOp, offset: int) -> int:
    length = _HELPER_CALL
    if op.operand is Operand.INDEXED:
        return length + 1 if offset else length
    if offset >= 0:  # the bytes are first looked for without the helper
        length += 4
        if offset > 0:
            length += 1
        if offset > 0x7FFF:
            length += 2
        if op.size > 1:
            length += 1
    if op.operand is Operand.HEADER_LENGTH:
        length += 6
    return length


def _branch_length(op: ClassicOp, instruction: Instruction) -> int:
    """An eBPF branch has one target, and a signed constant."""
    can_be_inverted = instruction.jt == 0 and op.operator != "&"
    length = 1 if instruction.jf == 0 or can_be_inverted else 2
    if op.operand is Operand.K and signed(instruction.k) < 0:
        length += 1
    return length
