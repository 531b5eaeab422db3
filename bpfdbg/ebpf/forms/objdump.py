"""Reads what `llvm-objdump -d` prints, with or without raw bytes (--no-show-raw-insn), -r, -S and -l.

Raw bytes count for more than the text beside them, since an older LLVM misprints newer instructions. What comes before
the listing and after it is passed over.
"""

import re
from contextlib import suppress

from bpfdbg.ebpf.forms.draft import TEXT, DraftSection, ProgramDraft, Reference, Symbol
from bpfdbg.ebpf.forms.pasted import rows, source_line, stray_row
from bpfdbg.ebpf.forms.statements import ALL_REGISTERS, AssemblyStatement, StatementError, parse_statement
from bpfdbg.ebpf.instructions import CALL, SLOT_SIZE, WIDE_LOAD, Callee, Instruction, Kind, Wide, decode, starts
from bpfdbg.errors import Warn, quoted
from bpfdbg.text.source import SourceText

SIGN = re.compile(
    r"(?m)^[ \t]*+(?:Disassembly of section |[0-9a-f]{16} <?\S+:$|[0-9]++:\s++(?:[0-9a-f]{2} ){7})"
    r"|^[ \t]*+0:\s++\S.*\n(?:\s*+(?:;|0{16}:).*\n)*+\s*+[12]:\s++\S"
)

_INSTRUCTION = re.compile(r"([0-9]{1,9}):\s++((?:[0-9a-f]{2}(?:\s++|$)){8}(?:(?:[0-9a-f]{2}(?:\s++|$)){8})?)?(.*)")
_RELOCATION = re.compile(r"([0-9a-f]{16}):\s++R_BPF_\w++\s++(\S++)")
_CO_RE = re.compile(r"[0-9a-f]{16}:\s++CO-RE ")
_SECTION = re.compile(r"Disassembly of section (.+):")
_SYMBOL = re.compile(r"[0-9a-f]{16} <?([^\s>]+)>?:|([\w.$]++):")
_DATA_SECTIONS = (".rodata", ".data", ".bss")
_USE_THE_OBJECT = "or give the object itself to `load bpf`"


def read_objdump(source: SourceText, warn: Warn) -> ProgramDraft:
    return _ObjdumpReader(source, warn).run()


