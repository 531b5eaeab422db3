"""What a machine gives the debugger.

A world or a trace is only ever handed back to the machine that made it, so such parameters are typed Any.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

from bpfdbg import files
from bpfdbg.capture.attach import AttachPoint
from bpfdbg.capture.packet import Interface, Packet
from bpfdbg.capture.views import Unseen, View
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.environment import Environment
from bpfdbg.machine.outcomes import Checked, Explanation, Judged, Shown, Tally
from bpfdbg.machine.places import ActiveCall, Outline, SourceLine, Spot, Where
from bpfdbg.machine.setup import Setup
from bpfdbg.text.styled import Answer, Highlighter, Line, Screen
from bpfdbg.text.tree import Constant, Type, Variable

if TYPE_CHECKING:
    from bpfdbg.machine.native.packet_run import PacketRun
    from bpfdbg.machine.profile import Profiles
    from bpfdbg.machine.stops import Halt, Moment, Stop
    from bpfdbg.text.c.tokens import TokenStream


class Code(Protocol):
    """A program as something to list, draw and find places in."""

    form: str
    """What it was read from, in words."""
    size: int
    labels: Mapping[str, int]
    style: Highlighter
    """What colours its instructions."""

    @property
    def pcs(self) -> Sequence[int]:
        """Where its instructions start."""

    @property
    def has_lines(self) -> bool:
        """Whether `line` gives any."""

    def name_of(self, pc: int) -> str:
        """The index as people write it."""

    def label_at(self, pc: int) -> str: ...

    def text(self, pc: int) -> str: ...

    def line(self, pc: int) -> SourceLine | None:
        """Given only where a source line may have several instructions, so that stepping by line is another thing."""

    def line_near(self, pc: int, level: int) -> SourceLine | None:
        """The line to show for the instruction, even if it has none of its own. See Halt for `level`."""

    def source_text(self, file: str) -> Mapping[int, str]:
        """The lines of a file that a SourceLine names, as far as they are known."""

    def remark(self, pc: int) -> str:
        """What the source or the machine has to say of the instruction."""

    def listed(self, pc: int) -> str:
        """The instruction's line in the listing, without its remark."""

    def listing(self, only: Where | None = None, notes: Mapping[int, str] | None = None) -> Iterator[Line]:
        """Each note goes at the end of its instruction's line."""

    def successors(self, pc: int) -> tuple[int, ...]:
        """(true, false) for a branch, and nothing after the end of a program or a function."""

    def constant_result(self, pc: int) -> int | None:
        """What the instruction returns, if that is known from it alone."""

    def outline(self) -> Outline: ...

    def places(self) -> Mapping[str, int]:
        """The names that `find` takes, as far as they are quick to list."""

    def find(self, where: str) -> Where:
        """The place that the user means. Raises if there is none."""

    def essence(self, pc: int) -> tuple[int, Hashable]:
        """The instruction's class, and what else stays the same when others are added or removed."""


class AnyWorld(Protocol):
    """What outlives a packet."""

    @property
    def is_empty(self) -> bool:
        """No packet can affect another, so none need be run to get to the next."""

    @property
    def own_bytes(self) -> int:
        """How much of it no copy shares."""

    def pages(self) -> Iterable[bytearray]:
        """The memory that it holds, shared or not."""

    def fork(self) -> Self:
        """An independent copy."""


class Trace(Protocol):
    """One packet's history. A step is the state just before an instruction runs, and counts from 0."""

    @property
    def view(self) -> View: ...

    @property
    def error(self) -> BpfdbgError | None:
        """What kept the last step from running. If there is one, asking how the packet ended raises it."""

    @property
    def result(self) -> int | None: ...

    @property
    def passed(self) -> bool: ...

    @property
    def fault_text(self) -> str | None:
        """If the run ended in a fault, that was at the last step."""

    @property
    def is_cut(self) -> bool:
        """It ended for want of bytes that were on the wire but were not captured."""

    @property
    def last(self) -> int: ...

    def path(self) -> Iterable[int]:
        """The pc of every step."""

    def pc(self, step: int) -> int: ...

    def depth(self, step: int) -> int:
        """How many calls have not returned. Inlined ones do not count."""

    def state(self, step: int, level: int = 0) -> Mapping[str, object]:
        """The registers and the place, as JSON gives them. See Halt for `level`."""

    def active_calls(self, step: int) -> Sequence[ActiveCall]:
        """Innermost first."""

    def variable(self, name: str, step: int, frame: int = 0) -> int:
        """As that one of the active calls sees it."""

    def packet_bytes(self, offset: int, size: int, step: int) -> int:
        """As the program would read them. Raises UndefinedValueError if they are not there."""

    def frame(self, step: int) -> bytes:
        """`View.frame`, as the program has changed it by then."""

    def is_pointer(self, value: int, step: int) -> bool: ...

    def memory(self, address: int, size: int, step: int) -> int:
        """What a load through that pointer would give. Raises UndefinedValueError if it would fail."""

    def has_changed(self, name: str, step: int, key: bytes | None = None) -> bool:
        """Whether the step before this one changed what is watched under that name, or with a key, that entry of it."""

    def span(self, step: int) -> range | None:
        """The packet bytes that this step reads, or fails to read, counted from byte 0."""

    def world_at(self, step: int) -> AnyWorld: ...

    def next_line(self, step: int | None, level: int, forwards: bool) -> tuple[int, int] | None:
        """The step and level at which the next or previous source line begins, if one does in this packet.

        Without a step, it is the packet's first or last line.
        """


