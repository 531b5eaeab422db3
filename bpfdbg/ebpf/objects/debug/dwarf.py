"""An object's DWARF, read by pyelftools and handed on as checked values.

Every section of an object starts at address 0. To keep them apart, relocating gives each an address of its own: its
number times 2**32. Whatever is wrong with the DWARF comes out of this module as an ObjectError.
"""

import contextlib
import inspect
import io
import os
import struct
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from elftools.common.exceptions import DWARFError, ELFError
from elftools.construct import ConstructError
from elftools.dwarf.dwarf_expr import DWARFExprParser
from elftools.dwarf.dwarfinfo import DebugSectionDescriptor, DwarfConfig, DWARFInfo
from elftools.dwarf.enums import DW_FORM_raw2name

from bpfdbg.ebpf.integers import to_unsigned
from bpfdbg.ebpf.objects.elf import MAX_NAME_LENGTH, ElfSection, ObjectError, ObjectFile, address_of, printable

MAX_DWARF_SIZE = 16 << 20
MAX_DEPTH = 200
EVERYWHERE = range(1 << 64)
"""The span of a location that DWARF gives for a variable's whole scope."""

_SECTIONS = (
    "info",
    "abbrev",
    "str",
    "str_offsets",
    "line",
    "line_str",
    "addr",
    "loc",
    "loclists",
    "ranges",
    "rnglists",
)
_RELOCATION_SIZES = {1: 8, 2: 8, 3: 4, 4: 4, 10: 4}
"""R_BPF_64_ABS64 and R_BPF_64_ABS32, and those that LLVM used in their place before version 13."""
_ADDRESS_FORMS = ("DW_FORM_addr", "DW_FORM_addrx", *(f"DW_FORM_addrx{size}" for size in "1234"))
_LOCAL_REFERENCES = ("DW_FORM_ref1", "DW_FORM_ref2", "DW_FORM_ref4", "DW_FORM_ref8", "DW_FORM_ref_udata")
_EMPTY_FORMS = ("DW_FORM_flag_present", "DW_FORM_implicit_const", "DW_FORM_null")
_OPCODE_BASE_AT = 17

# pyelftools trusts its input, so damage surfaces as whatever the failing line happens to raise.
_LIBRARY_FAILURES = (
    *(ELFError, DWARFError, ConstructError, struct.error),
    *(ArithmeticError, AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError),
)


@contextlib.contextmanager
def _parsing(what: str) -> Iterator[None]:
    try:
        yield
    except _LIBRARY_FAILURES:
        raise ObjectError(f"its DWARF {what} cannot be read") from None


class Operation(NamedTuple):
    """One step of a location expression. The name is without DW_OP_."""

    name: str
    arguments: tuple[Any, ...]


Expression = tuple[Operation, ...]


class LineRow(NamedTuple):
    """It holds from its address up to the next row's. Line 0 stands for no line."""

    address: int
    file: str
    line: int
    column: int


class Dwarf:
    def __init__(self, file: ObjectFile) -> None:
        sections = {name: file.section(f".debug_{name}") for name in _SECTIONS}
        contents = {name: _relocated(file, section) for name, section in sections.items() if section}
        if sum(map(len, contents.values())) > MAX_DWARF_SIZE:
            raise ObjectError(f"its DWARF is larger than the limit of {MAX_DWARF_SIZE >> 20} MiB")
        # Which sections the constructor wants depends on the library's version.
        arguments: dict[str, Any] = dict.fromkeys(inspect.signature(DWARFInfo).parameters)
        arguments["config"] = DwarfConfig(little_endian=True, machine_arch="BPF", default_address_size=8)
        for name, content in contents.items():
            arguments[f"debug_{name}_sec"] = DebugSectionDescriptor(io.BytesIO(content), name, 0, len(content), 0)
        with _parsing("units"):
            info = DWARFInfo(**arguments)
            self.units = [DwarfUnit(unit, contents.get("line", b"")) for unit in info.iter_CUs()]


