"""What goes wrong is a fault or an error that says where and why."""

import pytest

from bpfdbg.ebpf.engine import host, interpreter, recording, run
from bpfdbg.ebpf.helpers import HELPERS
from bpfdbg.ebpf.instructions import CALL, EXIT, OPS, WIDE_LOAD, Instruction
from bpfdbg.ebpf.maps.kinds import MAP_TYPES
from bpfdbg.ebpf.program import MapSpec
from bpfdbg.errors import BpfdbgError
from ebpf_running import SAMPLES, Bench, assembled, contents, program_of, read, view_of
from frames import DNS
from kernel_ebpf import compiled

MAPS = {
    1: MapSpec("rows", "array", 4, 16, 2),
    2: MapSpec(".rodata", "array", 4, 4, 1, contents=b"abcd", read_only=True),
    3: MapSpec("ring", "ringbuf", 0, 0, 4096),
}
LOOK_UP = "r2 = r10; r2 += -4; r1 = map[id:1]; call 1"


@pytest.mark.parametrize(
    ("text", "pc", "message"),
    [
        ("r2 = *(u32 *)(r1 + 0); r0 = *(u16 *)(r2 + 53)", 1, "2 bytes at offset 53 of the packet, which has 54 bytes"),
        ("r2 = *(u32 *)(r1 + 0); *(u8 *)(r2 - 1) = r2", 1, "writes 1 byte at offset -1 of the packet"),
        ("r0 = *(u64 *)(r10 - 4)", 0, "8 bytes at r10-4 of the stack"),
        ("*(u8 *)(r10 - 513) = r1", 0, "at r10-513 of the stack"),
        ("r0 = *(u32 *)(r1 + 24)", 0, "offset 24 of struct xdp_md, which has 24 bytes"),
        ("*(u32 *)(r1 + 4) = r1", 0, "data_end of struct xdp_md, which is read-only"),
        ("r1 = 0; r0 = *(u8 *)(r1 + 8)", 1, "offset 8 of a null pointer"),
        ("r1 = 0x1234567; r0 = *(u8 *)(r1 + 0)", 1, "0x1234567, which is a number"),
        ("call 5; r0 = *(u8 *)(r1 + 0)", 1, "that a call clobbered"),
        (f"{LOOK_UP}; r0 = *(u32 *)(r0 + 13)", 5, "offset 13 of a value of map rows, which has 16 bytes"),
        ("r1 = map[id:1]; r0 = *(u8 *)(r1 + 0)", 2, "map rows itself"),
        ("r1 = map[id:2][0]+1; *(u8 *)(r1 + 0) = r1", 2, "the globals in .rodata, which is read-only"),
        ("r2 = r10; r1 = map[id:1]; call 1", 3, "map_lookup_elem: reads 4 bytes at r10+0"),
        ("r2 = r10; call 1", 1, "map_lookup_elem: needs a map"),
        ("r1 = map[id:3]; call 1", 2, "ring, which is of type ringbuf"),
        ("r1 = 0; call 44", 1, "xdp_adjust_head: needs the context"),
        (
            "r6 = *(u32 *)(r1 + 0); r2 = 0; call 44; r0 = *(u8 *)(r6 + 3)",
            3,
            "from before xdp_adjust_head at 2 moved it",
        ),
        ("r1 = map[id:3]; r2 = 8; r3 = 0; call 131; r6 = r0; r1 = r0; call 132; r0 = *(u8 *)(r6 + 0)", 8, "released"),
        ("call f; r0 = *(u8 *)(r0 - 1); exit\nf:\nr0 = r10", 1, "a function that has returned"),
        ("r10 += 8", 0, "r10, which is read-only"),
        ("r0 = 0\nf:\ncall f", 1, "more than 8 frames"),
        ("r0 = 0; r0 += 1; r1 = r0; goto -3", 3, "after 2,000,000 instructions"),
    ],
)
def test_a_fault_names_its_place_and_object(text, pc, message):
    recording = Bench(assembled(f"{text}; exit", MAPS)).record()
    result, fault = recording.outcome[:2]
    assert (result, fault.pc, recording[-1].pc, fault.not_captured) == (None, pc, pc, False)
    assert message in fault.message


@pytest.mark.parametrize(
    ("instructions", "message"),
    [
        ([Instruction(0xFF)], "no instruction has code 0xff"),
        ([Instruction(0xBF, 0, 11)], "no register r11"),
        ([Instruction(0x05, offset=-5)], "goes to -4, outside the program"),
        ([Instruction(0xB7)], "without an exit"),
        ([Instruction(WIDE_LOAD)], "middle of this 64-bit load"),
        ([Instruction(0x05, offset=1), Instruction(WIDE_LOAD), Instruction(0)], "second half"),
    ],
)
def test_malformed_code_faults_when_it_is_reached(instructions, message):
    assert message in Bench(program_of(instructions)).run().fault.message
    assert Bench(program_of([Instruction(0xB7), Instruction(EXIT), *instructions])).run().result == 0


def test_a_missing_map_is_an_error_with_its_remedy():
    with pytest.raises(BpfdbgError, match="`map 1 create"):
        Bench(assembled(f"{LOOK_UP}; exit")).run()


def test_a_packet_larger_than_a_page_is_said_to_be_taken_whole():
    bench = Bench(assembled("r0 = *(u32 *)(r1 + 4); r1 = *(u32 *)(r1 + 0); r0 -= r1; exit"))
    assert bench.run(bytes(9000)).result == 9000
    assert "in one piece" in bench.warnings[0]


