"""Compiled eBPF must be invisible but for its speed: the same results, maps, warnings, coverage and stops."""

import struct
from pathlib import Path

import pytest

import frames
import generators
from bpfdbg.ebpf.debugging.source import EbpfSource
from bpfdbg.ebpf.helpers import HELPERS
from bpfdbg.ebpf.instructions import OPS, Instruction, Kind
from bpfdbg.errors import BpfdbgError, ignore
from bpfdbg.machine.goal import Goal
from bpfdbg.machine.outcomes import Tally
from clang import line_of, linked, object_file
from verifier_programs import EDGES, EXIT, Generator, call, load, move, program_of, put, store

pytest.importorskip("llvmlite")
from bpfdbg.ebpf.native.calling import BODIES
from bpfdbg.machine.native.runner import NativeRunner

DRIVEN = Path(__file__).with_name("driven.c").read_text()


def share_compiled(bpf, program):
    """Offers each packet to compiled code, and compares with the interpreter after each. Gives the share it took."""
    debugger = bpf.debugger
    source = EbpfSource(program, None, ignore)
    mixed, plain = source.attached(debugger.setup), source.attached(debugger.setup)
    mixed_world, plain_world = mixed.first_world(), plain.first_world()
    runner = NativeRunner(Goal(mixed, world=mixed_world))
    reader = debugger.capture.reader_before(1)
    packets = debugger.capture.reader_before(1).read(10_000)
    taken = 0
    for packet in packets:
        if packet.number % 50 == 0:
            kept, expected = mixed_world.fork(), bytes_of(plain_world)
        reader.refill()
        tally = runner.run(reader, packet.number + 1)[0].tally
        if reader.number > packet.number:
            taken += 1
        else:
            tally = counted(mixed, reader.read(1), mixed_world)
        assert tally == counted(plain, [packet], plain_world), packet
        assert bytes_of(mixed_world) == bytes_of(plain_world), packet
        assert mixed.host.said == plain.host.said
    assert len(packets) < 50 or bytes_of(kept) == expected
    return taken / len(packets)


def counted(filter, packets, world):
    try:
        return Tally().plus(filter.tally(packets, world))
    except BpfdbgError as error:
        return error.message


def bytes_of(world):
    tables = [table for each in world.maps.values() for table in each.tables]
    return [(table.size, table.free, table.hand, b"".join(table.pages)) for table in tables]


def test_every_instruction_computes_the_same(bpf, rng):
    numbers = [*EDGES, 1 << 63, (1 << 63) - 1, 1 << 32, *(rng.getrandbits(64) for _ in range(8))]
    pairs = [(1 << 63, -1), (1 << 31, -1), *((rng.choice(numbers), rng.choice(numbers)) for _ in range(150))]
    bpf.capture([struct.pack("<2Q", *(each % (1 << 64) for each in pair)) for pair in pairs])
    bpf("set attach memory")
    ops = [op for op in OPS if op.kind in (Kind.COMPUTE, Kind.SWAP, Kind.BRANCH, Kind.ATOMIC)]
    for first in range(0, len(ops), 30):
        code = [put(6, 0)]
        for op in ops[first : first + 30]:
            immediate = rng.choice(EDGES) if op.immediate is None else op.immediate
            under_test = [Instruction(op.code, 2, 3, op.offset or 0, immediate)]
            if op.kind is Kind.BRANCH:
                under_test = [under_test[0]._replace(offset=1), put(2, 77)]
            if op.kind is Kind.ATOMIC:
                atomic = under_test[0]._replace(dst=10, offset=-8)
                under_test = [move(0, 3), store(10, -8, 2, 8), atomic, load(2, 10, -8, 8), Instruction(0x0F, 2, 3)]
            code += [load(2, 1, 0, 8), load(3, 1, 8, 8), *under_test]
            code += [Instruction(0x27, 6, immediate=1000003), Instruction(0x0F, 6, 2)]
        assert share_compiled(bpf, program_of([*code, move(0, 6), EXIT], {})) > 0.9