def _relocated(file: ObjectFile, section: ElfSection) -> bytes:
    content = bytearray(file.read(section))
    for offset, (kind, symbol) in file.relocations(section).items():
        size = _RELOCATION_SIZES.get(kind, 0)
        if (kind and not size) or offset + size > len(content):
            raise ObjectError(f"a relocation of {section.name} cannot be applied")
        is_loaded = symbol.section < len(file.sections) and not file.sections[symbol.section].name.startswith(".debug")
        value = address_of(symbol.section, symbol.offset) if is_loaded else symbol.offset
        value += int.from_bytes(content[offset : offset + size], "little")
        content[offset : offset + size] = to_unsigned(value, 8 * size).to_bytes(size, "little")
    return bytes(content)


def _decoded(value: object) -> str:
    return printable(value[:MAX_NAME_LENGTH].decode(errors="replace")) if isinstance(value, bytes) else ""


class DwarfUnit:
    """What one source file compiled to."""

    def __init__(self, unit: Any, line_section: bytes) -> None:
        self._unit = unit
        self._line_section = line_section
        self._top = DwarfEntry(unit.get_top_DIE(), self)
        self.checksums: dict[str, bytes] = {}
        """The MD5 of each file that has one. Reading `files` fills it."""

    @cached_property
    def nodes(self) -> "dict[int, DwarfEntry]":
        """By offset. They are read in a row, because following sibling links could go round in a circle."""
        nodes = {}
        parents: list[DwarfEntry] = []
        offset = self._unit.cu_die_offset
        attributes_left = 8 * self._unit.size
        while offset < self._unit.cu_offset + self._unit.size:
            with _parsing("entries"):
                entry = self._unit.get_DIE_from_refaddr(offset)
            if entry.is_null():
                del parents[-1:]
            else:
                node = nodes[offset] = DwarfEntry(entry, self)
                if parents:
                    parents[-1].children.append(node)
                if entry.has_children:
                    parents.append(node)
            offset += entry.size
            attributes_left -= len(entry.attributes)
            if len(parents) > MAX_DEPTH or attributes_left < 0:
                raise ObjectError("its DWARF entries nest too deeply, or hold too much")
        return nodes

    @cached_property
    def files(self) -> dict[int, str]:
        """The paths, by the numbers that lines and entries use."""
        if self._line_program is None:
            return {}
        home = self._top.text("comp_dir")
        with _parsing("file names"):
            header = self._line_program.header
            is_modern = header.version >= 5
            folders = [*map(_decoded, header.include_directory)]
            folders = folders if is_modern else [home, *folders]
            paths = [os.path.join(home, folders[file.dir_index], _decoded(file.name)) for file in header.file_entry]
            sums = [bytes(file.get("DW_LNCT_MD5") or ()) for file in header.file_names] if is_modern else []
        paths = [os.path.normpath(path) for path in paths]
        self.checksums = {path: checksum for path, checksum in zip(paths, sums, strict=False) if any(checksum)}
        return dict(enumerate(paths, 0 if is_modern else 1))

    def line_rows(self) -> list[LineRow]:
        if self._line_program is None:
            return []
        files = self.files
        with _parsing("lines"):
            states = [entry.state for entry in self._line_program.get_entries() if entry.state]
        rows = []
        for state in states:
            if state.end_sequence or not state.line:
                rows.append(LineRow(state.address, "", 0, 0))
            elif state.file in files and state.line > 0:
                rows.append(LineRow(state.address, files[state.file], state.line, state.column))
            else:
                raise ObjectError("its DWARF lines name a file or a line that cannot be")
        return rows

    @cached_property
    def _line_program(self) -> Any:
        offset = self._top.number("stmt_list")
        if offset is None:
            return None
        with _parsing("lines"):
            if self._line_section[offset + 4] >= 5:
                self._check_name_tables(offset)
            return self._unit.dwarfinfo.line_program_for_CU(self._unit)

    def _check_name_tables(self, offset: int) -> None:
        """pyelftools would go on for ever over a huge number of folders or files that take no bytes each."""
        layouts = self._unit.structs
        number = layouts.Dwarf_uleb128("")
        stream = io.BytesIO(self._line_section)
        stream.seek(offset + _OPCODE_BASE_AT + self._line_section[offset + _OPCODE_BASE_AT])
        for _table in ("folders", "files"):
            forms = []
            for _ in range(stream.read(1)[0]):
                number.parse_stream(stream)
                forms.append(DW_FORM_raw2name[number.parse_stream(stream)])
            count = number.parse_stream(stream)
            if layouts.dwarf_format != 32 or (count and set(forms).issubset(_EMPTY_FORMS)):
                raise ObjectError("its DWARF file names cannot be read")
            for _ in range(count):
                for form in forms:
                    layouts.Dwarf_dw_form[form].parse_stream(stream)

    def spans(self, entries: list[Any]) -> Iterator[tuple[range, Any]]:
        """The addresses that each entry of a range list or a location list covers."""
        base = self._top.number("low_pc") or 0
        for entry in entries:
            if hasattr(entry, "base_address"):
                base = entry.base_address
            else:
                start = 0 if entry.is_absolute else base
                yield range(start + entry.begin_offset, start + entry.end_offset), entry

    def expression(self, code: list[int]) -> Expression:
        """With indexed addresses looked up, and the type of a conversion as its node."""
        with _parsing("locations"):
            parsed = self._expression_parser.parse_expr(code)
        operations = []
        for step in parsed:
            name = step.op_name.removeprefix("DW_OP_")
            if name == "addrx":
                with _parsing("locations"):
                    operations.append(Operation("addr", (self._unit.dwarfinfo.get_addr(self._unit, step.args[0]),)))
            elif name == "convert":
                operations.append(Operation(name, (self.nodes.get(self._unit.cu_offset + step.args[0]),)))
            else:
                operations.append(Operation(name, tuple(step.args)))
        return tuple(operations)

    @cached_property
    def _expression_parser(self) -> Any:
        return DWARFExprParser(self._unit.structs)


