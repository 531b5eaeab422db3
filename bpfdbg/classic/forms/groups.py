"""Programs as groups of four numbers: bpf_asm's bytecode and `tcpdump -ddd`, alone or amid the output of other tools.

A program is one run of numbers. Its groups end at commas or, where there are none, at line ends.
"""

import re
from collections.abc import Iterator
from itertools import islice

from bpfdbg.classic.forms.fields import TOO_LONG, FieldError, NoProgramError, instruction_of, refuse_second_dump
from bpfdbg.classic.isa.program import MAX_INSTRUCTIONS, Instruction, Program
from bpfdbg.errors import quoted
from bpfdbg.text.source import MAX_DIGITS, SourceText, blank, blanked

_NUMBER = r"(?:0[xX][0-9a-fA-F]++|-?[0-9]++)(?![\w.:/-])"
_RUN = re.compile(rf"(?<![\w.:/-]){_NUMBER}(?:[\s,]++{_NUMBER})*+")
_WORD = re.compile(r"[^\s,]+")
_COMMENT = r"""(?mx)
    /\* [^\n*]*+ \*/
  | (?<=[\d,]) [ \t]++ (?:\#|;|//) .*  # after a group
    # On a line of its own. A root prompt is no comment: it may hold the program, or stand between two.
  | ^[ \t]*+ (?: ; | // | \#(?!.*(?:bytecode|tcpdump|bpf_?asm)) ) .*
"""
_SEAM = r"""(?x)
    \\\n                                             # a continued line
  | \\n                                              # a line end in a string
  | (?<=,) [ ]? ["'] [ \t+\\]*+ \n [ \t+]*+ ["']     # a string that source code splits over lines
"""
# seccomp-tools and scmp_bpf_disasm print an index, the four fields, and their meaning.
_ANNOTATED_ROW = r"(?m)^([ \t]*+\d{4}:)((?: 0x[0-9a-f]++){4})(.*)"
_NEAR = 60
_KEEP_ONE = "keep only the one to load"
_TOOLS = {"bpf filter (": "ss -b", "match bpf": "iptables", "--bytecode": "iptables", "bytecode ": "tc"}


class _Piece:
    """What stands between two separators."""

    __slots__ = ("offset", "words")

    def __init__(self, offset: int, words: list[str]) -> None:
        self.offset = offset
        self.words = words


def read_groups(source: SourceText) -> Program:
    source = source.with_text(_numbers_only(source.text))
    found: Program | None = None
    runs = list(_runs(source.text))
    outside_prose = [run for run in runs if not _is_in_prose(source.text, *run)]
    for start, end in outside_prose or runs:
        program = _read_run(source, start, end)
        if found and found.instructions != program.instructions:
            raise source.error(start, "a second program starts here", _KEEP_ONE)
        found = program
    if found is None:
        raise NoProgramError("there are no groups of four numbers")
    return found


def _numbers_only(text: str) -> str:
    if "0000: 0x" in text:
        text = re.sub(_ANNOTATED_ROW, lambda row: blank(row[1]) + row[2] + blank(row[3]), text)
    if any(mark in text for mark in ("#", ";", "/*", "//")):
        text = blanked(_COMMENT, text)
    if any(mark in text for mark in "\\\"'"):
        text = re.sub(_SEAM, lambda seam: ", " if seam[0] == "\\n" else blank(seam[0]), text)
    return text


def _runs(text: str) -> Iterator[tuple[int, int]]:
    """The spans of the runs that hold a group."""
    for run in _RUN.finditer(text):
        start, end = _trimmed(text, run) if "\n" in run[0] else run.span()
        first_pieces = text[start:end].split(",", 8)[:8]
        if any(len(piece.split(None, 4)) >= 4 for piece in first_pieces):
            yield start, end


def _trimmed(text: str, run: re.Match[str]) -> tuple[int, int]:
    """The run's span without the numbers that end a prompt above it or start a line of prose below it."""
    start, end = run.span()
    first_line = run[0].partition("\n")[0]
    if _is_stray(first_line):
        line_start = text.rfind("\n", 0, start) + 1
        before = text[line_start:start].strip(" \t'\"=")
        if before[-1:].isalpha():
            rest = run[0].removeprefix(first_line).lstrip()
            start = end - len(rest)
    last_line = run[0].rpartition("\n")[2]
    after = text[end : end + 80].partition("\n")[0].strip()
    if _is_stray(last_line) and after[:1].isalpha():
        rest = text[start : end - len(last_line)].rstrip()
        ends_with_a_group = len(rest.rpartition(",")[2].split()) >= 4
        if ends_with_a_group:
            end = start + len(rest)
    return start, end


def _is_in_prose(text: str, start: int, end: int) -> bool:
    """Whether the run is a few numbers after some words, such as a telephone number or a date."""
    before = text[max(0, start - _NEAR) : start].rpartition("\n")[2]
    numbers = text[start:end]
    return len(numbers) < _NEAR and not re.search(r"\s0\s|\n", numbers) and any(map(str.isalpha, before))


def _is_stray(line: str) -> bool:
    return "," not in line and len(line.split(None, 3)) < 3


def _pieces(text: str, offset: int) -> Iterator[_Piece]:
    separator = "," if "," in text else "\n"
    for part in text.split(separator):
        words = part.split()
        if len(words) > 4 and "\n" in part:
            inner = not text.startswith(part) and not text.endswith(part)
            yield from _unwrapped(part, offset, inner)
        elif words:
            yield _Piece(offset, words)
        offset += len(part) + 1


