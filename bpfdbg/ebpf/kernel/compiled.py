"""What this kernel's JIT makes of a program. The kernel is only asked, and none of its settings is changed."""

import contextlib
import ctypes
import platform
import struct
from collections.abc import Iterator

from bpfdbg.ebpf.jit.image import ARM64, X86_64, Image
from bpfdbg.ebpf.kernel.installation import Installation, installed
from bpfdbg.ebpf.kernel.loads import Order
from bpfdbg.ebpf.kernel.metadata import COLUMN_BITS, FUNCTION_RECORD, LINE_RECORD
from bpfdbg.ebpf.kernel.syscall import BpfCommand, Buffer, bpf, buffer
from bpfdbg.ebpf.objects.btf import Btf
from bpfdbg.ebpf.objects.elf import string_at
from bpfdbg.ebpf.program import Line
from bpfdbg.errors import BpfdbgError, Warn

_PROCESSORS = {"x86_64": X86_64, "aarch64": ARM64}
_ADDRESS, _SIZE = struct.Struct("Q"), struct.Struct("I")

# Of struct bpf_prog_info.
_INFO_SIZE = 184
_BTF_ID = 128
_RECORD_SIZES = {132: FUNCTION_RECORD.size, 172: LINE_RECORD.size, 176: _ADDRESS.size}
"""The sizes that the caller must state, by their offsets."""
_LISTS = {
    "code": (16, 24, 1),
    "addresses": (104, 112, _ADDRESS.size),
    "sizes": (108, 120, _SIZE.size),
    "functions": (144, 136, FUNCTION_RECORD.size),
    "lines": (148, 152, LINE_RECORD.size),
    "line addresses": (168, 160, _ADDRESS.size),
}
"""The offsets of each list's length and of its address, and the size of an item."""


def compiled(order: Order, warn: Warn) -> list[Image]:
    """One image for each of the program's functions."""
    with installed("disassemble jit", order, warn) as kernel:
        return kernel.ask(_images)


def kernel_symbols() -> dict[int, str]:
    """Empty if they are hidden."""
    symbols: dict[int, str] = {}
    with contextlib.suppress(OSError), open("/proc/kallsyms", errors="replace") as rows:
        for address, _, name, *_ in map(str.split, rows):
            symbols.setdefault(int(address, 16), name)
    symbols.pop(0, None)
    return symbols


def _images(installation: Installation) -> list[Image]:
    if platform.machine() not in _PROCESSORS:
        raise BpfdbgError(f"only code for x86-64 and arm64 is disassembled, and this is {platform.machine()}")
    lists, btf = _described(installation.descriptor)
    code = lists["code"]
    if not any(code):
        raise BpfdbgError(
            "this kernel shows no machine code for the program",
            remedy="that takes net.core.bpf_jit_enable of 1 or 2, CAP_SYSLOG, and kernel.kptr_restrict below 2",
        )
    sizes = _numbers(_SIZE, lists["sizes"]) or [len(code)]
    addresses = _numbers(_ADDRESS, lists["addresses"]) or [0] * len(sizes)
    names = [btf.name_of(type_id) for _, type_id in FUNCTION_RECORD.iter_unpack(lists["functions"])]
    lines = dict(zip(_numbers(_ADDRESS, lists["line addresses"]), _lines(lists["lines"], btf), strict=False))
    images = []
    for index, (address, size) in enumerate(zip(addresses, sizes, strict=True)):
        own = {start - address: line for start, line in lines.items() if address and 0 <= start - address < size}
        name = names[index] if index < len(names) else ""
        images.append(Image(code[:size], _PROCESSORS[platform.machine()], address or None, name, own))
        code = code[size:]
    return images


def _numbers(layout: struct.Struct, content: bytes) -> list[int]:
    return [number for (number,) in layout.iter_unpack(content)]


def _lines(records: bytes, btf: Btf) -> Iterator[Line]:
    for _, file, text, place in LINE_RECORD.iter_unpack(records):
        yield Line(string_at(btf.strings, file), place >> COLUMN_BITS, text=string_at(btf.strings, text))


def _ask(descriptor: int, info: Buffer) -> Buffer:
    bpf(BpfCommand.GET_INFO, "IIQ", descriptor, len(info), info)
    return info


def _described(program: int) -> tuple[dict[str, bytes], Btf]:
    """The first answer has the lengths of the lists, and the second fills them in."""
    lengths = _ask(program, buffer(_INFO_SIZE))
    info = buffer(_INFO_SIZE)
    rooms = {}
    for name, (length_at, address_at, item_size) in _LISTS.items():
        (length,) = _SIZE.unpack_from(lengths, length_at)
        rooms[name] = buffer(length * item_size)
        _SIZE.pack_into(info, length_at, length)
        _ADDRESS.pack_into(info, address_at, ctypes.addressof(rooms[name]))
    for offset, size in _RECORD_SIZES.items():
        _SIZE.pack_into(info, offset, size)
    _ask(program, info)
    (btf_id,) = _SIZE.unpack_from(info, _BTF_ID)
    return {name: room.raw for name, room in rooms.items()}, _btf(btf_id)


def _btf(identifier: int) -> Btf:
    if not identifier:
        return Btf()
    descriptor = bpf(BpfCommand.OPEN_BTF, "I", identifier)
    layout = struct.Struct("QII")  # struct bpf_btf_info: the content, its size and its id
    _, size, _ = layout.unpack(_ask(descriptor, buffer(layout.size)))
    content = buffer(size)
    _ask(descriptor, buffer(layout.pack(ctypes.addressof(content), size, 0)))
    return Btf(content.raw)
