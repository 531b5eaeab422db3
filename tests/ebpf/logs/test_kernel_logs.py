"""The running kernel rejects a program for a known cause, and its log alone must name that cause."""

import re
from pathlib import Path

import pytest

from bpfdbg.ebpf.forms.reading import read_program
from bpfdbg.ebpf.logs import explain_log
from bpfdbg.ebpf.verifier.findings import Cause
from clang import compiled, line_of, object_file
from kernel_ebpf import KernelObject, KernelProgram
from verifier_programs import programs_in

SAMPLE_CAUSES = "short-test other-register offset-too-wide stale-pointer null-map-value map-value-range bad-length"
SAMPLE_CAUSES += " not-offered unbounded-loop"
HEADER = """
#include "frames.h"
#define HIDE(value) asm volatile("" : "+r"(value))
#define IP(ctx) struct iphdr *ip = ipv4_of(START(ctx), END(ctx)); if (!ip) return 1
#define ROW __u32 key = 0; __u8 *row = bpf_map_lookup_elem(&rows, &key)
struct { __uint(type, BPF_MAP_TYPE_HASH); __uint(max_entries, 4); __type(key, __u32); __type(value, __u8[16]); }
    rows SEC(".maps");
struct { __uint(type, BPF_MAP_TYPE_RINGBUF); __uint(max_entries, 4096); } ring SEC(".maps");
__noinline int grow(struct xdp_md *c) { return bpf_xdp_adjust_tail(c, 4); }
struct wide { __u8 bytes[32]; };
__noinline int last_of(struct wide *w) { return w ? w->bytes[31] : 0; }
static __noinline int peek(__u8 *p) { return p[30]; }
"""
FILLER = 'asm volatile("r1 = 0" ::: "r1");' * 300
"""It makes the distance of a call greater than any helper's number."""
# Each is the body of an XDP program, with the cause and some words that the message must have.
BODIES = {
    "no_test": ("short-test", "no test", "return *(__u8 *)START(c);"),
    "short_after_variable": (
        "short-test",
        "6 bytes too few",
        "IP(c); __u8 *p = (void *)ip + ip->ihl * 4; if (p + 8 > (__u8 *)END(c)) return 1; return p[13];",
    ),
    "untested_after_variable": ("short-test", "no test", "IP(c); return ((__u8 *)ip)[ip->ihl * 4];"),
    "advanced_twice": (
        "short-test",
        "no test",
        "IP(c); __u8 *p = (void *)ip + ip->ihl * 4; if (p + 20 > (__u8 *)END(c)) return 1; HIDE(p); return p[p[12]];",
    ),
    "wrong_side": ("short-test", "too short", "__u8 *p = START(c); if (p + 4 < (__u8 *)END(c)) return 1; return *p;"),
    "length_compared": (
        "short-test",
        "compares a length",
        "long n = END(c) - START(c); HIDE(n); if (n < 20) return 1; return ((__u8 *)START(c))[9];",
    ),
    "not_tested_again": ("short-test", "undid the test", "IP(c); bpf_xdp_adjust_tail(c, 4); return *(__u8 *)START(c);"),
    "short_in_function": ("short-test", "only 34 of the 45", "IP(c); return peek((__u8 *)ip);"),
    "start_after_variable": (
        "other-register",
        "pointers before it",
        "IP(c); __u64 n = ip->ttl; HIDE(n); __u8 *p = (void *)ip + n; HIDE(p);"
        "if (p + 40 > (__u8 *)END(c)) return 1; return ((__u8 *)ip)[30];",
    ),
    "start_read_again": (
        "other-register",
        "read again",
        "IP(c); return ((__u8 *)(long)((volatile struct xdp_md *)c)->data)[12];",
    ),
    "start_read_after_a_function": ("short-test", "no test", "IP(c); grow(c); return ((__u8 *)START(c))[12];"),
    "index_below_length": (
        "other-register",
        "another variable",
        "IP(c); __u64 n = ip->ttl, i = ip->tos; __u8 *p = (void *)ip;"
        "if (p + n > (__u8 *)END(c) || i >= n) return 1; return p[i];",
    ),
    "wide_by_a_sum": (
        "offset-too-wide",
        "65,535",
        "IP(c); __u8 *p = (void *)ip + ip->id + ip->check; if (p + 1 > (__u8 *)END(c)) return 1; return *p;",
    ),
    "wide_and_short": (
        "short-test",
        "3 bytes too few; bound its offset as well",
        "IP(c); __u8 *p = (void *)ip + ip->id; if (p + 1 > (__u8 *)END(c)) return 1; return p[3];",
    ),
    "signed_offset": (
        "offset-too-wide",
        "negative",
        "IP(c); __u8 *p = (void *)ip + (__s8)ip->ttl; if (p + 1 > (__u8 *)END(c)) return 1; return *p;",
    ),
    "unbounded_offset": ("offset-too-wide", "adds to", "IP(c); return ((__u8 *)ip)[*(__u64 *)ip];"),
    "stale_end": (
        "stale-pointer",
        "data_end",
        "__u8 *end = END(c); HIDE(end); bpf_xdp_adjust_tail(c, 4); __u8 *p = START(c); return p + 1 > end ? 1 : *p;",
    ),
    "stale_on_stack": (
        "stale-pointer",
        "bpf_xdp_adjust_head",
        "IP(c); struct iphdr *volatile kept = ip; bpf_xdp_adjust_head(c, 0); return kept->ttl;",
    ),
    "stale_by_function": ("stale-pointer", "a function", "IP(c); grow(c); return ip->ttl;"),
    "stale_argument": (
        "stale-pointer",
        "stale",
        "IP(c); bpf_xdp_adjust_tail(c, 4); return bpf_csum_diff(0, 0, (void *)ip, 20, 0);",
    ),
    "null_side": ("null-map-value", "found it to be null", "ROW; __u8 *p = row; HIDE(p); return p ? 1 : *row;"),
    "null_sum": ("null-map-value", "null", "ROW; return row[c->rx_queue_index & 7];"),
    "null_reservation": (
        "null-map-value",
        "bpf_ringbuf_reserve",
        "*(int *)bpf_ringbuf_reserve(&ring, 4, 0) = 1; return 1;",
    ),
    "small_value": ("map-value-range", "5 bytes past", "ROW; return row ? row[20] : 1;"),
    "small_for_a_function": (
        "map-value-range",
        "16 bytes past",
        "ROW; if (!row) return 1; int n = last_of((void *)row);" + FILLER + "return n;",
    ),
    "unbounded_index": ("map-value-range", "upper bound", "ROW; return row ? row[c->rx_queue_index] : 1;"),
    "copy_bounded": (
        "map-value-range",
        "another register",
        "ROW; __u64 i = c->rx_queue_index & 0xfff, copy = i * 2; HIDE(copy); return row && copy < 16 ? row[i] : 1;",
    ),
    "stack_index": ("stack-range", "variable index", "volatile char a[8] = {}; return a[c->rx_queue_index & 63];"),
    "long_for_value": (
        "bad-length",
        "room for 16",
        "ROW; return row && bpf_xdp_load_bytes(c, 0, row, 1 + (*row & 31));",
    ),
    "long_for_stack": ("bad-length", "is 64", "char a[8]; return bpf_xdp_load_bytes(c, 0, a, 64);"),
    "unbounded_length": (
        "bad-length",
        "upper bound",
        "char a[8]; return bpf_xdp_load_bytes(c, 0, a, 1ULL + c->rx_queue_index / 2);",
    ),
    "variable_reservation": ("bad-length", "constant", "return !bpf_ringbuf_reserve(&ring, c->rx_queue_index, 0);"),
    "used_after_release": (
        "not-a-pointer",
        "after bpf_ringbuf_submit",
        "int *p = bpf_ringbuf_reserve(&ring, 4, 0); if (!p) return 1; bpf_ringbuf_submit(p, 0); return *p;",
    ),
    "pointer_in_map": ("not-a-pointer", "a number", "ROW; return row ? **(char **)row : 1;"),
    "number_after_move": (
        "not-a-pointer",
        "a number",
        "bpf_xdp_adjust_tail(c, 4); return *(char *)bpf_ktime_get_ns();",
    ),
    "end_moved": ("not-a-pointer", "data_end", "__u8 *end = END(c) - 1; HIDE(end); return end > (__u8 *)START(c);"),
    "foreign_helper": ("not-offered", "tc programs", "return bpf_skb_pull_data((void *)c, 0);"),
    "wrong_map": ("bad-map", "ringbuf", "int key = 0; return !bpf_map_lookup_elem(&ring, &key);"),
    "leak": ("leaked-reference", "bpf_ringbuf_reserve", "return !bpf_ringbuf_reserve(&ring, 8, 0);"),
}
SOURCE = HEADER + "".join(
    f'SEC("xdp") int {name}(struct xdp_md *c) {{ {body} }}\n' for name, (_, _, body) in BODIES.items()
)


