"""The C preprocessor, for a file of which some headers and compiler options may not be at hand.

A condition may therefore be undecidable. All its branches are then kept, marked as doubtful, and the doubt is an
error only where it matters: inside the chosen array, or around a macro that the array uses.

Each included header gets a preprocessor of its own, so every offset stays one into the file that it was written in.
"""

import re
from bisect import bisect_right
from typing import NamedTuple

from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.text.c.conditions import UNREADABLE, Conditions
from bpfdbg.text.c.definitions import Definition, Doubt, MacroTable, Path
from bpfdbg.text.c.headers import MAX_TOTAL_SIZE, ProjectFiles, is_system_header
from bpfdbg.text.c.languages import DIRECTIVES
from bpfdbg.text.c.macros import Expander, Macro, parse_define
from bpfdbg.text.c.packing import Packing
from bpfdbg.text.c.tokens import MAX_NESTING, Token, tokenize
from bpfdbg.text.source import SourceText, blank

MAX_INCLUDE_DEPTH = 40
MAX_INCLUDES = 10_000

_DIRECTIVE = rf"""(?mx) ^[ \t]*+ (?P<hash>\#) [ \t]*+ (?P<keyword>{DIRECTIVES})\b
    (?P<rest> (?: [^\\\n]++ | \\[ \t]*+\n | \\ )*+ )  # a backslash continues the line
"""
_HEADER_NAME = r'\s*+(?:"(?P<quoted>[^"\0]{1,500})"|<(?P<angled>[^>\0]{1,500})>)'
_GUARD = r"[\s\\]*+#\s*+ifndef\s++(\w++)[\s\\]*+#\s*+define\s++\1\b"


class _Conditional(NamedTuple):
    moment: int
    active: bool = False
    settled: bool = False
    """Whether no later branch can be taken."""
    doubt: Doubt | None = None


class _InForce(NamedTuple):
    """What holds from one directive to the next."""

    moment: int
    path: Path
    packing: int | None


class Inclusions:
    """What a file and all its headers share besides their macros."""

    def __init__(self, project: ProjectFiles | None) -> None:
        self.project = project
        self.headers: list[Preprocessor] = []
        self.packing = Packing()
        self.open: list[SourceText] = []
        self.once: dict[SourceText, list[Path]] = {}
        """The headers with #pragma once, each with the doubts under which it was read."""
        self.guards: dict[SourceText, str] = {}
        self.count = 0
        self.size = 0

    @property
    def is_past_limits(self) -> bool:
        return self.count > MAX_INCLUDES or self.size > MAX_TOTAL_SIZE


