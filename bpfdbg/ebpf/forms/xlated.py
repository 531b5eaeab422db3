"""Reads what `bpftool prog dump xlated` prints, as text or JSON, with or without `opcodes` and `linum`."""

import json
import re
from typing import Any

from bpfdbg.ebpf.forms.draft import ProgramDraft
from bpfdbg.ebpf.forms.listed import LISTED, parse_listed
from bpfdbg.ebpf.forms.pasted import rows, source_line, stray_row
from bpfdbg.ebpf.forms.statements import AssemblyStatement, StatementError
from bpfdbg.ebpf.instructions import CALL, WIDE_LOAD, Wide, decode
from bpfdbg.ebpf.program import XDP, Line
from bpfdbg.errors import Warn
from bpfdbg.text.source import SourceText

XLATED_FORM = "bpftool's listing"
JSON_SIGN = re.compile(r'"disasm"\s*+:\s*+"\([0-9a-f]{2}\) ')
_JSON_START = re.compile(r'\[\s*+\{\s*+"')
_OPCODES = re.compile(r"(?:[0-9a-f]{2} ++){7}(?:(?:[0-9a-f]{2} ++){8})?[0-9a-f]{2}")
_PROTOTYPE = re.compile(r"[\w *]{1,200}?\b(\w++)\((.*)\):")
_REWRITTEN = (
    "bpftool shows a program after the kernel has rewritten its context accesses and helper calls, "
    "so it may not run as the original does; for that, give the object to `load bpf`"
)


def read_xlated(source: SourceText, warn: Warn) -> ProgramDraft:
    draft = ProgramDraft(source, XLATED_FORM)
    section = draft.section
    listing = list(rows(source.text))
    stray: int | None = None
    for (at, row), (_, below) in zip(listing, [*listing[1:], (0, "")], strict=True):
        if found := LISTED.match(row):
            if stray is not None:
                raise stray_row(source, stray)
            if int(found["pc"]) != len(section.slots):
                problem = f"instruction {found['pc']} comes where {len(section.slots)} should"
                raise source.error(at, problem, "paste the whole listing")
            try:
                draft.add(_statement(found, below), at)
            except StatementError as error:
                raise draft.placed(error, at + found.start("text")) from None
        elif row.startswith(";"):
            draft.line = source_line(row)
        elif prototype := _PROTOTYPE.fullmatch(row):
            _begin_function(draft, prototype)
        elif section.slots and stray is None and not _OPCODES.fullmatch(row):
            stray = at
            if row[0].isdigit():
                raise source.error(at, "an instruction is cut off here", "paste the whole listing")
    warn(_REWRITTEN)
    return draft


def read_xlated_json(source: SourceText, warn: Warn) -> ProgramDraft:
    draft = ProgramDraft(source, XLATED_FORM)
    places = [found.start() for found in JSON_SIGN.finditer(source.text)]
    records = _records(source, places[0])
    if len(records) != len(places):
        raise source.error(places[0], "this is not the list of one program's instructions", "dump one program, by `id`")
    for at, record in zip(places, records, strict=True):
        try:
            _add_record(draft, record, at)
        except StatementError as error:
            raise source.error(at, error.message, error.remedy) from None
        except (KeyError, TypeError, ValueError):
            raise source.error(at, "this instruction is not as bpftool writes one", "paste it unchanged") from None
    warn(_REWRITTEN)
    return draft


def _records(source: SourceText, first: int) -> list[Any]:
    start = _JSON_START.search(source.text, 0, first + 1)
    if start is None:
        raise source.error(first, "the start of this JSON is missing", "paste the whole listing")
    try:
        records: list[Any] = json.JSONDecoder().raw_decode(source.text, start.start())[0]
    except json.JSONDecodeError as error:
        raise source.error(error.pos, "the JSON is damaged or cut off here", "paste the whole listing") from None
    except (RecursionError, ValueError):
        raise source.error(start.start(), "this JSON is not as bpftool writes it", "paste it unchanged") from None
    return records


def _add_record(draft: ProgramDraft, record: Any, at: int) -> None:
    found = LISTED.fullmatch(f"0: {record['disasm']}")
    if found is None:
        raise ValueError(record)
    if prototype := _PROTOTYPE.fullmatch(f"{record.get('proto')}:"):
        _begin_function(draft, prototype)
    if "line_num" in record and "file" in record:
        draft.line = Line(str(record["file"]), int(str(record["line_num"])), text=str(record.get("src", "")).strip())
    elif "src" in record:
        draft.line = None
    draft.add(_statement(found, _opcodes_row(record["opcodes"]) if "opcodes" in record else ""), at)


def _opcodes_row(opcodes: Any) -> str:
    """As the text has it. The `imm` of a 64-bit load holds its whole second slot too."""
    registers = int(opcodes["src_reg"], 16) << 4 | int(opcodes["dst_reg"], 16)
    rest = [int(byte, 16) for byte in [*opcodes["off"], *opcodes["imm"]]]
    return bytes([int(opcodes["code"], 16), registers, *rest]).hex(" ")


def _begin_function(draft: ProgramDraft, prototype: re.Match[str]) -> None:
    section = draft.section
    section.names[len(section.slots)] = prototype[1]
    if not section.slots and "xdp_md" in prototype[2]:
        draft.type = XDP


def _statement(found: re.Match[str], below: str) -> AssemblyStatement:
    """The bytes count, since an older bpftool misprints newer instructions. Those of a call hold an address."""
    code = int(found["code"], 16)
    if code == CALL or not _OPCODES.fullmatch(below):
        return parse_listed(code, found["text"].strip())
    first, *rest = decode(bytes.fromhex(below))
    if first.code != code or 1 + len(rest) != first.slots:
        raise StatementError("the bytes below are not those of this instruction", "paste the whole listing")
    if code == WIDE_LOAD and first.src == Wide.FUNCTION:
        rest = [rest[0]._replace(immediate=0)]  # where the verifier noted the function's number
    return AssemblyStatement((first, *rest))
