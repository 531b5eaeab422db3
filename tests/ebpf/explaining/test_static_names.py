"""`disassemble -v` names what an eBPF program reads and compares, and every name is true of every run."""

import re
from collections import Counter
from pathlib import Path

import pytest

import verifier_programs
from bpfdbg.capture.dissect import dissect
from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import Unseen
from bpfdbg.ebpf.debugging.source import EbpfSource
from bpfdbg.ebpf.engine.effects import Access, Area, Resize
from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.explaining.comparisons import comparison
from bpfdbg.ebpf.explaining.provenance import BitProvenance
from bpfdbg.ebpf.explaining.static.notes import listing_notes
from bpfdbg.ebpf.instructions import Kind
from bpfdbg.errors import ignore
from clang import linked, object_file
from driver import ROOT
from ebpf_running import assembled, read
from frames import ARP, MACS, ip4, ip6, tcp, udp

PARSERS = Path(__file__).with_name("parsers.c").read_text()
PROVISOS = re.compile(r" \(((?:with|unless|for IPv4)[^)]*)\)")
DATA = "r6 = r1; r7 = *(u32 *)(r1 + 0)"
IS_ANY_IP = "r0 = *(u16 *)(r7 + 12); if r0 != 8 goto out"
IS_IP = f"{IS_ANY_IP}; r0 = *(u16 *)(r7 + 20); if r0 & 0xff1f goto out"
IS_UDP = "r0 = *(u8 *)(r7 + 23); if r0 != 17 goto out"
PAST_IP = "r0 = *(u8 *)(r7 + 14); r0 &= 15; r0 <<= 2; r7 += r0"


def notes_in(listing):
    return [line.partition(" ; ")[2] for line in listing.splitlines() if re.match(r" *\d+: ", line)]


def bare(note):
    """Without its provisos. Compilers are also free to turn a test round."""
    return PROVISOS.sub("", note.replace("!=", "=="))


def last_note(bpf, text, attach="xdp"):
    Path("program.s").write_text(f"{text}; out:; r0 = 0; exit\n".replace(";", "\n"))
    return notes_in(bpf.text(f"set attach {attach}", "load ebpf program.s", "disassemble -v"))[-3]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("r0 = *(u32 *)(r1 + 4)", "ctx->data_end"),
        (IS_ANY_IP, "eth.type != 0x800 (IPv4)"),
        ("r0 = *(u16 *)(r7 + 12); r0 = be16 r0; if r0 == 0x86dd goto out", "eth.type == 0x86dd (IPv6)"),
        ("r0 = *(u16 *)(r7 + 12); if r0 == 0x800 goto out", "eth.type == 8 (802.3 length)"),
        ("r0 = *(u16 *)(r7 + 12); if r0 > 8 goto out", "htons(eth.type) > 8"),
        ("r0 = *(u8 *)(r7 + 23)", "eth.payload[9:1]"),
        (f"{IS_IP}; r0 = *(u32 *)(r7 + 26); if r0 == 0x10200c0 goto out", "ip.src == 192.0.2.1"),
        (f"{IS_IP}; r0 = *(u8 *)(r7 + 20); if r0 & 0x40 goto out", "ip.df != 0"),
        (f"{IS_UDP}; {IS_IP}; {PAST_IP}; r0 = *(u16 *)(r7 + 16)", "udp.dport"),
        (f"{PAST_IP}; r8 = r7; r7 = *(u32 *)(r6 + 0); {IS_IP}; r0 = *(u16 *)(r8 + 16)", "ip.payload[2:2]"),
        (f"{IS_ANY_IP}; {IS_UDP}; {PAST_IP}; r0 = *(u16 *)(r7 + 16)", "udp.dport (unless a fragment)"),
        (f"{IS_IP}; {IS_UDP}; r0 = *(u16 *)(r7 + 36)", "udp.dport (without IP options)"),
        (f"{IS_IP}; {IS_UDP}; r0 = *(u8 *)(r7 + 14); if r0 != 0x45 goto out; r0 = *(u16 *)(r7 + 36)", "udp.dport"),
        (f"{IS_IP}; {IS_UDP}; r0 = *(u8 *)(r7 + 14); if r0 != 0x46 goto out; r0 = *(u16 *)(r7 + 36)", ""),
        (f"{IS_IP}; {IS_UDP}; r0 = *(u8 *)(r7 + 14); r0 &= 7; r0 <<= 2; r7 += r0; r0 = *(u16 *)(r7 + 16)", ""),
        (f"{IS_IP}; {PAST_IP}; r0 = *(u8 *)(r7 + 13)", ""),
        (f"{IS_IP}; r0 = *(u32 *)(r6 + 12); r7 += r0; r0 = *(u8 *)(r7 + 23)", ""),
        (f"{IS_IP}; r0 = *(u32 *)(r6 + 12); if r0 == 1 goto +1; r7 = r0; r0 = *(u8 *)(r7 + 23)", ""),
        (f"{IS_IP}; r2 = -20; call 44; r7 = *(u32 *)(r6 + 0); r0 = *(u8 *)(r7 + 23)", ""),
        (f"{IS_IP}; *(u8 *)(r7 + 23) = 17; {IS_UDP}; {PAST_IP}; r0 = *(u16 *)(r7 + 16)", "ip.payload[2:2]"),
        ("*(u64 *)(r10 - 8) = r7; r2 = *(u64 *)(r10 - 8); r0 = *(u16 *)(r2 + 12)", "eth.type"),
        ("*(u64 *)(r10 - 8) = r7; *(u8 *)(r10 - 7) = 0; r2 = *(u64 *)(r10 - 8); r0 = *(u16 *)(r2 + 12)", ""),
        ("again:; r7 += 1; r0 = *(u8 *)(r7 + 0); if r0 != 0 goto again; r0 = *(u8 *)(r7 + 0)", ""),
    ],
)
def test_assembly_gets_the_names_that_its_tests_have_earned(bpf, text, note):
    assert last_note(bpf, f"{DATA}; {text}") == note


