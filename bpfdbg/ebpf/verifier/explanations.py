"""Turns a refusal into a finding: its real cause, the places that led to it, and whether it is a real bug."""

from bpfdbg.ebpf.helpers.rows import Gives
from bpfdbg.ebpf.instructions import ARGUMENTS, Kind
from bpfdbg.ebpf.program import Program
from bpfdbg.ebpf.verifier.accounts import RefusalAccount, origin
from bpfdbg.ebpf.verifier.findings import REMEDIES, Cause, Related, VerifierFinding
from bpfdbg.ebpf.verifier.history import History, moments_of
from bpfdbg.ebpf.verifier.loop_accounts import loop_account
from bpfdbg.ebpf.verifier.packet_accounts import packet_account, stale_account
from bpfdbg.ebpf.verifier.range_accounts import note_number, out_of_range
from bpfdbg.ebpf.verifier.refusals import GivingUpError, RefusalError
from bpfdbg.ebpf.verifier.state import State
from bpfdbg.ebpf.verifier.survey import Survey
from bpfdbg.ebpf.verifier.terms import Making, PathTerm
from bpfdbg.ebpf.verifier.values import Pointer, Scalar
from bpfdbg.ebpf.verifier.witnesses import FaultFinder, witness
from bpfdbg.ebpf.verifier.wording import byte_count, target

_RANGES = (Cause.MAP_VALUE_RANGE, Cause.STACK_RANGE, Cause.OFFSET_TOO_WIDE)
_MAY_FAULT = (Cause.SHORT_TEST, Cause.NULL_MAP_VALUE, Cause.NOT_A_POINTER, Cause.BAD_LENGTH, *_RANGES)


def finding_of(program: Program, refusal: RefusalError) -> VerifierFinding:
    """For a refusal that belongs to no path."""
    return _finding(program, refusal.pc, RefusalAccount(refusal.cause, refusal.message, refusal.remedy), None)


def explained(survey: Survey, refusal: RefusalError, state: State, fault_at: FaultFinder | None) -> VerifierFinding:
    assert refusal.pc is not None
    if isinstance(refusal, GivingUpError):
        return _finding(survey.program, refusal.pc, loop_account(refusal, moments_of(survey, state)), None)
    history = History(survey, state)
    suspects = _suspects(history, refusal)
    may_fault = refusal.cause in _MAY_FAULT and history.last.step.op.kind is not Kind.COMPUTE
    packet = witness(history, suspects, refusal.pc, fault_at) if may_fault and fault_at else None
    account = _account(history, refusal, faults=packet is not None)
    if may_fault and refusal.access:
        account.doubt = "no packet was found on which it faults here"
        if any(call.name == "bpf_map_lookup_elem" for call in history.calls):
            account.doubt += "; that may take entries in its maps"
    if any(map(_comes_from_a_global_argument, suspects)):
        name = survey.program.function_at(state.frames[0].invocation.start).name
        general = account.remedy or REMEDIES[account.cause]
        account.remedy = f"{general}; or declare {name} `static`, so that it is verified with what its callers know"
    return _finding(survey.program, refusal.pc, account, packet)


def _comes_from_a_global_argument(term: PathTerm) -> bool:
    return any(part.making is Making.GLOBAL_ARGUMENT for part in term.parts())


def _finding(program: Program, pc: int | None, account: RefusalAccount, packet: bytes | None) -> VerifierFinding:
    related = [_related(program, place, text) for _, place, text in sorted(account.notes)]
    here = _related(program, pc, "")
    judgement = account.doubt
    if packet is not None:
        judgement = f"a real bug: the program faults here on a packet of {byte_count(len(packet))}"
    elif account.excuse:
        judgement = f"safe, but the verifier cannot follow it: {account.excuse}"
    return VerifierFinding(
        account.cause,
        pc,
        here.file,
        here.line,
        account.message,
        account.remedy or REMEDIES[account.cause],
        witness=packet,
        source=here.source,
        related=tuple(dict.fromkeys(related)),
        judgement=judgement,
    )


def _related(program: Program, pc: int | None, note: str) -> Related:
    line = None if pc is None else program.lines.get(pc)
    return Related(note, pc, line.file, line.number, line.text) if line else Related(note, pc)


def _suspects(history: History, refusal: RefusalError) -> list[PathTerm]:
    """The value at fault, what was added to it, and the length that goes with it."""
    if refusal.register is None:
        return []
    term = history.term(refusal.register)
    suspects = [term, *term.added_parts()]
    if refusal.access and refusal.access.size_register:
        suspects.append(history.term(refusal.access.size_register))
    return suspects


