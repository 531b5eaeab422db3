"""Commands that load a program or packets."""

import os
import re
from typing import TYPE_CHECKING

from bpfdbg import files
from bpfdbg.capture import system_calls
from bpfdbg.capture.packet import RAW, Packet
from bpfdbg.capture.reader import Capture
from bpfdbg.commands import arguments, status
from bpfdbg.commands.arguments import FILE, TCPDUMP_EXPRESSION, TEXT_OR_FILE
from bpfdbg.commands.registry import CommandArgument, Group, command
from bpfdbg.debugger.debugger import CAPTURE_ROLE, Debugger
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.protocols import Code, Source
from bpfdbg.text.source import MAX_FILE_SIZE
from bpfdbg.text.styled import Answer

if TYPE_CHECKING:
    from bpfdbg.text.hexdump import HexDump


def loaded_program(debugger: Debugger, code: Code) -> Answer:
    for doubt in debugger.loaded_source().doubts(debugger.setup):
        debugger.notes.add_once(doubt)
    fields = {"instructions": code.size, "form": code.form, "machine": debugger.loaded_source().machine}
    return Answer(fields=fields, confirmation=lambda: status.describe_program(debugger))


def loaded_packets(debugger: Debugger) -> Answer:
    return Answer(confirmation=lambda: status.describe_capture(debugger))


@command("load bpf", Group.LOADING, TEXT_OR_FILE, example="load bpf pcaps/dns.bpf")
def load_bpf(debugger: Debugger, text: str) -> Answer:
    """Load a program, in whatever form it is.

    Classic BPF may be bytecode, assembly, a listing, initialisers, C source, strace output or a raw array, with the
    prompts and quoting that it was pasted with. eBPF may be an object, or C with `SEC(...)`, which clang compiles.
    `FILE:NAME` picks one array, program or section. `load bpf <<END` takes the lines up to END. Breakpoints are
    cleared.
    """
    return _load(debugger, text, as_ebpf=False)


@command("load ebpf", Group.LOADING, TEXT_OR_FILE, example="load ebpf r0 = 2; exit")
def load_ebpf(debugger: Debugger, text: str) -> Answer:
    """Load eBPF instructions that are not in an object.

    They may be raw bytes, an array of BPF_* macros, or assembly as LLVM, llvm-objdump, `bpftool prog dump xlated` and
    the verifier's log print it.
    """
    return _load(debugger, text, as_ebpf=True)


def _load(debugger: Debugger, text: str, as_ebpf: bool) -> Answer:
    is_one_word_program = as_ebpf and re.fullmatch(r"(?:[0-9a-fA-F]{16})+|exit", text) and not os.path.exists(text)
    if not is_one_word_program and (location := arguments.program_file(text)):
        return loaded_program(debugger, debugger.load_file(location, as_ebpf))
    return loaded_program(debugger, debugger.load_program(arguments.typed_program(debugger, text, as_ebpf)))


@command("load expr", Group.LOADING, TCPDUMP_EXPRESSION, example="load expr udp port 53")
def load_expr(debugger: Debugger, source: Source) -> Answer:
    """Compile a tcpdump expression with libpcap.

    It is compiled as `tcpdump -r` would for the capture, and again whenever the link type changes. At a Linux socket
    it is compiled as for a live capture. `-O` turns the optimiser off. A host name is looked up, which may ask DNS.
    """
    return loaded_program(debugger, debugger.load_program(source))


@command("load pcap", Group.LOADING, FILE, example="load pcap pcaps/office.pcap")
def load_pcap(debugger: Debugger, path: str) -> Answer:
    """Load a pcap or pcapng capture.

    It may be compressed with gzip, bzip2, xz or zstd, and may be a named pipe, or `-` for standard input.
    """
    debugger.open_capture(path)
    return loaded_packets(debugger)


