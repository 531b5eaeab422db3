"""Commands that move the position, and show where it is."""

from collections.abc import Iterator

from bpfdbg.capture.views import Unseen
from bpfdbg.commands import displays, status
from bpfdbg.commands.arguments import PACKET_NUMBER, WHERE, flag, number
from bpfdbg.commands.registry import CutShort, Group, command
from bpfdbg.debugger import strides
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.debugger.timeline import Count, Crossing, Ran, Stepped
from bpfdbg.machine.places import Where, pcs_of
from bpfdbg.machine.stops import Halt
from bpfdbg.render import fields, runs
from bpfdbg.text.styled import Answer, Line, Screen, fitted, plain

_CROSSINGS = {
    Crossing.NEXT_PACKET: "(next packet)",
    Crossing.FIRST_PACKET: "(going back to first packet)",
    Crossing.AWAITED_PACKET: "(next packet, when it comes)",
}
_STEPS = number("+N|-N", "the number of steps", least=1 - (1 << 62)).optional
_STEPS_BACK = number("N", "the number of steps", least=1).optional


def _in_context(debugger: Debugger, screen: Screen) -> bool:
    return screen.is_terminal if debugger.settings.view == "auto" else debugger.settings.view == "context"


def _context(debugger: Debugger, halt: Halt, displayed: list[Line], screen: Screen) -> Iterator[Line]:
    """The displays take their rows from the machine's view."""
    from bpfdbg.render import panels

    columns, _ = panels.room(screen)
    panel = [panels.rule("display", columns), *displayed] if displayed else []
    rest = screen._replace(rows=screen.rows - len(panel))
    yield from debugger.narrator(halt.trace).context(halt, debugger.stops, rest)
    yield from (fitted(line, columns) for line in panel)


def _stepped(debugger: Debugger, stepped: Stepped, **more: object) -> Answer:
    halt, crossing = stepped
    displayed, listed = displays.displayed(debugger) if halt else ([], [])

    def lines(screen: Screen) -> Iterator[Line]:
        if halt and _in_context(debugger, screen):
            yield from _context(debugger, halt, displayed, screen)
        elif halt:
            yield from debugger.narrator(halt.trace).dump(halt)
            yield from displayed
        if crossing:
            yield _CROSSINGS[crossing]

    if listed:
        more["displays"] = listed
    if halt and halt.cause:
        more["stopped_by"] = halt.number
    return Answer(lines, {**more, "stop": fields.stop(halt)})


def _stride(debugger: Debugger, stride: strides.Stride, distance: int) -> Stepped:
    return debugger.timeline.stride(stride, distance, debugger.stop_list)


def _by_line(debugger: Debugger) -> strides.Stride:
    return strides.by_line if debugger.source and debugger.code.has_lines else strides.by_instruction


@command("run", Group.MOVING, number("N", "the number of packets").optional, example="run 10")
def run(debugger: Debugger, limit: int | None) -> Answer:
    """Run to a breakpoint, over N packets, or to the end.

    A run that ends prints its passes and fails, counted from where it began, and rewinds to packet 1. Ctrl-C
    prints the counts so far.
    """
    try:
        return _ran(debugger, debugger.run(limit))
    except KeyboardInterrupt:
        count = debugger.position.pending or Count(debugger.position.packet, debugger.position.packet)
        raise CutShort(_ran(debugger, Ran(count.tally, count.first))) from None


def _ran(debugger: Debugger, ran: Ran) -> Answer:
    tally, first, halt = ran
    counts = {**fields.tally(tally, debugger.attach), "first_packet": first}
    if halt:
        return _stepped(debugger, Stepped(halt), **counts)

    def lines(screen: Screen) -> Iterator[Line]:
        yield from runs.counts(tally, debugger.attach)
        if first > 1 and _in_context(debugger, screen):
            yield [("dim", f"(counted from packet {first})")]

    return Answer(lines, counts)


@command("start", Group.MOVING)
def start(debugger: Debugger) -> Answer:
    """Begin again, on the first packet's first instruction."""
    debugger.loaded_source()
    debugger.select(1)
    return step(debugger, 1)


@command("step", Group.MOVING, _STEPS, example="step -2")
def step(debugger: Debugger, distance: int | None) -> Answer:
    """Step forwards or backwards.

    It shows the registers before the shown instruction runs. Forwards it stops at the end of a packet; backwards it
    goes on into earlier ones. At the prompt, Enter repeats it.
    """
    return _stepped(debugger, debugger.timeline.step(distance or 1))


@command("next", Group.MOVING, number("+N|-N", "the number of lines", least=1 - (1 << 62)).optional, example="next -1")
def next_line(debugger: Debugger, distance: int | None) -> Answer:
    """Go to the next or previous source line, over calls.

    Where no lines are known, it is `nexti`. A breakpoint or watch on the way stops it. At the prompt, Enter repeats it.
    """
    return _stepped(debugger, _stride(debugger, _by_line(debugger), distance or 1))


