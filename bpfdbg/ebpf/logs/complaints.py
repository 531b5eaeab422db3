"""The kernel's messages, in the wordings of Linux 4.4 to 6.x, and what explains each.

A message with one meaning has its explanation here, as a format string over what its pattern captures.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from bpfdbg.ebpf.logs import packets, pointers, ranges, structure
from bpfdbg.ebpf.logs.facts import Facts
from bpfdbg.ebpf.logs.tracing import LogTrace
from bpfdbg.ebpf.logs.wording import Diagnosis
from bpfdbg.ebpf.verifier.findings import Cause

Explain = Callable[[LogTrace, Facts], Diagnosis]


class Complaint(NamedTuple):
    pattern: re.Pattern[str]
    explain: Explain
    is_sequel: bool = False
    """The kernel prints it after another message, which says more."""


def _row(pattern: str, explain: Explain, *, is_sequel: bool = False) -> Complaint:
    """In a pattern, <name> captures a number, and R<> the number of a register."""
    pattern = pattern.replace("R<>", "R(?P<register>[0-9]{1,2})")
    pattern = re.sub(r"(?<!P)<(\w+)>", r"(?P<\1>-?[0-9]{1,20})", pattern)
    return Complaint(re.compile(pattern), explain, is_sequel)


def _plain(pattern: str, cause: Cause, message: str, remedy: str = "", *, is_sequel: bool = False) -> Complaint:
    def explain(trace: LogTrace, facts: Facts) -> Diagnosis:
        return Diagnosis(cause, message.format_map(facts), remedy, pc=facts.number("pc") if facts["pc"] else None)

    return _row(pattern, explain, is_sequel=is_sequel)


_MEMORY = (
    _row(
        r"invalid access to packet, off=<offset> size=<size>, R<>\(id=<id>,off=-?[0-9]+,r=<proven>\)",
        packets.outside_packet,
    ),
    _row(r"R<> offset is outside of the packet|invalid access to packet", packets.only_the_sequel, is_sequel=True),
    _row(
        r"invalid access to (?P<object>map value|map key|memory), \w+_size=<room> off=<offset> size=<size>",
        ranges.outside_value,
    ),
    _plain(
        r"R<> m(?:in|ax) value is outside of the (?:allowed memory|array) range",
        Cause.MAP_VALUE_RANGE,
        "the offset in r{register} may leave a map's value; paste the rows above this one to see by how much",
        is_sequel=True,
    ),
    _row(r"R<> min value is negative, either use unsigned index", ranges.wild_offset),
    _row(r"R<> unbounded memory access, make sure", ranges.wild_offset),
    _row(r"math between (?P<kind>\w+) pointer and (?:register with unbounded|<value> is not)", ranges.wild_sum),
    _row(r"value <value> makes (?P<kind>\w+) pointer be out of bounds", ranges.wild_sum),
    _row(r"\b(?P<kind>pkt|fp|map_value|ctx) pointer offset <value> is not allowed", ranges.wild_sum),
    _row(r"cannot add integer value with [0-9]+ upper zero bits to (?P<kind>ptr_to_packet)", ranges.wild_sum),
    _row(r"R<> min value is negative, either use unsigned or", ranges.negative_length),
    _row(r"R<> unbounded memory access, use", ranges.unbounded_length),
    _row(r"(?:R<> )?invalid zero-sized read", ranges.zero_length),
    _row(r"R<> is not a known constant", ranges.variable_length),
    _row(
        r"invalid (?:indirect )?(?:read from|access to) stack (?:R<> )?off <offset>\+<index> size <size>",
        ranges.unwritten_stack,
    ),
    _row(
        r"invalid (?:stack(?: type)?|(?:indirect )?(?:access to|read from|write to) stack) "
        r"(?:R<> )?off=<offset> (?:access_)?size=<size>",
        ranges.outside_stack,
    ),
    _row(r"invalid (?:unbounded )?variable.offset[a-z ]{0,30} stack(?: R<>)?", ranges.variable_stack),
    _row(r"(?:R<> (?:unbounded )?(?:indirect )?)?variable (?:offset )?stack (?:access|read)", ranges.variable_stack),
    _plain(
        r"invalid (?:indirect )?read from stack (?:R<> )?var_off",
        Cause.UNINITIALISED,
        "this reads the stack with a variable index, and not all that it may reach was written",
    ),
    _plain(
        r"combined stack size of <calls> calls is <size>",
        Cause.STACK_RANGE,
        "{calls} nested functions need {size} bytes of stack together, and there are 512",
        "move large variables to a per-CPU array",
    ),
    _plain(
        r"tail_calls are not allowed when call stack of previous frames is <size> bytes",
        Cause.STACK_RANGE,
        "the callers of a function with a tail call use {size} bytes of stack, and must use under 256",
        "move variables to a per-CPU array",
    ),
    _plain(
        r"misaligned (?P<what>(?:\w+ )?access) off \S.{0,80}? size <size>",
        Cause.MISALIGNED,
        "this {what} of {size} bytes is at an offset that is not a multiple of {size}",
    ),
    _plain(
        r"Unknown alignment", Cause.MISALIGNED, "this machine needs aligned accesses, and a variable offset hides that"
    ),
)

_POINTERS = (
    _row(r"R<> invalid mem access '(?P<kind>\w+)'", pointers.wrong_kind),
    _row(r"R<> type=(?P<kind>\w+) expected=(?P<expected>\w+(?:, \w+)*)", pointers.wrong_kind),
    _row(r"R<> pointer arithmetic on (?P<kind>\w+) prohibited", pointers.forbidden_arithmetic),
    _row(
        r"R<> (?:32-bit pointer arithmetic|pointer arithmetic with \S+ operator|bitwise operator \S+ on pointer"
        r"|pointer \S+ pointer|subtraction from stack pointer) prohibited",
        pointers.forbidden_arithmetic,
    ),
    _row(r"R<> tried to subtract pointer from scalar", pointers.forbidden_arithmetic),
    _row(r"R<> !read_ok", pointers.unwritten_register),
    _plain(
        r"R<> (?:pointer (?:arithmetic|comparison) prohibited|leaks addr|partial copy of pointer)",
        Cause.NOT_A_POINTER,
        "r{register} is a pointer that is used as a number, which only a privileged program may do",
        "load it as root, or with CAP_BPF and CAP_PERFMON; or keep pointers out of results, maps and comparisons",
    ),
    _plain(
        r"dereference of modified ctx ptr|variable ctx access",
        Cause.NOT_A_POINTER,
        "this goes through a pointer into the context; the verifier allows only the context itself with a fixed offset",
        'read the member into a variable, and keep the compiler from merging reads: `asm volatile("" : "+r"(value));`',
    ),
    _plain(
        r"invalid size of register (?:spill|fill)|corrupted spill memory",
        Cause.NOT_A_POINTER,
        "a pointer goes to the stack or comes back from it in fewer than 8 bytes",
    ),
    _plain(
        r"at the time of BPF_LD_ABS\|IND R6 != pointer to skb",
        Cause.NOT_A_POINTER,
        "this kind of packet load needs the context in r6",
        "begin with `r6 = r1`",
    ),
    _plain(
        r"addition of negative constant to packet pointer",
        Cause.OTHER,
        "a kernel before 4.14 lets a pointer into the packet go only forwards",
        "work the pointer out from `data` with offsets that are not negative",
    ),
)

_PROGRAM = (
    _row(
        r"(?:unknown func|invalid func|program of this type cannot use helper) (?:\w+#)?<number>",
        structure.missing_helper,
    ),
    _row(r"invalid bpf_context access off=<offset> size=<size>", structure.missing_field),
    _plain(
        r"R<> invalid (?:xdp_)?sock(?:_common)? access off=<offset> size=<size>",
        Cause.NOT_OFFERED,
        "this kind of socket has no member of size {size} at offset {offset}",
        "read one whole member; its type, protocol, mark and priority need `bpf_sk_fullsock`",
    ),
    _plain(
        r"cannot call GPL.(?:restricted|only) function",
        Cause.NOT_OFFERED,
        "this helper is only for programs under a licence that is compatible with the GPL",
        'if yours is, say so: `char LICENSE[] SEC("license") = "GPL";`',
    ),
    _plain(
        r"cannot write into packet", Cause.NOT_OFFERED, "this type of program may read the packet, but not write it"
    ),
    _plain(
        r"helper access to the packet is not allowed",
        Cause.NOT_OFFERED,
        "this helper takes no pointer into the packet",
        "copy the bytes to the stack, and pass that",
    ),
    _plain(
        r"BPF_LD_\S+ instructions not allowed for this program type",
        Cause.NOT_OFFERED,
        "`load_byte`, `load_half` and `load_word` need a socket buffer, which this type of program lacks",
        "read through `ctx->data`",
    ),
    _plain(
        r"calling kernel function (?P<name>\w+) is not allowed",
        Cause.NOT_OFFERED,
        "this type of program may not call {name}",
    ),
    _row(r"infinite loop detected at insn <pc>", structure.endless_loop),
    _row(r"back-edge from insn <pc> to <target>", structure.any_loop),
    _row(r"BPF program is too large\. Proc+essed <count> insn", structure.too_complex),
    _row(r"The sequence of <count> jumps is too complex", structure.too_complex),
    _plain(r"BPF program is too complex", Cause.TOO_COMPLEX, "one path passes too many undecided branches"),
    _plain(
        r"the call stack of <frames> frames is too deep",
        Cause.TOO_COMPLEX,
        "calls are nested {frames} deep, and the limit is 8",
        "make some functions `__always_inline`, and do not recurse",
    ),
    _plain(r"unreachable insn <pc>", Cause.BAD_FLOW, "no path leads to instruction {pc}"),
    _plain(
        r"jump out of range from insn <pc> to <target>",
        Cause.BAD_FLOW,
        "instruction {pc} leads to {target}, outside its function",
    ),
    _plain(r"jump into the middle of ldimm64", Cause.BAD_FLOW, "a jump lands inside a wide load"),
    _plain(r"call to invalid destination", Cause.BAD_FLOW, "a call leads outside the program"),
    _plain(
        r"last insn is not an exit or jmp",
        Cause.BAD_FLOW,
        "a function does not end in `exit` or a jump; a compiler leaves that after undefined behaviour or a panic",
    ),
    _plain(
        r"fd <descriptor> is not pointing to valid bpf_map",
        Cause.BAD_MAP,
        "the program names descriptor {descriptor} as a map, and it is none",
        "create the map first, and load the program with a loader that puts its descriptor in",
    ),
    _row(r"cannot pass map_type <type> into func (?P<helper>\w+)", structure.wrong_map),
    _plain(
        r"read from map forbidden",
        Cause.BAD_MAP,
        "this reads a map that the program may only write",
        "drop `BPF_F_WRONLY_PROG`",
    ),
    _plain(
        r"write into map forbidden",
        Cause.BAD_MAP,
        "this writes to a map or a global that is read-only",
        "write to a copy, or drop the `const`",
    ),
    _row(r"Unreleased reference id=[0-9]+,? alloc_insn=<made>", structure.leaked),
    _plain(
        r"At (?:program|callback) (?:exit|return) the register R0 (?P<rest>.*)",
        Cause.OTHER,
        "this type of program may return only certain values: the result {rest}",
        "return one of those constants on every path",
    ),
    _plain(
        r"(?P<words>unknown opcode [0-9a-f]+|BPF_\w+ uses reserved fields|invalid BPF_\w+ (?:mode|insn|opcode))",
        Cause.OTHER,
        "this kernel does not know an instruction ({words})",
        "compile with a lower `-mcpu`, and use a loader that handles the object's calls and globals",
    ),
)

_COMPLAINTS = (*_MEMORY, *_POINTERS, *_PROGRAM)
_ANY = re.compile("|".join(re.sub(r"\(\?P<\w+>", "(?:", row.pattern.pattern) for row in _COMPLAINTS))
"""All the patterns in one, without their groups, since every row of a log is searched."""


def find_complaint(row: str) -> int | None:
    """Where in the row one of the kernel's messages starts."""
    found = _ANY.search(row)
    return found.start() if found else None


def read_complaint(text: str, next_row: str) -> tuple[Complaint, Facts]:
    """The text starts where `find_complaint` said."""
    return next((row, Facts(found, next_row)) for row in _COMPLAINTS if (found := row.pattern.match(text)))
