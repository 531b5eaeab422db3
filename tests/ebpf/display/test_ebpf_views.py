"""The context view, the plain form of a stop, coverage by line, and the graph."""

import shutil
import subprocess
from pathlib import Path

import pytest

import verifier_programs
from bpfdbg.capture.packet import Packet
from bpfdbg.ebpf.debugging.code import EbpfCode
from bpfdbg.ebpf.debugging.source import EbpfSource
from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.instructions import CALL, EXIT, WIDE_LOAD, Instruction, Wide
from bpfdbg.ebpf.program import MapSpec
from bpfdbg.errors import ignore
from bpfdbg.machine.stops import Halt
from bpfdbg.text.styled import Screen, coloured, plain
from clang import line_of, object_file
from ebpf_running import program_of
from frames import ARP, DNS, SSH, TRAFFIC


def load(bpf, name, packets):
    source, _, program = name.partition(":")
    bpf.capture(packets)
    bpf(f"load bpf {object_file(source)}{program and ':' + program}")
    return bpf


def view(bpf, *commands):
    return "── packet" + bpf.text("set view context", *commands).rpartition("── packet")[2]


def test_the_view_shows_source_pointers_and_the_stack(bpf):
    line = line_of("firewall.c", "usage->bytes +=")
    screen = view(load(bpf, "firewall.c", [SSH, SSH]), f"breakpoint firewall.c:{line}", "run")
    assert f"B=> {line}  " in screen
    assert f"── firewall at firewall.c:{line}: breakpoint" in screen
    assert "flows value" in screen and "packet+0, eth.dst" in screen
    assert "flow = {source=192.0.2.1, port=htons(22)" in screen


def test_a_line_that_begins_with_an_inlined_call_is_shown_as_that_line(bpf):
    load(bpf, "count.c", [SSH])
    for _ in range(8):
        stop = bpf("next")["stop"]
        bpf("next")
        assert f"── {stop['function']} at count.c:{stop['line']} " in view(bpf, "next -1")


def test_a_pointer_is_told_by_where_it_points_however_many_registers_are_live(bpf):
    bpf.capture([SSH])
    numbers = "; ".join(f"r{each} = 300" for each in range(3, 10))
    bpf("set attach xdp", f"load ebpf r2 = *(u32 *)(r1 + 0); r0 = 300; {numbers}; exit")
    few = view(bpf, "breakpoint 2", "run")
    assert "r0 0x12c" in few
    for screen in (few, view(bpf, "step 7")):
        assert "r1 context" in screen and "r2 packet+0, eth.dst" in screen


def test_a_map_watch_says_what_changed(bpf):
    load(bpf, "count.c", [SSH, SSH])("watch map seen")
    assert "adds 192.0.2.1 -> 1 to seen" in view(bpf, "run")
    assert "changes seen[192.0.2.1] from 1 to 2" in view(bpf, "run")


def test_changed_bytes_are_starred(bpf):
    screen = view(load(bpf, "nat.c:careless", [DNS]), "breakpoint pass", "run")
    assert "4 changed" in screen and "*cb*00" in screen and "*71*09 c3" in screen


def test_the_bytes_that_a_fault_was_after_are_marked(bpf):
    screen = view(load(bpf, "rejected.c:short_test", [DNS[:20]]), "breakpoint fault", "run")
    assert "[--]" in screen and "faults on ip.proto" in screen


def test_a_script_gets_a_plain_stop(bpf):
    Path("program.s").write_text("r2 = *(u32 *)(r1 + 0)\nr0 = *(u8 *)(r2 + 23)\ncall 35\nexit\n")
    bpf.capture([SSH])
    bpf("set attach xdp", "load ebpf program.s", "breakpoint 2")
    heading, cause, instruction, ending, *registers = bpf.text("run").splitlines()
    assert (heading, cause) == ("-- packet 1, main at instruction 2 --", "stop:   breakpoint 1 (at 2)")
    assert instruction == "insn:   2: call bpf_get_current_task#35"
    assert "`set helper get_current_task VALUE`" in ending
    assert registers[0] == "r0:     0x0000000000000006  ip.proto = 6 (TCP)"


