"""Frames and capture files for the tests, built without bpfdbg so that they can catch its mistakes."""

import struct

CLIENT, SERVER = bytes([192, 0, 2, 1]), bytes([198, 51, 100, 7])
MACS = bytes.fromhex("00005e005302 00005e005301")


def ethernet(ethertype, payload, *vlans):
    return MACS + b"".join(struct.pack(">HH", 0x8100, vlan) for vlan in vlans) + ethertype.to_bytes(2) + payload


def ip4(protocol, payload, options=b"", fragment=0):
    words = 5 + len(options) // 4
    fixed = struct.pack(">BxHHHBBxx", 0x40 + words, 4 * words + len(payload), 7, fragment, 64, protocol)
    return fixed + CLIENT + SERVER + options + payload


def ip6(protocol, payload):
    source, destination = (bytes.fromhex("20010db8") + host.to_bytes(12) for host in (1, 2))
    return b"\x60\0\0\0" + struct.pack(">HBB", len(payload), protocol, 64) + source + destination + payload


def udp(port, payload=b"some payload"):
    return struct.pack(">HHHxx", 50000, port, 8 + len(payload)) + payload


def tcp(port, flags=0x02, payload=b""):
    return struct.pack(">HHI4xBBH4x", 50000, port, 1, 5 << 4, flags, 512) + payload


def sll(ethertype, payload, packet_type=0, hardware=1):
    return struct.pack(">HHH8sH", packet_type, hardware, 6, MACS[6:], ethertype) + payload


def sll2(ethertype, payload, packet_type=0, hardware=1, interface=3):
    return struct.pack(">HxxIHBB8s", ethertype, interface, hardware, packet_type, 6, MACS[6:]) + payload


ARP = ethernet(0x806, bytes.fromhex("000108000604 0001") + MACS[6:] + CLIENT + bytes(6) + SERVER)
PING = ethernet(0x800, ip4(1, bytes.fromhex("0800 0000 0001 0001")))
DNS = ethernet(0x800, ip4(17, udp(53)))
TAGGED_DNS = ethernet(0x800, ip4(17, udp(53)), 10)
SSH = ethernet(0x800, ip4(6, tcp(22)))
SSH6 = ethernet(0x86DD, ip6(6, tcp(22, 0x10)))
DNS_WITH_OPTIONS = ethernet(0x800, ip4(17, udp(53), options=b"\1\1\1\1"))
LATER_FRAGMENT = ethernet(0x800, ip4(17, udp(53), fragment=100))
TRAFFIC = [ARP, PING, DNS, SSH, SSH6, TAGGED_DNS, DNS_WITH_OPTIONS, LATER_FRAGMENT]


def _lengths(packet):
    """A packet is its bytes, or (bytes, wire length)."""
    return packet if isinstance(packet, tuple) else (packet, len(packet))


def pcap_header(link=1, order="<", magic=0xA1B2C3D4, snaplen=262144, version=(2, 4)):
    return struct.pack(order + "IHH8xII", magic, *version, snaplen, link)


def pcap_record(packet, order="<", time=(1_700_000_000, 0), extra=b""):
    data, wire = _lengths(packet)
    return struct.pack(order + "IIII", *time, len(data), wire) + extra + data


def pcap(packets, link=1, order="<", magic=0xA1B2C3D4, **header):
    extra = bytes(8) if magic == 0xA1B2CD34 else b""
    return pcap_header(link, order, magic, **header) + b"".join(
        pcap_record(each, order, extra=extra) for each in packets
    )


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    size = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + size + body + size


def option(code, value, order="<"):
    return struct.pack(order + "HH", code, len(value)) + value + bytes(-len(value) % 4)


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(link=1, order="<", snaplen=262144, options=b""):
    return block(1, struct.pack(order + "HxxI", link, snaplen) + options, order)


def packet_block(packet, order="<", kind=6, index=0, ticks=0, options=b""):
    data, wire = _lengths(packet)
    if kind == 3:
        return block(3, struct.pack(order + "I", wire) + data, order)
    head = struct.pack(order + ("I" if kind == 6 else "Hxx") + "IIII", index, *divmod(ticks, 1 << 32), len(data), wire)
    return block(kind, head + data + bytes(-len(data) % 4) + options, order)


def pcapng(packets, link=1, order="<", kind=6):
    return section(order) + interface(link, order) + b"".join(packet_block(each, order, kind) for each in packets)
