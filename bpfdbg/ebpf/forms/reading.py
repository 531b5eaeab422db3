"""Reads an eBPF program in whatever form it has, but for an object file."""

import re
from collections.abc import Mapping
from types import MappingProxyType

from bpfdbg.ebpf.forms import arrays, log, objdump
from bpfdbg.ebpf.forms.assembly import read_assembly
from bpfdbg.ebpf.forms.draft import ProgramDraft
from bpfdbg.ebpf.forms.linking import link
from bpfdbg.ebpf.forms.listed import LISTED
from bpfdbg.ebpf.forms.pasted import without_surroundings
from bpfdbg.ebpf.forms.raw import is_hex, read_hex, read_raw
from bpfdbg.ebpf.forms.xlated import JSON_SIGN, read_xlated, read_xlated_json
from bpfdbg.ebpf.objects.detection import MAX_FILE_SIZE
from bpfdbg.ebpf.program import Program
from bpfdbg.errors import BpfdbgError, Warn, ignore
from bpfdbg.text.cleanup import clean, plain
from bpfdbg.text.source import SourceText, decode, unix_lines

# A listing or assembly may quote C in its comments and strings.
_QUOTATIONS = r"(?m)^[ \t]*+(?:;|#[ \t]|\.(?:asci[iz]|string|map|program|function)\b).*|[ \t]#[ \t].*"


def read_program(
    content: bytes | str,
    file: str = "",
    defines: Mapping[str, str] = MappingProxyType({}),
    warn: Warn = ignore,
    *,
    name: str | None = None,
) -> Program:
    """The program in a file's content or in typed text. `name` picks one of several: a function, section or array."""
    if len(content) > MAX_FILE_SIZE:
        raise BpfdbgError(f"{file or 'the text'} is too large: it has more than {MAX_FILE_SIZE >> 20} MiB")
    text = unix_lines(content) if isinstance(content, str) else decode(content)
    if isinstance(content, bytes) and "\0" in text:
        return link(read_raw(content, file), name, warn)
    if JSON_SIGN.search(text):
        return link(read_xlated_json(SourceText(text, file), warn), name, warn)
    source = _cleaned(text, file)
    if not source.text.strip():
        raise BpfdbgError(f"{file or 'the text'} is empty")
    code = re.sub(_QUOTATIONS, "", source.text)
    if not LISTED.search(code) and not objdump.SIGN.search(code) and arrays.SIGN.search(code):
        return link(arrays.read_array(source, name, defines, warn), None, warn)
    return link(_read_text(source, code, warn), name, warn)


def _cleaned(text: str, file: str) -> SourceText:
    if text.lstrip().startswith("*("):  # a store, whose star is not the margin of a comment
        return SourceText(plain(text), file, text)
    counts_instructions = bool(LISTED.search(text) or objdump.SIGN.search(text) or is_hex(text))
    return clean(text, file, numbered=not counts_instructions)


def _read_text(source: SourceText, code: str, warn: Warn) -> ProgramDraft:
    if LISTED.search(code):
        return log.read_log(source, warn) if log.SIGN.search(code) else read_xlated(source, warn)
    if summary := re.search(r"(?m)^[ \t]*+processed [0-9]++ insns", source.text):
        problem = "this log of the verifier shows no instruction"
        raise source.error(summary.start(), problem, "load the program with log level 2, as `bpftool -d` does")
    if objdump.SIGN.search(code):
        return objdump.read_objdump(source, warn)
    if "exit" not in code and is_hex((bare := without_surroundings(source)).text):
        return read_hex(bare)
    if "exit" not in code and (classic := re.search(r"\bBPF_(?:STMT|JUMP)\b|\bldh \[|\bret #", source.text)):
        raise source.error(classic.start(), "this is classic BPF", "use `load bpf`")
    return read_assembly(source)
