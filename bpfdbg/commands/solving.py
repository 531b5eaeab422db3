"""Commands that reason about a classic program on every possible packet."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from bpfdbg.capture.attach import CALLS
from bpfdbg.capture.packet import Interface
from bpfdbg.capture.pcap import max_captured
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.refusing import refusal_error
from bpfdbg.classic.sources import ClassicSource
from bpfdbg.commands.arguments import (
    CONDITION,
    NEW_CAPTURE,
    PROGRAM,
    TCPDUMP_EXPRESSION,
    VERDICTS,
    classic_source,
    place,
)
from bpfdbg.commands.registry import Group, command
from bpfdbg.debugger import survey
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError, MissingExtraError
from bpfdbg.machine.outcomes import Evidence
from bpfdbg.machine.places import Site, Where
from bpfdbg.machine.protocols import Source
from bpfdbg.text.styled import Answer, Line, Screen

if TYPE_CHECKING:
    from bpfdbg.classic.policies.differences import CallDifferences
    from bpfdbg.classic.solver.witness import Witness


def _sources(name: str, *sources: Source) -> list[ClassicSource]:
    """Raises unless the solver can be asked about them."""
    from bpfdbg.classic import reasoning

    classic = [classic_source(source, name) for source in sources]
    if not reasoning.has_solver():
        raise MissingExtraError(f"`{name}`", "z3-solver", "solve")
    return classic


def _keep(debugger: Debugger, witness: "Witness | None") -> None:
    debugger.witness = None
    if witness:
        # It was found for the capture's byte order, which its loopback header needs when it is loaded.
        link = witness.packet.link
        interface = Interface(link, max_captured(link), order=debugger.setup.layout.order)
        debugger.witness = Evidence(witness.packet._replace(interface=interface), witness.extensions)


def _write(debugger: Debugger, path: str, witnesses: "list[Witness]") -> int:
    from bpfdbg.capture.writer import write_capture

    if needed := sorted({name for witness in witnesses for name in witness.extensions}):
        debugger.warn(
            f"{path} cannot hold the values of {', '.join(needed)} that its packets need; `set ext` gives them"
        )
    packets = [witness.packet for witness in witnesses]
    link = debugger.setup.interface.link
    order = debugger.setup.layout.order
    return write_capture(path, lambda: packets, link, order, needs_flags=True, warn=debugger.warn)


@command(
    "solve", Group.SOLVING, place("pass|fail|WHERE", VERDICTS), NEW_CAPTURE.optional, CONDITION, example="solve pass"
)
def solve(debugger: Debugger, goal: Where | str, path: str | None, condition: str | None) -> Answer:
    """Find a packet that passes, fails or gets somewhere.

    If none does, that is proved. FILE receives the packet as a capture. The condition narrows the search; its
    registers are those at WHERE, or at the last instruction. `expect found` or `expect !found` tests the answer.
    """
    debugger.outcomes.record_unknown("found")  # it stays so after an error or Ctrl-C
    (source,) = _sources("solve", debugger.loaded_source())
    from bpfdbg.classic import reasoning
    from bpfdbg.classic.display import solutions
    from bpfdbg.classic.solver import reaching
    from bpfdbg.debugger import expressions

    if path:
        debugger.claims.check_free(path)
    assert not isinstance(goal, Site)  # a classic program has none
    narrowing = expressions.parse_condition(debugger, condition) if condition else None
    (filter,) = reasoning.filters(debugger.setup, source)
    found = reaching.solve(filter, reasoning.setting(debugger.setup, source), goal, narrowing)
    if not found.undecided:
        debugger.outcomes.record(found=int(found.witness is not None))
    _keep(debugger, found.witness)
    if path and found.witness:
        _write(debugger, path, [found.witness])
    return Answer(solutions.solution(found, goal, condition, filter), solutions.solution_fields(found))


@command("solve all", Group.SOLVING, NEW_CAPTURE, example="solve all branches.pcap")
def solve_all(debugger: Debugger, path: str) -> Answer:
    """Write a small capture that takes every branch.

    It is a test suite for the filter. Branches that no packet can take are listed.
    """
    (source,) = _sources("solve", debugger.loaded_source())
    from bpfdbg.classic import reasoning
    from bpfdbg.classic.display import solutions
    from bpfdbg.classic.solver import covering

    debugger.claims.check_free(path)
    (filter,) = reasoning.filters(debugger.setup, source)
    suite = covering.cover(filter, reasoning.setting(debugger.setup, source))
    _write(debugger, path, suite.witnesses)
    program = source.current_program(debugger.setup)
    return Answer(solutions.suite(suite, program, path), solutions.suite_fields(suite))


@command("diff", Group.SOLVING, PROGRAM, example="diff pcaps/dns-vlan.bpf")
def diff(debugger: Debugger, source: Source) -> Answer:
    """Compare with another program, on every packet.

    The verdict is equivalent, differ-when-short (only where one reads past the end), different or unknown. It
    succeeds whatever it finds; `expect equivalent` makes a script fail. For seccomp it lists the calls that differ.
    """
    from bpfdbg.classic import reasoning

    debugger.outcomes.record_unknown("equivalent")  # it stays so after an error or Ctrl-C
    sources = [classic_source(each, "diff") for each in (debugger.loaded_source(), source)]
    setup = debugger.setup
    mine, other = reasoning.filters(setup, *sources)
    mine.runnable(setup.interface)
    if error := refusal_error(other.code(setup.interface).program, other.dialect, other.attach):
        raise BpfdbgError(f"{source.name}: {error}")
    calls = _differing_calls(debugger, mine, other)
    if calls and not reasoning.has_solver():
        return _diff_of_calls(debugger, calls)
    _sources("diff", *sources)
    from bpfdbg.classic.display import solutions
    from bpfdbg.classic.solver import comparing

    found = comparing.compare(mine, other, reasoning.setting(setup, *sources))
    if calls and found.undecided and (example := calls.example()):
        found = comparing.overruled(found, example, mine, other)
    differing = survey.differences(debugger, mine, other) if debugger.capture else None
    if differing and differing.first and not found.witness:
        found = comparing.overruled(found, differing.first, mine, other)
    debugger.outcomes.record(equivalent=int(found.verdict == "equivalent"))
    _keep(debugger, found.witness)

    def lines(screen: Screen) -> Iterator[Line]:
        yield from solutions.comparison(found, mine, differing, screen)
        if calls and found.verdict != "equivalent":
            yield from calls.lines(screen.columns - 1)

    return Answer(lines, {**solutions.comparison_fields(found, differing), **(calls.fields() if calls else {})})


def _diff_of_calls(debugger: Debugger, calls: "CallDifferences") -> Answer:
    """Without the solver. A call that differs is proof; that none does on one architecture is not."""
    example = calls.example()
    debugger.outcomes.record(equivalent=0)
    debugger.witness = Evidence(example) if example else None
    reason = str(MissingExtraError("to prove them equivalent, `diff`", "z3-solver", "solve"))
    fields: dict[str, object] = {"verdict": "unknown", "witness": None, "reason": reason}
    if example:
        witness = {"hex": example.data.hex(), "wire_length": example.wire_length, "link": example.link}
        fields = {"verdict": "different", "witness": witness}

    def lines(screen: Screen) -> Iterator[Line]:
        yield [("fail", "different")] if example else [("note", "unknown"), ("", f": {reason}")]
        yield from calls.lines(screen.columns - 1)

    return Answer(lines, {**fields, **calls.fields()})


def _differing_calls(debugger: Debugger, mine: ClassicFilter, other: ClassicFilter) -> "CallDifferences | None":
    if mine.attach.inputs is not CALLS:
        return None
    from bpfdbg.classic.policies.differences import CallDifferences
    from bpfdbg.classic.policies.table import architecture_meant

    setup = debugger.setup
    loaded = mine.code(setup.interface).program
    return CallDifferences(loaded, other.code(setup.interface).program, architecture_meant(loaded, setup.architecture))


@command("diff expr", Group.SOLVING, TCPDUMP_EXPRESSION, example="diff expr ip and udp dst port 53")
def diff_expression(debugger: Debugger, source: Source) -> Answer:
    """Compare with a tcpdump expression."""
    return diff(debugger, source)
