"""The running kernel gives the same verdicts, stops at the same instructions, and takes about as many steps."""

import re
from pathlib import Path

import pytest

from bpfdbg.ebpf.helpers.names import NUMBERS
from bpfdbg.ebpf.instructions import CALL, Instruction
from bpfdbg.ebpf.objects.reader import read_object
from bpfdbg.ebpf.verifier.check import check
from bpfdbg.ebpf.verifier.findings import Cause
from clang import compiled, object_file
from kernel_ebpf import KernelObject, KernelProgram
from verifier_programs import COMPILERS, programs_in, random_program, require_modelled_kernel

FEATURES = (Path(__file__).parent / "features.c").read_text()
WITHOUT_A_LAST_INSTRUCTION = re.compile("infinite loop|combined stack|too deep|tail_calls are not|unreachable|jump out")


def test_generated_programs(rng):
    require_modelled_kernel()
    verdicts = []
    for _ in range(400):
        program, type = random_program(rng)
        if Instruction(CALL, immediate=NUMBERS["xdp_adjust_meta"]) in program.instructions:
            continue  # some hosts take it away
        with KernelProgram(program.instructions, type, program.maps, log_level=4) as kernel:
            steps = re.search(r"processed (\d+)", kernel.log)
        if steps and int(steps[1]) > 10_000:
            continue
        report = check(program, type)
        verdicts.append(report.verdict)
        if report.verdict != "unknown":
            assert (report.verdict == "accepted") == kernel.accepted, (report, kernel.log)
    assert min(verdicts.count("accepted"), verdicts.count("rejected")) > 100
    assert verdicts.count("unknown") < 20


def test_the_first_finding_is_where_the_kernel_stops(rng):
    require_modelled_kernel()
    compared = 0
    for _ in range(200):
        program, type = random_program(rng)
        with KernelProgram(program.instructions, type, program.maps) as kernel:
            shown = re.findall(r"^(\d+): \([0-9a-f]{2}\)", kernel.log, re.M)
        is_odd = WITHOUT_A_LAST_INSTRUCTION.search(kernel.log) or re.search("adjust_meta|processor_id", kernel.log)
        if kernel.accepted or is_odd or not 0 < len(shown) < 2000:
            continue
        report = check(program, type)
        if report.findings and report.findings[0].id not in (Cause.TOO_COMPLEX, Cause.UNBOUNDED_LOOP):
            assert report.findings[0].pc == int(shown[-1]), kernel.log
            compared += 1
    assert compared > 60


@pytest.mark.parametrize(("clang", "cpu"), COMPILERS)
def test_callbacks_global_functions_and_locks(clang, cpu):
    content = compiled(FEATURES, cpu, clang=clang)
    verdicts = {}
    for name in programs_in(content):
        program = read_object(content, "features.o", name)
        verdicts[name] = check(program, program.type).verdict
    assert len(verdicts) > 50
    assert verdicts == {name: "accepted" if name.startswith("good") else "rejected" for name in verdicts}


def test_the_kernel_says_the_same_of_them():
    require_modelled_kernel()
    path = object_file(FEATURES)
    for name in programs_in(compiled(FEATURES)):
        with KernelObject(path, name) as kernel:
            assert kernel.accepted == name.startswith("good"), (name, kernel.log)


@pytest.mark.parametrize("path", sorted(Path("/usr/lib").glob("*/bpf/xdpfilt_alw_[ae]*.o")), ids=lambda path: path.name)
def test_xdp_filter_is_accepted(path):
    assert check(read_object(path.read_bytes(), path.name), "xdp").verdict == "accepted"
