"""Ways round a policy that show only when all its calls and arguments are considered. Each is run before it is told."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bpfdbg.capture.packet import Packet
from bpfdbg.capture.system_calls import fields_in, system_call
from bpfdbg.classic.analysis.flow import constant_result, is_branch
from bpfdbg.classic.analysis.lint import Finding
from bpfdbg.classic.analysis.policy import call_runner, knowledge
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.isa.opcodes import JEQ_K, LD_WORD, signed
from bpfdbg.classic.isa.program import Program
from bpfdbg.classic.policies.paths import half_at
from bpfdbg.classic.policies.sets import EVERYTHING, NOTHING, Bits, Sets, TooIntricateError, bits_of
from bpfdbg.classic.policies.table import ANY_OTHER, Policy, architectures_named
from bpfdbg.classic.policies.words import Half
from bpfdbg.seccomp import ARCH_OFFSET, X32, X86_64, Architecture, action_name, architecture_of, host_architecture
from bpfdbg.seccomp.data import FIELDS, HIGH_HALF, LOW_HALF, POINTER_OFFSET
from bpfdbg.seccomp.signatures import Width, widths

UNFILTERED = {335: ("uretprobe", "6.14"), 336: ("uprobe", "6.18")}
"""The calls of x86_64 that Linux lets past every filter, and from which version on."""
_SIGN = 1 << 31
_ARBITRARY_NEGATIVE = 0x9E3779B9
_HOW_TO_MASK = "compare only the low half (SCMP_CMP_MASKED_EQ with the mask 0xffffffff), or list what is allowed"


def policies_of(program: Program, loaded: Architecture | None) -> list[Policy]:
    """For each architecture that the filter names; or else for the one at hand."""
    sets = Sets()
    return [Policy(program, each, sets) for each in architectures_named(program) or [loaded or host_architecture()]]


def findings(policies: list[Policy]) -> list[Finding]:
    program = policies[0].program
    found = list(_swapped_tests(program))
    arguments_told: set[tuple[str, int]] = set()
    pcs_told: set[int | None] = set()
    for policy in policies:
        for argument, finding in _too_wide(policy):
            if argument not in arguments_told and finding.pc not in pcs_told:
                found.append(finding)
            arguments_told.add(argument)
            pcs_told.add(finding.pc)
    return found


def unfiltered(policies: Iterable[Policy]) -> Iterator[str]:
    """A note, if a policy that serves x86_64 refuses a call which the kernel never shows to it."""
    for policy in policies:
        if policy.architecture == X86_64:
            refused = [number for number in UNFILTERED if policy.passing(number) != EVERYTHING]
            if refused and _allows_something(policy):
                yield unfiltered_note(refused)


def _allows_something(policy: Policy) -> bool:
    return any(policy.passing(number) != NOTHING for number in policy.architecture.system_calls().values())


def unfiltered_note(numbers: Iterable[int]) -> str:
    calls = " and ".join("{} (from Linux {})".format(*UNFILTERED[number]) for number in numbers)
    return f"whatever a filter says, recent kernels let {calls} bypass it on x86_64"


# The architecture's test


def _swapped_tests(program: Program) -> Iterator[Finding]:
    """A filter may well turn away its machine's 32-bit calls, so only a test for the machine's own counts."""
    known = knowledge(program)
    run = call_runner(program)
    stranger = run(system_call(ANY_OTHER, 0))
    branches = [step for step in range(stranger.last) if is_branch(stranger.instruction(step))]
    of_architecture = [step for step in branches if known[stranger.pc(step)].word_in("A") == ARCH_OFFSET]
    for step in of_architecture:
        instruction = stranger.instruction(step)
        architecture = architecture_of(instruction.k)
        if instruction.code != JEQ_K or architecture is None or architecture.machine != architecture:
            continue
        call = system_call(architecture, 0)
        own = run(call)
        is_settled = not any(is_branch(own.instruction(later)) for later in range(step + 1, own.last))
        others_are_judged = branches[-1] not in of_architecture
        is_fixed = constant_result(own.instruction(own.last)) is not None
        if is_settled and is_fixed and (others_are_judged or (stranger.passed and not own.passed)):
            others = "reach the rules" if others_are_judged else "are allowed"
            problem = (
                f"every {architecture.name} call gets {action_name(own.result)}, while other architectures {others}"
            )
            yield Finding("arch-test-swapped", stranger.pc(step), problem, "swap the targets of this jump", call)


# Arguments of 32 bits


class _Pair(NamedTuple):
    """Two calls that are the same to the kernel, of which the filter refuses only one."""

    refused: Bits
    allowed: Bits
    is_escape: bool
    """The allowed one has an upper half that no honest caller passes."""


def _too_wide(policy: Policy) -> Iterator[tuple[tuple[str, int], Finding]]:
    """Each with the call and the field that it is about. x32 has calls of its own, with other widths."""
    architecture = policy.architecture
    if architecture.register_bits != 64 or architecture == X32:
        return
    for call in policy.calls:
        number = architecture.system_calls()[call]
        declared = widths(call, architecture) or ()
        for field, mask in policy.masks(number).items():
            if mask & HIGH_HALF and field < len(declared) and declared[field] is not Width.LONG:
                with contextlib.suppress(TooIntricateError):
                    pair = _pair(policy.sets, policy.passing(number), field, declared[field])
                    if pair and (finding := _finding(policy, call, field, pair)):
                        yield (call, field), finding


def _pair(sets: Sets, passing: int, field: int, width: Width) -> _Pair | None:
    clear = bits_of(field, HIGH_HALF, 0)
    filled = bits_of(field, HIGH_HALF, HIGH_HALF)
    if_clear = sets.given(passing, clear)
    if_filled = sets.given(passing, filled)
    negative = sets.having(bits_of(field, _SIGN, _SIGN))

    def singled_out(values: int) -> Bits | None:
        """A negative value that a rule names, as opposed to all of them."""
        values = sets.both(values, negative)
        return None if values == NOTHING or _has_any_negative(sets, values, field) else sets.example(values)

    if bits := singled_out(sets.without(if_filled, if_clear)):
        return _Pair({**bits, **clear}, {**bits, **filled}, is_escape=False)
    escaping = sets.without(passing, if_clear)
    if escaping != NOTHING:
        bits = sets.example(escaping)
        return _Pair({**bits, **clear}, bits, is_escape=True)
    missed = singled_out(sets.without(if_clear, if_filled))
    is_ban = _has_any_negative(sets, if_filled, field)
    # An unsigned argument is not extended with ones, so allowing only its plain form is sound.
    if missed and (width is Width.INT or is_ban):
        return _Pair({**missed, **filled}, {**missed, **clear}, is_escape=False)
    return None


def _has_any_negative(sets: Sets, values: int, field: int) -> bool:
    return sets.given(values, bits_of(field, LOW_HALF, _ARBITRARY_NEGATIVE)) != NOTHING


def _finding(policy: Policy, call: str, field: int, pair: _Pair) -> Finding | None:
    architecture = policy.architecture
    number = architecture.system_calls()[call]
    run = call_runner(policy.program)
    refused = run(policy.call(number, pair.refused))
    allowed = run(policy.call(number, pair.allowed))
    if refused.passed or not allowed.passed:
        return None
    bad = fields_in(refused.view.packet)[field]
    good = fields_in(allowed.view.packet)[field]
    action = action_name(refused.result)
    if pair.is_escape:
        shown = allowed
        effect = f"{bad:#x} gets {action}, but {good:#x} gets through and does the same"
    else:
        shown = refused if bad <= LOW_HALF else allowed
        value = signed(bad & LOW_HALF)
        effect = f"{value} gets {action} as {bad:#x} but passes as {good:#x}, and callers use both"
    problem = (
        f"the kernel uses 32 bits of {call}'s {FIELDS[field]}, but the rule compares 64: {effect}, "
        f"as `{_command(call, architecture, shown.view.packet)}` shows"
    )
    return Finding("argument-width", _load_of(shown, field, architecture), problem, _HOW_TO_MASK, shown.view.packet)


def _command(call: str, architecture: Architecture, packet: Packet) -> str:
    *arguments, pointer = fields_in(packet)
    while arguments and not arguments[-1]:
        arguments.pop()
    words = ["load syscall", call, *(hex(each) if each else "0" for each in arguments)]
    if architecture != host_architecture():
        words.append(f"arch={architecture.name}")
    if pointer:
        words.append(f"ip={pointer:#x}")
    return " ".join(words)


def _load_of(trace: ClassicTrace, field: int, architecture: Architecture) -> int | None:
    """Where the run reads the argument's upper half."""
    for step in range(trace.last):
        code, _, _, k = trace.instruction(step)
        if code == LD_WORD and k >= POINTER_OFFSET and half_at(k, architecture) == Half(field, is_high=True):
            return trace.pc(step)
    return None
