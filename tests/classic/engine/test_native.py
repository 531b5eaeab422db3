"""The native engine must be invisible but for its speed."""

import gzip
import subprocess
import sys

import pytest

import frames
import generators
from driver import DNS_FILTER, bytecode, invoke
from generators import EXTENSION, LINK, NETWORK

OFFSETS = [EXTENSION + offset for offset in (0, 4, 8, 20, 28, 40, 44, 48, 56, 60)] + [NETWORK + 9, LINK + 12]
ABOVE_THE_LINK = ["packet-dgram", "raw-ip", "raw-ip6", "udp", "tcp", "reuseport", "iptables"]


def assert_engines_agree(bpf, *commands):
    """Gives the answers. Each engine must really have run."""
    outcomes = []
    for engine in ("native", "interpreter"):
        bpf(f"set engine {engine}")
        bpf.debugger.restart(1)
        bpf.debugger.scanner.last_use = None
        outcomes.append([{**answer, "warnings": None} for answer in bpf.attempt(*commands)])
        assert bpf("info")["engine"] == engine, bpf.text("disassemble", "info")
    assert outcomes[0] == outcomes[1], bpf.text("disassemble", "info")
    return outcomes[0]


@pytest.mark.parametrize("dialect", ["linux", "libpcap", "freebsd", "openbsd", "seccomp"])
def test_counts_and_coverage_agree_on_random_programs(bpf, rng, dialect):
    bpf(f"set dialect {dialect}")
    for _ in range(20):
        link = rng.choice([1, 1, 0, 101, 113, 276])
        bpf(
            f"set attach {rng.choice(['file', 'packet', 'packet', 'tc', 'bsd-write'])}",
            f"set seed {rng.getrandbits(64)}",
        )
        offsets = OFFSETS if dialect == "linux" else ()
        packets = [generators.frame(rng, link) for _ in range(60)]
        bpf.load(generators.program(rng, dialect, offsets), packets, 147 if dialect == "seccomp" else link)
        assert all(answer["ok"] for answer in assert_engines_agree(bpf, "run", "coverage", "packets pass"))


@pytest.mark.parametrize("link", [0, 1, 101, 113, 276])
def test_every_byte_that_a_packet_socket_sees_agrees(bpf, rng, link):
    checksum = "".join(f"ld [{at}] add x mul #31 tax " for at in range(0, 19, 3))
    source = f"ld len tax ld vlan_tci add x tax ld vlan_tpid add x tax {checksum} txa rsh #9 and #1 ret a"
    bpf.load(source, [generators.frame(rng, link) for _ in range(300)], link)
    assert assert_engines_agree(bpf, "packets pass")[0]["packets"]


@pytest.mark.parametrize("attach", ["file", "packet", *ABOVE_THE_LINK])
def test_extensions_and_header_offsets_agree_at_every_attach_point(bpf, rng, attach):
    bpf("set dialect linux", f"set attach {attach}")
    for link in (0, 1, 101, 113, 276, 150):
        bpf.capture([generators.mutated_frame(rng, link) for _ in range(400)], link)
        told = ["proto", "type", "hatype", "ifidx", "vlan_tci", "len"]
        places = [f"[{base + rng.randrange(reach)}]" for base, reach in ((0, 6), (NETWORK, 50), (LINK, 60))]
        indexed = [f"[x + {base + rng.randrange(12)}]" for base in (NETWORK, LINK)]
        loads = [*rng.sample(told, 4), *rng.sample(places + indexed, 2)]
        mixed = "".join(f"ldx #3 ld {each} ldx M[0] add x mul #0x9e3779b1 st M[0] " for each in loads)
        bpf.program(f"st M[0] {mixed} rsh #31 ret a")
        assert_engines_agree(bpf, "run", "coverage", "packets pass")


@pytest.mark.parametrize("attach", ABOVE_THE_LINK)
def test_everyday_traffic_stays_on_the_native_engine(bpf, attach):
    bpf(f"set attach {attach}", "set engine native")
    bpf.load(f"ld type ld proto ldb [{NETWORK + 9}] ret a", frames.TRAFFIC * 200)
    assert bpf("run", "info")["engine_reason"] == "`set engine native`"


def test_a_watch_on_bytes_sees_loads_from_a_header(bpf):
    bpf.load(f"ld [{NETWORK + 18}] ret #1")("set attach udp", "watch [1:1]")
    assert assert_engines_agree(bpf, "run")[0]["stop"]["packet"] == 3


