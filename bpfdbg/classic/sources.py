"""Where a classic program comes from: text, a file, or a tcpdump expression, compiled for each interface."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from bpfdbg import files
from bpfdbg.capture.attach import AttachPoint
from bpfdbg.capture.packet import ETHERNET, LOOP, NULL, SLL, SLL2, Interface, describe_link
from bpfdbg.capture.pcap import max_captured
from bpfdbg.capture.vantage import Level
from bpfdbg.capture.views import from_link_header
from bpfdbg.classic import choosing, remarks
from bpfdbg.classic.display.narrator import ClassicNarrator
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.engine.interpreter import REGISTERS
from bpfdbg.classic.engine.trace import ClassicTrace
from bpfdbg.classic.forms.foreign import profile_in
from bpfdbg.classic.forms.reading import read_program
from bpfdbg.classic.forms.writing import bytecode
from bpfdbg.classic.isa.dialects import Dialect
from bpfdbg.classic.isa.program import Program
from bpfdbg.errors import BpfdbgError, MissingExtraError, Warn, quoted
from bpfdbg.machine.outcomes import Checked, Explanation, Shown
from bpfdbg.machine.protocols import Packets, Remark, Source, SourceFile
from bpfdbg.machine.setup import Setup
from bpfdbg.seccomp import Architecture
from bpfdbg.text.styled import Answer
from bpfdbg.text.tree import UNSIGNED, Type

if TYPE_CHECKING:
    from bpfdbg.classic.expressions.trials import TrialCompiler
    from bpfdbg.classic.profiles.reading import ContainerProfile

_MOST_NAMES = 10


class ClassicSource(ABC):
    """What the kinds have in common."""

    machine = "classic"
    name: str
    file: SourceFile | None = None
    is_expression = False
    is_profile = False
    variables: Mapping[str, Type] = dict.fromkeys(REGISTERS, UNSIGNED)
    expression: str | None = None
    written: Program | None = None
    """The program, unless it is yet to be compiled."""

    @abstractmethod
    def program_for(self, setup: Setup, link: int, interface: Interface | None) -> Program: ...

    def current_program(self, setup: Setup) -> Program:
        return self.written or self.program_for(setup, setup.interface.link, setup.interface)

    def program_for_calls(self, setup: Setup, architecture: Architecture | None) -> Program:
        """As a seccomp filter, where the calls are of that architecture."""
        return self.current_program(setup)

    def policy_notes(self, setup: Setup, architecture: Architecture) -> Iterator[str]:
        """What `policy` should add about where the program came from."""
        return iter(())

    def attached(self, setup: Setup) -> ClassicFilter:
        dialect = choosing.dialect_for(setup, self.expression)
        return self.attached_as(setup, dialect, choosing.attach_point_for(setup, dialect, self.written))

    def attached_as(self, setup: Setup, dialect: Dialect, attach: AttachPoint) -> ClassicFilter:
        return ClassicFilter(functools.partial(self.program_for, setup), dialect, attach, setup.environment)

    def load_remarks(self, setup: Setup) -> Iterator[str]:
        return remarks.on_attaching(setup, self.attached(setup).attach)

    def doubts(self, setup: Setup) -> Iterator[str]:
        return remarks.on_likeness_to_seccomp(setup, self.attached(setup).dialect, self.current_program(setup))

    def run_remarks(self, setup: Setup) -> Iterator[Remark]:
        return remarks.on_running(setup, self.attached(setup), self.expression)

    def as_one_line(self, setup: Setup) -> str:
        return f"load bpf {bytecode(self.current_program(setup))}".strip()

    def narrator(self, filter: ClassicFilter, trace: ClassicTrace) -> ClassicNarrator:
        return ClassicNarrator(filter, trace)

    def take_over_from(self, old: Source) -> None:  # noqa: B027
        """Nothing is set up in a classic program."""

    def watchable(self) -> Mapping[str, str]:
        return dict.fromkeys(REGISTERS, "a register")

    def watched_key(self, name: str, text: str) -> tuple[bytes, str]:
        raise BpfdbgError("a classic program has no maps")

    def symbol_names(self, spots: object) -> Mapping[str, str]:
        return {}

    def symbol(self, stream: object, spots: object) -> None:
        return None

    def show(self, name: str, world: object, moment: object) -> Shown:
        raise BpfdbgError(f"a classic program has no variable {name}")

    def check(self, setup: Setup) -> Checked:
        from bpfdbg.classic import reasoning

        return reasoning.check(self, setup)

    def verify(self, setup: Setup, packets: Packets) -> Answer:
        from bpfdbg.classic import reasoning

        return reasoning.verify(self, setup, packets)


class Written(ClassicSource):
    """A program that is the same for every packet."""

    def __init__(self, program: Program, file: SourceFile | None = None) -> None:
        self.written = self._program = program
        self.file = file
        self.name = file.name if file else "inline text"

    def program_for(self, setup: Setup, link: int, interface: Interface | None) -> Program:
        return self._program


class Handle(NamedTuple):
    """What libpcap asks of a capture when it compiles for it."""

    link: int
    snaplen: int
    order: str
    is_live: bool
    """The program is for a Linux socket."""


class TcpdumpExpression(ClassicSource):
    is_expression = True

    def __init__(self, text: str, optimise: bool) -> None:
        self.expression = self.text = text
        self.optimise = optimise
        self.name = quoted(text, 200)
        self._programs: dict[Handle, Program] = {}

    @classmethod
    def typed(cls, text: str) -> "TcpdumpExpression":
        """A leading -O turns the optimiser off, as tcpdump's does."""
        flag, _, rest = text.strip().partition(" ")
        return cls(rest.strip(), False) if flag == "-O" else cls(text.strip(), True)

    def load_remarks(self, setup: Setup) -> Iterator[str]:
        if setup.capture is None:
            setup.warn(f"no capture is loaded, so the expression is compiled for {describe_link(setup.interface.link)}")
        return super().load_remarks(setup)

    def program_for(self, setup: Setup, link: int, interface: Interface | None) -> Program:
        handle = _handle(setup, link, interface)
        if handle not in self._programs:
            self._programs[handle] = self._compiled(handle, setup.warn)
        return self._programs[handle]

    def narrator(self, filter: ClassicFilter, trace: ClassicTrace) -> ClassicNarrator:
        return ClassicNarrator(filter, trace, functools.partial(self._explanation, filter, trace))

    def _explanation(self, filter: ClassicFilter, trace: ClassicTrace) -> Explanation:
        from bpfdbg.classic.expressions.explaining import explain
        from bpfdbg.classic.expressions.trials import PacketTrials

        program = filter.program(trace.view.packet.link, trace.view.packet.interface)
        handle = next(handle for handle, compiled in self._programs.items() if compiled is program)
        return explain(PacketTrials(self._trial_compiler(handle), filter, trace), self.text)

    def _trial_compiler(self, handle: Handle) -> "TrialCompiler":
        from bpfdbg.classic.expressions.trials import TrialCompiler

        for_a_file = functools.partial(_compile, handle._replace(is_live=False))
        return TrialCompiler(for_a_file, self.optimise, functools.partial(_compile, handle) if handle.is_live else None)

    def _compiled(self, handle: Handle, warn: Warn) -> Program:
        from bpfdbg.classic.forms.libpcap import ExpressionError, host_names

        if names := host_names(self.text)[:_MOST_NAMES]:
            warn(f"libpcap looks up {', '.join(names)}, which may ask DNS; the program has today's addresses")
        try:
            return _compile(handle, self.text, self.optimise)
        except MissingExtraError:
            raise
        except BpfdbgError as error:
            if isinstance(error, ExpressionError):
                from bpfdbg.classic.expressions.refusals import explain_refusal

                explain_refusal(error, self.text, self._trial_compiler(handle))
            error.message += f" (compiling for {describe_link(handle.link)})"
            raise


