"""Recognises Wireshark's display filters, and proposes the capture filter that says the same."""

import re

from bpfdbg.classic.expressions import rewriting
from bpfdbg.classic.expressions.terms import Clause, Negation, Primitive, joined, spelled, split, terms_of, with_terms

_OPERATORS = {"eq": "==", "ne": "!=", "gt": ">", "lt": "<", "ge": ">=", "le": "<="}
_COMPARISON = re.compile(
    r"""(?x) (?P<field>[\w.]+)
    (?: \s* (?P<operator> [=!<>]= | [<>=] | \b(?:eq|ne|gt|lt|ge|le|in)\b ) \s* (?P<value>.+) )?"""
)
_PORTS = {"dns": 53, "mdns": 5353}
_TCP_PORTS = {"http": 80, "tls": 443, "ssl": 443, "https": 443, "ssh": 22, "ftp": 21, "telnet": 23, "smtp": 25}
_TCP_PORTS |= {"bgp": 179, "smb": 445, "smb2": 445, "ldap": 389, "mysql": 3306}
_UDP_PORTS = {"ntp": 123, "snmp": 161, "tftp": 69, "syslog": 514, "quic": 443, "dhcp": 67, "bootp": 67, "dhcpv6": 547}
_BY_PORT = {
    **{name: f"port {port}" for name, port in _PORTS.items()},
    **{name: f"tcp port {port}" for name, port in _TCP_PORTS.items()},
    **{name: f"udp port {port}" for name, port in _UDP_PORTS.items()},
}
_PROTOCOLS = {"ipv6": "ip6", "icmpv6": "icmp6", "eapol": "ether proto 0x888e", "lldp": "ether proto 0x88cc"} | _BY_PORT
# Fields that a primitive tests for equality.
_PRIMITIVES = {
    "eth.addr": "ether host",
    "eth.src": "ether src",
    "eth.dst": "ether dst",
    "eth.type": "ether proto",
    "vlan.id": "vlan",
    "mpls.label": "mpls",
    "ip.addr": "ip host",
    "ip.host": "ip host",
    "ip.src": "ip src host",
    "ip.dst": "ip dst host",
    "ip.proto": "ip proto",
    "ipv6.addr": "ip6 host",
    "ipv6.src": "ip6 src host",
    "ipv6.dst": "ip6 dst host",
    "ipv6.nxt": "ip6 proto",
    "arp.src.proto_ipv4": "arp src host",
    "arp.dst.proto_ipv4": "arp dst host",
    "wlan.addr": "wlan host",
    "wlan.sa": "wlan src",
    "wlan.da": "wlan dst",
    "wlan.ta": "wlan ta",
    "wlan.ra": "wlan ra",
    **{f"{protocol}.port": f"{protocol} port" for protocol in rewriting.TRANSPORTS},
    **{f"{protocol}.srcport": f"{protocol} src port" for protocol in rewriting.TRANSPORTS},
    **{f"{protocol}.dstport": f"{protocol} dst port" for protocol in rewriting.TRANSPORTS},
}
# Fields that are numbers at a known place.
_NUMBERS = {
    "frame.len": "len",
    "ip.len": "ip[2:2]",
    "ip.id": "ip[4:2]",
    "ip.ttl": "ip[8]",
    "ip.dsfield": "ip[1]",
    "ip.dsfield.dscp": "ip[1] >> 2",
    "ipv6.hlim": "ip6[7]",
    "ipv6.plen": "ip6[4:2]",
    "icmp.type": "icmp[icmptype]",
    "icmp.code": "icmp[icmpcode]",
    "icmpv6.type": "icmp6[icmp6type]",
    "icmpv6.code": "icmp6[icmp6code]",
    "arp.opcode": "arp[6:2]",
    "udp.length": "udp[4:2]",
    "tcp.flags": "tcp[tcpflags]",
    "tcp.window_size_value": "tcp[14:2]",
}
_TCP_FLAGS = {"fin": "fin", "syn": "syn", "reset": "rst", "push": "push", "ack": "ack", "urg": "urg"}
_FLAG_TESTS = {f"tcp.flags.{name}": f"tcp[tcpflags] & tcp-{flag}" for name, flag in _TCP_FLAGS.items()}
_FLAG_TESTS |= {"ip.flags.df": "ip[6] & 0x40", "ip.flags.mf": "ip[6] & 0x20"}
_TRUTHS = {"1": True, "true": True, "0": False, "false": False}
_LAYERS = {"frame", "sip", "rtp", *_PROTOCOLS, *(name.partition(".")[0] for name in _PRIMITIVES | _NUMBERS)}
_LAST_PORT = 65535


