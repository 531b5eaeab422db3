"""The ways in which an expression does not mean what it seems to.

A hint is given only when this packet proves it. An expression is offered only when libpcap has compiled it and it gives
this packet the other verdict.
"""

from collections.abc import Iterable, Iterator

from bpfdbg.capture.datagrams import IP6_HEADER_SIZE
from bpfdbg.capture.dissect import dissect
from bpfdbg.classic.expressions import rewriting
from bpfdbg.classic.expressions.outcomes import Evaluation, TermOutcome, UntriedError, try_term
from bpfdbg.classic.expressions.terms import (
    Chain,
    Clause,
    Negation,
    Primitive,
    joined,
    operands_of,
    spelled,
    with_terms,
)
from bpfdbg.classic.expressions.trials import PacketTrials
from bpfdbg.machine.outcomes import Hint

_MOST_TAGS = 9


def optimiser(trials: PacketTrials, text: str) -> Iterator[Hint]:
    is_optimised = trials.compiler.optimise
    other = trials.run(text, not is_optimised)
    if other is None or other.passed == trials.trace.passed:
        return
    plain = other if is_optimised else trials.trace
    optimised = trials.trace if is_optimised else other
    if plain.fault:
        cause = "the expression as written reads outside the packet, and libpcap's optimiser leaves that load out"
    elif optimised.fault:
        cause = "libpcap's optimiser makes code that reads outside the packet, which the expression does not"
    else:
        cause = "libpcap's optimiser changes what this expression means, which is a bug in libpcap"
    if is_optimised:
        yield Hint("optimiser", f"{cause}. With `-O`, which turns it off, the packet {_fate(trials)}", f"-O {text}")
    else:
        yield Hint("optimiser", f"{cause}. Without `-O` the packet {_fate(trials)}", text)


def about_terms(trials: PacketTrials, evaluation: Evaluation) -> Iterator[Hint]:
    yield from _offset_shift(trials, evaluation)
    yield from _precedence(trials, evaluation.tree)
    yield from _ipv4_only(trials, evaluation)


def with_rewriting(hint: Hint, trials: PacketTrials, tree: Clause) -> Hint:
    """A hint about the compiled code, with the expression that follows its advice."""
    match hint.id:
        case "vlan-priority":
            return _offering(hint, trials, [rewriting.masking_priority(tree)])
        case "lifted-tag":
            return _offering(hint, trials, [rewriting.asking_linux_for_the_tag(tree)])
        case "vlan-tag":
            return _offering(hint, trials, (rewriting.behind_tags(tree, count) for count in range(1, _MOST_TAGS + 1)))
    return hint


def _fate(trials: PacketTrials) -> str:
    """The other verdict."""
    return "fails" if trials.trace.passed else "passes"


def _offering(hint: Hint, trials: PacketTrials, proposals: Iterable[Clause]) -> Hint:
    """With the first proposal that reverses the verdict, if one does."""
    for text in map(spelled, proposals):
        if trials.reverses(text):
            typed = text if trials.compiler.optimise else f"-O {text}"
            return Hint(hint.id, f"{hint.message}. The packet {_fate(trials)} with `{typed}`", typed)
    return hint


def _precedence(trials: PacketTrials, tree: Clause) -> Iterator[Hint]:
    message = f"`and` and `or` bind equally, from left to right, so libpcap reads this as `{spelled(tree)}`"
    regrouped = [each for each in (rewriting.and_first(tree), rewriting.lists_first(tree)) if each != tree]
    hint = _offering(Hint("precedence", message), trials, regrouped)
    if hint.rewritten:
        yield hint