@pytest.mark.parametrize(
    ("attach", "text", "note"),
    [
        ("packet", "r0 = *(u16 *)skb[12]; if r0 == 0x806 goto out", "eth.type == 0x806 (ARP)"),
        ("packet", "r0 = *(u32 *)(r1 + 16); if r0 != 8 goto out; r0 = *(u8 *)skb[-1048567]", "ip.proto"),
        ("packet-dgram", "r0 = *(u8 *)skb[9]", ""),
        ("packet-dgram", "r0 = *(u32 *)(r1 + 16); if r0 != 0xdd86 goto out; r0 = *(u8 *)skb[6]", "ip6.nxt"),
        ("iptables", "r0 = *(u8 *)skb[0]; r0 >>= 4; if r0 != 4 goto out; r0 = *(u8 *)skb[9]", "ip.proto"),
        ("raw-ip", "r0 = *(u8 *)skb[9]", "ip.proto"),
        ("udp", "r0 = *(u16 *)skb[2]", "udp.dport"),
        ("reuseport", "r0 = *(u16 *)skb[2]", ""),
        ("tc", "r0 = *(u32 *)(r1 + 52)", "skb->cb[1]"),
        ("tc", "r0 = *(u64 *)(r1 + 48)", "skb->cb[0:8]"),
        ("tc", "r0 = *(u8 *)(r1 + 0); if r0 == 60 goto out", "skb->len[0:1] == 60"),
        ("memory", "r0 = *(u16 *)(r1 + 12)", "eth.type"),
    ],
)
def test_names_follow_the_attach_point(bpf, attach, text, note):
    assert last_note(bpf, f"r6 = r1; {text}", attach) == note


@pytest.mark.parametrize(
    ("program", "notes"),
    [
        ("with_cursor", ["eth.type or vlan.type == 0x86dd (IPv6)", "tcp.dport == 22 (SSH)", "tcp.payload[0:1]"]),
        ("with_cursor", ["by_port[port or udp.dport]", "by_port entry == NULL", "by_port[...].last[1] = udp.sport"]),
        ("with_copies", ["ip.v to ip.dst", "ip.protocol = ip.proto", "ports.destination = tcp.dport or udp.dport"]),
        ("with_copies", ["config.shortest", "skb->len", "skb->protocol != 0x800 (IPv4)", "ip.src == 192.0.2.9"]),
        ("with_legacy_loads", ["vlan.type", "udp.dport == 53 (DNS)"]),
        ("with_callback", ["search.ctx", "ctx->data", "ip.ttl == 64"]),
    ],
)
def test_compiled_parsers_are_named_to_their_ports(bpf, program, notes):
    found = notes_in(bpf.text(f"load bpf {object_file(PARSERS)}:{program}", "disassemble -v"))
    assert set(map(bare, notes)) <= set(map(bare, found))
    assert not any(notes_in(bpf.text("disassemble")))


