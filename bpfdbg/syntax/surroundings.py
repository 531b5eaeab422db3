"""Finds assembly or a listing amid prompts, warnings, code fences and prose.

Assembly has no brackets around it, so a line before or after it is passed over only when it cannot be a mistyped
instruction. Any other line is left for the assembler to read or refuse.
"""

import re

from bpfdbg.syntax.operands import MNEMONICS
from bpfdbg.syntax.text import Source, blank

_PROMPT = r"(?:\(\S+\) )?(?:\[[^\]\n]*\]|\S*[@~/:]\S*(?: \S+)? ?)?[$%#\u276f](?: |$)|\(bpfdbg\)|PS \S+>|[A-Z]:\\\S*>"
_NOTICE = r"```|~~~|\*\*|[-=]{2,}|EOF$|END$|(?:Warning|tcpdump|dumpcap|reading from|Subject|From|To|Date)\b:? \S+ ?"
_OPERAND = r"#-?\d|\[\s*(?:\d+|x\b[^\]]*)\s*\]|\bjt \d|^\s*\(\d+\)|^\S+ +%?[ax]\b(?! [a-z])|^\[?\.\.\.|^@@|\bret\b"
_ENGLISH = ("and", "or", "add")
_MAX_LINES = 2000


def without_surroundings(source: Source) -> Source:
    lines = source.text.split("\n")
    for order in (range(len(lines)), range(len(lines) - 1, -1, -1)):
        for index in order[:_MAX_LINES]:
            if _is_code(lines[index].strip()):
                break
            if not lines[index].lstrip().startswith((";", "#", "//")):
                lines[index] = blank(lines[index])
    return source.with_text("\n".join(lines))


def _is_code(line: str) -> bool:
    """Whether the line may hold an instruction or a label, well written or not."""
    if not line or line.startswith((";", "#", "//")):
        return False
    statement = re.sub(r"^(?:\w+ ?:\s*)+", "", line[:200])
    first, second, *others = [*statement.lower().split(), "", ""]
    if not first or "/*" in line or "*/" in line or first == ".insn":
        return True
    if first in MNEMONICS:
        return first not in _ENGLISH or second == "x" or not second.isalpha()
    if re.match(f"{_PROMPT}|{_NOTICE}", line[:200]):
        return False
    if re.search(_OPERAND, statement):
        return True
    return not (any(others) or line.endswith((".", ",", ":", "!", "?")) or line.istitle() or line == "disassemble")