def check_fits(narrator, halt, screen):
    lines = list(narrator.context(halt, [], screen))
    assert len(lines) <= screen.rows - 4
    assert all(len(plain(line)) < screen.columns and coloured(line) for line in lines)
    assert any("=>" in plain(line) for line in lines)


@pytest.mark.parametrize("name", ["firewall.c", "nat.c:nat", "tunnel.c", "chain.c:dispatch"])
def test_every_step_fits_the_screen(bpf, name):
    load(bpf, name, [DNS])("step")
    trace = bpf.debugger.timeline.here().trace
    narrator = bpf.debugger.narrator(trace)
    for step in range(0, min(trace.last + 1, 200), 3):
        for screen in (Screen(80, 24), Screen(160, 50), Screen(60, 20)):
            check_fits(narrator, Halt(trace, step), screen)


def test_any_ebpf_run_can_be_explained_and_drawn(bpf, rng, monkeypatch):
    monkeypatch.setattr(Run, "step_limit", 500)
    monkeypatch.setattr("bpfdbg.ebpf.engine.run.MAX_TOTAL_STEPS", 500)
    bpf.load()
    for _ in range(120):
        program, kind = verifier_programs.random_program(rng)
        source = EbpfSource(program, None, ignore)
        bpf(f"load ebpf {source.as_one_line(None).split()[-1]}", f"set attach {kind.replace('socket', 'packet')}")
        filter = source.attached(bpf.debugger.setup)
        data = rng.choice(TRAFFIC)
        trace = filter.trace(Packet(1, data[: rng.choice([20, 99])], len(data)), filter.first_world())
        narrator = source.narrator(filter, trace)
        assert all(narrator.effect(step) for step in range(trace.last + 1))
        for step in (rng.randint(0, trace.last), trace.last):
            check_fits(narrator, Halt(trace, step), Screen(80, 24))
        if not trace.error:
            assert sum(reason.deciding for reason in narrator.explanation().reasons) == 1
            assert narrator.deciding_reason()


def test_coverage_counts_source_lines_and_names_those_that_never_ran(bpf):
    load(bpf, "firewall.c", [ARP, SSH, SSH, SSH])
    hits = {each["line"]: each["hits"] for each in bpf("coverage")["lines"] if each["file"].endswith("firewall.c")}
    expected = {"*total += 1": 4, "sender = {": 3, "struct usage first": 1, "usage->bytes +=": 2, "XDP_ABORTED": 0}
    assert {text: hits[line_of("firewall.c", text)] for text in expected} == expected
    assert f"never ran: firewall.c:{line_of('firewall.c', 'XDP_ABORTED')}" in bpf.text("coverage")


def test_the_graph_follows_a_tail_call_through_a_map_that_is_loaded_by_its_index():
    stages = MapSpec("stages", "prog_array", 4, 4, 1, wiring={0: "main"})
    slots = [Instruction(WIDE_LOAD, 2, Wide.MAP_BY_INDEX), Instruction(0), Instruction(CALL, immediate=12)]
    code = EbpfCode(program_of([*slots, Instruction(EXIT)], {7: stages}), ignore)
    assert (2, 0, "tail call stages[0]") in code.outline().calls


def test_the_graph_has_functions_calls_and_source(bpf):
    text = load(bpf, "chain.c:dispatch", [DNS, SSH]).text("graph")
    assert text.count("subgraph cluster_") == 3
    assert 'label=" tail call stages[17]"' in text and 'label=" callback"' in text
    assert "running += walk.sum;" in text
    if not shutil.which("dot"):
        pytest.skip("Graphviz is not installed")
    assert subprocess.run(["dot", "-Tplain"], input=text.encode(), capture_output=True).stderr == b""
