"""The questions that users ask of all packets: what gets there, what takes every branch, and where two differ."""

import contextlib
import struct
import time
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import z3

from bpfdbg.analysis.solver import UndecidedError
from bpfdbg.analysis.solver.conditions import satisfied
from bpfdbg.analysis.solver.encoding import Encoding
from bpfdbg.analysis.solver.search import Goal, Search
from bpfdbg.analysis.solver.terms import Term
from bpfdbg.analysis.solver.witness import Witness
from bpfdbg.capture.packet import SECCOMP_BIG, SECCOMP_LITTLE, Packet
from bpfdbg.capture.system_calls import architecture_in
from bpfdbg.engine.faults import Cause
from bpfdbg.engine.filter import Filter, Trace
from bpfdbg.engine.interpreter import REGISTERS
from bpfdbg.engine.stops import Moment
from bpfdbg.isa.opcodes import Operand
from bpfdbg.isa.seccomp import Architecture, host_architecture
from bpfdbg.syntax.tree import Constant, Node, PacketBytes, variables, walk

Edge = tuple[int, bool]
"""A branch, and an outcome of its comparison."""


class Setting(NamedTuple):
    link: int
    seconds: float
    architecture: Architecture | None = None
    """The one to prefer for system calls."""
    is_bare: bool = False
    """The device has no link header, whatever the capture puts in its place."""

    def search(self, filter: Filter) -> Search:
        return Search(filter, self.link, self.seconds, self.is_bare)


class _Subject(NamedTuple):
    """A program in a search."""

    encoding: Encoding
    replayer: Filter

    def goal(self, formula: Term, holds: Callable[[Trace], object]) -> Goal:
        return Goal(
            formula, lambda witness: (trace := witness.replay(self.replayer)) is not None and bool(holds(trace))
        )

    def trace(self, witness: Witness) -> Trace:
        trace = witness.replay(self.replayer)
        assert trace is not None  # it has met a goal
        return trace

    @property
    def faultless(self) -> Goal:
        return self.goal(z3.Not(self.encoding.faults), lambda trace: not trace.fault)

    @property
    def within_packet(self) -> Goal:
        return self.goal(z3.Not(self.encoding.overreads), lambda trace: not _overreads(trace))

    def verdict(self, passed: bool) -> Goal:
        passes = self.encoding.passes
        return self.goal(passes if passed else z3.Not(passes), lambda trace: trace.passed == passed)

    def taking(self, edge: Edge) -> Goal:
        pc, outcome = edge

        def holds(trace: Trace) -> bool:
            return any(trace.holds(step) == outcome for step, state in enumerate(trace.history) if state.pc == pc)

        return self.goal(self.encoding.edges[edge], holds)


def _overreads(trace: Trace) -> bool:
    return trace.fault is not None and trace.fault.cause not in (Cause.DIVISION, Cause.UNDEFINED)


def _edges_of(trace: Trace) -> Iterator[Edge]:
    return ((state.pc, holds) for step, state in enumerate(trace.history) if (holds := trace.holds(step)) is not None)


def _presentable(search: Search, goal: Goal, witness: Witness, subjects: list[_Subject], setting: Setting) -> Witness:
    from bpfdbg.analysis.solver.tidying import tidied

    faultless = subjects[0].faultless if len(subjects) == 1 else subjects[0].faultless.and_also(subjects[1].faultless)
    is_call = subjects[0].encoding.dialect.system_calls
    witness = tidied(
        search, goal, witness, faultless, (setting.architecture or host_architecture()) if is_call else None
    )
    if is_call and goal.holds(native := _in_its_own_order(witness)):
        witness = native
    read = {name for subject in subjects for name in _extensions_read(subject.trace(witness))}
    lean = witness._replace(extensions={name: value for name, value in witness.extensions.items() if name in read})
    if "type" in lean.extensions and goal.holds(addressed := lean.addressed_as_its_type()):
        return addressed
    return lean if goal.holds(lean) else witness  # a condition may read what the program does not


def _extensions_read(trace: Trace) -> Iterator[str]:
    for step in range(len(trace.history)):
        op, extension = trace.instruction(step).op, trace.extension(step)
        yield from [extension.name] if extension else ["rand"] if op and op.operand is Operand.RANDOM else []


def _in_its_own_order(call: Witness) -> Witness:
    """The same sixteen words, in the byte order of the architecture that they name."""
    architecture = architecture_in(call.packet)
    link = SECCOMP_BIG if architecture and architecture.order == "big" else SECCOMP_LITTLE
    return (
        call
        if link == call.link
        else call._replace(frame=struct.pack(">16I", *struct.unpack("<16I", call.frame)), link=link)
    )


class Solution(NamedTuple):
    witness: Witness | None = None
    trace: Trace | None = None
    undecided: str = ""


def solve(filter: Filter, setting: Setting, target: int | str, condition: Node | None = None) -> Solution:
    """`target` is an instruction, "pass" or "fail"."""
    try:
        search = setting.search(filter)
        subject = _Subject(*search.encode(filter))
        goal = _goal(subject, target, condition)
        if (witness := search.find(goal)) is None:
            return Solution()
    except UndecidedError as reason:
        return Solution(undecided=str(reason))
    witness = _presentable(search, goal, witness, [subject], setting)
    return Solution(witness, subject.trace(witness))


