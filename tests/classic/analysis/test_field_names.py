"""`disassemble -v`, and that what it says with no packet is what `why` says of each real one."""

import re

import pytest

import frames
import generators
from bpfdbg.capture.attach import ATTACH_POINTS
from bpfdbg.capture.packet import Packet
from bpfdbg.classic.analysis.field_names import field_notes
from bpfdbg.classic.analysis.origins import Provenance
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.isa.dialects import LINUX
from bpfdbg.classic.isa.program import Instruction, Program
from bpfdbg.errors import ignore
from bpfdbg.machine.environment import Environment
from generators import EXTENSION, LINK, NETWORK

NOTE = re.compile(r"(.*?)(?: \(((?:if|with|unless|for)[^)]*)\))?(?: == (.*))?")


def notes(bpf, source, *settings):
    bpf(*settings, f"load bpf {source}")
    lines = bpf.text("disassemble -v").splitlines()
    return [line.partition("; ")[2] for line in lines if re.match(r"l\d+:\s", line)][:-1]


def test_a_listing_names_fields_without_a_packet(bpf):
    source = "ldh [12] jne #0x800, no ldb [23] jne #17, no ldxb 4*([14]&0xf) ldh [x + 16] ldh [36] no: ret #0"
    assert notes(bpf, source) == [
        "eth.type",
        "eth.type == 0x800 (IPv4)",
        "ip.proto",
        "ip.proto == 17 (UDP)",
        "4*ip.hl",
        "udp.dport (unless a fragment)",
        "udp.dport (without IP options, unless a fragment)",
    ]
    assert "eth.type" not in bpf.text("disassemble")


@pytest.mark.parametrize(
    ("attach", "source", "last"),
    [
        ("udp", "ldh [2] jeq #53, end", "udp.dport == 53 (DNS)"),
        ("udp", "ld [8]", "udp.payload[0:4]"),
        ("tcp", "ldb [13] jset #2, end", "tcp.flags & 0x2"),
        ("tcp", "ldb [20]", "tcp.payload[0:1] (without TCP options)"),
        ("reuseport", "ld [0]", "tcp.payload[0:4] or udp.payload[0:4]"),
        ("raw-ip", "ldb [9] jne #17, end ldxb 4*([0]&0xf) ldh [x + 2]", "udp.dport"),
        ("raw-ip6", "ldb [0]", "icmp6.type (if ICMPv6)"),
        ("iptables", "ldb [9]", "ip.proto (if IPv4)"),
        ("iptables", "ldb [0] rsh #4 jne #6, end ldb [6]", "ip6.nxt"),
        ("packet-dgram", "ld proto jne #0x806, end ldh [6]", "arp.op"),
        ("udp", f"ld proto jeq #0x800, end ldb [{NETWORK + 6}]", "ip6.nxt"),
        ("udp", f"ld [{NETWORK + 12}]", "ip.src (if IPv4)"),
        ("udp", f"ldh [{LINK + 12}]", "eth.type"),
        ("file", "ld proto jeq #0x800, end", "proto == 0x800 (IPv4)"),
        ("file", "ld proto jeq #4, end", "proto == 0x4 (802.2 LLC)"),
        ("file", "ld type jeq #4, end", "type == 4 (outgoing)"),
        ("file", "ld hatype jeq #772, end", "hatype == 772 (loopback)"),
        ("packet", "ld vlan_tci and #0xfff jeq #10, end", "vlan_tci & 0xfff == 10"),
        ("packet", "ld proto jne #0x800, end ldb [23]", "ip.proto"),
        ("file", "ld proto jne #0x800, end ldb [23]", "ip.proto (without a VLAN tag)"),
        ("file", f"ld proto jne #0x800, end ldb [{NETWORK + 9}]", "ip.proto"),
        (
            "file",
            "ldh [12] jne #0x800, end ld [26] and #0xff000000 jeq #0xa000000, end",
            "ip.src & 0xff000000 == 10.0.0.0",
        ),
        ("file", "ldh [12] jne #0x806, end ld [28]", "arp.spa (for IPv4 over Ethernet)"),
        ("file", "ldh [12] jne #0x8847, end ld [18]", ""),
        ("file", "ldh [12] jne #0x800, end ldb [23] jeq #6, on ldxb 4*([14]&0xf) on: ldh [x + 14]", ""),
    ],
)
def test_names_follow_the_attach_point_and_the_tests_on_the_way(bpf, attach, source, last):
    assert notes(bpf, f"{source} end: ret #0", f"set attach {attach}")[-1] == last


def test_linux_s_offsets_have_no_name_in_other_dialects(bpf):
    source = f"ld proto jeq #0x800, end ldh [{LINK + 12}] end: ret #0"
    assert notes(bpf, source, "set dialect libpcap") == ["", "", ""]


