"""A classic program as an eBPF socket filter that gives the verdicts that Linux gives for the original.

A is r0, X is r7, the context is in r6, and M[] is on the stack. All arithmetic and every test is 32 bits wide. The
verifier refuses unreachable code and reads of what was never written, so the first is left out and the second are 0.
"""

from bpfdbg.classic.analysis.scratch import possibly_unwritten
from bpfdbg.classic.forms.disassembly import disassemble
from bpfdbg.classic.isa import program as classic
from bpfdbg.classic.isa.dialects import LINUX
from bpfdbg.classic.isa.extensions import EXTENSION_BASE, extension_of
from bpfdbg.classic.isa.opcodes import DIVISIONS, OPS, SHIFTS, ClassicOp, Effect, Operand, signed
from bpfdbg.classic.isa.validation import refusal
from bpfdbg.ebpf.engine.fields import SK_BUFF
from bpfdbg.ebpf.forms.statements import parse_statement
from bpfdbg.ebpf.instructions import JUMP, LONG_JUMP, OPPOSITE
from bpfdbg.ebpf.instructions import Instruction as Slot
from bpfdbg.ebpf.program import SOCKET, Entry, Function, Line, Program
from bpfdbg.errors import BpfdbgError

_NAME = "filter"
_TRANSLATABLE = LINUX._replace(
    max_instructions=None, checks_scratch_reads=False, checks_constant_shifts=False, extensions=False
)
"""Without `extensions` there is no limit on a jump's length. The extensions themselves are checked here."""
_LONGEST_SHORT_JUMP = 4000
"""Linux turns each packet load into several instructions, and a jump over them must then still fit in 16 bits."""


def _field(name: str, register: str = "w0") -> str:
    offset = next(member.offset for member in SK_BUFF.members if member.name == name)
    return f"{register} = *(u32 *)(r6 + {offset})"


_EXTENSIONS = {
    "proto": [_field("protocol"), "r0 = be16 r0"],
    "type": [_field("pkt_type")],
    "ifidx": [_field("ifindex", "w2"), "if w2 != 0 goto +1", "exit", "w0 = w2"],  # with no device, Linux returns A
    "mark": [_field("mark")],
    "queue": [_field("queue_mapping")],
    "rxhash": [_field("hash")],
    "cpu": ["call bpf_get_smp_processor_id#8"],
    "xor_x": ["w0 ^= w7"],
    "vlan_tci": [_field("vlan_tci")],
    "vlan_avail": [_field("vlan_present")],
    "rand": ["call bpf_get_prandom_u32#7"],
    "vlan_tpid": [_field("vlan_proto"), "r0 = be16 r0"],
}


def translate(program: classic.Program) -> Program:
    """Its `lines` name the classic instructions, and its labels are those that are jumped to."""
    if refused := refusal(program, _TRANSLATABLE):
        raise _untranslatable(refused.pc, refused.rule, refused.remedy)
    slots = _slots(_prologue(program))
    lines: dict[int, Line] = {}
    starts: dict[int, int] = {}
    jumps: dict[int, int] = {}
    """The classic instruction that each jump aims at."""
    reachable = sorted(program.reachable())
    for pc, following in zip(reachable, [*reachable[1:], None], strict=True):
        instruction = program.instructions[pc]
        op = OPS[instruction.code]
        starts[pc] = len(slots)
        if op.effect in (Effect.JUMP, Effect.BRANCH):
            for text, target in _jumps(op, instruction, pc, following):
                jumps[len(slots)] = target
                slots += _slots([f"{text} +0"])
        else:
            slots += _slots(_statements(op, instruction, pc))
        line = Line("classic", pc, text=" ".join(disassemble(instruction, pc).split()))
        lines |= dict.fromkeys(range(starts[pc], len(slots)), line)
    for index, target in jumps.items():
        slots[index] = _aimed(slots[index], starts[target] - index - 1)
    names = program.names()
    return Program(
        tuple(slots),
        "a translation of classic BPF",
        (Entry(_NAME, "", 0, len(slots)),),
        (Function(_NAME, 0, len(slots)),),
        type=SOCKET,
        lines=lines,
        labels={names.get(pc, f"l{pc}"): starts[pc] for pc in jumps.values()},
    )


