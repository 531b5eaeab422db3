"""Would Linux load this program, and if not, why.

Start with `check`, whose answer is made of `findings`; `ranges` tells what is known at an instruction.

    tnums, numbers, arithmetic, comparisons    what is known of a number
    values, state, survey                      of a register; of one path; of all paths
    map_rules, steps, flow, linking            the checks before any path is followed; `limits` has those after
    declarations                               what BTF tells of map values and global functions
    walk                                       follows the paths by these rules, which raise `refusals`:
      computing, branching, memory, stack, contexts, functions, helper_calls, arguments
    checkpoints, covering, marks, liveness     pruning, which speaks of `places`
    history, terms, sums                       what a refused path did, and how it made its values
    explanations                               gives an account of that:
      accounts, packet_accounts, range_accounts, loop_accounts, wording
    witnesses, trials                          a packet on which the program really faults

The rules aim to be exactly as clever as Linux 6.18's for root, and were found by experiment. Importing this package
imports nothing else.
"""