def header_walk(rng, network):
    """Tests and loads as filters make them. `network` is where the author takes the network header to be."""

    def at(offset):
        return rng.choice([network, network, NETWORK]) + offset

    def branch(code, k):
        return (code, *rng.choice([(0, None), (0, None), (None, 0), (0, rng.randrange(4))]), k)

    def load(code, k):
        return (code, 0, 0, k)

    ethertype = rng.choice([0x800, 0x800, 0x86DD, 0x86DD, 0x806, 0x8100])
    protocol = branch(0x15, rng.choice([6, 17, 17, 58, 44, 0]))
    pieces = [
        [load(0x20, EXTENSION), branch(0x15, ethertype)],
        [load(0x28, rng.choice([0, 12, 12, 14, 16, LINK + 12])), branch(0x15, ethertype)],
        [load(0x30, at(0)), load(0x54, 0xF0), branch(0x15, rng.choice([0x40, 0x60]))],
        [load(0x30, at(0)), branch(0x15, rng.choice([0x45, 0x46]))],
        [load(0x30, at(9)), protocol],
        [load(0x30, at(6)), protocol],
        [load(0x28, at(6)), branch(0x45, 0x1FFF)],
        [load(0xB1, at(0))],
    ]
    body = []
    for piece in pieces:
        body += piece if rng.random() < 0.45 else []
    for _ in range(6):
        offset = rng.choice([at(rng.randrange(8)), at(rng.randrange(64)), LINK + rng.randrange(40)])
        body += [load(rng.choice([0x20, 0x28, 0x30, 0x48, 0x50]), offset), (0x15, 0, 0, rng.choice([1, 6, 53]))]
    instructions = []
    for pc, (code, *skips, k) in enumerate(body):
        to_the_end = len(body) - pc - 1
        instructions.append(Instruction(code, *(to_the_end if skip is None else skip for skip in skips), k))
    return Program((*instructions, Instruction(0x06, 0, 0, 1)))


def sound_packet(rng, link):
    with_options = frames.tcp(22)[:12] + b"\x60" + frames.tcp(22)[13:] + b"\1\1\1\1 and some payload"
    rare = [(0x806, frames.ARP[14:]), (0x800, frames.ip4(6, with_options))]
    ethertype, payload = generators.datagram(rng) if rng.random() < 0.8 else rng.choice(rare)
    if link == 1:
        data = frames.ethernet(ethertype, payload, *rng.choice([[], [], [], [0], [5], [5, 6]]))
    else:
        cooked = {113: frames.sll(ethertype, payload), 276: frames.sll2(ethertype, payload)}
        data = cooked.get(link, payload if ethertype != 0x806 else frames.DNS[14:])
    return Packet(1, data, len(data), link, 0, 0, None)


def holds(proviso, view, dissection):
    layers = [layer.name for layer in dissection.layers]
    values = {field.name: field.value for field in dissection.fields}
    return {
        "if IPv4": view.header.protocol == 0x800,
        "if IPv6": view.header.protocol == 0x86DD,
        "if ICMPv6": "icmp6" in layers,
        "without a VLAN tag": "vlan" not in layers,
        "without IP options": "ip.options" not in values,
        "without TCP options": "tcp.options" not in values,
        "unless a fragment": not values.get("ip.offset") and not values.get("ip6.frag.offset"),
        "for IPv4 over Ethernet": True,
    }[proviso]


def agrees(subject, name, span, dissection):
    """Where a packet tells more than the program has tested, the bytes must still be those of that payload."""
    payload = re.search(r"(\w+)\.payload\[(\d+):(\d+)\]( & \w+)?$", subject)
    if payload is None:
        return subject == name
    ends = [layer.end for layer in dissection.layers if layer.name == payload[1]]
    return span.stop - int(payload[2]) - int(payload[3]) in ends


def judgements(note, provenance, step):
    """Whether each alternative is right about this step; None where its provisos are not met."""
    trace = provenance.trace
    dissection = provenance.dissection
    origin = provenance.operand(step) if trace.holds(step) is None else provenance.held("A", step)
    if trace.instruction(step).code == 0x45:
        origin = provenance.masked(origin, trace.instruction(step).k)
    span = origin.bits.span if origin.bits else trace.span(step) or range(0)
    in_frame = range(len(trace.view.head) + span.start, len(trace.view.head) + span.stop)
    is_padding = re.search("padding|trailer", origin.name)
    for alternative in note.split(" or "):
        subject, provisos, value = NOTE.fullmatch(alternative).groups("")
        if is_padding or not all(holds(each, trace.view, dissection) for each in provisos.split(", ") if each):
            yield None
        elif value and "payload" not in subject and value != origin.describe(trace.compared_with(step)):
            yield False
        else:
            yield agrees(subject, origin.name, in_frame, dissection)


def compared_names(trace, said):
    provenance = Provenance(trace)
    count = 0
    for step in range(trace.last):
        if trace.pc(step) in said and not trace.extension(step):
            found = list(judgements(said[trace.pc(step)], provenance, step))
            assert True in found or None in found, (said[trace.pc(step)], trace.pc(step), trace.program, trace.view)
            count += True in found
    return count


@pytest.mark.parametrize("attach", [name for name, point in ATTACH_POINTS.items() if point.runs_classic])
def test_names_agree_with_those_that_why_gives_on_real_packets(rng, attach):
    point = ATTACH_POINTS[attach]
    compared = 0
    for _ in range(40):
        link = rng.choice([1, 1, 1, 101, 113, 276])
        seen = {1: 14, 113: 16, 276: 20}.get(point.vantage.link_seen(link), 0)
        program = header_walk(rng, seen if point.vantage.has_whole_frame else 0)
        said = field_notes(program, point.vantage, link)
        filter = ClassicFilter.of(program, LINUX, point, Environment(ignore))
        for _ in range(25):
            trace = filter.trace(sound_packet(rng, link))
            if isinstance(trace, ClassicTrace):
                compared += compared_names(trace, said)
    assert compared > 100
