"""Images as assembly, by capstone, laid out as bpf_jit_disasm does."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from bpfdbg.ebpf import program
from bpfdbg.ebpf.integers import to_unsigned
from bpfdbg.ebpf.jit.image import X86_64, Image
from bpfdbg.errors import MissingExtraError
from bpfdbg.text.styled import Line

Namer = Callable[[int], str]
"""The symbol at an address, or nothing."""

_CALLS = ("callq", "bl")
_LONG_DECIMAL = re.compile(r"(?<=\$)\d{10,}")
"""capstone writes an immediate in decimal if its top bit is set, though most of those are addresses."""


def require_capstone() -> Any:
    try:
        import capstone
    except ImportError:
        raise MissingExtraError("`disassemble jit`", "capstone", "jit") from None
    return capstone


def listing(images: Sequence[Image], with_opcodes: bool, name_at: Namer = lambda address: "") -> Iterator[Line]:
    for image in images:
        if image.name:
            yield [("label", f"{image.name}:")]
        elif image.address:
            yield [("label", f"{image.address:x} + <x>:")]
        yield from _instructions(image, with_opcodes, name_at)


def _disassembler(processor: str) -> Any:
    capstone = require_capstone()
    if processor == X86_64:
        disassembler = capstone.Cs(capstone.CS_ARCH_X86, capstone.CS_MODE_64)
        disassembler.syntax = capstone.CS_OPT_SYNTAX_ATT
    else:
        arm64 = getattr(capstone, "CS_ARCH_AARCH64", None) or capstone.CS_ARCH_ARM64  # by capstone's version
        disassembler = capstone.Cs(arm64, capstone.CS_MODE_ARM)
    disassembler.skipdata = True
    return disassembler


def _instructions(image: Image, with_opcodes: bool, name_at: Namer) -> Iterator[Line]:
    shown = None
    end = 0
    for offset, size, mnemonic, operands in _disassembler(image.processor).disasm_lite(image.code, 0):
        line = image.lines.get(offset)
        if line and line != shown:
            shown = line
            yield [("comment", f"; {_quoted(line)}")]
        callee = _callee(image, operands, name_at) if mnemonic in _CALLS else ""
        yield _row(offset, mnemonic, _LONG_DECIMAL.sub(lambda digits: hex(int(digits[0])), operands), callee)
        end = offset + size
        if with_opcodes:
            yield [("dim", f"\t{image.code[offset:end].hex(' ')}")]
    if rest := image.code[end:]:
        yield _row(end, ".byte", ", ".join(f"{byte:#04x}" for byte in rest))
        if with_opcodes:
            yield [("dim", f"\t{rest.hex(' ')}")]


def _row(offset: int, mnemonic: str, operands: str, callee: str = "") -> Line:
    gap = " " * max(7 - len(mnemonic), 1) if operands else ""
    remark = f"  ; {callee}" if callee else ""
    return [("", f"{offset:4x}:\t"), ("mnemonic", mnemonic), ("", gap + operands), ("comment", remark)]


def _quoted(line: program.Line) -> str:
    place = f"{line.place}  " if line.file and line.number else ""
    return (place + line.text.strip()).rstrip() or "code of no one line"


def _callee(image: Image, operands: str, name_at: Namer) -> str:
    try:
        target = int(operands.removeprefix("#"), 0)
    except ValueError:  # through a register
        return ""
    return name_at(to_unsigned(image.address + target)) if image.address else ""
