"""The least BTF that tells the kernel of a program's functions and lines.

Linux wants it for callbacks, and for packet loads and tail calls inside functions. It says where the JIT put the code
of each line that it was told of.
"""

import re
import struct
from typing import NamedTuple

from bpfdbg.ebpf.forms.disassembly import disassemble
from bpfdbg.ebpf.instructions import starts
from bpfdbg.ebpf.program import Entry, Line, Program

FUNCTION_RECORD = struct.Struct("<II")
"""struct bpf_func_info: the first slot, and the type."""
LINE_RECORD = struct.Struct("<IIII")
"""struct bpf_line_info: the slot, the file's name, the text, and the number above the column."""
COLUMN_BITS = 10

_HEADER = struct.Struct("<HBBIIIII")
_MAGIC = 0xEB9F
_TYPE = struct.Struct("<III")
_INTEGER, _FUNCTION, _PROTOTYPE = 1 << 24, 12 << 24, 13 << 24
_SIGNED_32_BITS = struct.pack("<I", 1 << 24 | 32)
_INT_ID, _PROTOTYPE_ID, _FIRST_FUNCTION_ID = 1, 2, 3
_LONGEST_TEXT = 200
_LONGEST_NAME = 100
_NOT_IN_C = re.compile(r"^(?![A-Za-z_])|\W", re.ASCII)
"""Linux wants a function's name to be an identifier."""


class Metadata(NamedTuple):
    btf: bytes
    functions: bytes
    lines: bytes


def metadata(program: Program, entry: Entry, with_lines: bool) -> Metadata:
    """Every function is static, and returns an int. An instruction without a source line stands for itself."""
    strings = bytearray(1)

    def string(text: str) -> int:
        offset = len(strings)
        strings.extend(text[:_LONGEST_TEXT].replace("\0", " ").encode(errors="replace") + b"\0")
        return offset

    types = _TYPE.pack(string("int"), _INTEGER, 4) + _SIGNED_32_BITS + _TYPE.pack(0, _PROTOTYPE, _INT_ID)
    own = [function for function in program.functions if entry.start <= function.start < entry.end]
    functions = b""
    for type_id, function in enumerate(own, _FIRST_FUNCTION_ID):
        identifier = _NOT_IN_C.sub("_", function.name[:_LONGEST_NAME])
        types += _TYPE.pack(string(identifier), _FUNCTION, _PROTOTYPE_ID)
        functions += FUNCTION_RECORD.pack(function.start - entry.start, type_id)
    lines = bytearray()
    slots = starts(program.instructions[entry.start : entry.end]) if with_lines else ()
    for slot in slots:
        pc = entry.start + slot
        line = program.lines.get(pc) or Line("", 0, text=f"{pc}: {disassemble(program, pc)}")
        number = (line.number << COLUMN_BITS) & 0xFFFFFFFF
        lines += LINE_RECORD.pack(slot, string(line.file), string(line.text), number)
    header = _HEADER.pack(_MAGIC, 1, 0, _HEADER.size, 0, len(types), len(types), len(strings))
    return Metadata(header + types + strings, functions, bytes(lines))