class DwarfEntry:
    """A debugging information entry. Tags and attributes go without DW_TAG_ and DW_AT_."""

    def __init__(self, entry: Any, unit: DwarfUnit) -> None:
        self._entry = entry
        self.unit = unit
        self.tag = str(entry.tag).removeprefix("DW_TAG_")
        self.children: list[DwarfEntry] = []

    def _attribute(self, name: str) -> Any:
        return self._entry.attributes.get(f"DW_AT_{name}")

    def has(self, name: str) -> bool:
        return self._attribute(name) is not None

    def number(self, name: str) -> int | None:
        attribute = self._attribute(name)
        return int(attribute.value) if attribute and isinstance(attribute.value, int) else None

    def text(self, name: str) -> str:
        attribute = self._attribute(name)
        return _decoded(attribute.value) if attribute else ""

    def link(self, name: str) -> "DwarfEntry | None":
        attribute = self._attribute(name)
        if attribute is None:
            return None
        start = self._entry.cu.cu_offset if attribute.form in _LOCAL_REFERENCES else 0
        offset = self.number(name)
        if offset is None or start + offset not in self.unit.nodes:
            raise ObjectError("its DWARF refers to an entry that does not exist")
        return self.unit.nodes[start + offset]

    @property
    def origin(self) -> "DwarfEntry":
        """The entry with the name and type, which all the inlined copies of a function or variable share."""
        return self.link("abstract_origin") or self

    def ranges(self) -> list[range]:
        start = self.number("low_pc")
        end = self.number("high_pc")
        if start is not None and end is not None:
            return [range(start, end if self._attribute("high_pc").form in _ADDRESS_FORMS else start + end)]
        offset = self.number("ranges")
        if offset is None:
            return []
        with _parsing("ranges"):
            entries = self._entry.dwarfinfo.range_lists().get_range_list_at_offset(offset, self._entry.cu)
        return [span for span, _ in self.unit.spans(entries)]

    def locations(self, name: str = "location") -> list[tuple[range, Expression]]:
        """Where the variable is, for each span of addresses."""
        attribute = self._attribute(name) or self._attribute("const_value")
        if attribute is None:
            return []
        value = attribute.value
        is_block = isinstance(value, list)
        if attribute.name == "DW_AT_const_value":
            if is_block:
                return [(EVERYWHERE, (Operation("implicit_value", (value,)),))]
            if isinstance(value, int):
                return [(EVERYWHERE, (Operation("consts", (value,)), Operation("stack_value", ())))]
        if is_block:
            return [(EVERYWHERE, self.unit.expression(value))]
        with _parsing("locations"):
            entries = self._entry.dwarfinfo.location_lists().get_location_list_at_offset(value, self._entry)
        return [(span, self.unit.expression(entry.loc_expr)) for span, entry in self.unit.spans(entries)]
