"""Reading a program, and running it on a packet, a system call or a capture."""

import os
from collections.abc import Iterable, Mapping
from typing import overload

from bpfdbg import files
from bpfdbg.api.ebpf import EbpfProgram
from bpfdbg.api.state import AnyProgram, source_of, temporary_state
from bpfdbg.api.values import Counts, EbpfVerdict, Expression, Path, Verdict
from bpfdbg.capture import system_calls
from bpfdbg.capture.packet import ETHERNET, Packet
from bpfdbg.capture.reader import Capture
from bpfdbg.capture.views import Unseen
from bpfdbg.classic.forms import reading
from bpfdbg.classic.isa.program import Program
from bpfdbg.debugger import debugger
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.protocols import SourceFile
from bpfdbg.seccomp import architecture_named, host_architecture
from bpfdbg.text.source import MAX_FILE_SIZE


def read_program(
    source: str | bytes | os.PathLike[str],
    *,
    array: str | None = None,
    defines: Mapping[str, int | str] | None = None,
    includes: Iterable[str | os.PathLike[str]] = (),
) -> Program:
    """A classic program in any form. A str or bytes is the program itself; a pathlib.Path names its file."""
    constants = {name: str(value) for name, value in (defines or {}).items()}
    folders = [os.fspath(folder) for folder in includes]
    with temporary_state() as state:
        _refuse_file_name(source)
        if isinstance(source, str | bytes):
            return reading.read_program(source, array=array, defines=constants, includes=folders, warn=state.warn)
        path = os.fspath(source)
        content = files.read_whole(path, MAX_FILE_SIZE)
        name = files.display_name(path)
        return reading.read_program(
            content, file=name, array=array, defines=constants, includes=folders, warn=state.warn
        )


def read_ebpf(
    source: str | bytes | os.PathLike[str],
    *,
    program: str | None = None,
    defines: Mapping[str, int | str] | None = None,
    includes: Iterable[Path] = (),
) -> EbpfProgram:
    """An eBPF object, C source, assembly or raw instructions. `program` picks one of several, by name or section."""
    with temporary_state() as state:
        _refuse_file_name(source)
        reader = state.reader
        reader.defines = {name: str(value) for name, value in (defines or {}).items()}
        reader.includes = [os.fspath(folder) for folder in includes]
        if isinstance(source, os.PathLike):
            return EbpfProgram(reader.from_file(os.fspath(source), program, as_ebpf=True))
        content = source.encode(errors="surrogateescape") if isinstance(source, str) else source
        return EbpfProgram(reader.from_content(SourceFile("", program, content), as_ebpf=True))


def _refuse_file_name(source: object) -> None:
    if isinstance(source, str) and "\n" not in source and os.path.isfile(source):
        raise BpfdbgError("a str is the text of a program, and this one names a file", remedy="pass a pathlib.Path")


@overload
def run(
    program: EbpfProgram,
    packet: bytes,
    *,
    wire_length: int | None = None,
    link: int = ETHERNET,
    dialect: str = "auto",
    attach: str = "auto",
    extensions: Mapping[str, int] | None = None,
) -> EbpfVerdict: ...


@overload
def run(
    program: Program | Expression,
    packet: bytes,
    *,
    wire_length: int | None = None,
    link: int = ETHERNET,
    dialect: str = "auto",
    attach: str = "auto",
    extensions: Mapping[str, int] | None = None,
) -> Verdict: ...


def run(
    program: AnyProgram,
    packet: bytes,
    *,
    wire_length: int | None = None,
    link: int = ETHERNET,
    dialect: str = "auto",
    attach: str = "auto",
    extensions: Mapping[str, int] | None = None,
) -> Verdict:
    """One packet's verdict. `link` is a LINKTYPE number; the other settings are those of `set`.

    An eBPF program's maps keep what the packet did to them.
    """
    wire_length = len(packet) if wire_length is None else wire_length
    if not (0 <= wire_length < 1 << 32 and 0 <= link < 1 << 16):
        raise BpfdbgError("the wire length must fit in 32 bits, and the link type in 16")
    with temporary_state(dialect, attach, extensions) as state:
        state.load_capture(Capture.of([Packet(1, bytes(packet), wire_length, link)], "the packet", state.warn))
        verdict = _verdict(state, program)
        return program.advanced(state, verdict) if isinstance(program, EbpfProgram) else verdict


def run_syscall(program: Program, call: str | int, *arguments: int, arch: str | None = None) -> Verdict:
    """A seccomp filter's verdict on one system call, given by name or number. Nothing is really called."""
    architecture = architecture_named(arch) if arch else host_architecture()
    number = system_calls.call_number(call, architecture) if isinstance(call, str) else call
    with temporary_state() as state:
        packet = system_calls.system_call(architecture, number, arguments)
        state.load_capture(Capture.of([packet], "the call", state.warn), system_calls=True)
        return _verdict(state, program)


def count(
    program: AnyProgram,
    capture: Path,
    *,
    dialect: str = "auto",
    attach: str = "auto",
    extensions: Mapping[str, int] | None = None,
) -> Counts:
    """An eBPF program's maps keep what the packets did to them."""
    with temporary_state(dialect, attach, extensions) as state:
        state.open_capture(os.fspath(capture), one_pass=True)
        state.load_program(source_of(program, state.warn))
        tally = state.run().tally
        if isinstance(program, EbpfProgram):
            program.take_world(state.world())
        return Counts(tally.passes, tally.fails, tally.skipped.total())


def _verdict(state: debugger.Debugger, program: AnyProgram) -> Verdict:
    state.load_program(source_of(program, state.warn))
    trace = state.timeline.trace_of(1)
    if isinstance(trace, Unseen):
        return Verdict(False, None, (), trace.reason)
    return Verdict(trace.passed, trace.result, tuple(trace.path()), state.narrator(trace).deciding_reason())
