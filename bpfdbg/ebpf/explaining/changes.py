"""What a program wrote, by field or by member, with the old value and the new."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from bpfdbg.capture.dissect import Dissection, Field, Layer, dissect
from bpfdbg.capture.dissect.fields import lowest_bit
from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.engine.effects import Access, Area, Resize
from bpfdbg.ebpf.explaining.naming import PlaceNames
from bpfdbg.text.styled import counted

_LONGEST_NUMBER = 16
_SHOWN_BYTES = 8
_MOST_LISTED = 6
_TELLING = ("src", "dst", "proto", "nxt", "sport", "dport", "type", "id")
"""The fields that say the most about a new header."""

_Item = TypeVar("_Item")


class FieldChange(NamedTuple):
    name: str
    old: str
    new: str
    span: range = range(0)
    """For the packet, the bytes that hold it."""

    def __str__(self) -> str:
        return f"{self.name} from {self.old} to {self.new}"


def listed(items: Sequence[object]) -> str:
    texts = [str(item) for item in items[:_MOST_LISTED]]
    if len(items) > _MOST_LISTED:
        texts.append(f"{len(items) - _MOST_LISTED} more")
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def _hex(content: bytes) -> str:
    return "hex:" + content[:_SHOWN_BYTES].hex() + ("..." if len(content) > _SHOWN_BYTES else "")


def _value(field: Field, frame: bytes) -> int:
    return (int.from_bytes(frame[field.offset : field.end]) & field.mask) >> lowest_bit(field.mask)


def _is_number(field: Field, frame: bytes) -> bool:
    return field.value is not None and field.size <= _LONGEST_NUMBER and field.end <= len(frame)


def in_place(layout: Dissection, old: bytes, new: bytes, head: int) -> list[FieldChange]:
    """Between two frames of one length, in the packet's order. `head` of their bytes come before byte 0."""
    differing = {offset for offset, (one, other) in enumerate(zip(old, new, strict=True)) if one != other}
    changes = []
    unnamed = set(differing)
    for field in layout.fields:
        if _is_number(field, old) and not differing.isdisjoint(range(field.offset, field.end)):
            unnamed -= set(range(field.offset, field.end))
            before = _value(field, old)
            after = _value(field, new)
            if before != after:
                span = range(field.offset - head, field.end - head)
                changes.append(FieldChange(field.name, field.describe(before), field.describe(after), span))
    for run in stretches(sorted(unnamed)):
        name = layout.reading(run.start, len(run)).name
        if name.startswith("["):
            name = f"[{run.start - head}:{len(run)}]"
        span = range(run.start - head, run.stop - head)
        changes.append(FieldChange(name, _hex(old[run.start : run.stop]), _hex(new[run.start : run.stop]), span))
    return sorted(changes, key=lambda change: change.span.start)


def stretches(offsets: Sequence[int]) -> Iterator[range]:
    """Sorted offsets, as runs of neighbours."""
    for _, pairs in itertools.groupby(enumerate(offsets), lambda pair: pair[1] - pair[0]):
        run = [offset for _, offset in pairs]
        yield range(run[0], run[-1] + 1)


def written(trace: EbpfTrace, names: PlaceNames, step: int, access: Access) -> str:
    """One write to anything but the stack."""
    assert access.new is not None
    place = access.place
    if place.area is not Area.PACKET:
        cell = names.cell(place, access.size, in_full=True)
        if access.new == access.old:
            return f"leaves {cell.name} at {cell.text(access.old)}"
        return f"changes {FieldChange(cell.name, cell.text(access.old), cell.text(access.new))}"
    head = trace.view.head
    after = head + trace.recording.packet(step + 1)
    start = len(head) + place.offset
    if start < 0 or start + access.size > len(after):
        return f"writes {_hex(access.new)} at byte {place.offset}"
    old = after[:start] + access.old + after[start + access.size :]
    new = after[:start] + access.new + after[start + access.size :]
    if changes := in_place(names.layout(step + 1), old, new, len(head)):
        return f"changes {listed(changes)}"
    name = names.packet_bytes(step + 1, place.offset, access.size) or f"[{place.offset}:{access.size}]"
    return f"leaves {name} as it is"


def resized(resize: Resize) -> str:
    where = f"at byte {resize.offset}" if resize.offset else "at the front"
    return f"{'adds' if resize.growth > 0 else 'removes'} {counted(abs(resize.growth), 'byte')} {where}"


def resize_list(per_byte: list[_Item], resize: Resize, new: _Item) -> None:
    """Keeps a list with an item for each byte of the packet in step with it."""
    if resize.growth > 0:
        per_byte[resize.offset : resize.offset] = [new] * resize.growth
    else:
        del per_byte[resize.offset : resize.offset - resize.growth]


def paired(old: Sequence[str], new: Sequence[str]) -> dict[int, int]:
    """For each new header, the old one that it was. Headers come and go outside, so this counts from the inside."""
    waiting = list(enumerate(old))
    pairs = {}
    for index, name in reversed(list(enumerate(new))):
        matches = [each for each in waiting if each[1] == name]
        if matches:
            waiting.remove(matches[-1])
            pairs[index] = matches[-1][0]
    return pairs


def by_header(old: bytes, new: bytes, link: int) -> Iterator[str]:
    """Between two frames whose headers may have moved."""
    before = dissect(old, link)
    after = dissect(new, link)
    pairs = paired([layer.name for layer in before.layers], [layer.name for layer in after.layers])
    for index, layer in enumerate(before.layers):
        if index not in pairs.values():
            yield f"the {layer.name} header that was at byte {layer.offset} is gone"
    for index, layer in enumerate(after.layers):
        fields = _fields(after, layer)
        if index not in pairs:
            telling = [field for field in fields.values() if field.name.rpartition(".")[2] in _TELLING and field.value]
            values = [f"{field.name} = {field.describe(field.value or 0)}" for field in telling]
            opening = f"there is a new {layer.name} header at byte {layer.offset}"
            yield f"{opening}: {', '.join(values)}" if values else opening
            continue
        changes = []
        for name, was in _fields(before, before.layers[pairs[index]]).items():
            field = fields.get(name)
            if field and field.value != was.value:
                changes.append(FieldChange(name, was.describe(was.value or 0), field.describe(field.value or 0)))
        if changes:
            yield f"changes {listed(changes)}"


def _fields(dissection: Dissection, layer: Layer) -> dict[str, Field]:
    inside = (field for field in dissection.fields if layer.offset <= field.offset < layer.end)
    return {field.name: field for field in inside if field.value is not None}


def changed_bytes(trace: EbpfTrace, step: int, reach: int) -> set[int]:
    """The offsets of the bytes that are new or differ at that step. Resizes count for `reach` steps back."""
    now = trace.recording.packet(step)
    original: list[int | None] = list(trace.view.data)
    for earlier in range(max(step - reach, 0), step):
        for effect in trace.recording[earlier].effects:
            if isinstance(effect, Resize):
                resize_list(original, effect, None)
    pairs = itertools.zip_longest(now, original[: len(now)])
    return {offset for offset, (one, other) in enumerate(pairs) if one != other}
