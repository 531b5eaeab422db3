"""Commands that list the program or the capture, or write them to files."""

import os
from collections.abc import Iterable, Iterator

from bpfdbg import files
from bpfdbg.capture.attach import CALLS
from bpfdbg.commands import policies
from bpfdbg.commands.arguments import FILE, NEW_CAPTURE, VERDICT, WHERE, ebpf_source, flag, whole_number, write_file
from bpfdbg.commands.registry import CommandArgument, CutShort, Group, command
from bpfdbg.debugger import survey
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.machine.places import Where
from bpfdbg.machine.profile import Profile, Profiles
from bpfdbg.machine.protocols import Code
from bpfdbg.render import fields
from bpfdbg.text.styled import Answer, Line, Screen, counted, cropped, text_answer

_PICTURES = (".svg", ".png", ".pdf")
_VERBOSE = flag("-v", "with the names of fields")


@command("disassemble", Group.LISTING, _VERBOSE, WHERE.optional, example="disassemble 3")
def disassemble(debugger: Debugger, verbose: str | None, where: Where | None) -> Answer:
    """List the program, or one instruction, function or line.

    With -v, it names the field that each load reads and the values compared; for eBPF, also maps, variables and the
    members of the context. It needs no packet, and goes by the attach point and by what the program has tested on every
    path there. Headers are taken to be sound, and a cooked capture's devices to be Ethernet; whatever else a name rests
    on follows it in brackets.
    """
    code = debugger.code
    if not verbose or debugger.attach.inputs is CALLS:
        return _listing(code.listing(where))
    if as_seccomp := _taken_for_seccomp(debugger):
        return _listing(as_seccomp.listing(where))
    notes = _field_notes(debugger)
    if not notes:
        debugger.warn("no load can be named without a packet; `why` names those of one")
    return _listing(code.listing(where, notes))


def _listing(lines: Iterable[Line]) -> Answer:
    def on(screen: Screen) -> Iterator[Line]:
        from bpfdbg.render.folding import with_folded_comment

        for line in lines:
            yield from with_folded_comment(line, screen)

    return text_answer(lines)._replace(lines=on)


def _taken_for_seccomp(debugger: Debugger) -> Code | None:
    """As `check` takes it. The names of a packet's fields would all be wrong."""
    from bpfdbg.classic import reasoning
    from bpfdbg.classic.sources import ClassicSource

    source = debugger.loaded_source()
    if not isinstance(source, ClassicSource):
        return None
    [filter] = reasoning.filters(debugger.setup, source)
    return filter.code(debugger.setup.interface) if filter.attach.inputs is CALLS else None


def _field_notes(debugger: Debugger) -> dict[int, str]:
    from bpfdbg.classic.analysis.field_names import field_notes
    from bpfdbg.classic.engine.code import ClassicCode
    from bpfdbg.classic.isa.dialects import DIALECTS

    code = debugger.code
    if isinstance(code, ClassicCode):
        has_extensions = DIALECTS[debugger.filter.dialect_name].extensions
        return field_notes(code.program, debugger.attach.vantage, debugger.setup.interface.link, has_extensions)
    from bpfdbg.ebpf.explaining.static.notes import listing_notes

    return listing_notes(ebpf_source(debugger, "disassemble").program, debugger.attach, debugger.setup)


@command("disassemble native", Group.LISTING)
def disassemble_native(debugger: Debugger) -> Answer:
    """List the native engine's machine code.

    Each instruction stands above the code made from it. The optimiser merges and reorders, so one may stand in
    several places, or have no code of its own.
    """
    from bpfdbg.machine.native import machine_code
    from bpfdbg.render.machine_code import native_listing

    code = debugger.code
    runs = machine_code(debugger.filter, debugger.setup.layout, debugger.setup.interface)
    return text_answer(native_listing(code, runs))


def _range(debugger: Debugger, text: str) -> tuple[int, int]:
    start, dash, end = text.partition("-")
    first = whole_number(start or text, "a packet number", least=1)
    if end:
        return first, whole_number(end, "the last packet number", least=first)
    return first, survey.LAST if dash else first


