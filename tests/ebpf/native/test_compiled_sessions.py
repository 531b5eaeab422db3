"""Whole sessions on either engine: the same answers, files and stops, with the everyday work staying compiled."""

from pathlib import Path

import pytest

import frames
import generators
from clang import line_of, object_file

pytest.importorskip("llvmlite")

DRIVEN = Path(__file__).with_name("driven.c").read_text()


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


@pytest.mark.parametrize(
    ("name", "which", "size"), [("hash", 0, 11), ("recent", 2, 3), ("each_cpu", 4, 8), ("array", 5, 4)]
)
def test_a_watch_on_one_entry_stops_alike(bpf, rng, name, which, size):
    key = bytes([rng.randrange(6)]).ljust(size, b"\0")
    storing, deleting = (bytes([which << 5 | action, key[0], 0, 1, 2, 3, 0, 100]) * 3 for action in (1, 2))
    storing_another = bytes([which << 5 | 1, 7, 0, 1, 2, 3, 0, 100]) * 3
    at_random = [bytes(rng.randrange(200) for _ in range(24)) for _ in range(250)]
    bpf.capture([storing, *[storing_another] * 60, deleting, *at_random])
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
    bpf.capture([frames.SSH] * 5 + traffic(rng, 1500))  # a TCP flow gets into the table before it is full
    bpf(f"load bpf {object_file('firewall.c')}", f"breakpoint firewall.c:{line_of('firewall.c', place)} if {condition}")
    stops = {}
    for engine in ("interpreter", "native"):
        bpf(f"set engine {engine}", "select 1")
        stops[engine] = [bpf.place("run") for _ in range(3)]
    assert stops["native"] == stops["interpreter"] and stops["native"][0]
    bpf("breakpoint reset", f"breakpoint firewall.c:{line_of('firewall.c', place)} if {condition} && packet == 0")
    assert bpf.place("select 1", "run") is None
    assert "needed the interpreter" not in bpf.text("info")


SIGNED = """
#include "frames.h"
struct odd { signed char small : 3; long long wide : 40; short row[3]; } odd;
SEC("xdp") int signs(struct xdp_md *ctx)
{
    signed char byte = 0;
    bpf_xdp_load_bytes(ctx, 29, &byte, 1);
    odd.small = byte;
    odd.wide = byte * -77777777777LL;
    odd.row[1] = -byte;
    return XDP_PASS;
}
"""


@pytest.mark.parametrize("condition", ["odd.small == -3", "odd.wide == -388888888885", "odd.row[1] == -5"])
def test_a_condition_reads_signed_members_alike(bpf, condition):
    bpf.capture([frames.DNS[:29] + bytes([byte]) + frames.DNS[30:] for byte in (1, 2, 3, 4, 5, 6)])
    bpf(f"load bpf {object_file(SIGNED)}", f"breakpoint pass if {condition}")
    for engine in ("interpreter", "native"):
        assert bpf(f"set engine {engine}", "select 1", "run")["stop"]["packet"] == 5
        assert bpf("info")["engine"] == engine


def test_checkpoints_keep_to_their_budget_when_packets_are_traced_between_them(bpf, monkeypatch):
    budget = 500_000
    monkeypatch.setattr("bpfdbg.debugger.checkpoints.BUDGET", budget)
    bpf.capture([frames.DNS[:26] + (number % 4000).to_bytes(4) + frames.DNS[30:] for number in range(60_000)])
    bpf(f"load bpf {object_file('count.c')}", "set engine native", "watch map seen 0.0.0.5 if len == 1", "run")
    worlds = bpf.debugger.timeline.replay.checkpoints._worlds.values()
    held = {id(page): len(page) for world in worlds for page in world.pages()}
    assert 0 < sum(held.values()) <= budget


def test_events_are_found_without_interpreting_the_other_packets(bpf, rng):
    bpf.capture([bytes([99, rng.random() > 0.01]) + rng.randbytes(60) for _ in range(3000)])
    bpf(f"load bpf {object_file(DRIVEN, '-mcpu=v3')}:sending", "set engine native", "run")
    events = bpf("events")["events"]
    assert bpf("info")["engine_reason"] == "`set engine native`"
    assert events and events == bpf("set engine interpreter", "events")["events"]
