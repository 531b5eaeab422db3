"""Comparing bpfdbg's verdicts with the kernel's. What a socket pair cannot judge is unchecked, never agreeing."""

import contextlib
import errno
import os
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import Unseen
from bpfdbg.classic.engine import kernel
from bpfdbg.classic.engine.loads import locate
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.isa.dialects import LINUX, SECCOMP
from bpfdbg.classic.isa.extensions import LINK_BASE, NETWORK_BASE, extension_of
from bpfdbg.classic.isa.opcodes import WORD, Operand
from bpfdbg.classic.isa.program import Instruction, Program
from bpfdbg.classic.isa.validation import refusal

MAX_LISTED = 100
_LINEAR_LIMIT = 16_064
"""A longer datagram is stored in pages, where the netlink extensions give 0."""


class Mismatch(NamedTuple):
    packet: int
    ours: int | None
    """Bytes kept; None for a drop."""
    kernel: int | None


class Verification:
    def __init__(self) -> None:
        self.checked = 0
        self.mismatches = 0
        self.listed: list[Mismatch] = []
        self.unchecked: Counter[str] = Counter()


def verify(traces: Iterable[tuple[Packet, ClassicTrace | Unseen]]) -> Verification:
    found = Verification()
    with contextlib.ExitStack() as sockets:
        pairs: dict[tuple[Instruction, ...], kernel.SocketPair | str] = {}  # an expression has code for each interface
        for _, trace in traces:
            if isinstance(trace, Unseen):
                found.unchecked[f"never reaches the filter: {trace.reason}"] += 1
                continue
            code = trace.program.instructions
            if code not in pairs:
                try:
                    pairs[code] = sockets.enter_context(kernel.SocketPair(trace.program))
                except OSError as error:
                    pairs[code] = _why_not_attached(trace.program, error)
            pair = _beyond_a_socket_pair(trace) or pairs[code]
            if isinstance(pair, str):
                found.unchecked[pair] += 1
            else:
                _compare(trace, pair, found)
    return found


def _compare(trace: ClassicTrace, pair: kernel.SocketPair, found: Verification) -> None:
    try:
        theirs = pair.kept(trace.view.data)
    except OSError as error:
        found.unchecked[f"the socket pair cannot carry it: {error.strerror}"] += 1
        return
    ours = min(trace.result, trace.view.length) if trace.result else None
    found.checked += 1
    if ours != theirs:
        found.mismatches += 1
        if len(found.listed) < MAX_LISTED:
            found.listed.append(Mismatch(trace.view.packet.number, ours, theirs))


def _why_not_attached(program: Program, error: OSError) -> str:
    if why := refusal(program, LINUX):
        return f"Linux refuses the program: {why.rule}"
    if error.errno == errno.ENOMEM:
        return "the translated program is larger than net.core.optmem_max"
    return f"the kernel would not attach the program: {error.strerror}"


def _beyond_a_socket_pair(trace: ClassicTrace) -> str:
    view = trace.view
    if len(view.data) != view.length:
        return "the captured length is not the wire length"
    for step, state in enumerate(trace.history):
        instruction = trace.instruction(step)
        if extension := extension_of(instruction):
            searches = extension.name in ("nla", "nlan") and view.length <= _LINEAR_LIMIT
            if extension.name in trace.environment.fixed or not (searches or extension.name == "xor_x"):
                return f"the program reads {extension.name}, which a socket pair cannot supply"
        elif (op := instruction.op) and op.size:
            index = state.x if op.operand is Operand.INDEXED else 0
            offset = (instruction.k + index) & WORD
            # There the network header is at byte 0, and there is no link header.
            there = offset - NETWORK_BASE if offset >= NETWORK_BASE else None
            if offset >= LINK_BASE and locate(view, offset, LINUX) != there:
                return "the program reads relative to a header that a socket pair does not have"
    return ""


class Admission(NamedTuple):
    ours: bool
    kernel: bool
    detail: str


def verify_admission(program: Program) -> Admission:
    """For seccomp, only whether the filter can be installed. No system call of the user's is ever made."""
    code = kernel.seccomp_errno(program)
    detail = os.strerror(code) if code else ""
    return Admission(ours=refusal(program, SECCOMP) is None, kernel=code == 0, detail=detail)
