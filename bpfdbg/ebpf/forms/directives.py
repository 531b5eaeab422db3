"""The directives that only our own assembly has. They say what an object file would, and split as in a shell.

.program_type xdp
.licence GPL
.map DESCRIPTOR NAME TYPE key=4 value=8 entries=1024 [flags=N] [read_only] [contents=HEX] [KEY=NAME]... [of MAP]
.program NAME SECTION       an entry point starts here
.function NAME              a function starts here
.needs NAME                 the next instruction needs this kernel function or variable
"""

import re
import shlex

from bpfdbg.ebpf.forms.draft import ProgramDraft
from bpfdbg.ebpf.forms.statements import StatementError
from bpfdbg.ebpf.program import MAX_GLOBALS_SIZE, MapSpec
from bpfdbg.errors import quoted

_MAP_USAGE = ".map DESCRIPTOR NAME TYPE key=BYTES value=BYTES entries=COUNT"
OWN_DIRECTIVES = {
    ".program_type": ".program_type TYPE",
    ".licence": ".licence TEXT",
    ".map": _MAP_USAGE,
    ".program": ".program NAME SECTION",
    ".function": ".function NAME",
    ".needs": ".needs NAME",
}
_SIZES = ("key", "value", "entries", "flags")


def map_directive(descriptor: int, spec: MapSpec) -> list[str]:
    words = [".map", str(descriptor), *_map_words(spec)]
    return [*words, "of", *_map_words(spec.inner)] if spec.inner else words


def _map_words(spec: MapSpec) -> list[str]:
    words = [spec.name, spec.type, f"key={spec.key_size}", f"value={spec.value_size}", f"entries={spec.max_entries}"]
    if spec.flags:
        words.append(f"flags={spec.flags}")
    if spec.read_only:
        words.append("read_only")
    if spec.contents is not None:
        digits = spec.contents.rstrip(b"\0").hex()
        words.append(f"contents={digits}")
    return words + [f"{key}={name}" for key, name in spec.wiring.items()]


def obey_own(draft: ProgramDraft, text: str) -> str:
    """Returns the label that the directive defines, if it defines one."""
    usage = OWN_DIRECTIVES[text.split()[0]]
    try:
        words = shlex.split(text, comments=True) if re.search("['\"#]", text) else text.split()
    except ValueError:
        raise StatementError("a quotation is never closed", f"write `{usage}`") from None
    index = len(draft.section.slots)
    match words:
        case [".program_type", name]:
            draft.type = name
        case [".licence", name]:
            draft.licence = name
        case [".map", descriptor, *rest]:
            number = _number(descriptor)
            if number in draft.maps:
                raise StatementError(f"map {number} is declared twice")
            draft.maps[number] = _map(rest)
        case [".program", name, section]:
            draft.entries[index] = (name, section)
        case [".function", name]:
            draft.section.names[index] = name
            return name
        case [".needs", name]:
            draft.section.externs[index] = name
        case _:
            raise StatementError(f"{words[0]} is given the wrong number of words", f"write `{usage}`")
    return ""


def _map(words: list[str], *, is_inner: bool = False) -> MapSpec:
    inner = None
    if "of" in words[2:] and not is_inner:
        split = words.index("of", 2)
        inner = _map(words[split + 1 :], is_inner=True)
        words = words[:split]
    settings = {name: value for name, _, value in (word.partition("=") for word in words[2:])}
    if not settings.keys() >= {"key", "value", "entries"}:
        raise StatementError("a map needs a name, a type and three sizes", f"write `{_MAP_USAGE}`")
    key_size, value_size, max_entries, flags = (_number(settings.pop(name, "0")) for name in _SIZES)
    read_only = settings.pop("read_only", None) is not None
    contents = _contents(settings.pop("contents"), value_size) if "contents" in settings else None
    wiring = {_number(key): name for key, name in settings.items()}
    spec = MapSpec(words[0], words[1], key_size, value_size, max_entries, flags)
    return spec._replace(contents=contents, read_only=read_only, inner=inner, wiring=wiring)


def _number(word: str) -> int:
    if not re.fullmatch(r"[0-9]{1,10}", word) or int(word) >> 32:
        raise StatementError(f"expected a number of 32 bits, not {quoted(word)}", f"write `{_MAP_USAGE}`")
    return int(word)


def _contents(digits: str, size: int) -> bytes:
    """The zeros at the end may be left out."""
    if size > MAX_GLOBALS_SIZE:
        raise StatementError(f"the map has more than {MAX_GLOBALS_SIZE >> 20} MiB of contents")
    if not re.fullmatch(r"(?:[0-9a-fA-F]{2})*+", digits) or len(digits) > 2 * size:
        raise StatementError(f"the contents must be hex, of at most {size} bytes")
    return bytes.fromhex(digits).ljust(size, b"\0")
