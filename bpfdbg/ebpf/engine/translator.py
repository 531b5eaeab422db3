"""Turns a program into Python functions, a stretch of instructions at a time and only once it is reached.

Such a function keeps the registers in local variables and runs from block to block. It returns when control leaves its
stretch, when a call or an exit transfers control, or when the run has taken `pause` steps. A recording uses stretches
of one instruction.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from bpfdbg.ebpf.engine import calling, meanings
from bpfdbg.ebpf.engine.meanings import Accesses, QuickAccesses
from bpfdbg.ebpf.engine.memory import FUNCTION_ADDRESSES, map_address
from bpfdbg.ebpf.engine.run import UNSET, Run
from bpfdbg.ebpf.instructions import (
    FRAME_POINTER,
    REGISTERS,
    WIDE_LOAD,
    WRITES_DST,
    Callee,
    Instruction,
    Kind,
    Op,
    Wide,
    wide_number,
)
from bpfdbg.ebpf.integers import MASK
from bpfdbg.ebpf.program import Program

Stretch = Callable[[Run, int], None]
STRETCH = 128
"""The slots in one, unless it is for a recording."""
CALL_BY_REGISTER = 0x8D
"""LLVM's callx. RFC 9669 reserves the code and Linux refuses it, but other runtimes have it."""

_ALL_REGISTERS = ", ".join(f"r{number}" for number in range(REGISTERS))
_CLOBBER = "r1 = r2 = r3 = r4 = r5 = UNSET"
_STORE_REGISTERS = f"run.registers = {_ALL_REGISTERS}; run.steps = steps"
_FLOWS_ON = (*WRITES_DST, Kind.STORE, Kind.ATOMIC)


class PcCounts(NamedTuple):
    """Counts by pc."""

    reached: list[int]
    taken: list[int]
    """How often a branch jumped."""

    @classmethod
    def of(cls, program: Program) -> "PcCounts":
        return cls([0] * len(program.instructions), [0] * len(program.instructions))


