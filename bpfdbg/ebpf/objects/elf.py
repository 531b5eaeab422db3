"""The sections, symbols and relocations of an ELF file for the BPF machine.

Only the header, the section table and the symbols must be sound. A section's bounds are checked when it is read, so
that damage costs no more than the part that it hit.
"""

import io
import struct
import zlib
from typing import Any, NamedTuple

from bpfdbg.ebpf.objects.detection import MAX_FILE_SIZE, is_object
from bpfdbg.errors import BpfdbgError

MAX_SYMBOLS = 1_000_000
MAX_NAME_LENGTH = 1024

_HEADER_SIZE = 64
_SECTION_HEADER_SIZE = 64
_SYMBOL = struct.Struct("<IBBHQQ")
_RELOCATION = struct.Struct("<QII")
_COMPRESSION_HEADER = struct.Struct("<IIQQ")
_WRITE, _ALLOCATE, _EXECUTE, _COMPRESSED = 0x1, 0x2, 0x4, 0x800
_NO_TYPE, _OBJECT, _FUNCTION, _SECTION = range(4)
_LOCAL = 0
_VISIBILITY = 0x3
_HIDDEN = (1, 2)
_FILE_KINDS = {"ET_EXEC": "executable", "ET_DYN": "executable or shared library", "ET_CORE": "core dump"}


class ObjectError(BpfdbgError):
    """Part of an object file contradicts its format. The message leaves naming the file to whoever catches it."""


class ElfSection(NamedTuple):
    number: int
    name: str
    type: str | int
    flags: int
    offset: int
    size: int
    link: int
    info: int

    @property
    def is_code(self) -> bool:
        return self.type == "SHT_PROGBITS" and bool(self.flags & _EXECUTE) and self.size > 0

    @property
    def is_data(self) -> bool:
        return self.type in ("SHT_PROGBITS", "SHT_NOBITS") and self.flags & (_ALLOCATE | _EXECUTE) == _ALLOCATE

    @property
    def is_writable(self) -> bool:
        return bool(self.flags & _WRITE)


class ElfSymbol(NamedTuple):
    name: str
    section: int
    """0 for one that the object does not define."""
    offset: int
    size: int
    type: int
    is_global: bool
    is_hidden: bool

    @property
    def is_function(self) -> bool:
        return self.type == _FUNCTION

    @property
    def is_variable(self) -> bool:
        """Old compilers give their symbols no type."""
        return self.type in (_OBJECT, _NO_TYPE) and bool(self.name)


class Relocation(NamedTuple):
    type: int
    symbol: ElfSymbol


def address_of(section: int, offset: int) -> int:
    """One number for a place in the object, as DWARF needs."""
    return (section << 32) + offset


def place_of(address: int) -> tuple[int, int]:
    return divmod(address, 1 << 32)


def string_at(table: bytes, offset: int, limit: int = MAX_NAME_LENGTH) -> str:
    """Control characters are replaced, since names end up on terminals."""
    text = table[offset : offset + limit].partition(b"\0")[0].decode(errors="replace")
    return printable(text)


def printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() or letter == "\t" else "\ufffd" for letter in text)


