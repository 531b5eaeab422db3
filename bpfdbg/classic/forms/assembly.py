"""The assembler: bpf_asm's language, bpfc's aliases, and listings, which are assembly with numbered instructions.

A line end is ordinary space, as in bpf_asm, so a program may stand on one line.
"""

import re
from contextlib import suppress

from bpfdbg.classic.forms.fields import TOO_LONG, FieldError, instruction_of, written_at
from bpfdbg.classic.forms.operands import MNEMONICS, NEGATED, NUMBER, OperandReader
from bpfdbg.classic.isa.opcodes import BRANCH_CODES, JA, OPS, WORD
from bpfdbg.classic.isa.program import MAX_INSTRUCTIONS, MAX_SKIP, Instruction, Program
from bpfdbg.errors import BpfdbgError, Warn, ignore, quoted, suggestion
from bpfdbg.text.comments import Comments
from bpfdbg.text.source import SourceText

# A # starts a comment in the first column, and elsewhere when no operand can be meant.
_COMMENT = r"""(?mx)
    /\* (?s:.*?) (?:\*/|\Z)
  | ; .* | // .*
  | \# (?<![^\n]\#) .*
  | \# (?= [ \t]++[^\d\s+-] | \# ) .*
"""
# This alone starts with no fixed character, and slows the search, so it is added only for a text that needs it.
_OR_INDENTED_COMMENT = r"| ^[ \t]++ \#(?![-+]?\d) .*"
# What starts a statement.
_HEAD = re.compile(
    r"""(?x) \s*+
    (?: [(\[] (?P<bracketed>\d{1,9}) [)\]] :?                # an index in brackets
      | (?P<index>\d{1,9}) (?: : | (?=[ \t]++[a-z]) )        # an index without them
      | (?P<mnemonic>\.?[A-Za-z_]\w*+) (?!\s*+:)
      | (?P<label>\.?[A-Za-z_]\w*+) \s*+ :
      | (?P<comment>\#.*) | \Z
    )"""
)
_TARGET = r"(-?\w++)(?!\s*+:)"
_TARGETS = re.compile(
    rf"""(?x) \s*+
    (?: , \s*+ {_TARGET} (?: \s*+ , \s*+ {_TARGET} )?  # bpf_asm's one or two
      | (?i:jt) \s++ (\d++) \s++ (?i:jf) \s++ (\d++)   # tcpdump's
    )"""
)
_WORD = re.compile(rf"\s*+{_TARGET}")
# People annotate a numbered listing without any comment mark; a gap sets their words apart.
_REMARK = r"""(?x) (?:\t|[ ]{2}) [ \t]*+
    (?! [\d(\n] | [-+*|&,][ ]?\d )  # not an index, nor more of the operand
    (\w*+) (?: (?!\(\d++\)) . )*+   # up to the line's end or the next index
"""
_ENDIF = r"(?m)^[ \t]*+(#)[ \t]*+endif\b"
_HIDDEN_INSTRUCTION = rf"(?<!  );\s*(?:\w+:\s*)?(?:{'|'.join(MNEMONICS)})\s+[#\[ax]"
_FOUR_NUMBERS = r"\s*+,".join([rf"\s*+({NUMBER})"] * 4)
_GO_LISTING = "Go listing"
_JT, _JF, _K = 1, 2, 3  # places in a row


_PendingTarget = tuple[int, int, str, int]
"""A jump's pc, the field that waits for a label, the label, and where that is written."""


def assemble(source: SourceText, warn: Warn = ignore) -> Program:
    return _Assembler(source).program(warn)


