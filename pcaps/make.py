"""Makes the sample captures beside this file: python pcaps/make.py [FOLDER].

Every run gives the same bytes. All addresses and names are those set aside for documentation.
"""

import ipaddress
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dpkt import arp, dns, ethernet, icmp, icmp6, ip, ip6, pcap, pcapng, sll2, tcp, udp

ETHERNET, RAW, SLL2 = 1, 101, 276
SNAP_LENGTH = 262144
EPB_FLAGS = 2
START = 1_717_408_800_000_000  # 2024-06-03 10:00 UTC, in microseconds
BROADCAST = b"\xff" * 6


class Host(NamedTuple):
    mac: bytes
    address: bytes


def host(number: int, address: str) -> Host:
    return Host(bytes.fromhex("00005e0053") + bytes([number]), ipaddress.ip_address(address).packed)


LAPTOP, LAPTOP6 = host(0x10, "192.0.2.10"), host(0x10, "2001:db8::10")
ROUTER, ROUTER6 = host(0x01, "192.0.2.1"), host(0x01, "2001:db8::1")
SERVER, SERVER6 = host(0x01, "198.51.100.7"), host(0x01, "2001:db8:1::7")  # reached through the router
PHONE, PHONE_ROUTER = host(0x20, "203.0.113.20"), host(0x01, "203.0.113.1")  # on VLAN 10
TUNNEL_END = host(0x00, "203.0.113.130")


class Message(NamedTuple):
    """A network packet, before a link layer is put around it."""

    source: Host
    destination: Host
    ethertype: int
    data: bytes
    vlan: int | None = None


Conversation = list[Message]


def datagram(source: Host, destination: Host, protocol: int, payload: Any, **fields: Any) -> Message:
    """An IPv4 or IPv6 packet, as its addresses require. dpkt fills in the checksums."""
    common = {"src": source.address, "dst": destination.address, "p": protocol, "data": payload}
    if len(source.address) == 16:
        packet = ip6.IP6(nxt=protocol, plen=len(payload), **{"hlim": 64} | common | fields)
        return Message(source, destination, ethernet.ETH_TYPE_IP6, bytes(packet))
    packet = ip.IP(**{"id": zlib.crc32(bytes(payload)) & 0xFFFF} | common | fields)
    return Message(source, destination, ethernet.ETH_TYPE_IP, bytes(packet))


def over_udp(source: Host, sport: int, destination: Host, dport: int, payload: bytes) -> Message:
    segment = udp.UDP(sport=sport, dport=dport, ulen=8 + len(payload), data=payload)
    return datagram(source, destination, ip.IP_PROTO_UDP, segment)


def resolve(asker: Host, owner: Host) -> Conversation:
    request = arp.ARP(op=arp.ARP_OP_REQUEST, sha=asker.mac, spa=asker.address, tha=bytes(6), tpa=owner.address)
    reply = arp.ARP(op=arp.ARP_OP_REPLY, sha=owner.mac, spa=owner.address, tha=asker.mac, tpa=asker.address)
    return [
        Message(asker, owner._replace(mac=BROADCAST), ethernet.ETH_TYPE_ARP, bytes(request)),
        Message(owner, asker, ethernet.ETH_TYPE_ARP, bytes(reply)),
    ]


def discover(asker: Host, owner: Host) -> Conversation:
    """IPv6 neighbour discovery. Each side gives its own link address in an option."""
    group = ipaddress.ip_address("ff02::1:ff00:0").packed[:13] + owner.address[13:]
    solicited = Host(b"\x33\x33" + group[12:], group)
    solicitation = icmp6.ICMP6(type=icmp6.ND_NEIGHBOR_SOLICIT, data=bytes(4) + owner.address + b"\1\1" + asker.mac)
    advertisement = icmp6.ICMP6(type=icmp6.ND_NEIGHBOR_ADVERT, data=b"\xe0\0\0\0" + owner.address + b"\2\1" + owner.mac)
    return [
        datagram(asker, solicited, ip.IP_PROTO_ICMP6, solicitation, hlim=255),
        datagram(owner, asker, ip.IP_PROTO_ICMP6, advertisement, hlim=255),
    ]


