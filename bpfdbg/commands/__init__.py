"""The commands. Each is declared once; dispatch, help, completion and the manual all come from the declaration.

Start with `registry`, which has the declaration, and `moving` for some short examples. A command asks the loaded source
for whatever differs between machines. Those that exist for one machine only say so through `arguments`.
"""

from bpfdbg.commands import (  # noqa: F401
    breakpoints,
    browsing,
    checking,
    displays,
    examining,
    explaining,
    frames,
    jit,
    listing,
    loading,
    maps,
    moving,
    numbered_stops,
    policies,
    session,
    settings,
    solving,
    system,
    writing,
)
