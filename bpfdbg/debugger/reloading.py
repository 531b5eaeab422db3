"""Carrying breakpoints over to an edited program."""

import difflib
from collections.abc import Callable, Hashable

from bpfdbg.errors import BpfdbgError, Warn
from bpfdbg.machine.places import Site, SourceLine, Where
from bpfdbg.machine.protocols import Code, Source
from bpfdbg.machine.stops import Breakpoint, ChangeWatch, Stop

_LONGEST_COMPARED = 2000
"""Matching takes quadratic time at worst, so a longer stretch of edited instructions is not matched."""

Essences = list[tuple[int, Hashable]]


def stop_mover(old: Code, new: Code, source: Source, warn: Warn) -> Callable[[Stop], Stop | None]:
    """A breakpoint follows its label, or else its instruction. One that has lost both is dropped, with a warning."""
    pairs = _matching([*map(old.essence, old.pcs)], [*map(new.essence, new.pcs)])
    followed = {old.pcs[before]: new.pcs[after] for before, after in pairs.items()}
    followed |= {pc: new.labels[label] for label, pc in old.labels.items() if label in new.labels}

    def moved(stop: Stop) -> Stop | None:
        if isinstance(stop, ChangeWatch) and stop.name not in source.watchable():
            warn(f"the watch on {stop} is gone with what it watched")
        elif isinstance(stop, ChangeWatch) and stop.key is not None:
            try:
                key, key_text = source.watched_key(stop.name, stop.key_text)
                return stop._replace(key=key, key_text=key_text)
            except BpfdbgError as error:
                warn(f"the watch on {stop} is gone: {error.message}")
        elif not isinstance(stop, Breakpoint) or isinstance(stop.where, str):
            return stop
        elif isinstance(stop.where, Site):
            try:
                return stop._replace(where=_moved_site(stop.where, old, new))
            except BpfdbgError as error:
                warn(f"the breakpoint at {stop.where} is gone: {error.message}")
        elif stop.where in followed:
            return stop._replace(where=followed[stop.where])
        else:
            place = old.label_at(stop.where) or old.name_of(stop.where)
            warn(f"the breakpoint at {place} is gone with its instruction")
        return None

    return moved


def _moved_site(site: Site, old: Code, new: Code) -> Where:
    """A line follows its text, to the nearest line of that file that reads the same. Failing that it stays put."""
    file, _, number = site.name.rpartition(":")
    before = next((line for line in _lines_of(old, file) if str(line.number) == number), None)
    if before is None or not before.text.strip():
        return new.find(site.name)
    alike = [line.number for line in _lines_of(new, file) if line.text.strip() == before.text.strip()]
    nearest = min(alike, key=lambda each: abs(each - before.number), default=before.number)
    return new.find(f"{file}:{nearest}")


def _lines_of(code: Code, file: str) -> list[SourceLine]:
    return [line for line in map(code.line, code.pcs) if line and file and line.file.endswith(file)]


def _matching(old: Essences, new: Essences) -> dict[int, int]:
    """Old index to new, for instructions that are unchanged or were edited in place within their class."""
    head = _common_start(old, new)
    tail = _common_start(old[head:][::-1], new[head:][::-1])
    pairs = {index: index for index in range(head)}
    pairs |= {len(old) - back: len(new) - back for back in range(1, tail + 1)}
    before = old[head : len(old) - tail]
    after = new[head : len(new) - tail]
    if max(len(before), len(after)) > _LONGEST_COMPARED:
        return pairs
    for _, start, end, new_start, new_end in difflib.SequenceMatcher(None, before, after).get_opcodes():
        if end - start != new_end - new_start:
            continue
        for index, new_index in zip(range(start, end), range(new_start, new_end), strict=True):
            if before[index][0] == after[new_index][0]:
                pairs[head + index] = head + new_index
    return pairs


def _common_start(one: Essences, other: Essences) -> int:
    differing = (index for index, (mine, theirs) in enumerate(zip(one, other, strict=False)) if mine != theirs)
    return next(differing, min(len(one), len(other)))
