"""Field names in expressions. The dissector is the reference, which the native engine and the solver must follow."""

from types import SimpleNamespace

import pytest

import frames
import generators
from bpfdbg.capture.dissect import dissect
from bpfdbg.capture.dissect.catalogue import field_sizes
from bpfdbg.machine.fields import field_value
from bpfdbg.machine.symbolic_fields import SymbolicHeaders
from bpfdbg.text.tree import COMPARISONS, UNSIGNED_WIDE, PacketField, UndefinedValueError, calculate

QUERY = bytes.fromhex("1234 0100 0001 0000 0000 0000") + b"\1a\0\0\1\0\1"
RARE = [
    frames.ethernet(0x800, frames.ip4(17, frames.udp(53, QUERY))),
    frames.ethernet(0x800, frames.ip4(17, frames.udp(67, b"\1" + bytes(250)))),
    frames.ethernet(0x800, frames.ip4(17, frames.udp(4789, b"\x08" + bytes(7) + frames.SSH))),
    frames.ethernet(0x800, frames.ip4(4, frames.SSH[14:])),
    frames.ethernet(0x800, frames.ip4(47, b"\x20\0\x08\0keys" + frames.DNS[14:])),
    frames.ethernet(0x800, frames.ip4(6, frames.tcp(80, payload=b"GET / HTTP/1.1"))),
    frames.ethernet(0x86DD, frames.ip6(58, b"\x87" + bytes(23))),
    frames.ethernet(0x8847, b"\0\1\1\x40" + frames.DNS[14:]),
    frames.ethernet(0x800, frames.DNS[14:], 1, 2, 3),
    frames.ethernet(60, b"\xaa\xaa\3\0\0\0\x08\0" + frames.DNS[14:]),
    frames.ethernet(38, b"\x42\x42\3" + bytes(43)),
]
ATTACH_POINTS = ["file", "packet", "packet-dgram", "raw-ip", "raw-ip6", "udp", "tcp", "reuseport", "iptables"]


def mutated(rng, link):
    """A packet and its length on the wire."""
    if link != 1 or rng.random() < 0.5:
        return rng.choice([generators.mutated_frame, generators.frame])(rng, link)
    data = bytearray(rng.choice([*RARE, *frames.TRAFFIC]))
    for _ in range(rng.choice([0, 0, 1, 3])):
        data[rng.randrange(12, min(len(data), 60))] = rng.choice([0, 1, 4, 6, 8, 17, 0x45, 0xFF, rng.randrange(256)])
    return bytes(data[: rng.choice([len(data)] * 4 + [rng.randrange(len(data))])]), len(data)


@pytest.mark.parametrize(
    ("packet", "expression", "value"),
    [
        (frames.DNS, "udp.dport", 53),
        (frames.TAGGED_DNS, "vlan.id * 1000 + udp.dport", 10053),
        (frames.DNS_WITH_OPTIONS, "ip.hl == 6 && udp.dport == 53 && ip.options[0:4] == 0x01010101", 1),
        (frames.DNS, "eth.src == 00:00:5e:00:53:01 && eth.dst != 00:00:5E:00:53:01", 1),
        (frames.DNS, "(ip.src & 255.255.255.0) == 192.0.2.0", 1),
        (frames.SSH6, "(ip6.src & ffff:ffff::) == 2001:db8:: && ip6.src != ::1 && ip6.src[0:2] == 0x2001", 1),
        (frames.DNS, "::ffff:192.0.2.1", 0xFFFFC0000201),
        (frames.DNS, "tcp.dport == 53 || udp.dport == 53", 1),
        (frames.DNS, "1?0?1:2:3", 2),
        (RARE[2], "udp.dport == 4789 && tcp.dport == 22 && ip.proto == 17", 1),
    ],
)
def test_values(bpf, packet, expression, value):
    assert bpf.load(packets=[packet])(f"print {expression}")["value"] == value


