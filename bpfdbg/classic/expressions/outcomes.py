"""What each term of an expression says of one packet, and which terms the verdict rests on.

A term is compiled by itself, unoptimised, behind the terms that move its offsets, and run on the packet.
"""

from collections.abc import Iterable
from typing import NamedTuple

from bpfdbg.classic.analysis import intent, narration
from bpfdbg.classic.analysis.deciding import decision, nearness
from bpfdbg.classic.analysis.flow import leading_to
from bpfdbg.classic.analysis.origins import Provenance
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.expressions.terms import Chain, Clause, Negation, Primitive, operands_of, spelled, terms_of
from bpfdbg.classic.expressions.trials import PacketTrials

_ALWAYS = "len >= 0"


class UntriedError(Exception):
    """A term could not be compiled or run by itself. It never leaves this package."""


class _PastTheEndError(Exception):
    """A term reads outside the packet, which ends the whole filter."""


class TermOutcome(NamedTuple):
    holds: bool | None
    """None if it reads outside the packet."""
    reason: str
    shifted_by: tuple[Primitive, ...]
    nearness: tuple[int, ...] = (0, 0, 0)
    """Greater for a closer miss: whether one comparison stands in its way, and then how near that came."""
    misses: tuple[str, ...] = ()
    """The comparisons that it fails on, as `why` words them."""


def try_term(
    trials: PacketTrials, term: Primitive, shifters: Iterable[Primitive], skipped: Iterable[Primitive] = ()
) -> TermOutcome:
    """Live code for `vlan` moves the offsets as it runs, so a shifter that the run skips must be skipped here too."""
    shifters = tuple(shifters)
    context = [f"({_ALWAYS} or {each.text})" if each in skipped else f"({each.text} or {_ALWAYS})" for each in shifters]
    text = " and ".join([*context, term.text])
    trace = trials.run_as_written(text)
    if trace is None:
        raise UntriedError
    if trace.fault:
        return TermOutcome(None, narration.fault(Provenance(trace)), shifters)
    if "=" in term.text:  # unoptimised code subtracts one side from the other, which reads badly
        tidier = trials.run(text, optimise=True)
        if tidier and tidier.passed == trace.passed and intent.branches(tidier) and not tidier.fault:
            trace = tidier
    provenance = Provenance(trace)
    step, is_enough = decision(provenance, trials.filter)
    if step == trace.last:
        return TermOutcome(trace.passed, "", shifters)
    near = (is_enough, *(nearness(provenance, step) or (0, 0)))
    if trace.passed:
        return TermOutcome(True, narration.comparison(provenance, step), shifters, near)
    missed = _missed_alike(provenance, step)
    misses = tuple(narration.comparison(provenance, each, wanted=True) for each in missed)
    reason = narration.wanted_one_of(provenance, missed) if len(missed) > 1 else misses[0]
    return TermOutcome(False, reason, shifters, near, misses)


def _missed_alike(provenance: Provenance, deciding: int) -> list[int]:
    """That step, with the others at which the same field would have done if it had equalled a constant."""
    trace = provenance.trace
    subject = provenance.held("A", deciding)
    passing = leading_to(trace.program, bool)

    def is_alike(step: int) -> bool:
        would_do = trace.is_failed_equality(step) and trace.targets(step)[0] in passing
        return would_do and provenance.held("A", step).bits == subject.bits

    if subject.bits and is_alike(deciding):
        return list(filter(is_alike, intent.branches(trace)))
    return [deciding]


class Evaluation:
    """Raises UntriedError unless the terms' outcomes add up to the verdict of the unoptimised expression."""

    def __init__(self, trials: PacketTrials, tree: Clause, plain: ClassicTrace) -> None:
        self.tree = tree
        self.outcomes: dict[Primitive, TermOutcome] = {}
        self.fatal: Primitive | None = None
        """The term that ended the run by reading outside the packet."""
        self._trials = trials
        self._shifters: list[Primitive] = []
        self._skipped: list[Primitive] = []
        try:
            self.passed = self._run(tree)
        except _PastTheEndError:
            self.passed = False
            self._skip(tree)
        if self.passed != plain.passed:
            raise UntriedError

    def _try(self, term: Primitive) -> TermOutcome:
        self.outcomes[term] = try_term(self._trials, term, self._shifters, self._skipped)
        if term.shifts:
            self._shifters.append(term)
        return self.outcomes[term]

    def _skip(self, clause: Clause) -> None:
        for term in terms_of(clause):
            if term not in self.outcomes:
                self._try(term)
                self._skipped.append(term)

    def _run(self, clause: Clause) -> bool:
        """From left to right, as far as libpcap's code goes."""
        if isinstance(clause, Negation):
            return not self._run(clause.operand)
        if isinstance(clause, Chain):
            settling = clause.connective == "or"
            is_settled = any(self._run(operand) == settling for operand in clause.operands)
            self._skip(clause)
            return settling if is_settled else not settling
        holds = self._try(clause).holds
        if holds is None:
            self.fatal = clause
            raise _PastTheEndError
        return holds

    def holds(self, clause: Clause) -> bool:
        if isinstance(clause, Primitive):
            return bool(self.outcomes[clause].holds)
        if isinstance(clause, Negation):
            return not self.holds(clause.operand)
        combine = any if clause.connective == "or" else all
        return combine(map(self.holds, clause.operands))

    def deciding(self) -> list[Primitive]:
        """The fewest terms whose other outcomes would together reverse the verdict."""
        if self.fatal:
            return [self.fatal]
        alternative = None if self.passed else self.alternative()
        return self._obstacles(alternative or self.tree, not self.passed)

    def alternative(self) -> Clause | None:
        """Of the outermost alternatives, the one that matched, or else the nearest if it alone stands in the way."""
        if self.fatal:
            return None
        parts = operands_of(self.tree, "and")
        concerned = parts if self.passed else [part for part in parts if not self.holds(part)]
        alternatives = operands_of(concerned[0], "or")
        if len(concerned) > 1 or len(alternatives) == 1:
            return None
        if self.passed:
            return next(filter(self.holds, alternatives))
        return min(alternatives, key=lambda each: (not self._holds_unshifted(each), self._distance(each, True)))

    def _holds_unshifted(self, clause: Clause) -> bool:
        """Then the packet is what that alternative was written for."""
        if not self.outcomes[next(terms_of(clause))].shifted_by:
            return False
        alone = self._trials.run_as_written(spelled(clause))
        return alone is not None and alone.passed

    def _obstacles(self, clause: Clause, wanted: bool) -> list[Primitive]:
        if self.holds(clause) == wanted:
            return []
        if isinstance(clause, Primitive):
            return [clause]
        if isinstance(clause, Negation):
            return self._obstacles(clause.operand, not wanted)
        by_operand = {operand: self._obstacles(operand, wanted) for operand in clause.operands}
        if wanted == (clause.connective == "or"):  # any one operand would do
            nearest = min(by_operand, key=lambda operand: self._ranked(operand, by_operand[operand]))
            return by_operand[nearest]
        obstacles = []
        for terms in by_operand.values():
            obstacles += terms
        return obstacles

    def _distance(self, clause: Clause, wanted: bool) -> tuple[int, ...]:
        return self._ranked(clause, self._obstacles(clause, wanted))

    def _ranked(self, clause: Clause, obstacles: list[Primitive]) -> tuple[int, ...]:
        """Least for the clause with the fewest terms in its way, then the most others, then the closest miss."""
        farthest = min(self.outcomes[term].nearness for term in obstacles)
        return len(obstacles), -len(list(terms_of(clause))), *(-each for each in farthest)