class Translator(dict[int, Stretch]):
    """By the pc at which a run stands, the function that takes it on from there."""

    def __init__(self, program: Program, length: int, accesses: Accesses, counts: PcCounts | None = None) -> None:
        """`length` is how many slots a stretch has."""
        self._program = program
        self._code = program.instructions
        self._length = length
        self._accesses = accesses
        self._is_quick = isinstance(accesses, QuickAccesses)
        self._counts = counts
        self._leaders = set(self._find_leaders()) if length > 1 else set()
        self._names: dict[str, object] = {"UNSET": UNSET, "calling": calling, "counts": counts, **meanings.FUNCTIONS}

    def __missing__(self, pc: int) -> Stretch:
        first = pc - pc % self._length
        slots = range(first, min(first + self._length, len(self._code)))
        self._leaders.add(pc)
        leaders = [each for each in slots if each in self._leaders]
        exec("\n".join(self._function(leaders)), self._names)
        stretch: Stretch = self._names.pop("stretch")  # type: ignore[assignment]
        self.update(dict.fromkeys(leaders, stretch))
        return stretch

    def _find_leaders(self) -> Iterator[int]:
        """Where blocks start, as far as the instructions tell. Any other pc becomes one when a run stands there."""
        for pc, instruction in enumerate(self._code):
            if _ends_block(instruction):
                yield pc + 1
                yield from instruction.successors(pc)

    def _function(self, leaders: list[int]) -> Iterator[str]:
        yield "def stretch(run, pause):"
        yield f"    {_ALL_REGISTERS} = run.registers; pc = run.pc; steps = run.steps"
        if self._is_quick:
            yield f"    {QuickAccesses.STACK}; {QuickAccesses.PACKET}"
        yield "    while True:"
        for leader in leaders:
            yield f"        if pc == {leader}:"
            yield from _indented(self._block(leader), 3)
        yield "        break"
        yield f"    {_STORE_REGISTERS}; run.pc = pc"

    def _block(self, leader: int) -> list[str]:
        lines = []
        count = 0
        pc = leader
        while True:
            instruction = self._code[pc]
            count += 1
            if self._counts:
                lines.append(f"counts.reached[{pc}] += 1")
            lines += self._instruction(pc, instruction)
            if _ends_block(instruction):
                break
            following = pc + instruction.slots
            is_beyond = following // self._length != leader // self._length or following >= len(self._code)
            if is_beyond or following in self._leaders:
                lines += self._go(pc, following)
                break
            pc = following
        return [f"steps += {count}", *lines]

    def _instruction(self, pc: int, instruction: Instruction) -> list[str]:
        op = instruction.op
        if flaw := flaw_at(self._code, pc):
            return [_fail(pc, flaw)]
        if op is None:
            return self._transfer(pc, f"calling.call_stored(run, r{callee_register(instruction)})", returns=True)
        match op.kind:
            case Kind.COMPUTE:
                return [meanings.computation(instruction, op)]
            case Kind.SWAP:
                return [meanings.swap(instruction, op)]
            case Kind.WIDE_LOAD:
                return self._wide_load(pc, instruction)
            case Kind.LOAD:
                return self._accesses.load(pc, instruction, op)
            case Kind.STORE:
                return self._accesses.store(pc, instruction, op)
            case Kind.ATOMIC:
                return self._accesses.atomic(pc, instruction, op)
            case Kind.PACKET_LOAD:
                return self._packet_load(pc, instruction, op)
            case Kind.JUMP:
                return self._go(pc, instruction.target(pc))
            case Kind.BRANCH:
                return self._branch(pc, instruction, meanings.condition(instruction, op))
            case Kind.MAY_JUMP:
                return self._branch(pc, instruction, "run.has_spent_turns(steps)")
            case Kind.CALL:
                return self._call(pc, instruction)
            case Kind.EXIT:
                return self._transfer(pc, "run.leave()")

    def _go(self, pc: int, target: int) -> list[str]:
        if not 0 <= target < len(self._code):
            return [_fail(pc, self._describe_outside(pc, target))]
        if target > pc:
            return [f"pc = {target}"]
        check = f"if steps > run.step_limit: raise run.endless({pc})"
        return [check, f"pc = {target}", "if steps < pause: continue", "break"]

    def _describe_outside(self, pc: int, target: int) -> str:
        if target == pc + self._code[pc].slots:
            return "the program ends here without an exit"
        return f"goes to {target}, outside the program, whose last instruction is {len(self._code) - 1}"

    def _branch(self, pc: int, instruction: Instruction, condition: str) -> list[str]:
        taken = self._go(pc, instruction.target(pc))
        if self._counts:
            taken.insert(0, f"counts.taken[{pc}] += 1")
        return [f"if {condition}:", *_indented(taken), "else:", *_indented(self._go(pc, pc + 1))]

    def _transfer(self, pc: int, call: str, returns: bool = False) -> list[str]:
        if returns and pc + 1 == len(self._code):
            return self._go(pc, pc + 1)
        return [f"{_STORE_REGISTERS}; run.pc = {pc}", f"return {call}"]

    def _packet_load(self, pc: int, instruction: Instruction, op: Op) -> list[str]:
        load = f"r0 = run.load_legacy({pc}, {meanings.legacy_offset(instruction, op)}, {op.size})"
        give_up = ["r0 = 0", *self._transfer(pc, "run.leave()")]
        return [load, _CLOBBER, "if r0 is None:", *_indented(give_up), *self._go(pc, pc + 1)]

    def _call(self, pc: int, instruction: Instruction) -> list[str]:
        number = instruction.immediate
        if instruction.src == Callee.FUNCTION:
            target = instruction.target(pc)
            if not 0 <= target < len(self._code):
                return self._go(pc, target)
            return self._transfer(pc, f"run.call({target}, (r1, r2, r3, r4, r5))", returns=True)
        if instruction.src == Callee.KERNEL_FUNCTION:
            return [f"r0 = calling.use_extern(run, {pc}, 'kernel function')", _CLOBBER]
        if instruction.src != Callee.HELPER:
            return [_fail(pc, f"no kind of call has src {instruction.src}")]
        if calling.jumps(number):
            return self._transfer(pc, f"calling.call_stored(run, {number})", returns=True)
        name = f"helper{number & MASK}"
        self._names[name] = calling.caller_of(number)
        lines = [f"run.pc = {pc}", f"r0 = {name}(run, r1, r2, r3, r4, r5)", _CLOBBER]
        if self._is_quick and calling.moves_packet(number):
            lines.append(QuickAccesses.PACKET)
        return lines

    def _wide_load(self, pc: int, first: Instruction) -> list[str]:
        second = self._code[pc + 1]
        target = f"r{first.dst}"
        descriptor = first.descriptor(list(self._program.maps))
        match first.src:
            case Wide.NUMBER:
                return [f"{target} = {wide_number(first, second):#x}"]
            case Wide.MAP | Wide.MAP_BY_INDEX:
                check = f"if {descriptor} not in run.maps: run.declared_map({pc}, {descriptor})"
                return [check, f"{target} = {map_address(descriptor):#x}"]
            case Wide.MAP_VALUE | Wide.MAP_VALUE_BY_INDEX:
                return [f"{target} = run.globals_address({pc}, {descriptor}) + {second.immediate}"]
            case Wide.FUNCTION:
                return [f"{target} = {FUNCTION_ADDRESSES + first.target(pc):#x}"]
            case Wide.KERNEL_VARIABLE:
                return [f"{target} = calling.use_extern(run, {pc}, 'kernel variable')"]
        return [_fail(pc, f"no kind of 64-bit load has src {first.src}")]


def flaw_at(code: Sequence[Instruction], pc: int) -> str:
    """Why the instruction there cannot run; nothing if it can."""
    instruction = code[pc]
    op = instruction.op
    if instruction.code == CALL_BY_REGISTER:
        return "" if 0 <= callee_register(instruction) < REGISTERS else "calls through a register that does not exist"
    if op is None and pc and code[pc - 1].code == WIDE_LOAD:
        return "this is the second half of a 64-bit load, not an instruction"
    if op is None:
        fields = f"code {instruction.code:#04x}, offset {instruction.offset} and immediate {instruction.immediate}"
        return f"no instruction has {fields}"
    if op.kind is Kind.WIDE_LOAD and pc + 1 == len(code):
        return "the program ends in the middle of this 64-bit load"
    if instruction.highest_register >= REGISTERS:
        return f"there is no register r{instruction.highest_register}"
    if FRAME_POINTER in instruction.written_registers:
        return "writes r10, which is read-only"
    return ""


def callee_register(instruction: Instruction) -> int:
    """Of a callx. Before version 19, LLVM put it in the immediate."""
    return instruction.dst or instruction.immediate


def _ends_block(instruction: Instruction) -> bool:
    op = instruction.op
    if op is None:
        return True
    if op.kind is Kind.CALL:
        return calling.jumps(instruction.immediate) if instruction.calls_helper else instruction.names_function
    return op.kind not in _FLOWS_ON


def _fail(pc: int, message: str) -> str:
    return f"raise run.failure({pc}, {message!r})"


def _indented(lines: list[str], levels: int = 1) -> list[str]:
    return ["    " * levels + line for line in lines]
