"""An eBPF run in the terms of its packet and its source. Nothing here is styled, and nothing changes the real maps.

Start with `why`, which tells a whole run, or with `narration`, which tells one step. `static` needs no run.

    origins, provenance      which bits of what a value is made of, and following those through a run
    naming, cells            what a place in the packet, a map or the context is called
    comparisons, calls       a branch, and a call of a helper, in words
    causes                   what set a watch off
    changes, checksums       the packet as it arrived against the packet as it leaves
    trials, deciding         running it again another way, and so finding the test that decided
    hints, intent            the usual mistakes, and what the program does on purpose
    unwritten                reads of registers and stack that nothing has written
"""
