"""The options of the bpfdbg command, and the uses of them that are refused before anything runs."""

import argparse
import functools
import os
import sys
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from bpfdbg import files
from bpfdbg.capture.reader import is_capture
from bpfdbg.commands import settings
from bpfdbg.commands.registry import names_command
from bpfdbg.debugger import programs
from bpfdbg.errors import BpfdbgError
from bpfdbg.shell.script import files_named_in
from bpfdbg.text.styled import printable
from bpfdbg.version import VERSION

USAGE = "[SCRIPT [OUT]] [options]"
DESCRIPTION = "A debugger for BPF and eBPF. With no SCRIPT and no -c, a terminal gets the shell."
EXAMPLES = {
    "bpfdbg -r traffic.pcap -f filter.c": "open the shell on a capture and a program",
    "bpfdbg -r traffic.pcap -e 'port 53' -c run": "count passes and fails",
    "bpfdbg -r traffic.pcap -f filter.c -c 'why 5'": "explain one packet",
    "bpfdbg --bail guard.bpfdbg": "run a script",
}
_SCRIPT_START = 4096


class Option(NamedTuple):
    """A declaration, as the manual page and the completion scripts need it."""

    flags: tuple[str, ...]
    """There are none for SCRIPT and OUT."""
    value: str
    """The name of what follows the flag, if anything does."""
    choices: tuple[str, ...]
    help: str
    repeats: bool

    @property
    def summary(self) -> str:
        """The help without its list of choices."""
        return self.help.partition(": ")[0]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


class _Once(argparse.Action):
    """An option whose second use would otherwise drop the first in silence."""

    def __call__(
        self, parser: argparse.ArgumentParser, options: argparse.Namespace, value: object, flag: str | None = None
    ) -> None:
        if getattr(options, self.dest) not in (None, value):
            parser.error(f"{flag} is given twice, and only one can be loaded at a time")
        setattr(options, self.dest, value)


class _PrintCompletion(argparse.Action):
    def __call__(
        self, parser: argparse.ArgumentParser, options: argparse.Namespace, value: object, flag: str | None = None
    ) -> None:
        from bpfdbg.shell.completion_scripts import script

        print(script(str(value)), end="", flush=True)
        parser.exit()


def declared_options() -> Iterator[Option]:
    for action in _parser()._actions:  # argparse has no public way to list them
        choices = tuple(action.choices or ())
        value = str(action.metavar or "|".join(choices))
        help = (action.help or "") % {"choices": ", ".join(choices)}
        yield Option(tuple(action.option_strings), value, choices, help, repeats=isinstance(action.default, list))


def parse_options(arguments: list[str] | None) -> argparse.Namespace:
    """Exits with the usage if they are wrong."""
    parser = _parser()
    options, unknown = parser.parse_known_intermixed_args(arguments)
    if unknown:
        from bpfdbg.shell import misuses

        parser.error(f"unrecognized arguments: {' '.join(unknown)}; {misuses.of_unknown_words(options, unknown)}")
    if problem := _settle_inputs(options):
        parser.error(problem)
    if problem := _problem_with_script(options):
        parser.exit(1, printable(f"bpfdbg: {problem}") + "\n")  # as for any script that cannot be run
    return options


