"""Things worth telling the user about a combination of program, capture and settings."""

import sys
from collections.abc import Iterator

from bpfdbg.capture import views
from bpfdbg.capture.packet import KNOWN_LINKS, SECCOMP_BIG, SECCOMP_LITTLE, SLL, SLL2, describe_link
from bpfdbg.capture.reader import Capture
from bpfdbg.engine.filter import Filter
from bpfdbg.isa.dialects import SECCOMP
from bpfdbg.isa.extensions import extension_of
from bpfdbg.isa.program import Program
from bpfdbg.isa.seccomp import ACTION_MASK, ACTIONS, ARCH_OFFSET, architecture_of
from bpfdbg.isa.validation import refusal

_HOST_ORDER_HEADERS = (117, 189, 220, 239)  # PFLOG, two kinds of Linux USB, NFLOG


def view_remarks(capture: Capture, filter: Filter, chosen_attach: str) -> Iterator[str]:
    """Where the filter may see other bytes than the user expects."""
    link, attach = capture.link, filter.attach
    if filter.dialect.system_calls:
        if link not in (SECCOMP_LITTLE, SECCOMP_BIG):
            yield f"{capture.name} holds packets, which seccomp reads as system calls; `load syscall` makes real ones"
        if chosen_attach != "auto":
            yield f"a seccomp filter has no attach point, so `set attach {chosen_attach}` has no effect"
    elif attach.view is views.from_link_header and link in (SLL, SLL2) and _reads_bytes(filter.programs(link)):
        yield "a packet socket sees the Ethernet header, which is rebuilt from the cooked one without its destination"
    elif attach.view is not views.as_captured and link not in KNOWN_LINKS:
        yield f"bpfdbg cannot look into {describe_link(link)}, so it cannot tell what {attach.name} would see of it"
    if link in _HOST_ORDER_HEADERS and (capture.layout.order == "<") != (sys.byteorder == "little"):
        yield f"libpcap would swap some header fields of {capture.name} to this machine's order; bpfdbg does not"


def _reads_bytes(program: Program) -> bool:
    return any(each.op and each.op.size and not extension_of(each) for each in program.instructions)


def looks_like_seccomp(program: Program) -> bool:
    """Valid for seccomp, and it names an architecture or returns an action that is no plausible snap length."""
    returned = {each.k for each in program.instructions if each.code == 0x06}
    actions = any(k & ACTION_MASK in ACTIONS and k >> 20 in (0x7FC, 0x7FF) for k in returned - {0x7FFFFFFF})
    loads_arch = any((each.code, each.k) == (0x20, ARCH_OFFSET) for each in program.instructions)
    names_one = loads_arch and any(
        each.code == 0x15 and each.k >> 30 and architecture_of(each.k) for each in program.instructions
    )
    return (actions or names_one) and refusal(program, SECCOMP) is None
