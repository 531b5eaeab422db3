"""Single rules, the strict ones, the limits, and what gives "unknown"."""

import pytest

from bpfdbg.ebpf.forms.reading import read_program
from bpfdbg.ebpf.program import MapSpec
from bpfdbg.ebpf.verifier import walk
from bpfdbg.ebpf.verifier.check import check
from bpfdbg.ebpf.verifier.ranges import MAX_STATES, ranges
from clang import linked

LOOK_UP = "*(u64 *)(r10 - 8) = 0; r2 = r10; r2 += -8; r1 = map[fd:1]; call 1; "
BYTES = "r7 = *(u32 *)(r1 + 0); r8 = *(u32 *)(r1 + 4); r0 = 2; r9 = r7; r9 += 64; if r9 <= r8 goto +1; exit; "


def assembled(text):
    program = read_program(text.replace(";", "\n"))
    return program._replace(maps={1: MapSpec("table", "hash", 8, 16, 1)})


@pytest.mark.parametrize(
    ("text", "cause", "pc", "loads_today"),
    [
        ("exit; exit", "bad-flow", 1, False),
        ("r0 = r2; exit", "uninitialised", 0, False),
        ("r2 = r1; exit", "uninitialised", 1, False),
        ("*(u64 *)(r10 + 8) = 0; exit", "stack-range", 0, False),
        (LOOK_UP.partition(";")[2] + "exit", "uninitialised", 4, True),
        (LOOK_UP.replace("fd:1", "fd:0") + "exit", "bad-map", 3, False),
        (LOOK_UP + "*(u64 *)(r0 + 0) = 0; exit", "null-map-value", 6, False),
        (LOOK_UP + "if r0 == 0 goto +1; *(u64 *)(r0 + 4) = 0; exit", "misaligned", 7, True),
        (LOOK_UP + "if r0 == 0 goto +1; exit; *(u64 *)(r0 + 0) = 1; exit", "null-map-value", 8, False),
        ("r0 = 0; r0 += 1; if r0 < 4 goto -2; exit", "unbounded-loop", 2, True),
        ("r0 = *(u32 *)(r10 - 4); exit", "uninitialised", 0, True),
        (BYTES + "r0 = *(u32 *)(r7 + 14); r0 = *(u32 *)(r7 + 12); exit", "misaligned", 8, True),
        ("r1 += 0x40000000; r0 = 0; exit", "not-a-pointer", 0, False),
        ("r0 = 0; goto +5; exit", "bad-flow", 1, False),
        ("r0 = 0", "bad-flow", 0, False),
        ("r0 = 1; r0 /= 0; exit", "other", 1, False),
        ("r10 = 0; exit", "other", 0, False),
    ],
)
def test_the_strict_rules_and_todays(text, cause, pc, loads_today):
    program = assembled(text)
    first = check(program, "xdp", strict=True).findings[0]
    assert (first.id, first.pc) == (cause, pc)
    assert (check(program, "xdp").verdict == "accepted") == loads_today


def diamonds(count):
    return "".join(f"r2 = *(u8 *)(r7 + {byte}); if r2 == 7 goto +1; r3 = {byte}; " for byte in range(count))


def test_branches_that_change_nothing_of_weight_are_cheap():
    report = check(assembled(BYTES + "r3 = 0; " + diamonds(60) + "r0 = r3; exit"), "xdp")
    assert report.verdict == "accepted"
    assert report.steps < 1000


def test_it_gives_up_at_the_limit_and_shows_progress(monkeypatch):
    monkeypatch.setattr(walk, "MAX_STEPS", 20_000)
    shown = []
    report = check(assembled("r0 = 0; r0 += 1; if r0 < 1000000 goto -2; exit"), "xdp", progress=shown.append)
    assert report.findings[0].id == "too-complex"
    assert "1,000,000" in report.findings[0].message
    assert shown == [8192, 16384]


def test_paths_that_multiply_are_too_complex(monkeypatch):
    monkeypatch.setattr(walk, "MAX_STEPS", 20_000)
    doubling = "".join(f"r2 = *(u8 *)(r7 + {byte}); r3 <<= 1; if r2 == 7 goto +1; r3 |= 1; " for byte in range(24))
    report = check(assembled(BYTES + "r3 = 0; " + doubling + "if r3 == -1 goto +0; exit"), "xdp")
    assert report.findings[0].id == "too-complex"
    assert "too many paths" in report.findings[0].message


