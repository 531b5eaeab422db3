"""The kinds of argument that several commands take."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING

from bpfdbg import files
from bpfdbg.capture.attach import CALLS
from bpfdbg.classic.forms.reading import NoProgramError
from bpfdbg.classic.sources import ClassicSource, TcpdumpExpression
from bpfdbg.commands.registry import CommandArgument, choose
from bpfdbg.debugger import programs
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.machine.places import Where
from bpfdbg.machine.protocols import Source
from bpfdbg.text.styled import Answer

if TYPE_CHECKING:
    from bpfdbg.ebpf.debugging.source import EbpfSource

MAX_TOOL_OUTPUT = 256 << 20
"""The size of a kernel's log or a map's dump."""
_MOST_COMPLETED = 4096
_VARIABLES = {
    "pc": "the index of the instruction about to run",
    "len": "the packet's length",
    "packet": "the packet's number",
    "result": "what the program returns for this packet",
    "passes": "of the last run",
    "fails": "of the last run",
    "findings": "how many the last check had",
    "equivalent": "1 if the last diff proved that",
    "found": "1 if the last solve found a packet",
    "mismatches": "how many the last verify had",
}


def unquoted(text: str) -> str:
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" and text[0] not in text[1:-1]
    return text[1:-1] if is_quoted else text


def path(text: str) -> str:
    """A name as typed, or quoted or escaped as for a shell. The name as typed wins if such a file exists."""
    if os.path.lexists(text):
        return text
    if text[0] in "'\"" or "\\ " in text:
        import shlex

        try:
            words = shlex.split(text)
        except ValueError:
            raise BpfdbgError(f"the quote in {quoted(text)} is never closed") from None
        if len(words) != 1 or not words[0]:
            raise BpfdbgError(f"expected one file name, not {quoted(text)}")
        text = words[0]
    if "\0" in text:
        raise BpfdbgError(f"{quoted(text)} cannot be a file name")
    return os.path.expanduser(text)


def existing_path(text: str, exists: Callable[[str], bool] = os.path.exists) -> str | None:
    """The file that a TEXT|FILE argument names, if it names one."""
    try:
        name = path(text) if text and "\n" not in text else ""
    except BpfdbgError:
        return None
    return name if name == "-" or (name and exists(name)) else None


def looks_like_path(text: str) -> bool:
    """Then "no such file" helps more than any complaint about it as text."""
    return bool(re.fullmatch(r"[^\s,{}()\[\]#]*[./\\][^,{}()\[\]#\n]*|[^\W\d][\w:-]*", unquoted(text)))


def program_file(text: str) -> str | None:
    """The file that a program's TEXT|FILE names, whether or not it exists; None for the text of a program."""
    name = existing_path(text, lambda name: os.path.exists(programs.split_location(name)[0]))
    file, _, part = text.rpartition(" ")
    if name is None and part.isidentifier() and "." in file and os.path.isfile(file):
        raise BpfdbgError(f"no file is called {quoted(text)}", remedy=f"one program of a file is {file}:{part}")
    return path(text) if name is None and looks_like_path(text) else name


def typed_program(debugger: Debugger, text: str, as_ebpf: bool = False) -> Source:
    try:
        return debugger.reader.from_text(unquoted(text), as_ebpf)
    except NoProgramError as error:
        if "\n" not in text:
            error.message = f"no file is called {quoted(text)}, and as text: {error.message}"
        raise


def _program(debugger: Debugger, text: str) -> Source:
    location = program_file(text)
    return debugger.read_source(location) if location else typed_program(debugger, text)


def _expression(debugger: Debugger, text: str) -> Source:
    typed = TcpdumpExpression.typed(text)
    return TcpdumpExpression(unquoted(typed.text), typed.optimise)


def classic_source(source: Source, command: str, instead: str = "") -> ClassicSource:
    if not isinstance(source, ClassicSource):
        raise BpfdbgError(f"`{command}` is for classic programs, and {source.name} is eBPF", remedy=instead)
    return source


def ebpf_source(debugger: Debugger, command: str) -> "EbpfSource":
    source = debugger.loaded_source()
    from bpfdbg.ebpf.debugging.source import EbpfSource

    if not isinstance(source, EbpfSource):
        raise BpfdbgError(f"`{command}` is for eBPF programs, and {source.name} is classic BPF")
    return source


def write_file(debugger: Debugger, path: str, content: bytes, **fields: object) -> Answer:
    debugger.claims.check_free(path)
    with files.replacing(path) as file:
        file.write(content)
    return Answer(fields={"file": path, **fields}, confirmation=lambda: f"wrote {path}")