def test_long_chains_of_headers_get_a_proviso_or_no_name(bpf):
    listing = bpf.text(f"load bpf {object_file(PARSERS)}:with_cursor", "disassemble -v")
    assert "; tcp.dport (unless a fragment, with at most one IPv6 extension header)\n" in listing
    inner = "r0 = *(u8 *)(r7 + 23); if r0 != 4 goto last"
    nested = f"{DATA}; {IS_IP}; again:; {inner}; {PAST_IP}; goto again; last:; r0 = *(u8 *)(r7 + 22)"
    assert last_note(bpf, nested) == ""


def test_fields_need_no_debug_information(bpf):
    stripped = object_file(PARSERS.replace('SEC(".maps")', ""), "-g0")
    found = notes_in(bpf.text(f"load bpf {stripped}:with_copies", "disassemble -v"))
    assert {"skb->len", "ip.proto", "tcp.dport or udp.dport"} <= set(map(bare, found))


def test_what_is_assumed_or_left_out_is_said(bpf):
    bpf("load ebpf r0 = *(u32 *)(r1 + 0); exit")
    assert "skb->len" in bpf.text("disassemble -v")
    assert "those of a socket filter" in bpf.errors
    for listing, reason in [
        ("r0 = *(u32 *)(r1 + 0); goto +5", "it is malformed"),
        ("r0 = *(u32 *)(r1 + 0); goto +1; r0 = 1 ll; exit", "the second half of a wide load"),
        ("0: (79) r2 = *(u64 *)(r1 +0); 1: (b7) r0 = 0; 2: (95) exit", "rewritten"),
    ]:
        Path("program.s").write_text(listing.replace("; ", "\n") + "\n")
        bpf("load ebpf program.s")
        assert not any(notes_in(bpf.text("disassemble -v")))
        assert reason in bpf.errors


@pytest.mark.parametrize("limit", ["following._MOST_STEPS", "notes._MOST_INSTRUCTIONS"])
def test_a_program_past_a_limit_is_listed_without_names(bpf, monkeypatch, limit):
    monkeypatch.setattr(f"bpfdbg.ebpf.explaining.static.{limit}", 20)
    assert not any(notes_in(bpf.text(f"load bpf {ROOT}/pcaps/firewall.o", "disassemble -v")))
    assert "more than 20" in bpf.errors


# Every name against what a run really did