class _Assembler:
    def __init__(self, source: SourceText) -> None:
        has_indented_hash = re.search(r"\n[ \t]++#", f"\n{source.text}")
        self.comments = Comments(source, _COMMENT + _OR_INDENTED_COMMENT if has_indented_hash else _COMMENT)
        self.source = self.comments.code
        self.operands = OperandReader(self.source)
        self.rows: list[list[int]] = []
        self.offsets: list[int] = []
        self.labels: dict[str, int] = {}
        self.label_offsets: dict[str, int] = {}
        self.targets: list[_PendingTarget] = []
        self.numbered = 0
        """How many instructions carry their index, as in `tcpdump -d`."""
        self._refuse_hidden_code(source)

    def program(self, warn: Warn) -> Program:
        self._read_statements()
        self._refuse_incomplete()
        listing = self.numbered > 0 or self._labels_every_index()
        chosen = self._by_numbers(warn)
        instructions = chosen.instructions if chosen else self._linked(listing)
        if chosen and chosen.form == _GO_LISTING:
            return chosen
        if listing:
            own = {name: pc for name, pc in self.labels.items() if name.lower() != f"l{pc}"}
            return Program(instructions, "tcpdump -d" if self.numbered else "listing", own)
        return Program(instructions, "assembly", self.labels, written_at(self.source, self.comments, self.offsets))

    def _labels_every_index(self) -> bool:
        """Whether each instruction has a label such as l0, as `disassemble` prints them."""
        if len(self.labels) < len(self.rows):
            return False
        return sum(name.lower() == f"l{pc}" for name, pc in self.labels.items()) == len(self.rows)

    def _refuse_incomplete(self) -> None:
        count = len(self.rows)
        if not count:
            raise BpfdbgError(f"{self.source.file or 'the text'} holds no instructions")
        if 0 < self.numbered < count:
            problem = "only some instructions are numbered"
            raise self.source.error(self.offsets[-1], problem, "copy the whole listing")
        for name, pc in self.labels.items():
            if pc == count:
                problem = f"no instruction follows the label {quoted(name)}"
                raise self.source.error(self.label_offsets[name], problem)

    def _linked(self, listing: bool) -> tuple[Instruction, ...]:
        for pc, field, name, offset in self.targets:
            destination = self.labels[name] if name in self.labels else self._index_named(name, offset, listing)
            skip = destination - pc - 1
            if field != _K and not 0 <= skip <= MAX_SKIP:
                raise self._out_of_reach(name, offset, skip)
            self.rows[pc][field] = skip & WORD
        return tuple(map(Instruction._make, self.rows))

    def _by_numbers(self, warn: Warn) -> Program | None:
        """The program, if its targets are all numbers that could be indexes or skips and something shows which."""
        numbers = all(name.isdecimal() and len(name) <= 10 for _, _, name, _ in self.targets)
        if self.labels or not self.targets or not numbers:
            return None
        from bpfdbg.classic.forms.skips import Readings, choose_reading, shows_indexes

        if shows_indexes(self.source.text):
            return None
        indexes = skips = None
        with suppress(BpfdbgError):
            indexes = Program(self._linked(listing=True))
        with suppress(FieldError):
            for pc, field, name, _ in self.targets:
                self.rows[pc][field] = int(name)
            skips = Program(tuple(map(instruction_of, self.rows)), _GO_LISTING)
        return choose_reading(self.source.text, Readings(indexes, skips), self.numbered > 0, warn)

    def _refuse_hidden_code(self, source: SourceText) -> None:
        text = source.text
        if self.comments.unclosed is not None:
            raise source.error(self.comments.unclosed, "this comment is never closed", "end it with */")
        if "endif" in text and (directive := re.search(_ENDIF, text)):
            raise source.error(directive.start(1), "assembly has no #if", "run the file through cpp first")
        one_line = ";" in text and "\n" not in text.strip()
        if one_line and (hidden := re.search(_HIDDEN_INSTRUCTION, text)):
            problem = "; starts a comment, which hides the instructions after it"
            raise source.error(hidden.start(), problem, "separate instructions with spaces")

    def _read_statements(self) -> None:
        text = self.source.text
        position = 0
        while position < len(text):
            head = _HEAD.match(text, position)
            if not head:
                raise self.operands.unexpected(position, "an instruction")
            position = head.end()
            kind = head.lastgroup
            if kind == "mnemonic":
                position = self._instruction(head[kind].lower(), head.start(kind), position)
                if self.numbered:
                    position = self._after_remark(position)
            elif kind == "label":
                self._label(head[kind], head.start(kind))
            elif kind in ("index", "bracketed"):
                self._index(int(head[kind]), head.start(kind))
            elif kind == "comment" and head[kind][1:2].isdigit():  # an operand that has lost its mnemonic
                raise self.operands.unexpected(head.start(), "an instruction")

    def _after_remark(self, position: int) -> int:
        remark = re.compile(_REMARK).match(self.source.text, position)
        return remark.end() if remark and remark[1] not in MNEMONICS else position

    def _label(self, name: str, offset: int) -> None:
        if name in self.labels:
            first = self.source.line(self.label_offsets[name])
            problem = f"the label {quoted(name)} is already defined on line {first}"
            raise self.source.error(offset, problem, "rename one")
        self.labels[name] = len(self.rows)
        self.label_offsets[name] = offset

    def _index(self, index: int, offset: int) -> None:
        if index != len(self.rows):
            if index == 0:
                raise self.source.error(offset, "a second listing starts here", "keep only the one to load")
            problem = f"instruction {len(self.rows)} should come here, not {index}"
            raise self.source.error(offset, problem, "copy the whole listing")
        self.numbered += 1

    def _instruction(self, mnemonic: str, start: int, position: int) -> int:
        """Reads what follows the mnemonic at `start`, and returns where that ends."""
        if len(self.rows) == MAX_INSTRUCTIONS:
            raise self.source.error(start, TOO_LONG)
        self.offsets.append(start)
        if mnemonic not in MNEMONICS:
            return self._undefined(mnemonic, position)
        op, k, position = self.operands.read(mnemonic, position, bare_ret=self.numbered > 0)
        self.rows.append([op.code, 0, 0, k])
        if op.code in BRANCH_CODES:
            return self._branch_targets(mnemonic, position)
        if op.code == JA:
            return self._jump_target(position)
        return position

    def _branch_targets(self, mnemonic: str, position: int) -> int:
        found = _TARGETS.match(self.source.text, position)
        if not found:
            raise self.operands.unexpected(position, "a comma and the label to jump to")
        pc = len(self.rows) - 1
        if_true, if_false = (_JF, _JT) if mnemonic in NEGATED else (_JT, _JF)
        first, second = (1, 2) if found[1] else (3, 4)
        self.targets.append((pc, if_true, found[first], found.start(first)))
        if found[second]:
            self.targets.append((pc, if_false, found[second], found.start(second)))
        return found.end()

    def _jump_target(self, position: int) -> int:
        found = _WORD.match(self.source.text, position)
        if not found:
            raise self.operands.unexpected(position, "the label to jump to")
        self.targets.append((len(self.rows) - 1, _K, found[1], found.start(1)))
        return found.end()

    def _undefined(self, mnemonic: str, position: int) -> int:
        """Reads what disassemblers print for an opcode that they do not know."""
        text = self.source.text
        start = self.offsets[-1]
        if mnemonic == ".insn":
            found = re.compile(_FOUR_NUMBERS).match(text, position)
            if not found:
                raise self.operands.unexpected(position, "code, jt, jf, k")
            values = [self.operands.number(found, group) for group in (1, 2, 3, 4)]
            try:
                self.rows.append(list(instruction_of(values)))
            except FieldError as error:
                raise self.source.error(start, str(error)) from None
            return found.end()
        if mnemonic in ("unimp", "nosup"):
            found = re.compile(r"\s*+(0x[0-9a-f]{1,4})\b").match(text, position)
            op = OPS.get(int(found[1], 16)) if found else None
            if not found or not op or op.uses_k or op.code in BRANCH_CODES:
                problem = "the listing omits this instruction's operands"
                raise self.source.error(start, problem, "use `tcpdump -ddd`")
            self.rows.append([op.code, 0, 0, 0])
            return found.end()
        word = self.source.word_at(start)
        remedy = suggestion(mnemonic, MNEMONICS) or "a label ends with a colon, and a comment starts with ;"
        raise self.source.error(start, f"unknown instruction {quoted(word)}", remedy)

    def _out_of_reach(self, name: str, offset: int, skip: int) -> BpfdbgError:
        if skip < 0:
            problem = f"{quoted(name)} is not ahead of this jump"
            return self.source.error(offset, problem, "conditional jumps only go forward")
        problem = f"{quoted(name)} is {skip} instructions ahead, but a conditional jump skips {MAX_SKIP} at most"
        return self.source.error(offset, problem, "jump to a nearby `ja`, which can go any distance")

    def _index_named(self, name: str, offset: int, listing: bool) -> int:
        """The index that a target gives in place of a label, as only a listing may."""
        index = name.lower().removeprefix("l")
        if listing and len(index) <= 11 and index.removeprefix("-").isdecimal():
            return int(index)
        if name[0].isdigit() or name[0] == "-":
            problem = f"{quoted(name)} could be an instruction's index or a distance"
            raise self.source.error(offset, problem, "jump to a label")
        remedy = suggestion(name, list(self.labels)[:1000])
        raise self.source.error(offset, f"the label {quoted(name)} is not defined", remedy)
