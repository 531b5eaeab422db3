"""From the arguments that strace prints to the six registers that a filter sees, which are not always in that order."""

import re
from typing import NamedTuple

from bpfdbg.seccomp.architectures import Architecture
from bpfdbg.seccomp.data import MAX_ARGUMENTS
from bpfdbg.seccomp.logs.arguments import ArgumentReader
from bpfdbg.seccomp.logs.calls import NONE_TOLD
from bpfdbg.seccomp.signatures import clone_arguments

_TOKEN = re.compile(
    r"""(?x)
      (?P<aside>
          /\* .*? (?:\*/|$)
        | (?<=\w) < [\w/-]++ :\[ .*? \]> (?:\(deleted\))?                   # the socket or pipe behind a descriptor
        | (?<=\w) < (?!<) [^<>]*+ (?:<[^<>]*+>)? > (?:\(deleted\))?         # or its file, or a process's name
      )
    | " (?:[^"\\]++|\\.)*+ "?
    | << | [^"<>/,(){}\[\]]++ | .
    """
)
_LABEL = re.compile(r"\s*([a-z_]+)=(.*)", re.DOTALL)
_PAGE = 4096
_FIRST_IN_TWO_REGISTERS = {
    **dict.fromkeys(("_llseek", "fadvise64", "fadvise64_64", "arm_fadvise64_64", "ftruncate64", "truncate64"), 1),
    **dict.fromkeys(("readahead", "sync_file_range", "sync_file_range2"), 1),
    **dict.fromkeys(("fallocate", "fanotify_mark"), 2),
    **dict.fromkeys(("pread64", "pwrite64", "preadv", "pwritev", "preadv2", "pwritev2"), 3),
    "lookup_dcookie": 0,
}
"""Where registers have 32 bits, strace prints two of them as one number from this argument on."""
_ARGUMENTS_IN_MEMORY = {("i386", "mmap"), ("i386", "select"), ("s390", "mmap"), ("s390", "mmap2"), ("s390x", "mmap")}


class Printed(NamedTuple):
    texts: list[str]
    closed: bool
    """The bracket after the last argument is there."""


def split_arguments(text: str) -> Printed:
    """The text starts after the call's opening bracket. Comments, and what -y adds to a descriptor, are dropped."""
    texts = [""]
    depth = 0
    for token in _TOKEN.finditer(text):
        word = token[0]
        if word == ")" and depth == 0:
            return Printed(texts, closed=True)
        if word == "," and depth == 0:
            texts.append("")
        elif not token["aside"]:
            texts[-1] += word
        if word in ("(", "[", "{"):
            depth += 1
        elif word in (")", "]", "}"):
            depth -= 1
    return Printed(texts, closed=False)


def in_registers(
    call: str, texts: list[str], architecture: Architecture, reader: ArgumentReader
) -> tuple[int | None, ...]:
    if (architecture.name, call) in _ARGUMENTS_IN_MEMORY and len(texts) > 1:
        return NONE_TOLD
    labelled = {found[1]: found[2] for found in map(_LABEL.match, texts) if found}
    if call == "clone" and labelled:
        texts = [labelled.get(name, "") for name in clone_arguments(architecture)]
    if architecture.register_bits == 32:
        texts = texts[: _FIRST_IN_TWO_REGISTERS.get(call)]
    elif call in ("preadv2", "pwritev2") and len(texts) == 5 and architecture.name != "x32":
        texts = [*texts[:4], "", texts[4]]  # the offset's high half has a register, although nothing needs it
    values = [reader.value(text, architecture) for text in texts[:MAX_ARGUMENTS]]
    values += [None] * (MAX_ARGUMENTS - len(values))
    if call == "mmap2" and values[5]:
        values[5] //= _PAGE
    return tuple(values)