def test_stops_agree_forwards_and_backwards(bpf, rng):
    bpf.capture([generators.frame(rng) for _ in range(150)])
    for _ in range(40):
        program = generators.program(rng, special_offsets=OFFSETS)
        where = rng.choice([rng.randrange(len(program)), rng.randrange(4), "pass", "fail", "fault"])
        watch = f"watch {rng.choice(['A', 'X', 'M[0]', '[14:2]'])}"
        bpf.program(program)
        bpf(rng.choice([watch, *[f"breakpoint {where} if {generators.condition(rng)}"] * 4]))
        assert_engines_agree(bpf, *["run"] * 4, "select 150", *["reverse"] * 3)


@pytest.mark.parametrize("attach", ["packet", "tc"])
def test_both_engines_find_the_same_packets_on_which_two_programs_differ(bpf, rng, attach):
    bpf.capture([generators.frame(rng) for _ in range(80)])
    bpf(f"set attach {attach}", "set timeout 0.000001")
    for _ in range(10):
        bpf.program(generators.program(rng, special_offsets=OFFSETS))
        assert_engines_agree(bpf, f"diff {bytecode(generators.program(rng))}")


def test_runs_of_alternatives_agree(bpf, rng):
    bpf.capture([bytes([byte]) * 20 for byte in range(12)])
    for _ in range(15):
        count = rng.randrange(2, 9)
        lines = ["ldb [0]"]
        for index in range(count):
            jump = rng.choice(["jeq"] * 5 + ["jgt"])
            if_true = rng.choice(["yes"] * 5 + [f"t{count}"])
            if_false = f"t{rng.choice([index + 1] * 3 + [min(index + 2, count)])}"
            lines.append(f"t{index}: {jump} #{rng.randrange(12)}, {if_true}, {if_false}")
        bpf.program(" ".join([*lines, f"t{count}: ret #0 yes: add #1 ret a"]))
        assert_engines_agree(bpf, "packets pass", "coverage")


def test_computed_results_are_tallied_alike(bpf, rng):
    bpf.load("ldh [0] ret a", [rng.randbytes(30) for _ in range(900)])("set attach tc")
    assert len(assert_engines_agree(bpf, "run", "coverage")[0]["results"]) > 800


def test_a_program_too_long_to_optimise_agrees(bpf, rng):
    bpf.load(
        "".join(f"ldb [23] jeq #{160 - n}, yes{n} ja on{n} yes{n}: ret #1 on{n}: " for n in range(1, 150)) + "ret #0"
    )
    assert assert_engines_agree(bpf, "run", "coverage")[0]["passes"]


def test_packets_handed_over_midway_are_counted_once(bpf, rng):
    source = f"ldb [0] and #1 mul #{NETWORK} tax ldb [x + 9] jeq #17, yes ret #0 yes: ret #1"
    bpf.load(source, [rng.choice([b"\0", b"\1"]) + rng.choice(frames.TRAFFIC)[1:] for _ in range(200)])
    assert assert_engines_agree(bpf, "coverage")[0]["hits"][0] == 200


