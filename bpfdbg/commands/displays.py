"""Expressions that are shown at every stop."""

from bpfdbg.commands.arguments import EXPRESSION, chosen_numbers
from bpfdbg.commands.explaining import NUMBER_FORMAT, printed
from bpfdbg.commands.registry import CommandArgument, Group, command
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError
from bpfdbg.render.fields import Fields
from bpfdbg.text.styled import Answer, Line, plain


def displayed(debugger: Debugger, only: int | None = None) -> tuple[list[Line], list[Fields]]:
    """One that has no value here says why, and is no error."""
    lines: list[Line] = []
    listed: list[Fields] = []
    for number, (text, letter) in debugger.displays.items():
        if only not in (None, number):
            continue
        try:
            value, fields = printed(debugger, text, letter)
        except BpfdbgError as error:
            value = [("dim", f"<{error.message}>")]
            fields = {"value": None}
        opening = f"{number}: /{letter} " if letter else f"{number}: "
        lines.append([("dim", opening), ("register", text), ("", " = "), *value])
        listed.append({"number": number, "expression": text, "value": fields["value"], "text": plain(value)})
    return lines, listed


@command("display", Group.EXPLAINING, NUMBER_FORMAT, EXPRESSION.optional, example="display/x A")
def display(debugger: Debugger, letter: str | None, text: str | None) -> Answer:
    """Show an expression at every stop.

    EXPR and /F are as for `print`. Alone, it shows them all now.
    """
    from bpfdbg.debugger import expressions

    if text is None:
        if letter:
            raise BpfdbgError("a format needs an expression", remedy="for example: display/x A")
        return list_displays(debugger)
    expressions.parse(debugger, text)
    number = next(debugger.display_numbers)
    debugger.displays[number] = (text, letter)
    lines, (fields,) = displayed(debugger, number)
    return Answer(lines, fields)


@command("info display", Group.EXPLAINING)
def list_displays(debugger: Debugger) -> Answer:
    """List the displays, with their numbers and values."""
    lines, listed = displayed(debugger)
    return Answer(lines or ["nothing is displayed"], {"displays": listed})


@command("undisplay", Group.EXPLAINING, CommandArgument("N...", takes_rest=True).optional)
def undisplay(debugger: Debugger, text: str | None) -> Answer:
    """Remove the displays with those numbers, or all."""
    for number in chosen_numbers(text, debugger.displays, "display", "`info display`"):
        del debugger.displays[number]
    return Answer()
