"""`check`, `check log` and `ranges` for eBPF, as people type them."""

from pathlib import Path

import pytest

from clang import line_of, object_file
from driver import invoke

HEAD = '#include "frames.h"\n'
GUARDED = """
const volatile int careless = 0;
SEC("xdp") int guarded(struct xdp_md *ctx) { return careless ? *(char *)(long)ctx->data : XDP_PASS; }
"""
KEYED = """
struct { __uint(type, BPF_MAP_TYPE_HASH); __uint(max_entries, 1); __type(key, int); __type(value, int); }
    t SEC(".maps");
SEC("xdp") int keyed(struct xdp_md *ctx) { int key = 1; return *(int *)bpf_map_lookup_elem(&t, &key); }
"""
HANDING_ON = """
struct { __uint(type, BPF_MAP_TYPE_PROG_ARRAY); __uint(max_entries, 1); __type(key, int); __type(value, int); }
    stages SEC(".maps");
SEC("xdp") int second(struct xdp_md *ctx) { return *(char *)((long)ctx->data + 20); }
SEC("xdp") int first(struct xdp_md *ctx) { if (CONDITION) bpf_tail_call(ctx, &stages, 0); return XDP_PASS; }
"""
BY_PROTOCOL = """
SEC("tc") int typed(struct __sk_buff *skb) {
    return skb->protocol == __builtin_bswap16(TYPE) ? *(char *)((long)skb->data + 40) : 0;
}
"""
LOG = """\
0: (61) r2 = *(u32 *)(r1 +0)
1: (71) r0 = *(u8 *)(r2 +12)
invalid access to packet, off=12 size=1, R2(id=0,off=12,r=0)
R2 offset is outside of the packet
"""


def test_a_real_overrun_is_placed_and_comes_with_a_packet_that_faults_there(bpf):
    answer = bpf(f"load bpf {object_file('rejected.c')}:short_test", "check")
    [finding] = answer["findings"]
    assert (answer["verdict"], finding["id"], Path(finding["file"]).name) == ("rejected", "short-test", "rejected.c")
    assert finding["line"] > line_of("rejected.c", "short_test")
    assert bpf.place("load witness", "breakpoint fault", "run") == (1, finding["pc"])


@pytest.mark.parametrize("ether_type", [0x0800, 0x86DD])
def test_a_witness_gets_past_a_test_of_the_contexts_protocol(bpf, ether_type):
    path = object_file(HEAD + BY_PROTOCOL.replace("TYPE", str(ether_type)))
    [finding] = bpf(f"load bpf {path}", "check")["findings"]
    assert bytes.fromhex(finding["witness"]["hex"])[12:14] == ether_type.to_bytes(2)
    assert bpf.place("load witness", "breakpoint fault", "run") == (1, finding["pc"])


def test_a_check_without_a_witness_drops_the_last_one(bpf):
    path = object_file("rejected.c")
    bpf(f"load bpf {path}:short_test", "check", f"load bpf {path}:sound", "check", "expect findings == 0")
    assert "no witness" in bpf.error("load witness")


@pytest.mark.parametrize("name", ["short_test", "other_register", "offset_too_wide", "stale_pointer", "bad_length"])
def test_an_explanation_quotes_the_source_and_fits_the_screen(bpf, name):
    [finding] = bpf(f"load bpf {object_file('rejected.c')}:{name}", "check")["findings"]
    text = bpf.text("check")
    assert max(map(len, text.splitlines())) < 80
    assert Path(finding["file"]).read_text().splitlines()[finding["line"] - 1].strip()[:60] in text
    assert finding["remedy"] in " ".join(text.split())


def test_read_only_globals_are_constants_as_the_user_set_them(bpf):
    assert bpf(f"load bpf {object_file(HEAD + GUARDED)}", "check")["verdict"] == "accepted"
    assert bpf("set var careless 1", "check")["verdict"] == "rejected"


def test_a_witness_must_fault_with_the_maps_as_they_were_filled(bpf):
    assert bpf(f"load bpf {object_file(HEAD + KEYED)}", "check")["findings"][0]["witness"]
    assert bpf("map t set 1 2", "check")["findings"][0]["witness"] is None


@pytest.mark.parametrize(("condition", "gets_there"), [("1", True), ("ctx->rx_queue_index == 9", False)])
def test_programs_are_checked_once_they_are_wired_for_a_tail_call(bpf, condition, gets_there):
    path = object_file(HEAD + HANDING_ON.replace("CONDITION", condition))
    assert bpf(f"load bpf {path}:first", "check")["verdict"] == "accepted"
    [finding] = bpf("map stages set 0 second", "check")["findings"]
    assert (finding["program"], bool(finding["witness"])) == ("second", gets_there)


def test_an_unknown_verdict_has_a_reason_and_fails_an_expectation(bpf):
    answer = bpf("load ebpf r0 = 0; exit", "check", "set attach memory", "check")
    assert answer["verdict"] == "unknown" and "no kernel" in answer["reason"]
    assert "unknown" in bpf.error("expect findings == 0")
    bpf("set attach xdp", "check", "expect findings == 0")


def test_a_tracing_program_is_unknown(bpf):
    path = object_file(HEAD + 'SEC("kprobe/x") int probe(void *ctx) { return 0; }')
    answer = bpf(f"load bpf {path}", "check")
    assert answer["verdict"] == "unknown" and "kprobe" in answer["reason"]


def test_the_strict_verifier_refuses_a_bounded_loop(bpf):
    assert bpf("load ebpf r0 = 0; r0 += 1; if r0 < 5 goto -2; exit", "check")["verdict"] == "accepted"
    assert bpf("set verifier strict", "check")["verdict"] == "rejected"


def test_a_log_is_read_from_a_file_a_paste_and_a_here_document(bpf):
    Path("saved.log").write_text(LOG)
    ways = ["check log saved.log", f"check log\n{LOG}", f"check log {LOG}", f"check log <<END\n{LOG}END"]
    for way in ways:
        [finding] = bpf(way)["findings"]
        assert (finding["id"], finding["pc"]) == ("short-test", 1)
    assert bpf("check log saved.log\nprint findings")["value"] == 1
    assert b"short-test at instruction 1" in invoke(stdin=ways[-1].encode()).stdout


def test_a_missing_log_is_an_error(bpf):
    assert "missing.log" in bpf.error("check log missing.log")
    assert "no verifier's log" in bpf.error("check log hello there")


def test_ranges_give_each_path_and_say_once_what_they_share(bpf):
    bpf("load ebpf r2 = *(u32 *)(r1 + 0); r0 = 1; if r2 > 9 goto +1; r0 = 2; exit")
    states = bpf("ranges 4")["states"]
    assert sorted((state["r0"]["value"], state["r2"]["umin"]) for state in states) == [(1, 10), (2, 0)]
    assert bpf.text("ranges 4").count("r10") == 1


def test_ranges_say_why_no_path_arrives(bpf):
    assert "dead code" in bpf.text("load ebpf r0 = 0; if r0 == 0 goto +1; r0 = 1; exit", "ranges 2")
    assert "a path ends at 0" in bpf("load ebpf r0 = r5; exit", "ranges 1")["incomplete"]
    assert "eBPF" in bpf.error("load bpf ret #1", "ranges 0")
