"""`set` and its settings."""

import os
from collections.abc import Mapping

from bpfdbg.capture.attach import ATTACH_POINTS
from bpfdbg.capture.packet import DISSECTED_LINK_NAMES, LINK_NAMES, describe_link
from bpfdbg.classic.isa.dialects import DIALECTS
from bpfdbg.classic.isa.extensions import EXTENSION_NAMES, EXTENSIONS
from bpfdbg.classic.isa.opcodes import WORD
from bpfdbg.commands.arguments import FILE, number, one_of, whole_number
from bpfdbg.commands.registry import CommandArgument, Group, choose, command
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.ebpf.settings import CONTEXT_SETTINGS
from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.text.styled import Answer

DIALECT_CHOICES = {
    "auto": "seccomp for system calls, libpcap for an expression away from Linux sockets, else linux",
    **{name: dialect.description for name, dialect in DIALECTS.items()},
}
ATTACH_CHOICES = {
    "auto": "by an eBPF program's type or a rule's text; packet if it reads a VLAN extension; else file",
    **{name: f"{point.place}; byte 0 is the {point.byte_zero}" for name, point in ATTACH_POINTS.items()},
}
_LINKS = {
    "auto": "Ethernet, or what a hex dump shows",
    **{name: describe_link(link) for name, link in (LINK_NAMES | DISSECTED_LINK_NAMES).items()},
}
_ENGINES = {
    "auto": "native when the input repays compiling",
    "interpreter": "pure Python",
    "native": "compiled by LLVM",
}
_VIEWS = {"auto": "context on a terminal, classic elsewhere", "classic": "bpf_dbg's dumps", "context": "one screen"}
_MAX_TIMEOUT = 1_000_000


@command("set", Group.SETTINGS)
def show_settings(debugger: Debugger) -> Answer:
    """List the settings."""
    from bpfdbg.render.folding import named_rows

    settings = debugger.settings
    environment = debugger.environment
    values: Mapping[str, object] = {
        "dialect": settings.dialect,
        "attach": settings.attach,
        "ext": environment.overrides.copy(),
        "helper": environment.helpers.copy(),
        "seed": environment.seed,
        "include": debugger.reader.includes.copy(),
        "verifier": settings.verifier,
        "caps": sorted(settings.capabilities),
        "link": _link_name(settings.link),
        "direction": settings.direction,
        "promiscuous": "on" if settings.promiscuous else "off",
        "snaplen": settings.snaplen,
        "engine": debugger.scanner.engine,
        "timeout": settings.timeout,
        "view": settings.view,
        "editing-mode": settings.editing_mode,
    }
    texts = {name: str(value) for name, value in values.items()}
    for name, given in (("ext", environment.overrides), ("helper", environment.helpers)):
        texts[name] = " ".join(f"{key}={value}" for key, value in given.items()) or "none"
    texts["include"] = " ".join(debugger.reader.includes) or "none"
    texts["caps"] = " ".join(sorted(settings.capabilities)) or "none"
    texts["timeout"] = f"{settings.timeout:g}"
    return Answer(lambda screen: named_rows(texts, screen), {"settings": values})


def _link_name(link: int | None) -> str | int:
    if link is None:
        return "auto"
    return next((name for name, number in LINK_NAMES.items() if number == link), link)


def _changed_verdicts(debugger: Debugger) -> Answer:
    debugger.restart()
    if debugger.source and (error := debugger.refusal):
        debugger.warn(str(error))
    return Answer()


@command("set dialect", Group.SETTINGS, one_of("NAME", "dialect", DIALECT_CHOICES), example="set dialect libpcap")
def set_dialect(debugger: Debugger, name: str) -> Answer:
    """Choose whose rules the program runs by."""
    debugger.settings.dialect = name
    return _changed_verdicts(debugger)


@command("set attach", Group.SETTINGS, one_of("NAME", "attach point", ATTACH_CHOICES), example="set attach packet")
def set_attach(debugger: Debugger, name: str) -> Answer:
    """Choose where the filter is attached.

    That decides which packets it sees, where byte 0 is, and what its result means.
    """
    debugger.settings.attach = name
    return _changed_verdicts(debugger)


def _extension(debugger: Debugger, word: str) -> str:
    name = choose(word, [*EXTENSION_NAMES, *CONTEXT_SETTINGS], "extension")
    return EXTENSION_NAMES[name].name if name in EXTENSION_NAMES else name