class Emitter(Hashable, Protocol):
    """A program as the native engine compiles it. Equal ones emit the same code."""

    @property
    def size(self) -> int:
        """Every pc is below this."""

    @property
    def guesses(self) -> Iterable[str]:
        """What its code may take for granted once the user has been warned, by their names in the Environment."""

    @property
    def has_effects(self) -> bool:
        """Whether its code works on the memory that the filter lends, so that no packet may run twice."""

    def emit(self, run: "PacketRun") -> None:
        """Code for one packet. Only this may import llvmlite."""


class Obstacle(NamedTuple):
    what: str
    """It is followed by "needs the interpreter"."""


class Filter(Protocol):
    """Code at an attach point, under settings. Running a packet changes the world that it is given."""

    attach: AttachPoint
    environment: Environment

    @property
    def dialect_name(self) -> str: ...

    def code(self, interface: Interface) -> Code:
        """The program for packets from there; only a tcpdump expression makes that vary."""

    def validate(self, interface: Interface) -> None:
        """Raises if loading it should be an error."""

    def runnable(self, interface: Interface) -> Code:
        """The code as it runs. Raises if it cannot."""

    def first_world(self) -> AnyWorld: ...

    def trace(self, packet: Packet, world: Any) -> Trace | Unseen: ...

    def already_judged(self, packets: list[Packet], results: Sequence[int], passed: bool) -> Iterator[Judged]:
        """Packets that compiled code has run, and left as they were."""

    def judge(self, packet: Packet, world: Any) -> Judged:
        """Quicker than a trace, since it records no history."""

    def tally(self, packets: list[Packet], world: Any) -> Tally: ...

    def cover(self, packets: list[Packet], world: Any, profiles: "Profiles") -> None: ...

    def emitter(self, interface: Interface) -> Emitter | Obstacle:
        """The program for packets from there, for the native engine; or what keeps them on the interpreter."""

    def lend(self, world: Any) -> AbstractContextManager[int]:
        """The address through which the emitter's code reaches the world. Nothing else may use that meanwhile."""

    def cut_warning(self, packets: int) -> str:
        """What to say when that many runs were cut; nothing if the real engine sees only the captured bytes too."""


class Narrator(Protocol):
    """Puts one trace into words and pictures."""

    code: Code

    def effect(self, step: int) -> str:
        """What the instruction at this step does."""

    def explanation(self) -> Explanation: ...

    def deciding_reason(self) -> str: ...

    def dump(self, halt: "Halt") -> Iterable[Line]:
        """A stop as scripts show it."""

    def context(self, halt: "Halt", stops: "Sequence[Stop]", screen: Screen) -> Iterable[Line]:
        """A stop on one screen."""


class SourceFile(NamedTuple):
    path: str
    part: str | None
    """What follows the colon in FILE:NAME."""
    content: bytes
    headers: tuple[tuple[str, bytes], ...] = ()
    """The path and content of each other file that was read for it."""

    @property
    def name(self) -> str:
        name = files.display_name(self.path)
        return f"{name}:{self.part}" if self.part else name


class Remark(NamedTuple):
    text: str
    repeats: bool = False
    """It is said with every command, and not just once."""


class Source(Protocol):
    """A loaded program, before any setting applies to it."""

    name: str
    machine: str
    file: SourceFile | None
    is_expression: bool
    """It is compiled anew for each interface, and only selects packets."""
    variables: Mapping[str, Type]
    """The registers, which expressions can read."""

    def attached(self, setup: Setup) -> Filter:
        """Chooses whatever the settings leave to `auto`."""

    def load_remarks(self, setup: Setup) -> Iterable[str]:
        """What the user should know as it is loaded."""

    def doubts(self, setup: Setup) -> Iterable[str]:
        """What seems wrong as things stand, but may be put right by the next load."""

    def run_remarks(self, setup: Setup) -> Iterable[Remark]:
        """What the user should know before it runs on the capture."""

    def as_one_line(self, setup: Setup) -> str:
        """A command that loads the same instructions."""

    def narrator(self, filter: Any, trace: Any) -> Narrator: ...

    def take_over_from(self, old: "Source") -> None:
        """Keeps what the user has set up in the program that this one is a new version of."""

    def watchable(self) -> Mapping[str, str]:
        """What `watch` takes by name, each with a line of help."""

    def watched_key(self, name: str, text: str) -> tuple[bytes, str]:
        """The key of one entry of something watchable, and how that key is shown."""

    def symbol_names(self, spots: Sequence[Spot]) -> Mapping[str, str]:
        """The program's own variables that are in scope at any of those spots, each with its type."""

    def symbol(self, stream: "TokenStream", spots: Sequence[Spot]) -> Variable | Constant | None:
        """Reads a term that starts with one of them, or the size of one, if that comes next."""

    def show(self, name: str, world: Any, moment: "Moment | None") -> Shown:
        """The value of such a term. Between packets there is only the world."""

    def check(self, setup: Setup) -> Checked: ...

    def verify(self, setup: Setup, packets: "Packets") -> Answer:
        """Compares it with this machine's kernel."""


class Packets(Protocol):
    """Some packets of the capture, which run only as they are asked for."""

    def captured(self) -> Iterator[Packet]:
        """No program runs on them."""

    def traces(self) -> Iterator[tuple[Packet, Any]]:
        """Each with its Trace, or with why it is Unseen."""
