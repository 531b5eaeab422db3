"""Finds the kernel's complaints in a log, each with the path that led to it.

The verifier walks depth first. `from 5 to 9` means that it went back to the branch at 5, so what came after 5 is no
part of the path.
"""

import re
from dataclasses import dataclass

from bpfdbg.ebpf.forms.listed import LISTED, parse_listed
from bpfdbg.ebpf.forms.pasted import source_line
from bpfdbg.ebpf.forms.statements import StatementError
from bpfdbg.ebpf.logs.complaints import Complaint, find_complaint, read_complaint
from bpfdbg.ebpf.logs.facts import Facts, LoggedStep
from bpfdbg.ebpf.logs.registers import STATE
from bpfdbg.ebpf.program import Line

_RETURN = re.compile(r"\bfrom ([0-9]{1,7}) to [0-9]{1,7}(?: \(speculative execution\))?:(.*)")
_SOURCE = re.compile(r"[^;=]{0,200}?(?<!\S);(?: |$)(?!0x)")
"""The start of a quoted source line, after any margin. Known bits have a semicolon too, before 0x."""
_LOOKS_BACK = re.compile(r"mark_precise|regs=\S* stack=|last_idx |propagating |(?:cur|old) state:")
"""A row that repeats earlier instructions or states."""
_NOT_THE_PATH = re.compile(r"caller:$|returning from callee:$")
"""The state below it is that of the frame that the path leaves."""
_START = re.compile(r"Validating \S+ func#|-- BEGIN ")
_REMARK = re.compile(
    r"[0-9]++: safe|callee:$|to caller at |func#|[Ff]unc '|Func#|verification time|stack depth|^```|^\.\.\.|omitted\)"
    r"|\b[0-9]++:(?: frame[0-9]:)?$|reg type unsupported|Live regs"
)
"""A row that is known to be no complaint."""
_SUMMARY = re.compile(r"\bprocessed [0-9]++ insns")
_MAX_RETURN = 20_000
"""How far back a branch is looked for."""


@dataclass(eq=False)
class Failure:
    complaint: Complaint
    facts: Facts
    path: list[LoggedStep]
    opening: list[str]
    """The states that come before the path's first step."""


class Log:
    """Once it is made, `path` and the rest tell of what came after the last complaint."""

    def __init__(self, rows: list[str]) -> None:
        self.failures: list[Failure] = []
        self.path: list[LoggedStep] = []
        self.opening: list[str] = []
        self.has_summary = False
        self.last_words = ""
        """A row that is not understood, and that came after the last instruction."""
        self.stray_words = ""
        """A row that is not understood, and that stands just above a summary with no instruction before it."""
        self._line: Line | None = None
        self._is_pruned = False
        for index, row in enumerate(rows):
            above = rows[index - 1] if index else ""
            below = rows[index + 1] if index + 1 < len(rows) else ""
            self._read(row, above, below)

    @property
    def ends_well(self) -> bool:
        """Whether the last path ends as that of an accepted program does."""
        return not self.last_words and (not self.path or self._is_pruned or self.path[-1].text == "exit")

    def _read(self, row: str, above: str, below: str) -> None:
        listed = LISTED.search(row)
        comment = _SOURCE.match(row)
        if comment and not (listed and listed.start() < comment.end()):
            note = ";" + row[comment.end() :]
            self._line = source_line(note) or Line("", 0, text=note[1:].strip())
            return
        if _LOOKS_BACK.search(row):
            return
        start = find_complaint(row)
        if listed and (start is None or listed.start() < start):
            self._step(row[:start])
        elif back := _RETURN.search(row):
            self._go_back(int(back[1]), back[2])
        elif STATE.search(row):
            is_of_an_earlier_step = "parent " in below and not STATE.search(below)
            if not is_of_an_earlier_step and not _NOT_THE_PATH.search(above):
                states = self.path[-1].states if self.path else self.opening
                states.append(row)
        elif start is None:
            self._remark(row, above)
        if start is not None:
            complaint, facts = read_complaint(row[start:], below)
            self.failures.append(Failure(complaint, facts, self.path, self.opening))
            self._restart()

    def _restart(self) -> None:
        self.path = []
        self.opening = []
        self.last_words = ""
        self._line = None

    def _step(self, row: str) -> None:
        listed = LISTED.search(row)
        if not listed or not re.match(r"[0-9]++: ++\(", row[listed.start() :]):
            return  # the table of live registers
        state = STATE.search(row, listed.start("text"))
        text = listed["text"][: state.start() - listed.start("text")] if state else listed["text"]
        text, _, words = text.partition(": ")  # as Go's loader joins the last two rows
        text = text.strip(' :"')
        try:
            instruction = parse_listed(int(listed["code"], 16), text).slots[0]
        except StatementError:
            instruction = None
        if self.has_summary:  # another program's log begins
            self.has_summary = False
            line = self._line
            self._restart()
            self._line = line
        states = [row[state.start() :]] if state else []
        self.path.append(LoggedStep(int(listed["pc"]), text, instruction, self._line, states))
        self.last_words = words.strip()
        self._is_pruned = row.endswith(": safe")

    def _go_back(self, pc: int, state: str) -> None:
        self.last_words = ""
        self._is_pruned = state.strip().startswith("safe")
        earliest = max(len(self.path) - _MAX_RETURN, 0)
        for index in reversed(range(earliest, len(self.path))):
            step = self.path[index]
            if step.pc == pc and not step.is_turned:
                del self.path[index + 1 :]
                step.states = [state]
                step.is_turned = True
                return
        self._restart()
        self.opening = [state]

    def _remark(self, row: str, above: str) -> None:
        if _SUMMARY.search(row):
            self.has_summary = True
            if not self.path and _is_unknown(above):
                self.stray_words = above
        elif _START.search(row):
            self._restart()
        elif row.endswith(": safe"):
            self._is_pruned = True
        elif self.path and not self.last_words and not self.has_summary and _is_unknown(row):
            self.last_words = row


def _is_unknown(row: str) -> bool:
    known = (_REMARK, _NOT_THE_PATH, _START, _SUMMARY, _RETURN, _LOOKS_BACK, STATE)
    return not _SOURCE.match(row) and not any(pattern.search(row) for pattern in known)
