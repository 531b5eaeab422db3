import _ctypes
import shutil
import subprocess
from pathlib import Path

import pytest
import z3

import frames
import generators
from bpfdbg.capture.views import Unseen
from bpfdbg.classic.solver.conditions import satisfied
from bpfdbg.classic.solver.search import Search
from bpfdbg.classic.solver.terms import word
from bpfdbg.debugger import expressions
from bpfdbg.machine.stops import Moment
from driver import DNS_FILTER, ROOT, bytecode, invoke
from frames import TRAFFIC
from generators import EXTENSION, LINK, NETWORK

OFFSETS = [*(EXTENSION + offset for offset in (0, 40, 44, 48, 60)), NETWORK, NETWORK + 9, LINK + 6, LINK + 13, 1 << 31]
ATTACH_POINTS = [
    "file",
    "packet",
    "packet-dgram",
    "raw-ip",
    "raw-ip6",
    "udp",
    "tcp",
    "reuseport",
    "iptables",
    "tc",
    "bsd-write",
]


def being(search, view):
    """That the symbolic packet is this one."""
    packet, head, tag = search.packet, len(view.head), view.tag
    facts = [
        packet.length == view.length,
        packet.captured == len(view.data),
        packet.head == head,
        z3.Not(packet.outgoing),
    ]
    facts += [packet.tagged, packet.tpid == tag.tpid, packet.tci == tag.tci] if tag else [z3.Not(packet.tagged)]
    return facts + [packet.byte(index - head) == byte for index, byte in enumerate(view.frame)]


def assert_follows(search, facts, claim):
    assert search.attempt([z3.And(facts)]) is not None
    assert search.attempt([z3.And(facts), z3.Not(claim)]) is None


@pytest.mark.parametrize("dialect", ["linux", "libpcap", "freebsd", "openbsd", "seccomp"])
def test_the_encoding_gives_the_interpreters_result(bpf, rng, dialect):
    bpf(f"set dialect {dialect}", "set ext rand 77")
    for _ in range(25):
        if dialect == "seccomp":
            bpf(f"load syscall {rng.randrange(99)} {rng.getrandbits(64)} -1 arch={rng.choice(['x86_64', 's390x'])}")
        else:
            bpf(f"set attach {rng.choice(['file', 'packet', 'packet-dgram', 'bsd-write'])}")
            data = rng.choice([*TRAFFIC, rng.randbytes(rng.randrange(14, 40))])
            bpf.capture([(data, len(data) + 5 * (dialect == "libpcap" and bpf.debugger.attach.name == "file"))])
        bpf.program(generators.program(rng, dialect, OFFSETS if dialect == "linux" else ()))
        debugger = bpf.debugger
        trace, search = (
            debugger.timeline.trace_of(1),
            Search(debugger.timeline.filter, debugger.setup.interface.link, 60),
        )
        encoding, _ = search.encode(debugger.timeline.filter)
        same = [
            encoding.result == word(trace.result),
            encoding.passes == trace.passed,
            encoding.faults == bool(trace.fault),
        ]
        assert_follows(search, being(search, trace.view), z3.And(same))


def test_a_condition_means_the_same_to_the_solver(bpf, rng):
    debugger = bpf.load("ldb [23] tax stx M[1] ld [26] ret a", TRAFFIC[2:3]).debugger
    trace, search = debugger.timeline.trace_of(1), Search(debugger.timeline.filter, 1, 60)
    encoding, _ = search.encode(debugger.timeline.filter)
    for _ in range(60):
        condition = expressions.parse(debugger, generators.condition(rng))
        holds = Moment(trace, 4).satisfies(condition)
        assert_follows(search, being(search, trace.view), satisfied(condition, encoding, encoding.states[4]) == holds)


@pytest.mark.parametrize("attach", ATTACH_POINTS)
def test_no_proof_is_refuted_by_a_packet_and_every_witness_replays(bpf, rng, attach):
    bpf(f"set attach {attach}")
    for _ in range(6):
        link = rng.choice([1, 1, 101, 113])
        packets = [(data, len(data)) for data, _ in (generators.frame(rng, link) for _ in range(40)) if len(data) > 23]
        bpf.load(generators.program(rng, special_offsets=OFFSETS, costly=False), packets, link)
        if link == 1 and rng.random() < 0.5:
            outgoing = frames.option(2, (2).to_bytes(4, "little"))
            bpf.capture(frames.pcapng([]) + b"".join(frames.packet_block(each, options=outgoing) for each in packets))
        traces = [bpf.debugger.timeline.trace_of(number + 1) for number in range(len(packets))]
        verdicts = {trace.passed for trace in traces if not isinstance(trace, Unseen)}
        for verdict, passed in (("pass", True), ("fail", False)):
            answer = bpf(f"solve {verdict}")
            if answer["verdict"] == "none":
                assert passed not in verdicts, bpf.text("disassemble")
            elif answer["verdict"] == "found":
                assert bpf("load witness", "why")["passed"] == passed


