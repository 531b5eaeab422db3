"""Maps, globals and events follow the position exactly, however it was reached."""

import json

import pytest

import frames
from driver import ROOT
from frames import ARP, DNS, SSH

FIREWALL = ROOT / "pcaps/firewall.o"
COUNTER = """
.program_type xdp
.map 1 seen array key=4 value=8 entries=1
    *(u32 *)(r10 - 4) = 0
    r2 = r10
    r2 += -4
    r1 = map[seen]
    call bpf_map_lookup_elem#1
    if r0 == 0 goto out
    r1 = *(u64 *)(r0 + 0)
    r1 += 1
store:
    *(u64 *)(r0 + 0) = r1
    r0 = r1
    r0 %= 3
out:
    exit
"""
"""It counts packets, and passes every third."""


def counting(bpf, packets):
    bpf.capture([DNS] * packets)
    bpf(f"load ebpf {COUNTER}")
    return bpf


def seen(bpf, *commands):
    (entry,) = bpf(*commands, "map seen")["entries"]
    return int.from_bytes(bytes.fromhex(entry["value"]), "little")


def test_after_any_moves_the_maps_are_those_of_the_position(bpf, rng):
    counting(bpf, 3000)("breakpoint store if r1 % 700 == 0")
    for _ in range(120):
        number = rng.randint(1, 3000)
        steps = rng.choice([1, 3, 40, 500]) * rng.choice([1, -1])
        moves = [f"select {number}", f"step {steps}", f"step {steps}", "finish", "run", "reverse"]
        questions = [f"why {number}", f"packets {number}", "packets pass 2990-", "info"]
        answer = bpf(rng.choice(moves))
        bpf(rng.choice(questions))
        info = bpf("info")
        if answer["command"] == "run" and "stop" not in answer:
            assert seen(bpf) == 3000
        else:
            has_stored = info["pc"] is not None and info["pc"] > 9
            assert seen(bpf) == info["packet"] - 1 + has_stored


def test_every_question_sees_each_packet_once(bpf):
    counting(bpf, 2500)
    assert bpf.counts() == bpf.counts() == (833, 1667)
    assert bpf("coverage")["hits"][0] == 2500
    assert [each["number"] for each in bpf("packets pass 2490-")["packets"]] == [2492, 2495, 2498]
    assert bpf("save pass passed.pcap")["written"] == 833
    assert bpf.counts("select 2499") == (0, 2)
    assert seen(bpf, "run 10") == 10


def test_checkpoints_stay_few_and_a_step_back_replays_little(bpf, monkeypatch):
    counting(bpf, 60_000)("select 60000", "step")
    replay = bpf.debugger.timeline.replay
    assert len(replay.checkpoints) < 50
    replayed = []
    tally = replay.filter.tally
    monkeypatch.setattr(
        replay.filter, "tally", lambda packets, world: replayed.extend(packets) or tally(packets, world)
    )
    for _ in range(200):
        bpf("step -12")
    assert seen(bpf) == 59_799 and len(replayed) < 2000


def test_a_watch_on_a_map_finds_the_write_in_both_directions(bpf):
    counting(bpf, 50)("watch map seen")
    assert bpf.place("run") == (1, 10) and bpf.place("run") == (2, 10)
    assert bpf.place("select 40", "reverse") == (39, 10)
    assert (seen(bpf), seen(bpf, "step -1")) == (39, 38)
    assert "did you mean 'map seen'" in bpf.error("watch map sen")


@pytest.fixture
def firewall(bpf):
    return bpf.load(str(FIREWALL), [ARP, SSH, SSH, DNS, SSH])


@pytest.mark.parametrize("engine", ["interpreter", "native"])
def test_a_watch_on_one_entry_passes_over_the_others(firewall, engine):
    firewall(f"set engine {engine}", "run")
    for key, packets in zip(firewall("map flows")["entries"], ([2, 3, 5], [4]), strict=True):
        firewall("select 1", f"watch map flows hex:{key['key']}")
        assert [firewall.place("run")[0] for _ in packets] == packets
        assert [firewall.place("reverse")[0] for _ in packets[1:]] == packets[-2::-1]
        firewall(f"breakpoint delete {firewall('breakpoint')['watches'][0]}")
        assert firewall("breakpoint")["watches"] == []


def test_a_watch_on_one_entry_outlives_a_reload(firewall):
    watch = "map flows {source=192.0.2.10, port=htons(22), protocol=6}"
    assert firewall(f"watch {watch}", "reload", "breakpoint")["watches"] == [watch]


def test_an_entry_to_watch_needs_a_map_with_exact_keys_and_a_key_that_fits(firewall):
    assert "only watched whole" in firewall.error("watch map blocked {length=24, address=192.0.2.0}")
    assert "flows" in firewall.error("watch map flow 1")
    assert "nope" in firewall.error("watch map flows {nope=1}")


def test_a_frame_without_a_line_is_placed_near_one(firewall):
    firewall("watch map flows", "run")
    assert "#0  within_quota near firewall.c:44" in firewall.text("backtrace")


def test_a_loader_fills_maps_and_globals_before_the_first_packet(firewall):
    assert firewall.counts() == (3, 2)
    assert firewall.counts("set var quota 2") == (4, 1)
    assert firewall.counts("map blocked set {length=8, address=192.0.0.0} 1") == (1, 4)
    assert firewall.counts("map blocked delete hex:08000000c0000000") == (4, 1)
    assert firewall("print quota")["value"] == 2


