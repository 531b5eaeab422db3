"""Command lines written as for tcpdump or gdb, which would fail anyway, and what to write in their place."""

import argparse
import os
import re
import shlex
import socket

from bpfdbg import files
from bpfdbg.commands.registry import names_command
from bpfdbg.debugger.programs import reads_as_expression
from bpfdbg.debugger.recognising import Holding, holding_of
from bpfdbg.shell.transcripts import is_script

_TCPDUMP_FLAGS = {
    "-w": "-c 'save pass FILE' writes the packets that pass",
    "-d": "-c disassemble lists the program",
    "-dd": "-c dump writes the program as C",
    "-ddd": "-c 'dump ddd' writes the program as numbers",
    "-F": '-e "$(cat FILE)" compiles the expression in a file',
}
_OPTIONS = {
    Holding.CAPTURE: "is a capture: give it with -r",
    Holding.PROGRAM: "is a program: give it with -f",
    Holding.LOG: "is a log of system calls: give it with -c 'load syscalls FILE'",
    Holding.HEX_DUMP: "is a hex dump: give it with -c 'load hex FILE'",
}
_START = 1 << 16


def of_unknown_words(options: argparse.Namespace, unknown: list[str]) -> str:
    """The remedy for arguments that the parser has no place for."""
    flags = [word for word in unknown if word.startswith("-")]
    if flags:
        return _TCPDUMP_FLAGS.get(flags[0], "--help lists the options")
    return _of_loose_words(options, [options.script, options.out, *unknown]) or "--help lists the options"


def of_script(options: argparse.Namespace) -> str:
    """What is wrong with a SCRIPT that is missing or starts with no command, if it was meant as something else."""
    script = options.script
    if not os.path.lexists(script):
        remedy = _of_loose_words(options, [script, options.out])
        return remedy and f"there is no script {script!r}; {remedy}"
    holding = holding_of(script)
    if holding is None or _may_be_script(script):
        return ""
    return f"{script} cannot be SCRIPT, since it {_OPTIONS[holding]}"


def _may_be_script(path: str) -> bool:
    """One with many mistakes can read as the program that it loads."""
    with files.open_input(path) as file:
        text = file.read(_START).decode(errors="replace")
    return is_script(text.splitlines()) or bool(re.search(r"(?m)^\s*load ", text))


def _of_loose_words(options: argparse.Namespace, words: list[str | None]) -> str:
    text = " ".join(word for word in words if word)
    if options.interactive and words[0] in _interfaces():
        return f"-i opens the shell, and --interface {words[0]} captures live"
    if text == "help":
        return "--help lists the options, and -c help the commands"
    if options.expr is not None and not names_command(text) and not re.search(r"[./]", words[0] or ""):
        return f"an expression is one argument: -e {shlex.quote(f'{options.expr} {text}')}"
    if reads_as_expression(text):
        return f"an expression follows -e: -e {shlex.quote(text)}"
    if words[0] == names_command(text):
        return f"a command follows -c, and a program -f: -c {shlex.quote(words[0] or '')}"
    return ""


def _interfaces() -> list[str]:
    try:
        return ["any", *(name for _, name in socket.if_nameindex())]
    except OSError:
        return []
