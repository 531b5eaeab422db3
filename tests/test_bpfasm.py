"""The bpfasm command, run as a process."""

import os
import subprocess
import sys

import pytest

COMMAND = [sys.executable, "-c", "import sys, bpfdbg.bpfasm; sys.exit(bpfdbg.bpfasm.main())"]
ARP = "ldh [12]\njne #0x806, drop\nret #-1\ndrop: ret #0\n"


def bpfasm(*arguments, source=""):
    done = subprocess.run([*COMMAND, *arguments], input=source, capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


def test_bytecode_from_standard_input():
    assert bpfasm(source=ARP) == (0, "4,40 0 0 12,21 0 1 2054,6 0 0 4294967295,6 0 0 0,\n", "")


def test_c_from_a_file(tmp_path):
    (tmp_path / "drop").write_text("ld #0\r\nret a\r\n", encoding="utf-16")
    assert bpfasm("-c", tmp_path / "drop") == (0, "{ 0000,  0,  0, 0000000000 },\n{ 0x16,  0,  0, 0000000000 },\n", "")


def test_an_error_has_a_caret():
    assert bpfasm(source="ldh [12]\n\tja nowhere\n") == (
        1,
        "",
        "bpfasm: standard input:2:5: the label 'nowhere' is not defined\n     ja nowhere\n        ^\n",
    )


@pytest.mark.parametrize(("source", "mention"), [("", "no instructions"), ("neg\n" * 4097, "4096")], ids=["0", "4097"])
def test_programs_of_a_size_that_linux_refuses(source, mention):
    status, output, error = bpfasm(source=source)
    assert (status, output) == (1, "")
    assert mention in error


def test_a_missing_file():
    assert bpfasm("none") == (1, "", "bpfasm: cannot read 'none': no such file or directory\n")


def test_a_closed_pipe_is_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(COMMAND, input=ARP.encode(), stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")
