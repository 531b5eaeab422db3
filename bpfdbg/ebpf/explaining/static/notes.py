"""The note on each instruction: what holds of it on every way there."""

from collections import defaultdict

from bpfdbg.capture.attach import AttachPoint
from bpfdbg.ebpf.debugging import attaching
from bpfdbg.ebpf.engine.effects import Area
from bpfdbg.ebpf.engine.interpreter import MEMORY
from bpfdbg.ebpf.explaining.origins import Root
from bpfdbg.ebpf.explaining.static import formulas, wording
from bpfdbg.ebpf.explaining.static.following import follow
from bpfdbg.ebpf.explaining.static.formulas import Address
from bpfdbg.ebpf.explaining.static.headers import KnownHeaders, first_headers
from bpfdbg.ebpf.explaining.static.helpers import UnfollowedError, shifts_headers
from bpfdbg.ebpf.explaining.static.rules import InstructionRules
from bpfdbg.ebpf.explaining.static.ways import EbpfWay
from bpfdbg.ebpf.explaining.static.wording import Phrase
from bpfdbg.ebpf.forms.xlated import XLATED_FORM
from bpfdbg.ebpf.instructions import Kind
from bpfdbg.ebpf.program import Entry, Program
from bpfdbg.ebpf.verifier.flow import Flow
from bpfdbg.ebpf.verifier.refusals import RefusalError
from bpfdbg.machine.setup import Setup

_MOST_INSTRUCTIONS = 100_000
_MOST_ALTERNATIVES = 3
_GIVEN_UP = Phrase("", provisos=frozenset({"with at most one IPv6 extension header"}))


def listing_notes(program: Program, attach: AttachPoint, setup: Setup) -> dict[int, str]:
    context_type = _context_type(program, attach, setup)
    rules = InstructionRules(program, context_type)
    headers = None if attaching.why_not_run(program) else first_headers(attach.vantage, setup.interface.link)
    notes: dict[int, str] = {}
    for entry in program.entries:
        first = _first_way(entry, context_type, headers)
        try:
            if entry.end - entry.start > _MOST_INSTRUCTIONS:
                raise UnfollowedError(f"it has more than {_MOST_INSTRUCTIONS:,} instructions")
            notes |= _notes(rules, Flow(program, entry), first)
        except UnfollowedError as error:
            setup.warn(f"nothing in {entry.name} is named: {error}")
        except RefusalError:
            setup.warn(f"nothing in {entry.name} is named, since it is malformed; `check` says how")
        if any(map(shifts_headers, program.instructions)):
            headers = None  # a program that is tail-called may get the packet after that
    return notes


def _context_type(program: Program, attach: AttachPoint, setup: Setup) -> str:
    if attaching.why_not_run(program):
        return ""
    if program.form == XLATED_FORM:
        setup.warn("the kernel has rewritten this program's uses of its context, so those are not named")
        return ""
    if not program.type and setup.settings.attach == "auto":
        setup.warn("nothing tells the program's type, so the names are those of a socket filter; `set attach` chooses")
    return attaching.type_at(attach)


def _first_way(entry: Entry, context_type: str, headers: KnownHeaders | None) -> EbpfWay:
    way = EbpfWay(entry.start, headers)
    if context_type == MEMORY:
        way.enter(entry.start, [Address(Area.PACKET), formulas.whole(Root("len", size=4))])
    else:
        way.enter(entry.start, [Address(Area.CONTEXT)])
    return way


def _notes(rules: InstructionRules, flow: Flow, first: EbpfWay) -> dict[int, str]:
    places: dict[int, set[Phrase | None]] = defaultdict(set)
    contents: dict[int, set[Phrase | None]] = defaultdict(set)
    for way, step in follow(rules, flow, first):
        if step.flaw:
            continue
        for phrases, word in ((places[step.pc], wording.place), (contents[step.pc], wording.content)):
            if None not in phrases:
                phrases.add(word(rules, way, step) or (_GIVEN_UP if way.is_given_up else None))
    notes = {}
    for pc in places:
        if note := _note(places[pc], contents[pc], flow.steps[pc].op.kind):
            notes[pc] = note
    return notes


def _note(places: set[Phrase | None], contents: set[Phrase | None], kind: Kind) -> str:
    place = _either(places)
    content = _either(contents)
    subject = _joined(place.subject, content.subject, kind)
    if not subject:
        return ""
    provisos = ", ".join(sorted(place.provisos | content.provisos))
    return " ".join(filter(None, (subject, provisos and f"({provisos})", place.rest)))


def _joined(place: str, content: str, kind: Kind) -> str:
    if not content:
        return place
    if kind is Kind.CALL:
        return f"{place}[{content}]" if place else ""
    if place:
        return f"{place} = {content}"
    return f"stores {content}" if kind is Kind.STORE else content


def _either(phrases: set[Phrase | None]) -> Phrase:
    """All of them as one. It is empty if some way has no phrase, or if they are too many to read."""
    known = [each for each in phrases if each and each.subject]
    texts = sorted({f"{each.subject} {each.rest}".strip() for each in known})
    if None in phrases or not known or len(texts) > _MOST_ALTERNATIVES:
        return Phrase("")
    provisos = frozenset[str]().union(*(each.provisos for each in phrases if each))
    if len({each.rest for each in known}) > 1:
        return Phrase(" or ".join(texts), provisos=provisos)
    return Phrase(" or ".join(sorted({each.subject for each in known})), known[0].rest, provisos)
