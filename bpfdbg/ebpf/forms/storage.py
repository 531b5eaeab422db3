"""The maps behind the names in a draft's wide loads. Each section of globals becomes an array of one entry."""

import struct

from bpfdbg.ebpf.forms.draft import ProgramDraft, Reference, Symbol
from bpfdbg.ebpf.instructions import Instruction, Wide
from bpfdbg.ebpf.objects.btf import Btf
from bpfdbg.ebpf.objects.maps import btf_spec, holds_maps, plain_spec
from bpfdbg.ebpf.program import Global, MapSpec
from bpfdbg.errors import Warn, quoted

_OLD_RECORD = struct.Struct("<IIIII")
"""The type, the key's and the value's size, the entries and the flags."""
_MAX_LISTED = 20


class DraftStorage:
    def __init__(self, draft: ProgramDraft) -> None:
        self._draft = draft
        self.maps = dict(draft.maps)
        self._descriptors = {spec.name: descriptor for descriptor, spec in draft.maps.items()}
        self._last = max(draft.maps, default=0)
        self._unwired: list[str] = []
        self._btf: Btf | None = None

    def resolved(
        self, first: Instruction, second: Instruction, reference: Reference, symbol: Symbol | None
    ) -> list[Instruction]:
        """The two slots of a wide load. One that already says that it is of a map names that map, not a symbol."""
        name = reference.symbol
        kind = first.src or Wide.MAP.value
        offset = second.immediate
        if first.src:
            symbol = None
        if symbol and not holds_maps(symbol.section.name):
            name = symbol.section.name
            kind = Wide.MAP_VALUE.value
            offset = symbol.offset
            if not 0 <= offset <= len(symbol.section.data):
                raise self._draft.source.error(reference.at, f"this points outside {quoted(name)}")
        elif reference.addend and holds_maps(name):
            name = f"{name}+{reference.addend}"
        elif reference.addend:
            raise self._draft.source.error(reference.at, f"{quoted(name)} is not a variable that is defined here")
        if name not in self._descriptors:
            self._last += 1
            self._descriptors[name] = self._last
            if symbol and (spec := self._spec(name, symbol)):
                self.maps[self._last] = spec
        return [first._replace(src=kind, immediate=self._descriptors[name]), second._replace(immediate=offset)]

    def _spec(self, name: str, symbol: Symbol) -> MapSpec | None:
        content = bytes(symbol.section.data)
        if not holds_maps(symbol.section.name):
            return MapSpec(name, "array", 4, len(content), 1, contents=content, read_only=name.startswith(".rodata"))
        end = symbol.offset + self._draft.sizes.get(name, 0)
        if symbol.section.name != ".maps":
            record = content[symbol.offset : end].ljust(_OLD_RECORD.size, b"\0")
            return plain_spec(name, *_OLD_RECORD.unpack_from(record)) if any(record) else None
        if any(symbol.offset <= offset < end for offset in symbol.section.pointers):
            self._unwired.append(name)
        if self._btf is None:
            section = self._draft.sections.get(".BTF")
            self._btf = Btf(bytes(section.data) if section else None)
        definition = self._btf.variable(name)
        return btf_spec(name, definition) if definition and definition.is_record else None

    def globals(self) -> dict[str, Global]:
        found = {}
        for name, (section, offset) in self._draft.symbols.items():
            descriptor = self._descriptors.get(section.name)
            size = self._draft.sizes.get(name, 0)
            if descriptor in self.maps and 0 < size <= len(section.data) - offset:
                found[name] = Global(descriptor, offset, size)
        return found

    def warn_of_undeclared(self, warn: Warn) -> None:
        unknown = [f"{name} as {number}" for name, number in self._descriptors.items() if number not in self.maps]
        if unknown:
            warn(
                f"the text does not say what its maps are like; declare {', '.join(unknown[:_MAX_LISTED])} "
                "with `map NUMBER create TYPE KEY_SIZE VALUE_SIZE ENTRIES`"
            )
        if self._unwired:
            warn(
                f"{', '.join(self._unwired[:_MAX_LISTED])}: left empty, since the programs and maps that start out in "
                "a map are taken only from an object; give that to `load bpf`"
            )
