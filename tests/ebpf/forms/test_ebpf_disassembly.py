"""What the disassembler writes reads well, and loads back to the same bytes."""

import pytest

from bpfdbg.ebpf.forms.disassembly import disassemble, instruction_text, write_assembly
from bpfdbg.ebpf.forms.reading import read_program
from bpfdbg.ebpf.instructions import OPS, Instruction, Kind, starts
from bpfdbg.ebpf.program import Entry, Function, Line, MapSpec
from ebpf_running import program_of


def any_slot(rng, code):
    def field(*values):
        return rng.choice([0, *values])

    offset = field(1, 8, 16, 32, rng.randint(-9, 9), -32768, 32767)
    immediate = field(1, 16, 64, 0xE1, 0xF1, rng.randint(-9, 300), -(2**31), 2**31 - 1)
    return Instruction(code, field(rng.randrange(16)), field(1, 2, rng.randrange(16)), offset, immediate)


@pytest.mark.parametrize(
    "op", [op for op in OPS if op.kind not in (Kind.CALL, Kind.WIDE_LOAD)], ids=lambda op: hex(op.code)
)
def test_every_row_has_a_text_of_its_own(op):
    plain = Instruction(op.code, offset=op.offset or 0, immediate=op.immediate or 0)
    text = instruction_text([plain])
    assert ".insn" not in text
    assert read_program(text).instructions == (plain,)


def test_any_slots_load_back(rng):
    codes = [op.code for op in OPS] + [0x18, 0x85] * 20
    for _ in range(500):
        slots = []
        for _ in range(rng.randint(1, 20)):
            slots.append(any_slot(rng, rng.choice([*codes, rng.randrange(256)])))
            if slots[-1].code == 0x18 and rng.random() < 0.9:
                slots.append(Instruction(0, immediate=rng.choice([0, 8, -1])))
        text = write_assembly(program_of(slots))
        assert read_program(text).instructions == tuple(slots), text


def test_a_listing_names_helpers_maps_and_functions():
    lines = [
        "r1 = map[seen]",
        "r2 = map[seen][0]+8",
        "call bpf_map_lookup_elem#1",
        "if w0 s< -3 goto +1",
        "call tally",
        "r2 = tally ll",
        "exit",
        "r0 &= 0xff",
        "*(u16 *)(r10 - 2) = 0x800",
    ]
    text = "\n".join([".map 7 seen array key=4 value=16 entries=1", *lines[:7], "tally:", *lines[7:]])
    program = read_program(text)
    assert [disassemble(program, pc) for pc in starts(program.instructions)] == lines
    assert disassemble(program, 5, {7: "out"}) == "if w0 s< -3 goto out"


def test_what_an_object_told_survives():
    inner = MapSpec("inner", "hash", 4, 8, 2, flags=1)
    program = read_program("r1 = map[fd:2][0]+1; call kfunc#0; exit; r0 = 0; exit")._replace(
        type="tc",
        licence="Dual BSD/GPL",
        entries=(Entry("first", "tc", 0, 4), Entry("second", "2/7", 4, 6)),
        functions=(Function("first", 0, 4), Function("second", 4, 6)),
        externs={2: "bpf_rcu_read_lock"},
        lines=dict.fromkeys((4, 5), Line("a.c", 7, text="return 0; /* @ # ;")),
        maps={
            1: MapSpec("it's; #odd", "array_of_maps", 4, 4, 2, inner=inner, wiring={1: "of"}),
            2: MapSpec(".rodata", "array", 4, 4, 1, contents=b"\0a\0\0", read_only=True),
        },
    )
    again = read_program(write_assembly(program))
    assert again._replace(labels={}) == program
