"""Making a witness look like an ordinary packet or system call, wherever the goal leaves it free.

A `draft` is a witness that takes wishes. `packets` makes those about a packet as a whole and `headers` those about its
bytes, through `fields`; `calls` does both for a system call. Start at `tidied`.
"""

from bpfdbg.classic.solver.search import Search, SearchGoal
from bpfdbg.classic.solver.tidying.calls import tidy_call
from bpfdbg.classic.solver.tidying.draft import Draft
from bpfdbg.classic.solver.tidying.packets import tidy_packet
from bpfdbg.classic.solver.witness import Witness
from bpfdbg.seccomp import Architecture, host_architecture


def tidied(
    search: Search, goal: SearchGoal, witness: Witness, faultless: SearchGoal, architecture: Architecture | None
) -> Witness:
    """`architecture` is the one to prefer for a system call, if not this machine's."""
    draft = Draft(search, goal, witness)
    draft.insist(faultless)
    if witness.is_call:
        tidy_call(draft, architecture or host_architecture())
    else:
        tidy_packet(draft)
    return draft.witness
