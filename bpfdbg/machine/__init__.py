"""What classic BPF and eBPF have in common, and all that the debugger knows of either.

Start with `protocols`: a Source is attached as a Filter, which runs its Code on a packet in a world and leaves a Trace.
`outcomes`, `stops` and `profile` are the values that come of running. `scanner` crosses many packets, with the record
walk in `native` where that pays. `algebra` and `conditions` are what native code and the solver have in common.
`fields` gives the value of a named field, and `symbolic_fields` does so for those two.
"""
