"""What looks wrong in a program, without any packet. Each finding is a fact about it, never a guess."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.capture.attach import CALLS, AttachPoint
from bpfdbg.capture.packet import Packet
from bpfdbg.classic.analysis import policy
from bpfdbg.classic.analysis.bounds import Bounds, Inputs, bounds
from bpfdbg.classic.analysis.flow import constant_result, is_branch, is_return
from bpfdbg.classic.analysis.masks import wide_masks
from bpfdbg.classic.analysis.scratch import possibly_unwritten
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.refusing import refusal_error
from bpfdbg.classic.isa.dialects import LIBPCAP, LINUX, SECCOMP
from bpfdbg.classic.isa.extensions import LINK_BASE, extension_of
from bpfdbg.classic.isa.opcodes import AND_K, JEQ_K, JEQ_X, JGE_K, JGT_K, LD_K, RET_K, SHIFTS, TAX, TXA, WORD, Operand
from bpfdbg.classic.isa.program import Instruction, Program
from bpfdbg.classic.isa.translation import socket_charge
from bpfdbg.classic.isa.validation import refusal

_LONGEST_BRANCH = 255
_OPTMEM_MAX = 131_072
_OLDER_OPTMEM_MAX = 20_480
_VERDICT_REMEDY = "check the return values and the jumps to them"


class Finding(NamedTuple):
    id: str
    pc: int | None
    problem: str
    remedy: str
    witness: Packet | None = None
    """An input that shows it."""

    @property
    def message(self) -> str:
        return f"{self.problem}; {self.remedy}"


def lint(program: Program, filter: ClassicFilter, link: int) -> list[Finding]:
    dialect = filter.dialect
    attach = filter.attach
    inputs = Inputs.of(filter, link)
    known = bounds(program, inputs)
    findings = [*_unreachable(program), *_comparisons(program, known, inputs), *_wide_masks(program, known)]
    if error := refusal_error(program, dialect, attach):
        findings.append(Finding("refused", error.pc, error.message, error.remedy))
    else:
        findings += _one_verdict(program, known, inputs, attach)
        findings += _socket_memory(program, filter)
    findings += _holes(program) if attach.inputs is CALLS else _dialect_dependent(program, known)
    return _in_order(findings)


def with_proofs(
    findings: list[Finding],
    program: Program,
    filter: ClassicFilter,
    link: int,
    dead: list[tuple[int, bool]],
    verdicts: list[bool],
) -> list[Finding]:
    """Adds the outcomes and verdicts that the solver has shown no packet to have, unless a plainer finding has."""
    explained = {finding.pc for finding in findings if finding.id in ("impossible-compare", "same-targets")}
    known = bounds(program, Inputs.of(filter, link))
    added = []
    for pc, holds in dead:
        if pc not in explained and not _is_compilers_habit(program, pc, known[pc]):
            added.append(_dead_branch(program, pc, holds))
    returns = [pc for pc, each in enumerate(program.instructions) if is_return(each)]
    results = [constant_result(program.instructions[pc]) for pc in returns]
    means_to_drop = any(result is None or not filter.attach.passes(result, WORD) for result in results)
    if verdicts and not {"never-pass", "always-pass"} & {finding.id for finding in findings}:
        if True in verdicts:
            added.append(Finding("never-pass", next(iter(returns), None), "nothing at all passes", _VERDICT_REMEDY))
        elif means_to_drop and not filter.attach.passes_everything:
            added.append(Finding("always-pass", returns[0], "everything passes unless a load fails", _VERDICT_REMEDY))
    return _in_order(findings + added)


def _dead_branch(program: Program, pc: int, holds: bool) -> Finding:
    """`holds` is the outcome that no packet has."""
    if_true, if_false = program.instructions[pc].successors(pc)
    how_often = "never" if holds else "always"
    target = if_true if holds else if_false
    return Finding(
        "dead-branch",
        pc,
        f"this is {how_often} true for the packets that get here, so the jump to l{target} is never taken",
        "an earlier test already settles it: drop this one, or correct that one",
    )


def _is_compilers_habit(program: Program, pc: int, before: Bounds) -> bool:
    """Tests that libpcap and libseccomp emit knowing the outcome, which are nobody's mistake."""
    code, _, _, k = program.instructions[pc]
    previous = program.instructions[pc - 1] if pc else Instruction(RET_K, 0, 0, 0)
    if (code, k) == (JEQ_K, 0):  # an unconditional jump, or the second half of a 64-bit "greater than"
        follows_constant = (previous.code == LD_K and previous.k in (0, 1)) or (previous.code, previous.k) == (AND_K, 0)
        return follows_constant or _follows_failed_test_above_zero(program, pc)
    if code == JGT_K:  # the top of a range that goes all the way up
        return k == WORD or (k == before.a.bits and previous.code == JGE_K)
    return (code, k) == (JGE_K, 0) or (code == JEQ_X and previous.code in (TAX, TXA))


