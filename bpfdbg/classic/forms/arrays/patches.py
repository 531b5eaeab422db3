"""Finds code that changes an array after it is written, by its own name or through another.

The array is followed into the variables that it is assigned to, its copies, and the functions and macros of the file
that it is passed to. The search is by pattern and ignores the order of statements, so it errs towards a warning.
"""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.classic.forms.arrays.finding import InstructionArray
from bpfdbg.classic.forms.arrays.unit import Unit
from bpfdbg.classic.forms.fields import RUN_IT
from bpfdbg.errors import Warn, quoted
from bpfdbg.text.c.languages import GO, PYTHON, C
from bpfdbg.text.c.macros import Macro
from bpfdbg.text.c.scopes import Span
from bpfdbg.text.c.variables import ASSIGNS

_MAX_USES = 300
_STATEMENT = 400
"""How far before and after a name its statement is looked at."""

_INDEX = r"\[(?:[^\[\]]|\[[^\[\]]*+\])*+\]"
_PATH = rf"(?:\s*+(?:{_INDEX}|(?:\.|->)\w++(?:\([^()]*+\))?))*"
_FIELD = r"(?:\.|->)(?:code|jt|jf|k|Code|Op|Jt|Jf|K|Val|Off|Skip\w*+)\b"
# What follows a name: the way to an element or a field, perhaps by pointer arithmetic, and a write to it.
_WRITE = rf"(?:(?: ?[-+][\w +-]++)?\))?{_PATH}(?:{_INDEX}|{_FIELD})\s*+{ASSIGNS}"
_REARRANGED = r"\.(?:pop|remove|reverse|sort|swap|clear|truncate|copy_from_slice)\("
_GROWN = r"\.(?:append|extend\w*|insert|push)\(|\s*\+=| = append\("
# What stands before a name whose elements are written.
_COPIERS = ("memcpy", "memmove", "copy")
_WRITER = r"(?:\b(?:memcpy|memmove|memset|copy)\(\s*+(?:\([\w *]++\))?[ &]*+|\bdel |\+\+|--)$"
_DEREFERENCED = r"[;{})\n]\s*+\*\(?$"
_MEASURED = r"\b(?:sizeof|len|\w*(?:SIZE|LEN|COUNT|ELEMS?|ELEMENTS)\w*|nitems)\s*+\(?[\s*]*+$"
# Functions whose result holds the instructions that they are given.
_PASSES_ON = r"(?i)dup|copy|cpy|clone|cast|append|assemble|list|array|buffer|pointer|prog|from|enumerate"
_BINDING = rf"""(?x)
    (?: \bself\. | (?<![\w.>]) ) (\w++) {_PATH}
    (?:,[ ]\w++)?       # Go's err
    (?::[ ][^=\n]++)?   # a type
    \s*+ :?=(?!=)
  | \bfor[ ] (\w++) [ ]in[ ]
"""
_DECLARED = r"(?:\bsock_filter|\bbpf_insn|\bchar|_t)[ *]++$"
_ADDRESS_TAKEN = r"(?<![&\w)\]])(?<![\w)\]] )&(?:mut )?\(?$"  # an & with no operand on its left
# What follows a function's name where it is defined: its parameters, perhaps a result's type, and a body.
_SIGNATURE = r" ?\(([^()]{1,400}+)\)(?:\s*+[{:]| [^;{}()\n]{1,80}[{:])"


class _Alias(NamedTuple):
    name: str
    scope: Span


def check_later_changes(unit: Unit, array: InstructionArray, arrays: list[InstructionArray], warn: Warn) -> None:
    """Refuses an array that grows when the code runs, and warns about one that is patched."""
    if not array.name:
        return
    code = unit.code
    before = code.before(array.start, _STATEMENT)
    if result := re.search(rf"\b(\w++), {array.name} :?=[^=]*+$", before):  # Go's `program, err := bpf.Assemble(`
        array = array._replace(name=result[1])
    finder = _PatchFinder(unit, array)
    own = finder.scope(arrays)
    if grown := re.compile(rf"\b{array.name}(?:{_GROWN})").search(code.text, array.end, own.end):
        problem = f"instructions are added to {quoted(array.name)} when the code runs"
        raise code.error(grown.start(), problem, RUN_IT)
    patch = finder.first_patch(_Alias(array.name, own))
    if patch is not None:
        line = code.line(patch)
        warn(f"line {line} changes {array.name} when the code runs; the program was read as it is first written")
    elif finder.uses > _MAX_USES:
        warn(f"{array.name} is used in too many places to tell whether the code changes it; it was read as written")


