"""A network packet in one line: the tags and tunnels around it, then its innermost header that can be read.

Each teller is given the headers up to and including its own.
"""

from collections.abc import Callable, Mapping

from dpkt import arp, dhcp

from bpfdbg.capture.dissect import headers, names
from bpfdbg.capture.dissect.cursor import Part, UnreadableError
from bpfdbg.capture.dissect.fields import flag_names
from bpfdbg.capture.dissect.names import ip_address
from bpfdbg.capture.dissect.protocols import walk
from bpfdbg.capture.packet import describe_link

_VERSIONS = {"ip": 4, "ip6": 6}
_TCP_FLAGS = [flag_names(names.TCP_FLAGS, value) or "no flags" for value in range(256)]
_LONGEST_NAME = 64
_DHCP_PAD, _DHCP_END = 0, 255


def summary(data: bytes, link: int) -> str:
    parts = walk(data, link).parts
    remark = ""
    while parts:
        try:
            return _wrappers(parts) + _TELLERS[parts[-1].header.layer](parts) + remark
        except UnreadableError:
            parts.pop()
            remark = " [cut short]"
    return f"{describe_link(link)}, {len(data)} byte{'' if len(data) == 1 else 's'}"


def _wrappers(parts: list[Part]) -> str:
    text, after_ip = "", False
    for part in parts:
        layer = part.header.layer
        if layer in _WRAPPERS:
            text += _WRAPPERS[layer](part) + " "
        elif after_ip and layer in _VERSIONS:
            text += "IP-in-IP "
        after_ip = layer in _VERSIONS
    return text


def _network(parts: list[Part]) -> Part:
    """The innermost IP header."""
    index = -1
    while parts[index].header.layer not in _VERSIONS:
        index -= 1
    return parts[index]


def _hosts(parts: list[Part]) -> str:
    network = _network(parts)
    return f"{ip_address(network.packed('src'))} > {ip_address(network.packed('dst'))}"


def _endpoints(parts: list[Part]) -> str:
    network, transport = _network(parts), parts[-1]
    source, destination = ip_address(network.packed("src")), ip_address(network.packed("dst"))
    if network.header is headers.IP6:
        source, destination = f"[{source}]", f"[{destination}]"
    return f"{source}:{transport['sport']} > {destination}:{transport['dport']}"


def _name(table: Mapping[int, str], kind: str, value: int, form: str = "d") -> str:
    return table.get(value) or f"{kind} {value:{form}}"


# Link layers


def _ethertype(value: int) -> str:
    return _name(names.ETHERTYPES, "type", value, "#06x")


def _frame(parts: list[Part]) -> str:
    """An Ethernet frame, with or without tags, that carries nothing known."""
    value = parts[-1]["type"]
    kind = "802.3" if value <= names.LONGEST_802_3 else _ethertype(value)
    frame = next((part for part in reversed(parts) if part.header is headers.ETHERNET), None)
    return f"{kind} {frame.packed('src').hex(':')} > {frame.packed('dst').hex(':')}" if frame else kind


def _llc(parts: list[Part]) -> str:
    llc = parts[-1]
    if llc.header is headers.SNAP_ETHERNET:
        return f"LLC SNAP {_ethertype(llc['type'])}"
    return f"LLC {_name(names.LLC_SAPS, 'SAP', llc['dsap'], '#04x')}"


def _pppoe(parts: list[Part]) -> str:
    return _name(names.PPPOE_CODES, "code", parts[-1]["code"], "#x")


# Network layers


def _arp(parts: list[Part]) -> str:
    part = parts[-1]
    if part.header is headers.ARP_IPV4 and part["op"] == arp.ARP_OP_REQUEST:
        return f"ARP who-has {ip_address(part.packed('tpa'))} tell {ip_address(part.packed('spa'))}"
    if part.header is headers.ARP_IPV4 and part["op"] == arp.ARP_OP_REPLY:
        return f"ARP {ip_address(part.packed('spa'))} is-at {part.packed('sha').hex(':')}"
    return f"ARP {_name(names.ARP_OPERATIONS, 'operation', part['op'])}"


def _datagram(parts: list[Part]) -> str:
    """An IP packet whose payload is unknown, or is the middle of another."""
    network, last = _network(parts), parts[-1]
    version = _VERSIONS[network.header.layer]
    if network["v"] != version:
        return f"IPv{version} with bad version {network['v']}"
    if version == 4 and 4 * network["hl"] < headers.IP.size:
        return f"IPv4 with bad header length {network['hl']}"
    protocol = _name(names.IP_PROTOCOLS, "protocol", last["proto" if last.header is headers.IP else "nxt"])
    offset = last["offset"] if last.header in (headers.IP, headers.IP6_FRAGMENT) else 0
    return f"IPv{version} {_hosts(parts)} {protocol}" + (f" fragment at {8 * offset}" if offset else "")


