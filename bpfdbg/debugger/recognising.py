"""What a file holds, to tell someone who has given it to the wrong command. Nothing is compiled."""

from enum import Enum

from bpfdbg import files
from bpfdbg.capture.reader import is_capture
from bpfdbg.debugger.programs import ProgramReader, is_compiled, reads_as_program
from bpfdbg.errors import BpfdbgError, ignore
from bpfdbg.seccomp.logs.reading import is_surely_a_log
from bpfdbg.text.hexdump import read_hex
from bpfdbg.text.source import MAX_FILE_SIZE, as_text


class Holding(Enum):
    """Each value is the command that loads such a file."""

    CAPTURE = "load pcap"
    PROGRAM = "load bpf"
    LOG = "load syscalls"
    HEX_DUMP = "load hex"


def holding_of(path: str) -> Holding | None:
    """None for anything else, and for a pipe, which reading would use up."""
    if files.identity(path) is None:
        return None
    if is_capture(path):
        return Holding.CAPTURE
    try:
        with files.open_input(path) as file:
            content = file.read(MAX_FILE_SIZE)
        if is_compiled(content):
            return Holding.PROGRAM
        text = as_text(content, path)
    except (BpfdbgError, OSError):
        return None
    if is_surely_a_log(text):
        return Holding.LOG
    if is_hex_dump(text) and not _is_sound_program(text):  # rows of numbers can read as either
        return Holding.HEX_DUMP
    return Holding.PROGRAM if reads_as_program(text) else None


def _is_sound_program(text: str) -> bool:
    try:
        ProgramReader(ignore).from_text(text)
    except BpfdbgError:
        return False
    return True


def is_hex_dump(text: str) -> bool:
    try:
        read_hex(text)
    except BpfdbgError:
        return False
    return True
