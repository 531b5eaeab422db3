"""Telling an earlier transcript, which OUT may replace, from the user's own work, which it must not."""

import contextlib
import re

from bpfdbg import files
from bpfdbg.commands.registry import names_command
from bpfdbg.debugger.programs import reads_as_program
from bpfdbg.debugger.recognising import is_hex_dump
from bpfdbg.errors import BpfdbgError
from bpfdbg.shell.script import Statements
from bpfdbg.text.source import MAX_FILE_SIZE, as_text

_ECHO = "> "
_JSON_ANSWER = b'{"command": '
_REPORTED_ERROR = re.compile(r".+:\d+: unknown command ")


def work_in(path: str) -> str:
    """What the file would load as, such as "a script"; nothing if it may be replaced."""
    if files.identity(path) is None:
        return ""
    with files.open_input(path) as file:
        content = file.read(MAX_FILE_SIZE)
    if not content.strip() or content.startswith(_JSON_ANSWER):
        return ""
    try:
        text = as_text(content, path)
    except BpfdbgError:
        return "binary data"
    lines = text.splitlines()
    if _is_transcript(lines):
        return ""
    if "\0" in text:
        return "binary data"
    if is_script(lines):
        return "a script"
    if reads_as_program(text):
        return "a program"
    return "a hex dump" if is_hex_dump(text) else ""


def _is_transcript(lines: list[str]) -> bool:
    """A program quoted in a mail starts in the same way, so what is echoed must be a script's lines."""
    if not lines or not lines[0].startswith(_ECHO):
        return False
    echoed = [line.removeprefix(_ECHO) for line in lines if line.startswith(_ECHO)]
    return not _statements(echoed) or is_script(echoed) or any(map(_REPORTED_ERROR.match, lines))


def _statements(lines: list[str]) -> list[str]:
    found = []
    with contextlib.suppress(BpfdbgError):  # a here-document without an end
        for statement in Statements(iter(lines), echo=None):
            found.append(statement.text)
    return found


def is_script(lines: list[str]) -> bool:
    """It starts with a command, or is mostly commands: a script with a mistake in it is still a script."""
    are_commands = [names_command(statement) is not None for statement in _statements(lines)]
    if not are_commands:
        return any(line.startswith("#") or names_command(line) for line in lines)
    return are_commands[0] or 2 * sum(are_commands) >= len(are_commands)
