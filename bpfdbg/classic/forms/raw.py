"""Programs as arrays of 8-byte instructions, as a kernel takes them and libseccomp exports them."""

import struct

from bpfdbg.classic.forms.fields import TOO_LONG, NoProgramError
from bpfdbg.classic.isa.opcodes import OPS, Effect
from bpfdbg.classic.isa.program import MAX_INSTRUCTIONS, Instruction, Program
from bpfdbg.errors import BpfdbgError, Warn
from bpfdbg.text.magic import is_capture, is_compressed

_SIZE = 8
_ORDERS = {"little-endian": "<", "big-endian": ">"}
_EBPF_EXIT = b"\x95" + bytes(7)
_FOR_EBPF = "`load ebpf` reads eBPF"


def refuse_other_files(content: bytes, file: str) -> None:
    """Name the kinds of file that are given in place of a filter by mistake."""
    if is_capture(content):
        raise BpfdbgError(f"{file} is a capture, not a filter", remedy="use `load pcap`")
    if is_compressed(content):
        raise BpfdbgError(f"{file} is compressed", remedy="unpack it, or use `load pcap` if it is a capture")
    if content.startswith(b"\x7fELF"):
        raise BpfdbgError(f"{file} is an ELF file, such as an eBPF object or an executable", remedy=_FOR_EBPF)
    if content.endswith(_EBPF_EXIT):
        raise BpfdbgError(f"{file} is an eBPF program", remedy=_FOR_EBPF)


def read_raw(content: bytes, file: str, warn: Warn) -> Program:
    """The byte order is the one that gives more defined opcodes."""
    whole = content[: min(len(content) // _SIZE, MAX_INSTRUCTIONS) * _SIZE]
    defined = {name: _defined_opcodes(whole, mark) for name, mark in _ORDERS.items()}
    order = max(defined, key=defined.__getitem__)
    instructions = tuple(map(Instruction._make, struct.iter_unpack(f"{_ORDERS[order]}HBBI", whole)))
    last = instructions[-1].op if instructions else None
    ends_with_return = last is not None and last.effect is Effect.RETURN
    mostly_defined = 2 * defined[order] > len(instructions)
    if not mostly_defined and not ends_with_return:
        problem = f"{file} holds NUL bytes, so it is not text, yet it is no array of BPF instructions either"
        raise NoProgramError(problem)
    if len(content) > MAX_INSTRUCTIONS * _SIZE:
        raise BpfdbgError(f"{file}: {TOO_LONG}")
    if len(content) % _SIZE:
        raise BpfdbgError(f"{file} ends inside an instruction: its {len(content)} bytes are no multiple of {_SIZE}")
    if len(set(defined.values())) == 1:
        warn(f"the opcodes in {file} do not show its byte order; it was read as {order}")
    return Program(instructions, f"raw {order} instructions")


def _defined_opcodes(content: bytes, order_mark: str) -> int:
    halves = struct.unpack(f"{order_mark}{len(content) // 2}H", content)
    codes = halves[:: _SIZE // 2]
    return sum(map(OPS.__contains__, codes))


def write_raw(program: Program) -> bytes:
    """In this machine's byte order, ready for its kernel."""
    return b"".join(struct.pack("=HBBI", *instruction) for instruction in program.instructions)