def log_of(source, name, *options, log_level=0):
    with KernelObject(object_file(source, *options), name, log_level=log_level) as loaded:
        assert not loaded.accepted
        return loaded.log


def last_pc(log):
    return int(re.findall(r"(?m)^(\d+): \(", log)[-1])


@pytest.mark.parametrize("log_level", [0, 2])
@pytest.mark.parametrize("cpu", ["v1", "v3"])
@pytest.mark.parametrize("cause", SAMPLE_CAUSES.split())
def test_each_sample_gets_the_cause_that_it_is_named_after(cause, cpu, log_level):
    log = log_of("rejected.c", cause.replace("-", "_"), f"-mcpu={cpu}", log_level=log_level)
    [finding] = explain_log(log)
    assert finding.id == cause
    assert finding.remedy
    assert cause == "unbounded-loop" or finding.pc == last_pc(log)


@pytest.mark.parametrize("cpu", ["v1", "v3"])
@pytest.mark.parametrize("name", BODIES)
def test_causes_with_the_same_message_are_told_apart(name, cpu):
    cause, words, _ = BODIES[name]
    log = log_of(SOURCE, name, f"-mcpu={cpu}")
    [finding] = explain_log(log)
    assert (finding.id, finding.pc) == (cause, last_pc(log)), log
    assert words in finding.message, log


