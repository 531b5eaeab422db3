"""What a source may use without declaring it: the built-in constants and structs, and the system's usual headers.

The compiler is asked for those headers only when a name is found nowhere else.
"""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from bpfdbg.seccomp import host_architecture
from bpfdbg.text.c.arithmetic import untyped
from bpfdbg.text.c.declarations import FileDeclarations
from bpfdbg.text.c.definitions import MacroTable
from bpfdbg.text.c.fileset import FileSet
from bpfdbg.text.c.languages import GO, RUST, C, Language
from bpfdbg.text.c.namespace import Namespace
from bpfdbg.text.c.placement import TypeLayout
from bpfdbg.text.c.preprocessor import Preprocessor
from bpfdbg.text.c.structs import STRUCTS
from bpfdbg.text.c.target import CompilerTarget
from bpfdbg.text.c.tokens import Token
from bpfdbg.text.c.visibility import Use
from bpfdbg.text.source import SourceText
from bpfdbg.text.tree import Constant, Node

if TYPE_CHECKING:
    from bpfdbg.text.c.system import SystemHeaders

_MIRRORS = ("unix.", "syscall.", "libc::", "socket.")
"""The packages whose constants are those of C's headers."""
_TRUTHS = {"true": 1, "false": 0, "True": 1, "False": 0}
_GO_SIZE = r"(?:unix|syscall)\.Sizeof(\w+)"


def system_headers(names: Sequence[str], target: CompilerTarget) -> "SystemHeaders | None":
    from bpfdbg.text.c.system import read_system_headers

    return read_system_headers(names, is_native=target.architecture == host_architecture())


def system_files(headers: "SystemHeaders", target: CompilerTarget) -> list[FileDeclarations]:
    return [FileDeclarations(Preprocessor(text, MacroTable(target, {})), C) for text in headers.texts]


class Library:
    def __init__(self, language: Language, table: MacroTable, code: str) -> None:
        self.structs: Mapping[str, str] = STRUCTS
        self.constants: Mapping[str, int] = {}
        """Those that the reader of a kind of program adds."""
        self.borrowed: dict[str, None] = {}
        """What C source took from the usual headers."""
        self._language = language
        self._table = table
        self._code = code

    def constant(self, token: Token) -> Node | int | None:
        name = token.text
        target = self._table.target
        value = self.constants.get(token.qualifier + name, self.constants.get(name, _TRUTHS.get(name)))
        if value is None and self._language is not C and name.startswith("SYS_"):  # Go writes SYS_READ
            value = target.constant(f"SYS_{name[4:].lower()}")
        if value is None:
            value = target.constant(name)
        if value is not None:
            return value
        return self._borrowed_constant(name) if self._language is C else self._mirrored(token)

    def layout(self, name: str) -> TypeLayout | None:
        layout = self._usual_layout(name) if self._may_borrow and name.startswith("struct ") else None
        if layout:
            self.borrowed[name] = None
        return layout

    def _usual_layout(self, name: str) -> TypeLayout | None:
        usual = self._usual
        return usual.types.layout(Use(usual.files.main, 0), name) if usual else None

    def _borrowed_constant(self, name: str) -> Node | None:
        from bpfdbg.text.c.constants import ALSO_INVENTED

        is_likely = name.isupper() and "_" in name and not name.startswith(ALSO_INVENTED)
        value = self._usual.exported(name) if is_likely and self._may_borrow and self._usual else None
        if value:
            self.borrowed[name] = None
        return value

    def _mirrored(self, token: Token) -> Node | int | None:
        if self._language is GO and (struct := re.fullmatch(_GO_SIZE, token.qualifier + token.text)):
            layout = self._usual_layout(f"struct {struct[1].lower()}")
            return layout.size if layout else None
        is_imported = self._language is RUST and not token.qualifier and self._imports_from_libc(token.text)
        is_mirrored = token.text.isupper() and (is_imported or token.qualifier.endswith(_MIRRORS))
        value = self._usual.exported(token.text) if is_mirrored and self._usual else None
        return untyped(value.value) if isinstance(value, Constant) else None

    def _imports_from_libc(self, name: str) -> bool:
        return any(name in re.findall(r"\w+", names) for names in re.findall(r"\buse libc::([^;]*+)", self._code))

    @property
    def _may_borrow(self) -> bool:
        """Only for a source with a missing header, after those that it names were read."""
        return self._language is C and self._table.system is not None and bool(self._table.missing)

    @functools.cached_property
    def _usual(self) -> Namespace | None:
        from bpfdbg.text.c.system import USUAL

        target = self._table.target
        headers = system_headers(USUAL, target)
        if headers is None:
            return None
        table = MacroTable(target, {}, headers)
        main = FileDeclarations(Preprocessor(SourceText(""), table), C)
        return Namespace(FileSet(main, system=system_files(headers, target)), Library(C, table, ""))
