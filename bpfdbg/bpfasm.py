"""The bpfasm command: an assembler with the input, output and -c flag of the kernel's bpf_asm."""

import argparse
import os
import sys
from collections.abc import Sequence

from bpfdbg import files
from bpfdbg.classic.forms.assembly import assemble
from bpfdbg.classic.forms.writing import bytecode, initialisers
from bpfdbg.classic.isa.program import Program
from bpfdbg.errors import BpfdbgError
from bpfdbg.render.failures import failure
from bpfdbg.text import styled
from bpfdbg.text.cleanup import plain
from bpfdbg.text.source import MAX_FILE_SIZE, SourceText, as_text
from bpfdbg.version import VERSION

_MAX_INSTRUCTIONS = 4096


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="bpfasm", description="Assemble classic BPF into bytecode.")
    parser.add_argument("file", metavar="FILE", nargs="?", default="-", help="the source; by default, standard input")
    parser.add_argument("-c", action="store_true", help="print C initialisers")
    parser.add_argument("--version", action="version", version=f"bpfasm {VERSION}")
    options = parser.parse_args(arguments)
    try:
        program = _assemble_file(options.file)
        sys.stdout.write(initialisers(program) if options.c else bytecode(program))
        sys.stdout.flush()
    except BpfdbgError as error:
        print(*map(styled.plain, failure(error, "bpfasm", styled.Screen())), sep="\n", file=sys.stderr)
        return 1
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would flush again as it exits
        if isinstance(error, BrokenPipeError):
            return 0
        print(f"bpfasm: cannot write the program: {error.strerror}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _assemble_file(path: str) -> Program:
    name = files.display_name(path)
    text = as_text(files.read_whole(path, MAX_FILE_SIZE), name)
    program = assemble(SourceText(plain(text), name, text), lambda note: print(f"bpfasm: {note}", file=sys.stderr))
    if len(program.instructions) > _MAX_INSTRUCTIONS:
        raise BpfdbgError(f"{name} has {len(program.instructions)} instructions, but Linux takes {_MAX_INSTRUCTIONS}")
    return program