def mixed_pcapng(rng, packets):
    blocks = []
    for order in rng.choices("<>", k=3):
        links = rng.sample([1, 101, 113], 2)
        blocks += [frames.section(order), *(frames.interface(link, order) for link in links)]
        for _ in range(packets // 3):
            kind, index = rng.choice([(6, 0), (6, 1), (2, 1), (3, 0)])
            data = generators.frame(rng, links[index])[0] + bytes(rng.choice([0] * 9 + [30_000]) * (packets > 100))
            flags = frames.option(2, (2).to_bytes(4, "little" if order == "<" else "big"), order)
            blocks.append(frames.packet_block(data, order, kind, index, options=rng.choice([b"", b"", flags])))
            blocks += [frames.block(4, bytes(8), order)] * (rng.random() < 0.1)
    return b"".join(blocks)


def old_pcap(packets, minor):
    return frames.pcap_header(version=(2, minor)) + b"".join(
        bytes(8) + wire.to_bytes(4, "little") + len(data).to_bytes(4, "little") + data for data, wire in packets
    )


@pytest.mark.parametrize("container", ["pcap", "big-endian", "modified", "snaplen", "2.2", "2.3", "gzip", "pcapng"])
def test_records_that_straddle_pieces_agree(bpf, rng, container):
    packets = [
        (data := rng.choice(frames.TRAFFIC) + bytes(rng.choice([0, 1, 9000, 70_000])), len(data) + 1)
        for _ in range(200)
    ]
    content = {
        "pcap": lambda: frames.pcap(packets),
        "big-endian": lambda: frames.pcap(packets, order=">"),
        "modified": lambda: frames.pcap(packets, magic=0xA1B2CD34),
        "snaplen": lambda: frames.pcap(packets, snaplen=38),
        "2.2": lambda: old_pcap(packets, 2),
        "2.3": lambda: old_pcap(packets, 3),
        "gzip": lambda: gzip.compress(frames.pcap(packets), 1),
        "pcapng": lambda: mixed_pcapng(rng, 1500),
    }[container]()
    assert len(content) > 2 << 20 or container == "gzip"
    bpf.load(DNS_FILTER, content)("set attach packet")
    counted, *_ = assert_engines_agree(bpf, "run", "coverage", "packets pass")
    bpf("breakpoint keep")
    assert_engines_agree(bpf, "run", "run", "reverse")
    assert counted["passes"] > 10


def test_an_expression_runs_natively_for_each_link_type(bpf, rng):
    bpf.capture(mixed_pcapng(rng, 90))
    bpf("load expr udp or tcp")
    assert len(assert_engines_agree(bpf, "run", "coverage")[1]["other_programs"]) >= 1


def test_damaged_captures_agree(bpf, rng, home):
    bpf.program(DNS_FILTER)
    for index in range(150):
        sound = rng.choice([frames.pcap(frames.TRAFFIC * 3), frames.pcapng(frames.TRAFFIC * 3), mixed_pcapng(rng, 12)])
        (home / f"damaged{index}").write_bytes(generators.damaged(rng, sound))
        if bpf.attempt(f"load pcap damaged{index}")[0]["ok"]:
            assert_engines_agree(bpf, "run", "coverage")


@pytest.mark.parametrize(
    ("setting", "source", "reason"),
    [
        ("set engine auto", "ret #1", "too little input to repay compiling"),
        ("set attach file", "ld poff ret a", "the poff extension needs it"),
    ],
)
def test_info_says_why_the_interpreter_ran(bpf, setting, source, reason):
    answer = bpf.load(source)("set engine native", setting, "run", "info")
    assert (answer["engine"], answer["engine_reason"]) == ("interpreter", reason)


def test_a_large_capture_goes_native_by_itself(home):
    (home / "large").write_bytes(frames.pcap_header() + frames.pcap_record(frames.DNS) * 600_000)
    done = invoke("-r", "large", "-c", f"load bpf {DNS_FILTER}", "-c", "run", "-c", "info")
    assert b"passes:600000 fails:0" in done.stdout and b"native ran last" in done.stdout


def test_machine_code_stands_under_every_instruction(bpf):
    bpf.program(DNS_FILTER)
    listing = bpf.text("disassemble native")
    assert all(line.split("\t;")[0] in listing for line in bpf.text("disassemble").splitlines() if "\t" in line)
    assert listing.partition("l0:\tldh [12]\n")[2].startswith("    ")


def test_without_the_extras_it_counts_and_says_what_to_install(home):
    (home / "capture").write_bytes(frames.pcap(frames.TRAFFIC))
    blocked = "import sys; sys.modules.update(llvmlite=None, z3=None); from bpfdbg.cli import main; sys.exit(main())"
    script = f"load bpf {bytecode([(6, 0, 0, 1)])}\nload pcap capture\nset engine native\nrun\nrun\ncheck\nsolve pass\n"
    done = subprocess.run([sys.executable, "-c", blocked], input=script, capture_output=True, text=True)
    assert done.stdout.count("bpf passes:8 fails:0") == 2 and "always-pass" in done.stdout
    assert done.stderr.count("pip install llvmlite") == 1 and "pip install z3-solver" in done.stderr


def test_machine_code_of_a_huge_program_is_refused_at_once(bpf):
    bpf("set dialect libpcap")
    bpf.program([(0x30, 0, 0, 1)] * 20_000 + [(6, 0, 0, 1)])
    assert "more than 8,192 instructions" in bpf.error("disassemble native")
    bpf.capture([frames.DNS])
    assert bpf("set engine native", "run", "info")["engine"] == "interpreter"