@command(
    "packets",
    Group.LISTING,
    VERDICT._replace(claims=str.isalpha).optional,
    CommandArgument("N|N-M", _range).optional,
    example="packets fail 1-10",
)
def packets(debugger: Debugger, verdict: str | None, numbers: tuple[int, int] | None) -> Answer:
    """List packets with their results and a summary.

    A system call whose result depends on its arguments has a *, or a ? if its log did not tell them.
    """
    from bpfdbg.render import explanations

    first, last = numbers or (1, None)
    if numbers:
        debugger.scanner.existing_packet(debugger.loaded_capture(), first)
    if debugger.source is None and verdict is None:
        bare = survey.packets(debugger, first, last)
        lines = explanations.bare_packets(bare)
        return Answer(cropped(lines), {"packets": map(fields.bare_packet, bare)}, is_listing=True)
    judged = survey.judged(debugger, verdict == "pass" if verdict else None, first, last)
    attach = debugger.attach
    if attach.inputs is CALLS:
        return policies.listed_calls(debugger, judged)
    listed = (fields.packet(each, attach) for each in judged)
    return Answer(cropped(explanations.packets(judged, attach)), {"packets": listed}, is_listing=True)


@command("coverage", Group.LISTING)
def coverage(debugger: Debugger) -> Answer:
    """Count how often each instruction and branch runs.

    It covers the whole capture, and says what never ran and which packet first reached each return. For eBPF with
    source lines, it also counts by line.
    """
    profiles = Profiles()
    try:
        survey.cover(debugger, profiles)
    except KeyboardInterrupt:
        raise CutShort(_coverage(*profiles.values()) if profiles else Answer()) from None
    return _coverage(*profiles.values())


def _coverage(current: Profile, *others: Profile) -> Answer:
    from bpfdbg.render.coverage import coverage

    def lines() -> Iterator[Line]:
        yield from coverage(current)
        for profile in others:
            yield ""
            yield [("title", "as compiled for another interface:")]
            yield from coverage(profile)

    listed = {**fields.profile(current), "other_programs": [fields.profile(profile) for profile in others]}
    return Answer(cropped(lines()), listed, is_listing=True)


@command("graph", Group.LISTING, FILE.optional, example="graph filter.dot")
def graph(debugger: Debugger, path: str | None) -> Answer:
    """Draw the flow graph, in Graphviz's DOT.

    With a capture loaded it carries counts. A FILE ending in .svg, .png or .pdf is rendered with `dot`. For eBPF, each
    function is a box of its own, joined to the others by its calls.
    """
    from bpfdbg.render import graph

    code = debugger.code
    profiles = Profiles()
    if debugger.capture and not debugger.refusal:
        survey.cover(debugger, profiles)
    profile = next(iter(profiles.values()), None)
    lines = list(graph.dot(code, debugger.attach, profile))
    counts = {"hits": profile.hits} if profile else {}
    if path is None:
        return text_answer(lines, **counts)
    text = "\n".join(lines) + "\n"
    ending = os.path.splitext(path)[1].lower()
    content = graph.picture(text, ending[1:]) if ending in _PICTURES else text.encode()
    return write_file(debugger, path, content, text=text, **counts)


@command("save", Group.LISTING, VERDICT, NEW_CAPTURE, example="save pass passed.pcap")
def save(debugger: Debugger, verdict: str, path: str) -> Answer:
    """Write the packets that pass, or fail, to a capture.

    Packets that pass are cut to the snap length that the filter returned. The file is pcap, unless its name ends in
    .pcapng or the packets need that; .gz, .bz2, .xz or .zst compresses it. Ctrl-C keeps the packets written so far.
    """
    written = survey.save(debugger, verdict == "pass", path)
    is_on_standard_output = files.standard_stream(path) == 1
    lines = [] if is_on_standard_output else [f"wrote {counted(written, 'packet')} to {path}"]
    return Answer(lines, {"written": written})
