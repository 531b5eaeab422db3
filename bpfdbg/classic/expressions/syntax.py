"""Where a syntax error is, and the small edits that often mend one.

libpcap gives no place. The error is at the first word after which no ending makes the text an expression.
"""

import bisect
import difflib
import ipaddress
import re
from collections.abc import Callable, Iterator

from bpfdbg.classic.expressions.terms import TOKEN
from bpfdbg.classic.expressions.trials import TrialCompiler

# Whatever libpcap's grammar may be waiting for, one of these supplies it.
_ENDINGS = ("", "1", "ip", "host 1", "dst 1", "[0]", "mgt", "beacon", "0:0:0:0:0:0", "& 1")
_CLOSERS = {"(": ")", "[": "]"}
_DEEPEST = 12
_KEYWORDS = """
    and or not host net port portrange src dst proto protochain ether ip ip6 arp rarp tcp udp sctp icmp icmp6 igmp vlan
    mpls pppoed pppoes geneve broadcast multicast less greater len mask gateway inbound outbound wlan type subtype
    tcpflags tcp-fin tcp-syn tcp-rst tcp-push tcp-ack tcp-urg tcp-ece tcp-cwr icmptype icmpcode icmp-echo icmp-echoreply
    icmp-unreach icmp6type
"""
_SYNONYMS = {
    "source": "src",
    "destination": "dst",
    "dest": "dst",
    "ipv4": "ip",
    "ip4": "ip",
    "ipv6": "ip6",
    "prot": "port",
    "sport": "src port",
    "dport": "dst port",
    "mac": "ether",
    "eth": "ether",
    "icmpv6": "icmp6",
}
_QUALIFIED = r"((?:(?:ether|ip6?|tcp|udp|src|dst)\s+)*(?:host|net|port|src|dst|vlan|proto))"
_HABITS: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    (r"^(?:sudo\s+)?tcpdump\s+(?:-[a-zA-Z]*[icrsw]\s+\S+\s+|-\w+\s+)*", ""),  # a whole command line
    (r"""\\(?=[()!&|<>\s])|["'`\u2018\u2019\u201c\u201d]""", ""),  # what was meant for a shell
    (rf"\b{_QUALIFIED}\s*!=\s*", r"not \1 "),
    (rf"\b{_QUALIFIED}\s*(?:==?|:(?!:)|\beq\b)\s*", r"\1 "),
    (r"\s*,\s*", " or "),
    (r"\bvlan \d+(?: or \d+)+\b", lambda ids: f"({ids[0].replace('or', 'or vlan')})"),
    (r"(?<=net )[\d.]+/\d+", lambda network: _without_host_bits(network[0])),
    (r"\bport\s+(\d+)\s*[-:]\s*(\d+)", r"portrange \1-\2"),
    (r"\bhost(?=\s+[\w.:]+/\d)", "net"),
    (r"(?<!ether )\b((?:(?:src|dst) )?(?:host|src|dst) (?:\w\w:){5}\w\w)(?![\w:])", r"ether \1"),
    (r"\bproto\s+(?=(?:tcp|udp|icmp6?|igmp|sctp|arp|rarp|ip6?|esp|ah|pim|vrrp)\b)", r"proto \\"),
    (r"\b(tcp|udp|sctp|icmp6?|igmp)\s+(?=(?:(?:src|dst)\s+)?(?:host|net)\b)", r"\1 and "),
)


def error_offset(compiler: TrialCompiler, text: str) -> int | None:
    """Where the word starts that cannot stand there; the text's length if it ends too soon; None if in doubt."""
    tokens = list(TOKEN.finditer(text))
    index = bisect.bisect_left(tokens, True, key=lambda token: not _can_go_on(compiler, text[: token.end()]))
    if compiler.has_refused:
        return None
    return tokens[index].start() if index < len(tokens) else len(text)


def unclosed(text: str) -> list[int]:
    """Where the brackets are that the text leaves open, outermost first."""
    opened: list[int] = []
    for offset, character in enumerate(text):
        if character in _CLOSERS:
            opened.append(offset)
        elif opened and character == _CLOSERS[text[opened[-1]]]:
            opened.pop()
    return opened


def _closers(text: str) -> str:
    return "".join(_CLOSERS[text[offset]] for offset in reversed(unclosed(text)))


def _can_go_on(compiler: TrialCompiler, start: str) -> bool:
    closers = _closers(start)
    # Arithmetic needs a comparison, and that may belong inside any of the open brackets.
    tails = [closers, *(f"{closers[:at]} = 1{closers[at:]}" for at in range(min(len(closers), _DEEPEST) + 1))]
    for ending in _ENDINGS:
        for tail in tails:
            if compiler.parses(f"{start} {ending}{tail}"):
                return True
    return False


def mended(text: str, offset: int) -> Iterator[str]:
    """Texts that differ a little from this one, which has an error at that offset. The likeliest come first."""
    habitual = text
    for pattern, replacement in _HABITS:
        habitual = re.sub(pattern, replacement, habitual)
    yield habitual
    yield re.sub(r"\b[A-Za-z]\w*\b(?![.:-])", _in_lower_case, habitual)
    if offset == len(text):
        yield text + _closers(text)
        yield re.sub(r"\s*(?:\band|\bor|&&|\|\|)$", "", text)
        if "[" in text:
            yield f"{text} != 0"
    elif _closers(text).startswith("]"):
        yield f"{text[:offset].rstrip()}] {text[offset:]}"
    near = [token for token in TOKEN.finditer(text) if token.start() <= offset][-2:]
    for token in reversed(near):
        before = text[: token.start()]
        after = text[token.end() :]
        for word in _replacements(token[0], is_culprit=token.start() == offset):
            yield " ".join(f"{before}{word}{after}".split())


def _without_host_bits(network: str) -> str:
    try:
        return str(ipaddress.ip_network(network, strict=False))
    except ValueError:
        return network


def _in_lower_case(word: re.Match[str]) -> str:
    return word[0].lower() if word[0].lower() in _KEYWORDS.split() else word[0]


def _replacements(word: str, is_culprit: bool) -> Iterator[str]:
    keywords = _KEYWORDS.split()
    if word in _SYNONYMS:
        yield _SYNONYMS[word]
    if word not in keywords:
        if run_together := re.fullmatch(r"(port|host|net|vlan)([\d.]+)|(\w+)(and|or)", word):
            yield " ".join(filter(None, run_together.groups()))
        yield from difflib.get_close_matches(word.lower(), keywords, n=2, cutoff=0.65)
    if not is_culprit:
        return
    if word.isdecimal():
        yield from (f"port {word}", f"or {word}", f"and port {word}")
    elif re.fullmatch(r"(?:\w\w:){5}\w\w", word):
        yield from (f"ether host {word}", f"host {word}")
    elif re.fullmatch(r"[\d.]+|[\da-fA-F]*:[\da-fA-F:]+", word):
        yield from (f"host {word}", f"net {word}", f"or {word}", f"and host {word}")
    elif word in (")", "and", "or", "&&", "||"):
        yield from (f" != 0 {word}", "")
    else:
        yield from (f"and {word}", f"or {word}")
