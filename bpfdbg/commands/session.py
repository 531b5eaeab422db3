"""Commands about the session itself."""

from bpfdbg.commands import status
from bpfdbg.commands.arguments import FILE
from bpfdbg.commands.registry import CommandArgument, Group, Include, Quit, command, head_summaries
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.text.styled import Answer, Line, Screen, plain

_TOPIC = CommandArgument("COMMAND", words=lambda debugger: head_summaries(), takes_rest=True).optional


@command("help", Group.SESSION, _TOPIC, example="help why")
def show_help(debugger: Debugger, topic: str | None) -> Answer:
    """List the commands, or explain one.

    For any other word, such as seccomp, it lists the commands whose help mentions that.
    """
    from bpfdbg.commands import manual

    def lines(screen: Screen) -> list[Line]:
        return list(manual.about(debugger, topic, screen) if topic else manual.overview(screen))

    return Answer(lines, {"text": "".join(plain(line) + "\n" for line in lines(Screen()))}, is_listing=True)


@command("info", Group.SESSION)
def info(debugger: Debugger) -> Answer:
    """Say what is loaded, and the position."""
    from bpfdbg.render.folding import named_rows

    return Answer(lambda screen: named_rows(status.info(debugger), screen), lambda: status.facts(debugger))


@command("source", Group.SESSION, FILE, example="source pcaps/example.bpfdbg")
def source(debugger: Debugger, path: str) -> Include:
    """Run the commands in a script."""
    return Include(path)


@command("quit", Group.SESSION)
def leave(debugger: Debugger) -> Quit:
    """Leave. So does Ctrl-D."""
    return Quit()
