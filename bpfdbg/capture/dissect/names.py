"""What the values of network fields are called, and how addresses are written."""

import socket
from types import ModuleType

from dpkt import arp, dhcp, dns, ethernet, icmp, icmp6, ieee80211, ip, ppp, pppoe, tcp

from bpfdbg.capture import links
from bpfdbg.capture.dissect.fields import Notation, named

LONGEST_802_3 = 1500
"""Up to here, the place of the Ethernet type holds a length."""


def _constants(module: ModuleType, prefix: str) -> dict[int, str]:
    """The names of dpkt's constants that start with the prefix, by value and without it."""
    constants = vars(module).items()
    return {value: name.removeprefix(prefix) for name, value in constants if name.startswith(prefix)}


def _dns_constants(names: str) -> dict[int, str]:
    """dpkt gives opcodes, flags and types the same prefix, so they are picked by name."""
    return {getattr(dns, f"DNS_{name}"): name for name in names.split()}


def _table(text: str) -> dict[int, str]:
    """Reads "1 one, 2 two": for the numbers that dpkt has no constants for."""
    entries = (entry.split(maxsplit=1) for entry in text.split(","))
    return {int(number, 0): name.strip() for number, name in entries}


# dpkt's list also has SNAP protocol numbers, which mean something else as Ethernet types, so ours is picked from it.
ETHERTYPES = {
    ethernet.ETH_TYPE_IP: "IPv4",
    ethernet.ETH_TYPE_IP6: "IPv6",
    ethernet.ETH_TYPE_ARP: "ARP",
    ethernet.ETH_TYPE_REVARP: "RARP",
    ethernet.ETH_TYPE_8021Q: "802.1Q",
    ethernet.ETH_TYPE_8021AD: "802.1ad",
    ethernet.ETH_TYPE_QINQ1: "QinQ",
    ethernet.ETH_TYPE_QINQ2: "QinQ",
    ethernet.ETH_TYPE_MPLS: "MPLS",
    ethernet.ETH_TYPE_MPLS_MCAST: "MPLS multicast",
    ethernet.ETH_TYPE_PPP: "PPP",
    ethernet.ETH_TYPE_PPPoE: "PPPoE session",
    ethernet.ETH_TYPE_PPPoE_DISC: "PPPoE discovery",
    ethernet.ETH_TYPE_TEB: "bridged Ethernet",
    ethernet.ETH_TYPE_LLDP: "LLDP",
    ethernet.ETH_TYPE_IPX: "IPX",
    ethernet.ETH_TYPE_AOE: "AoE",
    ethernet.ETH_TYPE_PROFINET: "PROFINET",
} | _table("0x842 Wake-on-LAN, 0x8809 slow protocols, 0x888e EAPOL, 0x88e5 MACsec, 0x88f7 PTP")
LLC_SAPS = _table("0x06 IPv4, 0x42 STP, 0xaa SNAP, 0xe0 IPX, 0xf0 NetBIOS, 0xfe OSI")
PACKET_TYPES = _table("0 host, 1 broadcast, 2 multicast, 3 other host, 4 outgoing")
HARDWARE_TYPES = _table("1 Ethernet, 6 IEEE 802, 32 InfiniBand, 512 PPP, 772 loopback, 824 netlink, 65534 none")
FAMILIES = {family: ETHERTYPES[ethertype] for family, ethertype in links.FAMILIES.items()}
PPPOE_CODES = _constants(pppoe, "PPPoE_") | {pppoe.PPPoE_SESSION: "session"}
PPP_PROTOCOLS = {ppp.PPP_IP: "IPv4", ppp.PPP_IP6: "IPv6"} | _table(
    "0x23 OSI, 0x281 MPLS, 0x8021 IPCP, 0x8057 IPv6CP, 0x80fd CCP, 0xc021 LCP, 0xc023 PAP, 0xc223 CHAP"
)
CISCO_ADDRESSES = _table("0x0f unicast, 0x8f multicast")
CISCO_PROTOCOLS = ETHERTYPES | _table("0x2000 CDP, 0x8035 SLARP, 0xfefe OSI")
NETFILTER_FAMILIES = _table("2 IPv4, 3 ARP, 5 netdev, 7 bridge, 10 IPv6")
NETFILTER_ETHERTYPES = {2: ethernet.ETH_TYPE_IP, 3: ethernet.ETH_TYPE_ARP, 10: ethernet.ETH_TYPE_IP6}
RADIOTAP_FLAGS = _table(
    "1 CFP, 2 short preamble, 4 WEP, 8 fragment, 0x10 FCS, 0x20 padded, 0x40 bad FCS, 0x80 short GI"
)
WLAN_FLAGS = _table("""
    1 to DS, 2 from DS, 4 more fragments, 8 retry, 0x10 power saving, 0x20 more data, 0x40 protected, 0x80 order
""")
WLAN_TYPES = {ieee80211.MGMT_TYPE: "management", ieee80211.CTL_TYPE: "control", ieee80211.DATA_TYPE: "data"}
WLAN_SUBTYPES = {
    ieee80211.MGMT_TYPE: _table("""
        0 association request, 1 association response, 2 reassociation request, 3 reassociation response,
        4 probe request, 5 probe response, 8 beacon, 9 ATIM, 10 disassociation, 11 authentication, 12 deauthentication,
        13 action, 14 action no ack
    """),
    ieee80211.CTL_TYPE: _table("""
        2 trigger, 5 NDP announcement, 7 control wrapper, 8 block ack request, 9 block ack, 10 PS-Poll, 11 RTS, 12 CTS,
        13 ACK, 14 CF-End, 15 CF-End and CF-Ack
    """),
    ieee80211.DATA_TYPE: _table("0 data, 4 null, 8 QoS data, 12 QoS null"),
}
ARP_OPERATIONS = {
    arp.ARP_OP_REQUEST: "request",
    arp.ARP_OP_REPLY: "reply",
    arp.ARP_OP_REVREQUEST: "reverse request",
    arp.ARP_OP_REVREPLY: "reverse reply",
}
IP_PROTOCOLS = _constants(ip, "IP_PROTO_") | {
    ip.IP_PROTO_HOPOPTS: "hop-by-hop options",
    ip.IP_PROTO_IP6: "IPv6",
    ip.IP_PROTO_ROUTING: "IPv6 routing",
    ip.IP_PROTO_FRAGMENT: "IPv6 fragment",
    ip.IP_PROTO_ICMP6: "ICMPv6",
    ip.IP_PROTO_NONE: "no next header",
    ip.IP_PROTO_DSTOPTS: "destination options",
    ip.IP_PROTO_RESERVED: "reserved",
}
# dpkt's list is old: it has the earlier holders of some numbers, misspells others, and lacks the later ones.
IP_PROTOCOLS |= _table("""
    9 IGRP, 31 MFE-NSP, 33 DCCP, 45 IDRP, 48 DSR, 49 BNA, 80 ISO-IP, 135 Mobile IPv6, 136 UDP-Lite, 137 MPLS in IP,
    138 MANET, 139 HIP, 140 Shim6, 141 WESP, 142 ROHC, 143 Ethernet
""")
TCP_FLAGS = {bit: name for bit, name in _constants(tcp, "TH_").items() if bit <= 0xFF}
TCP_FLAGS[tcp.TH_PUSH] = "PSH"
PORTS = _table("""
    20 FTP data, 21 FTP, 22 SSH, 23 Telnet, 25 SMTP, 53 DNS, 67 DHCP server, 68 DHCP client, 69 TFTP, 80 HTTP,
    88 Kerberos, 110 POP3, 123 NTP, 143 IMAP, 161 SNMP, 179 BGP, 389 LDAP, 443 HTTPS, 445 SMB, 500 IKE,
    546 DHCPv6 client, 547 DHCPv6 server, 853 DNS over TLS, 993 IMAPS, 1900 SSDP, 2049 NFS, 3306 MySQL, 3389 RDP,
    4500 IPsec NAT-T, 4789 VXLAN, 5060 SIP, 5353 mDNS, 5355 LLMNR, 5432 PostgreSQL, 6081 Geneve
""")
ICMP_TYPES = {
    icmp.ICMP_ECHOREPLY: "echo reply",
    icmp.ICMP_UNREACH: "unreachable",
    icmp.ICMP_SRCQUENCH: "source quench",
    icmp.ICMP_REDIRECT: "redirect",
    icmp.ICMP_ECHO: "echo request",
    icmp.ICMP_RTRADVERT: "router advertisement",
    icmp.ICMP_RTRSOLICIT: "router solicitation",
    icmp.ICMP_TIMEXCEED: "time exceeded",
    icmp.ICMP_PARAMPROB: "parameter problem",
    icmp.ICMP_TSTAMP: "timestamp request",
    icmp.ICMP_TSTAMPREPLY: "timestamp reply",
}
ICMP6_TYPES = {
    icmp6.ICMP6_DST_UNREACH: "unreachable",
    icmp6.ICMP6_PACKET_TOO_BIG: "packet too big",
    icmp6.ICMP6_TIME_EXCEEDED: "time exceeded",
    icmp6.ICMP6_PARAM_PROB: "parameter problem",
    icmp6.ICMP6_ECHO_REQUEST: "echo request",
    icmp6.ICMP6_ECHO_REPLY: "echo reply",
    icmp6.MLD_LISTENER_QUERY: "listener query",
    icmp6.MLD_LISTENER_REPORT: "listener report",
    icmp6.MLD_LISTENER_DONE: "listener done",
    icmp6.ND_ROUTER_SOLICIT: "router solicitation",
    icmp6.ND_ROUTER_ADVERT: "router advertisement",
    icmp6.ND_NEIGHBOR_SOLICIT: "neighbour solicitation",
    icmp6.ND_NEIGHBOR_ADVERT: "neighbour advertisement",
    icmp6.ND_REDIRECT: "redirect",
    143: "listener report v2",
}
IGMP_TYPES = _table("0x11 query, 0x12 report v1, 0x16 report v2, 0x17 leave, 0x22 report v3")
DNS_DIRECTIONS = {dns.DNS_Q: "query", dns.DNS_R: "response"}
DNS_OPCODES = _dns_constants("QUERY IQUERY STATUS NOTIFY UPDATE")
# dpkt counts these bits in the whole word, whose lowest four are the result code.
DNS_FLAGS = {bit >> 4: name for bit, name in _dns_constants("AA TC RD RA Z AD CD").items()}
DNS_RESULTS = _constants(dns, "DNS_RCODE_") | {dns.DNS_RCODE_NOERR: "NOERROR"}
DNS_TYPES = _dns_constants("A NS CNAME SOA PTR MX TXT AAAA SRV ANY")
DNS_TYPES |= _table("43 DS, 46 RRSIG, 48 DNSKEY, 64 SVCB, 65 HTTPS, 251 IXFR, 252 AXFR, 257 CAA")
DHCP_OPERATIONS = {dhcp.DHCP_OP_REQUEST: "request", dhcp.DHCP_OP_REPLY: "reply"}
DHCP_MESSAGES = _table("1 discover, 2 offer, 3 request, 4 decline, 5 ack, 6 nak, 7 release, 8 inform")


