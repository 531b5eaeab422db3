"""Other expressions that the user may have meant. These are only proposals: the caller has libpcap try each."""

import re
from collections.abc import Iterator

from bpfdbg.capture.datagrams import IP6_HEADER_SIZE
from bpfdbg.capture.links import TAG_SIZE
from bpfdbg.classic.expressions.terms import (
    Chain,
    Clause,
    Negation,
    Primitive,
    joined,
    operands_of,
    qualifiers,
    terms_of,
    transformed,
    with_terms,
)

TRANSPORTS = {"tcp": 6, "udp": 17, "sctp": 132}
_TRANSPORT_INDEX = re.compile(rf"\b({'|'.join(TRANSPORTS)})\s*\[\s*(?:(0|[1-9]\d{{0,5}}|tcpflags)\s*(?=[:\]]))?")
_TCP_FLAGS_OFFSET = 13
_KINDS = {"port": "port", "portrange": "port", "host": "host", "net": "host", "src": "host", "dst": "host"}
_FIRST_TAG_CONTROL = 14
_WHOLE_TAG = re.compile(r"\b(?:ether|link)\s*\[\s*(?:14|18)\s*:\s*2\s*\](?!\s*&(?!&))")
_ID_TEST = re.compile(r"\(?(?:ether|link)\[14:2\](?:&(?:0x0?fff|4095))?\)?(?P<relation>==?|!=)(?P<id>\w+)", re.I)
_TAG_TEST = re.compile(r"(?:ether|link)(?:proto|\[12:2\](?P<relation>==?|!=))0x(?:8100|88a8)", re.I)


# Brackets


def and_first(tree: Clause) -> Clause:
    """Grouped as most languages would: `a or b and c` becomes `a or (b and c)`."""

    def regroup(clause: Clause) -> Clause:
        if not isinstance(clause, Chain):
            return clause
        first, *rest = clause.operands
        if not isinstance(first, Chain) or not first.is_implicit or first.connective != "or":
            return clause
        *earlier, last = first.operands
        if clause.connective == "or":
            return clause._replace(operands=(*first.operands, *rest))
        if isinstance(last, Primitive) and last.implied:  # `port 80 or 443` is plainly meant as one list
            return clause
        return Chain("or", (*earlier, joined("and", [*operands_of(last, "and"), *rest])), clause.is_implicit)

    return transformed(tree, regroup)


def lists_first(tree: Clause) -> Clause:
    """With like terms kept together: `host a and port 1 or port 2` becomes `host a and (port 1 or port 2)`."""

    def regroup(clause: Clause) -> Clause:
        if not isinstance(clause, Chain) or clause.connective != "or":
            return clause
        first, *rest = clause.operands
        if not isinstance(first, Chain) or not first.is_implicit:
            return clause
        *earlier, last = first.operands
        kind = _kind(last)
        if not kind or any(_kind(each) != kind for each in rest) or kind in map(_kind, earlier):
            return clause
        return Chain("and", (*earlier, Chain("or", (last, *rest))))

    return transformed(tree, regroup)


def _kind(clause: Clause) -> str:
    words = qualifiers(clause.text).split() if isinstance(clause, Primitive) else []
    return _KINDS.get(words[-1], "") if words else ""


# Terms that move offsets


def unshifted(tree: Clause) -> Iterator[Clause]:
    """Arrangements in which no term lies behind a header that it does not ask for."""
    ordered = transformed(transformed(tree, _multiplied_out), _shifters_last)
    yield transformed(ordered, _sharing_a_shifter)
    yield transformed(ordered, _excluding_by_bytes)


def shifters_first(tree: Clause) -> Clause:
    """`a and vlan` becomes `vlan and a`."""

    def reorder(clause: Clause) -> Clause:
        parts = operands_of(clause, "and")
        return joined("and", sorted(parts, key=lambda part: isinstance(part, Negation) or not _count_shifters(part)))

    return transformed(tree, reorder)


def _count_shifters(clause: Clause) -> int:
    return sum(term.shifts for term in terms_of(clause))


def _multiplied_out(clause: Clause) -> Clause:
    """`(ip or vlan) and a` needs `a` twice, since it lies at another offset in each case."""
    first, *rest = operands_of(clause, "and")
    alternatives = operands_of(first, "or")
    if not rest or len(alternatives) == 1 or not _count_shifters(first):
        return clause
    return joined("or", [joined("and", [each, *rest]) for each in alternatives])