class CompiledHelpers(Generator):
    def helper(self):
        if self.rng.random() < 0.1:
            return super().helper()
        row = self.pick(*(each for each in HELPERS.values() if each.name in BODIES and "spin" not in each.name))
        arguments = [self.argument(register, each) for register, each in enumerate(row.arguments, 1)]
        return [*(slot for code in arguments for slot in code), call(row.name), move(self.number(), 0)]

    # These would leave the packet to the interpreter, where a may_goto loop runs for millions of turns.
    socket = may_goto = helper


def test_random_programs_agree_whether_or_not_they_are_safe(bpf, rng):
    bpf.capture([generators.frame(rng) for _ in range(12)])
    shares = []
    while len(shares) < 30:
        attach, type = rng.choice([("xdp", "xdp"), ("tc", "tc"), ("packet", "socket")])
        program = CompiledHelpers(rng, type, rng.choice([0, 0.04])).program()
        code = list(program.instructions)
        if EXIT in code:
            code[code.index(EXIT) - 1] = move(0, rng.choice([7, 8, 9]))
        is_endless = any(each.op and each.op.kind is Kind.JUMP and each.target(0) < 1 for each in code)
        if len(code) < 200 and not is_endless:
            bpf(f"set attach {attach}")
            shares.append(share_compiled(bpf, program_of(code)))
    assert sum(shares) > len(shares) / 3


@pytest.mark.parametrize(("name", "least"), [("maps", 0.4), ("resizing", 0.9), ("summing", 0.85)])
def test_helpers_agree(bpf, rng, name, least):
    def frame():
        data = bytes(rng.choice([0, 255, *rng.randbytes(6)]) for _ in range(rng.randrange(40, 120)))
        return data, len(data) + (rng.random() < 0.03)

    bpf.capture([frame() for _ in range(700)])
    assert share_compiled(bpf, linked(DRIVEN, name, "-mcpu=v3")) > least


def test_sending_to_user_space_agrees(bpf, rng):
    misuses = [*range(15), *[99] * 200]
    rng.shuffle(misuses)
    misuses[:0] = [99]  # the first packet gives the warning about perf's reader
    bpf.capture([bytes([misuse, 0]) + rng.randbytes(60) for misuse in misuses])
    assert share_compiled(bpf, linked(DRIVEN, "sending", "-mcpu=v3")) > 0.85


@pytest.mark.parametrize(
    ("after", "share"),
    [
        ([put(0, 2)], 1),
        ([Instruction(0x15, 1, 0, 0), load(0, 10, -8, 1)], 1),
        ([], 0),
        ([move(6, 0), move(0, 6)], 0),
        ([store(10, -16, 0, 8), load(0, 10, -16, 8)], 0),
        ([Instruction(0x15, 1, 0, 1), put(0, 2)], 0),
    ],
)
def test_printing_is_compiled_only_where_its_result_is_ignored(bpf, after, share):
    bpf.capture(frames.TRAFFIC)
    bpf("set attach xdp")
    template = [
        put(1, int.from_bytes(b"hi\0", "little")),
        store(10, -8, 1, 8),
        move(1, 10),
        Instruction(7, 1, 0, 0, -8),
    ]
    code = [*template, put(2, 3), call("trace_printk"), put(1, 0), *after, EXIT]
    assert share_compiled(bpf, program_of(code, {})) == share


@pytest.mark.parametrize("link", [0, 1, 101, 113, 276])
def test_the_context_agrees(bpf, rng, link):
    bpf.capture([generators.frame(rng, link) for _ in range(150)], link)
    for attach in ("tc", rng.choice(["packet", "packet-dgram", "iptables", "udp", "file"])):
        bpf(f"set attach {attach}")
        assert share_compiled(bpf, linked(DRIVEN, "members", "-mcpu=v3")) > 0.15
        bpf(f"set ext {rng.choice(['ifidx', 'type', 'proto', 'vlan_tci', 'mark'])} 3")


def traffic(rng, count):
    def frame():
        data = bytearray(rng.choice(frames.TRAFFIC))
        data[29] = rng.randrange(12)
        return bytes(data)

    return [frame() for _ in range(count)]


