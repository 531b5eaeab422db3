"""A diagnosis, and the phrases that diagnoses share."""

import re
from typing import NamedTuple

from bpfdbg.ebpf.helpers.names import NAMES
from bpfdbg.ebpf.instructions import Kind
from bpfdbg.ebpf.logs.facts import LoggedStep
from bpfdbg.ebpf.logs.tracing import LoggedValue, LogTrace
from bpfdbg.ebpf.verifier.findings import Cause

PASTE_MORE = "paste the log from its first instruction"
FALSE_ALARM = "the program may well be safe, but the verifier cannot follow it"

_KINDS = {
    "pkt": "a pointer into the packet",
    "pkt_end": "the packet's end",
    "fp": "a pointer to the stack",
    "ctx": "the context",
    "scalar": "a number",
    "map_ptr": "a map",
    "map_value": "a pointer into a map's value",
}

Note = tuple[str, LoggedStep | None]


class Diagnosis(NamedTuple):
    cause: Cause
    message: str
    remedy: str = ""
    """Empty for the cause's usual one."""
    notes: tuple[Note, ...] = ()
    """The places that the message names."""
    judgement: str = ""
    pc: int | None = None
    """Where the complaint itself names the instruction."""


def place(step: LoggedStep) -> str:
    return f"line {step.line.number}" if step.line and step.line.number else f"instruction {step.pc}"


def at(step: LoggedStep | None) -> str:
    """With a space in front, so that a sentence reads as well without it."""
    return f" at {place(step)}" if step else ""


def kind_in_words(kind: str) -> str:
    return _KINDS.get(kind, f"a pointer of type {kind}")


def callee(step: LoggedStep | None) -> str:
    """The name of what it calls; empty if it is no call."""
    if step is None or not step.text.startswith("call "):
        return ""
    name = step.text.removeprefix("call ").partition("#")[0]
    if re.fullmatch("[0-9]{1,9}", name):  # as Linux wrote it before 4.10
        return f"bpf_{NAMES[int(name)]}" if int(name) in NAMES else f"helper {name}"
    return "a function" if name.startswith(("pc+", "pc-")) else name


def action(trace: LogTrace) -> str:
    """Who does what to memory at the failing step."""
    op = trace.last.op if trace.last else None
    if op is None:
        return "this accesses"
    if op.kind is Kind.CALL:
        return f"{callee(trace.last)} is to use"
    return "this reads" if op.kind is Kind.LOAD else "this writes"


def with_wasted_test(diagnosis: Diagnosis, trace: LogTrace, value: LoggedValue) -> Diagnosis:
    """A compiler often tests one copy of a number and uses another."""
    test = trace.test_of_relative(value)
    if test is None:
        return diagnosis
    message = f"{diagnosis.message}. The test{at(test)} bounds another register that comes from the same number, "
    message += "and the verifier does not carry that over"
    return diagnosis._replace(message=message, notes=(*diagnosis.notes, ("the test of another register", test)))


def span(value: LoggedValue) -> str:
    """What the log knows of a number, or of a pointer's variable part, as in "is from 0 to 31"; or nothing."""
    if value.exact is not None:
        return f"is {value.exact:,}"
    if value.shown is None:
        return ""
    least, most = value.shown.least, value.shown.most
    if least is None:
        return "may be anything" if most is None else f"is at most {most:,}, but may be negative"
    return f"is at least {least:,}, with no upper bound" if most is None else f"may be from {least:,} to {most:,}"
