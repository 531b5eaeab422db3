"""One line as Linux prints instructions, in the verifier's log and through bpftool: `12: (b7) r0 = 2`."""

import re
from functools import lru_cache

from bpfdbg.ebpf.forms.statements import ALL_REGISTERS, DIGITS, AssemblyStatement, StatementError, parse_statement
from bpfdbg.ebpf.instructions import WIDE_LOAD
from bpfdbg.errors import quoted

# After a branch whose way is certain, the next instruction's state follows on the same line.
_NEXT_STATE = r"[0-9]++: (?:frame[0-9]|R[0-9]\w*+=|safe)"
LISTED = re.compile(
    r"\b(?P<pc>[0-9]{1,7}): ++(?:[.0-9]{10} )?\((?P<code>[0-9a-f]{2})\) "
    rf"(?P<text>(?:[^;\n ]++| ++(?!{_NEXT_STATE}))*+);?(?P<state>.*)"
)
"""The ten characters before the code are the live registers, in the table that newer kernels print."""

_CLASS = 0x07
_NARROW_CLASSES = {0x07: 0x04, 0x05: 0x06}


@lru_cache(maxsize=1 << 14)
def parse_listed(code: int, text: str) -> AssemblyStatement:
    """Linux writes no `ll` after a wide number, and some versions write r for w. The code tells."""
    if code == WIDE_LOAD and re.fullmatch(rf"r[0-9]++ = -?{DIGITS}", text):
        text += " ll"
    statement = parse_statement(text, ALL_REGISTERS)
    first = statement.slots[0]
    if first.code == code:
        return statement
    if code == _narrowed(first.code):
        narrowed = first._replace(code=code)
        if narrowed.op and first.op and first.op.operator and narrowed.op.operator == first.op.operator:
            return AssemblyStatement((narrowed,))
    raise StatementError(f"({code:02x}) is not the code of {quoted(text)}", f"correct it to ({first.code:02x})")


def _narrowed(code: int) -> int | None:
    """The code of the same computation or branch in 32 bits."""
    family = code & _CLASS
    return code - family + _NARROW_CLASSES[family] if family in _NARROW_CLASSES else None
