"""The answers of `maps`, `map` and `events`."""

import ipaddress
import itertools
from collections.abc import Iterable, Iterator

from bpfdbg.ebpf.debugging.aftermath import event_text
from bpfdbg.ebpf.engine.outcome import Event
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.creating import UnusableMap
from bpfdbg.ebpf.maps.dumps import MAX_DUMPED_CELLS
from bpfdbg.ebpf.maps.kinds import Structure
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.values import decoded
from bpfdbg.errors import BpfdbgError
from bpfdbg.render.folding import folded_rows
from bpfdbg.text.styled import Answer, Line, counted, plain

_WHOLLY_LISTED = 16
"""Of a longer array, the entries that are all zeros are left out of the text."""
_MOST_PRINTED = 16


def overview(world: World) -> Answer:
    tables = list(world.maps.values())
    rows = [(table.name, table.spec.type, _shape(table), _fullness(table)) for table in tables]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines: list[Line] = []
    for name, kind, shape, fullness in rows:
        rest = f"  {kind:<{widths[1]}}  {shape:<{widths[2]}}  "
        lines.append([("label", f"{name:<{widths[0]}}"), ("", rest), ("dim", fullness)])
    listed = [
        {
            "name": table.name,
            "type": table.spec.type,
            "key_size": table.key_size,
            "value_size": table.value_size,
            "max_entries": table.spec.max_entries,
        }
        for table in tables
    ]
    return Answer(lines or ["the program has no maps"], {"maps": listed})


def _shape(table: Map) -> str:
    if table.type.structure is Structure.EVENTS:
        return ""
    if table.spec.contents is not None:
        return "read-only globals" if table.spec.read_only else "globals"
    value = table.spec.value_type or counted(table.value_size, "byte")
    return f"{table.spec.key_type or counted(table.key_size, 'byte')} -> {value}" if table.key_size else f"{value}"


def _fullness(table: Map) -> str:
    if isinstance(table, UnusableMap):
        return "cannot be used"
    if table.type.structure is Structure.EVENTS:
        return "see `events`"
    if table.type.structure is Structure.ARRAY:
        return counted(table.spec.max_entries, "entry", "entries")
    return f"{len(table):,} of {table.spec.max_entries:,}"


def _with_entries(world: World, name: str) -> Map:
    table = world.map(name)
    if isinstance(table, UnusableMap):
        raise table.error()
    if table.type.structure is Structure.EVENTS:
        raise BpfdbgError(f"map {name} has no entries", remedy="`events` shows what the program sends to it")
    return table


def entries(world: World, name: str) -> Answer:
    table = _with_entries(world, name)
    is_huge_array = table.type.structure is Structure.ARRAY and table.spec.max_entries > MAX_DUMPED_CELLS
    pairs = table.stored() if is_huge_array else table.entries()
    fields: dict[str, object] = {"entries": ({"key": key.hex(), "value": value.hex()} for key, value in pairs)}
    if is_huge_array:
        fields["omits_unwritten"] = True
    return Answer(folded_rows(_entry_lines(world, table, with_addresses=True)), fields, is_listing=True)


def on_one_line(world: World, name: str) -> str:
    """The first entries, for `print`."""
    lines = _entry_lines(world, _with_entries(world, name))
    texts = [plain(line) for line in itertools.islice(lines, _MOST_PRINTED + 1)]
    if len(texts) > _MOST_PRINTED:
        texts[-1] = f"... `map {name}` lists them all"
    return "; ".join(texts)


def key_text(table: Map, key: bytes) -> str:
    return decoded(key, table.spec.key_type).text()


def value_text(world: World, table: Map, value: bytes) -> str:
    target = world.named_by(table, value)
    return target.name if target else decoded(value, table.spec.value_type).text()


def _as_address(key: bytes, text: str) -> str:
    """An IPv4 address is often kept in a plain __u32. Few other keys are so large."""
    is_large_word = len(key) == 4 and text.isdigit() and key[-1] != 0 and key[0] != 0
    return f"  (key as an address: {ipaddress.IPv4Address(key)})" if is_large_word else ""


def _entry_lines(world: World, table: Map, with_addresses: bool = False) -> Iterator[Line]:
    hides_zeros = table.type.structure is Structure.ARRAY and table.spec.max_entries > _WHOLLY_LISTED
    shown = 0
    for key, value in table.stored() if hides_zeros else table.entries():
        if any(value) or not hides_zeros:
            shown += 1
            text = key_text(table, key) if key else ""
            opening = [("label", text), ("dim", " -> ")] if key else []
            remark = _as_address(key, text) if with_addresses else ""
            yield [*opening, ("", value_text(world, table, value)), ("dim", remark)]
    if hides_zeros and shown < table.spec.max_entries:
        yield [("dim", f"{counted(table.spec.max_entries - shown, 'entry is', 'entries are')} all zeros")]
    elif not shown:
        yield f"{table.name} is empty"


def events(numbered: Iterable[tuple[int, Event]]) -> Answer:
    """Each comes with its packet's number."""

    def lines() -> Iterator[Line]:
        is_first = True
        for number, event in numbered:
            is_first = False
            yield [("", f"{number:5}  "), ("label", event.source), ("", f"  {event_text(event)}")]
        if is_first:
            yield "no events so far"

    listed = (
        {"packet": number, "source": event.source, "data": event.data.hex(), "text": event.text}
        for number, event in numbered
    )
    return Answer(folded_rows(lines()), {"events": listed}, is_listing=True)