class _NoEquivalentError(Exception):
    """A capture filter cannot test that."""


def display_term(text: str) -> Primitive | None:
    """The first term that only a display filter has."""
    tree = split(text)
    return next(filter(_is_display_term, terms_of(tree)), None) if tree else None


def capture_filter(text: str) -> str | None:
    tree = split(text)
    if tree is None:
        return None
    try:
        # In Wireshark, `and` binds more tightly than `or`.
        translated = with_terms(rewriting.and_first(tree), _translated)
    except _NoEquivalentError:
        return None
    return spelled(rewriting.shifters_first(translated))


def goes_by_port(text: str) -> bool:
    """Whether the capture filter has a usual port where Wireshark recognises a protocol."""
    tree = split(text)
    return tree is not None and any(term.written in _BY_PORT for term in terms_of(tree))


def _is_display_term(term: Primitive) -> bool:
    if term.implied.endswith("port") and "." not in term.written:  # as in `port ssh or http`
        return False
    field = re.match(r"(\w+)\.[a-z]", term.written)
    if field and (field[1] in _LAYERS or re.match(r"[\w.]+\s*(?:[=!]=|eq\b)", term.written)):
        return True
    return term.written in _PROTOCOLS or re.search(r"\s(?:contains|matches)\s", term.written) is not None


def _translated(term: Primitive) -> Clause:
    if not _is_display_term(term):
        return Primitive(term.written) if re.match(r"[a-z]", term.written) else term
    if term.written in _PROTOCOLS:
        return Primitive(_PROTOCOLS[term.written])
    comparison = _COMPARISON.fullmatch(term.written)
    if comparison is None or comparison["operator"] is None:
        raise _NoEquivalentError
    field = comparison["field"]
    operator = _OPERATORS.get(comparison["operator"], comparison["operator"])
    if operator == "in":
        members = re.findall(r"[^\s,{}]+", comparison["value"])
        if not members:
            raise _NoEquivalentError
        return joined("or", [_compared(field, "==", member) for member in members])
    return _compared(field, "==" if operator == "=" else operator, comparison["value"].strip('"'))


def _compared(field: str, operator: str, value: str) -> Clause:
    if field in _NUMBERS:
        return Primitive(f"{_NUMBERS[field]} {operator} {value}")
    if field in _FLAG_TESTS and operator in ("==", "!=") and value.lower() in _TRUTHS:
        is_set = _TRUTHS[value.lower()] == (operator == "==")
        return Primitive(f"{_FLAG_TESTS[field]} {'!=' if is_set else '=='} 0")
    if field not in _PRIMITIVES:
        raise _NoEquivalentError
    primitive = _PRIMITIVES[field]
    if primitive.endswith("port") and (ports := _port_range(operator, value)):
        return Primitive(f"{primitive}range {ports}")
    if "/" in value:
        primitive = primitive.replace("host", "net")
    equal = Primitive(f"{primitive} {value}")
    protocol = primitive.split()[0]
    if operator == "==":
        return equal
    if operator != "!=" or equal.shifts:
        raise _NoEquivalentError
    if protocol in ("ether", "wlan"):
        return Negation(equal)
    # A packet without the field fails Wireshark's `!=` too.
    return joined("and", [Primitive(protocol), Negation(equal)])


def _port_range(operator: str, value: str) -> str | None:
    if re.fullmatch(r"\d+\.\.\d+", value) and operator == "==":
        return value.replace("..", "-")
    if not re.fullmatch(r"[0-9]{1,5}", value):
        return None
    port = int(value)
    ranges = {">": (port + 1, _LAST_PORT), ">=": (port, _LAST_PORT), "<": (0, port - 1), "<=": (0, port)}
    return "{}-{}".format(*ranges[operator]) if operator in ranges else None
