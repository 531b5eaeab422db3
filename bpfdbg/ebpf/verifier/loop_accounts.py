"""Why the verifier gave up: a loop with no end in sight, a loop that is too long, or too many paths."""

from collections import Counter
from itertools import pairwise

from bpfdbg.ebpf.instructions import Kind
from bpfdbg.ebpf.verifier.accounts import RefusalAccount
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.history import PathMoment
from bpfdbg.ebpf.verifier.refusals import GivingUpError
from bpfdbg.ebpf.verifier.values import Scalar
from bpfdbg.ebpf.verifier.wording import figure

_MULTIPLYING = "they differ in an index, an offset or a count that matters later, so none can stand for another"


def loop_account(refusal: GivingUpError, moments: list[PathMoment]) -> RefusalAccount:
    turns = Counter(now.step.pc for now, then in pairwise(moments) if _goes_back(now, then))
    if not turns and refusal.cause is Cause.TOO_COMPLEX:
        return RefusalAccount(refusal.cause, f"{refusal.message}: there are too many paths, and {_MULTIPLYING}")
    if not turns:
        return RefusalAccount(refusal.cause, refusal.message)
    back = turns.most_common(1)[0][0]
    ends = [moment for moment in moments if moment.step.pc == back]
    if not refusal.by_one_path:
        message = f"{refusal.message}: each turn of a loop adds paths, and {_MULTIPLYING}"
        account = RefusalAccount(refusal.cause, message)
        account.note(ends[-1], "the loop goes round from here")
        return account
    if refusal.cause is Cause.TOO_COMPLEX and len(ends) > 1:
        before = moments[: ends[-2].time + 1]
        turn = moments[len(before) : ends[-1].time + 1]
        if counted := _counted(refusal, before, turn):
            return counted
    account = RefusalAccount(Cause.UNBOUNDED_LOOP, refusal.message)
    if refusal.cause is Cause.TOO_COMPLEX:
        account.message = f"the verifier sees no end to this loop: {refusal.message}"
    account.note(ends[-1], "the loop goes round from here, with no counter that must run out")
    return account


def _counted(refusal: GivingUpError, before: list[PathMoment], turn: list[PathMoment]) -> RefusalAccount | None:
    """For a loop that tests a counter, whose last whole turn is given."""
    earlier = {moment.step.pc: moment for moment in before}
    tests = [moment for moment in turn if moment.step.op.kind is Kind.BRANCH]
    limits = [(test, limit) for test in tests if (limit := _limit(test, earlier.get(test.step.pc)))]
    if not limits:
        return None
    test, limit = min(limits, key=lambda each: each[1].number.exact is None)  # a constant, if there is one
    bounds = limit.number.bounds(test.step.width)
    if limit.number.exact is None:
        message = f"the verifier follows every turn of this loop, whose limit may be as high as {figure(bounds.umax)}"
        account = RefusalAccount(Cause.UNBOUNDED_LOOP, message)
    else:
        message = f"{refusal.message}: it follows every turn of a loop that counts to {figure(bounds.smax)}"
        account = RefusalAccount(Cause.TOO_COMPLEX, message)
    account.note(test, f"this is the loop's test; a turn takes {len(turn):,} steps")
    return account


def _goes_back(now: PathMoment, then: PathMoment) -> bool:
    return then.step.pc <= now.step.pc and now.step.is_jump


def _limit(test: PathMoment, before: PathMoment | None) -> Scalar | None:
    """What the test compares a counter with, if one side is a known number that has changed since the last turn."""
    if before is None:
        return None
    step = test.step
    sides = [(step.dst, test.registers[step.src] if step.op.from_register else step.operand)]
    if step.op.from_register:
        sides.append((step.src, test.registers[step.dst]))
    for register, limit in sides:
        counter, previous = test.registers[register], before.registers[register]
        if not isinstance(counter, Scalar) or not isinstance(previous, Scalar) or not isinstance(limit, Scalar):
            continue
        if counter.number.exact is not None and previous.number != counter.number:
            return limit
    return None
