"""A loaded eBPF program, with the maps and globals that it starts from."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from bpfdbg.ebpf import values
from bpfdbg.ebpf.debugging import attaching
from bpfdbg.ebpf.debugging.code import EbpfCode
from bpfdbg.ebpf.debugging.filter import EbpfFilter
from bpfdbg.ebpf.debugging.symbols import Symbols, is_from_macro
from bpfdbg.ebpf.debugging.trace import MAP_WATCH, REGISTER_NAMES, EbpfTrace
from bpfdbg.ebpf.display.narrator import EbpfNarrator
from bpfdbg.ebpf.engine.unwritten import unwritten_remarks
from bpfdbg.ebpf.instructions import encode
from bpfdbg.ebpf.maps.kinds import Structure
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.objects.debug.state import MachineView
from bpfdbg.ebpf.program import Program
from bpfdbg.errors import BpfdbgError, Warn, ignore
from bpfdbg.machine.outcomes import Checked, Shown
from bpfdbg.machine.places import Spot
from bpfdbg.machine.protocols import Packets, Remark, Source, SourceFile
from bpfdbg.machine.setup import Setup
from bpfdbg.machine.stops import Moment
from bpfdbg.text.c.tokens import TokenStream
from bpfdbg.text.styled import Answer
from bpfdbg.text.tree import UNSIGNED_LONG, Constant, Type, Variable

Preparation = Callable[[World], World]
"""What a loader does before the first packet. It may change the world that it is given."""


class EbpfSource:
    machine = "ebpf"
    is_expression = False
    variables: Mapping[str, Type] = dict.fromkeys(REGISTER_NAMES, UNSIGNED_LONG)

    def __init__(self, program: Program, file: SourceFile | None, warn: Warn, object: bytes | None = None) -> None:
        self.file = file
        self.object = object
        """The ELF file that the program was read from, or compiled to."""
        self.name = file.name if file else "inline text"
        self.world = World.of(program)
        """Before the first packet. Its program is the one that runs."""
        self._code = EbpfCode(program, warn)
        self._warn = warn
        self._preparations: list[tuple[str, Preparation]] = []

    @property
    def program(self) -> Program:
        return self.world.program

    def prepare(self, description: str, preparation: Preparation) -> None:
        """One that fails changes nothing."""
        self.world = preparation(self.world.fork())
        self._preparations.append((description, preparation))
        if self._code.program is not self.program:
            self._code = EbpfCode(self.program, self._warn)

    def take_over_from(self, old: Source) -> None:
        for description, preparation in old._preparations if isinstance(old, EbpfSource) else ():
            try:
                self.prepare(description, preparation)
            except BpfdbgError as error:
                self._warn(f"`{description}` does not fit the new program, and is dropped: {error.message}")

    def attached(self, setup: Setup) -> EbpfFilter:
        attach = attaching.attach_point_for(self.program, setup.settings.attach)
        return EbpfFilter(self._code, self.world, attach, setup)

    def load_remarks(self, setup: Setup) -> Iterator[str]:
        if reason := attaching.why_not_run(self.program):
            yield f"{reason}, so it can be listed but not run"

    def doubts(self, setup: Setup) -> Iterator[str]:
        return iter(())

    def run_remarks(self, setup: Setup) -> Iterator[Remark]:
        filter = self.attached(setup)
        yield from map(Remark, attaching.remarks(self.program, filter.attach, setup))
        yield from map(Remark, unwritten_remarks(self.program, filter.type))

    def as_one_line(self, setup: Setup) -> str:
        return f"load ebpf {encode(self.program.instructions).hex()}"

    def narrator(self, filter: EbpfFilter, trace: EbpfTrace) -> EbpfNarrator:
        return EbpfNarrator(filter, self._code, trace)

    def watchable(self) -> dict[str, str]:
        maps = {MAP_WATCH + spec.name: f"a {spec.type} map" for spec in self.program.maps.values()}
        return dict.fromkeys(self.program.globals, "a global") | dict.fromkeys(REGISTER_NAMES, "a register") | maps

    def watched_key(self, name: str, text: str) -> tuple[bytes, str]:
        """Not of a trie, where many keys name one entry."""
        table = self.world.map(name.removeprefix(MAP_WATCH))
        if table.type.structure not in (Structure.HASH, Structure.ARRAY, Structure.SLOTS):
            raise BpfdbgError(f"{name} is a {table.spec.type}, which is only watched whole", remedy=f"watch {name}")
        key = values.encode(text, table.key_size, table.spec.key_type)
        return key, values.decoded(key, table.spec.key_type).text()

    # Variables

    def symbol_names(self, spots: Sequence[Spot]) -> dict[str, str]:
        symbols = Symbols(self.program, ignore)
        maps = {name: f"a {spec.type} map" for name, spec in symbols.maps.items()}
        return maps | {name: str(kind) for name, kind in symbols.names(spots).items() if not is_from_macro(name)}

    def symbol(self, stream: TokenStream, spots: Sequence[Spot]) -> Variable | Constant | None:
        return Symbols(self.program, ignore).term(stream, spots)

    def show(self, name: str, world: World, moment: Moment | None) -> Shown:
        from bpfdbg.ebpf.display import maps, variables

        symbols = Symbols(self.program, ignore)
        term = name.strip("()")
        if moment is None:
            if symbols.is_map(term, []):
                return Shown(None, maps.on_one_line(world, term))
            machine = MachineView(world.read_global, read_entry=world.lookup)
            return variables.shown(symbols.value(name, None, machine), None, 0)
        trace, step, frame = moment
        assert isinstance(trace, EbpfTrace)
        spot, registers = trace.seen_from(step, frame)
        if symbols.is_map(term, [spot]):
            return Shown(None, maps.on_one_line(trace.world_at(step), term))
        return variables.shown(symbols.value(name, spot, trace.machine(step, registers)), trace, step)

    # Questions about the whole program

    def check(self, setup: Setup) -> Checked:
        from bpfdbg.ebpf.debugging import checking

        return checking.check(self.attached(setup), setup)

    def verify(self, setup: Setup, packets: Packets) -> Answer:
        from bpfdbg.ebpf.debugging import verifying

        return verifying.verify(self, setup, packets)