class _PatchFinder:
    def __init__(self, unit: Unit, array: InstructionArray) -> None:
        self._unit = unit
        self._text = unit.code.text
        self._array = array
        self.uses = 0

    def scope(self, arrays: list[InstructionArray]) -> Span:
        """From the array to the end of its function, or to the next array of its name."""
        array = self._array
        function = self._unit.scopes.function_around(array.start)
        ends = [each.start for each in arrays if each.name == array.name and each.start > array.end]
        if function and not re.search(rf"\.{array.name} = ", self._text[function.start : array.start]):
            return Span(array.end, min([function.end, *ends]))
        # Outside C, a function may use an array that is written below it.
        start = array.end if self._unit.language is C or ends else 0
        return Span(start, min(ends, default=len(self._text)))

    def first_patch(self, first: _Alias) -> int | None:
        aliases = [first]
        for alias in aliases:  # it grows on the way
            if (use := self._macro_that_writes(alias)) is not None:
                return use
            for found in re.compile(_word(alias.name)).finditer(self._text, *alias.scope):
                self.uses += 1
                if self.uses > _MAX_USES:
                    return None
                before = self._unit.code.before(found.start(), _STATEMENT)
                after = self._text[found.end() : found.end() + _STATEMENT]
                if re.search(_MEASURED, before[-40:]) or self._is_another(alias, first, found.start()):
                    continue
                if _is_written(before, after, is_array=alias == first):
                    return found.start()
                if re.match(_PATH + _FIELD, after):
                    continue  # a field's value leads nowhere
                for other in self._aliases(before, found.start()):
                    if other not in aliases:
                        aliases.append(other)
        return None

    def _is_another(self, alias: _Alias, first: _Alias, offset: int) -> bool:
        """Whether a local array of the same name hides a global one there."""
        function = self._unit.scopes.function_around(offset)
        if alias != first or not function or function.start < self._array.start < function.end:
            return False
        local = re.compile(rf"\bsock_filter {alias.name}\[")
        return bool(local.search(self._text, function.start, offset + len(alias.name) + 1))

    def _aliases(self, before: str, offset: int) -> Iterator[_Alias]:
        statement = re.split(r";(?! ?\w++\])", before)[-1]
        for binding in re.finditer(_BINDING, statement):
            value = statement[binding.end() :]
            passed_to = _open_call(value)
            if passed_to and not re.search(_PASSES_ON, passed_to[0]):
                continue  # the variable gets a result, such as setsockopt's
            if self._unit.language not in (GO, PYTHON) or not _ends_at_a_line(value):
                is_member = binding[0].startswith("self.")
                yield self._variable(binding[1] or binding[2], offset, is_member)
        if call := _open_call(statement):
            function, arguments = call
            is_copied = function in _COPIERS and len(arguments) == 2
            if is_copied and (copy := re.search(r"[A-Za-z_]\w*+", arguments[0])):
                yield self._variable(copy[0], offset, is_member=False)
            yield from self._parameter(function, len(arguments) - 1)

    def _variable(self, name: str, offset: int, is_member: bool) -> _Alias:
        """A variable that is named outside any function is taken to be global."""
        scopes = self._unit.scopes
        function = scopes.function_around(offset)
        first = re.search(_word(name), self._text)
        is_global = first is not None and scopes.function_around(first.start()) is None
        if function is None or is_global or is_member:
            return _Alias(name, Span(0, len(self._text)))
        return _Alias(name, function)

    def _parameter(self, function: str, index: int) -> Iterator[_Alias]:
        heading = re.search(_word(function) + _SIGNATURE, self._text)
        scope = self._unit.scopes.function_around(heading.start()) if heading else None
        if not heading or not scope:
            return
        parameters = [each for each in heading[1].split(",") if not re.search(r"\bself\b", each)]
        if index < len(parameters) and (words := re.findall(r"(?<![\w\[])(?!mut )\w++", parameters[index])):
            yield _Alias(words[-1] if self._unit.language is C else words[0], scope)

    def _macro_that_writes(self, alias: _Alias) -> int | None:
        """Where a macro is used that writes to the alias, which it names or is given."""
        for macro, target in self._macro_targets:
            if target == alias.name or target in (macro.parameters or ()):
                argument = "" if target == alias.name else rf"\s*+\([^;]{{0,{_STATEMENT}}}?\b{alias.name}\b"
                if use := re.compile(_word(macro.name) + argument).search(self._text, *alias.scope):
                    return use.start()
        return None

    @functools.cached_property
    def _macro_targets(self) -> list[tuple[Macro, str]]:
        """Each macro with a name through which it writes to an element or a field."""
        targets = []
        for history in self._unit.preprocessor.table.definitions.values():
            macro = history[-1].macro
            if macro and "=" in macro.body:
                body = "".join(" " if word in ("do", "else") else word for word in macro.body[:_STATEMENT])
                targets += [(macro, name) for name in re.findall(rf"\b(\w++)(?={_WRITE})", body)]
        return targets[:_MAX_USES]


def _word(name: str) -> str:
    """A pattern for the whole word that starts with fixed characters, which makes searching much faster."""
    return rf"{name}\b(?<!\w{name})"


def _is_written(before: str, after: str, is_array: bool) -> bool:
    if re.search(_DECLARED, before[-40:]):
        return False
    if re.match(_WRITE, after) or re.match(_REARRANGED, after):
        return True
    # Filling a whole alias may only set up a sock_fprog or make the copy.
    if re.search(_WRITER, before[-60:]) and (is_array or re.match(r"[\w.>-]*+(?:\[| ?\+)", after)):
        return True
    if re.search(_DEREFERENCED, before[-40:]) and re.match(rf"(?:\+\+|[\w +]*+\))?\s*+{ASSIGNS}", after):
        return True
    address_taken = re.search(_ADDRESS_TAKEN, before[-40:])
    return bool(address_taken and re.match(rf"{_PATH}{_FIELD}", after))


def _ends_at_a_line(value: str) -> bool:
    """Whether a line ends outside all brackets, which in Go and Python ends the statement."""
    depth = 0
    for character in value:
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        elif character == "\n" and depth <= 0:
            return True
    return False


def _open_call(statement: str) -> tuple[str, list[str]] | None:
    """The innermost call that is open at the end of the text, with its arguments so far."""
    flat = statement
    while (shorter := re.sub(r"\([^()]*+\)", " ", flat)) != flat:
        flat = shorter
    call = re.search(r"\b(\w++) ?\(([^()]*+)$", flat)
    return (call[1], call[2].split(",")) if call else None