def _account(history: History, refusal: RefusalError, faults: bool) -> RefusalAccount:
    account = RefusalAccount(refusal.cause, refusal.message, refusal.remedy)
    register = refusal.register
    access = refusal.access
    if refusal.origin is not None:
        return _held(history, refusal.origin, account)
    if register is None:
        return account
    term = history.term(register)
    value = history.value(register)
    if refusal.cause is Cause.SHORT_TEST and access:
        return packet_account(history, access, faults)
    if value is None:
        return _unwritten(history, register, account)
    if refusal.cause is Cause.NOT_A_POINTER and isinstance(value, Scalar):
        return stale_account(history, term) or _lost_pointer(history, term, value, account)
    if refusal.cause is Cause.NULL_MAP_VALUE:
        _note_look_up(term.root(), account)
    elif refusal.cause in _RANGES and access and isinstance(value, Pointer):
        out_of_range(history, access, value, account)
    elif refusal.cause in _RANGES:
        note_number(history, term, "the offset", account)
    elif refusal.cause is Cause.BAD_LENGTH:
        note_number(history, term, "the length", account)
    return account


def _held(history: History, pc: int, account: RefusalAccount) -> RefusalAccount:
    """What the call at `pc` acquired was not released."""
    call = next((call for call in reversed(history.calls) if call.step.pc == pc), None)
    if call is None:
        return account
    account.note(call, f"{call.name} acquires it here")
    if call.helper and call.helper.acquires:
        is_reservation = call.helper.gives is Gives.RESERVATION_OR_NULL
        release = "bpf_ringbuf_discard(event, 0);" if is_reservation else "bpf_sk_release(sk);"
        account.remedy = f"release it on this path too: `{release}`"
    if history.tests and history.tests[-1].time > call.time and history.last.step.op.kind is Kind.EXIT:
        account.note(history.tests[-1], "the path that keeps it goes this way")
    return account


def _unwritten(history: History, register: int, account: RefusalAccount) -> RefusalAccount:
    last = history.last
    if last.step.op.kind is Kind.EXIT:
        account.message = "the program ends without a value in r0"
        account.remedy = "return a value on every path"
    elif last.step.op.kind is Kind.CALL:
        account.message = f"the call lacks its argument {register}: r{register} holds nothing"
        account.remedy = "pass every argument, and give each variable a value on every path"
    if register > max(ARGUMENTS):
        return account
    for moment in reversed(history.moments[:-1]):
        if moment.depth == last.depth and moment.step.op.kind in (Kind.CALL, Kind.PACKET_LOAD):
            account.note(moment, "this gives no result" if register == 0 else "this clears r1 to r5")
            if register and last.step.op.kind is not Kind.CALL:
                account.remedy = "keep the value in r6 to r9 or on the stack across the call"
            break
    return account


def _note_look_up(root: PathTerm, account: RefusalAccount) -> None:
    if root.making in (Making.RESULT, Making.CONTEXT_READ, Making.GLOBAL_ARGUMENT, Making.CALLBACK_ARGUMENT):
        account.note(root, f"it comes from {origin(root)} here, and may be null")


def _lost_pointer(history: History, term: PathTerm, value: Scalar, account: RefusalAccount) -> RefusalAccount:
    """A number is used as a pointer. It may once have been one."""
    root = term.root()
    if not isinstance(root.value, Pointer):
        account.note_origins(term, "the number")
        if term.is_constant:
            account.note(term, "it is set here")
        return account
    for part in term.parts():
        spoils = isinstance(part.value, Scalar) and any(each.is_pointer for each in part.operands)
        if spoils and not root.value.nullable:
            account.note(part, "this turns the pointer into a number")
            return account
    if root.value.nullable and value.number.exact is not None:
        return _used_where_null(history, root)
    for call in history.calls:
        if call.helper and call.helper.releases and call.time > root.time and root.value.reference:
            message = f"this uses {target(root.value)} after its release"
            account = RefusalAccount(Cause.NOT_A_POINTER, message, "finish with it before you release it")
            account.note(call, f"{call.name} releases it here")
            break
    return account


def _used_where_null(history: History, look_up: PathTerm) -> RefusalAccount:
    message = f"this uses the result of {origin(look_up)} where it is null"
    remedy = "leave when it is null, or use it only where it is not: `if (!value) return ...;`"
    account = RefusalAccount(Cause.NULL_MAP_VALUE, message, remedy)
    _note_look_up(look_up, account)
    if tests := [test for test in history.tests if look_up in (test.left, test.right)]:
        account.note(tests[0], "this test finds it null, and the path goes on")
    return account
