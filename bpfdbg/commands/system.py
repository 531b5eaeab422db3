"""Commands that take packets and filters from the running system, and their settings."""

import sys
from typing import TYPE_CHECKING

from bpfdbg import files
from bpfdbg.capture.direction import Direction
from bpfdbg.capture.live import MAX_SNAPLEN, Request
from bpfdbg.capture.reader import Capture
from bpfdbg.commands import status
from bpfdbg.commands.arguments import FILE, number, one_of, whole_number
from bpfdbg.commands.loading import loaded_packets, loaded_program
from bpfdbg.commands.registry import CommandArgument, Group, choose, command
from bpfdbg.debugger.debugger import CAPTURE_ROLE, Debugger
from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.text.styled import Answer

if TYPE_CHECKING:
    from bpfdbg.capture.live.stream import LiveCapture

_DIRECTIONS = {"both": "every packet", "in": "those that the interface receives", "out": "those that it sends"}
_PROMISCUITY = {"off": "the interface is left as it is", "on": "it also takes packets that are for other hosts"}
_LARGEST_PID = (1 << 31) - 1


def _interfaces(debugger: Debugger) -> dict[str, str]:
    import socket

    try:
        names = {name: "" for _, name in socket.if_nameindex()}
    except OSError:
        return {}
    return {**names, "any": "every interface"} if sys.platform == "linux" else names


@command(
    "load live",
    Group.LOADING,
    CommandArgument("INTERFACE", words=_interfaces),
    number("N", "the number of packets", least=1).optional,
    example="load live lo 100",
)
def load_live(debugger: Debugger, interface: str, count: int | None) -> Answer:
    """Capture from an interface: the next N packets, or without end.

    Every packet is kept, whatever the program says of it, and they go on arriving between commands. `run` and `step`
    wait for them, and Ctrl-C keeps the counts. Without N, `packets`, `save` and `coverage` take those that have come.
    `info` says how many were received and dropped.
    """
    from bpfdbg.capture.live.stream import LiveCapture

    settings = debugger.settings
    request = Request(interface, count, settings.direction, settings.promiscuous, settings.snaplen)
    capture = LiveCapture(request, debugger.warn)
    capture.stream.tick = lambda: debugger.report(status.running_counts(debugger, capture))
    debugger.load_capture(capture)
    return loaded_packets(debugger)


def _layouts(debugger: Debugger) -> dict[str, str]:
    from bpfdbg.capture.buffers import LAYOUTS

    return {name: str(layout) for name, layout in LAYOUTS.items()}


@command(
    "load buffer",
    Group.LOADING,
    CommandArgument("LAYOUT", lambda debugger, word: choose(word, _layouts(debugger), "layout"), _layouts),
    FILE,
    example="load buffer freebsd read.bin",
)
def load_buffer(debugger: Debugger, layout: str, path: str) -> Answer:
    """Load the packets that read(2) on /dev/bpf returned.

    LAYOUT is the system that wrote them: openbsd, macos, freebsd32, freebsd or netbsd. They are Ethernet unless
    `set link` says otherwise.
    """
    from bpfdbg.capture import buffers

    name = files.display_name(path)
    content = debugger.read_input(path, buffers.MAX_BUFFER_SIZE)
    packets = buffers.read_buffer(content, layout, debugger.settings.assumed_link, name, debugger.warn)
    debugger.load_capture(Capture.of(packets, name, debugger.warn))
    debugger.claims.claim(CAPTURE_ROLE, path)
    return loaded_packets(debugger)


@command("load process", Group.LOADING, CommandArgument("PID[:N|:all]"), example="load process 4242:2")
def load_process(debugger: Debugger, text: str) -> Answer:
    """Load a filter that a running process has.

    It may be for seccomp or on a socket, which decides the dialect and the attach point. If there are several, the
    error lists them, and N picks one. `all` joins stacked seccomp filters into one program that returns what the
    kernel would. The process goes on running.
    """
    _require_linux("load process")
    from bpfdbg.classic.processes import running

    first, colon, choice = text.partition(":")
    pid = whole_number(first, "a process id", least=1, most=_LARGEST_PID)
    if choice.lower() == "all":
        source = running.whole_stack(pid, debugger.warn)
    else:
        chosen = whole_number(choice, "a filter's number", least=1) if colon else None
        source = running.one_filter(pid, chosen, debugger.warn)
    return loaded_program(debugger, debugger.load_program(source))


@command(
    "load command",
    Group.LOADING,
    CommandArgument("CMD...", is_path=True, takes_rest=True),
    example="load command ./server --port 8053",
)
def load_command(debugger: Debugger, text: str) -> Answer:
    """Run a command, and load the last filter that it attached.

    This finds a filter that is built at run time, for seccomp or for a socket. It needs strace. Words are quoted as
    for a shell, but no shell runs. The command's output goes to standard error. Ctrl-C ends a command that keeps
    running, and loads what it had attached.
    """
    _require_linux("load command")
    import shlex

    from bpfdbg.classic.processes.command import last_filter

    try:
        words = shlex.split(text)
    except ValueError:
        raise BpfdbgError(f"a quote or a backslash in {quoted(text)} is left open") from None
    if "\0" in text:
        raise BpfdbgError("the command holds a NUL character")
    source = last_filter(words, debugger.warn, debugger.announce)
    return loaded_program(debugger, debugger.load_program(source))


def _require_linux(name: str) -> None:
    if sys.platform != "linux":
        raise BpfdbgError(f"`{name}` works only on Linux")


def _still_capturing(debugger: Debugger) -> "LiveCapture | None":
    capture = status.live_capture(debugger)
    return capture if capture and not capture.stream.has_ended else None


@command("set direction", Group.SETTINGS, one_of("in|out|both", "direction", _DIRECTIONS), example="set direction in")
def set_direction(debugger: Debugger, name: str) -> Answer:
    """Choose whether incoming or outgoing packets count, or both.

    A live capture takes only those from now on. Where a capture records directions, as cooked headers and pcapng's
    flags do, the others are skipped.
    """
    debugger.settings.direction = Direction(name)
    if capture := _still_capturing(debugger):
        capture.stream.set_direction(Direction(name))
    debugger.restart()
    return Answer()


@command("set promiscuous", Group.SETTINGS, one_of("on|off", "switch", _PROMISCUITY), example="set promiscuous on")
def set_promiscuous(debugger: Debugger, switch: str) -> Answer:
    """Have `load live` take packets that are for other hosts too."""
    debugger.settings.promiscuous = switch == "on"
    return _for_the_next_capture(debugger)


@command("set snaplen", Group.SETTINGS, number("N", "the snap length", most=MAX_SNAPLEN), example="set snaplen 128")
def set_snaplen(debugger: Debugger, length: int) -> Answer:
    """Have `load live` keep only the first N bytes of each packet.

    0 stands for the most, 262144. With fewer bytes, more packets of a burst fit in the kernel's buffer.
    """
    debugger.settings.snaplen = length or MAX_SNAPLEN
    return _for_the_next_capture(debugger)


def _for_the_next_capture(debugger: Debugger) -> Answer:
    if capture := _still_capturing(debugger):
        debugger.warn(f"the capture on {capture.name} goes on as it began; this is for the next `load live`")
    return Answer()
