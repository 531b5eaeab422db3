"""Explains a rejection from the verifier's log alone, with neither the program nor a kernel.

Start with `explaining.explain_log`.

    unwrapping           frees the log from its loader's packaging
    paths, facts         finds each complaint, with the path that led to it
    registers, tracing   reads the log's states, and replays the path to learn where each value came from
    complaints           lists the kernel's messages, and hands each to a function that tells its causes apart:
      packets, pointers, ranges, structure, wording
"""

from bpfdbg.ebpf.logs.explaining import explain_log

__all__ = ["explain_log"]
