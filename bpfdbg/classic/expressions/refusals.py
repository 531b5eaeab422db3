"""An expression that libpcap refuses: where the trouble is, what it is, and an expression that does compile."""

import re
from collections.abc import Iterator

from bpfdbg.classic.expressions import rewriting, syntax, wireshark
from bpfdbg.classic.expressions.terms import (
    TOKEN,
    Chain,
    Clause,
    Primitive,
    joined,
    operands_of,
    spelled,
    split,
    terms_of,
    transformed,
    with_terms,
)
from bpfdbg.classic.expressions.trials import TrialCompiler, is_syntax_error
from bpfdbg.classic.forms.libpcap import ExpressionError, host_names
from bpfdbg.errors import quoted
from bpfdbg.text.source import SourceText

_REJECTS_ALL = "rejects all packets"
_LONGEST = 20_000
"""Beyond so many characters, libpcap's own words have to do."""
_MOST_MENDINGS = 4
_MANUAL = "`man pcap-filter` has the syntax"


def explain_refusal(error: ExpressionError, text: str, compiler: TrialCompiler) -> None:
    """Adds to the error what can be found out."""
    if len(text) > _LONGEST:
        return
    if _REJECTS_ALL in error.reason:
        offset = _contradiction(error, text, compiler)
    elif term := wireshark.display_term(text):
        offset = _display_filter(error, text, term, compiler)
    elif is_syntax_error(error.reason):
        offset = _syntax_error(error, text, compiler)
    else:
        offset = _meaningless_term(error, text, compiler)
    if offset is not None:
        error.at = SourceText(text).place(offset)


def _display_filter(error: ExpressionError, text: str, term: Primitive, compiler: TrialCompiler) -> int:
    error.message += f": `{term.written}` is in the syntax of a Wireshark display filter, not of a capture filter"
    translated = _without_stray_shifts(wireshark.capture_filter(text), compiler)
    if translated is None or compiler.complaint(translated):
        error.remedy = "no capture filter is known to say the same: capture by host or port, then use `tshark -Y`"
    elif wireshark.goes_by_port(text):
        error.remedy = f"a capture filter knows a protocol only by its usual port: write `{translated}`"
    else:
        error.remedy = f"write `{translated}`"
    return term.offset


def _syntax_error(error: ExpressionError, text: str, compiler: TrialCompiler) -> int | None:
    offset = syntax.error_offset(compiler, text)
    error.remedy = _MANUAL
    if offset is None:
        return None
    mended = _mended(text, offset, compiler)
    if mended and mended.count("vlan") > text.count("vlan"):
        mended = _without_stray_shifts(mended, compiler)
    if mended:
        error.remedy = f"did you mean `{mended}`?"
    elif offset == len(text):
        error.remedy = f"something must follow {quoted(text.split()[-1])}: {_MANUAL}"
    if word := TOKEN.match(text, offset):
        error.message += f" at {quoted(word[0])}"
    elif opened := syntax.unclosed(text):
        error.message += f": this {text[opened[-1]]!r} is never closed"
        return opened[-1]
    else:
        error.message += ": the expression ends too soon"
    return offset


def _without_stray_shifts(text: str | None, compiler: TrialCompiler) -> str | None:
    """A remedy must not lead into the next trap, as `vlan 1 or vlan 2` does."""
    tree = split(text) if text else None
    if tree is None or not any(term.shifts for term in terms_of(tree)):
        return text
    arranged = spelled(next(rewriting.unshifted(tree)))
    reads_lifted_tag = compiler.is_live and "ether[14:2]" in arranged
    return None if reads_lifted_tag or compiler.complaint(arranged) else arranged


def _mended(text: str, offset: int, compiler: TrialCompiler, mendings: int = _MOST_MENDINGS) -> str | None:
    """A text like this one that compiles. An edit that only leads on to a later error is followed by another."""
    names = set(host_names(text))
    edited = (each for each in dict.fromkeys(syntax.mended(text, offset)) if each and each != text)
    # Any word at all would compile as a host's name.
    proposals = [each for each in edited if names.issuperset(host_names(each))]
    for proposal in proposals:
        if not compiler.complaint(proposal):
            return proposal
    if mendings == 1:
        return None
    for proposal in proposals:
        later = syntax.error_offset(compiler, proposal)
        if later is not None and len(proposal) - later < len(text) - offset:
            return _mended(proposal, later, compiler, mendings - 1)
    return None