def _unwrapped(part: str, offset: int, inner: bool) -> Iterator[_Piece]:
    """Between commas, too many numbers are several lines of groups, or one group that a terminal broke in a number."""
    joined = part.replace("\n", "").split()
    # At the run's ends, the extra number may be the count or belong to another line.
    if inner and len(joined) == 4 and "\n0x" not in part.lower() and "\n-" not in part:
        yield _Piece(offset, joined)
    else:
        yield from _pieces(part, offset)


def _read_run(source: SourceText, start: int, end: int) -> Program:
    run = source.text[start:end]
    if max(run.count(","), run.count("\n") // 2) > MAX_INSTRUCTIONS + 1:
        raise source.error(start, TOO_LONG)
    pieces = list(_pieces(run, start))
    before = source.before(start, 200).rpartition("\n")[2]
    count = None
    if "," not in run and any(len(piece.words) > 4 for piece in pieces):
        pieces = _regrouped(source, run, start) or pieces
    if len(pieces[0].words) == 1:
        count = _number(source, pieces.pop(0), 0)
    elif stated := re.search(r"\((\d{1,9})\): *$", before):
        count = int(stated[1])

    if count is not None and len(pieces) > count > 0 and len(pieces[count].words) == 1:
        raise source.error(_offset(source, pieces[count], 0), "a second program starts here", _KEEP_ONE)
    known: dict[str, int] = {}
    instructions = tuple(_instruction(source, piece, known) for piece in pieces)
    if len(instructions) > MAX_INSTRUCTIONS:
        raise source.error(start, TOO_LONG)
    if count is None:
        _refuse_damaged_neighbours(source, start, end)
        refuse_second_dump(source, instructions, [_offset(source, piece, 0) for piece in pieces])
    elif count != len(instructions):
        problem = f"the count says {count} instructions, but {len(instructions)} follow"
        raise source.error(start, problem, "copy the whole program, or correct the count")
    return Program(instructions, _form(run, before))


def _form(run: str, before: str) -> str:
    for sign, tool in _TOOLS.items():
        if sign in before:
            return tool
    return "bytecode" if "," in run or "\n" not in run else "tcpdump -ddd"


def _regrouped(source: SourceText, run: str, start: int) -> list[_Piece]:
    """A shell's $(...) turns line ends into spaces. A count that agrees shows that the groups can be cut by fours."""
    words = run.split()
    if len(words) != 4 * _number(source, _Piece(start, words), 0) + 1:
        return []
    offsets = [start + word.start() for word in re.finditer(r"\S+", run)]
    count = _Piece(start, words[:1])
    groups = [_Piece(offsets[at], words[at : at + 4]) for at in range(1, len(words), 4)]
    return [count, *groups]


def _instruction(source: SourceText, piece: _Piece, known: dict[str, int]) -> Instruction:
    """`known` keeps the value of each word that was read, since nearly all of them recur."""
    if len(piece.words) != 4:
        problem = f"an instruction is four numbers (code, jt, jf, k), but this one has {len(piece.words)}"
        raise source.error(_offset(source, piece, 0), problem)
    values: list[int] = []
    for word in piece.words:
        if word not in known:
            known[word] = _number(source, piece, len(values))
        values.append(known[word])
    try:
        return instruction_of(values)
    except FieldError as error:
        index = Instruction._fields.index(error.field)
        raise source.error(_offset(source, piece, index), str(error)) from None


def _number(source: SourceText, piece: _Piece, index: int) -> int:
    word = piece.words[index]
    if len(word) > MAX_DIGITS:
        raise source.error(_offset(source, piece, index), f"the number {quoted(word, 20)} has too many digits")
    if word[0] == "0" and len(word) > 3 and word.isdigit() and int(word) > 9:
        problem = f"{quoted(word)} is padded with zeros, so it may be hexadecimal"
        raise source.error(_offset(source, piece, index), problem, "put 0x before it, or drop the zeros")
    if word.isdigit() or word[0] == "-":
        return int(word)
    return int(word, 16)


def _offset(source: SourceText, piece: _Piece, index: int) -> int:
    return next(islice(_WORD.finditer(source.text, piece.offset), index, None)).start()


def _refuse_damaged_neighbours(source: SourceText, start: int, end: int) -> None:
    """Without a count, only the look of the text beside the run tells that an instruction was left out."""
    above = source.text[:start].rstrip()
    below = source.text[end:].lstrip(", \t\n")
    before = above[-_NEAR:].rpartition("\n")[2]
    after = below[:_NEAR].partition("\n")[0]
    _refuse_damaged(source, len(above) - len(before), before, nearest=slice(-4, None))
    _refuse_damaged(source, len(source.text) - len(below), after, nearest=slice(4))


def _refuse_damaged(source: SourceText, offset: int, line: str, nearest: slice) -> None:
    words = line.replace(",", " ").split()[nearest]
    numbers = sum(word[0].isdigit() for word in words if "." not in word and ":" not in word)
    mostly_numbers = numbers >= 2 and 2 * numbers > len(words)
    if mostly_numbers or line.strip().startswith(("...", "[...", "@@")):
        problem = f"{quoted(line.strip())} looks like part of the program, but is not four numbers"
        raise source.error(offset, problem, "correct or remove it")
