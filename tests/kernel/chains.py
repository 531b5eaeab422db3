"""Chains of headers for the flow dissector to walk, as (EtherType, bytes)."""

import struct

from kernel import wire
from kernel.wire import DESTINATION, HOP_BY_HOP, IP4, IP6, PAYLOAD, TCP, UDP

GRE, MPLS, PPPOE, BRIDGED = 47, 0x8847, 0x8864, 0x6558
_CARRIED_AS = {IP4: 4, IP6: 41, MPLS: 137}


def _ip(version, protocol, payload, **fields):
    return (
        (IP4, wire.ip4(protocol, payload, **fields)) if version == 4 else (IP6, wire.ip6(protocol, payload, **fields))
    )


def _tagged(inner, tpid=0x8100):
    return tpid, struct.pack(">HH", 10, inner[0]) + inner[1]


def _tunnel(version, inner):
    return _ip(version, _CARRIED_AS[inner[0]], inner[1])


def _gre(version, flags, inner):
    return _ip(version, GRE, struct.pack(">HH", flags, inner[0]) + bytes(4 * (flags & 0xB000).bit_count()) + inner[1])


def _bridged(inner):
    return BRIDGED, wire.ethernet(*inner)


def _pppoe(protocol, inner, start=0x1100):
    return PPPOE, struct.pack(">HHH", start, 1, len(protocol + inner[1])) + protocol + inner[1]


def _chains():
    tcp4, udp6 = _ip(4, TCP, wire.tcp(4, b"data", options=b"\1" * 8)), _ip(6, UDP, wire.udp(6, b"data"))
    label = MPLS, b"\0\1\1\x40" + tcp4[1]
    for version in (4, 6):
        for protocol in (0, 1, 2, 6, 17, 33, 43, 44, 50, 51, 58, 59, 60, 115, 132, 136, 253):
            yield f"IPv{version} protocol {protocol}", _ip(version, protocol, PAYLOAD)
        for words in (0, 4, 5, 15):
            yield f"IPv{version} TCP of {words} words", _ip(version, TCP, wire.tcp(version, words=words))
        for name, inner in (("IPv4", tcp4), ("IPv6", udp6), ("MPLS", label)):
            yield f"{name} in IPv{version}", _tunnel(version, inner)
            yield f"{name} in GRE in IPv{version}", _gre(version, 0, inner)
        yield f"Ethernet in GRE in IPv{version}", _gre(version, 0x2000, _bridged(_tagged(udp6)))
    for flags in (0x8000, 0x2000, 0x1000, 0xA000, 0xB000, 0x4000, 0x0080, 0x0001, 0x2001, 0x0002):
        yield f"GRE with flags {flags:#06x}", _gre(4, flags, tcp4)
    yield "PPP in GRE version 0", _gre(4, 0x2000, (0x880B, PAYLOAD))
    yield "IPv4 options", _ip(4, UDP, wire.udp(4), options=b"\1" * 40)
    for position in (0x2000, 0x2001, 0x0001, 0x4000):
        yield f"IPv4 fragment {position:#x}", _ip(4, TCP, wire.tcp(4), fragment=position)
        yield f"IPv4 fragment {position:#x} of a tunnel", _ip(4, 4, tcp4[1], fragment=position)
    options = [wire.options(HOP_BY_HOP, 1), wire.routing(), wire.options(DESTINATION)]
    yield "IPv6 extension headers", _ip(6, TCP, wire.tcp(6), extensions=options)
    for position in (0, 1, 8, 9):
        yield f"IPv6 fragment {position}", _ip(6, UDP, wire.udp(6), extensions=[*options, wire.fragment(position)])
    for protocol in ("0021", "0057", "0281", "0283", "c021", "0020"):
        inner = udp6 if protocol == "0057" else tcp4
        yield f"PPPoE protocol {protocol}", _pppoe(bytes.fromhex(protocol), inner)
    yield "PPPoE with a code", _pppoe(b"\0\x21", tcp4, start=0x1109)
    for ethertype in (MPLS, 0x8848, 0x0806, 0x8035, 0x88CA, 0x9100, 0x88B5, 20):
        yield f"EtherType {ethertype:#06x}", (ethertype, PAYLOAD)
    yield "two tags", _tagged(_tagged(tcp4), 0x88A8)


def _deep_chains():
    """Around the most headers that the dissector follows."""
    tags = tunnels = _ip(4, UDP, wire.udp(4))
    for depth in range(1, 19):
        tags, tunnels = _tagged(tags), _tunnel(4, tunnels)
        extensions = _ip(6, UDP, wire.udp(6), extensions=[wire.options(DESTINATION)] * depth)
        for name, chain in (("tags", tags), ("tunnels", tunnels), ("extension headers", extensions)):
            yield f"{depth} {name}", chain
            yield f"{depth} {name} in a tag", _tagged(chain)


CHAINS = {name: wire.ethernet(*chain) for name, chain in _chains()}
DEEP_CHAINS = {name: wire.ethernet(*chain) for name, chain in _deep_chains()}

_TELLING_BYTES = bytes([0, 1, 4, 6, 8, 17, 0x20, 0x21, 41, 43, 44, 0x45, 0x46, 47, 60, 0x80, 0x81, 0x86, 137, 0xFF])


def damaged(rng, frame, start):
    """With a few bytes changed from `start` on."""
    data = bytearray(frame)
    for _ in range(rng.randint(1, 4)):
        data[rng.randrange(start, len(data))] = rng.choice(_TELLING_BYTES) if rng.random() < 0.7 else rng.randrange(256)
    return bytes(data)
