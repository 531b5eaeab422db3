"""Things worth telling the user about a combination of program, capture and settings."""

import sys
from collections.abc import Iterator

from bpfdbg.capture import system_calls
from bpfdbg.capture.attach import CALLS, PACKET, AttachPoint
from bpfdbg.capture.packet import (
    ETHERNET,
    KNOWN_LINKS,
    RAW_LINKS,
    SLL,
    SLL2,
    describe_link,
)
from bpfdbg.capture.reader import Capture
from bpfdbg.capture.vantage import Level, Vantage
from bpfdbg.classic.analysis.scratch import garbage_warning
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.isa.dialects import OPENBSD, SECCOMP, Dialect
from bpfdbg.classic.isa.extensions import extension_of, reads_vlan
from bpfdbg.classic.isa.opcodes import JEQ_K, LD_WORD, RET_K
from bpfdbg.classic.isa.program import Program
from bpfdbg.classic.isa.validation import refusal
from bpfdbg.machine.protocols import Remark
from bpfdbg.machine.setup import Setup
from bpfdbg.seccomp import ACTION_MASK, ACTIONS, ARCH_OFFSET, architecture_of

_HOST_ORDER_HEADERS = (117, 189, 220, 239)  # PFLOG, two kinds of Linux USB, NFLOG
_LARGEST_INT = 0x7FFFFFFF
"""It reads as ALLOW, but is a common snap length."""


def on_attaching(setup: Setup, attach: AttachPoint) -> Iterator[str]:
    """Where `auto` has chosen something other than the usual."""
    if setup.settings.attach != "auto" or not attach.vantage.is_on_device:
        return
    if attach is PACKET:
        yield "the program reads a VLAN extension, so it is attached as `packet`, which lifts the tag"
    else:
        yield f"the program is from a rule, so it is attached as `{attach.name}`: byte 0 is the {attach.byte_zero}"


def on_likeness_to_seccomp(setup: Setup, dialect: Dialect, program: Program) -> Iterator[str]:
    if dialect is not SECCOMP and looks_like_seccomp(program):
        how = "`load syscall` or `load syscalls`" if setup.settings.dialect == "auto" else "`set dialect seccomp`"
        yield f"this looks like a seccomp filter, but the dialect is {dialect.name}; use {how}"


def on_running(setup: Setup, filter: ClassicFilter, expression: str | None) -> Iterator[Remark]:
    assert setup.capture
    program = filter.code(setup.interface).program
    yield from map(Remark, on_attaching(setup, filter.attach))
    yield from map(Remark, on_likeness_to_seccomp(setup, filter.dialect, program))
    yield from map(Remark, _on_the_view(setup.capture, filter, setup.settings.attach))
    if expression is not None:
        yield from map(Remark, _on_the_expression(expression, filter, setup.capture.link))
    yield from map(Remark, _on_byte_order(setup.capture))
    if filter.dialect is SECCOMP and setup.system_calls and (first := setup.capture.packet(1)) and first.options:
        from bpfdbg.classic.policies.dependence import doubts

        yield from map(Remark, doubts(program, setup.capture))
    if garbage := garbage_warning(program, filter.dialect):
        yield Remark(garbage, repeats=True)


def _on_the_view(capture: Capture, filter: ClassicFilter, chosen_attach: str) -> Iterator[str]:
    """Where the filter may see other bytes than the user expects."""
    link = capture.link
    attach = filter.attach
    if attach.inputs is CALLS:
        if link not in system_calls.LINKS:
            yield f"{capture.name} holds packets, which seccomp reads as system calls; `load syscall` makes real ones"
        if chosen_attach != "auto":
            yield f"a seccomp filter has no attach point, so `set attach {chosen_attach}` has no effect"
    elif attach.vantage.level is Level.LINK and link in (SLL, SLL2) and _reads_bytes(filter.program(link)):
        yield "a packet socket sees no cooked header, but the device's own, if any; its destination is lost"
    elif attach.vantage.is_on_device and link not in KNOWN_LINKS:
        yield f"bpfdbg cannot look into {describe_link(link)}, so it cannot tell what {attach.name} would see of it"
    if attach.meaning.passing.covers_length and filter.dialect is not OPENBSD:
        yield "a write longer than the result is taken to be refused, as on OpenBSD; `set dialect freebsd` allows it"


def _on_the_expression(expression: str, filter: ClassicFilter, link: int) -> Iterator[str]:
    """Where it was compiled for other bytes than the filter sees."""
    attach = filter.attach
    if attach.vantage.lifts_tag and "vlan" in expression and not reads_vlan(filter.program(link)):
        yield f"`vlan` is compiled as for a file here, and cannot see the tag that Linux takes out at `{attach.name}`"
    if attach.vantage.level is Level.LINK and filter.dialect.extensions:
        if link in (SLL, SLL2):
            yield "the expression is compiled for the first packet's device, and may misread those of other kinds"
    elif not _starts_as_captured(attach.vantage, link):
        yield f"the expression is compiled for {describe_link(link)}, not for what `{attach.name}` sees at byte 0"


def _on_byte_order(capture: Capture) -> Iterator[str]:
    is_foreign = (capture.layout.order == "<") != (sys.byteorder == "little")
    if is_foreign and capture.link in _HOST_ORDER_HEADERS:
        yield f"libpcap would swap some header fields of {capture.name} to this machine's order; bpfdbg does not"


def _starts_as_captured(vantage: Vantage, link: int) -> bool:
    if link in RAW_LINKS:
        return vantage.level in (Level.CAPTURED, Level.LINK, Level.NETWORK, Level.IP)
    if vantage.level is Level.LINK:
        return link == ETHERNET or link not in KNOWN_LINKS
    return vantage.is_as_captured


def _reads_bytes(program: Program) -> bool:
    return any(each.op and each.op.size and not extension_of(each) for each in program.instructions)


def looks_like_seccomp(program: Program) -> bool:
    """Valid for seccomp, and it names an architecture or returns an action that is no plausible snap length."""
    return (_returns_an_action(program) or _names_an_architecture(program)) and refusal(program, SECCOMP) is None


def _returns_an_action(program: Program) -> bool:
    for code, _, _, k in program.instructions:
        if code != RET_K:
            continue
        is_high_action = k & ACTION_MASK in ACTIONS and k >> 20 in (0x7FC, 0x7FF)
        if is_high_action and k != _LARGEST_INT:
            return True
    return False


def _names_an_architecture(program: Program) -> bool:
    loads_it = any(each.code == LD_WORD and each.k == ARCH_OFFSET for each in program.instructions)
    compared = (each.k for each in program.instructions if each.code == JEQ_K)
    return loads_it and any(k >> 30 and architecture_of(k) for k in compared)
