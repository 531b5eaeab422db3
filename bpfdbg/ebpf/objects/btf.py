"""BTF, the compact type information in an object's .BTF section.

The section is split into records at once. A record becomes a `CType` when it is asked for, so a damaged type harms
only what uses it.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

from bpfdbg.ebpf.objects.elf import ObjectError, string_at
from bpfdbg.ebpf.types import MAX_NESTING, UNREADABLE, VOID, CMember, CShape, CType, array_of, pointer_to, typedef

MAGIC = b"\x9f\xeb\x01"
MAX_TYPES = 1 << 20

_HEADER = struct.Struct("<4xIIIII")
_RECORD = struct.Struct("<IHxBI")
_KIND_BITS, _FLAG = 0x1F, 0x80
_SIGNED, _BOOLEAN = 1, 4
_GLOBAL_LINKAGE = 1


class BtfKind(IntEnum):
    INT = 1
    PTR = 2
    ARRAY = 3
    STRUCT = 4
    UNION = 5
    ENUM = 6
    FWD = 7
    TYPEDEF = 8
    VOLATILE = 9
    CONST = 10
    RESTRICT = 11
    FUNC = 12
    FUNC_PROTO = 13
    VAR = 14
    DATASEC = 15
    FLOAT = 16
    DECL_TAG = 17
    TYPE_TAG = 18
    ENUM64 = 19


_FIXED_TAILS = {BtfKind.INT: 4, BtfKind.ARRAY: 12, BtfKind.VAR: 4, BtfKind.DECL_TAG: 4}
_ITEM_SIZES = {
    BtfKind.STRUCT: 12,
    BtfKind.UNION: 12,
    BtfKind.ENUM: 8,
    BtfKind.FUNC_PROTO: 8,
    BtfKind.DATASEC: 12,
    BtfKind.ENUM64: 12,
}
_TRANSPARENT = (BtfKind.VOLATILE, BtfKind.CONST, BtfKind.RESTRICT, BtfKind.TYPE_TAG, BtfKind.FUNC, BtfKind.VAR)


class BtfRecord(NamedTuple):
    kind: BtfKind
    name: str
    flag: bool
    """A struct may have bit-fields, an enum is signed, or a forward declaration is of a union."""
    items: int
    """How many items the tail holds; for a function, its linkage."""
    size_or_type: int
    tail: bytes


class Btf:
    """With no content, it stands for an object that has no BTF, and knows nothing."""

    def __init__(self, content: bytes | None = None) -> None:
        self.strings = b""
        self._records: dict[int, BtfRecord] = {}
        self._types = {0: VOID}
        self._numbers: dict[tuple[BtfKind, str], int] = {}
        if content is not None:
            self._split(content)

    def __bool__(self) -> bool:
        return bool(self._records)

    def struct(self, name: str) -> CType | None:
        return self._named(BtfKind.STRUCT, name)

    def function(self, name: str) -> CType | None:
        return self._named(BtfKind.FUNC, name)

    def variable(self, name: str) -> CType | None:
        return self._named(BtfKind.VAR, name)

    def name_of(self, number: int) -> str:
        return self._records[number].name if number in self._records else ""

    def is_global_function(self, name: str) -> bool:
        number = self._numbers.get((BtfKind.FUNC, name))
        return number is not None and self._records[number].items == _GLOBAL_LINKAGE

    def names_in(self, section: str) -> list[str]:
        """The variables and functions that are declared to be in a section, which need not exist, as .kconfig."""
        number = self._numbers.get((BtfKind.DATASEC, section))
        if number is None:
            return []
        members = [member for member, _, _ in struct.iter_unpack("<III", self._records[number].tail)]
        return [self._records[member].name for member in members if member in self._records]

    def tags(self) -> list[tuple[str, str]]:
        """The name of each declaration that has a btf_decl_tag, and the tag."""
        return [
            (self._records[record.size_or_type].name, record.name)
            for record in self._records.values()
            if record.kind is BtfKind.DECL_TAG and record.size_or_type in self._records
        ]

    def _split(self, content: bytes) -> None:
        if len(content) < _HEADER.size or not content.startswith(MAGIC):
            raise ObjectError("its .BTF section does not start as BTF does")
        header_size, types_at, types_size, strings_at, strings_size = _HEADER.unpack_from(content)
        body = content[header_size:]
        if max(types_at + types_size, strings_at + strings_size) > len(body):
            raise ObjectError("its .BTF section is shorter than its header says")
        self.strings = body[strings_at : strings_at + strings_size]
        types = body[types_at : types_at + types_size]
        offset = 0
        while offset < len(types):
            number = len(self._records) + 1
            if number > MAX_TYPES:
                raise ObjectError(f"its BTF has more than the limit of {MAX_TYPES:,} types")
            record = self._record_at(types, offset, number)
            self._records[number] = record
            self._numbers.setdefault((record.kind, record.name), number)
            offset += _RECORD.size + len(record.tail)

    def _record_at(self, types: bytes, offset: int, number: int) -> BtfRecord:
        start = offset + _RECORD.size
        if start > len(types):
            raise ObjectError(f"BTF type {number} is cut short")
        name, items, info, size_or_type = _RECORD.unpack_from(types, offset)
        kind_number = info & _KIND_BITS
        if not BtfKind.INT <= kind_number <= BtfKind.ENUM64:
            raise ObjectError(f"BTF type {number} is of the unknown kind {kind_number}")
        kind = BtfKind(kind_number)
        end = start + _FIXED_TAILS.get(kind, 0) + items * _ITEM_SIZES.get(kind, 0)
        if end > len(types):
            raise ObjectError(f"BTF type {number} is cut short")
        return BtfRecord(kind, string_at(self.strings, name), bool(info & _FLAG), items, size_or_type, types[start:end])

    def _named(self, kind: BtfKind, name: str) -> CType | None:
        number = self._numbers.get((kind, name))
        found = UNREADABLE if number is None else self._whole(number)
        return None if found is UNREADABLE else found

    def _whole(self, number: int) -> CType:
        try:
            return self._type(number, 0)
        except ObjectError:
            self._types[number] = UNREADABLE
            return UNREADABLE

    def _type(self, number: int, depth: int) -> CType:
        if number not in self._types:
            if number not in self._records or depth > MAX_NESTING:
                raise ObjectError(f"BTF type {number} is missing, or contains itself")
            self._types[number] = self._build(self._records[number], depth + 1)
        found = self._types[number]
        if found is UNREADABLE or found.nesting > MAX_NESTING:
            raise ObjectError(f"BTF type {number} is unreadable")
        return found

    def _build(self, record: BtfRecord, depth: int) -> CType:
        match record.kind:
            case BtfKind.INT:
                encoding = record.tail[3]
                shape = CShape.BOOLEAN if encoding & _BOOLEAN else CShape.INTEGER
                return CType(shape, record.name, _number_size(record), bool(encoding & _SIGNED))
            case BtfKind.FLOAT:
                return CType(CShape.FLOAT, record.name, _number_size(record))
            case BtfKind.PTR:
                return pointer_to(lambda: self._whole(record.size_or_type))
            case BtfKind.ARRAY:
                element, _, count = struct.unpack("<III", record.tail)
                return array_of(self._type(element, depth), count)
            case BtfKind.STRUCT | BtfKind.UNION:
                shape = CShape.STRUCT if record.kind is BtfKind.STRUCT else CShape.UNION
                return CType(shape, record.name, record.size_or_type, members=self._members(record, depth))
            case BtfKind.ENUM | BtfKind.ENUM64:
                return self._enum(record)
            case BtfKind.FWD:
                return CType(CShape.OPAQUE, f"{'union' if record.flag else 'struct'} {record.name}")
            case BtfKind.TYPEDEF:
                return typedef(record.name, self._type(record.size_or_type, depth))
            case BtfKind.FUNC_PROTO:
                parameters = tuple(
                    CMember(string_at(self.strings, name), self._type(number, depth))
                    for name, number in struct.iter_unpack("<II", record.tail)
                )
                return CType(CShape.FUNCTION, refers_to=self._type(record.size_or_type, depth), members=parameters)
            case kind if kind in _TRANSPARENT:
                return self._type(record.size_or_type, depth)
        raise ObjectError(f"a BTF {record.kind.name} is used as a type")

    def _members(self, record: BtfRecord, depth: int) -> tuple[CMember, ...]:
        members = []
        for name, number, place in struct.iter_unpack("<III", record.tail):
            bits, bit_offset = divmod(place, 1 << 24) if record.flag else (0, place)
            members.append(CMember(string_at(self.strings, name), self._type(number, depth), bit_offset, bits))
        return tuple(members)

    def _enum(self, record: BtfRecord) -> CType:
        layout = "<Ii" if record.kind is BtfKind.ENUM else "<Iq"
        rows = struct.iter_unpack(layout if record.flag else layout.upper(), record.tail)
        enumerators = {string_at(self.strings, name): value for name, value in rows}
        return CType(CShape.ENUM, record.name, _number_size(record), record.flag, enumerators=enumerators)


def _number_size(record: BtfRecord) -> int:
    if record.size_or_type not in (1, 2, 4, 8, 16):
        raise ObjectError(f"the BTF type {record.name} is a number of {record.size_or_type} bytes")
    return record.size_or_type