class _ObjdumpReader:
    def __init__(self, source: SourceText, warn: Warn) -> None:
        self.draft = ProgramDraft(source, "llvm-objdump's listing")
        self.warn = warn
        self.origins: dict[DraftSection, int] = {}
        """The index of the first slot that is shown."""
        self.labels: list[str] = []
        """Those that wait for their instruction."""
        self.calls: dict[tuple[DraftSection, int], tuple[int, bool]] = {}
        """Where each call is written, and whether its bytes are shown."""
        self.has_relocations = False
        self.has_differed = False
        self.has_co_re = False

    def run(self) -> ProgramDraft:
        draft = self.draft
        stray: int | None = None
        for at, row in rows(draft.source.text):
            if found := _RELOCATION.fullmatch(row):
                self._relocate(int(found[1], 16) // SLOT_SIZE, found[2], at)
            elif _CO_RE.match(row):
                self.has_co_re = True
            elif found := _INSTRUCTION.fullmatch(row):
                if stray is not None:
                    raise stray_row(draft.source, stray)
                self._instruction(found, at)
            elif found := _SECTION.fullmatch(row):
                draft.enter(found[1])
            elif row.startswith(";"):
                draft.line = source_line(row) or draft.line
            elif found := _SYMBOL.fullmatch(row):
                self.labels.append(found[1] or found[2])
            elif self.origins and stray is None:
                stray = at
                if row == "..." or row[0].isdigit():
                    raise draft.source.error(at, "instructions are left out or cut off here", "paste the whole listing")
        for section in self.origins:
            _mark_functions(draft, section)
        if self.has_co_re:
            self.warn("the listing has CO-RE relocations; the offsets stay as they were compiled")
        self._settle_calls()
        self._settle_loads()
        return draft

    def _instruction(self, found: re.Match[str], at: int) -> None:
        draft = self.draft
        section = draft.section
        index = len(section.slots)
        expected = index + self.origins.setdefault(section, int(found[1]))
        if int(found[1]) != expected:
            problem = f"instruction {found[1]} comes where {expected} should"
            raise draft.source.error(at, problem, "paste the whole listing, with its headings")
        for label in self.labels:
            draft.symbols.setdefault(label, Symbol(section, SLOT_SIZE * index))
        self.labels.clear()
        text = re.sub(r"\s*+<[^<>\s]++>$", "", found[3]) if found[3].endswith(">") else found[3]
        if found[2]:
            statement = AssemblyStatement(decode(bytes.fromhex("".join(found[2].split()))))
            self._compare(statement.slots, text, at)
        else:
            statement = draft.parse(text, at + found.start(3), ALL_REGISTERS)
        if statement.slots[0].code == CALL:
            self.calls[section, index] = (at, bool(found[2]))
        draft.add(statement, at)

    def _compare(self, slots: tuple[Instruction, ...], text: str, at: int) -> None:
        with suppress(StatementError):
            written = parse_statement(text, ALL_REGISTERS).slots[0]
            shown = slots[0]
            if written == shown or written.code == CALL:
                return
            are_swapped = shown.src == written.dst and shown.dst == written.src
            if are_swapped and shown.src != shown.dst:
                raise self.draft.source.error(at, "these bytes are big-endian", "compile with -target bpfel")
            if not self.has_differed:
                self.has_differed = True
                self.warn(f"{self.draft.source.place(at)}: the bytes do not say {quoted(text)}; the bytes count")

    def _relocate(self, listed_index: int, name: str, at: int) -> None:
        section = self.draft.section
        index = listed_index - self.origins.get(section, 0)
        slot = section.slots[index] if 0 <= index < len(section.slots) else Instruction(0)
        if slot.code not in (CALL, WIDE_LOAD) or index + slot.slots > len(section.slots):
            raise self.draft.source.error(at, "this relocation belongs to no call or wide load above it")
        self.has_relocations = True
        if slot.code == CALL:
            section.slots[index] = slot._replace(src=Callee.FUNCTION.value)
        addend = SLOT_SIZE * (slot.immediate + 1) if slot.code == CALL else slot.immediate
        section.references[index] = Reference(name, addend, at)

    def _settle_calls(self) -> None:
        """Without -r, a call into .text names no function. Without bytes, it looks like a call of a helper."""
        text = self.draft.sections[TEXT]
        for (section, index), (at, has_bytes) in self.calls.items():
            call = section.slots[index]
            if index in section.references:
                continue
            leaves_section = section is not text and bool(text.slots) and not self.has_relocations
            if not has_bytes and call.immediate < 0:
                call = section.slots[index] = call._replace(src=Callee.FUNCTION.value)
            elif not has_bytes and (leaves_section or section is text):
                target = call.immediate + 1 if leaves_section else call.target(index)
                if target in text.pieces:
                    problem = f"`call {call.immediate}` may be of a helper or of a function"
                    raise self.draft.source.error(at, problem, f"keep the raw bytes, {_USE_THE_OBJECT}")
            if call.src != Callee.FUNCTION:
                continue
            if call.immediate == -1 and not (leaves_section and len(text.pieces) == 1):
                problem = "the listing does not say which function this calls"
                raise self.draft.source.error(at, problem, f"use `llvm-objdump -dr`, {_USE_THE_OBJECT}")
            if leaves_section:
                section.references[index] = Reference(TEXT, SLOT_SIZE * (call.immediate + 1), at)

    def _settle_loads(self) -> None:
        variables = set()
        unrelocated = False
        for section in self.origins:
            for index in starts(section.slots):
                pair = section.slots[index : index + 2]
                if pair[0].code != WIDE_LOAD or len(pair) < 2:
                    continue
                reference = section.references.get(index)
                if reference is None:
                    unrelocated |= not (pair[0].src or pair[0].immediate or pair[1].immediate)
                elif self._is_variable(section, index, reference.symbol):
                    variables.add(reference.symbol)
                    section.slots[index] = pair[0]._replace(src=Wide.MAP_VALUE.value)
                    section.slots[index + 1] = pair[1]._replace(immediate=reference.addend)
                    section.references[index] = reference._replace(addend=0)
        if variables:
            self.warn(f"{', '.join(sorted(variables)[:20])}: taken for global data, whose values the listing lacks")
        if unrelocated and not self.has_relocations:
            self.warn(
                "a load of `0 ll` mostly stands for a map or a global, which this listing does not name; "
                f"use `llvm-objdump -dr`, {_USE_THE_OBJECT}"
            )

    def _is_variable(self, section: DraftSection, index: int, name: str) -> bool:
        """A relocation does not tell a map from a variable. But only a variable is read, written or added to."""
        if name in self.draft.symbols or name in self.draft.sections:
            return False
        register = section.slots[index].dst
        for slot in section.slots[index + 2 : index + 50]:
            op = slot.op
            if op is None or op.kind in (Kind.CALL, Kind.EXIT, Kind.JUMP):
                break
            is_sum = op.kind is Kind.COMPUTE and op.operator == "+"
            if slot.src == register and (op.kind is Kind.LOAD or is_sum):
                return True
            if slot.dst == register and op.kind is not Kind.BRANCH:
                return is_sum or op.kind in (Kind.STORE, Kind.ATOMIC)
        return name.startswith(_DATA_SECTIONS)


def _mark_functions(draft: ProgramDraft, section: DraftSection) -> None:
    """A symbol starts a function unless control falls into it or jumps to it."""
    reached: set[int] = set()
    for index in starts(section.slots):
        reached.update(section.slots[index].successors(index))
    for name, symbol in draft.symbols.items():
        index = symbol.offset // SLOT_SIZE
        is_label = name.startswith(("LBB", ".L")) or (index > 0 and index in reached)
        if symbol.section is section and not is_label:
            section.pieces.add(index)
            section.names.setdefault(index, name)
