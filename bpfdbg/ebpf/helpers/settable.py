"""The helpers whose result `set helper` gives."""

import re
from collections.abc import Iterable

from bpfdbg.ebpf.helpers.names import NAMES
from bpfdbg.errors import BpfdbgError, quoted, suggestion


def settable_name(word: str, kernel_functions: Iterable[str]) -> str:
    """The name under which the engine looks for the result. A kernel function without one goes by its BTF id."""
    if word.isascii() and word.isdigit() and len(word) < 10:
        return NAMES.get(int(word), str(int(word)))
    name = word.removeprefix("bpf_")
    known = [*NAMES.values(), *(function.removeprefix("bpf_") for function in kernel_functions)]
    if name not in known and not re.fullmatch(r"btf_id_-?[0-9]+", name):
        remedy = suggestion(name, known) or "a kernel function is known once its program is loaded"
        raise BpfdbgError(f"no helper is called {quoted(word)}", remedy=remedy)
    return name
