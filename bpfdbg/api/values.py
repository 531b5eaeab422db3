"""The values that the API takes and gives."""

import os
from typing import NamedTuple

Path = str | os.PathLike[str]


class BpfdbgWarning(UserWarning):
    """What the command would print as a note, such as that a capture is cut short."""


class Expression(NamedTuple):
    """A tcpdump expression. It stands wherever a Program does, and libpcap compiles it for each link type."""

    text: str
    optimise: bool = True


class Verdict(NamedTuple):
    """It is true if the packet passes."""

    passed: bool
    result: int | None
    """The raw return value; None for a packet that the attach point would never see."""
    path: tuple[int, ...]
    """The instructions that ran."""
    reason: str
    """In words: what decided, or why the packet was not seen."""

    def __bool__(self) -> bool:
        return self.passed


class Counts(NamedTuple):
    passes: int
    fails: int
    skipped: int = 0


class Stop(NamedTuple):
    """The registers just before instruction `pc` runs on packet number `packet`."""

    packet: int
    pc: int
    a: int
    x: int
    m: tuple[int, ...]


class EbpfStop(NamedTuple):
    """The same for eBPF. What is not known is None."""

    packet: int
    pc: int
    r: tuple[int | None, ...]
    function: str | None
    file: str | None
    line: int | None


class EbpfEvent(NamedTuple):
    source: str
    """A map's name, or "printk"."""
    data: bytes
    text: str | None


class EbpfVerdict(Verdict):
    """It also tells what the program did. After a fault, the result is None."""

    output: bytes
    """The packet as the program left it."""
    fault: str | None
    events: tuple[EbpfEvent, ...]
