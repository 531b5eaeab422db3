"""Which of `check`'s findings about a compiled expression are the user's doing.

The jumps, the scratch words and the extensions are libpcap's choice, and nobody who writes an expression can change
them. What remains is about the whole filter, or about a number that the user wrote.
"""

import re
from collections.abc import Iterator

from bpfdbg.classic.analysis.lint import Finding
from bpfdbg.classic.expressions.terms import Primitive, split, terms_of
from bpfdbg.classic.isa.opcodes import SHIFTS, Effect, Operand
from bpfdbg.classic.isa.program import Program

_ABOUT_THE_WHOLE = ("refused", "socket-memory")
_ABOUT_THE_VERDICT = {
    "never-pass": ("no packet can satisfy the expression", "look for terms that contradict each other"),
    "always-pass": ("every packet satisfies the expression", "look for an `or` between two `not` terms"),
}
_ABOUT_A_NUMBER = ("impossible-compare", "wide-mask")
_SIZE_REMEDY = "`[n]` reads one byte, `[n:2]` two and `[n:4]` four: check the size and the mask"
_NUMBER = re.compile(r"\b(?:0[xX](?P<hex>[0-9a-fA-F]+)|0(?P<octal>[0-7]+)|(?P<decimal>[0-9]{1,10}))\b")
_BASES = {"hex": 16, "octal": 8, "decimal": 10}


def of_the_user(findings: list[Finding], text: str, program: Program) -> Iterator[Finding]:
    tree = split(text)
    terms = list(terms_of(tree)) if tree else [Primitive(text)]
    for finding in findings:
        if finding.id in _ABOUT_THE_WHOLE:
            yield finding
        elif finding.id in _ABOUT_THE_VERDICT:
            yield Finding(finding.id, finding.pc, *_ABOUT_THE_VERDICT[finding.id])
        elif finding.pc is not None and (term := _term_behind(finding.id, finding.pc, terms, program)):
            remedy = _SIZE_REMEDY if finding.id in _ABOUT_A_NUMBER and "[" in term.text else finding.remedy
            yield finding._replace(problem=f"in `{term.text}`, {finding.problem}", remedy=remedy)


def _term_behind(id: str, pc: int, terms: list[Primitive], program: Program) -> Primitive | None:
    op = program.instructions[pc].op
    if id == "dialect-dependent" and op and op.operator in SHIFTS:
        return next((term for term in terms if op.operator in term.text), None)
    if id not in _ABOUT_A_NUMBER:
        return None
    constant = _constant_at(program, pc)
    # A range of ports is closed by a test that may be idle, so only sums and protocol numbers count.
    candidates = (term for term in terms if "[" in term.text or "proto" in term.text)
    return next((term for term in candidates if constant in _numbers(term.text)), None)


def _constant_at(program: Program, pc: int) -> int | None:
    """Unoptimised code loads its constants a few instructions before it uses them."""
    instruction = program.instructions[pc]
    if instruction.op and instruction.op.uses_k:
        return instruction.k
    for earlier in reversed(program.instructions[:pc]):
        if earlier.op and earlier.op.operand is Operand.K and earlier.op.effect in (Effect.LOAD_A, Effect.LOAD_X):
            return earlier.k
    return None


def _numbers(text: str) -> set[int]:
    numbers = set()
    for match in _NUMBER.finditer(text):
        assert match.lastgroup
        numbers.add(int(match[match.lastgroup], _BASES[match.lastgroup]))
    return numbers