@pytest.mark.parametrize(
    ("sample", "name", "stops"),
    [
        ("count.c", "count", ["breakpoint 21 if packet % 90 == 0", "watch [36:2]"]),
        ("firewall.c", "firewall", ["watch map flows", "breakpoint tally if verdict == 1", "watch r7"]),
        ("nat.c", "nat", ["breakpoint pass if [33] == 9 && [29] == 3", "watch [24:2]"]),
        ("tunnel.c", "tunnel", ["breakpoint pass if [23] == 4 && [49] == 2"]),
        ("chain.c", "dispatch", ["breakpoint add_byte if r1 == 57", "watch map .bss"]),
    ],
)
def test_sessions_agree_forwards_and_backwards(bpf, rng, sample, name, stops):
    bpf.capture(traffic(rng, 300))
    commands = ["run", "coverage", "packets fail", "select 250", "maps", "finish"]
    for stop in stops:
        commands += ["select 100", stop, "run", "run", "reverse", "maps", "breakpoint reset"]
    answers = {}
    for engine in ("native", "interpreter"):
        bpf(f"load bpf {object_file(sample)}:{name}", "select 1", f"set engine {engine}", "run")
        assert bpf("info")["engine"] == engine
        bpf("select 1")
        answers[engine] = [bpf(command) | {"warnings": None} for command in commands]
    assert answers["native"] == answers["interpreter"]
    assert any(answer.get("stop") for answer in answers["native"][6:])


@pytest.mark.parametrize(
    ("source", "name", "attach"),
    [
        ("count.c", "count", "xdp"),
        ("nat.c", "nat", "tc"),
        ("tunnel.c", "tunnel", "xdp"),
        (DRIVEN, "resizing", "xdp"),
        (DRIVEN, "summing", "tc"),
        (DRIVEN, "sending", "xdp"),
        (DRIVEN, "members", "udp"),
    ],
    ids=lambda value: value[:12],
)
def test_saved_and_listed_packets_agree(bpf, rng, tmp_path, source, name, attach):
    for link in (1, 113) if attach == "tc" else (1,):
        packets = [generators.frame(rng, link) for _ in range(200)]
        packets += [(rng.randbytes(60), rng.choice([50, 60, 70])) for _ in range(50)]
        bpf.capture(packets + traffic(rng, 200), link)
        bpf(f"load bpf {object_file(source, '-mcpu=v3')}:{name}", f"set attach {attach}")
        outcomes = {}
        for engine in ("native", "interpreter"):
            bpf(f"set engine {engine}")
            saved = [tmp_path / f"{engine}.pcap", tmp_path / f"{engine}.pcapng"]
            bpf(f"save pass {saved[0]}", f"save fail {saved[1]}")
            listed = [bpf(f"packets {verdict}")["packets"] for verdict in ("pass", "fail")]
            assert bpf("info")["engine"] == engine
            outcomes[engine] = listed, [path.read_bytes() for path in saved]
        assert outcomes["native"] == outcomes["interpreter"]


@pytest.mark.parametrize(
    ("program", "commands"),
    [
        ("count.c:count", ["save pass /dev/null"]),
        ("count.c:count", ["packets pass"]),
        ("nat.c:nat", ["save pass /dev/null"]),
        ("count.c:count", ["watch map seen 1.2.3.4", "run"]),
    ],
)
def test_everyday_work_stays_compiled(bpf, rng, program, commands):
    sample, name = program.split(":")
    bpf.capture(traffic(rng, 3000))
    bpf(f"load bpf {object_file(sample)}:{name}", "set engine native", *commands)
    assert bpf("info")["engine_reason"] == "`set engine native`"