def _compile(handle: Handle, text: str, optimise: bool) -> Program:
    from bpfdbg.classic.forms.libpcap import compile_expression

    if handle.is_live and handle.link == ETHERNET:
        from bpfdbg.classic.forms import live

        if live.differs_live(text) and choosing.loops(text):
            raise BpfdbgError(
                "Linux refuses `protochain`, and libpcap then answers `vlan` and its like in a way of its own",
                remedy="`set attach file` runs it as `tcpdump -r` does",
            )
        if live.differs_live(text):
            return live.compile_live(text, handle.snaplen, optimise)
    return compile_expression(
        text,
        link=handle.link,
        snaplen=handle.snaplen,
        order="big" if handle.order == ">" else "little",
        optimise=optimise,
    )


def _handle(setup: Setup, link: int, interface: Interface | None) -> Handle:
    if interface is None:
        first = setup.first_interface
        interface = first if first.link == link else Interface(link, max_captured(link), order=first.order)
    socket = choosing.chosen_socket(setup) if setup.settings.dialect in ("auto", "linux") else None
    if socket and socket.vantage.level is Level.LINK:
        link = _own_link_type(setup, link)
    return Handle(link, interface.snaplen, interface.order, is_live=socket is not None)


def _own_link_type(setup: Setup, link: int) -> int:
    """A packet socket sees the device's own header, and never a cooked or a loopback one."""
    first = setup.capture.packet_if_come(1) if setup.capture and link in (SLL, SLL2) else None
    if first and first.link == link:
        return from_link_header(first).link
    return ETHERNET if link in (SLL, SLL2, NULL, LOOP) else link


def from_file(file: SourceFile, defines: Mapping[str, str], includes: Sequence[str], warn: Warn) -> ClassicSource:
    name = files.display_name(file.path)
    if profile := profile_in(file.content, name, warn):
        return _of_profile(profile, file, warn)
    headers: dict[str, bytes] = {}
    program = read_program(
        file.content, file=name, array=file.part, defines=defines, includes=includes, headers=headers, warn=warn
    )
    return Written(program, file._replace(headers=tuple(headers.items())))


def from_text(text: str, defines: Mapping[str, str], includes: Sequence[str], warn: Warn) -> ClassicSource:
    if profile := profile_in(text, "", warn):
        return _of_profile(profile, None, warn)
    return Written(read_program(text, defines=defines, includes=includes, warn=warn))


def _of_profile(profile: "ContainerProfile", file: SourceFile | None, warn: Warn) -> ClassicSource:
    from bpfdbg.classic.profiles.source import ProfileSource

    return ProfileSource(profile, file, warn)


EMPTY = Written(Program(()))