@command(
    "set ext",
    Group.SETTINGS,
    CommandArgument(
        "NAME",
        _extension,
        lambda debugger: {each.name: each.meaning for each in EXTENSIONS.values()},
    ),
    CommandArgument("VALUE|auto", takes_rest=True),
    example="set ext mark 7",
)
def set_extension(debugger: Debugger, name: str, text: str) -> Answer:
    """Give a Linux extension its value.

    This overrides whatever the capture tells. `auto` takes it back. An eBPF program finds these values in its
    context, and can also be given priority, ingress_ifindex, mtu and the like.
    """
    from bpfdbg.text.expression import parse_number

    if text.lower() == "auto":
        debugger.environment.overrides.pop(name, None)
    elif -(1 << 31) <= (value := parse_number(text, defines=debugger.reader.defines)) <= WORD:
        debugger.environment.overrides[name] = value & WORD
    else:
        raise BpfdbgError(f"{value:#x} does not fit in 32 bits")
    debugger.restart()
    return Answer()


@command("set include", Group.SETTINGS, FILE._replace(name="DIR"), example="set include pcaps")
def set_include(debugger: Debugger, folder: str) -> Answer:
    """Add a folder for #include.

    It acts like the C compiler's -I, on programs loaded from now on.
    """
    if not os.path.isdir(folder):
        raise BpfdbgError(f"there is no folder {quoted(folder, 200)}")
    if folder not in debugger.reader.includes:
        debugger.reader.includes.append(folder)
    return Answer()


@command("set seed", Group.SETTINGS, number("N", "the seed", most=(1 << 64) - 1), example="set seed 1")
def set_seed(debugger: Debugger, seed: int) -> Answer:
    """Seed the `rand` extension.

    Its value is a function of the seed, the packet's number and the instruction.
    """
    debugger.environment.seed = seed
    debugger.restart()
    return Answer()


def _link(debugger: Debugger, word: str) -> int | None:
    if word[0].isdigit():
        return whole_number(word, "a link type", most=0xFFFF)
    others = {
        "en10mb": "ethernet",
        "linux_sll": "sll",
        "linux_sll2": "sll2",
        "loopback": "null",
        "raw-ip": "raw",
        "ip": "raw",
    }
    return (LINK_NAMES | DISSECTED_LINK_NAMES).get(others.get(word.lower()) or choose(word, _LINKS, "link type"))


@command(
    "set link", Group.SETTINGS, CommandArgument("NAME|NUMBER", _link, lambda debugger: _LINKS), example="set link raw"
)
def set_link(debugger: Debugger, link: int | None) -> Answer:
    """Choose the link type where no capture tells it.

    It is for `load hex` and `load buffer`, and for `load expr`, `solve` and `diff` while no capture is loaded.
    """
    debugger.set_link(link)
    return Answer()


@command("set engine", Group.SETTINGS, one_of("NAME", "engine", _ENGINES), example="set engine interpreter")
def set_engine(debugger: Debugger, name: str) -> Answer:
    """Choose what runs many packets.

    The answers are the same on either engine. `info` says which one ran, and why.
    """
    debugger.scanner.engine = name
    return Answer()


def _seconds(debugger: Debugger, text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = 0
    if not 0 < seconds <= _MAX_TIMEOUT:
        raise BpfdbgError(f"the timeout must be a number of seconds above 0, up to {_MAX_TIMEOUT}, not {quoted(text)}")
    return seconds


@command("set timeout", Group.SETTINGS, CommandArgument("SECONDS", _seconds), example="set timeout 60")
def set_timeout(debugger: Debugger, seconds: float) -> Answer:
    """Bound the search of `solve` and `diff`."""
    debugger.settings.timeout = seconds
    return Answer()


@command("set view", Group.SETTINGS, one_of("NAME", "view", _VIEWS), example="set view classic")
def set_view(debugger: Debugger, name: str) -> Answer:
    """Choose how a stop is shown.

    In the context view `=>` is pc, `|` the path so far, `->` where a jump will land, `B` a breakpoint, `*` what the
    last step changed, and `[..]` the bytes being read.
    """
    debugger.settings.view = name
    return Answer()


@command(
    "set editing-mode",
    Group.SETTINGS,
    one_of("NAME", "editing mode", {"emacs": "readline's usual keys", "vi": "vi's keys"}),
    example="set editing-mode vi",
)
def set_editing_mode(debugger: Debugger, name: str) -> Answer:
    """Choose the prompt's keys.

    The same line in ~/.bpf_dbg_init sets it for every session.
    """
    debugger.settings.editing_mode = name
    return Answer()
