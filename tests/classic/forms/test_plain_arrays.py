"""The short cut for arrays as tools print them gives what the whole C front end gives, and spares its import."""

import subprocess
import sys

import pytest

from bpfdbg.classic.forms.arrays.plain import read_plain_array
from bpfdbg.classic.forms.reading import read_program
from bpfdbg.classic.forms.writing import write_program
from bpfdbg.classic.isa.opcodes import OPS
from bpfdbg.classic.isa.program import Instruction, Program, WrittenAt
from bpfdbg.errors import BpfdbgError
from bpfdbg.text.source import SourceText

FORMATS = ("c", "macros", "json")
CODES = [code for code in OPS if code != 0xC0]  # `dump macros` has no name for OpenBSD's random load
SLIPS = [*"019fx,;{}[]()|-+ \t\n", "", "\n\n", "/* why */", "\n/* above */\n", "/*", "//", "BPF_X", "999", "u"]


def random_program(rng):
    instructions = []
    source = []
    for _ in range(rng.randint(1, 5)):
        k = rng.choice([0, 8, rng.getrandbits(8), rng.getrandbits(32)])
        instructions.append(
            Instruction(rng.choice([6, rng.choice(CODES)]), rng.choice([0, 0, 17]), rng.randrange(2), k)
        )
        source.append(WrittenAt(1, rng.choice(["", "", "a remark"])))
    return Program(tuple(instructions), source=tuple(source))


def outcome(text, **options):
    warnings = []
    try:
        program = read_program(text, warn=warnings.append, **options)
    except BpfdbgError as error:
        return error.message, error.at
    return program.instructions, program.form, dict(program.labels), program.source, warnings


def the_long_way(text):
    return outcome(text, defines={"UNUSED": "1"})


@pytest.mark.parametrize("format", FORMATS)
def test_a_dump_takes_the_short_cut_to_the_same_program(format, rng):
    for _ in range(50):
        program = random_program(rng)
        text = write_program(program, format)
        assert read_plain_array(SourceText(text)).instructions == program.instructions
        assert outcome(text) == the_long_way(text)


@pytest.mark.parametrize("format", FORMATS)
def test_an_edited_dump_is_read_or_refused_as_it_is_the_long_way(format, rng):
    for _ in range(700):
        text = write_program(random_program(rng), format)
        for _ in range(rng.randint(1, 2)):
            start = rng.randrange(len(text))
            text = text[:start] + rng.choice(SLIPS) + text[start + rng.randrange(2) :]
        assert outcome(text) == the_long_way(text), text


def test_a_define_still_replaces_an_opcode_name():
    text = "struct sock_filter filter[] = { BPF_STMT(BPF_RET | BPF_K, 0) };"
    assert read_program(text, defines={"BPF_K": "0x10"}).instructions == ((0x16, 0, 0, 0),)


def test_the_c_front_end_is_not_imported():
    script = """
import sys
from bpfdbg.classic.forms.reading import read_program
read_program("{ 0x6, 0, 0, 0x00040000 },")
sys.exit("bpfdbg.text.c.parser" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
