"""Assembly's mnemonics and operands, and the opcode that each pair stands for."""

import re

from bpfdbg.classic.isa.extensions import EXTENSION_NAMES
from bpfdbg.classic.isa.opcodes import OPS, WORD, ClassicOp, Effect, Operand
from bpfdbg.errors import BpfdbgError, quoted, suggestion
from bpfdbg.text.source import MAX_DIGITS, SourceText

NEGATED = {"jne": "jeq", "jneq": "jeq", "jlt": "jge", "jle": "jgt"}
"""Jumps that the machine lacks, and the ones that do their job with the targets exchanged."""


def _mnemonics() -> dict[str, dict[Operand, ClassicOp]]:
    table: dict[str, dict[Operand, ClassicOp]] = {}
    for op in OPS.values():
        table.setdefault(op.mnemonic, {})[Operand.NONE if op.implicit else op.operand] = op
    table["ldx"] |= table["ldxb"]
    table["ldi"] = {Operand.K: table["ld"][Operand.K]}
    table["ldxi"] = {Operand.K: table["ldx"][Operand.K]}
    for alias, name in NEGATED.items():
        table[alias] = table[name]
    table["jmp"] = table["ja"]
    return table


MNEMONICS = _mnemonics()
_WITHOUT_OPERAND = {name: forms[Operand.NONE] for name, forms in MNEMONICS.items() if Operand.NONE in forms}

NUMBER = r"[-+]?\d\w*+"
_OPERAND = re.compile(
    rf"""\s*+(?:
        \#\s*+(?P<K>{NUMBER})
      | \[\s*+(?:(?P<ABSOLUTE>{NUMBER})|%?x\s*+(?P<INDEXED>(?:[-+]\s*+{NUMBER})?)|(?P<bracketed>\w++))\s*+\]
      | m\s*+\[\s*+(?P<SCRATCH>{NUMBER})\s*+\]
      | (?P<four>\d\w*+)\s*+\*\s*+\(\s*+\[\s*+(?P<HEADER_LENGTH>{NUMBER})\s*+\]\s*+&\s*+(?P<mask>\w++)\s*+\)
      | (?P<bare>{NUMBER})(?!:)
      | [\#%]?(?P<name>[a-z_]\w*+)(?!\s*+:)
    )""",
    re.VERBOSE | re.IGNORECASE,
)
_NUMERIC = {kind.name: kind for kind in (Operand.K, Operand.ABSOLUTE, Operand.SCRATCH)}
_NAMED = {"a": Operand.A, "x": Operand.X, "len": Operand.LENGTH, "pktlen": Operand.LENGTH, "rnd": Operand.RANDOM}
_SPELLINGS = {
    Operand.K: "#k",
    Operand.A: "a",
    Operand.X: "x",
    Operand.SCRATCH: "M[k]",
    Operand.LENGTH: "#len",
    Operand.ABSOLUTE: "[k]",
    Operand.INDEXED: "[x + k]",
    Operand.HEADER_LENGTH: "4*([k]&0xf)",
    Operand.RANDOM: "#rnd",
}
RESERVED = frozenset({*MNEMONICS, *EXTENSION_NAMES, *_NAMED, "m"})
"""Words that bpf_asm or bpfc would not take for a label."""


class OperandReader:
    def __init__(self, source: SourceText) -> None:
        self.source = source
        self._known: dict[tuple[str, str], tuple[ClassicOp, int]] = {}
        """The opcode and k of each mnemonic and operand that were read. Most recur in a long program."""

    def read(self, mnemonic: str, position: int, bare_ret: bool) -> tuple[ClassicOp, int, int]:
        """The opcode, its k, and where the operand ends. `tcpdump -d` prints `ret a` as a `bare_ret`."""
        if mnemonic in _WITHOUT_OPERAND:
            return _WITHOUT_OPERAND[mnemonic], 0, position
        found = _OPERAND.match(self.source.text, position)
        if not found:
            if bare_ret and mnemonic == "ret":
                return MNEMONICS[mnemonic][Operand.A], 0, position
            raise self._unsuitable(mnemonic, position, None)
        written = mnemonic, found[0]
        if written not in self._known:
            kind, k = self._meaning(found, mnemonic)
            if kind not in MNEMONICS[mnemonic]:
                raise self._unsuitable(mnemonic, position, found)
            self._known[written] = MNEMONICS[mnemonic][kind], k
        op, k = self._known[written]
        return op, k, found.end()

    def _meaning(self, found: re.Match[str], mnemonic: str) -> tuple[Operand | None, int]:
        """The kind of operand, or None if the machine has no such kind, and its k."""
        group = found.lastgroup or ""
        if group in _NUMERIC:
            return _NUMERIC[group], self.number(found, group)
        if group == "INDEXED":
            k = self.number(found, group) if found[group] else 0
            return Operand.INDEXED, k
        if group == "mask":
            factor = self.number(found, "four")
            mask = self.number(found, "mask")
            kind = Operand.HEADER_LENGTH if factor == 4 and mask == 0xF else None
            return kind, self.number(found, "HEADER_LENGTH")
        if group == "bare":
            kind = Operand.K if mnemonic in ("ldi", "ldxi") else None
            return kind, self.number(found, group)
        name = found[group].lower()
        if name in EXTENSION_NAMES:
            return Operand.ABSOLUTE, EXTENSION_NAMES[name].k
        kind = _NAMED.get(name) if group == "name" else None
        return kind, 0

    def number(self, found: re.Match[str], group: str | int) -> int:
        """The number as a 32-bit word. A leading zero means octal, as in C."""
        text = found[group]
        offset = found.start(group)
        if len(text) > MAX_DIGITS:
            raise self.source.error(offset, f"the number {quoted(text, 20)} has too many digits")
        digits = text.lstrip("+- \t\n")
        is_octal = digits[:1] == "0" and digits.isdigit()
        try:
            value = int(digits, 8 if is_octal else 0)
        except ValueError:
            remedy = "a leading 0 means octal" if digits.isdigit() else "hexadecimal starts with 0x"
            raise self.source.error(offset, f"{quoted(digits)} is not a number", remedy) from None
        negative = text.count("-") == 1
        largest = 1 << 31 if negative else WORD
        if value > largest:
            raise self.source.error(offset, f"{quoted(text)} does not fit in 32 bits")
        return -value & WORD if negative else value

    def _unsuitable(self, mnemonic: str, position: int, found: re.Match[str] | None) -> BpfdbgError:
        forms = MNEMONICS[mnemonic]
        *others, last = (_SPELLINGS[kind] for kind in forms)
        choices = f"{', '.join(others)} or {last}" if others else last
        error = self.unexpected(position, f"{choices} after {mnemonic}")
        if found and found["bare"] and Operand.K in forms:
            error.remedy = f"write #{found['bare']}"
        elif found and found["name"] and any(op.effect is Effect.LOAD_A for op in forms.values()):
            error.remedy = suggestion(found["name"], [*EXTENSION_NAMES, "len"])
        return error

    def unexpected(self, position: int, wanted: str) -> BpfdbgError:
        rest = self.source.text[position:].lstrip()
        if not rest:
            return self.source.error(len(self.source.text.rstrip()), f"expected {wanted}, but the text ends")
        offset = len(self.source.text) - len(rest)
        return self.source.error(offset, f"expected {wanted}, not {quoted(self.source.word_at(offset))}")
