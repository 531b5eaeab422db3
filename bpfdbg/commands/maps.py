"""Commands for what outlives a packet in eBPF: maps, globals and events."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from bpfdbg import files
from bpfdbg.commands.arguments import FILE, MAX_TOOL_OUTPUT, ebpf_source, whole_number, write_file
from bpfdbg.commands.registry import CommandArgument, Group, choose, command, first_word
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.text.styled import Answer, text_answer

if TYPE_CHECKING:
    from bpfdbg.ebpf.debugging.source import Preparation
    from bpfdbg.ebpf.engine.outcome import Event
    from bpfdbg.ebpf.maps.world import World

_ASSIGNMENT = re.compile(r"(?P<name>[^\s=]+)[\s=]+(?P<value>[^\s=].*)", re.DOTALL)
_EDITS = {
    "set": "KEY VALUE: an entry before packet 1",
    "delete": "KEY: remove an entry before packet 1",
    "create": "TYPE KEY_SIZE VALUE_SIZE ENTRIES: the map behind a descriptor",
}


def _map_names(debugger: Debugger) -> dict[str, str]:
    maps = ebpf_source(debugger, "map").program.maps
    return {spec.name: spec.type for spec in maps.values()}


def _global_names(debugger: Debugger) -> dict[str, str]:
    return {name: str(each.type or "") for name, each in ebpf_source(debugger, "set var").program.globals.items()}


_MAP = CommandArgument("MAP", words=_map_names)


def _world(debugger: Debugger, name: str) -> "World":
    from bpfdbg.ebpf.maps.world import World

    ebpf_source(debugger, name)
    world = debugger.world()
    assert isinstance(world, World)
    return world


def _prepare(debugger: Debugger, line: str, preparation: "Preparation") -> Answer:
    """It holds from before packet 1, so every packet's run may be different now."""
    ebpf_source(debugger, line.split()[0]).prepare(line[:200], preparation)
    debugger.restart()
    return Answer()


@command("maps", Group.STATE)
def maps(debugger: Debugger) -> Answer:
    """List an eBPF program's maps."""
    from bpfdbg.ebpf.display import maps

    return maps.overview(_world(debugger, "maps"))


@command(
    "map",
    Group.STATE,
    _MAP,
    CommandArgument("set|delete|create ...", words=lambda debugger: _EDITS, takes_rest=True).optional,
    example="map blocked set {length=24, address=192.0.2.0} 1",
)
def show_map(debugger: Debugger, name: str, edit: str | None) -> Answer:
    """Show a map's entries, or fill it.

    The entries are as they are at the position, or as a finished `run` left them. `map MAP set KEY VALUE` and `map MAP
    delete KEY` change them before packet 1, as a loader would. A KEY or VALUE is a number, an IPv4, IPv6 or MAC
    address, `hex:0a000001` or `{member=value, ...}`. In a program without an object, `map NUMBER create TYPE KEY_SIZE
    VALUE_SIZE ENTRIES` makes the map behind that descriptor.
    """
    if edit is None:
        from bpfdbg.ebpf.display import maps

        return maps.entries(_world(debugger, "map"), name)
    ebpf_source(debugger, "map")
    from bpfdbg.ebpf.debugging import preparing

    word, rest = first_word(edit)
    known = _map_names(debugger)
    if word in known and name not in known:  # as for bpftool
        raise BpfdbgError(f"there is no map {quoted(name)}", remedy=f"its name comes first: `map {word}`")
    if not word.isalpha():
        raise BpfdbgError(f"unexpected {quoted(edit)}", remedy=f"`print {name}[KEY]` shows one entry")
    match choose(word, _EDITS, "thing to do to a map"):
        case "set":
            preparation = preparing.setting_entry(name, rest)
        case "delete":
            preparation = preparing.deleting_entry(name, rest)
        case _:
            preparation = _creation(name, rest)
    return _prepare(debugger, f"map {name} {edit}", preparation)


def _creation(name: str, text: str) -> "Preparation":
    from bpfdbg.ebpf.debugging import preparing
    from bpfdbg.ebpf.maps.kinds import MAP_TYPES
    from bpfdbg.ebpf.program import MapSpec

    words = text.split()
    if len(words) != 4:
        raise BpfdbgError("`create` needs a type and three sizes", remedy="for example: map 3 create hash 4 8 1024")
    descriptor = whole_number(name, "the map's descriptor", least=-(1 << 31), most=(1 << 31) - 1)
    kind = choose(words[0].lower().removeprefix("bpf_map_type_"), MAP_TYPES, "map type")
    key_size, value_size, entries = (whole_number(word, "a size", most=(1 << 32) - 1) for word in words[1:])
    return preparing.creating_map(descriptor, MapSpec(str(descriptor), kind, key_size, value_size, entries))