def test_a_field_is_shown_in_its_notation(bpf):
    bpf.load(packets=[frames.DNS])
    assert bpf("print ip.src")["text"] == "192.0.2.1"
    assert bpf("print ip.proto")["text"] == "UDP"
    assert bpf("print udp.payload")["text"] == b"some payload".hex(" ")
    assert "ip.proto is 17 (UDP)" in bpf.error("expect ip.proto == 6")
    assert bpf("define LOCAL ::1", "print LOCAL")["value"] == 1


@pytest.mark.parametrize(
    ("packet", "command", "message"),
    [
        (frames.DNS, "print tcp.dport", "packet 1 has no tcp.dport; its headers are eth, ip, udp"),
        (frames.DNS, "print tcp.dport == 1 || udp.dport == 1", "has no tcp.dport"),
        (frames.LATER_FRAGMENT, "print udp.dport", "has no udp.dport"),
        (frames.DNS[:37], "print udp.dport", "lies past the 37 bytes"),
        (frames.DNS, "print udp.payload[12]", "the field ends at 12"),
        (frames.DNS, "print ip.src[3:2]", "past the end of ip.src"),
        (frames.DNS, "breakpoint 0 if udp.payload", "is not a number"),
        (frames.DNS, "print udp.payload == 1", "is not a number"),
        (frames.DNS, "print ip.src == 192.0.2.0/24", "prefixes are not understood"),
        (frames.DNS, "print ip6.src == 2001:db8::/32", "prefixes are not understood"),
        (frames.DNS, "print 1::2::3", "neither an IPv6 nor a MAC address"),
        (frames.DNS, "breakpoint 0 if ip6.src % 3", "cannot be divided"),
    ],
)
def test_errors(bpf, packet, command, message):
    assert message in bpf.load(packets=[packet]).error(command)


def test_a_lifted_tag_is_not_missed_in_silence(bpf):
    bpf.load(packets=[frames.TAGGED_DNS])("set attach packet")
    assert "lifts the outer tag" in bpf.error("print vlan.id")
    assert "lifts the outer tag" in bpf("breakpoint 0 if vlan.id == 10")["warnings"][0]


def test_the_halves_of_a_system_calls_argument(bpf):
    bpf("load bpf ld [0] ret #0x7fff0000", "load syscall write 0x500000007")
    assert bpf("print args[0].high * 10 + args[0].low")["value"] == 57
    assert "a system call has no ip.src" in bpf.error("breakpoint 0 if ip.src")


def test_a_script_can_test_what_solve_found(bpf):
    pytest.importorskip("z3")
    assert "`solve` gives it one" in bpf.load().error("expect found")
    bpf("solve pass if ip.ttl == 7", "expect found", "solve pass if ip.proto == 6", "expect !found")
    assert bpf("solve pass if dns.qtype == 1")["verdict"] == "unknown"
    assert "unknown" in bpf.error("expect !found")
    assert bpf("load bpf ld #1\nfound: ret a", "print found")["value"] == 1


class Numbers:
    """The Algebra of plain numbers, and the FrameBytes of a real packet."""

    def __init__(self, data, link):
        self.algebra = self
        self.data = data
        self.link = link
        self.captured = len(data)
        self.is_raw = False

    def read(self, offset, size):
        return int.from_bytes(self.data[offset : offset + size].ljust(size, b"\x11"))

    def constant(self, value, bits):
        return value

    resized = constant

    def calculate(self, left, operator, right):
        return calculate(operator, left, right, UNSIGNED_WIDE)

    def test(self, left, comparison, right):
        return COMPARISONS[comparison](left, right)

    def select(self, truth, yes, no):
        return yes if truth else no

    def masked(self, value, mask):
        return value & mask

    def is_one_of(self, value, choices):
        return value in choices

    def negated(self, truth):
        return not truth

    def both(self, one, other):
        return one and other


