"""What the caller of the parser tells it about the names in an expression."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from bpfdbg.errors import Warn, ignore
from bpfdbg.text.c.languages import C, Language
from bpfdbg.text.c.layouts import Declarations
from bpfdbg.text.c.target import CompilerTarget
from bpfdbg.text.c.tokens import TokenStream
from bpfdbg.text.c.unknowns import Unknowns
from bpfdbg.text.tree import Node, Type


class Names(NamedTuple):
    target: CompilerTarget
    language: Language = C
    variables: Mapping[str, Type] = MappingProxyType({})
    lookup: Callable[[str], Node | int | None] | None = None
    """Tried before the known constants."""
    declarations: Declarations | None = None
    packet: bool = False
    """Whether [k] and [k:n] may be read."""
    warn: Warn = ignore
    """Told where the operators may not group as their writer meant."""
    term: Callable[[TokenStream], Node | None] | None = None
    """Tried first at every operand: it reads one of its own if one comes next, such as `ip->ttl`."""
    unknowns: Unknowns | None = None
    """If it is given, an operand without a value is noted there and reading goes on."""
