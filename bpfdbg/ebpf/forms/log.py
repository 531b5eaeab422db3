"""Recovers a program from the verifier's log.

A log shows the paths that the verifier took: some instructions many times, and others never. A slot that it does not
show is left as an undefined instruction, so that a run which gets there ends in a fault.
"""

import re
from typing import NamedTuple

from bpfdbg.ebpf.engine.fields import SK_BUFF, XDP_MD, Holds
from bpfdbg.ebpf.forms.draft import ProgramDraft
from bpfdbg.ebpf.forms.listed import LISTED, parse_listed
from bpfdbg.ebpf.forms.pasted import rows, source_line
from bpfdbg.ebpf.forms.statements import AssemblyStatement, StatementError
from bpfdbg.ebpf.instructions import MAX_INSTRUCTIONS, WIDE_LOAD, Instruction, Kind, Wide, wide_number
from bpfdbg.ebpf.program import TC, XDP, Line
from bpfdbg.errors import Warn, abridged
from bpfdbg.text.source import SourceText

SIGN = re.compile(r"\bR[0-9]++(?:_\w++)?=|(?m:^[ \t]*+(?:R[0-9]++ |invalid |from [0-9]++ to |processed [0-9]|func#0))")

_MISSING = AssemblyStatement((Instruction(0),))
_KERNEL_ADDRESSES = range(0xFF00_0000_0000_0008, 0xFFFF_FE00_0000_0000, 8)
_MAX_LISTED = 8


class _Sighting(NamedTuple):
    statement: AssemblyStatement
    at: int
    line: Line | None
    state: str
    """What the log says that its destination register holds afterwards."""


def read_log(source: SourceText, warn: Warn) -> ProgramDraft:
    draft = ProgramDraft(source, "the verifier's log")
    seen = _sightings(draft)
    if 0 not in seen:
        first = min(seen.values(), key=lambda sighting: sighting.at)
        raise source.error(first.at, "the log lacks instruction 0, so its top is cut off", "paste the whole log")
    maps = _LoggedMaps()
    statements = {pc: maps.restored(sighting) for pc, sighting in seen.items()}
    missing = []
    end = _end(statements)
    while (pc := len(draft.section.slots)) < end:
        if pc in seen:
            draft.line = seen[pc].line
            draft.add(statements.pop(pc), seen[pc].at)
        else:
            draft.line = None
            draft.add(_MISSING, 0)
            missing.append(pc)
    if statements:
        pc = next(iter(statements))
        raise source.error(seen[pc].at, f"instruction {pc} lies inside the wide load before it", "paste one log")
    draft.type = _type(seen)
    if missing:
        warn(
            f"the log lacks instructions {_ranges(missing)}, and any after them, since the verifier did not get there; "
            "they are left undefined, so a run that reaches one ends in a fault and `check` cannot judge the program"
        )
    maps.report(warn)
    return draft


def _sightings(draft: ProgramDraft) -> dict[int, _Sighting]:
    seen: dict[int, _Sighting] = {}
    line = None
    for at, row in rows(draft.source.text):
        if row.startswith(";"):
            line = source_line(row)
        elif found := LISTED.search(row):
            try:
                statement = parse_listed(int(found["code"], 16), found["text"].strip())
            except StatementError as error:
                raise draft.placed(error, at + found.start("text")) from None
            pc = int(found["pc"])
            state = re.search(rf"\bR{statement.slots[0].dst}(?:_\w++)?=(\S++)", found["state"])
            sighting = _Sighting(statement, at, line, state[1] if state else "")
            earlier = seen.setdefault(pc, sighting)
            if earlier.statement.slots[0] != statement.slots[0]:
                problem = f"instruction {pc} differs from the one on line {draft.source.line(earlier.at)}"
                raise draft.source.error(at, problem, "paste the log of one program")
            is_step = found.start() == 0 and "(" in row[: found.end("pc") + 3]  # other rows look back or ahead
            if is_step:
                seen[pc] = sighting._replace(state=earlier.state or sighting.state, line=earlier.line or line)
            elif earlier is sighting:
                seen[pc] = sighting._replace(line=None)
    return seen


def _end(statements: dict[int, AssemblyStatement]) -> int:
    """The fewest slots that the program can have."""
    last = 0
    for pc, statement in statements.items():
        first = statement.slots[0]
        called = [first.target(pc)] if first.names_function else []
        last = max(last, pc + len(statement.slots) - 1, *first.successors(pc), *called)
    return min(last, MAX_INSTRUCTIONS) + 1


def _ranges(pcs: list[int]) -> str:
    runs: list[list[int]] = []
    for pc in pcs:
        if runs and runs[-1][-1] == pc - 1:
            runs[-1].append(pc)
        else:
            runs.append([pc])
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return abridged(words, _MAX_LISTED, more="more stretches")


def _type(seen: dict[int, _Sighting]) -> str:
    """The place in the context from which the program gets the packet tells XDP from tc."""
    for sighting in seen.values():
        load = sighting.statement.slots[0]
        if sighting.state.startswith("pkt") and load.op and load.op.kind is Kind.LOAD and load.op.size == 4:
            for name, layout in ((XDP, XDP_MD), (TC, SK_BUFF)):
                member = layout.member_at(load.offset)
                if member and member.holds in (Holds.PACKET, Holds.PACKET_END):
                    return name
    return ""


class _LoggedMaps:
    """The log shows a map as its address in the kernel. Each address gets a descriptor, from 1."""

    def __init__(self) -> None:
        self.descriptors: dict[int, int] = {}
        self.notes: dict[int, str] = {}
        self.hidden = False

    def restored(self, sighting: _Sighting) -> AssemblyStatement:
        first = sighting.statement.slots[0]
        if first.code != WIDE_LOAD or first.src != Wide.NUMBER:
            return sighting.statement
        address = wide_number(*sighting.statement.slots)
        kind = sighting.state.partition("(")[0]
        if kind == "func":
            return AssemblyStatement((first._replace(src=Wide.FUNCTION.value), Instruction(0)))
        is_map = kind in ("map_ptr", "map_value") if kind else address in _KERNEL_ADDRESSES
        if not is_map:
            if not kind and not address:
                self.hidden = True
            return sighting.statement
        facts = dict(re.findall(r"(\w++)=([\w.]++)", sighting.state))
        offsets = [facts.get(name, "") for name in ("off", "imm")]
        offset = sum(int(each) for each in offsets if re.fullmatch("[0-9]{1,9}", each))
        identity = address - offset if address else hash(sighting.state)
        descriptor = self.descriptors.setdefault(identity, len(self.descriptors) + 1)
        if kind:
            command = f"map {descriptor} create TYPE {facts.get('ks', 'KEY')} {facts.get('vs', 'VALUE')} ENTRIES"
            self.notes[descriptor] = f"`{command}` for {facts.get('map') or hex(address)}"
        else:
            self.notes.setdefault(descriptor, f"`map {descriptor} create ...` for {address:#x}, taken for a map")
        wide = Wide.MAP_VALUE if kind == "map_value" else Wide.MAP
        return AssemblyStatement(
            (first._replace(src=wide.value, immediate=descriptor), Instruction(0, immediate=offset))
        )

    def report(self, warn: Warn) -> None:
        if self.notes:
            listed = "; ".join(list(self.notes.values())[:_MAX_LISTED])
            warn(f"the log shows neither the types of its maps nor what they hold; declare them: {listed}")
        if self.hidden:
            warn("a wide load of 0 may be of a map, whose address the log hides from all but root")
