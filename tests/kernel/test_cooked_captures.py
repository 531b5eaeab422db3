"""From what `tcpdump -i any` wrote, bpfdbg must tell what the real attach points saw."""

import contextlib
import os
import select
import subprocess
from itertools import count, takewhile

import pytest

from bpfdbg.capture.packet import SLL, SLL2
from bpfdbg.capture.reader import Capture
from kernel import points, wire
from kernel.comparison import disagreements
from kernel.network import PATIENCE, tool
from kernel.programs import PROBES, extension
from kernel.traffic import FRAMES

_NAMES = {SLL: "LINUX_SLL", SLL2: "LINUX_SLL2"}
_TAGS = (b"\x81\x00", b"\x88\xa8")
_END = b"the last frame of the capture"


def read_until(pipe, wanted):
    data = b""
    while wanted not in data:
        assert select.select([pipe], [], [], PATIENCE)[0], "tcpdump has gone silent"
        more = os.read(pipe.fileno(), 1 << 16)
        assert more, data
        data += more
    return data


def record(network, link, frames, path):
    """Each frame is captured twice, leaving and arriving. Returns those two lists of packets."""
    command = [tool("tcpdump"), "-i", "any", "-y", _NAMES[link], "-s", "500", "-U", "--immediate-mode", "-w", "-"]
    with network.inside(subprocess.Popen, command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as tcpdump:
        try:
            read_until(tcpdump.stderr, b"listening on")
            for frame in frames:
                network.send(frame)
            network.send(wire.ethernet(0x88B5, _END))
            content = read_until(tcpdump.stdout, _END)
        finally:
            tcpdump.kill()
    path.write_bytes(content[: content.index(_END) + len(_END)])
    with contextlib.closing(Capture.open(str(path), pytest.fail)) as capture:
        packets = [*takewhile(bool, map(capture.packet, count(1)))]
    injected = [packet for packet in packets if wire.CLIENT_MAC in packet.data[:20]][:-1]
    return injected[0::2], injected[1::2]


def survives(frame, link):
    """SLL has room for one tag, SLL2 for none, and neither for the length field of an 802.3 frame."""
    at = 16 if link == SLL and frame[12:14] in _TAGS else 12
    return frame[at : at + 2] not in _TAGS and int.from_bytes(frame[at : at + 2]) >= 0x600


@pytest.fixture(scope="module", params=_NAMES, ids=_NAMES.get)
def cooked(request, network, tmp_path_factory):
    """The frames, and their packets as they left and as they arrived."""
    frames = {label: frame for label, frame in FRAMES.items() if survives(frame, request.param)}
    left, arrived = record(network, request.param, frames.values(), tmp_path_factory.mktemp("cooked") / "any.pcap")
    assert {packet.link for packet in arrived} == {request.param}
    return frames, dict(zip(frames, left, strict=True)), dict(zip(frames, arrived, strict=True))


def probes_for(name, packets):
    """A cooked header has no destination address, and only SLL2 has the interface."""
    probes = {label: probe for label, probe in PROBES.items() if label != "[0]" or name not in ("packet", "tc")}
    return probes | ({"ifidx": [extension("ifidx")]} if packets["ARP"].link == SLL2 else {})


@pytest.mark.parametrize("name", points.POINTS)
def test_incoming_frames(network, cooked, name):
    frames, _, arrived = cooked
    with points.POINTS[name](network) as point:
        assert disagreements(point, name, frames, probes_for(name, arrived), arrived) == []


@pytest.mark.parametrize("name", ["packet", "packet-dgram"])
def test_outgoing_frames(network, cooked, name):
    frames, left, _ = cooked
    with points.POINTS[name](network, "far") as point:
        assert disagreements(point, name, frames, probes_for(name, left), left) == []


@pytest.mark.parametrize("link", _NAMES, ids=_NAMES.get)
def test_an_802_3_frame_keeps_its_protocol_and_length(network, link, tmp_path):
    frames = {label: FRAMES[label] for label in ("LLC", "raw 802.3")}
    arrived = dict(zip(frames, record(network, link, frames.values(), tmp_path / "any.pcap")[1], strict=True))
    with points.packet(network) as point:
        assert disagreements(point, "packet", frames, {name: PROBES[name] for name in ("proto", "len")}, arrived) == []
