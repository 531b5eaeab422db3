"""Reasoning about classic programs and their runs. Start at `explain` in `why`, or at `lint`.

About one run:

    why            the comparisons on a packet's path, in words
    deciding       which of them decided
    origins        which field of the packet each value came from
    narration      one step in words
    hints, intent  the usual mistakes, and what a program tests on purpose
    tags, swaps    the hints about VLAN tags and byte order
    case           the run that hints are tried on
    verification   our verdicts against the kernel's

About a program, whatever the packet:

    flow           its flow graph, and facts that spread along it
    ways           what it has learnt of the packet at each instruction
    field_names    what each load reads, for `disassemble -v`
    bounds         what values can be
    masks          masks that are wider than their load
    scratch        reads of unwritten scratch words
    policy         seccomp policies
    lint           the findings of all these
"""