@pytest.mark.parametrize(("name", "size"), [("hash", 11), ("recent", 3), ("each_cpu", 8), ("array", 4)])
def test_a_watch_on_one_entry_stops_alike(bpf, rng, name, size):
    bpf.capture([bytes(rng.randrange(200) for _ in range(24)) for _ in range(250)])
    key = bytes([rng.randrange(6)]).ljust(size, b"\0")
    bpf(f"load bpf {object_file(DRIVEN, '-mcpu=v3')}:maps", f"watch map {name} hex:{key.hex()}")
    stops = {}
    for engine in ("native", "interpreter"):
        bpf(f"set engine {engine}", "select 1")
        stops[engine] = [bpf.place("run") for _ in range(8)]
        assert bpf("info")["engine"] == engine
    assert stops["native"] == stops["interpreter"] and stops["native"][0]


def test_a_watch_on_a_global_lets_its_neighbours_change_in_compiled_code(bpf):
    source = """
        #include "frames.h"
        __u32 before, rare, after;
        SEC("xdp") int watched(struct xdp_md *ctx) { after = ++before; if (after % 2000 == 0) rare++; return XDP_PASS; }
    """
    bpf.capture([frames.DNS] * 5000)
    bpf(f"load bpf {object_file(source)}", "set engine native", "watch rare")
    assert [bpf("run")["stop"]["packet"] for _ in range(2)] == [2000, 4000]
    assert bpf("run", "info")["engine_reason"] == "`set engine native`"


def test_a_table_grows_and_its_forks_stay_as_they_were(bpf):
    bpf.capture([number.to_bytes(4, "little").ljust(23, b"\0") + b"\xff" for number in range(0, 5000 * 32, 32)])
    bpf(f"load bpf {object_file(DRIVEN, '-mcpu=v3')}:maps", "set engine native", "run")
    assert "needed the interpreter" not in bpf.text("info")
    for number in (4000, 1100, 2):
        bpf(f"select {number}")
        assert len(bpf("map many")["entries"]) == number - 1


@pytest.mark.parametrize("budget", [100_000, 1_000_000])
def test_checkpoints_of_a_large_map_keep_to_their_budget(bpf, monkeypatch, budget):
    monkeypatch.setattr("bpfdbg.debugger.checkpoints.BUDGET", budget)
    monkeypatch.setattr("bpfdbg.debugger.replay.BUDGET", budget)
    monkeypatch.setattr("bpfdbg.capture.reader.PIECE", 8192)
    sources = [number % 5000 for number in range(100_000)]
    bpf.capture([frames.DNS[:26] + source.to_bytes(4) + frames.DNS[30:] for source in sources])
    bpf(f"load bpf {object_file('count.c')}", "set engine native")
    for number in (99_000, 50_001, 7):
        bpf(f"select {number}")
        entries = bpf("map seen")["entries"]
        total = sum(int.from_bytes(bytes.fromhex(entry["value"]), "little") for entry in entries)
        assert total == sum(source < 4096 for source in sources[: number - 1])
        worlds = bpf.debugger.timeline.replay.checkpoints._worlds.values()
        held = {id(page): len(page) for world in worlds for page in world.pages()}
        largest = max(sum(map(len, world.pages())) for world in worlds)
        assert sum(held.values()) <= max(budget, largest + budget // 8)


@pytest.mark.parametrize(
    ("place", "condition"),
    [
        ("ports = ", "ip->saddr >> 24 == 11 && ip->ihl == 6"),
        ("usage->packets += 1", "usage->packets == quota + 1 && flow.protocol == IPPROTO_TCP"),
        ("*total += 1", "*total == 333"),
    ],
)
def test_a_condition_on_variables_stays_compiled(bpf, rng, place, condition):
    bpf.capture(traffic(rng, 1500))
    bpf(f"load bpf {object_file('firewall.c')}", f"breakpoint firewall.c:{line_of('firewall.c', place)} if {condition}")
    stops = {}
    for engine in ("interpreter", "native"):
        bpf(f"set engine {engine}", "select 1")
        stops[engine] = [bpf.place("run") for _ in range(3)]
    assert stops["native"] == stops["interpreter"] and stops["native"][0]
    bpf("breakpoint reset", f"breakpoint firewall.c:{line_of('firewall.c', place)} if {condition} && packet == 0")
    assert bpf.place("select 1", "run") is None
    assert "needed the interpreter" not in bpf.text("info")
