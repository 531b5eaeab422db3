"""The ways in which source code writes one instruction, told by the name before its brackets and by its fields."""

import re
from collections.abc import Mapping

from bpfdbg.classic.forms.arrays.constructors import (
    ALIASES,
    FIELDS,
    constructors,
    declared_order,
    declared_types,
    unclear_constructors,
)
from bpfdbg.classic.forms.arrays.golang import GO_INSTRUCTIONS
from bpfdbg.classic.forms.arrays.helpers import HelperFunction, helper_functions
from bpfdbg.text.c.brackets import BracketGroup, bracket_tree
from bpfdbg.text.c.languages import GO, C, Language
from bpfdbg.text.c.macros import Macro
from bpfdbg.text.c.tokens import words
from bpfdbg.text.source import SourceText

TYPE = r"(?i:sock_?filter|bpf_?insn|(?:raw|bpf_?)?instruction)"
# `.k =`, `K:`, `k=` or `"k":`.
NAMED_FIELD = re.compile(r"""\s*+["'.]?([A-Za-z]\w*+)["']?\s*+(?::(?!:)|=(?!=))""")

# The same names, wherever a field may start.
_FIELD_NAMES = r"""(?:^|,|(?<=\d) )\s*+["'.]?([A-Za-z]\w*+)["']?\s*+[:=](?!:)"""
_BEFORE_DECLARED_NAME = ("]", "struct ", "def ", "fn ", "func ", "class ", "-> ", "impl ")
_PACKED = r"""\s*b?["'][@=<]?HBB[IL]["']"""
# An instruction in a macro's body, whose tokens have spaces between them.
_IN_MACRO = r"""(?x)
    BPF_STMT | BPF_JUMP
  | \{[ ] (?: \.[ ](?:code|jt|jf|k)[ ]=                             # fields by name
            | [^{},]++ , [^{},]++ , [^{},]++ , [^{},]++ (?:,[ ])? \}  # four in order
          )
"""


class Shapes:
    def __init__(self, text: str, language: Language, macros: Mapping[str, list[Macro]]) -> None:
        self.language = language
        self.macros = _instruction_macros(macros)
        """The macros that stand for instructions."""
        self.unclear = unclear_constructors(text)
        """The file's functions that seem to build an instruction but do more, each with where that shows."""
        self._calls = constructors(text)
        self._text = text
        self._types = set() if language is C else declared_types(text)
        self._orders: dict[str, tuple[str, ...] | None] = {"": FIELDS}
        if language in (C, GO):  # their rows need not name their type
            self._orders[""] = declared_order(text, TYPE) or FIELDS
        self.helpers: dict[str, HelperFunction] = {}
        self._find_helpers(list(helper_functions(text, language)))

    def _find_helpers(self, functions: list[tuple[str, HelperFunction]]) -> None:
        """A name that two functions share is left alone."""
        versions: dict[str, set[tuple[object, ...]]] = {}
        for name, function in functions:
            versions.setdefault(name, set()).add((*function.parameters, function.body))
        for name, function in functions * 2:  # the second pass finds those that call a later one
            body = bracket_tree(SourceText(function.body)).children
            is_one_group = len(body) == 1 and (body[0].start, body[0].close + 1) == (0, len(function.body))
            if len(versions[name]) == 1 and is_one_group and self._is_instruction(body[0], function):
                self.helpers[name] = function

    def _is_instruction(self, body: BracketGroup, function: HelperFunction) -> bool:
        if self.is_certain(body, function.body):
            return True
        is_row = self.order(body) and len(split_fields(body, function.body)) == len(FIELDS)
        return bool(is_row and (body.head or function.names_fields))

    def is_in_helper(self, offset: int) -> bool:
        return any(helper.start <= offset < helper.end for helper in self.helpers.values())

    def order(self, group: BracketGroup) -> tuple[str, ...] | None:
        """The fields that its unnamed values stand for; None if its head is not that of an instruction."""
        if group.head not in self._orders:
            name = group.name
            usual = FIELDS if re.fullmatch(f"{TYPE}|dict", name) else None
            declared = declared_order(self._text, re.escape(name)) if usual or name in self._types else None
            self._orders[group.head] = declared or usual or self._calls.get(name.lower())
        return self._orders[group.head]

    def is_go(self, group: BracketGroup) -> bool:
        return self.language is GO and group.name in GO_INSTRUCTIONS

    def is_packed(self, group: BracketGroup, text: str) -> bool:
        """Python's struct.pack("HBBI", code, jt, jf, k)."""
        return group.name == "pack" and bool(re.match(_PACKED, group.inside(text)))

    def is_certain(self, group: BracketGroup, text: str) -> bool:
        """Whether the group can be nothing but an instruction, or a macro for some."""
        if group.head in self.macros or self.is_go(group) or self.is_packed(group, text):
            return True
        if text.endswith(_BEFORE_DECLARED_NAME, 0, group.start):
            return False
        if group.head and (group.name in self.helpers or group.name.lower() in self._calls):
            return group.bracket == "("
        if not NAMED_FIELD.match(text, group.open + 1):
            return bool(group.head and self.order(group)) and self.is_tuple(group, text)
        inside = group.inside(text)[:400]
        names = {ALIASES.get(word.lower()) for word in re.findall(_FIELD_NAMES, inside)}
        return None not in names and (len(names) > 1 or "BPF_" in inside)

    def is_tuple(self, group: BracketGroup, text: str) -> bool:
        """Whether the group is four values that may be an instruction's."""
        if not self.order(group) or len(group.children) > 20 or group.close - group.open > 2000:
            return False
        fields = split_fields(group, text)
        if len(fields) != 4 or not re.match(r"\s*+\d|.*BPF_", fields[0], re.DOTALL):
            return False
        return not any(self._is_element(child, text) for child in group.children)

    def encloses_instructions(self, group: BracketGroup, text: str) -> bool:
        """Whether the text is one pair of braces with instructions inside."""
        alone = group.bracket == "{" and group.start == 0 and group.close == len(text) - 1
        return alone and any(self._is_element(child, text) for child in group.children)

    def _is_element(self, group: BracketGroup, text: str) -> bool:
        """Whether the group makes what encloses it a list, which may happen to have four elements."""
        if group.bracket == "{":
            return True
        if not group.head:
            return len(group.fields(text)) > 1
        return (
            group.head in self.macros
            or group.name in self.helpers
            or self.order(group) is not None
            or group.name == "pack"
        )


def split_fields(group: BracketGroup, text: str) -> list[str]:
    fields = group.fields(text)
    parts = fields[0].split() if len(fields) == 1 and group.bracket == "{" else []
    if len(parts) == 4 and all(part.rpartition(":")[2].isdigit() for part in parts):
        return parts  # Go prints a struct without commas
    return fields if fields[-1].strip() else fields[:-1]


def holds_instructions(body: str) -> bool:
    """Whether the body of a macro, as it is written, is a list of instructions."""
    return ";" not in body and bool(re.search(_IN_MACRO, " ".join(words(body.replace("\\", " ")))))


def _instruction_macros(macros: Mapping[str, list[Macro]]) -> set[str]:
    """The macros that hold an instruction, and those that use one that does."""
    users: dict[str, list[str]] = {}
    pending = []
    for name, versions in macros.items():
        for macro in versions:
            if re.search(_IN_MACRO, " ".join(macro.body)) and ";" not in macro.body:
                pending.append(name)
            for word in set(macro.body):
                users.setdefault(word, []).append(name)
    found = set()
    while pending:
        name = pending.pop()
        found.add(name)
        pending += users.pop(name, [])
    return found
