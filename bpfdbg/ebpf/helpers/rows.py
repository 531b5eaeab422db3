"""What a helper's row says. The interpreter calls the helper, and the verifier checks the call, from the same row."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, TypeVar

from bpfdbg.ebpf.helpers.names import NAMES, offered_to
from bpfdbg.ebpf.instructions import Instruction


class Takes(Enum):
    NUMBER = auto()  # anything that has been written
    CONTEXT = auto()
    MAP = auto()
    KEY = auto()  # points to a key of the map argument
    VALUE = auto()  # points to a value for it
    VALUE_ROOM = auto()  # points to room for one of its values
    READABLE = auto()  # points to as many bytes as the next argument says, unless it has a `size` of its own
    WRITABLE = auto()  # likewise
    SIZE = auto()  # of the argument before it
    CONSTANT = auto()  # a number that the verifier must know exactly
    TEXT = auto()  # points to a string in read-only globals
    CALLBACK = auto()
    STACK = auto()  # points into the stack, and is handed on to the callback
    RESERVATION = auto()  # what ringbuf_reserve gave, unmoved
    SOCKET = auto()
    LOCK = auto()  # points to the struct bpf_spin_lock in a map value


class Argument(NamedTuple):
    takes: Takes
    optional: bool = False
    """A pointer may be null; a size may be 0."""
    maps: frozenset[str] = frozenset()
    """The map types that it may be."""
    size: int = 0
    """The bytes that it points to, where that is fixed."""
    also_read: bool = False
    """Writable memory that the helper reads first."""
    bits: int = 64
    """How much of a number the helper looks at."""
    signed: bool = False


Number = Argument(Takes.NUMBER)
Word = Argument(Takes.NUMBER, bits=32)
Int = Argument(Takes.NUMBER, bits=32, signed=True)
Constant = Argument(Takes.CONSTANT)
Context = Argument(Takes.CONTEXT)
Key = Argument(Takes.KEY)
Value = Argument(Takes.VALUE)
ValueRoom = Argument(Takes.VALUE_ROOM)
Readable = Argument(Takes.READABLE)
ReadableOrNull = Argument(Takes.READABLE, optional=True)
Writable = Argument(Takes.WRITABLE)
WritableOrNull = Argument(Takes.WRITABLE, optional=True)
Changeable = Argument(Takes.WRITABLE, also_read=True)
Size = Argument(Takes.SIZE, bits=32)
SizeOrZero = Argument(Takes.SIZE, optional=True, bits=32)
Text = Argument(Takes.TEXT)
Callback = Argument(Takes.CALLBACK)
StackOrNull = Argument(Takes.STACK, optional=True)
Reservation = Argument(Takes.RESERVATION)
Socket = Argument(Takes.SOCKET)
Lock = Argument(Takes.LOCK)


def map_of(*types: str) -> Argument:
    return Argument(Takes.MAP, maps=frozenset(types))


class Gives(Enum):
    NUMBER = auto()
    NOTHING = auto()  # r0 is left unreadable
    VALUE_OR_NULL = auto()  # in a map of maps, the value is a map
    RESERVATION_OR_NULL = auto()  # of as many bytes as its constant argument says
    SOCKET_OR_NULL = auto()  # a struct bpf_sock
    COMMON_SOCKET_OR_NULL = auto()  # one of which only the addresses, ports, family and state can be read


class Helper(NamedTuple):
    number: int
    name: str
    arguments: tuple[Argument, ...]
    offered: tuple[str, ...]
    """The program types that have it."""
    gives: Gives = Gives.NUMBER
    moves_packet: bool = False
    """Pointers into the packet are stale afterwards."""
    takes_packet: bool = False
    """Its pointer arguments may point into the packet."""
    changes_map: bool = False
    acquires: bool = False
    """What it gives must be released before the program ends."""
    releases: bool = False
    """It releases its first argument."""
    gpl_only: bool = False
    variadic: bool = False
    """Its body also gets the registers after its arguments, which need not have been written."""
    jumps: bool = False
    """It may go on somewhere other than the next instruction, so its body says where."""
    guesses: bool = False
    """No capture holds its answer, and its body asks the host. For any other, `set helper` replaces the body."""
    body: Callable[..., object] | None = None
    """None if it is not modelled."""


HELPERS: dict[int, Helper] = {}
_Body = TypeVar("_Body", bound=Callable[..., object])


def helper(number: int, *arguments: Argument, gives: Gives = Gives.NUMBER, **traits: bool) -> Callable[[_Body], _Body]:
    """Adds a row, which has no body unless this decorates one. `traits` are Helper's flags."""
    row = Helper(number, NAMES[number], arguments, offered_to(number), gives)
    HELPERS[number] = row._replace(**traits)  # type: ignore[arg-type]

    def with_body(body: _Body) -> _Body:
        HELPERS[number] = HELPERS[number]._replace(body=body)
        return body

    return with_body


def row_called_by(instruction: Instruction) -> Helper | None:
    """None unless it calls a helper that has a row."""
    return HELPERS.get(instruction.immediate) if instruction.calls_helper else None