def test_a_dumped_map_loads_back(firewall, home):
    before = firewall("run", "dump map flows flows.json", "map flows")["entries"]
    assert json.loads((home / "flows.json").read_text())[0]["value"] == ["0x03", "0x00", "0x00", "0x00"]
    assert firewall(f"load bpf {FIREWALL}", "load map flows flows.json", "map flows")["entries"] == before
    assert firewall.counts() == (1, 4)


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("[{", "bad.json:1:3: this is not JSON"),
        ("{}", "not a list of entries"),
        ('[{"key": 1, "value": 2}]', "entry 1: its key is not a list of bytes"),
        ('[{"key": ["0x01"], "value": ["0x01"]}]', "entry 1: the keys of flows have 8 bytes, not 1"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_dump_is_refused_whole(firewall, home, content, problem):
    (home / "bad.json").write_text(content)
    assert problem in firewall.error("load map flows bad.json")
    assert firewall("map flows")["entries"] == []


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("map flow", "did you mean 'flows'"),
        ("map flows set 1", "needs a KEY and a VALUE"),
        ("map flows set {sauce=1} 1", "sauce"),
        ("map flows delete 7", "has no key"),
        ("map 9 create hash 4 4 4", "an object declares its own maps"),
        ("set var quot 1", "did you mean 'quota'"),
        ("set var quota 0x100000000", "fit"),
        ("set helper fib_lookp 0", "did you mean 'fib_lookup'"),
        ("solve pass", "`solve` is for classic programs"),
        ("diff ret #1", "`diff` is for classic programs"),
        ("dump asm", "`dump ebpf`"),
    ],
)
def test_a_mistake_is_named(firewall, line, problem):
    assert problem in firewall.error(line)


def test_events_are_those_up_to_the_position(firewall):
    def packets(*commands):
        return [event["packet"] for event in firewall(*commands, "events")["events"]]

    assert [packets(), packets("run"), packets("select 4"), packets("select 5", "finish")] == [[], [3, 5], [3], [3, 5]]
    assert packets("step -12") == [3]
    assert firewall.text("events") == "    3  printk  over quota: port 22\n"


def test_a_map_behind_a_descriptor_can_be_made(bpf):
    bpf.capture([DNS, DNS])
    bpf("set attach xdp", "load ebpf " + COUNTER.split("entries=1")[1].replace("map[seen]", "map[fd:5]"))
    assert "map 5 create" in json.dumps(bpf.attempt("packets"))
    bpf("map 5 create array 4 8 1")
    assert bpf.results() == [1, 2]


def test_an_unknown_helper_is_an_error_only_once_it_is_reached(bpf):
    bpf.capture([DNS])
    bpf("set attach xdp", "load ebpf r1 = 1; call 177777; exit")
    assert bpf.place("step 2") == (1, 1)
    for line in ("step", "finish", "run", "packets", "why", "coverage"):
        assert "set helper" in bpf.error("select 1", "step 2", line)
    bpf("set helper 177777 2")
    assert bpf.results() == [2]


def test_save_writes_packets_as_the_program_left_them(bpf):
    bpf.capture([DNS, frames.TAGGED_DNS])
    source = "r1 = *(u32 *)(r1 + 76); *(u8 *)(r1 + 0) = 0xee; r0 = 0; exit"
    listed = bpf("set attach tc", f"load ebpf {source}", "packets")["packets"]
    changed = [b"\xee" + packet[1:] for packet in (DNS, frames.TAGGED_DNS)]
    assert [bytes.fromhex(each["output"]) for each in listed] == changed
    bpf("save pass out.pcap", "load pcap out.pcap")
    assert [bpf.debugger.capture.packet(number).data for number in (1, 2)] == changed


def test_the_attach_point_must_suit_the_machine(bpf):
    bpf.capture([DNS])
    assert "takes only eBPF" in bpf.error("set attach xdp", "load bpf ret #1")
    assert "no eBPF" in bpf.error("set attach bsd-write", "load ebpf r0 = 1; exit", "run")
    assert bpf("set attach memory", "load ebpf r0 = r2; r0 <<= 32; exit", "print result")["value"] == len(DNS) << 32


def test_a_socket_filters_faults_are_not_counted_as_fails_in_silence(bpf):
    bpf.capture([DNS])
    assert "warnings" not in bpf("set attach packet", "load ebpf r0 = 0; exit", "run")
    (note,) = bpf("load ebpf r0 = *(u8 *)(r10 + 0); exit", "run")["warnings"]
    assert "faults" in note


@pytest.mark.parametrize(
    ("call", "word"),
    [
        ("bpf_xdp_metadata_rx_hash", "bpf_xdp_metadata_rx_hash"),
        ("bpf_xdp_metadata_rx_hash", "xdp_metadata_rx_hash"),
        ("cubictcp_init", "cubictcp_init"),
        ("kfunc#4321", "btf_id_4321"),
    ],
)
def test_a_kernel_function_can_be_given_its_result(bpf, call, word):
    bpf.capture([DNS])
    bpf("set attach xdp", f"load ebpf call {call}; exit")
    assert f"`set helper {word.removeprefix('bpf_')} VALUE`" in bpf.error("run")
    bpf(f"set helper {word} 2")
    assert bpf.results() == [2]