@command(
    "load hex",
    Group.LOADING,
    TEXT_OR_FILE,
    example="load hex ffffffffffff 020000000001 0806 0001 0800 0604 0001",
)
def load_hex(debugger: Debugger, text: str) -> Answer:
    """Load packets from a hex dump.

    It may be bare hex, base64, what Python, Go or Rust print for bytes, or from `tcpdump -xx`, xxd, `hexdump -C` or
    Wireshark. Unless `set link` says otherwise, a packet is Ethernet, or raw IP if it starts with a true IP header, as
    in a `tcpdump -x` dump.
    """
    from bpfdbg.text.hexdump import read_hex

    path = _dump_file(text)
    name = files.display_name(path)
    if path:
        dump = read_hex(debugger.read_input(path, MAX_FILE_SIZE), file=name, warn=debugger.warn)
    else:
        dump = read_hex(text if _is_string(text) else arguments.unquoted(text), warn=debugger.warn)
    packets = []
    for number, (data, is_bare) in enumerate(zip(dump.packets, _which_are_bare(debugger, dump), strict=True), 1):
        link = RAW if is_bare else debugger.settings.assumed_link
        packets.append(Packet(number, data, len(data), link))
    debugger.load_capture(Capture.of(packets, name or "hex dump", debugger.warn))
    debugger.claims.claim(CAPTURE_ROLE, path)
    return loaded_packets(debugger)


def _is_string(text: str) -> bool:
    """Bytes with escapes, as a language prints them. Their quotes are their own."""
    return bool(re.match(r"""b?["'].*\\[x0-7]|\\x""", text))


def _dump_file(text: str) -> str:
    """The file that the text names, whether or not it exists; nothing if it is the dump itself."""
    from bpfdbg.text.printedbytes import read_base64

    if existing := arguments.existing_path(text):
        return existing
    is_bytes = _is_string(text) or re.fullmatch(r"[0-9a-fA-Fx:. -]+", text) or read_base64(text)
    return arguments.path(text) if arguments.looks_like_path(text) and not is_bytes else ""


def _which_are_bare(debugger: Debugger, dump: "HexDump") -> list[bool]:
    """For each packet, whether it starts with its IP header."""
    from bpfdbg.text.framing import bare_ip_packets

    if debugger.settings.link is not None:
        return [False] * len(dump.packets)
    if dump.lacks_link_header:
        debugger.warn("this dump has no link header, as from `tcpdump -x`, so it is taken as raw IP; `-xx` keeps it")
        return [True] * len(dump.packets)
    return bare_ip_packets(dump.packets, debugger.warn)


@command("load witness", Group.LOADING)
def load_witness(debugger: Debugger) -> Answer:
    """Load the last packet found by `solve`, `diff` or `check`.

    The extension values that it needs come with it.
    """
    if debugger.witness is None:
        raise BpfdbgError("there is no witness", remedy="`solve`, `diff` and `check` find them")
    packet, extensions = debugger.witness
    capture = Capture.of([packet], "witness", debugger.warn)
    debugger.load_capture(capture, system_calls.holds_system_calls(capture))
    debugger.environment.implied = extensions
    return loaded_packets(debugger)


@command(
    "define",
    Group.LOADING,
    CommandArgument("NAME"),
    CommandArgument("VALUE", takes_rest=True),
    example="define DNS_PORT 53",
)
def define(debugger: Debugger, name: str, value: str) -> Answer:
    """Give a constant to C source and to expressions.

    It acts like the C compiler's -D, on programs loaded from now on. `define NAME undefined` decides an #ifdef as
    false. NAME may also be a value that the code has only when it runs, as the source writes it: `cfg->port`,
    `mac[0]`, `self.length`.
    """
    from bpfdbg.text.expression import check_define, whole_define

    name, value = whole_define(name, value)
    check_define(name, value)
    debugger.reader.defines[name] = value
    return Answer()


@command("reload", Group.LOADING)
def reload(debugger: Debugger) -> Answer:
    """Read the program's file again, keeping breakpoints.

    A breakpoint follows its label, its line or its instruction, and maps are filled as they were.
    The position goes to the start of the current packet.
    After a load that failed, it tries that file again.
    """
    return loaded_program(debugger, debugger.reload())
