"""This machine's Linux kernel as the judge of an eBPF program. Nothing is ever pinned or attached.

Start with `comparison`, which is `verify`.

    conditions, hazards      which packets a test run can judge
    child                    a process in a private network namespace, where all that follows happens
    installation             the program in the kernel, with its maps filled; loaded by one of:
      libbpf, unpackaged     from an object; from bare instructions, with the `metadata` that describes them
      loads                  what those two are asked for, and what they give
    tables, listeners        the kernel's maps; readers for the buffers of events
    compiled                 what the kernel's JIT made of a program
    syscall                  bpf(2)
"""