def _untranslatable(pc: int | None, problem: str, remedy: str = "") -> BpfdbgError:
    where = "" if pc is None else f" at l{pc}"
    return BpfdbgError(f"the program has no translation to eBPF{where}: {problem}", remedy=remedy)


def _slots(texts: list[str]) -> list[Slot]:
    return [parse_statement(text).slots[0] for text in texts]


def _scratch(index: int) -> str:
    return f"*(u32 *)(r10 - {4 * (index + 1)})"


def _prologue(program: classic.Program) -> list[str]:
    reads = possibly_unwritten(program)
    unwritten = sorted({program.instructions[pc].k for pc in reads})
    return ["r6 = r1", "w0 = 0", "w7 = 0", *(f"{_scratch(index)} = 0" for index in unwritten)]


def _jumps(op: ClassicOp, instruction: classic.Instruction, pc: int, following: int | None) -> list[tuple[str, int]]:
    """Each jump without its distance, and its target. An eBPF branch falls through where a classic one has two."""
    targets = instruction.successors(pc)
    if len(set(targets)) == 1:
        return [] if targets[0] == following else [("goto", targets[0])]
    true, false = targets
    operand = _operand(op, instruction.k)
    if true == following and op.operator != "&":  # eBPF has no test for "no bit in common"
        return [(f"if w0 {OPPOSITE[op.operator]} {operand} goto", false)]
    branch = (f"if w0 {op.operator} {operand} goto", true)
    return [branch] if false == following else [branch, ("goto", false)]


def _aimed(jump: Slot, skip: int) -> Slot:
    """A branch skips at most 255 classic instructions, so only `ja` can go far."""
    if jump.code == JUMP and skip > _LONGEST_SHORT_JUMP:
        return Slot(LONG_JUMP, immediate=skip)
    return jump._replace(offset=skip)


def _operand(op: ClassicOp, k: int) -> str:
    if op.operand is Operand.SCRATCH:
        return _scratch(k)
    if op.operand is Operand.K:
        return str(k & 31 if op.operator in SHIFTS else k)
    return "w0" if op.operand is Operand.A else "w7"


def _statements(op: ClassicOp, instruction: classic.Instruction, pc: int) -> list[str]:
    """For an instruction that does not jump."""
    operand = _operand(op, instruction.k)
    if op.effect is Effect.RETURN:
        return ["exit"] if op.operand is Operand.A else [f"w0 = {operand}", "exit"]
    if op.effect in (Effect.STORE_A, Effect.STORE_X):
        return [f"{operand} = {'w0' if op.effect is Effect.STORE_A else 'w7'}"]
    if op.operator == "neg":
        return ["w0 = -w0"]
    if op.effect is Effect.COMPUTE:
        # Dividing by 0 ends a classic program with 0, while an eBPF one goes on.
        guard = ["if w7 != 0 goto +2", "w0 = 0", "exit"] if op.operator in DIVISIONS and op.operand is Operand.X else []
        return [*guard, f"w0 {op.operator}= {operand}"]
    if op.size:
        return _packet_load(op, instruction, pc)
    register = "w0" if op.effect is Effect.LOAD_A else "w7"
    return [_field("len", register) if op.operand is Operand.LENGTH else f"{register} = {operand}"]


def _packet_load(op: ClassicOp, instruction: classic.Instruction, pc: int) -> list[str]:
    if extension := extension_of(instruction):
        if extension.name not in _EXTENSIONS:
            remedy = "work the value out from the packet's bytes, or attach the program as classic BPF"
            raise _untranslatable(pc, f"no field or helper gives it `{extension.name}`", remedy)
        return _EXTENSIONS[extension.name]
    if op.operand is Operand.ABSOLUTE and instruction.k >= EXTENSION_BASE:
        raise _untranslatable(pc, f"there is no extension at SKF_AD_OFF + {instruction.k - EXTENSION_BASE}")
    index = "r7 + " if op.operand is Operand.INDEXED else ""
    load = f"r0 = *(u{8 * op.size} *)skb[{index}{signed(instruction.k)}]"
    if op.operand is not Operand.HEADER_LENGTH:
        return [load]
    return ["w8 = w0", load, "w7 = w0", "w7 &= 15", "w7 <<= 2", "w0 = w8"]  # the load takes r0, and r8 survives it
