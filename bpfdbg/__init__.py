"""A debugger for BPF and eBPF.

The names in `__all__` are the Python API. Every module below is internal, and may change in any release.
"""

from typing import TYPE_CHECKING

from bpfdbg.version import VERSION

__version__ = VERSION
__all__ = [
    "BpfdbgError",
    "BpfdbgWarning",
    "Counts",
    "Debugger",
    "EbpfEvent",
    "EbpfProgram",
    "EbpfStop",
    "EbpfVerdict",
    "Expression",
    "Instruction",
    "MapEntries",
    "Program",
    "Stop",
    "Verdict",
    "count",
    "read_ebpf",
    "read_program",
    "run",
    "run_syscall",
]

if TYPE_CHECKING:
    from bpfdbg.api.ebpf import EbpfProgram, MapEntries
    from bpfdbg.api.functions import count, read_ebpf, read_program, run, run_syscall
    from bpfdbg.api.session import Debugger
    from bpfdbg.api.values import BpfdbgWarning, Counts, EbpfEvent, EbpfStop, EbpfVerdict, Expression, Stop, Verdict
    from bpfdbg.classic.isa.program import Instruction, Program
    from bpfdbg.errors import BpfdbgError
else:

    def __getattr__(name: str) -> object:
        """The API is imported on first use, so that the commands do not pay for it."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from bpfdbg import errors
        from bpfdbg.api import ebpf, functions, session, values
        from bpfdbg.classic.isa import program

        homes = (ebpf, functions, session, values, program, errors)
        return next(vars(home)[name] for home in homes if _is_defined_in(home, name))

    def _is_defined_in(module: object, name: str) -> bool:
        return hasattr(module, name) and getattr(module, name).__module__ == module.__name__