def whole_number(text: str, what: str, least: int = 0, most: int = (1 << 62) - 1) -> int:
    if not re.fullmatch(r"[+-]?(0[xX][0-9a-fA-F]{1,20}|[0-9]{1,20})", text):
        raise BpfdbgError(f"{what} must be a whole number, not {quoted(text)}")
    value = int(text, 16 if "x" in text.lower() else 10)
    if value < least:
        raise BpfdbgError(f"{what} must be at least {least}, not {value}")
    if value > most:
        raise BpfdbgError(f"{what} must be at most {most}, not {value}")
    return value


def chosen_numbers(text: str | None, existing: Collection[int], what: str, lister: str) -> list[int]:
    """Those of a list such as "1 3-5", every part of which must name some. With no list, all."""
    if text is None:
        return list(existing)
    chosen: set[int] = set()
    for part in text.split():
        if not (ends := re.fullmatch(r"([0-9]{1,18})(?:-([0-9]{1,18}))?", part)):
            raise BpfdbgError(f"{quoted(part)} is not the number of a {what}", remedy=f"{lister} lists them")
        found = {each for each in existing if int(ends[1]) <= each <= int(ends[2] or ends[1])}
        if not found:
            raise BpfdbgError(f"there is no {what} number {part}", remedy=f"{lister} lists them")
        chosen |= found
    return sorted(chosen)


def number(name: str, what: str, least: int = 0, most: int = (1 << 62) - 1) -> CommandArgument:
    return CommandArgument(name, lambda debugger, text: whole_number(text, what, least, most))


def flag(word: str, meaning: str) -> CommandArgument:
    """An optional word that stands for itself."""
    return CommandArgument(word, words=lambda debugger: {word: meaning}, claims=lambda typed: typed == word).optional


def one_of(name: str, what: str, choices: Mapping[str, str]) -> CommandArgument:
    return CommandArgument(name, lambda debugger, word: choose(word, choices, what), lambda debugger: choices)


def instructions(debugger: Debugger) -> dict[str, str]:
    if debugger.source is None:
        return {}
    code = debugger.code
    places = {**code.places(), **{code.name_of(pc): pc for pc in code.pcs[:_MOST_COMPLETED]}}
    return {name: code.text(pc) for name, pc in places.items()}


def _terms(debugger: Debugger) -> dict[str, str]:
    from bpfdbg.debugger import call_fields, packet_fields

    symbols = debugger.source.symbol_names(debugger.spots) if debugger.source else {}
    fields = call_fields.NAMES if debugger.attach.inputs is CALLS else packet_fields.completions()
    return {**dict.fromkeys(debugger.variables, "a register"), **_VARIABLES, **fields, **symbols}


def _without_dollars(debugger: Debugger, text: str) -> str:
    """gdb writes registers as $r0 and $pc."""
    return re.sub(r"(?<!\w)\$(?=[a-zA-Z])", "", text)


def place(name: str, keywords: Mapping[str, str]) -> CommandArgument:
    """An instruction's index, or one of the keywords."""

    def parse(debugger: Debugger, word: str) -> Where | str:
        lower = word.lower()
        labels = debugger.labels
        if lower in keywords:
            if word in labels:
                index = debugger.code.name_of(labels[word])
                debugger.warn(f"`{word}` is taken as the keyword; the label of that name is {index}")
            return lower
        is_place = debugger.source is not None and not debugger.source.is_expression and word in debugger.code.places()
        if not is_place and any(keyword.startswith(lower) for keyword in keywords):
            return choose(word, keywords, "keyword")
        return debugger.code.find(word.removeprefix("*") or word)  # gdb writes an instruction as *5

    return CommandArgument(name, parse, lambda debugger: {**keywords, **instructions(debugger)})


FILE = CommandArgument("FILE", lambda debugger, text: path(text), is_path=True, takes_rest=True)
NEW_CAPTURE = FILE._replace(receives_capture=True)
TEXT_OR_FILE = CommandArgument("TEXT|FILE", is_path=True, takes_rest=True)
PROGRAM = TEXT_OR_FILE._replace(parse=_program)
TCPDUMP_EXPRESSION = CommandArgument("[-O] TEXT", _expression, takes_rest=True)
WHERE = place("WHERE", {})
PACKET_NUMBER = number("N", "a packet number", least=1)
VERDICTS = {"pass": "packets that pass", "fail": "packets that fail"}
VERDICT = one_of("pass|fail", "verdict", VERDICTS)
EXPRESSION = CommandArgument("EXPR", _without_dollars, _terms, takes_rest=True)
CONDITION = EXPRESSION._replace(keyword="if").optional