@pytest.mark.parametrize(
    ("expression", "summary"),
    [
        ("udp port 53", "UDP 192.0.2.1:40000 > 198.51.100.7:53 DNS query A example.com"),
        ("ip6 and tcp dst port 22", "TCP [2001:db8::1]:40000 > [2001:db8::2]:22 SYN"),
        ("vlan 7 and icmp", "VLAN 7 ICMP 192.0.2.1 > 198.51.100.7 echo request"),
        ("mpls and udp", "MPLS 16 UDP 192.0.2.1:40000"),
        ("pppoes and ip6", "PPPoE UDP [2001:db8::1]:40000"),
        ("arp", "ARP who-has 198.51.100.7 tell 192.0.2.1"),
        ("ip[0] & 15 > 6 and tcp[13] = 4 and len > 300", "TCP 192.0.2.1:40000 > 198.51.100.7:9 RST"),
    ],
)
def test_a_witness_is_an_ordinary_packet(bpf, expression, summary):
    bpf(f"load expr {expression}", "solve pass found.pcap")
    assert bpf("load pcap found.pcap", "packets pass")["packets"][0]["summary"].startswith(summary)
    if shutil.which("tcpdump"):
        with open("found.pcap", "rb") as file:
            text = subprocess.check_output(["tcpdump", "-nvvr", "-"], stdin=file, text=True)
        assert text and not [word for word in ("bad", "incorrect", "[|", "invalid", "truncated") if word in text]


def test_free_extensions_come_with_the_witness_and_go_with_it(bpf):
    answer = bpf("load bpf ld mark jne #7, no ld vlan_tci jne #5, no ret #1 no: ret #0", "solve pass")
    assert answer["witness"]["extensions"] == {"mark": 7}
    assert bpf.counts("load witness") == (1, 0)
    assert bpf("solve fail if [SKF_AD_OFF + SKF_AD_VLAN_TAG] == 5")["witness"]
    bpf.capture([bytes.fromhex(answer["witness"]["hex"])])
    assert bpf.counts() == (0, 1)


def test_a_seccomp_witness_is_a_system_call(bpf):
    printed = bpf.text(f"load bpf {ROOT}/pcaps/sandbox.c", "solve pass if [0:4] == 16")
    assert "ioctl(0, 0x5413) on x86_64" in printed
    assert bpf.counts("load witness") == (1, 0)
    assert bpf("solve pass if [0:4] == 59")["witness"] is None
    assert "on s390x" in bpf.text("load bpf ld [4] jeq #0x80000016, yes ret #0 yes: ret #0x7fff0000", "solve pass")


@pytest.mark.parametrize(
    ("setup", "reason"),
    [
        (["load expr ip6 protochain 6"], "jumps backwards"),
        (["load bpf ld poff ret a"], "poff is not encoded"),
        (["load bpf ld rand tax ld rand sub x ret a"], "several different `rand` values"),
        (["load bpf ld [0] ret a", "set timeout 0.000001"], "no answer within"),
    ],
)
def test_what_cannot_be_settled_is_unknown(bpf, setup, reason):
    solved, compared = bpf.attempt(*setup, "solve pass", "diff ret #0")[-2:]
    assert "witness" not in solved and reason in solved["reason"]
    assert compared["verdict"] == "unknown" and "expected equivalent" in bpf.error("expect equivalent")


def test_solve_all_takes_every_branch_and_lists_the_dead_ones(bpf):
    answer = bpf("load bpf ldb [0] jgt #9, no jeq #10, yes jeq #1, yes no: ret #0 yes: ret #1", "solve all suite")
    assert (answer["written"], answer["dead"]) == (3, [{"pc": 2, "taken": True}])
    taken = [(each["taken"] > 0, each["not_taken"] > 0) for each in bpf("load pcap suite", "coverage")["branches"]]
    assert taken == [(True, True), (False, True), (True, True)]


