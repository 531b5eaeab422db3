"""The answer of `policy`. Its text groups calls by their result, and shows later architectures by how they differ."""

from collections.abc import Iterator, Mapping, Sequence

from bpfdbg.classic.analysis.policy import allows
from bpfdbg.classic.isa.opcodes import WORD, signed
from bpfdbg.classic.isa.program import Program
from bpfdbg.classic.policies import holes
from bpfdbg.classic.policies.paths import UNKNOWN, Computed, Result, Results
from bpfdbg.classic.policies.sets import EVERYTHING, NOTHING, Sets, TooIntricateError, bits_of
from bpfdbg.classic.policies.table import ANY_OTHER, Policy, Unnamed, architectures_named
from bpfdbg.classic.policies.wording import Phrasing, expressions_for, result_words
from bpfdbg.seccomp import Architecture
from bpfdbg.seccomp.data import FIELDS, HIGH_HALF
from bpfdbg.text.styled import Answer, Line, Screen, counted, wrapped

_MOST_NAMED_BY_DEFAULT = 120
"""The calls that get the default are named too, unless they are the bulk of all calls."""
_INDENT = "    "

NamesByCondition = dict[str, list[str]]
"""The condition is in words, and empty for always."""


def policy_answer(program: Program, first: Architecture, is_alone: bool, notes: Sequence[str]) -> Answer:
    """Unless that architecture is to be shown alone, the others that the filter names follow it."""
    sets = Sets()
    others = [] if is_alone else [each for each in architectures_named(program) if each != first]
    main, *later = (Policy(program, each, sets) for each in [first, *others])
    rest = None if is_alone else Policy(program, ANY_OTHER, sets)
    notes = [*notes, *holes.unfiltered([main, *later])]
    if any(policy.computes_with_number for policy in (main, *later)):
        notes.append("the filter computes with the call's number, so the numbers without a name were only sampled")

    def lines(screen: Screen) -> Iterator[Line]:
        columns = screen.columns - 1
        yield [("title", f"on {first.name}:")]
        yield from _in_full(main, columns)
        for policy in later:
            yield ""
            yield from _beside(policy, main, columns)
        if rest:
            yield ""
            yield from _elsewhere(rest, columns)
        for note in notes:
            yield from ([("note", line)] for line in wrapped(note, columns, "note: ", _INDENT))

    def fields() -> Mapping[str, object]:
        return {**_fields(main), "other_architectures": [_fields(each) for each in later], "notes": notes}

    return Answer(lines, fields, is_listing=True)


# As JSON


def _fields(policy: Policy) -> dict[str, object]:
    rules = []
    for call, results in policy.calls.items():
        rules += [{"call": call, **rule} for rule in _rules(policy.sets, results)]
    unnamed = []
    for first, last, results in policy.unnamed:
        unnamed += [{"first": first, "last": last, **rule} for rule in _rules(policy.sets, results)]
    return {"architecture": policy.architecture.name, "rules": rules, "unnamed": unnamed}


def _rules(sets: Sets, results: Results) -> list[dict[str, object]]:
    rules: list[dict[str, object]] = []
    for result, where in results.items():
        try:
            conditions = [None] if where == EVERYTHING else expressions_for(sets, where)
        except TooIntricateError:
            return _rules(sets, {UNKNOWN: EVERYTHING})
        number = result if isinstance(result, int) else None
        rules += [{"result": number, "condition": each, "meaning": result_words(result)} for each in conditions]
    return rules


# As text


def _numbers(unnamed: Unnamed) -> str:
    first = _call_number(unnamed.first)
    last = _call_number(unnamed.last)
    return f"#{first}" if first == last else f"#{first}..{last}"


def _call_number(number: int) -> str:
    if number == WORD:
        return "-1"
    return hex(number) if number > 0xFFFF else str(number)


def _exceptions(policy: Policy) -> dict[str, Results]:
    """The calls, and the numbers without a name, that do not get the default."""
    default = policy.default
    everything = {**policy.calls, **{_numbers(each): each.results for each in policy.unnamed}}
    return {name: results for name, results in everything.items() if results != default}


