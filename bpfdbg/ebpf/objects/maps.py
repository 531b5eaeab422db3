"""The maps that an object declares: by BTF in .maps, or as plain records in an old `maps` section."""

import re
import struct
from typing import NamedTuple

from bpfdbg.ebpf.maps.kinds import MAP_TYPES
from bpfdbg.ebpf.objects.btf import Btf
from bpfdbg.ebpf.objects.elf import ElfSection, ElfSymbol, ObjectError, ObjectFile
from bpfdbg.ebpf.program import MapSpec
from bpfdbg.ebpf.types import POINTER_SIZE, UNREADABLE, CShape, CType
from bpfdbg.errors import BpfdbgError

MAX_MAPS = 4096

_TYPE_NAMES = {row.number: row.name for row in MAP_TYPES.values()}
_MAPS_OF_MAPS = ("array_of_maps", "hash_of_maps")
_PAGE_SIZE = 4096
_HANDLE_SIZE = 4
_NO_KEY = 0xFFFFFFFF
_NUMBER = r"(0[xX][0-9a-fA-F]{1,8}|0|[1-9][0-9]{0,9})"
_TAIL_SECTION = re.compile(f"{_NUMBER}/{_NUMBER}")
_TAIL_TAG = re.compile(f"tail:(.+)/{_NUMBER}")


class MapDeclaration(NamedTuple):
    symbol: ElfSymbol
    spec: MapSpec
    id: int = 0
    """The number by which iproute2's `ID/KEY` sections and maps of maps name it."""


class OldRecord(NamedTuple):
    """iproute2's `struct bpf_elf_map`. Other loaders' records agree with it up to the flags."""

    type: int
    key_size: int
    value_size: int
    max_entries: int
    flags: int = 0
    id: int = 0
    pinning: int = 0
    inner_id: int = 0
    inner_key: int = 0


def holds_maps(section: str) -> bool:
    return section in (".maps", "maps") or section.startswith("maps/")


def declared_maps(file: ObjectFile, btf: Btf) -> list[MapDeclaration]:
    found: list[MapDeclaration] = []
    for section in file.sections:
        if not holds_maps(section.name):
            continue
        symbols = [symbol for symbol in file.symbols_in(section) if symbol.is_variable]
        if len(found) + len(symbols) > MAX_MAPS:
            raise BpfdbgError(f"{file.name} has more than the limit of {MAX_MAPS} maps")
        if section.name == ".maps":
            found += [_btf_map(file, btf, section, symbol) for symbol in symbols]
        elif symbols:
            found += _old_maps(file, btf, section, symbols)
    return found


def tail_slot(section: str) -> tuple[int, int] | None:
    """The map's id and the key, if the section is named as iproute2 names the target of a tail call."""
    match = _TAIL_SECTION.fullmatch(section)
    return (int(match[1], 0), int(match[2], 0)) if match else None


def tagged_tail_slots(btf: Btf) -> dict[str, tuple[str, int]]:
    """The map's name and the key for each function that is tagged as Cilium tags the target of a tail call."""
    matches = [(function, _TAIL_TAG.fullmatch(tag)) for function, tag in btf.tags()]
    return {function: (match[1], int(match[2], 0)) for function, match in matches if match}


def plain_spec(name: str, type_number: int, key_size: int, value_size: int, max_entries: int, flags: int) -> MapSpec:
    """With the sizes that loaders fill in."""
    kind = _TYPE_NAMES.get(type_number, f"type {type_number}")
    if kind == "perf_event_array":
        key_size = key_size or _HANDLE_SIZE
        max_entries = max_entries or 1  # One for each CPU.
    if kind in ("perf_event_array", *_MAPS_OF_MAPS):
        value_size = value_size or _HANDLE_SIZE
    if kind in ("ringbuf", "user_ringbuf") and max_entries:
        max_entries = max(_PAGE_SIZE, 1 << (max_entries - 1).bit_length())
    return MapSpec(name, kind, key_size, value_size, max_entries, flags)


def _btf_map(file: ObjectFile, btf: Btf, section: ElfSection, symbol: ElfSymbol) -> MapDeclaration:
    if not btf:
        raise BpfdbgError(
            f"{file.name} declares maps in .maps, but has no BTF to describe them",
            remedy="compile it with -g, and strip it with no more than `llvm-strip -g`",
        )
    definition = btf.variable(symbol.name)
    if definition is None or not definition.is_record:
        raise ObjectError(f"its BTF does not describe the map {symbol.name}")
    spec = btf_spec(symbol.name, definition)
    if "values" in definition.fields:
        first = symbol.offset + definition.fields["values"].offset
        wiring = {
            (offset - first) // POINTER_SIZE: _name_of_target(file, section, offset)
            for offset in file.relocations(section)
            if first <= offset < symbol.offset + symbol.size
        }
        spec = spec._replace(wiring=wiring)
    return MapDeclaration(symbol, spec, _attribute(symbol.name, definition, "id"))


