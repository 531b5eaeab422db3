"""An eBPF program as LLVM code, for the record walk of `machine.native` to call on each packet.

Compiled code does only what is plain, with the interpreter's addresses and on the interpreter's maps. At anything else
(a fault, a warning to give, a rare helper, a table that must grow) it refuses: it takes back what it wrote to the maps,
and the interpreter runs the whole packet. So effects happen once, and a fault is described in one place.

    emitter               what to compile; start here
    workspace, lending    the memory that compiled code works in, and filling it from a world
    coder                 writing such code as if it were Python
    program               instructions, with `arithmetic`, `registers` and `flow`; `origins` looks round each call
    terms, watches        the program's variables in a breakpoint's condition; the accesses that may set off a watch
    current_packet        the packet as changed, for a condition and for saving
    memory, context       addresses and their bounds, the journal; the members of the context
    tables, entries       the hash table; the map helpers
    packets, events       the packet helpers; those that send to user space
    calling               from a helper's row to its body

The first three do not import llvmlite.
"""