def _shifters_last(clause: Clause) -> Clause:
    if not isinstance(clause, Chain):
        return clause
    operands = operands_of(clause, clause.connective)
    if clause.connective == "or":
        return joined("or", sorted(operands, key=_count_shifters))
    return joined("and", sorted(operands, key=lambda each: isinstance(each, Negation) and _count_shifters(each) > 0))


def _sharing_a_shifter(clause: Clause, depth: int = 0) -> Clause:
    """`(vlan 1 and a) or (vlan 2 and b)` with one `vlan` for both, and the IDs read from the tag's bytes."""
    alternatives = operands_of(clause, "or")
    plain = [each for each in alternatives if not _count_shifters(each)]
    shifted = [operands_of(each, "and") for each in alternatives if _count_shifters(each)]
    heads = [parts[0] for parts in shifted if isinstance(parts[0], Primitive) and parts[0].shifts]
    if len(shifted) < 2 or len(heads) < len(shifted):
        return clause
    if len({head.text for head in heads}) == 1:
        shared = heads[0]
        remainders = [parts[1:] for parts in shifted]
    elif all(head.keyword == "vlan" for head in heads):
        shared = Primitive("vlan")
        remainders = [[*_id_tests(head, depth), *parts[1:]] for head, parts in zip(heads, shifted, strict=True)]
    else:
        return clause
    if not all(remainders):
        return joined("or", [*plain, shared])
    inner = _sharing_a_shifter(joined("or", [joined("and", parts) for parts in remainders]), depth + 1)
    return joined("or", [*plain, Chain("and", (shared, inner))])


def _id_tests(vlan: Primitive, depth: int) -> list[Clause]:
    offset = _FIRST_TAG_CONTROL + TAG_SIZE * depth
    return [Primitive(f"ether[{offset}:2] & 0xfff = {id}") for id in vlan.text.split()[1:]]


def _excluding_by_bytes(clause: Clause) -> Clause:
    """`not vlan 1` in a form that moves nothing."""
    if isinstance(clause, Negation) and isinstance(clause.operand, Primitive) and clause.operand.keyword == "vlan":
        return Negation(joined("and", [Primitive("ether[12:2] = 0x8100"), *_id_tests(clause.operand, 0)]))
    return clause


# IPv6


def indexed_transport(term: Primitive) -> str:
    """The protocol of the term's `tcp[...]` or the like, which libpcap compiles for IPv4 only."""
    found = _TRANSPORT_INDEX.search(term.text)
    return found[1] if found else ""


def for_ipv6(term: Primitive, next_header: int, distance: int = IP6_HEADER_SIZE) -> Clause | None:
    """The same test of a transport header at that distance from the start of an IPv6 header."""
    if re.search(r"\bip\s*\[", term.text):
        return None

    def moved(index: re.Match[str]) -> str:
        if index[2] is None:
            return f"ip6[{distance} + "
        offset = _TCP_FLAGS_OFFSET if index[2] == "tcpflags" else int(index[2])
        return f"ip6[{distance + offset}"

    return Chain("and", (Primitive(f"ip6[6] = {next_header}"), Primitive(_TRANSPORT_INDEX.sub(moved, term.text))))


# VLAN tags


def masking_priority(tree: Clause) -> Clause:
    return with_terms(tree, lambda term: Primitive(_WHOLE_TAG.sub(r"\g<0> & 0xfff", term.text)))


def asking_linux_for_the_tag(tree: Clause) -> Clause:
    """With `vlan` in place of the tests of a tag's bytes."""

    def matched(pattern: re.Pattern[str], clause: Clause) -> re.Match[str] | None:
        return pattern.fullmatch(clause.text.replace(" ", "")) if isinstance(clause, Primitive) else None

    def without_type_test(clause: Clause) -> Clause:
        parts = operands_of(clause, "and")
        if not any(matched(_ID_TEST, part) for part in parts):
            return clause
        return joined("and", [part for part in parts if not matched(_TAG_TEST, part)])

    def as_vlan(term: Primitive) -> Clause:
        test = matched(_ID_TEST, term) or matched(_TAG_TEST, term)
        if test is None:
            return term
        vlan = Primitive(f"vlan {test['id']}" if test.re is _ID_TEST else "vlan")
        return Negation(vlan) if test["relation"] == "!=" else vlan

    return with_terms(transformed(tree, without_type_test), as_vlan)


def behind_tags(tree: Clause, count: int) -> Clause:
    """The expression as it is, or behind that many tags."""
    return Chain("or", (tree, joined("and", [*[Primitive("vlan")] * count, *operands_of(tree, "and")])))
