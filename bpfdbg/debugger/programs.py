"""Where a program comes from: text, a file, or a tcpdump expression that libpcap compiles for each link type."""

import os
from collections.abc import Mapping
from typing import NamedTuple

from bpfdbg import files
from bpfdbg.capture.packet import describe_link
from bpfdbg.errors import BpfdbgError, Warn, quoted
from bpfdbg.isa.program import Program
from bpfdbg.syntax.reading import read_program
from bpfdbg.syntax.text import MAX_FILE_SIZE


class Target(NamedTuple):
    """What libpcap asks of a capture when it compiles for it."""

    link: int
    snaplen: int
    order: str


class Written(NamedTuple):
    """A program that is the same for every packet."""

    program: Program
    path: str = ""
    array: str | None = None

    @property
    def name(self) -> str:
        return files.display_name(self.path) + (f":{self.array}" if self.array else "") if self.path else "inline text"

    def program_for(self, target: Target) -> Program:
        return self.program


class Expression:
    def __init__(self, text: str, optimise: bool) -> None:
        self.text = text
        self.optimise = optimise
        self.name = quoted(text, 200)
        self._programs: dict[Target, Program] = {}

    @classmethod
    def typed(cls, text: str) -> "Expression":
        """A leading -O turns the optimiser off, as tcpdump's does."""
        flag, _, rest = text.strip().partition(" ")
        return cls(rest.strip(), False) if flag == "-O" else cls(text.strip(), True)

    def program_for(self, target: Target) -> Program:
        if target not in self._programs:
            from bpfdbg.syntax.libpcap import compile_expression

            link, snaplen, order = target
            try:
                self._programs[target] = compile_expression(
                    self.text,
                    link=link,
                    snaplen=snaplen,
                    order="big" if order == ">" else "little",
                    optimise=self.optimise,
                )
            except BpfdbgError as error:
                error.message += f" (compiling for {describe_link(link)})" * (type(error) is BpfdbgError)
                raise
        return self._programs[target]


Source = Written | Expression


def split_array(location: str) -> tuple[str, str | None]:
    """FILE:NAME or FILE:LINE picks one array of a C file, unless a file has that whole name."""
    path, colon, array = location.rpartition(":")
    if colon and (array.isidentifier() or array.isdigit()) and os.path.exists(path) and not os.path.exists(location):
        return path, array
    return location, None


def from_file(path: str, array: str | None, defines: Mapping[str, str], warn: Warn) -> Written:
    content = files.read_whole(path, MAX_FILE_SIZE)
    return Written(
        read_program(content, file=files.display_name(path), array=array, defines=defines, warn=warn), path, array
    )


def from_text(text: str, defines: Mapping[str, str], warn: Warn) -> Written:
    return Written(read_program(text, defines=defines, warn=warn))
