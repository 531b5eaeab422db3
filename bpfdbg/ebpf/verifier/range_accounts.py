"""Why an index or a length may be too large: where it came from, and what the verifier failed to learn of it."""

from bpfdbg.ebpf.verifier.accounts import RefusalAccount, deed, origin
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.history import History
from bpfdbg.ebpf.verifier.memory import size_of
from bpfdbg.ebpf.verifier.refusals import PointerUse
from bpfdbg.ebpf.verifier.terms import Making, PathTerm
from bpfdbg.ebpf.verifier.values import ANY_SCALAR, FAR, Pointer, Region, Scalar
from bpfdbg.ebpf.verifier.wording import byte_count, extent, target

_RECENT_TESTS = 200


def out_of_range(history: History, access: PointerUse, pointer: Pointer, account: RefusalAccount) -> None:
    term = history.term(access.register)
    on_stack = pointer.region is Region.STACK
    room = (0 if on_stack else size_of(pointer)) - pointer.offset - access.offset
    excess = pointer.variable.wide.smax + access.size - room
    if access.size_register and excess > 0 and pointer.variable.wide.smax < room:
        _too_long(history, access, pointer, access.size - excess, account)
        return
    account.message = account.message.replace(f"this {access.verb}", deed(history, access))
    if 0 < excess < FAR and pointer.is_variable:
        account.message += f": up to {byte_count(excess)} too far"
    root = term.root()
    parts = term.added_parts()
    if root.making is Making.RESULT:
        account.note(root, f"the pointer comes from {origin(root)} here")
    for part in parts[:2]:
        note_number(history, part, "the index", account)
    indexings = [each for each in term.parts() if each.operands and each.step and each.step.op.from_register]
    if len(parts) == 1 and not on_stack and room >= access.size:
        count = (room - access.size) // _scale(parts[0]) + 1
        account.remedy = (
            f"bound the index just before you use it, by the array's length or at most {count:,}: "
            f'`asm volatile("" : "+r"(index)); if (index >= {count}) return ...;`, with an unsigned 64-bit index'
        )
    elif indexings and not parts:
        account.note(indexings[0], f"on this path, the index that is added here makes the offset {pointer.offset}")
    elif not indexings and not on_stack:
        needed = byte_count(size_of(pointer) + max(excess, 0))
        account.remedy = f"declare it with the type that the program uses, which needs {needed}"


def _too_long(history: History, access: PointerUse, pointer: Pointer, room: int, account: RefusalAccount) -> None:
    assert access.size_register
    length = history.value(access.size_register)
    assert isinstance(length, Scalar)
    verb = "may be" if length.number.exact is None else "is"
    account.cause = Cause.BAD_LENGTH
    account.message = (
        f"the length given to bpf_{history.last.step.helper_name} {verb} {extent(length.number)}, "
        f"but {target(pointer)} has only {byte_count(room)} from there: {access.size - room:,} too few"
    )
    if length.number.exact is not None:
        account.remedy = "pass the buffer's own size, as in `sizeof buffer`"
    note_number(history, history.term(access.size_register), "the length", account)
    if parts := history.term(access.register).added_parts():
        account.note_origins(parts[0], "the offset")
        account.remedy = (
            "the verifier adds the greatest offset to the greatest length, whatever tests tie them: "
            "bound each by a constant, and make the buffer as large as their sum"
        )


def _scale(offset: PathTerm) -> int:
    """The size of the elements, if the offset is an index times that."""
    if offset.operator not in ("<<", "*") or not offset.operands[1].is_constant:
        return 1
    amount = offset.operands[1].number
    return 1 << amount % 64 if offset.operator == "<<" else amount or 1


def note_number(history: History, term: PathTerm, what: str, account: RefusalAccount) -> None:
    """Where it came from, and the last test that bears on it."""
    account.note_origins(term, what)
    inputs = set(term.inputs())
    parts = term.parts()
    for part in parts:
        if loss := _loss(part):
            account.note(part, loss)
            break
    for test in reversed(history.tests[-_RECENT_TESTS:]):
        sides = [side for side in (test.left, test.right) if isinstance(side.value, Scalar)]
        if not any(inputs.intersection(side.inputs()) for side in sides):
            continue
        if not any(side in parts for side in sides):
            text = f"this tests a copy that the verifier does not tie to {what}"
        elif test.step.op.signed:
            text = f"this test is signed, and does not bound {what} enough"
        else:
            text = f"this test does not bound {what} enough"
        account.note(test, text)
        return


def _loss(term: PathTerm) -> str:
    """Why the verifier knows nothing of the result of an operation, if that is so."""
    if term.value != ANY_SCALAR:
        return ""
    operator = term.operator
    if operator in ("/", "%"):
        return "the verifier knows nothing of a quotient or a remainder"
    if operator in ("<<", ">>") and not term.operands[1].is_constant:
        return "the verifier knows nothing of a shift by a variable"
    if operator == "-" and all(operand.is_pointer for operand in term.operands):
        return "the verifier knows nothing of the difference of two pointers"
    return ""
