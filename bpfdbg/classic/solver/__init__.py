"""Reasoning about every possible packet, with Z3. Start at `solve` in `reaching`.

Whatever Z3 finds is replayed on the interpreter before anyone sees it, and what cannot be encoded exactly is undecided,
never proved.

reaching, covering, comparing  the users' questions
subject, search                a program in a search, and asking Z3 within a time limit
encoding, state, conditions    a program and a condition as formulas
packet, unknown_bytes          a packet of unknowns
frames, datagrams, extensions  what is known of it below IP and from there up, and what Linux tells of it
witness, tidying/              a packet that was found, and making it look ordinary
terms                          the Algebra of Z3
interrupts                     letting a signal end a question
"""

import builtins
import importlib.util
import os
import sys


def _tell_z3_where_its_library_is() -> None:
    """Left to itself it tries the current folder first, and would run a library found among the captures."""
    package = importlib.util.find_spec("z3")
    if package and package.origin:
        folder = os.path.dirname(package.origin)
        places = [folder, os.path.join(folder, "lib"), os.path.join(sys.prefix, "lib")]
        vars(builtins).setdefault("Z3_LIB_DIRS", places)


_tell_z3_where_its_library_is()


class UndecidedError(Exception):
    """Neither a packet nor a proof can be given; the message says why."""
