import pytest

from bpfdbg.classic.isa.dialects import DIALECTS, LINUX
from bpfdbg.classic.isa.program import Instruction, Program
from bpfdbg.classic.isa.validation import refusal
from driver import bytecode

RETURN = (0x06, 0, 0, 1)
ALL = set(DIALECTS)
CASES = {
    "plain": ([RETURN], ALL),
    "empty": ([], {"freebsd"}),
    "no return": ([(0x00, 0, 0, 1)], set()),
    "mod": ([(0x94, 0, 0, 3), RETURN], ALL - {"openbsd", "seccomp"}),
    "xor": ([(0xA4, 0, 0, 3), RETURN], ALL - {"openbsd"}),
    "ret x": ([(0x0E, 0, 0, 0)], {"libpcap", "openbsd"}),
    "random": ([(0xC0, 0, 0, 0), RETURN], {"openbsd"}),
    "stray high bit": ([(0x106, 0, 0, 0)], {"libpcap", "openbsd"}),
    "divide by 0": ([(0x34, 0, 0, 0), RETURN], set()),
    "shift by 32": ([(0x64, 0, 0, 32), RETURN], ALL - {"linux", "seccomp"}),
    "M[16]": ([(0x02, 0, 0, 16), RETURN], set()),
    "unwritten M": ([(0x60, 0, 0, 0), RETURN], ALL - {"linux", "seccomp"}),
    "dead read after ja": ([(0x05, 0, 0, 1), (0x60, 0, 0, 0), RETURN], ALL),
    "dead read after ret": ([RETURN, (0x60, 0, 0, 0), RETURN], ALL - {"linux", "seccomp"}),
    "jump past the end": ([(0x15, 1, 0, 0), RETURN], set()),
    "jump backwards": ([(0x00, 0, 0, 0), (0x05, 0, 0, 0xFFFFFFFE), RETURN], {"libpcap"}),
    "extension": ([(0x20, 0, 0, 0xFFFFF000), RETURN], {"linux", "libpcap", "freebsd"}),
    "no such extension": ([(0x20, 0, 0, 0xFFFFF002), RETURN], {"libpcap", "freebsd"}),
    "unaligned word": ([(0x20, 0, 0, 2), RETURN], ALL - {"seccomp"}),
    "513 instructions": ([RETURN] * 513, ALL - {"freebsd", "openbsd"}),
    "4097 instructions": ([RETURN] * 4097, {"libpcap"}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_dialect_loads_what_its_engine_loads(bpf, case):
    program, accepting = CASES[case]
    for name in DIALECTS:
        assert bpf.attempt(f"set dialect {name}", f"load bpf {bytecode(program)}")[1]["ok"] == (name in accepting), name


def test_the_dialects_have_their_number_of_opcodes():
    sizes = {name: len(dialect.codes) for name, dialect in DIALECTS.items()}
    assert sizes == {"linux": 49, "libpcap": 49, "freebsd": 49, "openbsd": 46, "seccomp": 41}


def test_a_refusal_names_the_instruction_the_rule_and_the_dialects_that_accept(bpf):
    assert bpf.error("load bpf ld #1\nlsh #40\nret a") == (
        "linux refuses the program at l1 (line 2), `lsh #40`: it shifts by 40; "
        "shift by 31 at most (dialects that accept it: libpcap, freebsd, openbsd)"
    )


def test_a_refused_program_stays_loaded_and_runs_under_a_dialect_that_accepts_it(bpf):
    bpf.capture([b"x"])
    bpf.error("load bpf ld M[2] add #1 ret a")
    assert bpf.text("disassemble 0") == "l0:\tld M[2]\n"
    assert "may be read before it is written" in bpf.error("run")
    assert bpf.counts("set dialect freebsd") == (1, 0)


def test_iptables_takes_64_instructions(bpf):
    bpf("set attach iptables")
    bpf.program([RETURN] * 64)
    assert "65 instructions and the limit is 64" in bpf.error(f"load bpf {bytecode([RETURN] * 65)}")


@pytest.mark.parametrize(
    ("jump", "after"), [(Instruction(0x15, 0, 255, 0), 255), (Instruction(0x05, 0, 0, 400), 400)], ids=["jeq", "ja"]
)
def test_a_jump_that_fits_early_is_refused_where_it_leaves_the_program(jump, after):
    returns = (Instruction(0x06, 0, 0, 0),) * after
    assert refusal(Program((jump, jump, *returns, returns[0])), LINUX) is None
    assert refusal(Program((jump, jump, *returns)), LINUX).pc == 1
