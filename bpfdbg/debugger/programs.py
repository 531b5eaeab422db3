"""Reading a program from a file or from text, for whichever machine it is written."""

import os
import re

from bpfdbg import files
from bpfdbg.classic import sources
from bpfdbg.classic.forms.reading import NoProgramError, starts_like_expression
from bpfdbg.ebpf.objects import detection
from bpfdbg.errors import BpfdbgError, Warn, ignore
from bpfdbg.machine.protocols import Source, SourceFile
from bpfdbg.text.source import MAX_FILE_SIZE, decode

NOTHING: Source = sources.EMPTY
"""Stands in while no program is loaded."""

_LOOKS_LIKE_EBPF = r"\bBPF_(?:MOV64|EXIT_INSN|ALU64)|\b[rw]\d = (?:[rw]\d|\*\(|-?\d)"
_EBPF_EXIT = bytes([0x95, 0, 0, 0, 0, 0, 0, 0])


class ProgramReader:
    """`as_ebpf` is for `load ebpf`. Otherwise the content tells the machine, and classic BPF has the first try."""

    def __init__(self, warn: Warn) -> None:
        self.defines: dict[str, str] = {}
        self.includes: list[str] = []
        """Folders for #include."""
        self._warn = warn

    def from_file(self, path: str, part: str | None, as_ebpf: bool = False) -> Source:
        def limit_for(start: bytes) -> int:
            return detection.MAX_FILE_SIZE if as_ebpf or detection.is_object(start) else MAX_FILE_SIZE

        return self.from_content(SourceFile(path, part, files.read_whole(path, limit_for)), as_ebpf)

    def from_content(self, file: SourceFile, as_ebpf: bool) -> Source:
        if as_ebpf or detection.is_object(file.content) or _is_ebpf_source(file.content):
            return self._ebpf(file)
        try:
            return sources.from_file(file, self.defines, self.includes, self._warn)
        except BpfdbgError:
            if file.content.endswith(_EBPF_EXIT) or re.search(_LOOKS_LIKE_EBPF, decode(file.content)):
                return self._ebpf(file)
            raise

    def from_text(self, text: str, as_ebpf: bool = False) -> Source:
        if as_ebpf or detection.is_ebpf_source(text):
            return self._ebpf(text)
        try:
            return sources.from_text(text, self.defines, self.includes, self._warn)
        except BpfdbgError:
            if re.search(_LOOKS_LIKE_EBPF, text):
                return self._ebpf(text)
            raise

    def _ebpf(self, content: SourceFile | str) -> Source:
        from bpfdbg.ebpf.debugging.loading import load
        from bpfdbg.text.c.macros import is_source_text

        macros = {name: value for name, value in self.defines.items() if not is_source_text(name)}
        return load(content, macros, self.includes, self._warn)


def _is_ebpf_source(content: bytes) -> bool:
    text = decode(content)
    return "\0" not in text and detection.is_ebpf_source(text)


def is_compiled(content: bytes) -> bool:
    return detection.is_object(content)


def reads_as_expression(text: str) -> bool:
    """One of tcpdump's, by its first word. libpcap is not asked, since it may look names up."""
    return starts_like_expression(text)


def reads_as_program(text: str) -> bool:
    """One with a mistake in it counts too. Nothing is compiled."""
    if detection.is_ebpf_source(text):
        return True
    try:
        ProgramReader(ignore).from_text(text)
    except BpfdbgError as error:
        return not isinstance(error, NoProgramError)
    return True


def split_location(location: str) -> tuple[str, str | None]:
    """FILE:NAME, FILE:LINE or FILE:SECTION picks one program of a file, unless a file has that whole name."""
    path, _, part = location.rpartition(":")
    if re.fullmatch(r"[\w./?-]+", part) and os.path.exists(path) and not os.path.exists(location):
        return path, part
    return location, None


def edited_path(file: SourceFile) -> str | None:
    """Of the file or one of its headers, if that now holds something else."""
    return next((path for path, content in ((file.path, file.content), *file.headers) if _differs(path, content)), None)


def _differs(path: str, content: bytes) -> bool:
    """A file that is gone, or was a pipe, cannot be read again anyway."""
    if path == files.STANDARD_INPUT or files.identity(path) is None:
        return False
    try:
        if not content:
            return os.path.getsize(path) > 0
        with files.open_input(path) as opened:
            return opened.read(len(content) + 1) != content
    except (BpfdbgError, OSError):
        return False
