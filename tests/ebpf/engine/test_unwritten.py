"""A run says where the program may read what nothing wrote."""

import pytest

from bpfdbg.ebpf.engine.unwritten import unwritten_remarks
from bpfdbg.ebpf.instructions import OPS, Instruction
from bpfdbg.ebpf.program import MapSpec
from ebpf_running import SAMPLES, assembled, program_of, read
from frames import DNS
from kernel_ebpf import compiled

MAPS = {1: MapSpec("flows", "hash", 8, 4, 4)}
READ = "r0 = *(u32 *)(r10 - 4); exit"
POINT = "r2 = r10; r2 += -8"


def remarks(text, type="xdp"):
    return unwritten_remarks(assembled(text, MAPS), type)


@pytest.mark.parametrize("engine", ["interpreter", "native"])
def test_run_says_so_once_on_either_engine(bpf, engine):
    if engine == "native":
        pytest.importorskip("llvmlite")
    bpf.capture([DNS] * 3)
    bpf("set attach xdp", f"set engine {engine}", f"load ebpf {READ}")
    (warning,) = bpf("run")["warnings"]
    assert warning.startswith("instruction 0 may read 4 bytes of stack, from r10-4, that nothing wrote: that gives 0")
    assert not bpf("run").get("warnings")


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        (f"*(u16 *)(r10 - 4) = 0; {READ}", "1 may read 2 bytes of stack, from r10-2,"),
        (f"if r1 == 0 goto +1; *(u32 *)(r10 - 4) = 0; {READ}", "2 may read 4 bytes of stack, from r10-4,"),
        (f"{POINT}; r0 = *(u8 *)(r2 + 1); exit", "2 may read 1 byte of stack, from r10-7,"),
        (f"*(u32 *)(r10 - 8) = 0; {POINT}; r1 = map[fd:1]; call 1; exit", "5 may read 4 bytes of stack, from r10-4,"),
        (f"r2 = 0; r3 = r10; r3 += -4; w4 = 2; call 189; {READ}", "5 may read 2 bytes of stack, from r10-2,"),
        (f"*(u32 *)(r10 - 4) = 0; call f; exit; f:; {READ}", "3 may read 4 bytes of stack"),
        ("r0 = 1; lock *(u32 *)(r10 - 4) += r0; exit", "1 may read 4 bytes of stack"),
        ("r0 = r2; exit", "0 may read r2 "),
        ("r2 = 1; call 5; r0 += r2; exit", "2 may read r2 "),
        ("call 44; exit", "0 may read r2 "),
    ],
)
def test_a_path_that_reads_before_writing_is_found(text, remark):
    (found,) = remarks(text)
    assert found.startswith(f"instruction {remark}")


@pytest.mark.parametrize(
    "writing",
    [
        "if r1 == 0 goto +2; *(u32 *)(r10 - 4) = 1; goto +1; *(u64 *)(r10 - 8) = 0",
        "r2 = 0; r3 = r10; r3 += -4; r4 = *(u32 *)(r1 + 12); call 189",
        f"{POINT}; again:; *(u8 *)(r2 + 0) = 0; r2 += 1; if r2 != r10 goto again",
        f"{POINT}; *(u64 *)(r10 - 16) = r2; r3 = *(u64 *)(r10 - 16); *(u64 *)(r3 + 0) = 0",
        f"{POINT}; call f; {READ}; f:; *(u64 *)(r2 + 0) = 0; *(u32 *)(r10 - 4) = 0",
    ],
)
def test_stack_that_is_written_on_every_path_gets_no_remark(writing):
    assert remarks(f"{writing}; {READ}") == []


def test_a_program_on_plain_memory_starts_with_its_length():
    assert remarks("r0 = r2; exit", "memory") == []


@pytest.mark.parametrize("name", ["count.c", "firewall.c", "nat.c:nat", "tunnel.c", "chain.c:dispatch"])
def test_the_samples_get_no_remark(name):
    source, _, program = name.partition(":")
    assert unwritten_remarks(read(compiled(SAMPLES / source), program or None), "xdp") == []


def test_any_instructions_can_be_searched(rng):
    def slot():
        op = rng.choice(OPS)
        offset = rng.randint(-9, 9) if op.offset is None else op.offset
        immediate = op.immediate or rng.choice([1, 28, 189, -8, 2**31 - 1, -(2**31)])
        return Instruction(op.code, rng.randrange(12), rng.choice([0, 1, 2, 10, 15]), offset, immediate)

    counts = {len(unwritten_remarks(program_of([slot() for _ in range(30)], MAPS), "xdp")) for _ in range(500)}
    assert counts == {0, 1, 2}
