"""Commands about the functions and variables of a program at the position."""

from bpfdbg.commands.arguments import EXPRESSION, ebpf_source, flag, number
from bpfdbg.commands.registry import Group, command
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.places import ActiveCall
from bpfdbg.text.styled import Answer, Line, fragments, text_answer

_FRAMES = number("N", "the number of frames", least=1).optional


def _frames(debugger: Debugger) -> list[ActiveCall]:
    """A program without functions stands for one."""
    name = debugger.loaded_source().name
    return [frame._replace(function=frame.function or name) for frame in debugger.frames()]


def _variables(
    debugger: Debugger, asker: str, frame: int, only_parameters: bool = False
) -> tuple[list[Line], list[dict[str, str]]]:
    """Those of one frame, as lines and for JSON."""
    ebpf_source(debugger, asker)
    from bpfdbg.ebpf.debugging.trace import EbpfTrace
    from bpfdbg.ebpf.display import variables

    halt = debugger.timeline.here()
    assert isinstance(halt.trace, EbpfTrace)
    found = variables.local_variables(halt.trace, halt.step, halt.level + frame, only_parameters)
    return variables.variable_lines(found), [{"name": name, "text": text} for name, text in found]


@command("backtrace", Group.STATE, flag("full", "with each frame's variables"), _FRAMES)
def backtrace(debugger: Debugger, full: str | None, most: int | None) -> Answer:
    """List the calls that led here, innermost first.

    Inlined functions are among them. A classic program makes no calls, and so has one frame. `full` adds each frame's
    variables, and N lists only so many frames.
    """
    from bpfdbg.render import frames

    lines: list[Line] = []
    listed = []
    for index, frame in enumerate(_frames(debugger)[:most]):
        heading = frames.heading(debugger.code, index, frame)
        if index > 0 and index == debugger.position.frame:
            heading.append(("current", "  <- selected"))
        lines.append(heading)
        fields = frames.fields(frame)
        if full:
            variable_lines, fields["variables"] = _variables(debugger, "backtrace full", index)
            lines += ([("", "    "), *fragments(line)] for line in variable_lines)
        listed.append(fields)
    return Answer(lines, {"frames": listed})


@command("frame", Group.STATE, number("N", "a frame's number").optional, example="frame 0")
def select_frame(debugger: Debugger, wanted: int | None) -> Answer:
    """Select a frame of `backtrace`, or show the selected one.

    Expressions, `locals`, `list` and `info registers` see that frame, until the next move selects frame 0 again. A
    caller keeps r6 to r10, and its other registers have no value.
    """
    from bpfdbg.render import frames

    stack = _frames(debugger)
    chosen = debugger.position.frame if wanted is None else wanted
    if chosen >= len(stack):
        raise BpfdbgError(f"there is no frame {chosen}", remedy=f"the outermost is {len(stack) - 1}")
    debugger.select_frame(chosen)
    frame = stack[chosen]
    lines = [frames.heading(debugger.code, chosen, frame), frames.current_line(debugger.code, frame)]
    return Answer(lines, {"number": chosen, **frames.fields(frame)})


@command("up", Group.STATE, _FRAMES)
def up(debugger: Debugger, distance: int | None) -> Answer:
    """Select the caller's frame, or the one N further out."""
    outermost = len(debugger.frames()) - 1
    if debugger.position.frame == outermost:
        raise BpfdbgError("this is the outermost frame")
    return select_frame(debugger, min(debugger.position.frame + (distance or 1), outermost))


@command("down", Group.STATE, _FRAMES)
def down(debugger: Debugger, distance: int | None) -> Answer:
    """Select the called function's frame, or the one N further in."""
    if debugger.position.frame == 0:
        raise BpfdbgError("this is the innermost frame")
    return select_frame(debugger, max(debugger.position.frame - (distance or 1), 0))


@command("locals", Group.STATE)
def local_variables(debugger: Debugger) -> Answer:
    """Show the variables that are in scope."""
    lines, listed = _variables(debugger, "locals", debugger.position.frame)
    from bpfdbg.render.folding import folded_rows

    return Answer(folded_rows(lines or ["no variables are in scope"]), {"variables": listed}, is_listing=True)


@command("info args", Group.STATE)
def parameters(debugger: Debugger) -> Answer:
    """Show only the function's parameters."""
    lines, listed = _variables(debugger, "info args", debugger.position.frame, only_parameters=True)
    return Answer(lines or ["the function has no parameters"], {"variables": listed})


@command("ptype", Group.STATE, EXPRESSION, example="ptype flow")
def show_type(debugger: Debugger, text: str) -> Answer:
    """Show the type of an expression.

    For a struct or a pointer to one, it lists the members with their offsets.
    """
    from bpfdbg.debugger import evaluating, expressions

    node = expressions.parse(debugger, text)
    if name := evaluating.symbol_name(debugger, node):
        from bpfdbg.ebpf.display.variables import type_lines

        return text_answer(type_lines(ebpf_source(debugger, "ptype").program, name, debugger.spots))
    return text_answer([f"type = __{'s' if node.type.signed else 'u'}{node.type.bits}"])
