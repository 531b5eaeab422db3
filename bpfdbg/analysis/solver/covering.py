"""Finding packets that between them take every branch, and so also the branches that none can take."""

import contextlib
import time
from typing import NamedTuple

import z3

from bpfdbg.analysis.flow import is_branch
from bpfdbg.analysis.solver import UndecidedError
from bpfdbg.analysis.solver.search import Goal
from bpfdbg.analysis.solver.subject import Edge, Setting, Subject, edges_of, presentable
from bpfdbg.analysis.solver.witness import Witness
from bpfdbg.engine.filter import Filter


class Suite(NamedTuple):
    witnesses: list[Witness]
    dead: list[Edge]
    """No packet takes these, although one may reach their branch."""
    unreached: list[Edge]
    """No packet reaches their branch."""
    undecided: list[Edge]
    reason: str = ""


def cover(filter: Filter, setting: Setting, tidy: bool = True) -> Suite:
    """Later branches come first, since a packet that gets there takes many others on its way."""
    program = filter.interpreter(setting.link).program
    branches = [pc for pc, each in enumerate(program.instructions) if is_branch(each)]
    open_edges = dict.fromkeys((pc, outcome) for pc in reversed(branches) for outcome in (True, False))
    witnesses: list[Witness] = []
    impossible, reason = set(), ""

    def meet(goal: Goal) -> bool:
        if witness := search.find(goal):
            witnesses.append(presentable(search, goal, witness, [subject], setting) if tidy else witness)
            for taken in edges_of(subject.trace(witnesses[-1])):
                open_edges.pop(taken, None)
        return witness is not None

    try:
        search = setting.search(filter)
        subject = Subject(*search.encode(filter))
        for edge in list(open_edges):
            if edge in open_edges and not (edge in subject.encoding.edges and meet(subject.taking(edge))):
                impossible.add(edge)
                del open_edges[edge]
        if not witnesses:
            meet(subject.goal(z3.BoolVal(True), bool))
    except UndecidedError as error:
        reason = str(error)
    unreached = sorted(edge for edge in impossible if (edge[0], not edge[1]) in impossible)
    return Suite(witnesses[::-1], sorted(impossible.difference(unreached)), unreached, sorted(open_edges), reason)


def impossibilities(filter: Filter, setting: Setting) -> tuple[list[Edge], list[bool]]:
    """As far as time allows: the outcomes of live branches that no packet has, and the verdicts, faults aside."""
    began, verdicts = time.monotonic(), []
    with contextlib.suppress(UndecidedError):
        search = setting.search(filter)
        subject = Subject(*search.encode(filter))
        goals = {True: subject.verdict(True), False: subject.verdict(False).and_also(subject.faultless)}
        verdicts = [passed for passed, goal in goals.items() if search.find(goal) is None]
    suite = cover(filter, setting._replace(seconds=setting.seconds - (time.monotonic() - began)), tidy=False)
    return [(pc, holds) for pc, holds in suite.dead if (pc, not holds) not in suite.undecided], verdicts
