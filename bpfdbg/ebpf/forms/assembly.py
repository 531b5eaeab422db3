"""Reads assembly: what `clang -S` prints, what people write for llvm-mc, and our own.

Every line is understood or refused, but for prompts and code fences around the program. Sections that only describe
the program, such as DWARF's, are passed over.
"""

import codecs
import re
from collections import Counter

from bpfdbg.ebpf.forms.directives import OWN_DIRECTIVES, obey_own
from bpfdbg.ebpf.forms.draft import DraftSection, ProgramDraft, Symbol
from bpfdbg.ebpf.forms.pasted import is_surrounding, rows, source_line
from bpfdbg.ebpf.forms.statements import (
    DIGITS,
    SYMBOL,
    AssemblyStatement,
    StatementError,
    fitted,
    integer,
    parse_statement,
)
from bpfdbg.ebpf.instructions import SLOT_SIZE, Instruction, decode
from bpfdbg.ebpf.program import MAX_GLOBALS_SIZE, Line
from bpfdbg.errors import quoted, suggestion
from bpfdbg.text.source import SourceText, blank

_STRING = r'"(?:[^"\\\n]|\\.)*+"'
_BLOCK_COMMENT = re.compile(
    rf"({_STRING}|\".*|(?:^|[ \t])[#;].*|//.*|^\.(?:map|program|licence).*)|/\*(?s:.*?)(\*/|\Z)", re.M
)
_STATEMENT = re.compile(rf'(?:{_STRING}|[^;#/"]++|/(?!/)|(?<=\w)#(?=[-\w])|".*)*+')
_PLAIN_STRING = re.compile(r'"(?:[^"\\]|\\(?:[0-3][0-7]{2}|0(?![0-7])|x[0-9a-fA-F]{2}|[bfnrt"\\]))*+"')
_LIKE_AN_INSTRUCTION = re.compile(r"[rw]\d+\s*+\S{0,3}=|(?:lock )?\*\(|if [rw]\d|(?:gotol?|call) \S+\s*(?:;|$)|exit$")
_LABEL = re.compile(rf"({SYMBOL}|[0-9]{{1,9}}):\s*+")
_DESCRIPTIONS = (".debug", ".BTF.ext", ".eh_frame", ".llvm", ".note", ".comment")
_DATA_SECTIONS = (".BTF", ".data", ".rodata", ".bss", ".maps", "maps", "license", "version", ".kconfig", ".struct_ops")
_WIDTHS = {".byte": 1, ".short": 2, ".2byte": 2, ".long": 4, ".int": 4, ".4byte": 4, ".quad": 8, ".8byte": 8}
_WITHOUT_EFFECT = (
    ".globl",
    ".global",
    ".weak",
    ".local",
    ".hidden",
    ".protected",
    ".ident",
    ".addrsig",
    ".addrsig_sym",
)


def read_assembly(source: SourceText) -> ProgramDraft:
    return _EbpfAssembler(source).run()