def test_a_short_test_is_named_with_its_line_and_its_shortfall():
    log = log_of("rejected.c", "short_test")
    if " @ " not in log:
        pytest.skip("this kernel's log has no line numbers")
    [finding] = explain_log(log)
    test = line_of("rejected.c", "(ethernet + 1) > END")
    assert (finding.file, finding.line) == ("rejected.c", line_of("rejected.c", "IPPROTO_TCP ? XDP_DROP"))
    assert f"the test at line {test} proves only 14 of the 24 that it needs, 10 bytes too few" in finding.message
    assert finding.related[-1].line == test


@pytest.mark.parametrize(
    ("cause", "assembly"),
    [
        (Cause.UNINITIALISED, "r0 = r2; exit"),
        (Cause.UNINITIALISED, "r1 = 1; call 5; r0 = r1; exit"),
        (Cause.STACK_RANGE, "*(u64 *)(r10 + 8) = 0; exit"),
        (Cause.STACK_RANGE, "*(u64 *)(r10 - 512) = 0; call f; exit; f: *(u64 *)(r10 - 64) = 0; r0 = 0; exit"),
        (
            Cause.OFFSET_TOO_WIDE,
            "r2 = *(u32 *)(r1 + 0); r3 = *(u32 *)(r1 + 4); r4 = *(u32 *)(r1 + 12); r2 += r4; r4 = r2; r4 += 1;"
            "r0 = 0; if r4 <= r3 goto +1; exit; r0 = *(u8 *)(r2 + 0); exit",
        ),
        (Cause.MISALIGNED, "*(u64 *)(r10 - 12) = 0; exit"),
        (Cause.NOT_A_POINTER, "r1 *= 2; exit"),
        (Cause.NOT_A_POINTER, "r1 += 4; r0 = *(u32 *)(r1 + 0); exit"),
        (Cause.NOT_A_POINTER, "r1 += 0x1fffffff; r1 += 0x1fffffff; exit"),
        (Cause.NOT_OFFERED, "call 9999; exit"),
        (Cause.BAD_FLOW, "exit; exit"),
        (Cause.BAD_FLOW, "goto +5; exit"),
        (Cause.BAD_MAP, "r1 = map[fd:0]; exit"),
        (Cause.TOO_COMPLEX, "r6 = 0; again: call 7; r6 += 1; if r0 != 0 goto +1; exit; goto again"),
        (Cause.OTHER, "r10 = 0; exit"),
        (Cause.OTHER, "r0 = 1; r0 /= 0; exit"),
        (Cause.OTHER, ".insn 0xff, 0, 0, 0, 0; exit"),
    ],
)
def test_assembly_gets_its_cause(cause, assembly):
    with KernelProgram(read_program(assembly).instructions) as loaded:
        assert [finding.id for finding in explain_log(loaded.log)] == [cause], loaded.log


def test_a_constant_that_is_added_is_not_taken_for_a_register():
    with KernelProgram(read_program("r0 = 0; r2 = r10; r2 += 0x40000000; exit").instructions) as loaded:
        [finding] = explain_log(loaded.log)
    assert "may be 1,073,741,824" in finding.message
    assert finding.related == ()


def test_no_refused_program_is_said_to_be_accepted():
    source = (Path(__file__).parents[1] / "verifier" / "features.c").read_text()
    path = object_file(source)
    refused = 0
    for name in programs_in(compiled(source)):
        with KernelObject(path, name) as loaded:
            if not loaded.accepted and loaded.log:
                assert explain_log(loaded.log), loaded.log
                refused += 1
    assert refused > 20


@pytest.mark.parametrize("log_level", [1, 2, 4])
def test_an_accepted_program_is_said_to_be_so(log_level):
    said = []
    with KernelObject(object_file("firewall.c"), "firewall", log_level=log_level) as loaded:
        assert explain_log(loaded.log, said.append) == []
    assert "accepted" in said[0]


@pytest.mark.parametrize("cause", ["short-test", "other-register", "offset-too-wide", "stale-pointer"])
def test_a_log_cut_anywhere_gives_the_cause_or_names_it_as_possible(cause):
    rows = log_of("rejected.c", cause.replace("-", "_")).splitlines()
    for start in range(len(rows) - 1):
        [finding] = explain_log("\n".join(rows[start:]))
        assert finding.id == cause or (cause in finding.message and "paste" in finding.message), rows[start:]
