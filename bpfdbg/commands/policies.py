"""Commands for seccomp: loading system calls, and asking about a whole policy."""

import re
from collections.abc import Iterable

from bpfdbg import files
from bpfdbg.capture import system_calls
from bpfdbg.capture.attach import SYSTEM_CALLS
from bpfdbg.capture.packet import Packet
from bpfdbg.capture.reader import Capture
from bpfdbg.capture.views import Unseen
from bpfdbg.classic.engine.refusing import refusal_error
from bpfdbg.classic.isa.dialects import SECCOMP
from bpfdbg.commands import arguments
from bpfdbg.commands.loading import loaded_packets
from bpfdbg.commands.registry import CommandArgument, Group, command
from bpfdbg.debugger import survey
from bpfdbg.debugger.debugger import CAPTURE_ROLE, Debugger
from bpfdbg.errors import BpfdbgError, quoted, suggestion
from bpfdbg.machine.outcomes import Judged
from bpfdbg.machine.protocols import Narrator, Trace
from bpfdbg.seccomp import ARCHITECTURES, Architecture, architecture_named, host_architecture
from bpfdbg.seccomp.architectures import is_architecture
from bpfdbg.text.styled import Answer

_OPTION = re.compile(r"\w+=[^=]")
_MOST_SEARCHED = 1000
_ARCHITECTURE = CommandArgument(
    "ARCH",
    lambda debugger, word: architecture_named(word.removeprefix("arch=")),
    lambda debugger: {each.name: f"{each.order}-endian" for each in ARCHITECTURES},
)


def call_names(debugger: Debugger) -> dict[str, str]:
    return dict.fromkeys((debugger.setup.architecture or host_architecture()).system_calls(), "")


def _load(debugger: Debugger, calls: list[Packet], name: str) -> Answer:
    debugger.load_capture(Capture.of(calls, name, debugger.warn), system_calls=True)
    return loaded_packets(debugger)


def _name_of(call: Packet) -> str:
    architecture, number = system_calls.identity_of(call)
    return f"{architecture.call_name(number) or number} on {architecture.name}"


@command(
    "load syscall",
    Group.LOADING,
    CommandArgument("NAME|NR|LINE", words=call_names),
    CommandArgument("ARG... arch=A ip=N", takes_rest=True).optional,
    example="load syscall ioctl 0 0x5412 arch=x86_64",
)
def load_syscall(debugger: Debugger, name: str, rest: str | None) -> Answer:
    """Load one system call, for a seccomp filter.

    Up to six arguments follow, each a constant expression without spaces; the rest are 0. The architecture is this
    machine's unless `arch=` names another, and `ip=` gives the instruction pointer.

    In place of all that, LINE is a line of strace's output, of the audit log or of the kernel log.
    """
    from bpfdbg.seccomp.logs.reading import is_log_line
    from bpfdbg.text.expression import parse_number

    text = arguments.unquoted(f"{name} {rest or ''}".strip())
    if is_log_line(text):
        return _load_log(debugger, *_without_architecture(text), file="")
    if not name.isidentifier() and not name.isdigit() and arguments.existing_path(text):
        raise BpfdbgError(f"{quoted(text)} is a file, and no system call", remedy="`load syscalls FILE` reads a log")
    words = (rest or "").split()
    options = dict(word.split("=", 1) for word in words if _OPTION.match(word))
    if unknown := sorted(options.keys() - {"arch", "ip"}):
        raise BpfdbgError(f"unknown option {quoted(unknown[0])}", remedy="the options are arch= and ip=")
    architecture = architecture_named(options["arch"]) if "arch" in options else host_architecture()

    def value(text: str) -> int:
        return parse_number(text.rstrip(","), defines=debugger.reader.defines, architecture=architecture)

    number = system_calls.call_number(name, architecture) if name.isidentifier() else value(name)
    values = [value(word) for word in words if not _OPTION.match(word)]
    call = system_calls.system_call(architecture, number, values, value(options.get("ip", "0")))
    return _load(debugger, [call], f"{name} on {architecture.name}")


@command(
    "load syscalls",
    Group.LOADING,
    CommandArgument("ARCH|FILE", words=_ARCHITECTURE.words, is_path=True, takes_rest=True).optional,
    example="load syscalls x86_64",
)
def load_syscalls(debugger: Debugger, text: str | None) -> Answer:
    """Load every system call of an architecture, or of a log.

    The architecture is this machine's unless ARCH names another, and the arguments are 0.

    FILE is strace's output, an audit log or a kernel log. `packets fail` then lists what a policy would deny. Add
    `arch=A` if strace ran on another kind of machine. `load syscalls <<END` takes the lines up to END.
    """
    from bpfdbg.seccomp.logs.reading import MAX_LOG_SIZE, is_log_line
    from bpfdbg.text.source import decode

    text, architecture = _without_architecture(text or "")
    is_word = re.fullmatch(r"[\w-]+", text) and text != files.STANDARD_INPUT
    if not text or (is_word and (is_architecture(text) or not arguments.existing_path(text))):
        architecture = _architecture_or_file(text) if text else architecture or host_architecture()
        return _load(debugger, system_calls.every_system_call(architecture), architecture.name)
    if not arguments.existing_path(text) and ("\n" in text or is_log_line(text)):
        return _load_log(debugger, text, architecture, file="")
    path = arguments.path(text)
    log = decode(debugger.read_input(path, MAX_LOG_SIZE))
    answer = _load_log(debugger, log, architecture, files.display_name(path))
    debugger.claims.claim(CAPTURE_ROLE, path)
    return answer