def _in_full(policy: Policy, columns: int) -> Iterator[Line]:
    exceptions = _exceptions(policy)
    default = policy.default
    yield from _grouped(policy, exceptions, columns)
    others = [name for name in policy.calls if name not in exceptions]
    if len(default) == 1:
        (result,) = default
        yield [_styled(result), ("", ": everything else" if exceptions else ": everything")]
    else:
        for result, where in default.items():
            condition = Phrasing("", policy.architecture).words_for(policy.sets, where)
            yield [_styled(result), ("", ": every other call" if exceptions else ": every call")]
            yield from wrapped(f"if {condition}", columns, _INDENT, _INDENT)
    if exceptions and 0 < len(others) <= _MOST_NAMED_BY_DEFAULT:
        yield from wrapped(" ".join(others), columns, _INDENT, _INDENT)


def _beside(policy: Policy, main: Policy, columns: int) -> Iterator[Line]:
    """By its differences from the main one, where that is shorter."""
    name = policy.architecture.name
    exceptions = _exceptions(policy)
    differing = {call: results for call, results in exceptions.items() if call not in main.calls}
    for call, results in policy.calls.items():
        if call in main.calls and _as_reachable(policy, results) != _as_reachable(policy, main.calls[call]):
            differing[call] = results
    if policy.default != main.default or len(differing) >= len(exceptions):
        yield [("title", f"on {name}:")]
        yield from _in_full(policy, columns)
    else:
        yield [("title", f"on {name}:"), ("", f" as on {main.architecture.name}{', but for' if differing else ''}")]
        yield from _grouped(policy, dict(sorted(differing.items())), columns)


def _as_reachable(policy: Policy, results: Results) -> Results:
    """With 32-bit registers, the upper half of every argument is 0."""
    if policy.architecture.register_bits == 64 or len(results) == 1:
        return results
    zeros: dict[int, bool] = {}
    for field in range(len(FIELDS)):
        zeros |= bits_of(field, HIGH_HALF, 0)
    try:
        narrowed = {result: policy.sets.given(where, zeros) for result, where in results.items()}
    except TooIntricateError:
        return results
    return {result: where for result, where in narrowed.items() if where != NOTHING}


def _elsewhere(policy: Policy, columns: int) -> Iterator[Line]:
    opening = "on any other architecture:"
    if len(policy.unnamed) == 1 and len(policy.default) == 1 and not policy.computes_with_number:
        (result,) = policy.default
        yield [("title", opening), ("", " "), _styled(result)]
    else:
        text = f"{opening} calls are judged by their numbers, which name other calls there; `policy ARCH` shows how"
        yield from wrapped(text, columns, later=_INDENT)


def _grouped(policy: Policy, calls: Mapping[str, Results], columns: int) -> Iterator[Line]:
    """Where a call gets the default for some arguments, that is left to "everything else"."""
    groups: dict[Result, NamesByCondition] = {}
    for call, results in calls.items():
        for result, where in results.items():
            if where != EVERYTHING and policy.default == {result: EVERYTHING}:
                continue
            condition = Phrasing(call, policy.architecture).words_for(policy.sets, where)
            groups.setdefault(result, {}).setdefault(condition, []).append(call)
    for result in sorted(groups, key=_allowing_first):
        yield [_styled(result), ("", f": {_count(groups[result])}")]
        yield from conditional_names(groups[result], columns)


def _count(group: NamesByCondition) -> str:
    always = len(group.get("", []))
    sometimes = sum(map(len, group.values())) - always
    if always and sometimes:
        return f"{counted(always, 'call')}, and {sometimes:,} for some arguments"
    return counted(always, "call") if always else f"{counted(sometimes, 'call')}, for some arguments"


def conditional_names(group: NamesByCondition, columns: int) -> Iterator[Line]:
    if "" in group:
        yield from wrapped(" ".join(group[""]), columns, _INDENT, _INDENT)
    for condition, names in group.items():
        if condition:
            yield from wrapped(f"{' '.join(names)} if {condition}", columns, _INDENT, _INDENT * 2)


def _allowing_first(result: Result) -> tuple[int, int]:
    """A key for sorting. The kernel ranks results as signed numbers, and those that are computed come last."""
    return (1, 0) if isinstance(result, Computed) else (0, -signed(result))


def _styled(result: Result) -> tuple[str, str]:
    if isinstance(result, Computed):
        return ("note", result_words(result))
    return ("pass" if allows(result) else "fail", result_words(result))
