"""The eBPF machine.

It has eleven 64-bit registers. r0 holds results, r1 to r5 pass arguments, r6 to r9 survive calls, and r10 points to
the top of 512 bytes of stack. A program runs once per packet with its context in r1. It may change the packet, call
the kernel's helpers, and keep state in maps, which outlive the packet.

Start with `instructions` and `program`, which everything else reads.

    integers, types, values    numbers of a fixed width; C types; bytes seen through one
    forms, objects             reading a program from text or raw bytes; from C or an ELF file
    engine, helpers, maps      the interpreter; what a program calls; what it keeps
    native                     the same as compiled code, for many packets
    verifier, logs             whether Linux would load it; what Linux's own log means
    kernel, jit                running it in this kernel; the machine code that the kernel makes
    explaining, display        `why`; lines and JSON fields
    debugging, settings        all of this as the debugger's protocols; the names for `set ext`
"""
