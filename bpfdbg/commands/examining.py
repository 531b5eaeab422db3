"""Commands that show the machine at the position as gdb would: its registers, and its memory."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from bpfdbg.commands.arguments import EXPRESSION
from bpfdbg.commands.registry import CommandArgument, Group, command
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError, quoted, suggestion
from bpfdbg.machine.stops import Halt
from bpfdbg.text.styled import Answer, Line, counted, text_answer
from bpfdbg.text.tree import UndefinedValueError

if TYPE_CHECKING:
    from bpfdbg.render.values import MemoryFormat

_LONGEST_STRING = 200
_EXTENSION_OFFSETS = range(0xFFFFF000, 1 << 32)
"""From SKF_AD_OFF on, a load gives a value of the kernel's and reads no bytes."""
_ACROSS = {1: 8, 2: 8, 4: 4, 8: 2}
"""How many units of each size make a row."""


def _register_names(debugger: Debugger) -> dict[str, str]:
    return dict.fromkeys([*debugger.variables, "pc"], "a register")


@command("info registers", Group.STATE, CommandArgument("REGISTER...", words=_register_names, takes_rest=True).optional)
def registers(debugger: Debugger, wanted: str | None) -> Answer:
    """Show the registers, or some of them."""
    moment = debugger.moment()
    known = {name.lower(): name for name in _register_names(debugger)}
    values: dict[str, int | None] = {}
    for word in wanted.split() if wanted else known:
        name = known.get(word.lstrip("$%").lower())
        if name is None:
            remedy = suggestion(word, known.values()) or "`info registers` lists them"
            raise BpfdbgError(f"no register is called {quoted(word)}", remedy=remedy)
        try:
            values[name] = moment.variable(name)
        except UndefinedValueError:
            values[name] = None
    lines: list[Line] = []
    for name, value in values.items():
        shown = [("dim", "<no value>")] if value is None else [("number", f"{value:<#20x}"), ("", f"{value}")]
        lines.append([("register", f"{name:<7}"), *shown])
    return Answer(lines, {"registers": values})


def _format(debugger: Debugger, text: str) -> "MemoryFormat":
    from bpfdbg.render.values import memory_format

    return memory_format(text)


@command(
    "x",
    Group.STATE,
    CommandArgument("/NFU", _format, claims=lambda word: word.startswith("/")).optional,
    EXPRESSION,
    example="x/4xb 12",
)
def examine(debugger: Debugger, format: "MemoryFormat | None", text: str) -> Answer:
    """Examine packet bytes, or what a pointer points to.

    It shows N units of b, h, w or g (1, 2, 4 or 8 bytes) in a format F of `print`, or as strings (s) or instructions
    (i); left out, they are 1, x and w. A plain number is an offset into the packet, which is read in network order.
    Through an eBPF pointer, as in `x/2xg r10 - 16`, units are little-endian, as the program loads them.
    """
    from bpfdbg.debugger import evaluating, expressions
    from bpfdbg.render.values import MemoryFormat

    format = format or MemoryFormat()
    node = expressions.parse(debugger, text)
    address = evaluating.value_here(debugger, node) % (1 << node.type.bits)
    if format.letter == "i":
        return _instructions(debugger, address, format.units)
    memory = _Memory(debugger.timeline.here(), address)
    if format.letter == "s":
        return _strings(memory, format.units)
    return _numbers(debugger, memory, format)


class _Memory:
    """The bytes from an address on."""

    def __init__(self, halt: Halt, address: int) -> None:
        self._trace = halt.trace
        self._step = halt.step
        self.address = address
        self.is_packet = not halt.trace.is_pointer(address, halt.step)
        if self.is_packet and address in _EXTENSION_OFFSETS:
            raise BpfdbgError(f"no bytes are at {address:#x}", remedy="`print [k:4]` reads an extension")

    def __iter__(self) -> Iterator[int]:
        """As far as they go. Raises if there is none."""
        read = self._trace.packet_bytes if self.is_packet else self._trace.memory
        for address in itertools.count(self.address):
            try:
                yield read(address, 1, self._step)
            except UndefinedValueError:
                if address == self.address:
                    raise
                return

    def label(self, distance: int) -> str:
        address = self.address + distance
        return f"{address:4}:" if self.is_packet else f"{address:#x}:"


def _numbers(debugger: Debugger, memory: _Memory, format: "MemoryFormat") -> Answer:
    from bpfdbg.render.values import formatted

    units, letter, size = format
    data = bytes(itertools.islice(memory, units * size))
    if len(data) < units * size:
        shortage = f"there is room for only {counted(len(data), 'byte')} there"
        if len(data) < size:
            raise BpfdbgError(shortage, remedy=f"x/{len(data)}xb shows what there is")
        debugger.warn(shortage)
    pieces = [data[start : start + size] for start in range(0, len(data) - size + 1, size)]
    values = [int.from_bytes(piece, "big" if memory.is_packet else "little") for piece in pieces]
    cells = [formatted(value, 8 * size, letter, padded=True) for value in values]
    cell_width = max(map(len, cells))
    across = max(4 // size, 1) if letter in "tc" else _ACROSS[size]
    lines: list[Line] = []
    for start in range(0, len(cells), across):
        row = "".join(f" {cell:>{cell_width}}" for cell in cells[start : start + across])
        lines.append([("dim", memory.label(start * size)), ("number", row)])
    return text_answer(lines, address=memory.address, values=values)


def _strings(memory: _Memory, count: int) -> Answer:
    from bpfdbg.render.values import quoted_bytes

    rest = bytes(itertools.islice(memory, count * (_LONGEST_STRING + 1)))
    lines: list[Line] = []
    distance = 0
    while distance < len(rest) and len(lines) < count:
        text, ending, _ = rest[distance : distance + _LONGEST_STRING].partition(b"\0")
        lines.append(
            [("dim", memory.label(distance)), ("", f" {quoted_bytes(text)}"), ("dim", "" if ending else "...")]
        )
        distance += len(text) + len(ending)
    return text_answer(lines, address=memory.address)


def _instructions(debugger: Debugger, first: int, count: int) -> Answer:
    code = debugger.code
    code.find(str(first))  # refuses what is no instruction
    start = code.pcs.index(first)
    lines: list[Line] = []
    for pc in code.pcs[start : start + count]:
        lines.append([("current", "=> " if pc == debugger.pc else "   "), (code.style, code.listed(pc))])
    return text_answer(lines, address=first)