def _control(title: str, types: Mapping[int, str]) -> Callable[[list[Part]], str]:
    return lambda parts: f"{title} {_hosts(parts)} {_name(types, 'type', parts[-1]['type'])}"


# Transport layers, and above


def _tcp(parts: list[Part]) -> str:
    tcp = parts[-1]
    text = f"TCP {_endpoints(parts)}"
    try:
        return f"{text} {_TCP_FLAGS[tcp['flags']]}"
    except UnreadableError:
        return f"{text} [cut short]"


def _udp(parts: list[Part]) -> str:
    outer = parts[-2]
    more_follows = outer.header in (headers.IP, headers.IP6_FRAGMENT) and outer["mf"]
    return f"UDP {_endpoints(parts)}" + (" first fragment" if more_follows else "")


def _dns(parts: list[Part]) -> str:
    dns = parts[-1]
    words = [_udp(parts[:-1]), "DNS", names.DNS_DIRECTIONS[dns["qr"]]]
    if dns["rcode"]:
        words.append(_name(names.DNS_RESULTS, "error", dns["rcode"]))
    if dns.header is not headers.DNS:
        words += _name(names.DNS_TYPES, "type", dns["qtype"]), _domain(dns.packed("qname"))
    return " ".join(words)


def _domain(packed: bytes) -> str:
    """A DNS name, escaped: its bytes are a stranger's, and the line goes to a terminal."""
    labels = []
    while size := packed[0]:
        labels.append(packed[1 : 1 + size])
        packed = packed[1 + size :]
    name = b".".join(labels).decode("latin-1").encode("unicode_escape").decode() or "."
    return name if len(name) <= _LONGEST_NAME else name[:_LONGEST_NAME] + "..."


def _dhcp(parts: list[Part]) -> str:
    part = parts[-1]
    kind = names.DHCP_MESSAGES.get(_dhcp_message(part)) or names.DHCP_OPERATIONS[part["op"]]
    return f"{_udp(parts[:-1])} DHCP {kind}"


def _dhcp_message(part: Part) -> int:
    """The value of the message type option, or 0."""
    options, at = part.data[part.offset + part.header.size :], 0
    while at + 2 < len(options) and options[at] != _DHCP_END:
        if options[at] == dhcp.DHCP_OPT_MSGTYPE:
            return options[at + 2]
        at += 1 if options[at] == _DHCP_PAD else 2 + options[at + 1]
    return 0


_WRAPPERS: dict[str, Callable[[Part], str]] = {
    "vlan": lambda part: f"VLAN {part['id']}",
    "mpls": lambda part: f"MPLS {part['label']}",
    "vxlan": lambda part: f"VXLAN {part['vni']}",
    "pppoe": lambda _: "PPPoE",
    "gre": lambda _: "GRE",
    "ah": lambda _: "AH",
}
_TELLERS: dict[str, Callable[[list[Part]], str]] = {
    "eth": _frame,
    "vlan": _frame,
    "llc": _llc,
    **dict.fromkeys(("sll", "sll2"), lambda parts: f"Linux cooked, {_ethertype(parts[-1]['ethtype'])}"),
    "loopback": lambda parts: f"loopback, family {names.FAMILY.show(parts[-1]['family'])}",
    "mpls": lambda parts: f"ttl {parts[-1]['ttl']}",
    "pppoe": _pppoe,
    "ppp": lambda parts: _name(names.PPP_PROTOCOLS, "protocol", parts[-1]["proto"], "#x"),
    "arp": _arp,
    **dict.fromkeys(("ip", "ip6", "ip6.hop", "ip6.routing", "ip6.dstopts", "ip6.frag", "ah"), _datagram),
    "esp": lambda parts: f"ESP {_hosts(parts)} spi {parts[-1]['spi']:#x}",
    "gre": lambda parts: f"{_hosts(parts)} {_ethertype(parts[-1]['proto'])}",
    "icmp": _control("ICMP", names.ICMP_TYPES),
    "icmp6": _control("ICMPv6", names.ICMP6_TYPES),
    "igmp": _control("IGMP", names.IGMP_TYPES),
    "tcp": _tcp,
    "udp": _udp,
    "sctp": lambda parts: f"SCTP {_endpoints(parts)}",
    "vxlan": _hosts,
    "dns": _dns,
    "dhcp": _dhcp,
}
