"""Facts about seccomp, with no filter and no packet in them. The most used are exported here.

data            struct seccomp_data, which a filter reads. Start here
actions         what a filter's result means
architectures   AUDIT_ARCH values, and each architecture's system calls
retired_calls   the calls that only Linux's headers still have
signatures      the arguments of each call
constants       the names of their values
logs            calls as strace and the audit log report them
"""

from bpfdbg.seccomp.actions import ACTION_MASK, ACTIONS, ERRNOS, PASSING_ACTIONS, action_name
from bpfdbg.seccomp.architectures import (
    ARCHITECTURES,
    X32,
    X32_BIT,
    X86_64,
    Architecture,
    architecture_for,
    architecture_named,
    architecture_of,
    host_architecture,
    is_call_anywhere,
)
from bpfdbg.seccomp.data import ARCH_OFFSET, ARGUMENTS_OFFSET, DATA_SIZE, NR_OFFSET, ByteOrder, word_name

__all__ = [
    "ACTIONS",
    "ACTION_MASK",
    "ARCHITECTURES",
    "ARCH_OFFSET",
    "ARGUMENTS_OFFSET",
    "DATA_SIZE",
    "ERRNOS",
    "NR_OFFSET",
    "PASSING_ACTIONS",
    "X32",
    "X32_BIT",
    "X86_64",
    "Architecture",
    "ByteOrder",
    "action_name",
    "architecture_for",
    "architecture_named",
    "architecture_of",
    "host_architecture",
    "is_call_anywhere",
    "word_name",
]