def _name_of_target(file: ObjectFile, section: ElfSection, offset: int) -> str:
    """What the pointer at an offset points to. A static target is given as its section and an offset in that."""
    symbol = file.relocations(section)[offset].symbol
    if symbol.name:
        return symbol.name
    addend = int.from_bytes(file.read(section)[offset : offset + POINTER_SIZE], "little")
    if symbol.section < len(file.sections):
        for candidate in file.symbols_in(file.sections[symbol.section]):
            if candidate.offset == addend and candidate.size:
                return candidate.name
    raise ObjectError("a map's `values` point to neither a program nor a map")


def btf_spec(name: str, definition: CType, is_inner: bool = False) -> MapSpec:
    key_type = _pointee(name, definition, "key")
    value_type = _pointee(name, definition, "value")
    key_size = key_type.size if key_type else _attribute(name, definition, "key_size")
    value_size = value_type.size if value_type else _attribute(name, definition, "value_size")
    values = definition.fields.get("values")
    spec = plain_spec(
        name,
        _attribute(name, definition, "type"),
        key_size,
        _HANDLE_SIZE if values else value_size,
        _attribute(name, definition, "max_entries"),
        _attribute(name, definition, "map_flags"),
    )
    if values and spec.type in _MAPS_OF_MAPS and not is_inner:
        inner = values.type.plain.target.plain.target
        if not inner.is_record:
            raise ObjectError(f"the `values` of the map {name} are not maps")
        spec = spec._replace(inner=btf_spec(f"{name}.inner", inner, is_inner=True))
    return spec._replace(key_type=key_type, value_type=value_type)


def _pointee(name: str, definition: CType, member: str) -> CType | None:
    """`__type(member, T)` declares a pointer to T."""
    if member not in definition.fields:
        return None
    pointer = definition.fields[member].type.plain
    if pointer.shape is not CShape.POINTER or pointer.target is UNREADABLE or pointer.target.size >> 32:
        raise ObjectError(f"the `{member}` of the map {name} is not declared as __type or __uint would declare it")
    return pointer.target


def _attribute(name: str, definition: CType, member: str) -> int:
    """`__uint(member, N)` declares a pointer to an array of N elements."""
    array = _pointee(name, definition, member)
    return array.plain.count if array else 0


def _old_maps(file: ObjectFile, btf: Btf, section: ElfSection, symbols: list[ElfSymbol]) -> list[MapDeclaration]:
    content = file.read(section)
    records = [_old_record(content, symbol, len(content) // len(symbols)) for symbol in symbols]
    maps = []
    for symbol, record in zip(symbols, records, strict=True):
        spec = plain_spec(
            symbol.name, record.type, record.key_size, record.value_size, record.max_entries, record.flags
        )
        maps.append(MapDeclaration(symbol, _annotated(spec, btf), record.id))
    for index, outer in enumerate(maps):
        if outer.spec.type in _MAPS_OF_MAPS:
            maps[index] = outer._replace(spec=_with_inner_maps(outer.spec, records[index], maps, records))
    return maps


def _old_record(content: bytes, symbol: ElfSymbol, share: int) -> OldRecord:
    record = content[symbol.offset : symbol.offset + (symbol.size or share)]
    words = min(len(record) // 4, len(OldRecord._fields))
    if words < 4:
        raise ObjectError(f"the map {symbol.name} has a record of only {len(record)} bytes")
    return OldRecord(*struct.unpack_from(f"<{words}I", record))


def _annotated(spec: MapSpec, btf: Btf) -> MapSpec:
    """With the types that BPF_ANNOTATE_KV_PAIR gave it."""
    pair = btf.struct(f"____btf_map_{spec.name}")
    if pair is None or [member.type.size for member in pair.members] != [spec.key_size, spec.value_size]:
        return spec
    return spec._replace(key_type=pair.members[0].type, value_type=pair.members[1].type)


def _with_inner_maps(spec: MapSpec, outer: OldRecord, maps: list[MapDeclaration], records: list[OldRecord]) -> MapSpec:
    if not outer.inner_id:
        return spec
    inner = None
    wiring = {}
    for declared, record in zip(maps, records, strict=True):
        if record.id == outer.inner_id and not record.inner_id:
            inner = inner or declared.spec
            if record.inner_key != _NO_KEY:
                wiring[record.inner_key] = declared.spec.name
    return spec._replace(inner=inner, wiring=wiring)
