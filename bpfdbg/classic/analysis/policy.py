"""Reading a program as a seccomp policy: what each instruction is about, and the two best-known holes.

What takes every call and argument into account is in `policies`.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from bpfdbg import seccomp
from bpfdbg.capture.attach import SYSTEM_CALLS
from bpfdbg.capture.packet import Packet
from bpfdbg.capture.system_calls import system_call
from bpfdbg.classic.analysis.flow import constant_result, is_branch, is_return, leading_to, propagate
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.isa.dialects import SECCOMP
from bpfdbg.classic.isa.opcodes import JEQ_K, LD_WORD, Effect, Operand
from bpfdbg.classic.isa.program import Instruction, Program
from bpfdbg.errors import ignore
from bpfdbg.machine.environment import Environment
from bpfdbg.seccomp import ARCH_OFFSET, DATA_SIZE, NR_OFFSET, X32, X32_BIT, X86_64, ByteOrder, architecture_of


class Known(NamedTuple):
    """What holds on every path to an instruction."""

    words: frozenset[tuple[str, int]] = frozenset()
    """Registers that hold a word of seccomp_data, with that word's offset."""
    audit: int | None = None
    arch_tested: bool = False

    def word_in(self, register: str) -> int | None:
        return dict(self.words).get(register)

    def holding(self, register: str, offset: int | None) -> "Known":
        words = {pair for pair in self.words if pair[0] != register}
        if offset is not None:
            words.add((register, offset))
        return self._replace(words=frozenset(words))


def allows(result: int) -> bool:
    return SYSTEM_CALLS.passes(result, DATA_SIZE)


def call_runner(program: Program) -> Callable[[Packet], ClassicTrace]:
    """For trial runs of a filter that seccomp accepts."""
    filter = ClassicFilter.of(program, SECCOMP, SYSTEM_CALLS, Environment(ignore))

    def run(call: Packet) -> ClassicTrace:
        trace = filter.trace(call)
        assert isinstance(trace, ClassicTrace)  # every call reaches the filter
        return trace

    return run


def knowledge(program: Program) -> dict[int, Known]:
    def advance(pc: int, known: Known) -> Iterator[tuple[int, Known]]:
        instruction = program.instructions[pc]
        after = _after(instruction, known)
        for index, target in enumerate(instruction.successors(pc)):
            matched = instruction.code == JEQ_K and index == 0 and known.word_in("A") == ARCH_OFFSET
            yield target, after._replace(audit=instruction.k) if matched else after

    def join(one: Known, other: Known) -> Known:
        audit = one.audit if one.audit == other.audit else None
        return Known(one.words & other.words, audit, one.arch_tested and other.arch_tested)

    return propagate(program, Known(), advance, join) if program.instructions else {}


def _after(instruction: Instruction, known: Known) -> Known:
    op = instruction.op
    slot = f"M[{instruction.k}]"
    if op is None:
        return known
    source = {Operand.A: "A", Operand.X: "X", Operand.SCRATCH: slot}.get(op.operand, "")
    loaded = instruction.k if op.operand is Operand.ABSOLUTE else known.word_in(source)
    match op.effect:
        case Effect.LOAD_A | Effect.LOAD_X:
            return known.holding("A" if op.effect is Effect.LOAD_A else "X", loaded)
        case Effect.STORE_A | Effect.STORE_X:
            return known.holding(slot, known.word_in("A" if op.effect is Effect.STORE_A else "X"))
        case Effect.COMPUTE | Effect.BRANCH if known.word_in("A") == ARCH_OFFSET:
            known = known._replace(arch_tested=True)
    return known.holding("A", None) if op.effect is Effect.COMPUTE else known


@functools.lru_cache(maxsize=2)  # every stop asks again
def annotations(instructions: tuple[Instruction, ...], order: ByteOrder) -> Mapping[int, str]:
    """Field names, actions, and system call names where the architecture is certain. `order` serves where it is not."""
    known = knowledge(Program(instructions))
    notes = {}
    for pc, instruction in enumerate(instructions):
        if note := _note(instruction, known.get(pc, Known()), order):
            notes[pc] = note
    return notes


def _note(instruction: Instruction, here: Known, order: ByteOrder) -> str | None:
    op = instruction.op
    k = instruction.k
    architecture = architecture_of(here.audit, k) if here.audit else None
    if instruction.code == LD_WORD and k < DATA_SIZE and k % 4 == 0:
        return seccomp.word_name(k, architecture.order if architecture else order)
    if constant_result(instruction) is not None:
        return seccomp.action_name(k)
    if not (op and op.uses_k and is_branch(instruction)):
        return None
    compared = here.word_in("A")
    if compared == ARCH_OFFSET and instruction.code == JEQ_K and (named := architecture_of(k)):
        return named.name
    if compared != NR_OFFSET or architecture is None:
        return None
    if architecture is X32 and k in (X32_BIT, X32_BIT - 1) and instruction.code != JEQ_K:
        return "x32 system calls"
    return None if op.operator == "&" else architecture.call_name(k)


def allowed_without_architecture(program: Program) -> int | None:
    """The first load of a policy that can allow a call without having looked at its architecture."""
    known = knowledge(program)
    loads = [pc for pc in sorted(known) if program.instructions[pc].code == LD_WORD]
    for pc, here in known.items():
        instruction = program.instructions[pc]
        result = constant_result(instruction)
        may_allow = is_return(instruction) and (result is None or allows(result))
        if may_allow and not here.arch_tested:
            return next(iter(loads), None)
    return None


def x32_bypass(program: Program) -> tuple[int, str] | None:
    """A call that is restricted on x86_64, and whose x32 twin gets through because no rule names it; with its rule."""
    run_call = call_runner(program)
    known = knowledge(program)
    may_deny = leading_to(program, lambda result: not allows(result))

    def run(number: int) -> tuple[ClassicTrace, list[int]]:
        """The call's trace, and the steps at which a rule names it."""
        trace = run_call(system_call(X86_64, number))
        rules = []
        for step, state in enumerate(trace.history):
            matched = trace.instruction(step).code == JEQ_K and trace.holds(step)
            if matched and known[state.pc].word_in("A") == NR_OFFSET:
                rules.append(step)
        return trace, rules

    twins = X32.system_calls()
    for name, number in X86_64.system_calls().items():
        if name not in twins:
            continue
        native, rules = run(number)
        rule_may_deny = bool(rules) and native.pc(rules[-1] + 1) in may_deny
        if native.passed and not rule_may_deny:
            continue
        twin, twin_rules = run(twins[name])
        if twin.passed and not twin_rules and not _reads_arguments(twin):
            step = rules[-1] if rules else native.last
            return native.pc(step), name
    return None


def _reads_arguments(trace: ClassicTrace) -> bool:
    """Then some rule has taken the call in, as when the program masks the x32 bit off."""
    return any(span.start > ARCH_OFFSET for step in range(trace.last) if (span := trace.span(step)))