def _follows_failed_test_above_zero(program: Program, pc: int) -> bool:
    for at, instruction in enumerate(program.instructions):
        if (instruction.code, instruction.k) == (JGT_K, 0) and at + 1 + instruction.jf == pc:
            return True
    return False


def _in_order(findings: list[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: (finding.id != "refused", finding.pc or 0))


def _unreachable(program: Program) -> Iterator[Finding]:
    reachable = program.reachable()
    if len(program.instructions) > _LONGEST_BRANCH:  # libseccomp copies returns that are too far, and may strand one
        returns = {program.instructions[pc] for pc in reachable if is_return(program.instructions[pc])}
        reachable |= {pc for pc, each in enumerate(program.instructions) if each in returns}
    for reached, group in itertools.groupby(range(len(program.instructions)), reachable.__contains__):
        if not reached:
            first, *rest = group
            what = f"l{first} to l{rest[-1]} are" if rest else f"l{first} is"
            yield Finding("unreachable", first, f"{what} on no path", "check the jumps above: one may skip too many")


def _comparisons(program: Program, known: dict[int, Bounds], inputs: Inputs) -> Iterator[Finding]:
    for pc, instruction in enumerate(program.instructions):
        if not is_branch(instruction) or pc not in known:
            continue
        before = known[pc]
        a = before.a
        if instruction.jt == instruction.jf:
            problem = f"both outcomes go to l{pc + 1 + instruction.jt}, so the comparison decides nothing"
            yield Finding("same-targets", pc, problem, "correct one of the targets")
            continue
        is_impossible = not a.exact and True not in before.outcomes(instruction, inputs)
        if is_impossible and not _is_compilers_habit(program, pc, before):
            whole = a.bits & (a.bits + 1) == 0
            limit = f"A is at most {a.bits:#x} here" if whole else f"A has no bits outside {a.bits:#x} here"
            yield Finding(
                "impossible-compare",
                pc,
                f"{limit}, so this is never true",
                "check the size of the load, the mask and the constant's byte order",
            )


def _wide_masks(program: Program, known: dict[int, Bounds]) -> Iterator[Finding]:
    for pc, mask, size in wide_masks(program, known):
        bits = 8 * size
        problem = f"the mask {mask:#x} is wider than the {bits} bits loaded, so it acts as {mask % (1 << bits):#x}"
        yield Finding("wide-mask", pc, problem, "load more bytes, or correct the mask")


def _one_verdict(program: Program, known: dict[int, Bounds], inputs: Inputs, attach: AttachPoint) -> Iterator[Finding]:
    instructions = program.instructions
    returns = {pc: known[pc].operand(instructions[pc], inputs) for pc in sorted(known) if is_return(instructions[pc])}
    if not instructions or attach.passes_everything or not all(result.exact for result in returns.values()):
        return
    pc = next(iter(returns), None)
    results = {result.bits for result in returns.values()}
    if not any(attach.passes(result, 0) for result in results):
        yield Finding("never-pass", pc, "no return that can be reached lets anything pass", _VERDICT_REMEDY)
    # Sorting packets into classes, or cutting them to different lengths, is a purpose too.
    has_purpose = len(results) > 1 and not attach.meaning.exists_to_refuse
    if results and all(attach.passes(result, WORD) for result in results) and not has_purpose:
        yield Finding("always-pass", pc, "every return that can be reached is a pass", _VERDICT_REMEDY)


def _socket_memory(program: Program, filter: ClassicFilter) -> Iterator[Finding]:
    """libpcap counts too, since it hands its programs to a socket when it captures."""
    is_for_socket = filter.dialect in (LINUX, LIBPCAP) and filter.attach.uses_socket_memory
    if not is_for_socket or refusal(program, LINUX):
        return
    charge = socket_charge(program.instructions)
    if charge >= _OPTMEM_MAX:
        limit = f"its default of {_OPTMEM_MAX:,}"
    elif charge >= _OLDER_OPTMEM_MAX:
        limit = f"the {_OLDER_OPTMEM_MAX:,} of older kernels, though not at today's default of {_OPTMEM_MAX:,}"
    else:
        return
    yield Finding(
        "socket-memory",
        None,
        f"Linux translates this to about {charge:,} bytes, so a socket refuses it with ENOMEM where "
        f"net.core.optmem_max is {limit}",
        "raise that sysctl, or load from the packet less often",
    )


def _dialect_dependent(program: Program, known: dict[int, Bounds]) -> Iterator[Finding]:
    loops = program.loops
    unwritten = set(possibly_unwritten(program))
    for pc in sorted(known):
        instruction = program.instructions[pc]
        if pc in unwritten:
            problem = f"M[{instruction.k}] may be unwritten: Linux refuses that, and libpcap up to 1.10 reads garbage"
            yield Finding("dialect-dependent", pc, problem, "store to it first")
        elif difference := _difference(instruction, known[pc], loops):
            yield Finding("dialect-dependent", pc, *difference)


def _difference(instruction: Instruction, before: Bounds, loops: bool) -> tuple[str, str] | None:
    op = instruction.op
    k = instruction.k
    if op is None:
        return f"opcode {instruction.code:#04x} aborts libpcap and gives 0 on OpenBSD", "use a defined instruction"
    if op.operand is Operand.X and op.mnemonic == "ret":
        return "`ret x` aborts libpcap and gives 0 on OpenBSD", "use `txa` and `ret a`"
    if op.operator in SHIFTS and op.operand is Operand.X and before.x.bits >= 32:
        return "X may be 32 or more: then Linux shifts by X & 31, and libpcap gives 0", "mask X with 31 first"
    if op.operator in SHIFTS and op.operand is Operand.K and k >= 32:
        return f"a shift by {k} is refused by Linux, and elsewhere depends on the processor", "shift by 31 at most"
    if extension := extension_of(instruction):
        return f"only Linux has {extension.name}: elsewhere, as with `tcpdump -r`, this gives 0", "keep it to Linux"
    # In a loop nothing is known of X, although it only walks through the packet.
    if op.operand is Operand.INDEXED and not loops and before.x.bits + k > WORD:
        return (
            "X + k may pass 2**32: Linux and OpenBSD wrap round, the others give 0",
            "keep X small, or subtract from it instead",
        )
    if op.size and k >= LINK_BASE:
        return "only Linux has negative offsets: elsewhere this gives 0", "keep it to Linux, or count from byte 0"
    return None


def _holes(program: Program) -> Iterator[Finding]:
    if (pc := policy.allowed_without_architecture(program)) is not None:
        yield Finding(
            "no-arch-check",
            pc,
            "a call can be allowed without a look at its architecture, and the same number is another call elsewhere",
            "begin by comparing seccomp_data.arch with the AUDIT_ARCH value that the policy is for",
        )
    if refusal(program, SECCOMP) is None and (found := policy.x32_bypass(program)):
        pc, name = found
        yield Finding(
            "x32-bypass",
            pc,
            f"{name} is restricted on x86_64, but gets through under its x32 number",
            "after the architecture check, refuse every number from 0x40000000 up",
        )
