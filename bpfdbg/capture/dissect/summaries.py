"""A network packet in one line: the tags and tunnels around it, then its innermost header that can be read.

A "teller" is the function that words one kind of header. It is given the headers up to and including its own.
"""

from collections.abc import Callable, Mapping

from dpkt import arp, dhcp

from bpfdbg.capture.dissect import headers, names, wireless
from bpfdbg.capture.dissect.fields import flag_names
from bpfdbg.capture.dissect.names import ip_address
from bpfdbg.capture.dissect.protocols import walk
from bpfdbg.capture.dissect.walker import Part, UnreadableError
from bpfdbg.capture.packet import describe_link

_VERSIONS = {"ip": 4, "ip6": 6}
TCP_FLAGS = [flag_names(names.TCP_FLAGS, value) or "no flags" for value in range(256)]
_LONGEST_NAME = 64
_DHCP_PAD = 0
_DHCP_END = 255
_CUT_SHORT = " [cut short]"
_WITH_FRAGMENT_FIELDS = (headers.IP, headers.IP6_FRAGMENT)


def summary(data: bytes, link: int) -> str:
    parts = walk(data, link).parts
    remark = ""
    while parts:
        try:
            tell = _TELLERS[parts[-1].header.layer]
            return _wrappers(parts) + tell(parts) + remark
        except UnreadableError:
            parts.pop()
            remark = _CUT_SHORT
    size = "1 byte" if len(data) == 1 else f"{len(data)} bytes"
    return f"{describe_link(link)}, {size}"


def _wrappers(parts: list[Part]) -> str:
    text = ""
    after_ip = False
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
    network = _network(parts)
    transport = parts[-1]
    source = ip_address(network.packed("src"))
    destination = ip_address(network.packed("dst"))
    if network.header is headers.IP6:
        source = f"[{source}]"
        destination = f"[{destination}]"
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
    for part in reversed(parts):
        if part.header is headers.ETHERNET:
            return f"{kind} {part.packed('src').hex(':')} > {part.packed('dst').hex(':')}"
    return kind


def _cooked(parts: list[Part]) -> str:
    return f"Linux cooked, {_ethertype(parts[-1]['ethtype'])}"


def _loopback(parts: list[Part]) -> str:
    return f"loopback, family {names.FAMILY.show(parts[-1]['family'])}"


def _mpls(parts: list[Part]) -> str:
    return f"ttl {parts[-1]['ttl']}"


def _llc(parts: list[Part]) -> str:
    llc = parts[-1]
    if llc.header is headers.SNAP_ETHERNET:
        return f"LLC SNAP {_ethertype(llc['type'])}"
    return f"LLC {_name(names.LLC_SAPS, 'SAP', llc['dsap'], '#04x')}"


def _pppoe(parts: list[Part]) -> str:
    return _name(names.PPPOE_CODES, "code", parts[-1]["code"], "#x")


def _ppp(parts: list[Part]) -> str:
    protocol = _name(names.PPP_PROTOCOLS, "protocol", parts[-1]["proto"], "#x")
    return protocol if len(parts) > 1 else f"PPP {protocol}"


def _cisco_hdlc(parts: list[Part]) -> str:
    return f"Cisco HDLC {_name(names.CISCO_PROTOCOLS, 'type', parts[-1]['proto'], '#06x')}"


def _nflog(parts: list[Part]) -> str:
    part = parts[-1]
    return f"NFLOG group {part['group']}, {_name(names.NETFILTER_FAMILIES, 'family', part['family'])}"


def _radiotap(parts: list[Part]) -> str:
    return f"radiotap version {parts[-1]['version']}"


def _wlan(parts: list[Part]) -> str:
    part = parts[-1]
    if part["version"] or part["type"] not in names.WLAN_TYPES:
        return f"802.11 version {part['version']}, type {part['type']}"
    kind = _name(names.WLAN_SUBTYPES[part["type"]], f"{names.WLAN_TYPES[part['type']]} subtype", part["subtype"])
    words = ["802.11", kind]
    if sender := _first_address(part, "sa", "ta"):
        words.append(sender)
    if receiver := _first_address(part, "da", "ra", "bssid"):
        words.append(f"> {receiver}")
    if part["flags"] & wireless.PROTECTED:
        words.append("protected")
    if part.has("ssid"):
        words.append(f'"{_escaped(part.packed("ssid"))}"')
    return " ".join(words)


