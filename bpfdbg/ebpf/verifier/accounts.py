"""An explanation in the making, and the parts that explanations of several kinds share."""

from dataclasses import dataclass, field

from bpfdbg.ebpf.instructions import Kind
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.history import History, PassedTest, PastCall, PathMoment
from bpfdbg.ebpf.verifier.refusals import PointerUse
from bpfdbg.ebpf.verifier.terms import Making, PathTerm
from bpfdbg.ebpf.verifier.values import Scalar
from bpfdbg.ebpf.verifier.wording import extent

_MAX_ORIGINS = 2


@dataclass
class RefusalAccount:
    cause: Cause
    message: str
    remedy: str = ""
    notes: list[tuple[int, int, str]] = field(default_factory=list)
    """The time on the path, the pc, and what happened there."""
    excuse: str = ""
    """Why the program is safe all the same, where the path shows that."""
    doubt: str = ""
    """What to say if there is neither an excuse nor a witness."""

    def note(self, place: PathTerm | PassedTest | PastCall | PathMoment, text: str) -> None:
        if place.step:
            self.notes.append((place.time, place.step.pc, text))

    def note_origins(self, term: PathTerm, what: str) -> None:
        """Says where the numbers came from that a term was computed from."""
        for each in term.inputs()[:_MAX_ORIGINS]:
            assert isinstance(each.value, Scalar)
            self.note(each, f"{what} comes from {origin(each)} here: {extent(each.value.number)}")


def origin(term: PathTerm) -> str:
    assert term.step
    match term.making:
        case Making.PACKET_READ | Making.PACKET_COPY:
            return "the packet"
        case Making.CONTEXT_READ:
            return f"ctx->{term.member}"
        case Making.GLOBAL_ARGUMENT:
            return "an argument of a global function"
        case Making.CALLBACK_ARGUMENT:
            return "an argument of a callback"
        case Making.RESULT:
            return f"bpf_{term.helper}" if term.helper else "a global function"
    return "memory" if term.step.op.kind in (Kind.LOAD, Kind.ATOMIC) else "a computation"


def deed(history: History, access: PointerUse) -> str:
    """Who does what: "this reads"."""
    step = history.last.step
    doer = "this"
    if step.op.kind is Kind.CALL:
        doer = f"bpf_{step.helper_name}" if step.calls_helper else "the global function"
    return f"{doer} {access.verb}"