def _parser() -> argparse.ArgumentParser:
    examples = "".join(f"  {line:<48}{meaning}\n" for line, meaning in EXAMPLES.items())
    parser = _Parser(
        prog="bpfdbg",
        usage=f"%(prog)s {USAGE}",
        description=DESCRIPTION,
        epilog=f"examples:\n{examples}\nIn the shell, `help` lists the commands.",
        formatter_class=functools.partial(argparse.RawDescriptionHelpFormatter, width=100),
        allow_abbrev=False,
    )
    add = parser.add_argument
    packets = parser.add_mutually_exclusive_group().add_argument
    program = parser.add_mutually_exclusive_group().add_argument
    add("script", nargs="?", metavar="SCRIPT", help="read commands from this file")
    add("out", nargs="?", metavar="OUT", help="write the transcript to this file")
    packets("-r", "--read", action=_Once, metavar="FILE", help="load a capture; - is standard input")
    packets("--interface", action=_Once, metavar="NAME", help="capture live from an interface")
    program("-f", "--filter", action=_Once, metavar="FILE", help="load a program, in any form; - is standard input")
    program("-e", "--expr", action=_Once, metavar="TEXT", help="compile a tcpdump expression")
    add("-D", dest="defines", action="append", default=[], metavar="NAME=VALUE", help="define a constant for C source")
    add("-I", dest="includes", action="append", default=[], metavar="DIR", help="look there for #include; repeatable")
    add("--dialect", choices=settings.DIALECT_CHOICES, metavar="NAME", help="whose rules to run by: %(choices)s")
    add("--attach", choices=settings.ATTACH_CHOICES, metavar="NAME", help="where the filter is attached: %(choices)s")
    add("-c", "--command", dest="commands", action="append", default=[], metavar="CMD", help="run CMD; repeatable")
    add("-i", dest="interactive", action="store_true", help="open the shell after the commands or the script")
    add("--json", action="store_true", help="answer each command with one line of JSON")
    add("--bail", action="store_true", help="stop at the first error")
    add("--color", choices=("auto", "always", "never"), default="auto", help="when to colour; NO_COLOR turns auto off")
    add(
        "--completion",
        action=_PrintCompletion,
        choices=("bash", "zsh", "fish"),
        metavar="SHELL",
        help="print a completion script for that shell: %(choices)s",
    )
    add("--version", action="version", version=f"bpfdbg {VERSION}")
    return parser


def _settle_inputs(options: argparse.Namespace) -> str:
    """Decides where commands come from, and says what is wrong with the usage, if anything."""
    data_on_input = files.STANDARD_INPUT in (options.read, options.filter)
    if options.script is None and not options.commands:
        if (sys.stdin and sys.stdin.isatty()) or (data_on_input and sys.stdout.isatty()):
            options.interactive = True
        elif data_on_input:
            return "standard input holds the data, so give the commands with -c or in a SCRIPT"
        else:
            options.script = files.STANDARD_INPUT
    if [options.read, options.filter, options.script].count(files.STANDARD_INPUT) > 1:
        return "standard input can hold only one of the capture, the program and the script"
    for role, path in (("SCRIPT", options.script), ("OUT", options.out)):
        if path and path != files.STANDARD_INPUT and is_capture(path):
            return f"{path} is a capture, and cannot be {role}; -r reads a capture and -f a program"
    if options.out and (problem := _problem_with_out(options)):
        return _problem_with_script(options) or problem  # it may never have been meant as OUT
    return ""


def _problem_with_script(options: argparse.Namespace) -> str:
    if options.script in (None, files.STANDARD_INPUT) or _starts_with_command(options.script):
        return ""
    from bpfdbg.shell import misuses

    return misuses.of_script(options)


def _starts_with_command(path: str) -> bool:
    """A quick look, which spares a sound script the slower ones. A pipe is left unread."""
    if files.identity(path) is None:
        return os.path.exists(path)
    try:
        with files.open_input(path) as file:
            lines = file.read(_SCRIPT_START).decode(errors="replace").splitlines()
    except (BpfdbgError, OSError):
        return True  # running it reports that
    statements = [line for line in map(str.strip, lines) if line and not line.startswith("#")]
    return bool(statements and names_command(statements[0]))


def _problem_with_out(options: argparse.Namespace) -> str:
    """What would be lost if the transcript replaced OUT, if anything."""
    existing = files.identity(options.out)
    if existing is None:
        return ""
    inputs = [options.script, options.read, *files_named_in(options.script)]
    if options.filter:
        inputs.append(programs.split_location(options.filter)[0])
    if any(files.identity(path) == existing for path in inputs if path):
        return f"OUT would replace {options.out}, which is an input"
    if not files.standard_stream(options.out) and (work := _work_in(options.out)):
        return f"OUT would replace {options.out}, which reads as {work}; `source` runs another script, -f a program"
    return ""


def _work_in(path: str) -> str:
    from bpfdbg.shell.transcripts import work_in

    try:
        return work_in(path)
    except (BpfdbgError, OSError):
        return "something that cannot be opened"
