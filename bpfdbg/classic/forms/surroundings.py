"""Finds assembly or a listing amid prompts, warnings, code fences and prose.

Assembly has no brackets around it, so a line before or after it is passed over only when it cannot be a mistyped
instruction. Any other line is left for the assembler to read or refuse.
"""

import re

from bpfdbg.classic.forms.operands import MNEMONICS
from bpfdbg.text.source import SourceText, blank

_PROMPT = r"""(?x)
    (?:\(\S+\)[ ])?                     # a virtual environment
    (?: \[[^\]\n]*\]                    # [user@host folder]
      | \S*[@~/:]\S*(?:[ ]\S+)?[ ]?     # user@host:folder
      | [\w.-]{5,} | \w+(?=[$%])        # a host or a shell
    )?
    [$%#\u276f\u279c] (?:[ ]|$)
  | \(bpfdbg\) | PS[ ]\S+> | [A-Z]:\\\S*>
"""
_NOTICE = r"""(?x)
    ``` | ~~~ | \*\* | [-=]{2,}  # fences and rules
  | EOF$ | END$                  # the end of a here-document
  | (?i:warning|tcpdump|dumpcap|reading[ ]from|subject|from|to|date)\b :? [ ]\S+[ ]?  # warnings and mail headers
"""
_OPERAND = r"""(?x)
    \#-?\d | \[\s*(?:\d+|x\b[^\]]*)\s*\] | ^\S+[ ]+%?[ax]\b(?![ ][a-z]) | \bret\b
  | \bjt[ ]\d | ^\s*\(\d+\)  # part of a listing
  | ^\[?\.\.\. | ^@@         # lines are left out
  | ^unknown[ ](?:instruction|JumpTest)  # Go could not print it
"""
_END_OF_GO_SLICE = r"ret (?:a|#\d++)\]"
_GO_SLICE = r"(?m)^([ \t]*+)\[(?=[a-z]{2,4} )(.*\bret (?:a|#\d++))\]$"  # a whole program, as fmt.Println shows it
_ENGLISH = ("and", "or", "add")
_MAX_LINES = 2000
_MAX_WIDTH = 200


def without_surroundings(source: SourceText) -> SourceText:
    text = source.text
    if re.search(_END_OF_GO_SLICE, text):  # quick to look for, as the whole slice is not
        text = re.sub(_GO_SLICE, r"\1 \2 ", text)
    lines = text.split("\n")
    indexes = range(len(lines))
    _blank_prose(lines, indexes)
    _blank_prose(lines, indexes[::-1])
    return source.with_text("\n".join(lines))


def _blank_prose(lines: list[str], inwards: range) -> None:
    """Blanks lines from one end of the text until code comes."""
    doubtful = []  # passed over only if prose comes between them and the program
    for index in inwards[:_MAX_LINES]:
        line = lines[index].strip()[:_MAX_WIDTH]
        if not line or line.startswith((";", "#", "//")):
            continue
        if "/*" in lines[index] or "*/" in lines[index] or _is_code(line):
            return
        doubtful.append(index)
        if _is_prose(line):
            for passed in doubtful:
                lines[passed] = blank(lines[passed])
            doubtful.clear()


def _without_labels(line: str) -> str:
    return re.sub(r"^(?:\w+ ?:\s*)+", "", line)


def _is_from_a_tool(line: str) -> bool:
    return bool(re.match(_PROMPT, line) or re.match(_NOTICE, line))


def _is_code(line: str) -> bool:
    """Whether the line holds a label, a mnemonic or an operand."""
    statement = _without_labels(line)
    first, second, *_ = [*statement.lower().split(), "", ""]
    if not first or first == ".insn":
        return True
    if first in MNEMONICS:
        return first not in _ENGLISH or second == "x" or not second.isalpha()
    return not _is_from_a_tool(line) and bool(re.search(_OPERAND, statement))


def _is_prose(line: str) -> bool:
    """Whether a line that is not code cannot be a mistyped instruction either, as a word or two can."""
    words = re.sub(r"\s(?:;|//|# ).*", "", line)  # a comment does not make a sentence of what stands before it
    is_long = len(_without_labels(words).split()) > 2
    is_sentence = is_long or words.endswith((".", ",", ":", "!", "?")) or words.istitle()
    return is_sentence or line == "disassemble" or _is_from_a_tool(line)