class Preprocessor:
    """Without `inclusions`, no header is opened. `around` are the doubts about the #include that brings a header."""

    def __init__(
        self, source: SourceText, table: MacroTable, inclusions: Inclusions | None = None, around: Path = ()
    ) -> None:
        self.source = source
        self.table = table
        self.inclusions = inclusions or Inclusions(None)
        self.boundaries = [-1]
        """Where each directive is. Between two of them, every macro keeps its meaning."""
        self._around = around
        self._is_header = bool(self.inclusions.open)
        self._stretches = [_InForce(table.now, around, self.inclusions.packing.limit)]
        """One for each of the boundaries."""
        self.includes: dict[int, Preprocessor | None] = {}
        """The header that each #include brought, by where it stands."""
        self._open: list[_Conditional] = []
        self._conditions = Conditions(source, table, self._definition, self._exists)
        self.inclusions.open.append(source)
        text = self._run() if "#" in source.text else source.text
        self.inclusions.open.pop()
        self.code = source.with_text(text.replace("\\\n", " \n"))
        """The source without its directives and the branches that are not taken."""

    def macro(self, use: Token) -> Macro | None:
        """What the project's files or the user make the name mean where it is used."""
        table = self.table
        found = self._definition(use)
        if isinstance(found, Doubt):
            raise table.undecided([found], quoted(use.text))
        if use.text in table.defaults and use.text not in table.given:
            table.used_defaults[use.text] = table.defaults[use.text]
        return found.macro if found else None

    def defer(self, offset: int) -> None:
        """Gives the code there the macros of the file's end, which is what the body of a macro gets when it is used."""
        index = bisect_right(self.boundaries, offset) - 1
        self._stretches[index] = self._stretches[index]._replace(moment=self.table.now)

    def doubts_at(self, offset: int) -> Path:
        return self._stretch(offset).path

    def packing_at(self, offset: int) -> int | None:
        """The alignment that #pragma pack allows there; 0 for any, and None if it is not known."""
        return self._stretch(offset).packing

    def refuse_doubts(self, start: int, end: int, may_include: bool = False) -> None:
        """Raises if part of that span comes from another file, or an undecidable condition selects only part of it."""
        for offset, header in self.includes.items():
            if start < offset <= end and not (header and may_include):
                problem = "this file is not opened here" if header else "this file is not opened, or was not found"
                raise self.source.error(offset, problem, "paste it in place of this line, or add its folder with -I")
        first = bisect_right(self.boundaries, start) if start or not self._is_header else 1
        last = bisect_right(self.boundaries, end)
        around = set(self._stretches[first - 1].path)
        doubts = []
        for index in range(first, last):
            stop = self.boundaries[index + 1] if index + 1 < last else end
            differing = around.symmetric_difference(self._stretches[index].path)
            directive = self.boundaries[index]
            has_content = directive in self.includes or self.code.text[directive:stop].strip()
            if differing and has_content:
                doubts.append(min(differing))
        if doubts:
            raise self.table.undecided(doubts, "the program")

    def _stretch(self, offset: int) -> _InForce:
        return self._stretches[bisect_right(self.boundaries, offset) - 1]

    def _definition(self, use: Token) -> Definition | Doubt | None:
        moment, path, _ = self._stretch(use.offset)
        return self.table.find(use.text, moment, path)

    def _run(self) -> str:
        text = self.source.text
        pieces = []
        position = 0
        for directive in re.finditer(_DIRECTIVE, text):
            between = text[position : directive.start()]
            pieces.append(between if self._active else blank(between))
            pieces.append(blank(directive[0]))
            position = directive.end()
            self._obey(directive)
            self._mark(directive.start("hash"))
        if self._open:
            _, offset = self.table.places[self._open[-1].moment]
            raise self.source.error(offset, "this #if has no #endif")
        return "".join(pieces) + text[position:]

    def _mark(self, offset: int) -> None:
        self.table.places.append((self.source, offset))
        self.boundaries.append(offset)
        path = self._around + tuple(each.doubt for each in self._open if each.doubt)
        self._stretches.append(_InForce(self.table.now, path, self.inclusions.packing.limit))

    @property
    def _active(self) -> bool:
        return not self._open or self._open[-1].active

    def _obey(self, directive: re.Match[str]) -> None:
        offset = directive.start("hash")
        keyword = directive["keyword"]
        if keyword.startswith("if"):
            if len(self._open) == MAX_NESTING:
                raise self.source.error(offset, f"conditions are nested more than {MAX_NESTING} levels deep")
            self._open.append(self._branch(_Conditional(self.table.now, settled=not self._active), directive))
        elif keyword in ("elif", "elifdef", "elifndef", "else", "endif"):
            if not self._open:
                raise self.source.error(offset, f"this #{keyword} has no #if")
            conditional = self._open.pop()
            if keyword != "endif":
                self._mark(offset)  # the branch that ends here must not colour the next one's condition
                self._open.append(self._branch(conditional, directive))
        elif self._active and keyword.startswith("include"):
            self._include(directive)
        elif self._active:
            self._obey_unconditional(keyword, directive["rest"].replace("\\", " "), offset)

    def _obey_unconditional(self, keyword: str, rest: str, offset: int) -> None:
        table = self.table
        path = self._stretches[-1].path
        if keyword in ("define", "undef") and (macro := parse_define(rest)):
            definition = Definition(table.now, macro if keyword == "define" else None, path)
            table.definitions.setdefault(macro.name, []).append(definition)
        elif keyword == "pragma":
            self._pragma(rest.strip(), path)
        elif keyword == "error" and not path and not self._is_header:
            problem = f"the file stops with #error {quoted(rest.strip())}"
            raise self.source.error(offset, problem, "`define` what the condition above it asks for")

    def _pragma(self, words: str, path: Path) -> None:
        if words == "once":
            self.inclusions.once.setdefault(self.source, []).append(path)
        elif words.startswith("pack"):
            self.inclusions.packing.obey(words, is_doubtful=path != self._around)
        elif macro := re.match(r'(push|pop)_macro\s*\(\s*"(\w+)"', words):
            self.table.push_or_pop(macro[1], macro[2], path)

    def _branch(self, conditional: _Conditional, directive: re.Match[str]) -> _Conditional:
        if conditional.settled:
            return _Conditional(conditional.moment, settled=True)
        outcome = True if directive["keyword"] == "else" else self._decide(directive)
        doubt = None
        if conditional.doubt:  # an earlier branch may have been taken
            doubt = Doubt(conditional.moment, directive.start(), conditional.doubt.name)
        elif isinstance(outcome, str):
            is_negated = directive["keyword"].endswith("ndef") or directive["rest"].lstrip(" \t(").startswith("!")
            doubt = Doubt(conditional.moment, directive.start(), outcome, needs_name=not is_negated)
        return _Conditional(conditional.moment, active=bool(outcome), settled=outcome is True, doubt=doubt)

    def _decide(self, directive: re.Match[str]) -> bool | str:
        try:
            return self._conditions.decide(directive)
        except BpfdbgError:
            if self._is_header:
                return UNREADABLE  # most of a header has no bearing on the program
            raise

    def _find(self, header: re.Match[str]) -> str | None:
        project = self.inclusions.project
        name = header["quoted"] or header["angled"]
        return project.find(name, self.source.file, bool(header["quoted"])) if project else None

    def _exists(self, written: str) -> bool:
        header = re.match(_HEADER_NAME, written)
        return header is not None and bool(self._find(header) or is_system_header(header[0][1:-1]))

    def _include(self, directive: re.Match[str]) -> None:
        offset = directive.start("hash")
        self.includes[offset] = None
        header = re.match(_HEADER_NAME, directive["rest"]) or re.match(_HEADER_NAME, self._expanded(directive))
        if header is None:
            self.table.include_from_system(directive["rest"].strip()[:60], may_exist=False)
            return
        name = header["quoted"] or header["angled"]
        path = self._find(header) if directive["keyword"] == "include" else None
        if path and self.inclusions.project:
            self._enter(self.inclusions.project.read(path), offset)
        else:
            self.inclusions.packing.include_unread(name)
            self.table.include_from_system(name, may_exist=not header["quoted"] or is_system_header(name))

    def _expanded(self, directive: re.Match[str]) -> str:
        """The header that a macro names; nothing if that is in doubt."""
        try:
            tokens = Expander(self.macro).expand(self.source, tokenize(self.source, *directive.span("rest")))
        except BpfdbgError:
            return ""
        return "".join(token.text for token in tokens)

    def _enter(self, header: SourceText, offset: int) -> None:
        inclusions = self.inclusions
        here = self._stretches[-1].path
        inclusions.count += 1
        if inclusions.count > MAX_INCLUDES:
            raise self.source.error(offset, f"headers are included more than {MAX_INCLUDES:,} times")
        if self._adds_nothing(header, here):
            return
        inclusions.size += len(header.text)
        if inclusions.size > MAX_TOTAL_SIZE:
            raise self.source.error(offset, f"the included headers come to more than {MAX_TOTAL_SIZE >> 20} MiB")
        if len(inclusions.open) > MAX_INCLUDE_DEPTH:
            raise self.source.error(offset, f"headers are nested more than {MAX_INCLUDE_DEPTH} levels deep")
        included = Preprocessor(header, self.table, inclusions, here)
        inclusions.headers.append(included)
        self.includes[offset] = included
        if guard := _guard(header.text):
            inclusions.guards[header] = guard

    def _adds_nothing(self, header: SourceText, here: Path) -> bool:
        """Whether it is surely read already and guards against a second reading, or goes on including itself."""
        inclusions = self.inclusions
        if inclusions.open.count(header) > 1:
            return True
        if any(set(path) <= set(here) for path in inclusions.once.get(header, ())):
            return True
        guard = self.table.find(inclusions.guards.get(header, ""), self.table.now, here)
        return isinstance(guard, Definition) and guard.macro is not None


def _guard(text: str) -> str:
    """The name that an #ifndef around all of the file tests and defines; nothing if there is none."""
    guard = re.match(_GUARD, text)
    if not guard:
        return ""
    depth = 0
    for directive in re.finditer(_DIRECTIVE, text):
        keyword = directive["keyword"]
        if keyword.startswith("if"):
            depth += 1
        elif keyword == "endif":
            depth -= 1
        if depth == 1 and keyword.startswith("el"):
            break
        if not depth:
            return "" if text[directive.end() :].strip(" \t\n\\") else guard[1]
    return ""