@pytest.mark.parametrize("way", ["run", "record"])
def test_a_slow_packet_shows_its_progress_and_is_noted_once(monkeypatch, way):
    monkeypatch.setattr(run, "MAX_TURNS", 10_000)
    monkeypatch.setattr(host, "LONG_RUN", 5000)
    monkeypatch.setattr(interpreter, "REPORT_INTERVAL", 1000)
    monkeypatch.setattr(recording, "REPORT_INTERVAL", 1000)
    reports = []
    bench = Bench(assembled("r0 = 0; may_goto +1; goto -2; exit"), report_steps=reports.append)
    getattr(bench.interpreter, way)(view_of(DNS), bench.world)
    assert len(reports) > 3 and reports == sorted(set(reports))
    (note,) = [each for each in bench.warnings if "slow" in each]
    assert "packet 1 " in note and "instruction 1;" in note


def test_may_goto_ends_a_loop_once_its_turns_are_spent(monkeypatch):
    monkeypatch.setattr(run, "MAX_TURNS", 50)
    assert Bench(assembled("r0 = 0; may_goto +2; r0 += 1; goto -3; exit")).run().result == 50


def test_a_result_that_was_never_set_is_said_to_be_assumed():
    bench = Bench(assembled("exit"))
    assert bench.run().result == 0
    assert "without a value in r0" in bench.warnings[0]


def test_a_loop_with_a_callback_may_pass_the_limit_on_plain_loops(monkeypatch):
    monkeypatch.setattr(run, "MAX_STEPS", 100)
    monkeypatch.setattr(run.Run, "step_limit", 100)
    program = assembled("r1 = 5000; r2 = f ll; r3 = 0; r4 = 0; call 181; exit\nf:\nr0 = 0; exit")
    assert Bench(program).run().result == 5000


@pytest.mark.parametrize(("source", "name"), [("count", "count"), ("nat", "nat"), ("tunnel", "tunnel")])
def test_a_cut_packet_gives_the_whole_ones_answer_or_says_that_it_was_cut(source, name):
    program = read(compiled(SAMPLES / f"{source}.c"), name)
    bench = Bench(program)
    whole = bench.run()
    outcomes = [bench.run(view_of(DNS[:size], len(DNS))) for size in range(len(DNS))]
    for outcome in outcomes:
        if outcome.fault:
            assert outcome.fault.not_captured
        else:
            assert (outcome.result, outcome.length) == (whole.result, whole.length)
            assert whole.output.startswith(outcome.output)
    assert outcomes[13].fault
    assert not outcomes[50].fault


def wild_call(rng):
    """A helper call with arguments that are often plausible."""
    number = rng.choice(list(HELPERS))
    kinds = [argument.takes.name for argument in HELPERS[number].arguments]
    instructions = []
    for register, kind in enumerate(kinds, 1):
        kind = kind if rng.random() < 0.95 else rng.choice(["CONTEXT", "MAP", "NUMBER", "KEY"])
        if kind in ("MAP", "CALLBACK"):
            fitting = [MAP_TYPES[name].number for name in sorted(HELPERS[number].arguments[register - 1].maps)]
            load = Instruction(WIDE_LOAD, register, 1 if kind == "MAP" else 4, 0, rng.choice(fitting or [1, 4, 9]))
            instructions += [load, Instruction(0)]
        elif kind in ("NUMBER", "SIZE", "CONSTANT"):
            instructions.append(Instruction(0xB7, register, immediate=rng.choice([0, 0, 0, 1, 4, 8, 20, 64, -1, -20])))
        elif kind in ("CONTEXT", "RESERVATION", "SOCKET", "LOCK"):
            instructions.append(Instruction(0xBF, register, 6 if kind == "CONTEXT" else 0))
        else:
            instructions += [Instruction(0xBF, register, 10), Instruction(0x07, register, immediate=-64)]
    return [*instructions, Instruction(CALL, immediate=number)]


def wild_instruction(rng):
    op = rng.choice(OPS)
    offset = rng.choice([0, 1, 4, -2, -8, -64, 76]) if op.offset is None else op.offset
    immediate = rng.choice([0, 1, 2, -1, 40, -(2**31)]) if op.immediate is None else op.immediate
    code = op.code if rng.random() < 0.98 else rng.randrange(256)
    return [
        Instruction(
            code, rng.choice([0, 2, 6, 7, 10, rng.randrange(16)]), rng.choice([0, 1, 2, 6, 10]), offset, immediate
        )
    ]


def test_wild_programs_never_crash_and_recordings_replay_them_exactly(rng, monkeypatch):
    monkeypatch.setattr(run, "MAX_STEPS", 300)
    monkeypatch.setattr(run, "MAX_TOTAL_STEPS", 1000)
    monkeypatch.setattr(run.Run, "step_limit", 300)
    key_sizes = {"queue": 0, "stack": 0, "lpm_trie": 8}
    maps = {row.number: MapSpec(name, name, key_sizes.get(name, 4), 8, 64) for name, row in MAP_TYPES.items()}
    finished = 0
    for _ in range(700):
        instructions = [Instruction(0xBF, 6, 1)]
        for _ in range(rng.randint(1, 6)):
            instructions += rng.choice([wild_call, wild_call, wild_instruction])(rng)
        bench = Bench(
            program_of([*instructions, Instruction(EXIT)], maps), rng.choice(["xdp", "tc", "socket", "memory"])
        )
        recording = bench.record(view_of(DNS[: rng.choice([0, 13, 20, 54, 54])], rng.choice([0, 54])))
        steps = list(recording)
        assert recording.pointee(0, steps[0].registers[10]).frame == 0
        assert contents(recording.world(len(steps))) == contents(bench.world)
        if not recording.error:
            outcome = recording.outcome
            assert recording.packet(len(steps)) == outcome.output
            assert not outcome.fault or outcome.fault.pc == steps[-1].pc
            if not outcome.fault:
                finished += 1
    assert finished > 70
