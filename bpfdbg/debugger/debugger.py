"""The state of a session: a program, packets, settings, stops and a position.

A load that fails changes nothing. The filter and the timeline are derived from the rest, and are dropped whenever
anything changes that could change a verdict.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence

from bpfdbg import files
from bpfdbg.capture.attach import AttachPoint
from bpfdbg.capture.packet import Packet, describe_link
from bpfdbg.capture.reader import Capture
from bpfdbg.capture.system_calls import holds_system_calls
from bpfdbg.debugger import programs
from bpfdbg.debugger.records import Claims, Notes, Outcomes, Page
from bpfdbg.debugger.stop_list import StopList
from bpfdbg.debugger.timeline import Position, Ran, Timeline
from bpfdbg.errors import BpfdbgError, ignore
from bpfdbg.machine.directed import directed
from bpfdbg.machine.environment import Environment
from bpfdbg.machine.outcomes import Evidence
from bpfdbg.machine.places import ActiveCall, Spot
from bpfdbg.machine.protocols import AnyWorld, Code, Filter, Narrator, Remark, Source, Trace
from bpfdbg.machine.scanner import Scanner
from bpfdbg.machine.setup import Settings, Setup
from bpfdbg.machine.stops import Breakpoint, Moment, Stop
from bpfdbg.text.tree import Type

SOURCE_ROLE = "the program's source"
CAPTURE_ROLE = "the loaded capture"


class Debugger:
    def __init__(self) -> None:
        self.settings = Settings()
        self.notes = Notes(lambda: self.capture.news() if self.capture else ())
        self.claims = Claims()
        self.outcomes = Outcomes()
        self.warn = self.notes.add
        self.environment = Environment(self.warn)
        self.scanner = Scanner(self.warn)
        self.reader = programs.ProgramReader(self.warn)
        self.source: Source | None = None
        self.capture: Capture | None = None
        self.system_calls = False
        """Whether the capture is made of system calls."""
        self.stop_list = StopList()
        self.displays: dict[int, tuple[str, str | None]] = {}
        """By number, each expression that is shown at every stop, with the letter of its format."""
        self.display_numbers = itertools.count(1)
        self.page: Page | None = None
        self.witness: Evidence | None = None
        self.report: Callable[[str], None] = ignore
        """Shows what a command is waiting for."""
        self.announce: Callable[[str], None] = ignore
        """Gives a note that cannot wait for the command's answer."""
        self.report_steps: Callable[[int], None] | None = None
        self._filter: Filter | None = None
        self._timeline: Timeline | None = None
        self._remarks: list[Remark] = []
        self._packet = 1
        self._failed_load: tuple[str, bool] | None = None
        """The arguments of the last `load_file`, if that could not read its file."""

    # What follows from what is loaded

    @property
    def setup(self) -> Setup:
        return Setup(
            self.settings,
            self.environment,
            self.warn,
            self.notes.add_once,
            self.capture,
            self.system_calls,
            self.position.packet,
            self.report_steps,
        )

    @property
    def filter(self) -> Filter:
        """With no program loaded, one that still tells the dialect and the attach point."""
        if self._filter is None:
            self._filter = (self.source or programs.NOTHING).attached(self.setup)
        return self._filter

    @property
    def attach(self) -> AttachPoint:
        return self.filter.attach

    @property
    def code(self) -> Code:
        """The program for the current packet."""
        setup = self.setup
        return self.filter.code(setup.interface if self.loaded_source().is_expression else setup.first_interface)

    @property
    def labels(self) -> Mapping[str, int]:
        return self.code.labels if self.source and not self.source.is_expression else {}

    @property
    def variables(self) -> Mapping[str, Type]:
        """What expressions can read of the loaded machine."""
        return (self.source or programs.NOTHING).variables

    @property
    def stops(self) -> list[Stop]:
        """Those that are enabled."""
        return self.stop_list.enabled

    @property
    def refusal(self) -> BpfdbgError | None:
        """Why the loaded program cannot run as things are."""
        try:
            self.filter.runnable(self.setup.interface)
        except BpfdbgError as error:
            return error
        return None

    def loaded_source(self) -> Source:
        if self.source is None:
            raise BpfdbgError("no program is loaded", remedy="`load bpf FILE` or `load expr TEXT` loads one")
        return self.source

    def loaded_capture(self) -> Capture:
        if self.capture is None:
            raise BpfdbgError("no packets are loaded", remedy=f"{self.attach.inputs.loaded_by} loads some")
        self.capture.check()
        return self.capture

    @property
    def timeline(self) -> Timeline:
        if self.source is None and self.capture is None:
            raise BpfdbgError("nothing is loaded", remedy="start with `load bpf FILE` and `load pcap FILE`")
        source = self.loaded_source()
        capture = self.loaded_capture()
        if self._timeline is None:
            self.filter.runnable(self.setup.interface)
            self._remarks = list(source.run_remarks(self.setup))
            self._timeline = Timeline(capture, directed(self.filter, self.setup), self.scanner, self._packet)
        for text, repeats in self._remarks:
            (self.notes.add if repeats else self.notes.add_once)(text)
        return self._timeline

    @property
    def position(self) -> Position:
        return self._timeline.position if self._timeline else Position(self._packet)

    @property
    def pc(self) -> int | None:
        """None just before a packet."""
        position = self.position
        return position.trace.pc(position.step or 0) if position.trace else None

    def frames(self) -> Sequence[ActiveCall]:
        """At the position, innermost first."""
        halt = self.timeline.here()
        return halt.trace.active_calls(halt.step)[halt.level :]

    def moment(self) -> Moment:
        """The position, as the selected frame sees it."""
        halt = self.timeline.here()
        return Moment(halt.trace, halt.step, halt.level + self.position.frame)

    @property
    def spots(self) -> list[Spot]:
        """Where the selected frame is: one spot, or none just before a packet."""
        position = self.position
        if position.trace is None:
            return []
        return [self.frames()[position.frame].spot]

    def world(self) -> AnyWorld:
        """At the position; with no packets to run, as it starts out."""
        is_at_start = self._timeline is None and self._packet == 1
        return self.filter.first_world() if is_at_start else self.timeline.world()

    def narrator(self, trace: Trace) -> Narrator:
        return self.loaded_source().narrator(self.filter, trace)

    def restart(self, packet: int | None = None) -> None:
        """Go to just before that packet, or the current one, and give up a run under way."""
        self._packet = packet or self.position.packet
        self._filter = None
        self._timeline = None
        self.outcomes.age()

    # Loading programs

    def read_input(self, path: str, limit: int) -> bytes:
        """The content of a file, which is then safe from being replaced by the transcript."""
        self.claims.will_read(path)
        return files.read_whole(path, limit)

    def read_source(self, location: str, as_ebpf: bool = False) -> Source:
        path, part = programs.split_location(location)
        self.claims.will_read(path)
        return self.reader.from_file(path, part, as_ebpf)

    def load_file(self, location: str, as_ebpf: bool = False) -> Code:
        self._failed_load = (location, as_ebpf)
        return self.load_program(self.read_source(location, as_ebpf))

    def load_program(self, source: Source) -> Code:
        """A program that the engine refuses is an error, but stays loaded."""
        code = self._take(source)
        self.stop_list.clear()
        self.filter.validate(self.setup.first_interface)
        return code

    def _take(self, source: Source) -> Code:
        setup = self.setup
        filter = source.attached(setup)
        code = filter.code(setup.first_interface)
        if self.source is None or (source.name, source.file) != (self.source.name, self.source.file):
            self.notes.forget()
        for remark in source.load_remarks(setup):
            self.notes.add_once(remark)
        self.source = source
        self._failed_load = None
        self.claims.claim(SOURCE_ROLE, source.file.path if source.file else "")
        self.restart()
        self._filter = filter
        return code

    def reload(self) -> Code:
        from bpfdbg.debugger.reloading import stop_mover

        loaded_name = self.source.name if self.source else None
        if self._failed_load and self._failed_load[0] not in (files.STANDARD_INPUT, loaded_name):
            return self.load_file(*self._failed_load)
        loaded = self.loaded_source()
        file = loaded.file
        if file is None or file.path == files.STANDARD_INPUT:
            raise BpfdbgError("the program did not come from a file, so there is nothing to read again")
        old = self.code
        source = self.reader.from_file(file.path, file.part, as_ebpf=loaded.machine == "ebpf")
        source.take_over_from(loaded)
        new = self._take(source)
        if source.machine == loaded.machine:
            self.stop_list.move(stop_mover(old, new, source, self.warn))
        else:
            self.stop_list.clear()
        self.filter.validate(self.setup.first_interface)
        return new

    def say_if_edited(self) -> None:
        file = self.source.file if self.source else None
        if file and (path := programs.edited_path(file)):
            self.notes.add_once(f"{path} has been edited since it was loaded; `reload` reads it again")

    # Loading packets

    def open_capture(self, path: str, one_pass: bool = False) -> None:
        self.claims.will_read(path)
        capture = Capture.open(path, self.warn, one_pass)
        self.load_capture(capture, holds_system_calls(capture))

    def load_capture(self, capture: Capture, system_calls: bool = False) -> None:
        is_expression = self.source is not None and self.source.is_expression
        if is_expression and capture.link != self.setup.first_interface.link:
            self._clear_breakpoints_on_instructions()
        self.close()
        self.capture = capture
        self.system_calls = system_calls
        self.environment.implied = {}
        self.environment.assumed.clear()
        self.claims.claim(CAPTURE_ROLE, capture.path)
        self.restart(1)
        if self.source and (is_expression or system_calls):
            try:
                self.filter.validate(self.setup.first_interface)
            except BpfdbgError as error:
                self.warn(str(error))  # the capture is sound, and the next program may suit it

    def _clear_breakpoints_on_instructions(self) -> None:
        numbers = self.stop_list.matching(lambda stop: isinstance(stop, Breakpoint) and isinstance(stop.where, int))
        if numbers:
            self.stop_list.remove(numbers)
            self.warn("the expression is compiled again for this link type, so breakpoints on instructions are cleared")

    def set_link(self, link: int | None) -> None:
        self.settings.link = link
        self.restart()
        if self.capture and link not in (None, self.capture.link):
            self.warn(f"{self.capture.name} stays {describe_link(self.capture.link)}; this is for the next `load hex`")

    def set_capabilities(self, capabilities: frozenset[str]) -> None:
        """A profile is compiled again, so breakpoints move as on a reload."""
        from bpfdbg.debugger.reloading import stop_mover

        old = self.code if self.source and self.stop_list.entries else None
        self.settings.capabilities = capabilities
        self.restart()
        if self.source and (error := self.refusal):
            self.warn(str(error))
        elif self.source and old and list(old.listing()) != list(self.code.listing()):
            self.stop_list.move(stop_mover(old, self.code, self.source, self.warn))

    def close(self) -> None:
        if self.capture:
            self.capture.close()

    # Moving

    def select(self, number: int) -> Packet:
        packet = self.scanner.existing_packet(self.loaded_capture(), number)
        if self._timeline:
            self._timeline.position = Position(number)
        else:
            self._packet = number
        return packet

    def run(self, limit: int | None = None) -> Ran:
        ran = self.timeline.run(self.stop_list, limit)
        self.outcomes.record(passes=ran.tally.passes, fails=ran.tally.fails)
        if ran.tally.cut and ran.halt is None and (warning := self.filter.cut_warning(ran.tally.cut)):
            self.warn(warning)
        return ran

    def select_frame(self, number: int) -> None:
        self.timeline.position = self.position._replace(frame=number)