@command("nexti", Group.MOVING, _STEPS, example="nexti 2")
def next_instruction(debugger: Debugger, distance: int | None) -> Answer:
    """Go to the next or previous instruction, over calls.

    A breakpoint or watch on the way stops it.
    """
    return _stepped(debugger, _stride(debugger, strides.by_instruction, distance or 1))


@command("until", Group.MOVING, WHERE.optional, example="until 3")
def until(debugger: Debugger, where: Where | None) -> Answer:
    """Go on to a place in this packet, or past a loop.

    It stops sooner at a breakpoint or watch, and when the function returns or the packet ends. Without WHERE it is
    `next`, but does not stop after a jump backwards.
    """
    if where is None:
        return _stepped(debugger, _stride(debugger, strides.past_loops(_by_line(debugger)), 1))
    stepped = _stride(debugger, strides.up_to(where), 1)
    halt = stepped.halt
    if halt and not halt.cause and debugger.pc not in pcs_of(where):
        ended = f"packet {debugger.position.packet} ends" if halt.step == halt.trace.last else "the function returned"
        debugger.warn(f"{ended} without reaching {where}; `tbreak {where}` and `run` look further")
    return _stepped(debugger, stepped)


@command("finish", Group.MOVING, flag("function", "only until this function returns"))
def finish(debugger: Debugger, function: str | None) -> Answer:
    """Go to this packet's last instruction.

    `finish function` goes only until the selected frame's function has returned. A breakpoint or watch on the way
    stops that.
    """
    position = debugger.position
    if function and not position.finished:
        return _stepped(debugger, _stride(debugger, strides.out_of(position.frame), 1))
    if position.trace and not position.finished and len(debugger.frames()) > position.frame + 1:
        debugger.notes.add_once("this is the end of the packet; `finish function` stops when the function returns")
    return _stepped(debugger, debugger.timeline.finish())


@command("reverse", Group.MOVING)
def reverse(debugger: Debugger) -> Answer:
    """Run backwards to a breakpoint or watch.

    It stops at the same places as `run`, in the opposite order. To see who wrote M[3]: `watch M[3]`, `reverse`.
    """
    if halt := debugger.timeline.reverse(debugger.stop_list):
        return _stepped(debugger, Stepped(halt))
    return Answer(["(no earlier stop: back before the first packet)"], {"stop": None})


@command("reverse-step", Group.MOVING, _STEPS_BACK)
def reverse_step(debugger: Debugger, distance: int | None) -> Answer:
    """Step backwards, as `step -N` does."""
    return step(debugger, -(distance or 1))


@command("reverse-next", Group.MOVING, _STEPS_BACK)
def reverse_next(debugger: Debugger, distance: int | None) -> Answer:
    """Go back by source line, as `next -N` does."""
    return next_line(debugger, -(distance or 1))


@command("reverse-nexti", Group.MOVING, _STEPS_BACK)
def reverse_next_instruction(debugger: Debugger, distance: int | None) -> Answer:
    """Go back over calls, as `nexti -N` does."""
    return next_instruction(debugger, -(distance or 1))


@command("reverse-finish", Group.MOVING)
def reverse_finish(debugger: Debugger) -> Answer:
    """Go back to the call of this function.

    Inlined calls do not count. Outside any call, it goes to this packet's first instruction.
    """
    if debugger.timeline.position.step is None:
        return Answer([f"(already before packet {debugger.position.packet})"], {"stop": None})
    return _stepped(debugger, _stride(debugger, strides.to_the_call, -1))


@command("context", Group.STATE)
def context(debugger: Debugger) -> Answer:
    """Show the context view again.

    Just before a packet, it shows the state in which that will start.
    """
    halt = debugger.timeline.here()
    displayed, _ = displays.displayed(debugger)

    def lines(screen: Screen) -> Iterator[Line]:
        yield from _context(debugger, halt, displayed, screen)
        if debugger.pc is None:
            yield [("dim", f"(just before packet {debugger.position.packet})")]

    return Answer(lines, lambda: {"text": "".join(plain(line) + "\n" for line in lines(Screen()))})


@command("select", Group.MOVING, PACKET_NUMBER, example="select 5")
def select(debugger: Debugger, number: int) -> Answer:
    """Go to packet N, counting from 1.

    The next `run` counts from there.
    """
    packet = debugger.select(number)
    if isinstance(view := debugger.attach.view(packet), Unseen):
        debugger.warn(f"packet {number} never reaches {debugger.attach.name}: {view.reason}")
    return Answer(fields={"packet": number}, confirmation=lambda: status.describe_packet(packet))
