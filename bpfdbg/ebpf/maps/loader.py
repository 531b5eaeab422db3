"""What a loader would hand to the kernel, given the maps as they are before the first packet."""

from collections.abc import Iterator

from bpfdbg.ebpf.instructions import WIDE_LOAD, Wide, starts
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.world import FIRST_KEY, World
from bpfdbg.ebpf.program import Entry, Program

_NAMING_MAPS = (Wide.MAP, Wide.MAP_VALUE, Wide.MAP_BY_INDEX, Wide.MAP_VALUE_BY_INDEX)


def declared_as_prepared(world: World) -> Program:
    """The program, with each section of globals declared to hold what it now does."""
    specs = dict(world.program.maps)
    for descriptor, spec in specs.items():
        table = world.maps[descriptor]
        if spec.contents is not None and table.find(FIRST_KEY):
            specs[descriptor] = spec._replace(contents=bytes(table.value(FIRST_KEY)))
    return world.program._replace(maps=specs)


def entries_reached(world: World) -> list[Entry]:
    """The program that runs, and then those in the program arrays that it or they use."""
    return [each for each in _reached(world) if isinstance(each, Entry)]


def maps_reached(world: World) -> list[Map]:
    """Those that any of these programs can get at."""
    return [each for each in _reached(world) if isinstance(each, Map)]


def _reached(world: World) -> list[Entry | Map]:
    reached: list[Entry | Map] = [world.program.entries[0]]
    seen = set(reached)
    for each in reached:
        for target in _maps_used(world, each) if isinstance(each, Entry) else _held(world, each):
            if target is not None and target not in seen:
                seen.add(target)
                reached.append(target)
    return reached


def _maps_used(world: World, entry: Entry) -> Iterator[Map]:
    instructions = world.program.instructions[entry.start : entry.end]
    loads = (instructions[pc] for pc in starts(instructions) if instructions[pc].code == WIDE_LOAD)
    declared = list(world.program.maps)
    descriptors = {load.descriptor(declared) for load in loads if load.src in _NAMING_MAPS}
    return (table for descriptor, table in world.maps.items() if descriptor in descriptors)


def _held(world: World, table: Map) -> Iterator[Entry | Map | None]:
    if table.type.is_wired and len(table):
        yield from (world.named_by(table, value) for _, value in table.stored())