@pytest.mark.parametrize(
    ("text", "type", "reason"),
    [
        ("r0 = 0; exit", "kprobe", "kprobe"),
        ("call 197; exit", "xdp", "bpf_dynptr_from_mem"),
        ("r1 = map[fd:1]; r0 = *(u32 *)(r1 + 0); exit", "xdp", "struct bpf_map"),
        ("call 8; r1 = r10; r1 += -8; r1 += r0; r0 = *(u8 *)(r1 + 0); exit", "xdp", "one CPU"),
    ],
)
def test_what_is_not_modelled_is_unknown(text, type, reason):
    report = check(assembled(text), type)
    assert report.verdict == "unknown"
    assert reason in report.reason


@pytest.mark.parametrize(
    ("declarations", "body", "verdict"),
    [
        ("extern int bpf_thing(void) __ksym;", "return bpf_thing();", "unknown"),
        ("struct { struct bpf_timer timer; int n; } value;", "return value.n;", "unknown"),
        (
            "struct task_struct { int pid; };",
            "return __builtin_preserve_field_info(((struct task_struct *)0)->pid, 0);",
            "unknown",
        ),
        ("", "return __builtin_preserve_access_index(ctx->rx_queue_index);", "accepted"),
    ],
)
def test_what_depends_on_the_kernels_types_is_unknown(declarations, body, verdict):
    program = linked(f'#include "frames.h"\n{declarations}\nSEC("xdp") int f(struct xdp_md *ctx) {{ {body} }}')
    assert check(program, "xdp").verdict == verdict


def test_read_only_globals_are_constants():
    program = linked("""#include "frames.h"
        const volatile int peek = 0;
        SEC("xdp") int f(struct xdp_md *ctx) { return peek ? *(__u8 *)START(ctx) : 0; }""")
    descriptor = program.globals["peek"].descriptor
    peeking = program._replace(maps={descriptor: program.maps[descriptor]._replace(contents=b"\1\0\0\0")})
    assert [check(each, "xdp").verdict for each in (program, peeking)] == ["accepted", "rejected"]


def test_the_target_of_a_tail_call_is_checked_on_request():
    program = linked("chain.c", "dispatch")
    first, second = (check(program, "xdp", entry=entry) for entry in program.entries)
    assert first.verdict == second.verdict == "accepted"
    assert first.steps != second.steps


def test_ranges_give_bounds_bits_and_words():
    text = BYTES + "r2 = *(u8 *)(r7 + 14); r2 &= 15; r2 <<= 2; *(u32 *)(r10 - 8) = r2; r7 += r2; exit"
    [state] = ranges(assembled(text), "xdp", False, [12]).states
    assert state.known["r2"] == ("scalar", 0, 60, 0, 60, 0, 0x3C, "0 to 60, in steps of 4")
    assert state.known["r7"][:3] == ("pkt", 0, 60)
    assert state.known["r9"].text == "the packet at 64, 0 bytes tested from there"
    assert state.known["fp-8"].text == "0 to 60, in steps of 4 in its first 4 bytes"
    assert "r3" not in state.known


def test_ranges_have_a_state_for_each_path_or_say_that_they_do_not():
    few = ranges(assembled(BYTES + "r3 = 9; " + diamonds(2) + "exit"), "xdp", False, [14])
    assert {state.known["r3"].umax for state in few.states} == {0, 1, 9}
    assert not few.gap
    many = ranges(assembled("r0 = 0; r0 += 1; if r0 < 1000 goto -2; exit"), "xdp", False, [1])
    assert len(many.states) == MAX_STATES
    assert "more than" in many.gap


def test_a_jump_that_may_end_up_out_of_reach_is_unknown():
    def jumping_over(count):
        return assembled(f"r6 = *(u32 *)(r1 + 16); if r6 == 0 goto +{count}; " + "r6 /= r6; " * count + "r0 = 0; exit")

    assert [check(jumping_over(count), "xdp").verdict for count in (1000, 9000)] == ["accepted", "unknown"]
