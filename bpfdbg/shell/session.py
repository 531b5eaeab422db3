"""Runs commands on a debugger and reports on a console, for the prompt, a script or -c alike."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator

from bpfdbg import files
from bpfdbg.commands import status
from bpfdbg.commands.arguments import existing_path
from bpfdbg.commands.registry import CutShort, Group, Include, Quit, Result, find, first_word, names_command
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError
from bpfdbg.shell.console import Console
from bpfdbg.shell.script import (
    Statements,
    can_be_read_twice,
    here_document,
    is_blank_or_comment,
    is_check_log,
    lines_of,
    sends_capture_out,
)
from bpfdbg.text.styled import Answer

MAX_NESTING = 16
_DEEPEST_LOOK = 3
_LONGEST_NAME = 60
_MAY_WRITE_A_CAPTURE = re.compile(r"\s*s[ao]", re.IGNORECASE)  # save, solve and source


def _are_commands(lines: list[str], meant: list[str]) -> bool:
    """False for a program's text, alone or after the command that takes it. `meant` lacks blanks and comments."""
    if len(lines) < 2 or not meant or any(map(here_document, lines)):
        return True
    first, *later = meant
    head = names_command(first)
    if is_check_log(first):
        return len(first.split()) > 2 and all(map(names_command, later))
    if head not in ("load", "diff"):
        return head is not None
    commands = [line for line in later if names_command(line)]
    return bool(later) and 2 * len(commands) >= len(later)


def _is_log(text: str) -> bool:
    from bpfdbg.seccomp.logs.reading import is_surely_a_log

    return is_surely_a_log(text)


class Session:
    def __init__(self, debugger: Debugger, console: Console, bail: bool = False) -> None:
        self.debugger = debugger
        self.console = console
        self.bail = bail
        self.failed = False
        self.ended = False
        """After `quit`, or an error under --bail."""
        self.last_command = ""
        self._echoes = False
        self._scripts: list[tuple[int, int] | None] = []
        debugger.scanner.progress = self._report_progress
        debugger.report = console.report
        debugger.announce = lambda note: console.warn([note])
        debugger.report_steps = console.report_steps

    def _report_progress(self, packets: int, fraction: float | None) -> None:
        if live := status.live_capture(self.debugger):
            self.console.report(status.running_counts(self.debugger, live))
        else:
            self.console.report_progress(packets, fraction)

    def enter(self, text: str, where: str = "") -> None:
        """Takes what was typed, pasted or given with -c: one command, several, a log, or the text of a program."""
        lines = text.strip().splitlines()
        meant = [line for line in lines if not is_blank_or_comment(line)]
        if meant and not names_command(meant[0]) and _is_log(text):
            self._execute(f"load syscalls {text}", where)
        elif _are_commands(lines, meant):
            self._run_lines(iter(lines), lambda line: where)
        elif names_command(meant[0]):
            self._execute(text[text.index(meant[0]) :], where)
        else:
            self._execute(f"load bpf\n{text}", where)

    def _execute(self, line: str, where: str = "") -> bool:
        """Runs one command and says whether it succeeded. Ctrl-C is reported, and then passed on."""
        self.last_command = first_word(line)[0][:_LONGEST_NAME]

        def run() -> Result:
            command, rest = find(self.debugger, line)
            self.last_command = command.name
            if sends_capture_out(command, rest) and not self.console.leave_standard_output():
                raise BpfdbgError(
                    "standard output already holds text, so a capture there could not be read",
                    remedy="give a file, or give all the commands at once, with -c or in a script",
                )
            if command.group not in (Group.LOADING, Group.SETTINGS, Group.SESSION):
                self.debugger.say_if_edited()
            return command(self.debugger, rest)

        return self._attempt(run, where)

    def look_ahead(self, texts: Iterable[str], depth: int = 0) -> None:
        """If one of these commands will write a capture to standard output, no text may go there before it."""
        for line in "\n".join(texts).splitlines():
            if not _MAY_WRITE_A_CAPTURE.match(line):
                continue
            with contextlib.suppress(BpfdbgError):  # running it will report that
                command, rest = find(self.debugger, line)
                if sends_capture_out(command, rest):
                    self.console.leave_standard_output()
                elif command.name == "source" and depth < _DEEPEST_LOOK:
                    script = existing_path(rest.strip())
                    if script and can_be_read_twice(script):
                        self.look_ahead(lines_of(script), depth + 1)

    def prepare(self, name: str, action: Callable[[], object]) -> bool:
        """Does what an option asks for, which prints nothing unless it fails."""
        try:
            action()
        except BpfdbgError as error:
            self._fail(name, error, "bpfdbg")
            return False
        self.console.warn(self.debugger.notes.take())
        return True

    def _attempt(self, run: Callable[[], Result], where: str) -> bool:
        try:
            result = run()
            name = self.last_command
            if isinstance(result, Include):
                self._include(result.path, name)
            answer = result if isinstance(result, Answer) else Answer()
            self.console.answer(name, answer, self.debugger.notes.take)
        except BpfdbgError as error:
            self._fail(self.last_command, error, where)
            return False
        except KeyboardInterrupt as interrupt:
            if isinstance(interrupt, CutShort):
                self.console.begin(self.last_command, interrupt.answer)
            if not interrupt.args:  # not yet reported by a nested script
                self._fail(self.last_command, self._interruption(), where)
            raise KeyboardInterrupt("reported") from None
        if isinstance(result, Quit):
            self.ended = True
        return True

    def _interruption(self) -> BpfdbgError:
        position = self.debugger.position
        if self.last_command != "run" or position.pending is None:
            return BpfdbgError("interrupted")
        remedy = "`run` goes on from there" if self.console.confirms else ""
        return BpfdbgError(f"interrupted at packet {position.packet}", remedy=remedy)

    def _fail(self, name: str, error: BpfdbgError, where: str) -> None:
        self.failed = True
        if self.bail:
            self.ended = True
        self.console.failure(name, error, where, self.debugger.notes.take)

    def _include(self, path: str, name: str) -> None:
        if files.identity(path) and files.identity(path) in self._scripts:
            raise BpfdbgError(f"{path} is already running, and would never end")
        if len(self._scripts) >= MAX_NESTING:
            raise BpfdbgError(f"scripts are nested more than the limit of {MAX_NESTING} deep")
        failures = self.run_script(path, self._echoes or self.console.confirms)
        self.last_command = name
        if failures:
            raise BpfdbgError(f"{failures} of the commands in {files.display_name(path)} failed")

    def run_script(self, path: str, echo: bool = True) -> int:
        """Says how many of its commands failed."""
        claims = self.debugger.claims
        role = f"a running script (at depth {len(self._scripts) + 1})"
        claims.will_read(path, "the script")
        lines = lines_of(path, self.look_ahead)
        outer_echoes = self._echoes
        claims.claim(role, path)
        self._scripts.append(files.identity(path))
        self._echoes = echo
        try:
            name = "<stdin>" if path == files.STANDARD_INPUT else path
            return self._run_lines(lines, lambda line: f"{name}:{line}", echo)
        finally:
            self._scripts.pop()
            self._echoes = outer_echoes
            claims.claim(role, "")

    def _run_lines(self, lines: Iterator[str], where: Callable[[int], str], echo: bool = False) -> int:
        statements = Statements(lines, self.console.echo if echo else None)
        failures = 0
        try:
            for line, text in statements:
                if not self._execute(text, where(line)):
                    failures += 1
                if self.ended:
                    break
        except BpfdbgError as error:
            self._fail("source", error, where(statements.line))
            failures += 1
        return failures
