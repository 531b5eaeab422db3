"""A session, as at the prompt."""

import contextlib
import io
import json
import os
from collections.abc import Mapping
from typing import Any, Self

from bpfdbg.api.ebpf import MapEntries, maps_of
from bpfdbg.api.state import AnyProgram, passing_on_warnings, source_of
from bpfdbg.api.values import Counts, EbpfStop, Path, Stop
from bpfdbg.commands.registry import find
from bpfdbg.debugger import debugger
from bpfdbg.errors import BpfdbgError
from bpfdbg.shell.console import JsonConsole
from bpfdbg.text.styled import Answer


class Debugger:
    """A session, as at the prompt. Close it, or use it in a `with` block."""

    def __init__(self, program: AnyProgram | None = None, capture: Path | None = None) -> None:
        self._state = debugger.Debugger()
        with contextlib.ExitStack() as on_failure, passing_on_warnings(self._state):
            on_failure.callback(self.close)
            if capture is not None:
                self._state.open_capture(os.fspath(capture))
            if program is not None:
                self._state.load_program(source_of(program, self._state.warn))
            on_failure.pop_all()

    def command(self, line: str) -> dict[str, Any]:
        """Runs any command but `source` and `quit`, and gives its JSON answer. A failure is raised."""
        with passing_on_warnings(self._state):
            command, rest = find(self._state, line)
            answer = command(self._state, rest)
            if not isinstance(answer, Answer):
                raise BpfdbgError(f"`{command.name}` is for scripts and the prompt")
            JsonConsole(written := io.StringIO()).answer(command.name, answer, list)
        return dict(json.loads(written.getvalue()))

    def step(self, distance: int = 1) -> Stop | EbpfStop | None:
        """Forwards, or backwards for a negative distance. None just before a packet."""
        stop = self.command(f"step {distance:d}")["stop"]
        return _stop(stop) if stop else None

    def run(self) -> Stop | EbpfStop | Counts:
        """To the next breakpoint or watch, or to the end."""
        answer = self.command("run")
        return _stop(answer["stop"]) if "stop" in answer else Counts(*(answer[name] for name in Counts._fields))

    @property
    def maps(self) -> Mapping[str, MapEntries]:
        """A copy of an eBPF program's maps as they are at the position, or as a finished run left them."""
        with passing_on_warnings(self._state):
            return maps_of(self._state.world())

    def close(self) -> None:
        self._state.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _stop(fields: dict[str, Any]) -> Stop | EbpfStop:
    if "r" in fields:
        return EbpfStop(**{**fields, "r": tuple(fields["r"])})
    return Stop(fields["packet"], fields["pc"], fields["a"], fields["x"], tuple(fields["m"]))
