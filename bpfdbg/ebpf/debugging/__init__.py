"""An eBPF program as the debugger knows one: the protocols of `machine`.

Start with `source`, which is what gets loaded. It is attached as a `filter`, whose runs leave a `trace`.

    loading, preparing            reading a program, and what its loader does before the first packet
    attaching                     where it runs, and so which context it gets
    code, finding, outlining      listing it, finding places in it, and its shape for `graph` and `coverage`
    lines, stepping               the source line of an instruction, and moving by line
    symbols, terms, whereabouts   its variables and maps in expressions
    aftermath                     what a run did besides giving a result
    checking, verifying           asking the verifier, and the kernel
"""