def _goal(subject: _Subject, target: int | str, condition: Node | None) -> Goal:
    encoding = subject.encoding
    if isinstance(target, int):
        states = [encoding.states[target]] if target in encoding.states else []
    elif condition and _needs_registers(condition):
        states = [ending.state for ending in encoding.endings]
    else:
        states = [encoding.states[0]]

    def holds(trace: Trace) -> bool:
        steps = (
            [trace.last] if isinstance(target, str) else [n for n, at in enumerate(trace.history) if at.pc == target]
        )
        return any(Moment(trace, step, subject.replayer.environment).satisfies(condition) for step in steps)

    there = [
        z3.And(state.guard, satisfied(condition, encoding, state)) if condition else state.guard for state in states
    ]
    goal = subject.goal(z3.Or(there), holds)
    return goal if isinstance(target, int) else goal.and_also(subject.verdict(target == "pass"))


def _needs_registers(condition: Node) -> bool:
    reads_far = (
        isinstance(node, PacketBytes) and isinstance(node.offset, Constant) and node.offset.value >> 31
        for node in walk(condition)
    )
    return bool(variables(condition) & {*REGISTERS, "pc"}) or any(reads_far)  # the xor_x extension reads them too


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
    branches = [pc for pc, each in enumerate(program.instructions) if len(each.successors(pc)) == 2]
    open_edges = dict.fromkeys((pc, outcome) for pc in reversed(branches) for outcome in (True, False))
    witnesses: list[Witness] = []
    impossible, reason = set(), ""

    def meet(goal: Goal) -> bool:
        if witness := search.find(goal):
            witnesses.append(_presentable(search, goal, witness, [subject], setting) if tidy else witness)
            for taken in _edges_of(subject.trace(witnesses[-1])):
                open_edges.pop(taken, None)
        return witness is not None

    try:
        search = setting.search(filter)
        subject = _Subject(*search.encode(filter))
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
        subject = _Subject(*search.encode(filter))
        for passed, goal in (
            (True, subject.verdict(True)),
            (False, subject.verdict(False).and_also(subject.faultless)),
        ):
            verdicts += [] if search.find(goal) else [passed]
    suite = cover(filter, setting._replace(seconds=setting.seconds - (time.monotonic() - began)), tidy=False)
    return [(pc, holds) for pc, holds in suite.dead if (pc, not holds) not in suite.undecided], verdicts


Verdict = Literal["equivalent", "differ-when-short", "different", "unknown"]


class Comparison(NamedTuple):
    verdict: Verdict
    witness: Witness | None = None
    traces: tuple[Trace, ...] = ()
    subset: Literal["loaded", "other"] | None = None
    """Which program passes a strict subset of what the other passes."""
    subset_if_whole: bool = False
    """The subset holds only among the packets that neither program reads past."""
    undecided: str = ""


def compare(one: Filter, other: Filter, setting: Setting) -> Comparison:
    try:
        search = setting.search(one)
        subjects = first, second = _Subject(*search.encode(one)), _Subject(*search.encode(other))
        differing = _differing(first, second)
        if (witness := search.find(differing)) is None:
            return Comparison("equivalent")
        whole = first.within_packet.and_also(second.within_packet)
        real = witness if whole.holds(witness) else search.find(differing.and_also(whole))
    except UndecidedError as reason:
        return Comparison("unknown", undecided=str(reason))
    subset, if_whole = _subset(search, first, second, whole if real else None)
    witness = _presentable(
        search, differing.and_also(whole) if real else differing, real or witness, list(subjects), setting
    )
    traces = (first.trace(witness), second.trace(witness))
    return Comparison("different" if real else "differ-when-short", witness, traces, subset, if_whole)


def shown_by(packet: Packet, one: Filter, other: Filter) -> Comparison:
    """The comparison for a captured packet on which they are known to disagree."""
    traces = tuple(trace for each in (one, other) if isinstance(trace := each.trace(packet), Trace))
    verdict: Verdict = "differ-when-short" if any(map(_overreads, traces)) else "different"
    return Comparison(verdict, Witness.of(packet), traces)


def _differing(first: _Subject, second: _Subject) -> Goal:
    by_result = first.encoding.attach.by_whole_result
    one, other = (each.encoding.result if by_result else each.encoding.passes for each in (first, second))

    def holds(witness: Witness) -> bool:
        traces = [witness.replay(each.replayer) for each in (first, second)]
        return len({trace and (trace.result if by_result else trace.passed) for trace in traces}) == 2

    return Goal(one != other, holds)


def _subset(
    search: Search, first: _Subject, second: _Subject, whole: Goal | None
) -> tuple[Literal["loaded", "other"] | None, bool]:
    only = [one.verdict(True).and_also(other.verdict(False)) for one, other in ((first, second), (second, first))]
    try:
        for goals in [only] + ([[goal.and_also(whole) for goal in only]] if whole else []):
            only_first, only_second = (search.find(goal) is not None for goal in goals)
            if only_first != only_second:
                return "other" if only_first else "loaded", goals is not only
    except UndecidedError:
        pass  # the verdict stands without it
    return None, False