class ObjectFile:
    def __init__(self, content: bytes, name: str) -> None:
        self.content = content
        self.name = name
        self.sections = self._read_sections()
        self.symbols = self._read_symbols()
        self._symbols_by_section: dict[int, list[ElfSymbol]] = {}
        for symbol in sorted(self.symbols, key=lambda symbol: symbol.offset):
            if symbol.type != _SECTION:
                self._symbols_by_section.setdefault(symbol.section, []).append(symbol)
        self._tables = {section.info: section for section in self.sections if section.type == "SHT_REL"}
        self._relocations: dict[int, dict[int, Relocation]] = {}

    def section(self, name: str) -> ElfSection | None:
        return next((section for section in self.sections if section.name == name), None)

    def symbols_in(self, section: ElfSection) -> list[ElfSymbol]:
        """In order of their offsets."""
        return self._symbols_by_section.get(section.number, [])

    def read(self, section: ElfSection) -> bytes:
        if section.offset + section.size > len(self.content):
            raise ObjectError(f"section {section.name or section.number} reaches past the end of the file")
        content = self.content[section.offset : section.offset + section.size]
        return _decompress(content, section.name) if section.flags & _COMPRESSED else content

    def relocations(self, section: ElfSection) -> dict[int, Relocation]:
        """By the offset in the section that each applies to."""
        if section.number not in self._relocations:
            self._relocations[section.number] = self._read_relocations(section)
        return self._relocations[section.number]

    def _read_relocations(self, section: ElfSection) -> dict[int, Relocation]:
        if section.number not in self._tables:
            if self.section(".rel" + section.name) or self.section(".rela" + section.name):
                raise ObjectError(f"the relocations of {section.name} are not in the form that BPF uses")
            return {}
        found = {}
        for offset, kind, symbol in self._records(self._tables[section.number], _RELOCATION):
            if symbol >= len(self.symbols):
                raise ObjectError(f"a relocation of {section.name} names symbol {symbol}, which does not exist")
            found[offset] = Relocation(kind, self.symbols[symbol])
        return found

    def _records(self, section: ElfSection, layout: struct.Struct) -> list[tuple[int, ...]]:
        content = self.read(section)
        if len(content) % layout.size:
            raise ObjectError(f"section {section.name} ends in the middle of a record")
        if len(content) // layout.size > MAX_SYMBOLS:
            raise ObjectError(f"section {section.name} has more than the limit of {MAX_SYMBOLS:,} records")
        return list(layout.iter_unpack(content))

    def _read_sections(self) -> list[ElfSection]:
        header, section_layout = _read_header(self.content, self.name)
        start = header.e_shoff
        end = start + header.e_shnum * _SECTION_HEADER_SIZE
        if end > len(self.content):
            raise ObjectError("its table of sections reaches past the end of the file, which may be cut short")
        if header.e_shstrndx >= header.e_shnum:
            raise ObjectError("it has no table of section names")
        rows = [
            section_layout.parse(self.content[offset : offset + _SECTION_HEADER_SIZE])
            for offset in range(start, end, _SECTION_HEADER_SIZE)
        ]
        table = rows[header.e_shstrndx]
        names = self.content[table.sh_offset : table.sh_offset + table.sh_size]
        sections = []
        for number, row in enumerate(rows):
            name = string_at(names, row.sh_name)
            sections.append(
                ElfSection(
                    number, name, row.sh_type, row.sh_flags, row.sh_offset, row.sh_size, row.sh_link, row.sh_info
                )
            )
        return sections

    def _read_symbols(self) -> list[ElfSymbol]:
        table = next((section for section in self.sections if section.type == "SHT_SYMTAB"), None)
        if table is None:
            return []
        if table.link >= len(self.sections):
            raise ObjectError("its symbols have no table of names")
        names = self.read(self.sections[table.link])
        symbols = []
        for name, info, other, section, offset, size in self._records(table, _SYMBOL):
            binding, kind = divmod(info, 16)
            is_global = binding != _LOCAL
            is_hidden = (other & _VISIBILITY) in _HIDDEN
            symbols.append(ElfSymbol(string_at(names, name), section, offset, size, kind, is_global, is_hidden))
        return symbols


def _read_header(content: bytes, name: str) -> tuple[Any, Any]:
    """The file's header and the layout of a section's, if this is an object for little-endian BPF."""
    from elftools.elf.structs import ELFStructs

    if len(content) > MAX_FILE_SIZE:
        raise BpfdbgError(f"{name} is larger than the limit of {MAX_FILE_SIZE >> 20} MiB for an object file")
    if not is_object(content):
        raise BpfdbgError(f"{name} is not an ELF file")
    if len(content) < _HEADER_SIZE:
        raise ObjectError("it ends within its header")
    width, order = content[4:6]
    if width not in (1, 2) or order not in (1, 2):
        raise ObjectError("its header names no word size or no byte order")
    layouts = ELFStructs(little_endian=order == 1, elfclass=32 * width)
    layouts.create_basic_structs()
    header = layouts.Elf_Ehdr.parse_stream(io.BytesIO(content))
    # LLVM wrote EM_NONE before BPF had a number.
    if header.e_machine not in ("EM_BPF", "EM_NONE") or header.e_type != "ET_REL" or width != 2:
        raise _other_file(name, header)
    if order == 2:
        raise BpfdbgError(
            f"{name} is a big-endian eBPF object, and bpfdbg runs little-endian ones",
            remedy="compile it with `-target bpfel`, or load the _bpfel.o file if there is one",
        )
    layouts.create_advanced_structs(header.e_type, header.e_machine, header.e_ident.EI_OSABI)
    return header, layouts.Elf_Shdr


def _other_file(name: str, header: Any) -> BpfdbgError:
    if header.e_machine == "EM_BPF":
        return ObjectError("its header says BPF, but not that it is a 64-bit relocatable object")
    machine = str(header.e_machine).removeprefix("EM_").lower().replace("_", "-")
    if header.e_type in _FILE_KINDS:
        return BpfdbgError(
            f"{name} is an ELF {_FILE_KINDS[header.e_type]} for machine {machine}, not an eBPF object",
            remedy="load the .o file that clang made for it, or the C source",
        )
    return BpfdbgError(
        f"{name} is an ELF object for machine {machine}, not for eBPF", remedy="compile it with `clang -target bpf`"
    )


def _decompress(content: bytes, name: str) -> bytes:
    inflater = zlib.decompressobj()
    try:
        plain = inflater.decompress(content[_COMPRESSION_HEADER.size :], MAX_FILE_SIZE)
    except zlib.error:
        raise ObjectError(f"section {name} is compressed, and not by zlib") from None
    if not inflater.eof:
        raise ObjectError(f"section {name} is cut short, or unpacks to more than {MAX_FILE_SIZE >> 20} MiB")
    return plain
