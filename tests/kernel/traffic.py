"""The frames that every attach point is tried on, by name."""

from kernel.wire import (
    DESTINATION,
    EXPERIMENT,
    HOP_BY_HOP,
    IP4,
    IP6,
    PAYLOAD,
    TCP,
    UDP,
    ethernet,
    fragment,
    options,
    over_ip,
    routing,
    tcp,
    udp,
)

TAGS = {
    "a tag": [(0x8100, 0xB00A)],
    "a service tag": [(0x88A8, 20)],
    "a 0x9100 tag": [(0x9100, 30)],
    "two tags": [(0x88A8, 20), (0x8100, 10)],
    "a priority tag": [(0x8100, 0xA000)],
    "a priority service tag": [(0x88A8, 0)],
    "two priority tags": [(0x88A8, 0x2000), (0x8100, 0xA000)],
    "three priority tags": [(0x8100, 0)] * 3,
    "a priority tag outside a tag": [(0x8100, 0), (0x8100, 10)],
    "a tag outside a priority tag": [(0x8100, 10), (0x8100, 0)],
}
_EXTENSIONS = {
    "hop-by-hop options": [options(HOP_BY_HOP)],
    "a chain of extension headers": [options(HOP_BY_HOP, 1), options(DESTINATION), routing(), options(DESTINATION, 2)],
    "hop-by-hop options that are not first": [options(DESTINATION), options(HOP_BY_HOP)],
    "a route that goes on": [routing(segments_left=1)],
    "an atomic fragment": [fragment(0)],
    "options in an atomic fragment": [fragment(0), options(DESTINATION)],
    "two fragment headers": [fragment(0), fragment(0)],
    "a first fragment": [fragment(1)],
    "a later fragment": [fragment(800)],
    "hop-by-hop options past the end": [(HOP_BY_HOP, bytes([40, 1, 4, 0, 0, 0, 0]))],
    "destination options past the end": [(DESTINATION, bytes([40, 1, 4, 0, 0, 0, 0]))],
}


def _ip_variants(version, protocol, payload):
    def frame(**fields):
        return over_ip(version, protocol, payload, **fields)

    yield "nothing special", frame()
    yield "padding", frame() + b"\xee" * 9
    yield "its last byte missing", frame()[:-1]
    yield "half an IP header", frame()[:26]
    yield "the wrong version", frame(first=0x55)
    yield "a broadcast MAC address", frame(to=b"\xff" * 6)
    yield "a multicast MAC address", frame(to=bytes.fromhex("01005e000001"))
    for name, tags in TAGS.items():
        yield name, frame(tags=tags)
    if version == 4:
        yield "options", frame(options=b"\1" * 8)
        yield "don't fragment", frame(fragment=0x4000)
        yield "a first fragment", frame(fragment=0x2000)
        yield "a later fragment", frame(fragment=100)
        yield "a header of 16 bytes", frame(first=0x44)
        yield "a total length inside the header", frame(length=19)
    else:
        for name, extensions in _EXTENSIONS.items():
            yield name, frame(extensions=extensions)
        yield "a route and a broadcast MAC address", frame(extensions=[routing()], to=b"\xff" * 6)


def _transport_variants(version):
    yield "empty UDP", UDP, udp(version, b"")
    yield "UDP shorter than its IP packet", UDP, udp(version, length=13)
    yield "UDP longer than its IP packet", UDP, udp(version, length=99)
    yield "UDP of length 7", UDP, udp(version, length=7)
    yield "UDP of length 0", UDP, udp(version, length=0)
    yield "half a UDP header", UDP, udp(version)[:6]
    yield "TCP with options", TCP, tcp(version, PAYLOAD, options=b"\1" * 12)
    yield "bare TCP", TCP, tcp(version)
    yield "TCP with a header of 16 bytes", TCP, tcp(version, words=4)
    yield "TCP with a header past the end", TCP, tcp(version, words=9)
    yield "half a TCP header", TCP, tcp(version)[:18]
    yield "another protocol", EXPERIMENT, PAYLOAD
    yield "no payload", EXPERIMENT, b""


def _frames():
    for version in (4, 6):
        for label, protocol, payload in (("UDP", UDP, udp(version)), ("TCP", TCP, tcp(version, PAYLOAD))):
            for name, frame in _ip_variants(version, protocol, payload):
                yield f"IPv{version} {label} with {name}", frame
        for name, protocol, payload in _transport_variants(version):
            yield f"IPv{version}, {name}", over_ip(version, protocol, payload)
    yield "ARP", ethernet(0x806, bytes(28), to=b"\xff" * 6)
    yield "LLC", ethernet(23, b"\x42\x42\x03" + PAYLOAD)
    yield "raw 802.3", ethernet(22, b"\xff\xff" + PAYLOAD)
    yield "LLC with a tag", ethernet(23, b"\x42\x42\x03" + PAYLOAD, TAGS["a tag"])
    yield "raw 802.3 with a tag", ethernet(22, b"\xff\xff" + PAYLOAD, TAGS["a tag"])
    yield "one byte of IPv4", ethernet(IP4, b"\x45")
    yield "one byte of IPv6", ethernet(IP6, b"\x60")


FRAMES = dict(_frames())