def look_up(client: Host, port: int, resolver: Host, name: str, found: Host) -> Conversation:
    kind = dns.DNS_A if len(found.address) == 4 else dns.DNS_AAAA
    common = {"id": zlib.crc32(name.encode(), port) & 0xFFFF, "qd": [dns.DNS.Q(name=name, type=kind)]}
    record = dns.DNS.RR(name=name, type=kind, ttl=300, rdata=found.address)
    query = dns.DNS(op=dns.DNS_RD, **common)
    answer = dns.DNS(op=dns.DNS_QR | dns.DNS_RD | dns.DNS_RA, an=[record], **common)
    return [over_udp(client, port, resolver, 53, bytes(query)), over_udp(resolver, 53, client, port, bytes(answer))]


def ping(client: Host, server: Host, number: int, record_route: bool = False) -> Conversation:
    def echo(source: Host, destination: Host, kind: int, route: list[Host]) -> Message:
        message = icmp.ICMP(type=kind, data=icmp.ICMP.Echo(id=number, seq=1, data=bytes(range(32))))
        options = route_option(route) if record_route else b""
        return datagram(source, destination, ip.IP_PROTO_ICMP, message, opts=options, hl=5 + len(options) // 4)

    return [
        echo(client, server, icmp.ICMP_ECHO, [client]),
        echo(server, client, icmp.ICMP_ECHOREPLY, [client, server, server]),
    ]


def route_option(route: list[Host]) -> bytes:
    """A no-op for alignment, then Record Route with room for nine addresses, as `ping -R` sends."""
    recorded = b"".join(hop.address for hop in route)
    return bytes([1, 7, 39, 4 + len(recorded)]) + recorded.ljust(36, b"\0")


def connect(client: Host, port: int, server: Host, service: int) -> Conversation:
    """TCP's three-way handshake."""
    ours, theirs = zlib.crc32(client.address, port), zlib.crc32(server.address, port)
    segment_size = bytes([tcp.TCP_OPT_MSS, 4]) + (1460 if len(client.address) == 4 else 1440).to_bytes(2)
    opening = {"win": 64240, "opts": segment_size, "off": 6}
    syn = tcp.TCP(sport=port, dport=service, seq=ours, flags=tcp.TH_SYN, **opening)
    syn_ack = tcp.TCP(sport=service, dport=port, seq=theirs, ack=ours + 1, flags=tcp.TH_SYN | tcp.TH_ACK, **opening)
    ack = tcp.TCP(sport=port, dport=service, seq=ours + 1, ack=theirs + 1, flags=tcp.TH_ACK, win=64240)
    return [
        datagram(client, server, ip.IP_PROTO_TCP, syn),
        datagram(server, client, ip.IP_PROTO_TCP, syn_ack),
        datagram(client, server, ip.IP_PROTO_TCP, ack),
    ]


def oversized(client: Host, server: Host) -> Conversation:
    """A UDP datagram to the discard service that is too long for Ethernet, and so travels in two fragments."""
    whole = over_udp(client, 47011, server, 9, bytes(range(256)) * 6).data[20:]
    return [
        datagram(client, server, ip.IP_PROTO_UDP, whole[:1480], id=0x4D2F, mf=1),
        datagram(client, server, ip.IP_PROTO_UDP, whole[1480:], id=0x4D2F, offset=1480 // 8),
    ]


def tagged(vlan: int, conversation: Conversation) -> Conversation:
    return [message._replace(vlan=vlan) for message in conversation]


def timed(conversations: list[Conversation]) -> Iterator[tuple[int, Message]]:
    """Microsecond stamps: a pause before each conversation, and quick turns within it."""
    time = START
    for conversation in conversations:
        time += 20_000 + zlib.crc32(conversation[0].data) % 400_000
        for message in conversation:
            time += 200 + zlib.crc32(message.data) % 3_000
            yield time, message


def is_outgoing(message: Message) -> bool:
    """The captures are taken on the laptop."""
    return message.source in (LAPTOP, LAPTOP6, TUNNEL_END)


def ethernet_frame(message: Message) -> bytes:
    ethertype, tag = message.ethertype, b""
    if message.vlan is not None:
        ethertype = ethernet.ETH_TYPE_8021Q
        tag = ethernet.VLANtag8021Q(id=message.vlan, type=message.ethertype).pack_hdr()
    header = ethernet.Ethernet(dst=message.destination.mac, src=message.source.mac, type=ethertype)
    frame: bytes = header.pack_hdr() + tag + message.data
    # The network card adds the padding, so a capture shows it only on frames that arrive.
    return frame if is_outgoing(message) else frame.ljust(60, b"\0")


def cooked_frame(message: Message) -> bytes:
    direction = 4 if is_outgoing(message) else 0
    header = sll2.SLL2(ethtype=message.ethertype, intindex=2, hrd=1, type=direction, hlen=6, hdr=message.source.mac)
    return bytes(header.pack_hdr()) + message.data


def pcap_file(link: int, conversations: list[Conversation]) -> bytes:
    content = bytes(pcap.LEFileHdr(snaplen=SNAP_LENGTH, linktype=link))
    for time, message in timed(conversations):
        frame = cooked_frame(message) if link == SLL2 else ethernet_frame(message)
        seconds, microseconds = divmod(time, 1_000_000)
        content += bytes(pcap.LEPktHdr(tv_sec=seconds, tv_usec=microseconds, caplen=len(frame), len=len(frame))) + frame
    return content


def pcapng_file(conversations: list[Conversation]) -> bytes:
    """Two interfaces: eth0, and tun0, whose packets have no link header."""

    def option(code: int, data: bytes) -> list[Any]:
        return [pcapng.PcapngOptionLE(code=code, data=data), pcapng.PcapngOptionLE(code=pcapng.PCAPNG_OPT_ENDOFOPT)]

    blocks = [pcapng.SectionHeaderBlockLE()]
    for link, name in (ETHERNET, b"eth0"), (RAW, b"tun0"):
        named = option(pcapng.PCAPNG_OPT_IF_NAME, name)
        blocks.append(pcapng.InterfaceDescriptionBlockLE(linktype=link, snaplen=SNAP_LENGTH, opts=named))
    for time, message in timed(conversations):
        tunnelled = TUNNEL_END in (message.source, message.destination)
        direction = 2 if is_outgoing(message) else 1
        block = pcapng.EnhancedPacketBlockLE(
            iface_id=int(tunnelled),
            ts_high=time >> 32,
            ts_low=time & 0xFFFFFFFF,
            pkt_data=message.data if tunnelled else ethernet_frame(message),
            opts=option(EPB_FLAGS, direction.to_bytes(4, "little")),
        )
        blocks.append(block)
    return b"".join(map(bytes, blocks))


def captures() -> dict[str, bytes]:
    find_router = resolve(LAPTOP, ROUTER)
    find_server = look_up(LAPTOP, 40312, ROUTER, "example.com", SERVER)
    ping_server = ping(LAPTOP, SERVER, 1)
    ssh = connect(LAPTOP, 51022, SERVER, 22)
    office = [
        find_router,
        find_server,
        tagged(10, look_up(PHONE, 35060, PHONE_ROUTER, "sip.example.com", SERVER)),
        ping_server,
        ssh,
        discover(LAPTOP6, ROUTER6),
        look_up(LAPTOP6, 58114, ROUTER6, "www.example.com", SERVER6),
        connect(LAPTOP6, 44380, SERVER6, 80),
        ping(LAPTOP, ROUTER, 2, record_route=True),
        oversized(LAPTOP, SERVER),
    ]
    through_tunnel = [look_up(TUNNEL_END, 41877, PHONE_ROUTER, "wiki.example.com", SERVER), ping(TUNNEL_END, SERVER, 3)]
    return {
        "office.pcap": pcap_file(ETHERNET, office),
        "two-links.pcapng": pcapng_file([find_server, ping_server, *through_tunnel]),
        "cooked.pcap": pcap_file(SLL2, [find_router, find_server, ping_server, ssh]),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    for file_name, content in captures().items():
        (folder / file_name).write_bytes(content)
