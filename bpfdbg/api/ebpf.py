"""An eBPF program with its maps and globals, as Python objects. The eBPF machine is imported only once one is made."""

from collections.abc import Iterator, Mapping, MutableMapping
from typing import TYPE_CHECKING

from bpfdbg.api.values import EbpfEvent, EbpfVerdict, Verdict
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import Warn
from bpfdbg.machine.protocols import Source

if TYPE_CHECKING:
    from bpfdbg.ebpf.types import CType

Literal = bytes | int | str
"""The bytes themselves, a number, or a KEY or VALUE as the `map` command takes it."""


def _encoded(literal: Literal, size: int, kind: "CType | None") -> bytes:
    from bpfdbg.ebpf.values import encode

    return literal if isinstance(literal, bytes) else encode(str(literal), size, kind)


class _Holder:
    """The world that a program's maps and globals are views of, which every run replaces."""

    def __init__(self, world: object) -> None:
        self.take(world)

    def take(self, world: object) -> None:
        from bpfdbg.ebpf.maps.world import World

        assert isinstance(world, World)
        self.world: World = world


class MapEntries(MutableMapping[Literal, bytes]):
    """One map. Its keys and values come out as bytes."""

    def __init__(self, holder: _Holder, name: str) -> None:
        self._holder = holder
        self._name = name
        self._spec = holder.world.map(name).spec

    def _key(self, key: Literal) -> bytes:
        return _encoded(key, self._spec.key_size, self._spec.key_type)

    def __getitem__(self, key: Literal) -> bytes:
        value = self._holder.world.lookup(self._name, self._key(key))
        if value is None:
            raise KeyError(key)
        return value

    def __setitem__(self, key: Literal, value: Literal) -> None:
        encoded = _encoded(value, self._spec.value_size, self._spec.value_type)
        self._holder.world.set(self._name, self._key(key), encoded)

    def __delitem__(self, key: Literal) -> None:
        if key not in self:
            raise KeyError(key)
        self._holder.world.delete(self._name, self._key(key))

    def __iter__(self) -> Iterator[bytes]:
        return iter([key for key, _ in self._holder.world.map(self._name).entries()])

    def __len__(self) -> int:
        return sum(1 for _ in self._holder.world.map(self._name).entries())

    def number(self, key: Literal) -> int:
        """The value as an unsigned number in host order, as a counter is."""
        return int.from_bytes(self[key], "little")


class GlobalVariables(Mapping[str, int | bytes]):
    """A number comes out as an int, and anything else as bytes. Any can be assigned to, read-only ones too."""

    def __init__(self, holder: _Holder) -> None:
        self._holder = holder
        self._variables = holder.world.program.globals

    def __getitem__(self, name: str) -> int | bytes:
        from bpfdbg.ebpf.values import decoded

        variable = self._variables[name]
        value = decoded(self._holder.world.read_global(variable), variable.type)
        return value.number() if value.type.is_number else value.raw()

    def __setitem__(self, name: str, value: Literal) -> None:
        variable = self._variables[name]
        self._holder.world.set_global(variable, _encoded(value, variable.size, variable.type))

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)


def _maps_in(holder: _Holder) -> Mapping[str, MapEntries]:
    return {table.name: MapEntries(holder, table.name) for table in holder.world.maps.values()}


def maps_of(world: object) -> Mapping[str, MapEntries]:
    """A classic program's world has none."""
    from bpfdbg.ebpf.maps.world import World

    return _maps_in(_Holder(world)) if isinstance(world, World) else {}


class EbpfProgram:
    """From `read_ebpf`. As in the kernel, its maps and globals keep what `run` and `count` do to them."""

    def __init__(self, source: Source) -> None:
        from bpfdbg.ebpf.debugging.source import EbpfSource

        assert isinstance(source, EbpfSource)
        self._file = source.file if source.file and source.file.path else None
        self._holder = _Holder(source.world)
        self.maps = _maps_in(self._holder)
        self.globals = GlobalVariables(self._holder)

    def as_source(self, warn: Warn) -> Source:
        """Internal: something to load, which starts from a copy of the maps as they are now."""
        from bpfdbg.ebpf.debugging.source import EbpfSource

        source = EbpfSource(self._holder.world.program, self._file, warn)
        source.world = self._holder.world.fork()
        return source

    def take_world(self, world: object) -> None:
        """Internal."""
        self._holder.take(world)

    def advanced(self, state: Debugger, verdict: Verdict) -> EbpfVerdict:
        """Internal: takes on what the state's one packet does."""
        from bpfdbg.ebpf.debugging.aftermath import EbpfAftermath

        (judged,) = state.timeline.replay.judged(1, 2)
        self.take_world(state.timeline.replay.world_before(2))
        aftermath = judged.aftermath if isinstance(judged.aftermath, EbpfAftermath) else None
        full = EbpfVerdict(*verdict)
        full.output = aftermath.packet().data if aftermath else judged.packet.data
        full.fault = aftermath.fault_text if aftermath else None
        full.events = tuple(EbpfEvent(*event) for event in aftermath.outcome.events) if aftermath else ()
        return full