@pytest.mark.parametrize(
    ("one", "other", "verdict", "subset"),
    [
        ("port 22", "-O port 22", "equivalent", None),
        ("tcp port 22", "port 22", "different", "loaded"),
        ("ip", "icmp", "different", "other"),
        ("tcp", "udp", "different", None),
        ("ether[40] = 1 or ether[0] = 1", "ether[0] = 1 or ether[40] = 1", "differ-when-short", "loaded"),
    ],
)
def test_diff(bpf, one, other, verdict, subset):
    answer = bpf(f"load expr {one}", f"diff expr {other}")
    assert (answer["verdict"], answer.get("subset")) == (verdict, subset)
    assert bpf.attempt("expect equivalent")[0]["ok"] == (verdict == "equivalent")
    if answer["witness"]:
        assert bpf.counts("load witness") != bpf.counts(f"load expr {other}")


def test_diff_counts_the_packets_of_the_capture_that_differ(bpf):
    answer = bpf.load(DNS_FILTER)(f"diff {ROOT}/pcaps/dns-vlan.bpf")
    assert (answer["differing_packets"], answer["first_differing_packet"], answer["results"][0]) == (1, 6, 0)


@pytest.mark.parametrize(
    ("attach", "verdict"), [("file", "equivalent"), ("tc", "different"), ("reuseport", "different")]
)
def test_results_are_compared_whole_only_where_they_mean_more_than_a_verdict(bpf, attach, verdict):
    assert bpf(f"set attach {attach}", "load bpf ret #1", f"diff {bytecode([(6, 0, 0, 2)])}")["verdict"] == verdict


@pytest.mark.parametrize("loaded", ["load bpf ldh [12] jeq #0x800, yes ret #0 yes: ret #1", "load expr ip"])
def test_auto_suits_both_programs(bpf, loaded):
    answer = bpf(loaded, "diff ld vlan_avail jeq #1, no ldh [12] jeq #0x800, yes no: ret #0 yes: ret #1")
    assert (answer["verdict"], answer["subset"]) == ("different", "other")
    assert "set attach packet" in answer["warnings"][-1]


def test_a_captured_packet_outside_the_proof_overrules_it(bpf):
    bpf(f"load pcap {ROOT}/pcaps/two-links.pcapng", "load expr ip")
    assert bpf("diff ldh [12] jeq #0x800, yes ret #0 yes: ret #1")["verdict"] == "different"
    assert bpf("load witness", "info")["link"] == 101


def test_a_cooked_capture_of_a_device_without_a_link_header_is_reasoned_about_as_such(bpf):
    bpf.load(f"ldb [{LINK}] ret #1", [frames.sll(0x800, frames.DNS[14:], hardware=0xFFFE)], 113)
    assert bpf("set attach packet", "solve pass")["verdict"] == "none"


@pytest.mark.parametrize(
    ("source", "link"),
    [
        *(("ld type jeq #1", link) for link in (1, 113, 276)),
        *(("ld proto jeq #0x806", link) for link in (1, 113, 276)),
        ("ld type jeq #4", 1),
        ("ld len jgt #65535", 1),
    ],
)
def test_a_witness_file_needs_no_settings_where_a_packet_can_tell(bpf, source, link):
    bpf.load(f"{source}, yes ret #0 yes: ret #1", [], link)
    assert bpf("solve pass found")["witness"]["extensions"] == {}
    assert bpf.counts("load pcap found") == (1, 0)


def test_a_suite_of_system_calls_loads_as_system_calls(bpf):
    assert all(bpf(f"load bpf {ROOT}/pcaps/sandbox.c", "solve all suite", "load pcap suite", "coverage")["hits"])


@pytest.mark.parametrize("dialect", ["linux", "libpcap"])
def test_a_packet_may_be_longer_than_any_capture_holds(bpf, dialect):
    answer = bpf(f"set dialect {dialect}", "load bpf ld len jgt #300000, yes ret #0 yes: ret #1", "solve pass")
    assert answer["witness"]["wire_length"] == 300_001 and answer["witness"]["hex"][24:30] == "080045"


def test_a_library_in_the_current_folder_is_not_taken_for_z3(tmp_path):
    names = [path.name for path in Path(z3.__file__).parent.rglob("libz3*")]
    another_library = getattr(_ctypes, "__file__", None)
    if not names or not another_library:
        pytest.skip("this Z3 or this Python has no library of its own")
    for name in names:
        shutil.copy(another_library, tmp_path / name)
    answer = invoke("-c", "load bpf 1,6 0 0 1", "-c", "solve pass", "-c", "expect found", cwd=tmp_path)
    assert answer.returncode == 0, answer.stderr
