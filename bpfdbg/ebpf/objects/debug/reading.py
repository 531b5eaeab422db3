"""Reads each part of an object's DWARF when it is first needed, and does without a part that is damaged."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

from bpfdbg.ebpf.objects.elf import ObjectError, ObjectFile
from bpfdbg.errors import Warn

if TYPE_CHECKING:
    from bpfdbg.ebpf.objects.debug.dwarf import DwarfEntry, DwarfUnit, LineRow
    from bpfdbg.ebpf.objects.debug.scopes import DwarfScope

Part = TypeVar("Part")


class LazyDwarf:
    def __init__(self, file: ObjectFile, warn: Warn) -> None:
        self._file = file
        self._warn = warn
        self._has_warned = False

    def lines(self) -> "tuple[list[LineRow], dict[str, bytes]]":
        """The rows, and the files' checksums."""
        rows = []
        checksums = {}
        for unit in self._units:
            rows += self._or_nothing(unit.line_rows)
            checksums.update(unit.checksums)
        return rows, checksums

    @cached_property
    def functions(self) -> "dict[int, DwarfScope]":
        """By the address at which each starts."""
        if not self._units:
            return {}
        from bpfdbg.ebpf.objects.debug.scopes import scopes_in

        def read() -> "list[DwarfScope]":
            scopes = []
            for node in self._nodes:
                if node.tag == "compile_unit":
                    scopes += scopes_in(node)
            return scopes

        return {scope.ranges[0].start: scope for scope in self._or_nothing(read) if scope.ranges}

    @cached_property
    def enumerations(self) -> "dict[str, DwarfEntry]":
        """The enum that each enumerator belongs to."""
        found = {}
        for node in self._nodes:
            if node.tag == "enumeration_type":
                found.update({child.text("name"): node for child in node.children})
        return found

    def named(self, name: str, tags: Sequence[str]) -> "DwarfEntry | None":
        """The first definition of that name with one of those tags."""
        defined = (node for node in self._nodes if node.tag in tags and not node.number("declaration"))
        return next((node for node in defined if node.text("name") == name), None)

    @cached_property
    def _nodes(self) -> "list[DwarfEntry]":
        def read() -> "list[DwarfEntry]":
            nodes: list[DwarfEntry] = []
            for unit in self._units:
                nodes += unit.nodes.values()
            return nodes

        return self._or_nothing(read)

    @cached_property
    def _units(self) -> "list[DwarfUnit]":
        if not self._file.section(".debug_info"):
            return []
        from bpfdbg.ebpf.objects.debug.dwarf import Dwarf

        return self._or_nothing(lambda: Dwarf(self._file).units)

    def _or_nothing(self, read: Callable[[], list[Part]]) -> list[Part]:
        try:
            return read()
        except ObjectError as error:
            if not self._has_warned:
                self._warn(f"{self._file.name} is debugged without some of its lines or variables: {error.message}")
            self._has_warned = True
            return []
