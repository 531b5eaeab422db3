"""What a loader does before the first packet. Each is kept as text, so that it can be done again after `reload`."""

from bpfdbg.ebpf.debugging.source import Preparation
from bpfdbg.ebpf.maps import dumps
from bpfdbg.ebpf.maps.creating import create, flaw_of
from bpfdbg.ebpf.maps.kinds import Stores
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.program import MapSpec
from bpfdbg.ebpf.values import encode, split_literals
from bpfdbg.errors import BpfdbgError, quoted, suggestion

_MOST_LISTED = 20


def setting_entry(name: str, text: str) -> Preparation:
    def prepare(world: World) -> World:
        table = world.map(name)
        words = split_literals(text)
        if not table.key_size and len(words) == 1:  # a queue or a stack
            key = b""
        elif len(words) == 2:
            key = encode(words[0], table.key_size, table.spec.key_type)
        else:
            raise BpfdbgError(f"`map {name} set` needs {'a KEY and a VALUE' if table.key_size else 'a VALUE'}")
        if table.type.stores in (Stores.MAPS, Stores.PROGRAMS):
            world.wire(name, key, words[-1])
        else:
            world.set(name, key, encode(words[-1], table.value_size, table.spec.value_type))
        return world

    return prepare


def deleting_entry(name: str, text: str) -> Preparation:
    def prepare(world: World) -> World:
        table = world.map(name)
        if len(split_literals(text)) != 1:
            raise BpfdbgError(f"`map {name} delete` needs one KEY")
        world.delete(name, encode(text, table.key_size, table.spec.key_type))
        return world

    return prepare


def filling(name: str, content: bytes, file: str) -> Preparation:
    def prepare(world: World) -> World:
        dumps.fill(world, world.map(name), content, file)
        return world

    return prepare


def creating_map(descriptor: int, spec: MapSpec) -> Preparation:
    """In place of any other map behind that descriptor."""

    def prepare(world: World) -> World:
        if world.program.debug:
            raise BpfdbgError("an object declares its own maps", remedy="change the declaration, and `reload`")
        if flaw := flaw_of(spec):
            raise BpfdbgError(f"no such map can be made: {flaw}")
        program = world.program._replace(maps={**world.program.maps, descriptor: spec})
        return World(program, {**world.maps, descriptor: create(descriptor, spec)})

    return prepare


def setting_global(path: str, text: str) -> Preparation:
    """`path` may go on to a member, as in `config.port`."""

    def prepare(world: World) -> World:
        variables = world.program.globals
        name, dot, members = (path, "", "") if path in variables else path.partition(".")
        if name not in variables:
            listing = ", ".join(list(variables)[:_MOST_LISTED])
            remedy = suggestion(name, variables) or (listing and f"there are {listing}")
            raise BpfdbgError(f"the program has no global called {quoted(name)}", remedy=remedy)
        variable = variables[name]
        for member in members.split(".") if dot else ():
            field = variable.type.fields.get(member) if variable.type else None
            if field is None or field.bits:
                raise BpfdbgError(f"{quoted(path)} is no member that can be set by itself", remedy=f"set all of {name}")
            variable = variable._replace(offset=variable.offset + field.offset, size=field.type.size, type=field.type)
        world.set_global(variable, encode(text, variable.size, variable.type))
        return world

    return prepare
