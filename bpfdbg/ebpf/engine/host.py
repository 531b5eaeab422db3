"""What the host that runs a program would know, and a capture does not: the user's settings, or else a stated guess."""

from collections.abc import Callable, Mapping

from bpfdbg.errors import Warn, ignore

REPORT_INTERVAL = 250_000
"""The steps between reports of a packet's progress."""
LONG_RUN = 4_000_000
"""In steps. Only a loop that the kernel bounds as it runs gets this far, and it takes seconds."""


class Host:
    def __init__(
        self,
        warn: Warn = ignore,
        extensions: Mapping[str, int] | None = None,
        helpers: Mapping[str, int] | None = None,
        seed: int = 0,
        report_steps: Callable[[int], None] | None = None,
    ) -> None:
        self.extensions = extensions if extensions is not None else {}
        """From `set ext`."""
        self.helpers = helpers if helpers is not None else {}
        """From `set helper`: results by the name of a helper or a kernel function, without its `bpf_`."""
        self.seed = seed
        self.said: set[str] = set()
        self._warn = warn
        self._report_steps = report_steps
        self._has_met_long_run = False

    def quiet(self) -> "Host":
        """A copy for replays and trial runs, which warns of nothing and does not follow later settings."""
        return Host(ignore, dict(self.extensions), dict(self.helpers), self.seed)

    def say(self, assumption: str) -> None:
        """Warns, unless that has been said."""
        if assumption not in self.said:
            self.said.add(assumption)
            self._warn(assumption)

    def still_running(self, packet: int, place: str, steps: int) -> None:
        """Keeps a slow packet from looking like a hang. Nothing is assumed by this."""
        if self._report_steps:
            self._report_steps(steps)
        if steps >= LONG_RUN and not self._has_met_long_run:
            self._has_met_long_run = True
            self._warn(
                f"packet {packet} is slow, as it takes over {LONG_RUN:,} instructions in a loop around {place}; "
                "a may_goto or bpf_loop that nothing else ends goes on for millions of turns"
            )

    def assume_reader(self, map_name: str) -> None:
        self.say(reader_warning(map_name))

    def extension(self, name: str, told: int | None = None, guess: int = 0) -> int:
        """The user's value, or else what the capture told, or else the guess."""
        value = self.extensions.get(name, told)
        if value is not None:
            return value
        self.say(f"the capture does not tell {name}, so it is taken as {guess}; `set ext {name} VALUE` gives it")
        return guess

    def answer(self, helper: str, guess: int, meaning: str = "") -> int:
        """What a helper returns whose answer no capture holds."""
        if helper in self.helpers:
            return self.helpers[helper]
        described = f"{guess} ({meaning})" if meaning else f"{guess}"
        self.say(
            f"the capture does not tell what {helper} returns, so that is taken as {described}; "
            f"`set helper {helper} VALUE` gives it"
        )
        return guess

    def failure(self, helper: str, result: int, flaw: str) -> int:
        """What such a helper returns for a call with that flaw: every kernel's result, unless the user gave one."""
        if helper not in self.helpers:
            return result
        self.say(f"{helper} gives what `set helper` says, though a kernel would return {result}, as {flaw}")
        return self.helpers[helper]


def reader_warning(map_name: str) -> str:
    return f"user space is taken to be reading {map_name}; if nothing is, perf_event_output fails"
