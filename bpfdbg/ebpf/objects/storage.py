"""Everything that a program's wide loads can name: its maps, and its global variables.

Each section of globals becomes an array map of one entry, as it does in libbpf. So do the values from the kernel's
configuration, under the name .kconfig.
"""

import platform
import re

from bpfdbg.ebpf.maps.kinds import READ_ONLY_FOR_PROGRAMS
from bpfdbg.ebpf.objects.btf import Btf
from bpfdbg.ebpf.objects.elf import ElfSection, ElfSymbol, ObjectError, ObjectFile, place_of
from bpfdbg.ebpf.objects.maps import MAX_MAPS, declared_maps, holds_maps
from bpfdbg.ebpf.program import MAX_GLOBALS_SIZE, Global, MapSpec
from bpfdbg.ebpf.types import CMember, CShape, CType, integer
from bpfdbg.errors import BpfdbgError

KCONFIG = ".kconfig"

_USUAL_SECTION = re.compile(r"\.(data|rodata|bss)(\..*)?")
_KEY = integer(4)


class Storage:
    def __init__(self, file: ObjectFile, btf: Btf) -> None:
        self.maps: dict[int, MapSpec] = {}
        self.globals: dict[str, Global] = {}
        self.ids: dict[int, int] = {}
        """The descriptor of the program array with each of iproute2's ids."""
        self.configuration: dict[str, int] = {}
        """The value assumed for each variable of .kconfig."""
        self._file = file
        self._btf = btf
        self._declared: dict[tuple[int, int], int] = {}
        self._sections: dict[int, int] = {}
        self._size = 0
        for declared in declared_maps(file, btf):
            descriptor = self._add(declared.spec)
            self._declared[declared.symbol.section, declared.symbol.offset] = descriptor
            if declared.spec.type == "prog_array":
                self.ids.setdefault(declared.id, descriptor)
        for section in file.sections:
            if section.is_data and section.size and _USUAL_SECTION.fullmatch(section.name):
                self.section_map(section)
        self._add_configuration()

    def declared_map(self, section: ElfSection, offset: int) -> int:
        if (section.number, offset) not in self._declared:
            raise ObjectError(f"an instruction names offset {offset} of {section.name}, where no map starts")
        return self._declared[section.number, offset]

    def section_map(self, section: ElfSection) -> int:
        """The descriptor of a section of globals. One with an unusual name gets its map only when code uses it."""
        if section.number not in self._sections:
            self._sections[section.number] = self._add_section(section)
        return self._sections[section.number]

    def descriptor_of_section(self, number: int) -> int | None:
        return self._sections.get(number)

    def global_at(self, address: int, kind: CType) -> Global | None:
        """The variable that DWARF places at an address of the object."""
        section, offset = place_of(address)
        descriptor = self._sections.get(section)
        if descriptor is None or offset + kind.size > self.maps[descriptor].value_size:
            return None
        return Global(descriptor, offset, kind.size, kind)

    def wire(self, descriptor: int, key: int, program: str) -> None:
        spec = self.maps[descriptor]
        self.maps[descriptor] = spec._replace(wiring={**spec.wiring, key: program})

    def _add(self, spec: MapSpec) -> int:
        if len(self.maps) >= MAX_MAPS:
            raise BpfdbgError(f"{self._file.name} has more than the limit of {MAX_MAPS} maps")
        descriptor = len(self.maps) + 1
        self.maps[descriptor] = spec
        return descriptor

    def _reserve(self, size: int) -> None:
        self._size += size
        if self._size > MAX_GLOBALS_SIZE:
            raise BpfdbgError(
                f"{self._file.name} has more than the limit of {MAX_GLOBALS_SIZE >> 20} MiB of global variables"
            )

    def _add_section(self, section: ElfSection) -> int:
        if not section.is_data or not section.size or holds_maps(section.name):
            raise ObjectError(f"an instruction names a place in {section.name}, which holds no variables")
        self._reserve(section.size)
        contents = bytes(section.size) if section.type == "SHT_NOBITS" else self._file.read(section)
        variables = [
            symbol
            for symbol in self._file.symbols_in(section)
            if symbol.is_variable and not symbol.name.startswith(".L") and symbol.offset + symbol.size <= len(contents)
        ]
        read_only = section.name.startswith(".rodata") or not section.is_writable
        return self._add_variables(section.name, contents, variables, read_only)

    def _add_variables(self, name: str, contents: bytes, variables: list[ElfSymbol], read_only: bool) -> int:
        types = [self._type_of(symbol) for symbol in variables]
        members = tuple(
            CMember(symbol.name, kind, 8 * symbol.offset) for symbol, kind in zip(variables, types, strict=True) if kind
        )
        layout = CType(CShape.STRUCT, name, len(contents), members=members) if members else None
        flags = READ_ONLY_FOR_PROGRAMS if read_only else 0
        descriptor = self._add(MapSpec(name, "array", 4, len(contents), 1, flags, _KEY, layout, contents, read_only))
        for symbol, kind in zip(variables, types, strict=True):
            self.globals.setdefault(symbol.name, Global(descriptor, symbol.offset, symbol.size, kind))
        return descriptor

    def _type_of(self, symbol: ElfSymbol) -> CType | None:
        kind = self._btf.variable(symbol.name)
        return kind if kind and kind.size == symbol.size else None

    def _add_configuration(self) -> None:
        contents = bytearray()
        variables = []
        for name in self._btf.names_in(KCONFIG):
            kind = self._btf.variable(name)
            if kind is None or not kind.size:
                raise ObjectError(f"its BTF does not describe {name}")
            padded_size = kind.size + -kind.size % 8
            self._reserve(padded_size)
            variables.append(ElfSymbol(name, 0, len(contents), kind.size, 0, is_global=True, is_hidden=False))
            self.configuration[name] = _configured(name)
            contents += self.configuration[name].to_bytes(padded_size, "little")
        if variables:
            self._add_variables(KCONFIG, bytes(contents), variables, read_only=True)


def _configured(name: str) -> int:
    """libbpf makes up the LINUX_ values itself. The others come from a kernel's configuration, which is not known."""
    if name.startswith("LINUX_HAS_"):
        return 1
    release = re.match(r"(\d+)\.(\d+)\.(\d+)", platform.release())
    if name == "LINUX_KERNEL_VERSION" and release and platform.system() == "Linux":
        major, minor, patch = map(int, release.groups())
        return major << 16 | minor << 8 | min(patch, 255)
    return 0