class _AsItSeems:
    """Evaluates an expression as people read it: a header moves only the terms that are joined to it by `and`."""

    def __init__(self, trials: PacketTrials) -> None:
        self._trials = trials
        self.outcomes: dict[Primitive, TermOutcome] = {}

    def headers_after(self, clause: Clause, headers: tuple[Primitive, ...]) -> tuple[Primitive, ...] | None:
        """The headers that were stepped over once the clause has held; None if it does not hold."""
        if isinstance(clause, Primitive):
            self.outcomes[clause] = try_term(self._trials, clause, headers)
            if not self.outcomes[clause].holds:
                return None
            return (*headers, clause) if clause.shifts else headers
        if isinstance(clause, Negation):
            return headers if self.headers_after(clause.operand, headers) is None else None
        for operand in clause.operands:
            after = self.headers_after(operand, headers)
            holds = after is not None
            if holds == (clause.connective == "or"):  # that settles the chain
                return after
            headers = after or headers
        return headers if clause.connective == "and" else None


def _offset_shift(trials: PacketTrials, evaluation: Evaluation) -> Iterator[Hint]:
    if not any(outcome.shifted_by for outcome in evaluation.outcomes.values()):
        return
    seeming = _AsItSeems(trials)
    try:
        seems_to_pass = seeming.headers_after(evaluation.tree, ()) is not None
    except UntriedError:
        return
    if seems_to_pass == trials.trace.passed:
        return
    for term, meant in seeming.outcomes.items():
        actual = evaluation.outcomes[term]
        strays = [each for each in actual.shifted_by if each not in meant.shifted_by]
        # `vlan and a or b` finds b behind a tag that is there, and people rely on that.
        is_relied_on = actual.holds and all(evaluation.holds(each) for each in strays)
        if strays and bool(actual.holds) != bool(meant.holds) and not is_relied_on:
            yield _shift_hint(trials, evaluation.tree, term, strays[0])
            return


def _shift_hint(trials: PacketTrials, tree: Clause, term: Primitive, stray: Primitive) -> Hint:
    effect = "looks for a second header behind that one" if term.keyword == stray.keyword else "reads the wrong bytes"
    message = (
        f"`{stray.text}` moves the offsets of every later term, even across `or` and `not`, and whether it holds or "
        f"not. So `{term.text}` at column {term.offset + 1} {effect}"
    )
    hint = _offering(Hint("offset-shift", message), trials, rewriting.unshifted(tree))
    if hint.rewritten:
        return hint
    alternatives = operands_of(tree, "or")

    def starting_with(first: Clause) -> Clause:
        return joined("or", [first, *(other for other in alternatives if other != first)])

    hint = _offering(hint, trials, map(starting_with, alternatives[1:]))
    if hint.rewritten:
        return hint._replace(message=f"{hint.message}, though that moves the other alternatives in turn")
    return hint


def _ipv4_only(trials: PacketTrials, evaluation: Evaluation) -> Iterator[Hint]:
    view = trials.trace.view
    dissection = dissect(view.frame, view.link)
    layers = {layer.name: layer for layer in reversed(dissection.layers)}
    next_header = dissection.field("ip6.nxt")
    if "ip" in layers or next_header is None or next_header.value is None:
        return
    unread = [
        term
        for term, outcome in evaluation.outcomes.items()
        if rewriting.indexed_transport(term) in layers and outcome.holds is False
    ]
    if not unread:
        return
    protocol = rewriting.indexed_transport(unread[0])
    distance = layers[protocol].offset - layers["ip6"].offset
    counterparts = {term: rewriting.for_ipv6(term, next_header.value, distance) for term in unread}

    def for_both(term: Primitive) -> Clause:
        counterpart = counterparts.get(term)
        return Chain("or", (term, counterpart)) if counterpart else term

    message = f"libpcap compiles `{protocol}[...]` for IPv4 only, so `{unread[0].text}` is false for any IPv6 packet"
    hint = _offering(Hint("ipv4-only", message), trials, [with_terms(evaluation.tree, for_both)])
    if hint.rewritten and distance > IP6_HEADER_SIZE:
        yield hint._replace(message=f"{hint.message}, whose offsets fit only this packet's extension headers")
    elif hint.rewritten:
        yield hint
    elif not any(counterparts.values()):  # they read the IPv4 header too, so only their part in the verdict is known
        holding = with_terms(evaluation.tree, lambda term: Primitive(protocol) if term in unread else term)
        if trials.reverses(spelled(holding)):
            yield Hint(hint.id, f"{message}. Write that test again with `ip6[{distance} + ...]`")
