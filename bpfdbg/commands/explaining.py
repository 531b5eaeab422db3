"""Commands that explain a packet's run. None moves the position."""

from bpfdbg.capture.attach import CALLS
from bpfdbg.capture.views import Unseen
from bpfdbg.commands import policies
from bpfdbg.commands.arguments import EXPRESSION, whole_number
from bpfdbg.commands.registry import CommandArgument, Group, command
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.protocols import Narrator, Trace
from bpfdbg.render import fields
from bpfdbg.text.styled import Answer, Fragment


def _packet_or_call(debugger: Debugger, text: str) -> int | str:
    is_ebpf = debugger.source is not None and debugger.source.machine == "ebpf"
    if text.isidentifier() and not is_ebpf:
        return text
    if debugger.attach.inputs is CALLS and text[0].isalpha():
        remedy = f"for arguments, type `load syscall {text[:200]}` and then `why`"
        raise BpfdbgError("`why` takes only the name of a call", remedy=remedy)
    return whole_number(text, "a packet number", least=1)


_PACKET_OR_CALL = CommandArgument(
    "N|NAME",
    _packet_or_call,
    lambda debugger: policies.call_names(debugger) if debugger.attach.inputs is CALLS else {},
    takes_rest=True,
)


@command("why", Group.EXPLAINING, _PACKET_OR_CALL.optional, example="why 5")
def why(debugger: Debugger, subject: int | str | None) -> Answer:
    """Say why this packet, or packet N, passes or fails.

    It gives each comparison on the path in the packet's own terms, and marks the one that decided. A hint names a
    common mistake only when this packet proves it. For a seccomp filter, NAME is a system call, with zero arguments.

    For eBPF it goes by source line where those are known, and also tells what maps and helpers gave, and any fault.
    """
    from bpfdbg.render import explanations

    if isinstance(subject, str):
        return _explained(*policies.run_by_name(debugger, subject))
    timeline = debugger.timeline
    number = subject or debugger.position.packet
    trace = timeline.trace_of(number)
    if isinstance(trace, Unseen):
        packet = debugger.scanner.existing_packet(timeline.capture, number)
        return Answer(explanations.never_seen(packet, trace, debugger.attach), fields.never_seen(packet, trace))
    return _explained(trace, debugger.narrator(trace))


def _explained(trace: Trace, narrator: Narrator) -> Answer:
    from bpfdbg.render import explanations

    found = narrator.explanation()
    return Answer(
        lambda screen: explanations.why(trace, found, screen),
        lambda: fields.explanation(trace, found),
        is_listing=True,
    )


@command("trace", Group.EXPLAINING)
def trace(debugger: Debugger) -> Answer:
    """Show this packet's whole path, step by step."""
    from bpfdbg.render import explanations

    path = debugger.timeline.here().trace
    narrator = debugger.narrator(path)
    return Answer(explanations.path(path, narrator.code, narrator.effect), lambda: fields.trace(path), is_listing=True)


def _letter(debugger: Debugger, text: str) -> str:
    from bpfdbg.render.values import number_letter

    return number_letter(text)


NUMBER_FORMAT = CommandArgument("/F", _letter, claims=lambda word: word.startswith("/")).optional


def printed(debugger: Debugger, text: str, letter: str | None) -> tuple[list[Fragment], fields.Fields]:
    """The value at the position, in both its forms."""
    from bpfdbg.debugger import evaluating, expressions
    from bpfdbg.render.values import formatted

    node = expressions.parse(debugger, text)
    value, meaning = evaluating.shown_here(debugger, node)
    answer: fields.Fields = {"value": value, "text": meaning} if meaning else {"value": value}
    if value is None:
        if letter:
            debugger.notes.add_once(f"/{letter} is for numbers, so {text} is shown by its type")
        return [("", meaning)], answer
    if letter:
        in_format = formatted(value, node.type.bits, letter)
        return [("number", in_format)], {**answer, "formatted": in_format}
    in_hex = f" ({value % (1 << node.type.bits):#x})"
    return [("number", f"{value}"), ("", in_hex), ("dim", meaning and f"  {meaning}")], answer


@command("print", Group.EXPLAINING, NUMBER_FORMAT, EXPRESSION, example="print [12:2] == ETH_P_IP")
def print_value(debugger: Debugger, letter: str | None, text: str) -> Answer:
    """Show the value of an expression.

    EXPR is C over numbers and the usual constants, A, X, M[n], pc, len, packet, result, packet bytes [k] and [k:n],
    fields such as ip.src and tcp.dport, IP and MAC addresses, and what the last commands found: passes and fails
    (run), findings (check), equivalent (diff), found (solve) and mismatches (verify). For seccomp it has nr, arch and
    args[n]. For eBPF it has r0 to r10 and the program's variables, such as `ip->saddr`, in place of A, X and M[n].

    /F is x for hex, z for padded hex, d for signed, u for unsigned, o for octal, t for binary or c for a character.
    """
    line, answer = printed(debugger, text, letter)
    return Answer([line], answer)


@command("expect", Group.EXPLAINING, EXPRESSION, example="expect len > 0")
def expect(debugger: Debugger, text: str) -> Answer:
    """Fail unless an expression holds.

    A script with a failed expectation exits with 1, so it can guard a filter in CI.
    """
    from bpfdbg.debugger import evaluating, expressions

    if not evaluating.value_here(debugger, expressions.parse(debugger, text)):
        values = ", ".join(f"{name} is {value}" for name, value in evaluating.values_in(debugger, text).items())
        raise BpfdbgError(f"expected {text[:200]}" + (f", but {values}" if values else ", which is false"))
    return Answer()
