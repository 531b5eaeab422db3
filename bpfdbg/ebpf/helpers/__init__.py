"""The kernel's helpers.

`names` has the name of every number, and the program types that have it. `HELPERS` has a row for each helper whose
arguments are known. Start with `rows`, which explains them; the modules below declare them, each with its body.
"""

from bpfdbg.ebpf.helpers import (  # noqa: F401
    checksums,
    entries,
    events,
    flow,
    machine,
    network,
    redirects,
    reshaping,
    skb,
    unmodelled,
    xdp,
)
from bpfdbg.ebpf.helpers.rows import HELPERS, row_called_by

__all__ = ["HELPERS", "row_called_by"]
