"""The subset of printf that bpf_printk and bpf_snprintf take."""

import re
from collections.abc import Sequence

from bpfdbg.ebpf.engine.memory import Memory
from bpfdbg.ebpf.integers import to_signed, to_unsigned

_PIECE = re.compile(
    r"""(?P<literal>[^%]+) | %(?P<percent>%) |
    %(?P<flags>[-+0 ]*)(?P<width>[1-9][0-9]*)?
    (?: (?P<number>l{0,2}[diuxX]) | (?P<character>c) | (?P<string>(?:p[ku])?s)(?![A-Za-z0-9])
      | p(?P<address>[iI][46])[A-Za-z0-9]* | (?P<pointer>p)(?:(?P<style>[KxsSB])[A-Za-z0-9]*)?(?![A-Za-z0-9]) )""",
    re.VERBOSE,
)
_PRINTABLE = re.compile(rb"[\t-\r -~\x80-\xff]*")
_MAX_STRING = 511
_MAX_WIDTH = 1 << 16


def formatted(memory: Memory, template: bytes, arguments: Sequence[int]) -> bytes | None:
    """None where the kernel refuses the template, which must have its NUL."""
    template, terminator, _ = template.partition(b"\0")
    if not terminator or not _PRINTABLE.fullmatch(template):
        return None
    source = template.decode("latin-1")
    waiting = list(arguments)
    text = ""
    position = 0
    while position < len(source):
        piece = _PIECE.match(source, position)
        if piece is None:
            return None
        if plain := piece["literal"] or piece["percent"]:
            text += plain
        elif waiting:
            text += _converted(memory, piece, waiting.pop(0))
        else:
            return None
        position = piece.end()
    return text.encode("latin-1")


def conversions_in(template: bytes) -> int | None:
    """How many arguments it takes; None where the kernel refuses it."""
    template = template.partition(b"\0")[0]
    if not _PRINTABLE.fullmatch(template):
        return None
    pieces = list(_PIECE.finditer(template.decode("latin-1")))
    if sum(len(piece[0]) for piece in pieces) < len(template):
        return None
    return sum(1 for piece in pieces if piece["flags"] is not None)


def _converted(memory: Memory, piece: re.Match[str], value: int) -> str:
    if piece["address"]:
        return _address(memory, piece["address"], value)
    flags = piece["flags"]
    width = min(int((piece["width"] or "0")[:9]), _MAX_WIDTH)
    if piece["character"]:
        text = chr(value & 0xFF)
    elif piece["string"]:
        text = (memory.peek_string(value, _MAX_STRING) or b"").decode("latin-1")
    elif piece["pointer"]:
        memory.host.say("printed pointers are bpfdbg's own; the kernel has others, and hashes or names most")
        is_symbol = piece["style"] in ("s", "S", "B")
        digits = 1 if width else 16
        text = f"{value:#x}" if is_symbol else f"{value:0{digits}x}"
    else:
        text = _number(piece["number"], flags, value)
        if "0" in flags and "-" not in flags:
            sign = text[0] if text[0] in "+- " else ""
            text = sign + text[len(sign) :].rjust(width - len(sign), "0")
    return text.ljust(width) if "-" in flags else text.rjust(width)


def _number(conversion: str, flags: str, value: int) -> str:
    bits = 64 if conversion[0] == "l" else 32
    value = to_unsigned(value, bits)
    if conversion[-1] in "xX":
        return format(value, conversion[-1])
    if conversion[-1] == "u":
        return str(value)
    sign = "+" if "+" in flags else " " if " " in flags else ""
    return format(to_signed(value, bits), sign)


def _address(memory: Memory, conversion: str, pointer: int) -> str:
    size = 4 if conversion[-1] == "4" else 16
    address = memory.peek(pointer, size) or bytes(size)
    if size == 4:
        return ".".join(f"{byte}" if conversion == "I4" else f"{byte:03}" for byte in address)
    return address.hex(":", 2) if conversion == "I6" else address.hex()
