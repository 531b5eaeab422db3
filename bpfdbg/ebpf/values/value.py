"""A typed value, and C's ways of getting from one to another."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from bpfdbg.ebpf.integers import to_signed, to_unsigned
from bpfdbg.ebpf.types import POINTER_SIZE, CMember, CShape, CType, array_of, integer, pointer_to
from bpfdbg.ebpf.values.text import describe
from bpfdbg.ebpf.values.unavailable import UnavailableError
from bpfdbg.errors import BpfdbgError, quoted, suggestion

Read = Callable[[int, int], bytes | None]
"""Gives `size` bytes at an address of the program's memory, or None where the program could not read them."""


def no_memory(address: int, size: int) -> None:
    """The Read of a program that is not running."""


@dataclass(frozen=True)
class Value:
    """It is either `content`, or whatever is at `address` when it is read."""

    type: CType
    content: bytes = b""
    address: int | None = None
    read: Read = no_memory
    name: str = ""
    """As C would name it. Its last word helps to tell addresses from numbers."""
    missing: int = 0
    """A mask of the bits of `content` that the compiler dropped."""
    bits: int = 0
    """The width of a bit-field, whose `content` is already shifted and extended."""
    locate: Callable[[], int] | None = None
    """Finds the address of `content`, for a global, whose address costs more to tell than its bytes."""

    @property
    def width(self) -> int:
        """In bits."""
        return self.bits or 8 * self.type.size

    @property
    def signed(self) -> bool:
        return self.type.plain.signed

    def raw(self) -> bytes:
        if self.address is not None:
            content = self.read(self.address, self.type.size) if self.type.size else b""
            if content is None:
                raise BpfdbgError(f"{self._described()} is at {self.address:#x}, which the program cannot read")
            return content
        if self.missing:
            is_whole = self.missing.bit_count() >= self.width
            raise UnavailableError(self.name, "optimised out" if is_whole else "partly optimised out")
        return self.content

    def number(self) -> int:
        """What C would compute with: a __be16 is not swapped."""
        if not self.type.is_number:
            raise BpfdbgError(f"{self._described()} is not a number", remedy=self._members_remedy(""))
        return int.from_bytes(self.raw(), "little", signed=self.signed)

    def text(self, limit: int | None = None) -> str:
        """`encode` reads it back unless it is cut short with dots: at `limit` characters, or after 512 bytes."""
        text = describe(self)
        return text if limit is None or len(text) <= limit else text[: max(limit - 3, 0)] + "..."

    def member(self, name: str) -> "Value":
        """Both `.` and `->`."""
        is_pointer = self.type.plain.shape is CShape.POINTER
        record = self.dereference() if is_pointer else self
        if name not in record.type.fields:
            problem = f"{self._described()} has no member {quoted(name)}"
            raise BpfdbgError(problem, remedy=record._members_remedy(name))
        path = self.name + ("->" if is_pointer else ".") if self.name else ""
        return record.part(record.type.fields[name], path + name)

    def index(self, index: int) -> "Value":
        plain = self.type.plain
        name = f"{self.name}[{index}]"
        if plain.shape is CShape.POINTER:
            return self._pointee(index, name)
        if plain.shape is not CShape.ARRAY:
            raise BpfdbgError(f"{self._described()} is neither an array nor a pointer")
        is_flexible = not plain.count and self.address is not None
        if index < 0 or (index >= plain.count and not is_flexible):
            raise BpfdbgError(f"{self._described()} has no element {index}")
        return self._slice(plain.target, index * plain.target.size, name)

    def dereference(self) -> "Value":
        if self.type.plain.shape is CShape.ARRAY:
            return self.index(0)
        if self.type.plain.shape is not CShape.POINTER:
            raise BpfdbgError(f"{self._described()} is not a pointer")
        return self._pointee(0, f"*{self.name}")

    def reference(self) -> "Value":
        """C's `&`."""
        address = self.locate() if self.locate else self.address
        if address is None:
            raise BpfdbgError(f"{self._described()} has no address, as it is a bit-field or is not kept in memory")
        content = address.to_bytes(POINTER_SIZE, "little")
        return Value(pointer_to(self.type), content, read=self.read, name=f"&{self.name}")

    def part(self, member: CMember, name: str) -> "Value":
        if not member.bits:
            return self._slice(member.type, member.offset, name)
        shift = member.bit_offset % 8
        if not member.type.is_number or member.bits > 8 * member.type.size:
            raise UnavailableError(name, "described wrongly")
        span = self._slice(integer((shift + member.bits + 7) // 8), member.offset, name)
        mask = (1 << member.bits) - 1
        number = replace(span, missing=0).number() >> shift & mask
        is_signed = member.type.plain.signed
        if is_signed:
            number = to_signed(number, member.bits)
        content = number.to_bytes(member.type.size, "little", signed=is_signed)
        missing = span.missing >> shift & mask
        return Value(member.type, content, read=self.read, name=name, missing=missing, bits=member.bits)

    def _slice(self, kind: CType, offset: int, name: str) -> "Value":
        if self.address is not None:
            return self._in_memory(kind, self.address + offset, name)
        if offset + kind.size > len(self.content):
            raise UnavailableError(name, "outside its object")
        missing = to_unsigned(self.missing >> 8 * offset, 8 * kind.size) if self.missing else 0
        part = Value(kind, self.content[offset : offset + kind.size], read=self.read, name=name, missing=missing)
        locate_whole = self.locate
        return replace(part, locate=lambda: locate_whole() + offset) if locate_whole else part

    def _pointee(self, index: int, name: str) -> "Value":
        target = self.type.plain.target
        if target.plain.shape in (CShape.OPAQUE, CShape.FUNCTION):
            raise BpfdbgError(f"{self._described()} points to nothing with a known layout")
        if not self.number():
            raise BpfdbgError(f"{self.name or 'the pointer'} is NULL")
        return self._in_memory(target, self.number() + index * target.size, name)

    def _in_memory(self, kind: CType, address: int, name: str) -> "Value":
        return Value(kind, address=to_unsigned(address), read=self.read, name=name)

    def _described(self) -> str:
        return f"{self.name} ({self.type})" if self.name else f"a {self.type}"

    def _members_remedy(self, mistyped: str) -> str:
        names = list(self.type.fields)
        if not names:
            return ""
        return suggestion(mistyped, names) or "it has " + ", ".join(names[:20]) + (", ..." if names[20:] else "")


def decoded(content: bytes, kind: CType | None, name: str = "") -> Value:
    """A key, a value or a global."""
    return Value(fitting_type(kind, len(content)), content, name=name)


def fitting_type(kind: CType | None, size: int) -> CType:
    """Without a type of that size, it is a number if it has a number's size, and else bytes."""
    if kind and kind.size == size:
        return kind
    return integer(size) if size in (1, 2, 4, 8) else array_of(integer(1), size)
