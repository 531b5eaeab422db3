import tracemalloc

import pytest

import frames
import generators
from frames import ARP, DNS, TRAFFIC


def every_state(bpf, packets):
    return [state for number in range(1, packets + 1) for state in bpf(f"why {number}")["steps"]]


def test_stepping_back_any_distance_lands_where_stepping_forwards_was(bpf, rng):
    states = every_state(bpf.load(), len(TRAFFIC))
    for _ in range(30):
        target, distance = sorted(rng.sample(range(1, len(states)), 2), reverse=True)
        bpf("select 1", *["step"] * (target + 1))
        assert bpf(f"step -{distance}")["stop"] == states[target - distance]
        assert bpf("step")["stop"] == states[target - distance + 1]


def test_stepping_back_retraces_the_way_round_from_the_last_packet(bpf):
    bpf.load("ldh [12] ret a", [ARP, DNS])
    forwards = [bpf.place("step") for _ in range(7)]
    assert [bpf.place("step -1") for _ in range(6)] == forwards[-2::-1]
    assert bpf.place("select 2", "finish", "step", "breakpoint 1", "reverse") == (2, 1)


def test_stepping_back_stops_at_the_start_with_a_note(bpf):
    answer = bpf.load()("select 3", "step -1000")
    assert (answer["stop"]["packet"], answer["stop"]["pc"]) == (1, 0)
    assert "start of the capture" in answer["warnings"][0]


def test_going_far_back_keeps_nothing_of_the_way(bpf):
    bpf.load("ldh [12] ret a", [ARP] * 20_000)("select 20000")
    tracemalloc.start()
    place = bpf.place("step -39990")
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert place == (5, 0) and kept < 1 << 20


def test_a_step_past_the_end_of_a_packet_stops_before_the_next(bpf):
    assert bpf.load().text("step 4") == "(next packet)\n"
    assert bpf("info")["pc"] is None and bpf.place("step") == (2, 0)


def test_the_end_of_a_packet_can_be_inspected_before_moving_on(bpf):
    assert bpf.load().text("step 3").endswith("(breakpoint)\n(next packet)\n")
    assert bpf("print A")["value"] == 0x806
    assert bpf.counts() == (2, 5)


@pytest.mark.parametrize("engine", ["interpreter", "native"])
def test_a_run_counts_each_packet_once_whatever_moves_come_between(bpf, rng, engine):
    bpf.load(packets=TRAFFIC * 8)(f"set engine {engine}")
    for _ in range(15):
        bpf("breakpoint port", "run", "run", "run")
        for _ in range(8):
            bpf(rng.choice(["step", "step 20", "step -3", "step -25", "finish", "reverse", "run", "why 50"]))
        assert bpf.counts("breakpoint reset") == (16, 48)


def test_a_run_counts_from_where_it_began(bpf):
    assert bpf.load().counts("select 4") == (1, 4)
    assert bpf.counts("select 4", "breakpoint keep", "run") == (1, 4)
    assert bpf.counts("run", "select 8") == (0, 1)


def test_reverse_stops_where_run_does_in_the_opposite_order(bpf, rng):
    bpf.capture([generators.frame(rng) for _ in range(90)])
    for _ in range(15):
        bpf.program(generators.program(rng))
        bpf(
            rng.choice(
                ["watch A", "watch [12:4]", "breakpoint fault", "breakpoint pass", "breakpoint 2 if packet % 40 == 1"]
            )
        )
        forwards = list(iter(lambda: bpf.place("run"), None))
        for _ in forwards:
            bpf("run")
        assert list(iter(lambda: bpf.place("reverse"), None)) == forwards[-2::-1]


@pytest.mark.parametrize(
    ("stop", "places"),
    [
        ("breakpoint keep", [(3, 9), (7, 9)]),
        ("breakpoint l3 if A == IPPROTO_TCP", [(4, 3)]),
        ("breakpoint fail if len > 70", [(5, 10)]),
        ("breakpoint 0 if [60] == 0 && result == 0", [(5, 0)]),
        ("watch X", [(3, 7), (7, 7)]),
        ("watch [37]", [(3, 7)]),
        ("breakpoint fault", []),
    ],
)
def test_stops(bpf, stop, places):
    bpf.load()(stop)
    assert list(iter(lambda: bpf.place("run"), None)) == places


def test_a_fault_stops_on_the_instruction_concerned(bpf):
    bpf.load("ldx len ld #42 sub x tax ld #1 div x ldb [50] ret a", [ARP, frames.PING + b"!", DNS])("breakpoint fault")
    assert list(iter(lambda: bpf.place("run"), None)) == [(1, 5), (2, 6)]


def test_a_new_program_starts_at_the_current_packet_without_breakpoints(bpf):
    bpf.load()("breakpoint 0", "select 5", "finish")
    assert bpf.place("load bpf ld len ret a", "step") == (5, 0)
    assert bpf.counts() == (4, 0)


def test_reload_moves_breakpoints_with_their_labels_and_instructions(bpf, home):
    source = home / "filter"
    source.write_text("ldh [12]\njeq #1, keep\nld len\nneg\nkeep: ret #1\n")
    bpf("load bpf filter", "breakpoint keep if A", "breakpoint 2", "breakpoint 3")
    source.write_text("ldx #1\nldh [12]\njeq #1, keep\nld len\nkeep: ret #2\nret #1\n")
    assert bpf("reload")["warnings"] == ["the breakpoint at l3 is gone with its instruction"]
    assert bpf.text("breakpoint") == "breakpoints: 4 3 \n  4 if A\n"
    source.write_text("ldh [12\n")
    bpf.error("reload")
    assert bpf.text("disassemble keep") == "keep:\nl4:\tret #0x2\n"
