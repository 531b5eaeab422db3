"""A thread's seccomp filters as one program that returns what Linux would.

Linux runs them all, newest first. The lowest action wins, taken as a signed number, and of equals the first. Here each
filter keeps its length and its jumps: a `ret` becomes a jump to code behind it, which weighs the result against the
best so far.
"""

from bpfdbg.capture.attach import SYSTEM_CALLS
from bpfdbg.classic.display.narrator import ClassicNarrator
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.forms.reading import read_program
from bpfdbg.classic.isa.opcodes import DIVISIONS, JA, LD_K, RET_K, SCRATCH_WORDS, Effect, Operand
from bpfdbg.classic.isa.program import Instruction, Program, WrittenAt
from bpfdbg.classic.processes.source import Holder, TakenFilter
from bpfdbg.classic.processes.threads import Stack
from bpfdbg.errors import BpfdbgError, Warn
from bpfdbg.seccomp import ACTION_MASK, action_name
from bpfdbg.seccomp.actions import ACTION_NAMED

_START = """
    ld #{allow}
    st M[{best}]        ; the best result so far
"""
_FRESH = """
    ldx #0              ; filter {number} starts with X and A at 0
    txa
"""
_WEIGH = """
    st M[{latest}]      ; filter {number}'s result
    and #{mask}
    xor #0x80000000     ; actions compare as signed numbers
    tax
    ld M[{best}]
    and #{mask}
    xor #0x80000000
    jle x, kept         ; does filter {number} overrule the best so far?
    ld M[{latest}]
    st M[{best}]
kept:
    ld M[{best}]
"""
_BRANCH_AT = 7
"""The place of `jle` in that."""


class StackedProgram(Program):
    __slots__ = ()

    @property
    def joints(self) -> tuple[int, ...]:
        return tuple(pc + _BRANCH_AT for label, pc in self.labels.items() if label.startswith("result"))


class TakenStack(TakenFilter):
    def __init__(self, stack: Stack, name: str, warn: Warn) -> None:
        holder = Holder(f"{len(stack)} seccomp filters together", SYSTEM_CALLS)
        super().__init__(joined(stack, warn), name, holder)
        self._stack = stack

    def narrator(self, filter: ClassicFilter, trace: ClassicTrace) -> ClassicNarrator:
        from bpfdbg.classic.processes.explaining import explain

        return ClassicNarrator(filter, trace, lambda: explain(self._stack, filter, trace))


def joined(stack: Stack, warn: Warn) -> Program:
    best = _spare_word(stack)
    joiner = _Joiner(allow=ACTION_NAMED["ALLOW"], mask=ACTION_MASK, best=best, latest=(best + 1) % SCRATCH_WORDS)
    joiner.assemble(_START)
    for number, instructions in reversed(list(enumerate(stack, 1))):
        if any(map(_divides_by_x, instructions)):
            warn(f"if filter {number} divides by 0, this gives KILL_THREAD even where another gives KILL_PROCESS")
        joiner.add_filter(number, instructions)
    joiner.assemble("ret a")
    source = tuple(WrittenAt(line, comment) for line, comment in enumerate(joiner.comments, 1))
    return StackedProgram(tuple(joiner.instructions), labels=joiner.labels, source=source)


class _Joiner:
    def __init__(self, **constants: int) -> None:
        self._constants = constants
        self.instructions: list[Instruction] = []
        self.comments: list[str] = []
        self.labels: dict[str, int] = {}

    def _add(self, instruction: Instruction, comment: str = "") -> None:
        self.instructions.append(instruction)
        self.comments.append(comment)

    def _jump(self, target: int, comment: str = "") -> None:
        skip = target - len(self.instructions) - 1
        self._add(Instruction(JA, 0, 0, skip), comment)

    def assemble(self, template: str, number: int = 0) -> None:
        piece = read_program(template.format(number=number, **self._constants))
        for pc, instruction in enumerate(piece.instructions):
            self._add(instruction, piece.comment(pc))

    def add_filter(self, number: int, instructions: tuple[Instruction, ...]) -> None:
        """The filter, two instructions for each constant that it returns, and then the weighing."""
        self.assemble(_FRESH, number)
        self.labels[f"filter{number}"] = len(self.instructions)
        end = len(self.instructions) + len(instructions)
        constants = dict.fromkeys(each.k for each in instructions if each.code == RET_K)
        loads = {constant: end + 2 * index for index, constant in enumerate(constants)}
        weighing = end + 2 * len(loads)
        for instruction in instructions:
            if instruction.code == RET_K:
                self._jump(loads[instruction.k], f"filter {number} returns {action_name(instruction.k)}")
            elif instruction.op and instruction.op.effect is Effect.RETURN:
                self._jump(weighing, f"filter {number} returns A")
            else:
                self._add(instruction)
        for constant in loads:
            self._add(Instruction(LD_K, 0, 0, constant), action_name(constant))
            self._jump(weighing)
        self.labels[f"result{number}"] = weighing
        self.assemble(_WEIGH, number)


def _spare_word(stack: Stack) -> int:
    spare = set(range(SCRATCH_WORDS))
    for instructions in stack:
        spare -= {each.k for each in instructions if each.op and each.op.operand is Operand.SCRATCH}
    if not spare:
        problem = "these filters use all of M[], which leaves no word in which to join their results"
        raise BpfdbgError(problem, remedy="load them one at a time")
    return max(spare)


def _divides_by_x(instruction: Instruction) -> bool:
    op = instruction.op
    return op is not None and op.operator in DIVISIONS and op.operand is not Operand.K