@pytest.mark.parametrize("link", [0, 1, 101, 113, 276])
def test_the_symbolic_walk_agrees_with_the_dissector_wherever_it_decides(rng, link):
    numbers = [PacketField(name, None, UNSIGNED_WIDE) for name, size in field_sizes().items() if size]
    view = SimpleNamespace(link=link, tag=None, packet=SimpleNamespace(number=1))
    decided = 0
    for _ in range(600 if link == 1 else 80):
        data, _ = mutated(rng, link)
        headers = SymbolicHeaders(Numbers(data, link))
        present = [field.name for field in dissect(data, link).fields]
        assert set(present) <= set(field_sizes())
        start = rng.randrange(4)
        parts = [PacketField(name, range(start, start + rng.randint(1, 3)), UNSIGNED_WIDE) for name in present]
        for wanted in [*parts, *(each for each in numbers if each.name in present or rng.random() < 0.1)]:
            try:
                expected = field_value(wanted, data, view)
            except UndefinedValueError:
                expected = None
            found = headers.find(wanted)
            if not found.is_undecided:
                decided += expected is not None
                assert (found.value if found.is_there else None) == expected, (str(wanted), data.hex())
    assert decided > 500


def stops(bpf, engine):
    bpf(f"set engine {engine}", "select 1")
    bpf.debugger.scanner.last_use = None
    found = []
    while stop := bpf("run").get("stop"):
        found.append(stop["packet"])
    assert bpf("info")["engine"] == engine
    return found


CONDITIONS = [
    "tcp.dport == 22 && tcp.flags & 0x10 || udp.payload[1] & 1 || arp.op == 1",
    "(ip6.src >> ip6.hlim % 8 & ffff::) != :: && udp.len & 1 || eth.dst == ff:ff:ff:ff:ff:ff || ip.hl > 5",
    "vlan.id == 5 || sll.pkttype == 1 || ip.offset || ip6.nxt == 44 || udp.len % 3 == 0 || tcp.flags == 0x12",
]


@pytest.mark.parametrize("attach", ATTACH_POINTS)
def test_the_engines_stop_at_the_same_packets(bpf, rng, attach):
    pytest.importorskip("llvmlite")
    bpf("set dialect linux", f"set attach {attach}")
    stopped = 0
    for link in (1, rng.choice([113, 276]), rng.choice([0, 101])):
        bpf.load("ret #0", [mutated(rng, link) for _ in range(200)], link)
        bpf("breakpoint reset", f"breakpoint 0 if {rng.choice(CONDITIONS)}")
        native = stops(bpf, "native")
        assert native == stops(bpf, "interpreter"), link
        stopped += len(native)
    assert stopped


@pytest.mark.parametrize("attach", ["xdp", "tc"])
def test_the_engines_see_what_an_ebpf_program_has_written(bpf, rng, attach):
    pytest.importorskip("llvmlite")
    data, end = (0, 4) if attach == "xdp" else (76, 80)
    source = f"r2 = *(u32 *)(r1 + {data}); r3 = *(u32 *)(r1 + {end}); r0 = 2; r4 = r2; r4 += 24; if r4 > r3 goto +1"
    bpf("load ebpf " + f"{source}; *(u8 *)(r2 + 22) = 7; exit".replace("; ", "\n"), f"set attach {attach}")
    bpf.capture([mutated(rng, 1) for _ in range(200)])
    bpf("breakpoint 7 if ip.ttl == 7 && udp.dport == 53")
    native = stops(bpf, "native")
    assert native
    assert native == stops(bpf, "interpreter")


def test_everyday_packets_are_decided_without_the_interpreter(bpf, monkeypatch):
    pytest.importorskip("llvmlite")
    asked = []
    monkeypatch.setattr("bpfdbg.machine.fields.field_value", lambda *given: asked.append(given) or 0)
    bpf.load(packets=frames.TRAFFIC * 50)(
        "set engine native", "breakpoint 0 if tcp.dport == 1 || ip6.dst == ::1", "run"
    )
    assert len(asked) <= 4


@pytest.mark.parametrize("attach", ["file", "packet", "iptables", "udp"])
def test_the_solver_finds_packets_by_their_fields(bpf, attach):
    pytest.importorskip("z3")
    bpf("load bpf ret #-1", f"set attach {attach}")
    for condition in ("ip.src == 10.1.2.3 && udp.dport == 99", "ip6.dst == fe80::1 && dns.rcode == 3"):
        bpf(f"solve pass if {condition}", "load witness", f"expect {condition}")
    assert bpf("solve pass if udp.dport == 1 && udp.dport == 2")["verdict"] == "none"
