"""Where a filter tests a call or an argument against a long list, `why` gives one reason for that row of tests."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.capture.system_calls import fields_in, identity_of
from bpfdbg.classic.analysis.policy import knowledge
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.isa.opcodes import AND_K, JEQ_K, LD_WORD
from bpfdbg.classic.policies.paths import half_at
from bpfdbg.machine.outcomes import Reason
from bpfdbg.seccomp import ARCH_OFFSET, NR_OFFSET, X32_BIT
from bpfdbg.seccomp.data import FIELDS

_FEWEST_LISTED = 4
_MOST_RANGES_KEPT = 3
_FEWEST_MIXED = 12
"""A row that is more than a list says less when it is shortened. A binary search stays whole."""
_NUMBER = "nr"


class _Test(NamedTuple):
    reason: Reason
    subject: str
    """The field that was loaded last; empty for a reason that must stay."""
    missed: int | None = None
    """The constant that the word, as loaded, was not equal to."""
    is_upper_half: bool = False


def shortened(reasons: list[Reason], trace: ClassicTrace) -> list[Reason]:
    short = []
    for subject, group in itertools.groupby(_tests(reasons, trace), lambda test: test.subject):
        row = list(group)
        short += _merged(row, trace) if subject else [test.reason for test in row]
    return short


def _tests(reasons: list[Reason], trace: ClassicTrace) -> Iterator[_Test]:
    architecture, _ = identity_of(trace.view.packet)
    known = knowledge(trace.program)
    by_step = {reason.step: reason for reason in reasons}
    loaded = ARCH_OFFSET
    for step in sorted({*range(trace.last), *by_step}):
        code, _, _, k = trace.instruction(step)
        if code == LD_WORD:
            loaded = k
        if step not in by_step or (_is_vacuous(step, trace) and not by_step[step].deciding):
            continue
        word = known[trace.pc(step)].word_in("A")
        offset = loaded if word is None else word
        holds = trace.holds(step)
        missed = k if code == JEQ_K and not holds and word is not None else None
        if holds is None or offset == ARCH_OFFSET:
            yield _Test(by_step[step], "")
        elif offset == NR_OFFSET:
            is_about_x32 = code != JEQ_K and k in (X32_BIT, X32_BIT - 1)
            yield _Test(by_step[step], "" if is_about_x32 else _NUMBER, missed)
        else:
            half = half_at(offset, architecture)
            yield _Test(by_step[step], FIELDS[half.field], missed, half.is_high)


def _is_vacuous(step: int, trace: ClassicTrace) -> bool:
    """libseccomp tests the upper half of an argument even where the mask leaves nothing of it."""
    if step == 0 or trace.holds(step) is None:
        return False
    before = trace.instruction(step - 1)
    return (before.code, before.k) == (AND_K, 0)


def _merged(row: list[_Test], trace: ClassicTrace) -> list[Reason]:
    """If the last test is no failed equality, it is what the row led to, and it stays."""
    if not row:
        return []
    kept = [] if row[-1].missed is not None else [row[-1].reason]
    passed_over = row[: len(row) - len(kept)]
    misses = [test for test in passed_over if test.missed is not None]
    ranges = [at for at, test in enumerate(passed_over) if test.missed is None and not test.is_upper_half]
    if 0 < len(ranges) <= _MOST_RANGES_KEPT:
        at = ranges[0]
        return [*_merged(row[:at], trace), row[at].reason, *_merged(row[at + 1 :], trace)]
    is_list = not ranges
    is_long = len(misses) >= _FEWEST_LISTED if is_list else len(passed_over) >= _FEWEST_MIXED
    if not is_long:
        return [test.reason for test in row]
    subject = row[0].subject
    stated = _stated(subject, trace)
    if not is_list:
        text = f"{stated} goes through {len(passed_over):,} tests, which `trace` lists"
    elif kept and trace.instruction(kept[0].step).code == JEQ_K and not row[-1].is_upper_half:
        is_deciding = any(test.reason.deciding for test in row)
        text = f"{kept[0].text}, after {len(misses):,} other listed {_kind(subject)}"
        return [kept[0]._replace(text=text, deciding=is_deciding)]
    else:
        text = f"{stated} is none of the {len(misses):,} listed {_kind(subject)}"
        if subject == _NUMBER and not kept and _ends_after(row[-1].reason.step, trace):
            text += ", so the default applies"
    reasons = [test.reason for test in passed_over]
    deciding = next((reason for reason in reasons if reason.deciding), None)
    return [(deciding or reasons[-1])._replace(text=text), *kept]


def _kind(subject: str) -> str:
    return "calls" if subject == _NUMBER else "values"


def _stated(subject: str, trace: ClassicTrace) -> str:
    call = trace.view.packet
    if subject != _NUMBER:
        return f"{subject} = {fields_in(call)[FIELDS.index(subject)]:#x}"
    architecture, number = identity_of(call)
    name = architecture.call_name(number)
    shown = f"{number:#x}" if number & X32_BIT else f"{number}"
    return f"nr = {shown} ({name})" if name else f"nr = {shown}"


def _ends_after(step: int, trace: ClassicTrace) -> bool:
    return all(trace.holds(later) is None for later in range(step + 1, trace.last))
