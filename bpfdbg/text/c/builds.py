"""Reads a source as its build would, asking for no more than it turns out to need.

The first reading has the project's files and what is built in. Only if that fails or rests on a guess is the compiler
asked for the system's headers. A condition that matters and is still undecided is then on a name that nothing at hand
defines, so the name is taken as undefined, as a compiler would take it, and the user is told.
"""

import functools
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeVar

from bpfdbg.errors import BpfdbgError, Warn
from bpfdbg.text.c.brackets import BracketGroup
from bpfdbg.text.c.declarations import FileDeclarations
from bpfdbg.text.c.definitions import MacroTable
from bpfdbg.text.c.fileset import FileSet
from bpfdbg.text.c.headers import ProjectFiles
from bpfdbg.text.c.languages import C, Language
from bpfdbg.text.c.library import Library, system_files, system_headers
from bpfdbg.text.c.macros import Macro, user_macros, user_values
from bpfdbg.text.c.namespace import Namespace
from bpfdbg.text.c.preprocessor import Inclusions, Preprocessor
from bpfdbg.text.c.target import CompilerTarget
from bpfdbg.text.c.unknowns import UnknownConditionError, Unknowns, not_found
from bpfdbg.text.source import SourceText

if TYPE_CHECKING:
    from bpfdbg.text.c.system import SystemHeaders

_MAX_READINGS = 40
_MAX_REREAD = 8 << 20
"""How many characters may be read again to try out assumptions."""
_CPP_FILE = r"\.(?:cc|cpp|cxx|hh|hpp|C)$"

_Result = TypeVar("_Result")


class Build:
    """One reading of a source, for one target and under one set of assumptions."""

    def __init__(
        self,
        source: SourceText,
        language: Language,
        table: MacroTable,
        project: ProjectFiles,
        values: Mapping[str, str],
    ) -> None:
        self.language = language
        self.table = table
        self._values = values
        self.enclosing: dict[str, bool] = {}
        """The names that the chosen program itself depends on, each with whether it needs the name defined."""
        self.library = Library(language, table, source.text)
        self.inclusions = Inclusions(project if language is C else None)
        self._source = source
        self._project = project

    @functools.cached_property
    def preprocessor(self) -> Preprocessor:
        return Preprocessor(self._source, self.table, self.inclusions)

    def namespace(self, root: BracketGroup, unknowns: Unknowns | None = None) -> Namespace:
        main = FileDeclarations(self.preprocessor, self.language, root)
        system = system_files(self.table.system, self.table.target) if self.table.system else ()
        return Namespace(FileSet(main, self._others, system, self._values), self.library, unknowns)

    def _others(self) -> list[FileDeclarations]:
        preprocessors = self.inclusions.headers
        if self.language is not C:
            sources = self._project.neighbours(self._source.text, self.language)
            preprocessors = [
                Preprocessor(source, MacroTable(self.table.target, self.table.given)) for source in sources
            ]
        return [FileDeclarations(preprocessor, self.language) for preprocessor in preprocessors]

    @property
    def is_sure(self) -> bool:
        """Whether the system's headers cannot change the outcome."""
        return not (self.table.guessed or self.table.used_defaults)


class SourceBuilder:
    def __init__(
        self, source: SourceText, language: Language, defines: Mapping[str, str], project: ProjectFiles
    ) -> None:
        self.source = source
        self._language = language
        self._project = project
        self._values = user_values(defines, source.text)
        self.given = user_macros({name: value for name, value in defines.items() if name not in self._values})
        if re.search(_CPP_FILE, source.file):
            self.given.setdefault("__cplusplus", Macro("__cplusplus", ("201703L",)))

    def read(self, target: CompilerTarget, attempt: Callable[[Build], _Result], warn: Warn) -> _Result:
        """Makes the `attempt` again for as long as more can be learnt, and gives its last result."""
        first = self._build(target, None, {})
        try:
            result = attempt(first)
        except BpfdbgError:
            if (system := self._system_for(first)) is None:
                raise
        else:
            if first.is_sure or (system := self._system_for(first)) is None:
                return _with_remarks(result, first, {}, warn)
        return self._read_assuming(target, system, attempt, warn)

    def _build(self, target: CompilerTarget, system: "SystemHeaders | None", assumed: dict[str, Macro | None]) -> Build:
        table = MacroTable(target, self.given, system, dict(assumed))
        return Build(self.source, self._language, table, self._project, self._values)

    def _system_for(self, build: Build) -> "SystemHeaders | None":
        includes_any = build.inclusions.count or build.table.system_includes
        if self._language is not C or build.inclusions.is_past_limits or not includes_any:
            return None
        return system_headers(list(build.table.system_includes), build.table.target)

    def _read_assuming(
        self, target: CompilerTarget, system: "SystemHeaders", attempt: Callable[[Build], _Result], warn: Warn
    ) -> _Result:
        assumed: dict[str, Macro | None] = {}
        reread = 0
        while True:
            build = self._build(target, system, assumed)
            try:
                return _with_remarks(attempt(build), build, assumed, warn)
            except UnknownConditionError as error:
                names = [name for name in error.names if name not in assumed]
                reread += max(len(self.source.text) + build.inclusions.size, _MAX_REREAD // _MAX_READINGS)
                # Typed text is an excerpt, which says nothing of what its build defines.
                if not names or not self.source.file or reread > _MAX_REREAD:
                    raise
                for name in names:
                    assumed[name] = Macro(name, ("1",)) if build.enclosing.get(name) else None
            except BpfdbgError as error:
                if assumed:
                    error.message += f" ({_assumptions(assumed)})"
                raise


def _with_remarks(result: _Result, build: Build, assumed: Mapping[str, Macro | None], warn: Warn) -> _Result:
    table = build.table
    for name, given in table.given.items():
        history = table.definitions.get(name)
        if history and history[0].macro != given and not history[0].path:
            source, offset = table.places[history[0].moment]
            where = f" of {source.file}" if source is not build.preprocessor.source else ""
            warn(f"line {source.line(offset)}{where} defines {name} again, which replaces your `define`")
    for name, header in table.used_defaults.items():
        if header:
            warn(f"{name} has its default value; {header}, which was not read, may give it another")
    if assumed:
        cause = f"{not_found(table.missing)}, and no other header says" if table.missing else "no header says"
        warn(f"{_assumptions(assumed)}: {cause}; if the build has it otherwise, use `define`")
    if build.library.borrowed:
        warn(f"{', '.join(build.library.borrowed)}: taken from headers of the system that the source does not include")
    return result


def _assumptions(assumed: Mapping[str, Macro | None]) -> str:
    undefined = [name for name, macro in assumed.items() if macro is None]
    defined = [name for name in assumed if name not in undefined]
    parts = []
    for names, state in ((undefined, "undefined"), (defined, "defined")):
        if names:
            parts.append(f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} taken as {state}")
    return ", and ".join(parts)
