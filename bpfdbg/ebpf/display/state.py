"""The registers and the stack of a context view."""

import itertools
import math
import re
from collections.abc import Iterator

from bpfdbg.ebpf.debugging.lines import frames_at
from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.engine.effects import Access, Area
from bpfdbg.ebpf.explaining import narration, origins
from bpfdbg.ebpf.explaining.provenance import BitProvenance
from bpfdbg.ebpf.instructions import FRAME_POINTER, STACK_SIZE
from bpfdbg.ebpf.values import Value
from bpfdbg.errors import BpfdbgError
from bpfdbg.text.styled import Fragment, Line, fitted, plain

_SLOT = 8
_LONGEST_VALUE = 120


def registers(provenance: BitProvenance, step: int, columns: int, most: int) -> list[Line]:
    """Those that hold something. One to a line while they fit in `most` lines, and otherwise two or three."""
    values = provenance.trace.recording[step].registers
    live = [register for register in range(FRAME_POINTER) if values[register] is not None]
    if len(live) <= most:
        return [_register(provenance, step, register, in_full=True) for register in live]
    across = math.ceil(len(live) / most)
    height = math.ceil(len(live) / across)
    cells = [_register(provenance, step, register, in_full=False) for register in live]
    piles = [cells[start : start + height] for start in range(0, len(cells), height)]
    widths = _shared([max(len(plain(each)) for each in pile) + 2 for pile in piles], columns)
    lines: list[Line] = []
    for row in itertools.zip_longest(*piles):
        line: list[Fragment] = []
        *padded, last = filter(None, row)
        for each, width in zip(padded, widths, strict=False):
            line += [*fitted(each, width - 1, pad=True), ("", " ")]
        lines.append([*line, *last])
    return lines


def _register(provenance: BitProvenance, step: int, register: int, in_full: bool) -> list[Fragment]:
    """In full, a number is also given in hex. A pointer never is, as its address is only the interpreter's choice."""
    trace = provenance.trace
    value = trace.recording[step].registers[register] or 0
    meaning = narration.meaning(provenance, register, step)
    is_changed = step > 0 and trace.has_changed(f"r{register}", step)
    opening = [("changed", "*" if is_changed else " "), ("register", f"r{register} ")]
    number_style = "changed" if is_changed else "number"
    usual = origins.number(value)
    if in_full and not provenance.pointer(register, step):
        adds_nothing = usual.startswith("0x") or value < 10
        return [*opening, (number_style, f"{value:<#18x} "), ("", meaning or ("" if adds_nothing else usual))]
    if meaning:
        return [*opening, ("changed" if is_changed else "", meaning.removesuffix(", in network order"))]
    return [*opening, (number_style, usual)]


def _shared(wanted: list[int], columns: int) -> list[int]:
    """Widths that fit: the widest give way first."""
    widths = wanted.copy()
    while sum(widths) > columns:
        widths[widths.index(max(widths))] -= 1
    return [width + (columns - sum(widths)) // len(widths) for width in widths]


def stack(provenance: BitProvenance, step: int, most: int) -> list[Line]:
    """The slots in use of the running function. If they are too many, those around what was last touched."""
    trace = provenance.trace
    top = trace.recording[step].registers[FRAME_POINTER] or 0
    content = trace.recording.read(step, top - STACK_SIZE, STACK_SIZE) or bytes(STACK_SIZE)
    written = provenance.stack(step)
    used = {offset for offset in range(-STACK_SIZE, 0) if offset in written or content[offset]}
    slots = sorted({offset - offset % _SLOT for offset in used})
    changed = _touched(trace, step - 1, only_writes=True) if step else set()
    recent = _touched(trace, step) or changed or set(list(written)[-1:])
    focus = next((index for index, slot in enumerate(slots) if slot + _SLOT > min(recent, default=0)), 0)
    start = max(0, min(focus - (most - 1) // 2, len(slots) - most))
    variables = sorted(_variables(trace, step, top), key=lambda each: each[0].start)
    lines: list[Line] = []
    for slot in slots[start : start + most]:
        offsets = range(slot, slot + _SLOT)
        line: list[Fragment] = [("changed", "*" if changed.intersection(offsets) else " "), ("dim", f"{slot:<4}")]
        for offset in offsets:
            style = "changed" if offset in changed else "" if content[offset] else "dim"
            line.append((style, f" {content[offset]:02x}" if offset in used else " .."))
        named = [
            f"{name} = {value.text(_LONGEST_VALUE)}" if place.start >= slot else f"{name}+{slot - place.start}"
            for place, name, value in variables
            if place.start < offsets.stop and slot < place.stop
        ]
        number = int.from_bytes(bytes(content[offset] for offset in offsets), "little")
        remark = ", ".join(named) or provenance.names.pointer(step, number) or _contents(provenance, written, slot)
        lines.append([*line, ("", remark and f"  {remark}")])
    return lines


def _touched(trace: EbpfTrace, step: int, only_writes: bool = False) -> set[int]:
    now = trace.recording[step]
    offsets: set[int] = set()
    for effect in now.effects:
        if not isinstance(effect, Access) or (only_writes and effect.new is None):
            continue
        if effect.place.area is Area.STACK and effect.place.frame == len(now.callers):
            offsets.update(range(effect.place.offset, effect.place.offset + effect.size))
    return offsets


def _variables(trace: EbpfTrace, step: int, top: int) -> Iterator[tuple[range, str, Value]]:
    """Those that live on the stack, each with the offsets of its bytes."""
    debug = trace.program.debug
    if debug is None:
        return
    pc = trace.pc(step)
    machine = trace.machine(step)
    for level in range(len(frames_at(trace.program, pc))):
        for variable in debug.variables(pc, level):
            try:
                value = variable.value(machine)
            except BpfdbgError:  # the compiler dropped it
                continue
            if value.address is not None and -STACK_SIZE <= value.address - top < 0:
                start = value.address - top
                yield range(start, start + value.type.size), variable.name, value


def _contents(provenance: BitProvenance, written: dict[int, origins.Origin], slot: int) -> str:
    """The names of what was stored in it."""
    names = []
    for offset in range(slot, slot + _SLOT):
        byte = written.get(offset, ())
        for root in origins.roots(byte):
            is_packet = root.nature is origins.Nature.PACKET
            names.append(re.split(r"[\[ ]", provenance.term(byte).name)[0] if is_packet else root.name)
    return ", ".join(name for name in dict.fromkeys(names) if name not in ("", origins.COMPUTED))