def sound_frame(rng):
    """Its headers are well-formed."""
    text = rng.choice([b"GET ", b""]) + rng.randbytes(60)
    segment = bytearray(tcp(rng.choice([22, 80]), payload=text))
    segment[12] = rng.choice([5, 5, 8]) << 4
    protocol, payload = rng.choice([(6, bytes(segment)), (17, udp(rng.choice([53, 7]), text)), (1, b"\x08" + text)])
    options = b"\1" * rng.choice([0, 0, 4, 40])
    extension = bytes([protocol, len(options) // 8]) + bytes(6 + len(options) // 8 * 8)
    carried = [
        b"\x08\0" + ip4(protocol, payload, options),
        b"\x08\0" + ip4(protocol, payload, options),
        b"\x08\0" + ip4(protocol, payload, options, fragment=rng.choice([0, 100])),
        b"\x08\0" + ip4(4, ip4(protocol, payload), options),
        b"\x86\xdd" + ip6(protocol, payload),
        b"\x86\xdd" + ip6(0, extension + payload),
        b"\x86\xdd" + ip6(0, b"\x3c" + bytes(7) + extension + payload),
        ARP[12:],
    ]
    tags = [rng.choice([b"\x81\0\0\7", b"\x88\xa8\0\7"]) for _ in range(rng.choice([0, 0, 0, 1, 2, 3]))]
    return MACS + b"".join(tags) + rng.choice(carried)


def spellings(layout, start, size):
    """Every true name of those bytes, among them their place in what each header carries."""
    names = layout.reading(start, size).name.split(",")
    found = {",".join(names), f"{names[0]} to {names[-1]}"}
    for layer in layout.layers:
        if layer.end <= start:
            found.add(f"{layer.name}.payload[{start - layer.end}:{size}]")
        elif layer.offset <= start and layer.end < start + size:
            head = layout.reading(start, layer.end - start).name.split(",")
            tail = f"{layer.name}.payload[0:{start + size - layer.end}]"
            found |= {",".join([*head, tail]), f"{head[0]} to {tail}"}
    return found


def check_access(provenance, layout, step, subjects):
    trace = provenance.trace
    accesses = [each for each in trace.recording[step].effects if isinstance(each, Access)]
    access = next((each for each in accesses if each.place.area is Area.PACKET), accesses[0])
    if access.place.area is Area.PACKET:
        assert subjects & spellings(layout, len(trace.view.head) + access.place.offset, access.size)
    elif access.place.area is Area.STACK:
        return None
    else:
        name = provenance.names.cell(access.place, access.size).name
        assert subjects & {name, re.sub(r"\[.*?\](?=$|\.|\[)", "[...]", name, count=1)}
    return access.place.area.value


def check_value(provenance, register, step, size, subjects):
    """Against the trace's own account of which bits the register holds."""
    term = provenance.term(provenance.held(register, step)[: 8 * size])
    if not term.is_field or any("payload" in each for each in subjects):
        return None
    assert subjects & {term.name, term.as_held}
    return "value"


def check_branch(provenance, step, note):
    test = comparison(provenance, step)
    if test.constant is None or not test.subject.is_field or "payload" in note:
        return None
    subjects, operator, value = re.fullmatch(r"(.*) ([!=]=) (.*)", note).groups()
    if test.subject.name not in subjects.split(" or "):
        assert test.subject.as_held in subjects or f"{test.subject.name} {operator}" in note
        return None
    if test.subject.could_be(0, test.constant) and value[0].isdigit():
        is_equal = test.subject.describe(test.value) == value
        assert test.holds == (is_equal if operator == "==" else not is_equal)
    return "branch"


def holds(proviso, layout):
    if proviso == "with at most one IPv6 extension header":
        return sum(layer.name.startswith("ip6.") for layer in layout.layers) <= 1
    usual = {
        "without IP options": ("ip.hl", 5),
        "without TCP options": ("tcp.off", 5),
        "with 8 bytes of hop-by-hop options": ("ip6.hop.len", 0),
        "unless a fragment": ("ip.offset", 0),
        "for IPv4 over Ethernet": ("arp.pln", 4),
    }
    name, value = usual[proviso]
    return all(field.value == value for field in layout.fields if field.name == name)


def check_step(provenance, layout, step, note):
    """What kind of claim was checked, if any."""
    trace = provenance.trace
    instruction = trace.program.instructions[trace.pc(step)]
    op = instruction.op
    provisos = PROVISOS.search(note)
    if provisos and not all(holds(proviso, layout) for proviso in provisos[1].split(", ")):
        return None
    note = PROVISOS.sub("", note)
    if op.kind is Kind.BRANCH:
        return check_branch(provenance, step, note)
    now = trace.recording[step]
    if not any(isinstance(each, Access) for each in now.effects) or (now.call and "_bytes" not in now.call.name):
        return None
    place, _, content = re.sub("^stores ", " = ", note).partition(" = ")
    checked = check_access(provenance, layout, step, set(place.split(" or "))) if place else None
    if op.kind is Kind.STORE and content:
        return check_value(provenance, instruction.src, step, op.size, set(content.split(" or "))) or checked
    if checked is None and op.kind is Kind.LOAD and (content or not trace.program.debug):
        return check_value(provenance, instruction.dst, step + 1, op.size, set((content or place).split(" or ")))
    return checked


def check_names(bpf, program, frames):
    """How many claims of each kind the runs bore out."""
    source = EbpfSource(program, None, ignore)
    filter = source.attached(bpf.debugger.setup)
    notes = listing_notes(program, filter.attach, bpf.debugger.setup)
    checked = Counter()
    for frame in frames:
        trace = filter.trace(Packet(1, frame, len(frame)), filter.first_world())
        if isinstance(trace, Unseen):
            continue
        provenance = BitProvenance(trace)
        layout = dissect(trace.view.frame, trace.view.link)
        for step in range(min(trace.last, 2000)):
            pc = trace.pc(step)
            if pc in notes:
                try:
                    checked[check_step(provenance, layout, step, notes[pc])] += 1
                except AssertionError as error:
                    error.add_note(f"{pc}: {notes[pc]} on {frame.hex()}")
                    raise
            if any(isinstance(each, Resize) for each in trace.recording[step].effects):
                layout = provenance.names.layout(step + 1)
    return checked


@pytest.mark.parametrize("options", [("-mcpu=v1",), ("-mcpu=v3", "-O1")])
def test_the_names_in_compiled_programs_are_what_runs_read(bpf, rng, options):
    names = ["with_cursor", "with_copies", "with_legacy_loads", "with_callback"]
    programs = [linked(PARSERS, name, *options) for name in names]
    if "-mcpu=v1" in options:
        samples = [("count.c", None), ("nat.c", "nat"), ("tunnel.c", None), ("chain.c", "dispatch")]
        programs = [*programs, read(ROOT / "pcaps" / "firewall.o"), *(linked(*each) for each in samples)]
    checked = Counter()
    for program in programs:
        checked += check_names(bpf, program, [sound_frame(rng) for _ in range(25)])
    assert all(checked[kind] > 20 for kind in ("packet", "context", "value", "branch")), checked


def random_parser(rng):
    """Steps of a parser, right or wrong and in any order. r7 is its cursor, and r8 a number that it keeps."""
    lines = [DATA, "r8 = 0; *(u64 *)(r10 - 8) = r7"]
    count = rng.randint(4, 14)
    for index in range(count):
        skip = f"goto l{min(index + rng.choice([0, 1, 2, 99, 99]), count - 1)}"
        ethertype = rng.choice(["8", "8", "8", "0x81", "0xdd86"])
        load = f"r8 = *(u{rng.choice([8, 16, 32])} *)(r7 + {rng.randrange(48)})"
        pieces = [
            f"r0 = *(u16 *)(r7 + 12); if r0 != {ethertype} {skip}",
            f"r0 = *(u16 *)(r7 + 12); if r0 != 0x81 {skip}; r7 += 4",
            f"r0 = *(u8 *)(r7 + {rng.choice([23, 23, 20])}); if r0 != {rng.choice([6, 17, 4, 0])} {skip}",
            f"r0 = *(u8 *)(r7 + 14); if r0 {rng.choice(['==', '!='])} {rng.choice([0x45, 0x46])} {skip}",
            f"r0 = *(u8 *)(r7 + 14); r0 &= {rng.choice([15, 15, 7])}; r0 <<= {rng.choice([2, 2, 1])}; r7 += r0",
            f"r0 = *(u8 *)(r7 + {rng.choice([26, 46])}); r0 >>= 4; r0 *= 4; r7 += r0",
            f"{load}; r8 {rng.choice(['&= 255', '>>= 8', '<<= 8', '= be16 r8', '+= 0'])}; if r8 == 6 {skip}",
            f"{load}; *(u32 *)(r10 - 16) = r8; r8 = *(u{rng.choice([8, 16])} *)(r10 - {rng.choice([16, 15, 14])})",
            rng.choice(["*(u64 *)(r10 - 8) = r7", "r7 = *(u64 *)(r10 - 8)", "r7 = *(u32 *)(r6 + 0)"]),
            f"*(u8 *)(r7 + {rng.choice([12, 14, 22, 23])}) = {rng.choice([6, 8, 0x46])}",
        ]
        lines += [rng.choices(pieces, [5, 2, 4, 1, 3, 1, 2, 2, 1, 1])[0], load, f"l{index}:"]
    return assembled(";".join([*lines, "r0 = 2; exit"]))._replace(type="xdp")


@pytest.mark.parametrize("most_ways", [64, 1])
def test_the_names_in_random_parsers_are_what_runs_read(bpf, rng, monkeypatch, most_ways):
    monkeypatch.setattr("bpfdbg.ebpf.explaining.static.following._MOST_WAYS", most_ways)
    checked = Counter()
    for _ in range(70):
        checked += check_names(bpf, random_parser(rng), [sound_frame(rng) for _ in range(8)])
    assert checked["packet"] > 500 and checked["branch"] > 150, checked


def test_any_program_can_be_named(bpf, rng, monkeypatch):
    monkeypatch.setattr(Run, "step_limit", 500)
    monkeypatch.setattr("bpfdbg.ebpf.engine.run.MAX_TOTAL_STEPS", 500)
    checked = Counter()
    for _ in range(150):
        program, kind = verifier_programs.random_program(rng)
        checked += check_names(bpf, program._replace(type=kind), [sound_frame(rng)])
    assert checked["context"] > 20, checked