def _first_address(part: Part, *roles: str) -> str:
    """Nothing if the header has none of them."""
    role = next(filter(part.has, roles), None)
    return part.packed(role).hex(":") if role else ""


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
    network = _network(parts)
    last = parts[-1]
    version = _VERSIONS[network.header.layer]
    if network["v"] != version:
        return f"IPv{version} with bad version {network['v']}"
    if version == 4 and 4 * network["hl"] < headers.IP.size:
        return f"IPv4 with bad header length {network['hl']}"
    number = last["proto"] if last.header is headers.IP else last["nxt"]
    protocol = _name(names.IP_PROTOCOLS, "protocol", number)
    text = f"IPv{version} {_hosts(parts)} {protocol}"
    if last.header in _WITH_FRAGMENT_FIELDS and last["offset"]:
        text += f" fragment at {8 * last['offset']}"
    return text


def _esp(parts: list[Part]) -> str:
    return f"ESP {_hosts(parts)} spi {parts[-1]['spi']:#x}"


def _gre(parts: list[Part]) -> str:
    return f"{_hosts(parts)} {_ethertype(parts[-1]['proto'])}"


def _control(title: str, types: Mapping[int, str]) -> Callable[[list[Part]], str]:
    return lambda parts: f"{title} {_hosts(parts)} {_name(types, 'type', parts[-1]['type'])}"


# Transport layers, and above


def _tcp(parts: list[Part]) -> str:
    tcp = parts[-1]
    text = f"TCP {_endpoints(parts)}"
    try:
        return f"{text} {TCP_FLAGS[tcp['flags']]}"
    except UnreadableError:
        return text + _CUT_SHORT


def _udp(parts: list[Part]) -> str:
    outer = parts[-2]
    if outer.header in _WITH_FRAGMENT_FIELDS and outer["mf"]:
        return f"UDP {_endpoints(parts)} first fragment"
    return f"UDP {_endpoints(parts)}"


def _sctp(parts: list[Part]) -> str:
    return f"SCTP {_endpoints(parts)}"


def _dns(parts: list[Part]) -> str:
    dns = parts[-1]
    words = [_udp(parts[:-1]), "DNS", names.DNS_DIRECTIONS[dns["qr"]]]
    if dns["rcode"]:
        words.append(_name(names.DNS_RESULTS, "error", dns["rcode"]))
    if dns.header is not headers.DNS:
        words.append(_name(names.DNS_TYPES, "type", dns["qtype"]))
        words.append(_domain(dns.packed("qname")))
    return " ".join(words)


def _domain(packed: bytes) -> str:
    labels = []
    while size := packed[0]:
        labels.append(packed[1 : 1 + size])
        packed = packed[1 + size :]
    return _escaped(b".".join(labels)) or "."


def _escaped(packed: bytes) -> str:
    """The bytes are a stranger's, and the line goes to a terminal."""
    name = packed.decode("latin-1").encode("unicode_escape").decode()
    return name if len(name) <= _LONGEST_NAME else name[:_LONGEST_NAME] + "..."


def _dhcp(parts: list[Part]) -> str:
    part = parts[-1]
    kind = names.DHCP_MESSAGES.get(_dhcp_message(part)) or names.DHCP_OPERATIONS[part["op"]]
    return f"{_udp(parts[:-1])} DHCP {kind}"


def _dhcp_message(part: Part) -> int:
    """The value of the message type option, or 0."""
    options = part.data[part.offset + part.header.size :]
    at = 0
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
    "sll": _cooked,
    "sll2": _cooked,
    "loopback": _loopback,
    "mpls": _mpls,
    "pppoe": _pppoe,
    "ppp": _ppp,
    "chdlc": _cisco_hdlc,
    "nflog": _nflog,
    "radiotap": _radiotap,
    "wlan": _wlan,
    "arp": _arp,
    "ip": _datagram,
    "ip6": _datagram,
    "ip6.hop": _datagram,
    "ip6.routing": _datagram,
    "ip6.dstopts": _datagram,
    "ip6.frag": _datagram,
    "ah": _datagram,
    "esp": _esp,
    "gre": _gre,
    "icmp": _control("ICMP", names.ICMP_TYPES),
    "icmp6": _control("ICMPv6", names.ICMP6_TYPES),
    "igmp": _control("IGMP", names.IGMP_TYPES),
    "tcp": _tcp,
    "udp": _udp,
    "sctp": _sctp,
    "vxlan": _hosts,
    "dns": _dns,
    "dhcp": _dhcp,
}
