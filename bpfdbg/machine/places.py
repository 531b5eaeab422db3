"""Places in a program and in its source."""

import os
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

Spot = tuple[int, int]
"""A pc, and a level: how many of the inlined functions that hold it are left out, from the innermost on."""


class Site(NamedTuple):
    """A function or a source line, which the compiler may have copied to several places."""

    name: str
    starts: tuple[Spot, ...]
    """Where each copy begins. Inlined functions that begin there too, inside it, are left out."""

    def __str__(self) -> str:
        return self.name


Where = int | Site


def spots_of(where: Where | str) -> Sequence[Spot]:
    """There are none for a word such as "pass"."""
    if isinstance(where, Site):
        return where.starts
    return [(where, 0)] if isinstance(where, int) else []


def pcs_of(where: Where | str) -> list[int]:
    return [pc for pc, _ in spots_of(where)]


class ActiveCall(NamedTuple):
    """One frame: a function that has been called or inlined, and has not returned."""

    function: str
    """Empty in a program without functions."""
    pc: int
    level: int = 0
    is_inlined: bool = False
    file: str | None = None
    line: int | None = None

    @property
    def spot(self) -> Spot:
        return self.pc, self.level


class SourceLine(NamedTuple):
    file: str
    number: int
    text: str = ""

    @property
    def place(self) -> str:
        return f"{os.path.basename(self.file)}:{self.number}"


class CallEdge(NamedTuple):
    pc: int
    target: int | None
    """None for a tail call as such, which may go anywhere and not come back."""
    manner: str
    """In a few words, such as "callback"."""


class Outline(NamedTuple):
    """What a program has above its instructions. A classic one has none of it."""

    functions: Sequence[tuple[str, range]] = ()
    calls: Sequence[CallEdge] = ()
    lines: Mapping[SourceLine, Sequence[Sequence[int]]] = MappingProxyType({})
    """By file and number, each with the pcs of every copy that the compiler made of it."""