def _meaningless_term(error: ExpressionError, text: str, compiler: TrialCompiler) -> int | None:
    """Such as an unknown port name, or a qualifier that does not suit the protocol or the link type."""
    if "unknown port" in error.reason:
        mended = _mended(text, 0, compiler, mendings=1)
        error.remedy = f"did you mean `{mended}`?" if mended else "give its number, or a name from /etc/services"
    if unknown := re.search(r"unknown [\w ]+ '(.+)'", error.reason):
        found = re.search(rf"(?<![\w.-]){re.escape(unknown[1])}(?![\w.-])", text)
        return found.start() if found else None
    tree = split(text)
    for term in terms_of(tree) if tree else ():
        if compiler.complaint(term.text) == error.reason:
            if not error.remedy and (mended := _mended(text, term.offset, compiler, mendings=1)):
                error.remedy = f"did you mean `{mended}`?"
            return term.offset
    return None


def _contradiction(error: ExpressionError, text: str, compiler: TrialCompiler) -> int | None:
    tree = split(text)
    if tree is None:
        return None
    clashes = [_clashing(operands_of(each, "and"), compiler) for each in operands_of(tree, "or")]
    error.remedy = "`load expr -O` loads it all the same, and `why` then shows each term"
    if compiler.has_refused or not all(clashes):
        return None
    error.message += ": " + ", and ".join(map(_in_words, clashes))
    for advice, proposal in _resolutions(tree, clashes[0]):
        if proposal != tree and not compiler.complaint(spelled(proposal)):
            error.remedy = f"{advice}: write `{spelled(proposal)}`"
            break
    return next(terms_of(clashes[0][-1])).offset


def _clashing(parts: list[Clause], compiler: TrialCompiler) -> list[Clause]:
    """Parts that libpcap rejects together, and none of which can be spared. Empty if it accepts them all."""

    def are_rejected(some: list[Clause]) -> bool:
        return bool(some) and _REJECTS_ALL in compiler.complaint(spelled(joined("and", some)))

    if not are_rejected(parts):
        return []
    for part in reversed(parts):
        others = [each for each in parts if each != part]
        if are_rejected(others):
            parts = others
    return parts


def _in_words(clash: list[Clause]) -> str:
    *earlier, last = (f"`{spelled(part)}`" for part in clash)
    return f"{', '.join(earlier)} and {last} contradict each other" if earlier else f"{last} contradicts itself"


def _resolutions(tree: Clause, clash: list[Clause]) -> Iterator[tuple[str, Clause]]:
    """What may have been meant, each with the reason."""
    terms = list(terms_of(joined("and", clash)))
    if shifter := next((term for term in terms if term.shifts), None):
        advice = f"only the terms after `{shifter.keyword}` are read behind its header, so it must come first"
        yield advice, rewriting.shifters_first(tree)
    protocol = next(filter(None, map(rewriting.indexed_transport, terms)), None)
    if protocol and any("ip6" in term.text or "::" in term.text for term in terms):
        yield f"`{protocol}[...]` is compiled for IPv4 only", with_terms(tree, _for_ipv6)
    yield "`and` and `or` bind equally, from left to right", rewriting.and_first(tree)

    def either(clause: Clause) -> Clause:
        parts = operands_of(clause, "and")
        if not all(each in parts for each in clash):
            return clause
        others = [part for part in parts if part not in clash[1:]]
        return joined("and", [Chain("or", tuple(clash)) if part == clash[0] else part for part in others])

    if len(clash) > 1 and all(isinstance(part, Primitive) for part in clash):
        yield "`and` asks for both in one packet, and `or` for either", transformed(tree, either)


def _for_ipv6(term: Primitive) -> Clause:
    protocol = rewriting.indexed_transport(term)
    counterpart = rewriting.for_ipv6(term, rewriting.TRANSPORTS[protocol]) if protocol else None
    return counterpart or term
