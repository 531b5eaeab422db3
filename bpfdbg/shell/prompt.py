"""The interactive shell."""

import asyncio
import contextlib
import functools
import re

from prompt_toolkit import PromptSession
from prompt_toolkit.enums import EditingMode
from prompt_toolkit.filters import is_done
from prompt_toolkit.layout import ConditionalContainer
from prompt_toolkit.lexers import PygmentsLexer
from prompt_toolkit.output import ColorDepth
from prompt_toolkit.renderer import CPR_Support, Renderer
from prompt_toolkit.styles import Style
from pygments.lexer import RegexLexer, bygroups
from pygments.token import Comment, Keyword, Name, Number, Text

from bpfdbg.commands import status
from bpfdbg.commands.registry import names_command
from bpfdbg.render.lexers import ANYTHING_ELSE, NUMBER
from bpfdbg.shell import history
from bpfdbg.shell.completion import CommandCompleter
from bpfdbg.shell.console import wants_colour
from bpfdbg.shell.pager import paged
from bpfdbg.shell.script import here_document
from bpfdbg.shell.session import Session
from bpfdbg.text.styled import printable
from bpfdbg.version import VERSION

_STYLE = {
    "pygments.keyword": "bold ansiblue",
    "pygments.literal.number": "ansicyan",
    "pygments.name.label": "ansiyellow",
    "pygments.name.variable": "ansimagenta",
    "pygments.comment": "ansibrightblack",
}
_SILENT_TERMINAL_SECONDS = 0.05
_PAUSE_SECONDS = 0.1
_REPEATED = ("step", "next", "nexti", "reverse-step", "reverse-next", "reverse-nexti", "up", "down")
_ENDS_REPEATING = ("run", "start", "reverse", "until", "finish", "select", "load", "reload", "source")


class CommandLexer(RegexLexer):
    flags = re.IGNORECASE
    tokens = {  # noqa: RUF012
        "root": [
            (r"\A\s*#.*", Comment),
            (r"\A(\s*)((?:load|set|info)\s+[\w-]+|[a-z-]+)", bygroups(Text, Keyword)),  # type: ignore[no-untyped-call]
            (r"\bif\b", Keyword),
            (r"[\w~.-]*[/.][\w./-]*", Text),  # a path
            (r"[a-z_]\w*:", Name.Label),
            (NUMBER, Number),
            ANYTHING_ELSE,
        ]
    }


class Shell:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._debugger = session.debugger
        self._console = session.console
        self._history = history.PlainHistory()
        self._repeated = ""
        if mode := history.editing_mode():
            self._debugger.settings.editing_mode = mode
        has_colour = wants_colour(self._console.out, self._console.colour)
        self._prompt: PromptSession[str] = PromptSession(
            history=self._history,
            completer=CommandCompleter(self._debugger),
            complete_while_typing=False,
            lexer=PygmentsLexer(CommandLexer),
            style=Style.from_dict(_STYLE),
            include_default_pygments_style=False,
            color_depth=None if has_colour else ColorDepth.DEPTH_1_BIT,
            enable_suspend=True,
        )
        # The toolbar usually waits to learn the cursor's row. A terminal that never tells gets it under the prompt.
        self._prompt.app.renderer.cpr_not_supported_callback = None
        _shorten_wait_for_cursor(self._prompt.app.renderer)
        toolbar = self._prompt.layout.container.get_children()[-1]
        if isinstance(toolbar, ConditionalContainer):
            toolbar.filter = ~is_done

    def run(self) -> None:
        session = self._session
        console = self._console
        session.bail = False
        console.confirms = True
        console.pager = functools.partial(paged, self._prompt.input) if console.out.isatty() else None
        console.greet(f"bpfdbg {VERSION}. `help` lists the commands, Tab completes, Ctrl-D leaves.")
        while not session.ended:
            try:
                with contextlib.suppress(KeyboardInterrupt):  # clears the line, or has been reported
                    self._enter(self._read("> "))
            except EOFError:
                return

    def _read(self, prompt: str) -> str:
        return self._prompt.prompt(
            prompt,
            editing_mode=EditingMode.VI if self._debugger.settings.editing_mode == "vi" else EditingMode.EMACS,
            bottom_toolbar=printable(status.toolbar(self._debugger, self._console.screen.columns)),
            pre_run=self._prepare_in_a_pause,
        )

    def _prepare_in_a_pause(self) -> None:
        """The names of fields take longer to load than a key should, so that is done while nothing is typed."""

        async def wait_and_prepare() -> None:
            typed = None
            while typed != self._prompt.default_buffer.text:
                typed = self._prompt.default_buffer.text
                await asyncio.sleep(_PAUSE_SECONDS)
            from bpfdbg.debugger import packet_fields

            packet_fields.completions()

        self._prompt.app.create_background_task(wait_and_prepare())

    def _enter(self, entry: str) -> None:
        session = self._session
        before = self._debugger.source
        entry = entry.strip() or self._repeated
        lines = entry.splitlines()
        filled = [line for line in lines if line.strip()]
        if len(lines) == 1 and (marker := here_document(entry)):
            entry = "\n".join([entry, *_lines_up_to(marker[2])])
        elif len(lines) > 1 and all(map(names_command, filled)):
            for line in filled:
                self._history.store_string(line)
        session.enter(entry)
        if "\n" in entry and session.last_command in ("load bpf", "load ebpf") and self._debugger.source is not before:
            # The history holds single lines, and this one loads the same program.
            self._history.store_string(self._debugger.loaded_source().as_one_line(self._debugger.setup))
        if lines and names_command(lines[-1]) in _REPEATED:
            self._repeated = lines[-1]
        elif session.last_command == "list":
            self._repeated = "list -" if entry.endswith(" -") else "list"
        elif session.last_command.startswith(_ENDS_REPEATING):
            self._repeated = ""


def _shorten_wait_for_cursor(renderer: Renderer) -> None:
    """A line is held for a second while the cursor's row is awaited. A terminal that has never told it gets less."""
    wait = renderer.wait_for_cpr_responses

    async def wait_if_likely(timeout: int = 1) -> None:
        has_answered = renderer.cpr_support is CPR_Support.SUPPORTED
        await wait(timeout if has_answered else _SILENT_TERMINAL_SECONDS)  # type: ignore[arg-type]

    renderer.wait_for_cpr_responses = wait_if_likely  # type: ignore[method-assign]


def _lines_up_to(end: str) -> list[str]:
    """A here-document typed line by line. Its lines are not commands, so they stay out of the history."""
    lines: list[str] = []
    prompt: PromptSession[str] = PromptSession()
    _shorten_wait_for_cursor(prompt.app.renderer)
    with contextlib.suppress(EOFError):
        while end not in map(str.strip, lines):
            lines += prompt.prompt(". ").split("\n")
    return lines
