"""A map's entries in the JSON of `bpftool -j map dump`, where bytes are lists like ["0x0a", "0x00"]."""

import json
import re
from contextlib import suppress
from typing import Any

from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.kinds import Structure
from bpfdbg.ebpf.maps.world import World
from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.text.cleanup import clean
from bpfdbg.text.source import SourceText, decode

MAX_DUMPED_CELLS = 65_536
"""Of a longer array, only the entries that have been written are dumped. The rest are zeros."""

_OPENING = re.compile(r'(?m)^[ \t]*+(\[\s*+[{\]]|\{\s*+")')
_PART_OF_ENTRY = re.compile(r'"0x[0-9a-fA-F]++"|"key"\s*+:\s*+[\[{0-9]')
_REMEDY = "give the output of `bpftool -j map dump`"


def dumped(world: World, table: Map) -> str:
    """One entry to a line. A program or a map that is a value goes by its name."""
    lines = []
    for key, value in table.entries() if table.spec.max_entries <= MAX_DUMPED_CELLS else table.stored():
        entry: dict[str, object] = {"key": _listed(key)}
        if table.type.per_cpu:
            entry["values"] = [{"cpu": 0, "value": _listed(value)}]
        else:
            entry["value"] = _listed(value)
        if target := world.named_by(table, value):
            entry["name"] = target.name
        lines.append(json.dumps(entry))
    return "[\n" + ",\n".join(lines) + "\n]\n" if lines else "[]\n"


def _listed(content: bytes) -> list[str]:
    return [f"{byte:#04x}" for byte in content]


def fill(world: World, table: Map, content: bytes, file: str) -> None:
    numbered = list(enumerate(_entries(content, file), 1))
    if table.type.structure is Structure.STACK:  # a dump starts at the top
        numbered.reverse()
    for number, entry in numbered:
        try:
            _add(world, table, entry)
        except BpfdbgError as error:
            raise BpfdbgError(f"{file}, entry {number}: {error.message}", remedy=error.remedy) from None


def _entries(content: bytes, file: str) -> list[Any]:
    entries = _pasted_json(clean(decode(content), file))
    if not isinstance(entries, list):
        raise BpfdbgError(f"{file} is not a list of entries", remedy=_REMEDY)
    if entries and isinstance(entries[0], dict) and "elements" in entries[0]:
        raise BpfdbgError(f"{file} holds several maps of one name", remedy="dump one by its id")
    return entries


def _pasted_json(source: SourceText) -> Any:
    """Prompts, fences, comments and prose around it are passed over, unless they hold part of an entry."""
    text = source.text
    opening = _OPENING.search(text)
    start = opening.start(1) if opening else len(text) - len(text.lstrip())
    try:
        value, end = json.JSONDecoder().raw_decode(text, start)
    except json.JSONDecodeError as error:
        raise source.error(error.pos, f"this is not JSON: {error.msg}", _REMEDY) from None
    except (RecursionError, ValueError):
        problem = f"{source.file} is nested too deeply, or has a number that is too long"
        raise BpfdbgError(problem, remedy=_REMEDY) from None
    if stray := _PART_OF_ENTRY.search(text, 0, start) or _PART_OF_ENTRY.search(text, end):
        raise source.error(stray.start(), "this is part of an entry, but lies outside the list", "give one whole dump")
    return value


def _add(world: World, table: Map, entry: Any) -> None:
    if not isinstance(entry, dict) or "key" not in entry:
        raise BpfdbgError('it is not an object with a "key"')
    key = _bytes(entry["key"], "key")
    if table.type.is_wired:
        if not isinstance(entry.get("name"), str):
            raise BpfdbgError("an id of the kernel's means nothing here", remedy=f"use `map {table.name} set KEY NAME`")
        world.wire(table.name, key, entry["name"])
    else:
        world.set(table.name, key, _value(entry))


def _value(entry: dict[str, Any]) -> bytes:
    """There is one CPU here, so the values of several must leave no doubt which is meant."""
    per_cpu = entry.get("values")
    if not isinstance(per_cpu, list) or not per_cpu:
        return _bytes(entry.get("value"), "value")
    values = [_bytes(each.get("value") if isinstance(each, dict) else None, "value") for each in per_cpu]
    used = {value for value in values if any(value)}
    if len(used) > 1:
        raise BpfdbgError("its CPUs have different values, and here there is one CPU", remedy="keep one of them")
    return next(iter(used), values[0])


def _bytes(listed: Any, what: str) -> bytes:
    if isinstance(listed, list):
        with suppress(TypeError, ValueError):
            return bytes(int(each, 16) for each in listed)
    raise BpfdbgError(
        f'its {what} is not a list of bytes such as ["0x0a", "0x00"], but {quoted(json.dumps(listed))}',
        remedy="bpftool writes those with -j",
    )