def ip_address(packed: bytes) -> str:
    return socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)


def _show_type_or_length(value: int) -> str:
    return f"{value} (802.3 length)" if value <= LONGEST_802_3 else ETHERTYPE.show(value)


def _show_family(value: int) -> str:
    """A load is big-endian, and the loopback header is in the order of the machine that captured it."""
    swapped = int.from_bytes(value.to_bytes(4), "little")
    if swapped in FAMILIES:
        return f"{value:#x} ({FAMILIES[swapped]}, little-endian)"
    return named(FAMILIES).show(value)


MAC = Notation(lambda value: value.to_bytes(6).hex(":"), maskable=True)
IPV4 = Notation(lambda value: ip_address(value.to_bytes(4)), maskable=True)
IPV6 = Notation(lambda value: ip_address(value.to_bytes(16)), maskable=True)
ETHERTYPE = named(ETHERTYPES, hex)
LINUX_PROTOCOL = named(ETHERTYPES | {links.ETH_P_802_3: "Novell 802.3", links.ETH_P_802_2: "802.2 LLC"}, hex)
PACKET_TYPE = named(PACKET_TYPES)
TYPE_OR_LENGTH = Notation(_show_type_or_length)
FAMILY = Notation(_show_family)
HARDWARE = named(HARDWARE_TYPES)
PROTOCOL = named(IP_PROTOCOLS)
PORT = named(PORTS)
