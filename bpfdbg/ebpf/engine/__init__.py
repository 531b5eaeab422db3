"""Running eBPF programs on packets.

Start with `interpreter`. It gives an `outcome`, or a `recording` whose steps have `effects`. `host` supplies what a
capture does not tell.

    meanings, translator, calling    instructions as Python source; functions made of that; calls to helpers
    run                              registers, calls and limits
    memory, regions                  addresses, and the bounds of what they point to
    buffer, fields, context          the packet; the members of the contexts, and their values
    unwritten, stack_pointers        where a program may read what nothing wrote, told without running it
"""
