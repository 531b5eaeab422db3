"""poff against the kernel's flow dissector."""

import random
import re

import pytest

from bpfdbg.errors import BpfdbgError
from kernel import points, wire
from kernel.chains import CHAINS, DEEP_CHAINS, GRE, damaged
from kernel.comparison import OUTGOING, captured, disagreements, predicted
from kernel.programs import equals, extension

POFF = {"poff": [extension("poff")]}
PACKET_SOCKETS = {"packet": points.packet, "packet-dgram": points.packet_dgram}
RAW_SOCKETS = {"raw-ip": (4, points.raw_ip), "raw-ip6": (6, points.raw_ip6)}
TUNNELS = (4, 41, GRE, 137)
SHORTEST = 20
"""The kernel drops a tagged frame that is shorter before any socket sees it."""


def is_computed(frame):
    """Damage can turn a header into one of those for which bpfdbg declines to give poff."""
    try:
        predicted(POFF["poff"], captured(frame), "packet")
    except BpfdbgError as error:
        assert "poff is not computed" in str(error)
        return False
    return True


def has_compressed_ppp(frame):
    """Kernel versions differ on it, so it has a test of its own."""
    return re.search(rb"\x88\x64.*\x11\x00....[%s]" % re.escape(bytes(range(1, 256, 2))), frame, re.DOTALL)


def with_damage(frames, start, seed, count=3000):
    rng, originals = random.Random(seed), list(frames)
    made = (damaged(rng, rng.choice(originals), start) for _ in range(count))
    return {frame.hex(): frame for frame in made if is_computed(frame) and not has_compressed_ppp(frame)}


@pytest.mark.parametrize("name", PACKET_SOCKETS)
def test_header_chains_of_every_length(network, name):
    frames = {
        f"{label}, {size} bytes": frame[:size]
        for label, frame in CHAINS.items()
        for size in range(SHORTEST, len(frame) + 1)
    }
    with PACKET_SOCKETS[name](network) as point:
        assert disagreements(point, name, frames, POFF) == []


@pytest.mark.parametrize("name", PACKET_SOCKETS)
def test_the_walk_stops_at_the_same_depth(network, name):
    with PACKET_SOCKETS[name](network) as point:
        assert disagreements(point, name, DEEP_CHAINS, POFF) == []


@pytest.mark.parametrize("name", PACKET_SOCKETS)
def test_damaged_chains(network, name, seed=1):
    with PACKET_SOCKETS[name](network) as point:
        assert disagreements(point, name, with_damage(CHAINS.values(), 12, seed), POFF) == []


@pytest.mark.parametrize("name", PACKET_SOCKETS)
def test_outgoing_chains(network, name):
    frames = CHAINS | {label: frame for label, frame in DEEP_CHAINS.items() if "tags" not in label}
    packets = {label: captured(frame, OUTGOING) for label, frame in frames.items()}
    with PACKET_SOCKETS[name](network, "far") as point:
        assert disagreements(point, name, frames, POFF, packets) == []


@pytest.mark.parametrize("name", RAW_SOCKETS)
def test_tunnels_at_a_raw_socket_cut_and_damaged(network, name, seed=2):
    """The outer header stays sound, so that the packet arrives."""
    version, make = RAW_SOCKETS[name]
    ethertype, protocol_at, start = (wire.IP4, 23, 34) if version == 4 else (wire.IP6, 20, 54)
    tunnels = [
        frame
        for frame in CHAINS.values()
        if frame[12:14] == ethertype.to_bytes(2) and frame[protocol_at] in (*TUNNELS, wire.TCP)
    ]
    cut = (
        wire.over_ip(version, frame[protocol_at], frame[start:end])
        for frame in tunnels
        for end in range(start, len(frame) + 1)
    )
    frames = {frame.hex(): frame for frame in cut} | with_damage(tunnels, start, seed, 1000)
    with make(network, (*TUNNELS, wire.TCP)) as point:
        assert disagreements(point, name, frames, POFF) == []


def test_a_compressed_ppp_protocol_is_not_followed(network):
    inner = wire.ip4(wire.UDP, wire.udp(4))
    frame = wire.ethernet(0x8864, bytes.fromhex("1100 0001 0031 21") + inner)
    with points.packet(network) as point:
        if point.verdict(frame, equals(POFF["poff"], 14 + 7 + 28)):
            pytest.skip("this kernel still follows it; 6.18 does not")
        assert disagreements(point, "packet", {"compressed": frame}, POFF) == []


def test_extension_headers_that_end_the_walk_before_byte_zero(network):
    """After a fragment header the offset is negative at a socket that has pulled them all."""
    options = wire.options(wire.DESTINATION)
    chains = [[wire.fragment(0), *[options] * count] for count in range(3)]
    frames = {str(chain): wire.over_ip(6, wire.UDP, wire.udp(6), extensions=chain) for chain in chains}
    with points.raw_ip6(network) as point:
        assert disagreements(point, "raw-ip6", frames, POFF) == []