class _EbpfAssembler:
    def __init__(self, source: SourceText) -> None:
        self.draft = ProgramDraft(source, "assembly")
        self.holds_data: set[str] = set()
        self.functions: set[str] = set()
        self.files: dict[str, str] = {}
        self.numbered: Counter[str] = Counter()
        """How often each label that is a number has been defined."""
        self.interruption: int | None = None
        """Where a prompt or a fence came after instructions."""
        self.is_one_row = "\n" not in source.text.strip()
        self.data_size = 0
        self.has_code = False
        self.is_description = False

    def run(self) -> ProgramDraft:
        draft = self.draft
        text = draft.source.text
        if "/*" in text:
            text = _BLOCK_COMMENT.sub(self._without_comment, text)
        for at, row in rows(text):
            if not is_surrounding(row):
                self._row(row, at)
            elif self.has_code:
                self.interruption = at
        self._require_whole_slots(len(text.rstrip()))
        for name in self.functions & draft.symbols.keys():
            section, offset = draft.symbols[name]
            section.pieces.add(offset // SLOT_SIZE)
            section.names[offset // SLOT_SIZE] = name
        return draft

    def _without_comment(self, found: re.Match[str]) -> str:
        if found[2] == "":
            raise self.draft.source.error(found.start(), "this comment is never closed")
        return found[1] or blank(found[0])

    def _row(self, row: str, at: int) -> None:
        if row[0] == ";":
            self.draft.line = source_line(row) or self.draft.line
            return
        position = 0
        while position < len(row):
            if label := _LABEL.match(row, position):
                self._define(label[1], at + position)
                position = label.end()
                continue
            is_own = row[position] == "." and row[position : position + 20].split()[0] in OWN_DIRECTIVES
            end = len(row) if is_own else _statement_end(row, position)
            try:
                self._statement(row[position:end].rstrip(), at + position)
            except StatementError as error:
                raise self.draft.placed(error, at + position) from None
            if not _goes_on(row, end, self.is_one_row):
                return
            position = end + 1
            while row[position : position + 1].isspace():
                position += 1

    def _statement(self, text: str, at: int) -> None:
        if text.startswith("."):
            self._directive(text, at)
        elif text:
            statement = parse_statement(text)
            if statement.symbol[:1].isdigit():  # 1f is the next label 1, and 1b the last
                number = statement.symbol[:-1]
                occurrence = self.numbered[number] + 1 if statement.symbol.endswith("f") else self.numbered[number]
                statement = statement._replace(symbol=f"{number} ({occurrence})")
            self._require_whole_slots(at)
            self._add(statement, at)

    def _add(self, statement: AssemblyStatement, at: int) -> None:
        section = self.draft.section
        if self.interruption is not None:
            problem = "this comes between instructions, so two pastes were joined or a part is missing"
            raise self.draft.source.error(self.interruption, problem, "paste one whole program")
        if self.is_description or section.name in self.holds_data:
            raise StatementError(f"section {quoted(section.name)} holds data, not instructions", "put `.text` first")
        self.has_code = True
        self.draft.add(statement, at)

    def _require_whole_slots(self, at: int) -> None:
        section = self.draft.section
        if section.data and section.name not in self.holds_data:
            raise self.draft.source.error(at, "the data before this is not a whole number of 8-byte instructions")

    def _define(self, name: str, at: int) -> None:
        draft = self.draft
        if name.isdigit():
            self.numbered[name] += 1
            name = f"{name} ({self.numbered[name]})"
        if name in draft.symbols:
            raise draft.source.error(at, f"the label {quoted(name)} is defined twice")
        self._require_whole_slots(at)
        draft.symbols[name] = Symbol(draft.section, SLOT_SIZE * len(draft.section.slots) + len(draft.section.data))

    def _directive(self, text: str, at: int) -> None:
        name = text.split(None, 1)[0]
        rest = text[len(name) :].strip()
        if name in (".text", ".data", ".bss", ".rodata", ".section"):
            self._require_whole_slots(at)
            self._enter(rest if name == ".section" else name)
        elif name in OWN_DIRECTIVES:
            if label := obey_own(self.draft, text):
                self._define(label, at)
        elif name in (".type", ".size", ".file", ".loc"):
            self._describe(name, rest)
        elif name in _WITHOUT_EFFECT or name.startswith(".cfi_") or self.is_description:
            return
        elif name in (".comm", ".lcomm"):
            self._reserve(rest, at)
        elif name == ".insn":
            self._require_whole_slots(at)
            self._add(AssemblyStatement((_escaped(rest),)), at)
        else:
            self._emit(self._data(name, rest), at)

    def _enter(self, operands: str) -> None:
        name, *flags = (word.strip().strip('"') for word in operands.split(","))
        self.draft.enter(name)
        self.is_description = name.startswith(_DESCRIPTIONS)
        holds_data = "x" not in flags[0] if flags else name.startswith(_DATA_SECTIONS)
        if holds_data and not self.draft.section.slots:
            self.holds_data.add(name)

    def _reserve(self, operands: str, at: int) -> None:
        """A variable in .bss, declared from any section."""
        name, _, numbers = operands.partition(",")
        size, alignment = _two_numbers(numbers, default=1)
        draft = self.draft
        current = draft.section
        draft.section = draft.sections.setdefault(".bss", DraftSection(".bss"))
        self.holds_data.add(".bss")
        self._emit(self._data(".balign", str(alignment)), at)
        self._define(name.strip(), at)
        self._emit(bytes(_checked_size(size)), at)
        draft.sizes[name.strip()] = size
        draft.section = current

    def _describe(self, name: str, rest: str) -> None:
        """What these say changes no instruction, so a form that is not known here does no harm."""
        if name == ".type" and (found := re.fullmatch(r"(\S+?)\s*+,\s*+[@%]function", rest)):
            self.functions.add(found[1])
        elif name == ".size" and (found := re.fullmatch(r"(\S+?)\s*+,\s*+([0-9]{1,9})", rest)):
            self.draft.sizes[found[1]] = int(found[2])
        elif name == ".file" and (found := re.match(rf"([0-9]++)(?:\s++({_STRING}))++", rest)):
            self.files[found[1]] = found[2][1:-1]
        elif name == ".loc" and (found := re.match(r"([0-9]++)\s++([0-9]{1,9})\s*+([0-9]{0,9})", rest)):
            is_known = found[1] in self.files and int(found[2])
            self.draft.line = Line(self.files[found[1]], int(found[2]), int(found[3] or 0)) if is_known else None

    def _data(self, name: str, rest: str) -> bytes:
        section = self.draft.section
        if name in _WIDTHS:
            width = _WIDTHS[name]
            if section.name in (".maps", ".BTF") and re.fullmatch(SYMBOL, rest):
                section.pointers[len(section.data)] = rest
                return bytes(width)
            values = [fitted(value, 8 * width, "the number") for value in _numbers(rest)]
            return b"".join(value.to_bytes(width, "little", signed=True) for value in values)
        if name in (".ascii", ".asciz", ".string"):
            return _string(rest) + (b"" if name == ".ascii" else b"\0")
        if name in (".zero", ".space", ".skip"):
            count, fill = _two_numbers(rest, default=0)
            return bytes([fill & 0xFF]) * _checked_size(count)
        if name in (".p2align", ".balign", ".align"):
            operand = _numbers(rest)[0]
            boundary = _checked_size(1 << min(abs(operand), 32) if name == ".p2align" else operand)
            return bytes(-len(section.data) % max(boundary, 1))
        known = [*_WIDTHS, *_WITHOUT_EFFECT, *OWN_DIRECTIVES, ".section", ".text", ".insn"]
        remedy = suggestion(name, known) or "assemble the file with llvm-mc, and give the object to `load bpf`"
        raise StatementError(f"the directive {quoted(name)} is not understood", remedy)

    def _emit(self, content: bytes, at: int) -> None:
        """Data among instructions is instructions."""
        section = self.draft.section
        self.data_size = _checked_size(self.data_size + len(content))
        section.data += content
        whole = len(section.data) - len(section.data) % SLOT_SIZE
        if whole and section.name not in self.holds_data:
            self._add(AssemblyStatement(decode(bytes(section.data[:whole]))), at)
            del section.data[:whole]


def _statement_end(row: str, start: int) -> int:
    found = _STATEMENT.match(row, start)
    return found.end() if found else start


def _goes_on(row: str, end: int, is_only_row: bool) -> bool:
    """A ; parts statements, as for LLVM. With a space before it and prose after it, it starts a comment."""
    if row[end : end + 1] != ";":
        return False
    if is_only_row or not row[end - 1].isspace():
        return True
    rest = row[end + 1 : end + 100].lstrip()
    if label := _LABEL.match(rest):
        rest = rest[label.end() :]
    return bool(_LIKE_AN_INSTRUCTION.match(rest))


def _numbers(operands: str) -> list[int]:
    words = [word.strip() for word in operands.split(",")]
    for word in words:
        if not re.fullmatch(rf"[-+]?{DIGITS}", word):
            remedy = "for addresses in data, compile to an object and use `load bpf`"
            raise StatementError(f"expected a number, not {quoted(word)}", remedy)
    return [integer(word) for word in words]


def _two_numbers(operands: str, default: int) -> tuple[int, int]:
    """The second may be left out."""
    first, *rest = _numbers(operands)
    return first, rest[0] if rest else default


def _checked_size(size: int) -> int:
    if not 0 <= size <= MAX_GLOBALS_SIZE:
        raise StatementError(f"data takes from 0 to {MAX_GLOBALS_SIZE >> 20} MiB")
    return size


def _string(operand: str) -> bytes:
    if not _PLAIN_STRING.fullmatch(operand):
        raise StatementError(f"expected one string in double quotes, not {quoted(operand)}")
    return codecs.decode(operand[1:-1].encode(errors="replace"), "unicode_escape").encode("latin-1")


def _escaped(operands: str) -> Instruction:
    numbers = _numbers(operands)
    if len(numbers) != len(Instruction._fields):
        raise StatementError(".insn takes five numbers", "write `.insn code, dst, src, offset, immediate`")
    code, dst, src, offset, immediate = numbers
    return Instruction(
        fitted(code, 8, "the code") & 0xFF,
        fitted(dst, 4, "the register") & 15,
        fitted(src, 4, "the register") & 15,
        fitted(offset, 16, "the offset"),
        fitted(immediate, 32, "the number"),
    )
