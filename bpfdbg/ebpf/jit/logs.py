"""Finds the last image in a kernel log, which has them while net.core.bpf_jit_enable is 2.

Whatever stands before the kernel's own words is passed over: time stamps, levels, a journal's prefix, quoting.
"""

import re
from typing import NamedTuple

from bpfdbg.ebpf.jit.image import ARM64, X86_64, Image
from bpfdbg.errors import BpfdbgError, Warn

_RECORD = re.compile(
    r"flen=(?P<slots>\d{1,9})[ \t]+proglen=(?P<size>\d{1,9})[ \t]+pass=(?P<passes>\d{1,9})[ \t]+"
    r"image=[ \t]*+(?P<address>\S+)(?:[ \t]+from=(?P<task>.{1,40}?)[ \t]+pid=(?P<pid>\d{1,9}))?"
    r"|JIT code:[ \t]+(?P<position>[0-9a-fA-F]{8,16}):(?P<digits>(?:[ \t][0-9a-fA-F]{2}\b){1,16})"
)
_PROLOGUE_SIZE = 64
_X86_FRAME = bytes.fromhex("55 4889e5")  # push %rbp; mov %rsp, %rbp
_X86_RETURN = b"\xc3"
_ARM64_FRAME = bytes.fromhex("fd7bbfa9")  # stp x29, x30, [sp, #-16]!


class LoggedImage(NamedTuple):
    image: Image
    detail: str
    """What its header says of it."""


class _Dump(NamedTuple):
    header: re.Match[str] | None
    rows: list[tuple[int, bytes]]
    """Each with its offset, or in the oldest kernels its address."""


def last_image(text: str, name: str, warn: Warn) -> LoggedImage:
    dump = _last_dump(text)
    if dump is None:
        raise BpfdbgError(
            f"{name} has no image from the JIT compiler",
            remedy="the kernel logs them while net.core.bpf_jit_enable is 2; without a file, none of that is needed",
        )
    header = dump.header
    address = int(header["address"], 16) if header and re.fullmatch("[0-9a-fA-F]{8,16}", header["address"]) else None
    if not dump.rows:
        raise BpfdbgError(f"the last image in {name} is cut off after its `flen=` line")
    code = _joined(dump.rows, address)
    if not code:
        remedy = "give the log from its `flen=` line"
        raise BpfdbgError(f"the last image in {name} lacks its first bytes", remedy=remedy)
    if header is None:
        warn("the image's `flen=` line is missing, so nothing tells whether this is all of it")
    elif len(code) < int(header["size"]):
        warn(f"the image is cut short: the log has only the first {len(code):,} of its {int(header['size']):,} bytes")
    else:
        code = code[: int(header["size"])]
    return LoggedImage(Image(code, _processor(code, name), address or None), _detail(header))


def _last_dump(text: str) -> _Dump | None:
    dump = None
    for record in _RECORD.finditer(text):
        if record["size"]:
            dump = _Dump(record, [])
            continue
        position = int(record["position"], 16)
        if dump is None or (dump.rows and position <= dump.rows[-1][0]):  # the next image's header was lost
            dump = _Dump(None, [])
        dump.rows.append((position, bytes.fromhex(record["digits"])))
    return dump


def _joined(rows: list[tuple[int, bytes]], address: int | None) -> bytes:
    """From the start of the image up to the first gap."""
    start = address if address and rows[0][0] >= address else 0
    code = bytearray()
    for position, content in rows:
        if position != start + len(code):
            break
        code += content
    return bytes(code)


def _processor(code: bytes, name: str) -> str:
    """The log does not tell, but an image begins by making a stack frame, or in an old kernel at least returns."""
    prologue = code[:_PROLOGUE_SIZE]
    if _X86_FRAME in prologue:
        return X86_64
    if any(prologue.startswith(_ARM64_FRAME, offset) for offset in range(0, len(prologue), 4)):
        return ARM64
    if code.endswith(_X86_RETURN):
        return X86_64
    raise BpfdbgError(f"the last image in {name} does not begin as one for x86-64 or arm64 does, and no other is read")


def _detail(header: re.Match[str] | None) -> str:
    if header is None:
        return ""
    origin = f" for {header['task']}, pid {header['pid']}" if header["task"] else ""
    return f" (pass:{header['passes']}, flen:{header['slots']}){origin}"
