"""Bytes seen through a C type.

`value` takes them apart as C would, `text` writes them for people, and `literals` reads that text back.
"""

from bpfdbg.ebpf.values.literals import encode, split_literals
from bpfdbg.ebpf.values.unavailable import UnavailableError
from bpfdbg.ebpf.values.value import Read, Value, decoded, fitting_type, no_memory

__all__ = ["Read", "UnavailableError", "Value", "decoded", "encode", "fitting_type", "no_memory", "split_literals"]
