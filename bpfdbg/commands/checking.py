"""Commands that check a program against the rules, or against the kernel."""

import sys

from bpfdbg.commands.arguments import (
    MAX_TOOL_OUTPUT,
    TEXT_OR_FILE,
    WHERE,
    ebpf_source,
    existing_path,
    number,
    one_of,
    path,
    unquoted,
)
from bpfdbg.commands.registry import Group, command
from bpfdbg.debugger import survey
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.places import Where
from bpfdbg.text.styled import Answer

_VERIFIERS = {
    "linux": "today's rules, for root",
    "strict": "the filter guide's: no loops, no read of unwritten stack, and aligned access",
}


@command("check", Group.SOLVING)
def check(debugger: Debugger) -> Answer:
    """Say whether it would be accepted, and what looks wrong.

    A classic program is judged by each dialect. For eBPF it says whether Linux would load the program and those that
    it tail-calls, and if not, why; `load witness` then loads a packet that shows a real bug. It needs no packets. It
    succeeds whatever it finds; `expect findings == 0` makes a script fail, also when the verdict is unknown.
    """
    source = debugger.loaded_source()
    debugger.outcomes.record_unknown("findings")  # it stays so after Ctrl-C
    checked = source.check(debugger.setup)
    if checked.findings is not None:
        debugger.outcomes.record(findings=checked.findings)
    if checked.witness or source.machine == "ebpf":
        debugger.witness = checked.witness
    return checked.answer


@command(
    "check log",
    Group.SOLVING,
    TEXT_OR_FILE,
    example="check log R0 invalid mem access 'map_value_or_null'",
)
def check_log(debugger: Debugger, text: str) -> Answer:
    """Explain a rejection from the log of Linux's verifier.

    It needs no program. The log may be quoted, cut at the top, or wrapped in a loader's messages. `check log <<END`
    takes the lines up to END, and a log may be pasted after `check log`.
    """
    from bpfdbg.ebpf.display import findings
    from bpfdbg.ebpf.logs import explain_log
    from bpfdbg.text.source import decode

    debugger.outcomes.record_unknown("findings")
    file = existing_path(text)
    if file is None and len(unquoted(text).split()) == 1:
        file = path(text)
    if file:
        text = decode(debugger.read_input(file, MAX_TOOL_OUTPUT))
    found = explain_log(unquoted(text), debugger.warn)
    debugger.outcomes.record(findings=len(found))
    return findings.from_log(found)


@command("ranges", Group.SOLVING, WHERE, example="ranges 2")
def ranges(debugger: Debugger, where: Where) -> Answer:
    """Show what eBPF's verifier knows just before an instruction.

    For each path that gets there, it gives the type, the bounds and the known bits of each register and stack slot.
    """
    source = ebpf_source(debugger, "ranges")
    from bpfdbg.ebpf.debugging import checking

    return checking.ranges(source.attached(debugger.setup), debugger.setup, where)


@command("set verifier", Group.SETTINGS, one_of("NAME", "verifier", _VERIFIERS), example="set verifier strict")
def set_verifier(debugger: Debugger, name: str) -> Answer:
    """Choose the rules by which `check` and `ranges` judge eBPF."""
    debugger.settings.verifier = name
    debugger.outcomes.age()
    return Answer()


@command("verify", Group.SOLVING, number("N", "the number of packets", least=1).optional, example="verify 100")
def verify(debugger: Debugger, limit: int | None) -> Answer:
    """Compare the results with this machine's kernel.

    It takes the first N packets, or all; what the kernel cannot judge is reported as unchecked. A classic program runs
    on a private socket pair, with no privilege; for seccomp it only asks whether the kernel accepts the filter. An eBPF
    program is test-run in a private network namespace, which needs root, and its packets and maps are compared too.
    `expect mismatches == 0` makes a script fail.
    """
    debugger.outcomes.record_unknown("mismatches")  # it stays so after an error or Ctrl-C
    if not sys.platform.startswith("linux"):
        raise BpfdbgError(f"verify is unavailable here: it needs a Linux kernel, and this is {sys.platform}")
    answer = debugger.loaded_source().verify(debugger.setup, survey.first_packets(debugger, limit))
    fields = answer.fields() if callable(answer.fields) else answer.fields
    mismatches = fields["mismatches"]
    assert isinstance(mismatches, int)
    debugger.outcomes.record(mismatches=mismatches)
    return answer