@command("load map", Group.LOADING, _MAP, FILE, example="load map blocked pcaps/blocked.json")
def load_map(debugger: Debugger, name: str, path: str) -> Answer:
    """Fill an eBPF map from a file.

    The file is what `bpftool -j map dump` or `dump map` wrote. Its entries are there before packet 1.
    """
    ebpf_source(debugger, "load map")
    from bpfdbg.ebpf.debugging import preparing

    content = debugger.read_input(path, MAX_TOOL_OUTPUT)
    return _prepare(debugger, f"load map {name} {path}", preparing.filling(name, content, files.display_name(path)))


@command("dump map", Group.LISTING, _MAP, FILE.optional, example="dump map flows")
def dump_map(debugger: Debugger, name: str, path: str | None) -> Answer:
    """Write an eBPF map as `bpftool -j map dump` does."""
    world = _world(debugger, "dump map")
    from bpfdbg.ebpf.maps import dumps

    text = dumps.dumped(world, world.map(name))
    return write_file(debugger, path, text.encode(), text=text) if path else text_answer(text.splitlines())


@command(
    "set var",
    Group.SETTINGS,
    CommandArgument("VARIABLE VALUE", words=_global_names, takes_rest=True),
    example="set var quota 5",
)
def set_variable(debugger: Debugger, text: str) -> Answer:
    """Give a global of an eBPF program its value before packet 1.

    A read-only one too, as a loader can. VALUE is written as for `map`, and may follow an `=`.
    """
    ebpf_source(debugger, "set var")
    from bpfdbg.ebpf.debugging import preparing

    assignment = _ASSIGNMENT.fullmatch(text)
    if assignment is None:
        raise BpfdbgError("`set var` needs VARIABLE and VALUE", remedy="for example: set var quota 5")
    return _prepare(debugger, f"set var {text}", preparing.setting_global(assignment["name"], assignment["value"]))


def _helper_names(debugger: Debugger) -> dict[str, str]:
    from bpfdbg.ebpf.helpers.names import NAMES

    return {name: f"helper {number}" for number, name in NAMES.items()}


@command(
    "set helper",
    Group.SETTINGS,
    CommandArgument("HELPER", words=_helper_names),
    CommandArgument("VALUE|auto", takes_rest=True),
    example="set helper fib_lookup 0",
)
def set_helper(debugger: Debugger, word: str, text: str) -> Answer:
    """Give the result of a helper whose answer no capture holds.

    HELPER is a name, a number, or a kernel function that the program calls. `auto` takes the result back.
    """
    from bpfdbg.ebpf.helpers.settable import settable_name
    from bpfdbg.text.expression import parse_number

    is_ebpf = debugger.source is not None and debugger.source.machine == "ebpf"
    name = settable_name(word, ebpf_source(debugger, "set helper").program.externs.values() if is_ebpf else ())
    if text.lower() == "auto":
        debugger.environment.helpers.pop(name, None)
    else:
        debugger.environment.helpers[name] = parse_number(text, defines=debugger.reader.defines)
    debugger.restart()
    return Answer()


@command("events", Group.STATE)
def events(debugger: Debugger) -> Answer:
    """List what ring buffers, perf buffers and bpf_printk got.

    It covers the packets up to the position, or those of a finished `run`.
    """
    ebpf_source(debugger, "events")
    from bpfdbg.ebpf.debugging.aftermath import EbpfAftermath
    from bpfdbg.ebpf.debugging.trace import EbpfTrace
    from bpfdbg.ebpf.display import maps

    timeline = debugger.timeline
    position = timeline.position

    def so_far() -> "Iterator[tuple[int, Event]]":
        for each in timeline.replay.judged(1, position.rewound_from or position.packet, for_events=True):
            if isinstance(each.aftermath, EbpfAftermath):
                yield from ((each.packet.number, event) for event in each.aftermath.outcome.events)
        if isinstance(position.trace, EbpfTrace):
            yield from ((position.packet, event) for event in position.trace.events_before(position.step or 0))

    return maps.events(so_far())
