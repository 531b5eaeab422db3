"""Headers that a real IP stack takes in: addressed to it and with right checksums, unless a test says otherwise."""

import struct
from ipaddress import ip_address

SERVER_MAC, CLIENT_MAC = bytes.fromhex("02005e005302"), bytes.fromhex("02005e005301")
CLIENT = {4: ip_address("192.0.2.1"), 6: ip_address("2001:db8::1")}
SERVER = {4: ip_address("198.51.100.7"), 6: ip_address("2001:db8::2")}
PORT = 5300
IP4, IP6 = 0x0800, 0x86DD
HOP_BY_HOP, TCP, UDP, ROUTING, FRAGMENT, DESTINATION, EXPERIMENT = 0, 6, 17, 43, 44, 60, 253
SYN, ACK = 0x02, 0x10
PAYLOAD = bytes(range(0xA0, 0xB4))


def checksum(data):
    return (-int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF or 0xFFFF).to_bytes(2)


def ethernet(ethertype, payload, tags=(), to=SERVER_MAC):
    return to + CLIENT_MAC + b"".join(struct.pack(">HH", *tag) for tag in tags) + ethertype.to_bytes(2) + payload


def ip4(protocol, payload, options=b"", fragment=0, first=None, length=None):
    size = 20 + len(options)
    first, length = first or 0x40 + size // 4, size + len(payload) if length is None else length
    before = struct.pack(">BxHHHBB", first, length, 7, fragment, 64, protocol)
    after = CLIENT[4].packed + SERVER[4].packed + options
    return before + checksum(before + after) + after + payload


def ip6(protocol, payload, extensions=(), first=0x60, length=None):
    """An extension header is its type and its bytes after the next-header field."""
    for kind, body in reversed(extensions):
        protocol, payload = kind, bytes([protocol]) + body + payload
    fixed = struct.pack(">B3xHBB", first, len(payload) if length is None else length, protocol, 64)
    return fixed + CLIENT[6].packed + SERVER[6].packed + payload


def options(kind, units=0):
    """Hop-by-hop or destination options: one of an experimental type, which a receiver skips."""
    return kind, bytes([units, 0x1E, 8 * units + 4]) + bytes(8 * units + 4)


def routing(segments_left=0):
    return ROUTING, bytes([0, 253, segments_left, 0, 0, 0, 0])


def fragment(position):
    return FRAGMENT, struct.pack(">xHI", position, 7)


def _summed(version, protocol, segment, at, covered):
    pseudo = CLIENT[version].packed + SERVER[version].packed + struct.pack(">HH", protocol, len(segment[:covered]))
    return segment[:at] + checksum(pseudo + segment[:covered]) + segment[at + 2 :]


def udp(version, payload=PAYLOAD, length=None):
    length = 8 + len(payload) if length is None else length
    return _summed(version, UDP, struct.pack(">HHHxx", 50000, PORT, length) + payload, 6, length or None)


def tcp(version, payload=b"", flags=SYN, options=b"", words=None, sequence=1, acknowledged=0):
    words = 5 + len(options) // 4 if words is None else words
    header = struct.pack(">HHIIBBH4x", 50000, PORT, sequence, acknowledged, words << 4, flags, 512)
    return _summed(version, TCP, header + options + payload, 16, None)


def over_ip(version, protocol, payload, tags=(), to=SERVER_MAC, **fields):
    ethertype, build = (IP4, ip4) if version == 4 else (IP6, ip6)
    return ethernet(ethertype, build(protocol, payload, **fields), tags, to)
