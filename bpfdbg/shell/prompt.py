"""The interactive shell."""

import contextlib
from collections.abc import Iterator

from prompt_toolkit import PromptSession
from prompt_toolkit.enums import EditingMode
from prompt_toolkit.filters import is_done
from prompt_toolkit.layout import ConditionalContainer
from prompt_toolkit.lexers import PygmentsLexer
from prompt_toolkit.output import ColorDepth
from prompt_toolkit.styles import Style
from pygments.lexer import bygroups, inherit
from pygments.token import Comment, Keyword, Text

from bpfdbg import __version__
from bpfdbg.commands.registry import find, first_word, head_of
from bpfdbg.errors import BpfdbgError
from bpfdbg.render import status
from bpfdbg.render.lexers import AssemblyLexer
from bpfdbg.render.styled import printable
from bpfdbg.shell import history
from bpfdbg.shell.completion import CommandCompleter
from bpfdbg.shell.console import wants_colour
from bpfdbg.shell.pager import paged
from bpfdbg.shell.script import here_document
from bpfdbg.shell.session import Session
from bpfdbg.syntax.writing import write_program

_STYLE = {
    "pygments.keyword": "bold ansiblue",
    "pygments.literal.number": "ansicyan",
    "pygments.name.label": "ansiyellow",
    "pygments.name.variable": "ansimagenta",
    "pygments.comment": "ansibrightblack",
}
_ENDS_REPEATING = ("run", "reverse", "finish", "select", "load", "reload", "source")


class CommandLexer(AssemblyLexer):
    tokens = {  # noqa: RUF012
        "root": [
            (r"\A\s*#.*", Comment),
            (r"\A(\s*)((?:load|set)\s+[\w-]+|[a-z]+)", bygroups(Text, Keyword)),  # type: ignore[no-untyped-call]
            (r"\bif\b", Keyword),
            (r"[\w~.-]*[/.][\w./-]*", Text),  # a path
            inherit,
        ]
    }


class Shell:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._debugger, self._console = session.debugger, session.console
        self._history = history.PlainHistory()
        self._repeated = ""
        if mode := history.editing_mode():
            self._debugger.settings.editing_mode = mode
        self._prompt: PromptSession[str] = PromptSession(
            history=self._history,
            completer=CommandCompleter(self._debugger),
            complete_while_typing=False,
            lexer=PygmentsLexer(CommandLexer),
            style=Style.from_dict(_STYLE),
            include_default_pygments_style=False,
            color_depth=None if wants_colour(self._console.out, self._console.colour) else ColorDepth.DEPTH_1_BIT,
            enable_suspend=True,
        )
        # The toolbar usually waits to learn the cursor's row. A terminal that never tells gets it under the prompt.
        self._prompt.app.renderer.cpr_not_supported_callback = None
        toolbar = self._prompt.layout.container.get_children()[-1]
        if isinstance(toolbar, ConditionalContainer):
            toolbar.filter = ~is_done

    def run(self) -> None:
        session, console = self._session, self._console
        session.bail, console.confirms = False, True
        console.pager = paged if console.out.isatty() else None
        console.greet(f"bpfdbg {__version__}. `help` lists the commands, Tab completes, Ctrl-D leaves.")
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
        )

    def _enter(self, entry: str) -> None:
        lines = (entry.strip() or self._repeated).split("\n")
        if len(lines) == 1 and here_document(lines[0]):
            self._session.run_lines(self._continued(lines[0]), "")
        elif len(lines) == 1:
            self._session.run_lines(iter(lines), "")
        elif self._is_script(lines):
            for line in filter(_head, lines):
                self._history.store_string(line)
            self._session.run_lines(iter(lines), "")
        else:
            self._load_pasted(entry)
        if self._session.last_command == "step":
            self._repeated = lines[-1] if _head(lines[-1]) == "step" else self._repeated
        elif self._session.last_command.startswith(_ENDS_REPEATING):
            self._repeated = ""

    def _continued(self, first: str) -> Iterator[str]:
        """A here-document typed line by line. Its lines are not commands, so they stay out of the history."""
        yield first
        marker = here_document(first)
        plain: PromptSession[str] = PromptSession()
        with contextlib.suppress(EOFError):
            while marker:
                lines = plain.prompt(". ").split("\n")
                yield from lines
                if marker[2] in map(str.strip, lines):
                    return

    def _is_script(self, lines: list[str]) -> bool:
        """Whether pasted lines are commands, rather than the text of a program or a packet."""
        commands = [line for line in lines if line.strip() and not line.lstrip().startswith("#")]
        return any(map(here_document, commands)) or all(map(_head, commands))

    def _load_pasted(self, text: str) -> None:
        """Several lines after a command are its argument. With no command before them they are a program."""
        try:
            takes_text = any("TEXT" in each.name for each in find(self._debugger, text)[0].arguments)
        except BpfdbgError:
            takes_text = False
        if (
            self._session.execute(text if takes_text else f"load bpf\n{text}")
            and self._session.last_command == "load bpf"
        ):
            self._history.store_string(f"load bpf {write_program(self._debugger.program, 'bytecode')!s}".strip())


def _head(line: str) -> str | None:
    try:
        return head_of(first_word(line)[0]) if line.strip() else None
    except BpfdbgError:
        return None