def _architecture_or_file(word: str) -> Architecture:
    try:
        return architecture_named(word)
    except BpfdbgError as error:
        error.message += ", and no file is called so"
        raise


def _without_architecture(text: str) -> tuple[str, Architecture | None]:
    """Takes an `arch=A` off the end. An audit record's own is a number, or is followed by more fields."""
    found = re.search(r"(?:^|\s)arch=([a-zA-Z][\w-]*)\s*$", text)
    if found is None or re.fullmatch(r"[0-9a-f]{8}", found[1]):
        return text, None
    return text[: found.start()].rstrip(), architecture_named(found[1])


def _load_log(debugger: Debugger, text: str, architecture: Architecture | None, file: str) -> Answer:
    from bpfdbg.capture.logged_calls import logged_packet
    from bpfdbg.seccomp.logs.calls import LogOptions
    from bpfdbg.seccomp.logs.reading import read_log, untold_in
    from bpfdbg.text.expression import parse_number

    defines = debugger.reader.defines

    def defined(name: str) -> int | None:
        return parse_number(name, defines=defines, architecture=architecture) if name in defines else None

    calls = read_log(text, file, LogOptions(architecture, defined, debugger.warn))
    packets = list(map(logged_packet, calls))
    if untold := untold_in(calls):
        debugger.warn(untold)
    return _load(debugger, packets, file or (_name_of(packets[0]) if len(calls) == 1 else "log"))


def _capabilities(debugger: Debugger) -> dict[str, str]:
    from bpfdbg.seccomp.constants import family

    return dict.fromkeys(family("CAP_", host_architecture()), "")


@command(
    "set caps",
    Group.SETTINGS,
    CommandArgument("NAME...|all|none", words=_capabilities, takes_rest=True),
    example="set caps CAP_SYS_ADMIN CAP_SYS_PTRACE",
)
def set_capabilities(debugger: Debugger, text: str) -> Answer:
    """Give the container's capabilities, for its profile.

    They choose among the rules that have `includes` or `excludes`. At first there are none.
    """
    known = _capabilities(debugger)
    chosen: set[str] = set()
    for word in text.upper().replace(",", " ").split():
        name = "CAP_" + word.removeprefix("CAP_")
        if word == "ALL":
            chosen |= known.keys()
        elif name in known:
            chosen.add(name)
        elif word != "NONE":
            raise BpfdbgError(f"unknown capability {quoted(word)}", remedy=suggestion(name, known))
    debugger.set_capabilities(frozenset(chosen))
    return Answer()


@command("policy", Group.LISTING, _ARCHITECTURE.optional, example="policy x86_64")
def policy(debugger: Debugger, architecture: Architecture | None) -> Answer:
    """Show all that a seccomp filter allows and denies.

    Calls are grouped by action, with the conditions on their arguments. It covers each architecture that the filter
    names, or only ARCH, and needs no calls to be loaded.
    """
    from bpfdbg.classic.policies.listing import policy_answer
    from bpfdbg.classic.policies.table import architecture_meant

    source = arguments.classic_source(debugger.loaded_source(), "policy")
    setup = debugger.setup
    calls = architecture or setup.architecture
    program = source.program_for_calls(setup, calls)
    if error := refusal_error(program, SECCOMP, SYSTEM_CALLS):
        raise BpfdbgError(f"`policy` is for seccomp filters: {error}")
    first = architecture_meant(program, calls)
    return policy_answer(program, first, architecture is not None, list(source.policy_notes(setup, first)))


def run_by_name(debugger: Debugger, name: str) -> tuple[Trace, Narrator]:
    """That call with zero arguments, whether or not it is loaded. If it is not, its packet has the number 0."""
    from bpfdbg.classic.policies.table import architecture_meant

    source = arguments.classic_source(debugger.loaded_source(), "why NAME")
    setup = debugger.setup
    filter = source.attached_as(setup, SECCOMP, SYSTEM_CALLS)
    program = filter.code(setup.interface).program
    if error := refusal_error(program, SECCOMP, SYSTEM_CALLS):
        raise BpfdbgError(f"{quoted(name)} is no packet number, and only a seccomp filter takes a call's name: {error}")
    architecture = architecture_meant(program, setup.architecture)
    call = system_calls.system_call(architecture, system_calls.call_number(name, architecture))
    loaded = survey.packets(debugger, 1, _MOST_SEARCHED) if debugger.system_calls else ()
    number = next((each.number for each in loaded if each.data == call.data), 0)
    trace = filter.trace(call._replace(number=number))
    assert not isinstance(trace, Unseen)
    return trace, source.narrator(filter, trace)


def listed_calls(debugger: Debugger, judged: Iterable[Judged]) -> Answer:
    from bpfdbg.classic.policies.calls import calls_answer

    source = arguments.classic_source(debugger.loaded_source(), "packets")
    return calls_answer(source.current_program(debugger.setup), judged)
