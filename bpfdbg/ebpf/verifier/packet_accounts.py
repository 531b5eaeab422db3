"""Why a use of the packet is refused. Linux has one message for causes that need quite different remedies."""

from dataclasses import dataclass

from bpfdbg.ebpf.instructions import MIRRORED
from bpfdbg.ebpf.verifier.accounts import RefusalAccount, deed
from bpfdbg.ebpf.verifier.branching import is_end_for, is_too_wide
from bpfdbg.ebpf.verifier.findings import REMEDIES, Cause
from bpfdbg.ebpf.verifier.history import History, PassedTest
from bpfdbg.ebpf.verifier.numbers import WIDE
from bpfdbg.ebpf.verifier.refusals import PointerUse
from bpfdbg.ebpf.verifier.sums import Sums
from bpfdbg.ebpf.verifier.terms import Making, PathTerm
from bpfdbg.ebpf.verifier.values import MAX_PACKET_OFFSET, Pointer, Region, Scalar, Value
from bpfdbg.ebpf.verifier.wording import byte_count, extent, figure, span, target

_RECENT_TESTS = 3
_TEST = "`if ((void *)(header + 1) > data_end) return ...;`"


@dataclass(frozen=True, eq=False)
class PacketTest:
    """A test that showed a pointer to be inside the packet."""

    test: PassedTest
    pointer: Pointer
    term: PathTerm
    gain: int
    """1 if it showed that the pointer's own byte is there."""

    @property
    def reach(self) -> int:
        return self.pointer.offset + self.gain


def _end_tests(history: History, region: Region) -> list[PacketTest]:
    found = []
    for test in history.tests:
        if test.step.width is not WIDE or test.step.op.signed:
            continue
        sides = (
            (test.left_value, test.left, test.operator, test.right_value),
            (test.right_value, test.right, MIRRORED[test.operator], test.left_value),
        )
        for pointer, term, operator, end in sides:
            if not isinstance(pointer, Pointer) or not isinstance(end, Pointer):
                continue
            if pointer.region is region and is_end_for(end, pointer) and operator in ("<", "<="):
                found.append(PacketTest(test, pointer, term, gain=1 if operator == "<" else 0))
    return found


class PacketAccess:
    """`first` and `end` count from the pointer's variable part, if it has one, as a test's reach does."""

    def __init__(self, history: History, access: PointerUse) -> None:
        pointer = history.value(access.register)
        assert isinstance(pointer, Pointer)
        self.history = history
        self.access = access
        self.pointer = pointer
        self.term = history.term(access.register)
        self.first = pointer.offset + access.offset
        self.end = self.first + access.size
        last_move = max((move.time for move in history.packet_moves()), default=-1)
        self.all_tests = _end_tests(history, pointer.region)
        self.tests = [each for each in self.all_tests if each.test.time > last_move]
        """Those that still count."""
        self.sums = Sums(history)

    def account(self, faults: bool) -> RefusalAccount:
        """`faults` says that some packet is known to overrun."""
        account = self._diagnosis(faults)
        for part in self.term.added_parts()[:2]:
            account.note_origins(part, "the offset")
        length = self.history.value(self.access.size_register) if self.access.size_register else None
        if isinstance(length, Scalar) and length.number.exact is None:
            account.remedy = (
                "the verifier goes by the greatest length, whatever tests tie it to the packet: "
                "pass a constant length, or copy the bytes to a map value first"
            )
        return account

    def _diagnosis(self, faults: bool) -> RefusalAccount:
        if self.pointer.variable.wide.smin < 0 and self.tests:
            return self._negative()
        if self.first < 0:
            return self._before_start()
        gaps = {test: gap for test in self.tests if (gap := self._shortfall(test)) is not None}
        shortfalls = {test: gap for test, gap in gaps.items() if gap > 0}
        if faults:
            return self._short(shortfalls)
        if proofs := [test for test in gaps if test not in shortfalls]:
            account = self._ignored(proofs[-1])
            if self.sums.is_sure and self.pointer.variable.fits(4):
                account.excuse = "the test does cover these bytes"
            return account
        likely = [test for test in self.tests if test not in gaps and self._may_cover(test)]
        if likely and not (shortfalls and self.pointer.id):
            return self._ignored(likely[-1])
        return self._short(shortfalls)

    def _ignored(self, test: PacketTest) -> RefusalAccount:
        return self._too_wide(test) if is_too_wide(self._at_end()) else self._untied(test)

    def _at_end(self) -> Pointer:
        """The farthest pointer that a test of this access has had to do with."""
        offsets = [test.pointer.offset for test in self.tests if test.pointer.id == self.pointer.id]
        return self.pointer._replace(offset=max([self.end, *offsets]))

    def _shortfall(self, test: PacketTest) -> int | None:
        """By how many bytes the access passes what the test showed; None if that depends on the packet."""
        if test.pointer.id == self.pointer.id:
            return self.end - test.reach
        distance = self.sums.distance(test.term, self.term)
        return None if distance is None else distance + self.access.offset + self.access.size - test.gain

    def _may_cover(self, test: PacketTest) -> bool:
        """The tested pointer's variable part comes from the same numbers as that of the used one, or is compared."""
        tested = _offset_inputs(test.term)
        used = _offset_inputs(self.term)
        if used:
            return bool(tested & used) or any(_compares(each, tested, used) for each in self.history.tests)
        return bool(tested) and test.pointer.greatest >= self.end

    def _bytes(self) -> str:
        size = self.access.size
        what = deed(self.history, self.access)
        if self.pointer.id:
            place = span(self.pointer.least + self.access.offset, self.pointer.greatest + self.access.offset)
            return f"{what} {byte_count(size)} of {target(self.pointer)} at offset {place}"
        which = f"byte {self.first}" if size == 1 else f"bytes {self.first} to {self.end - 1}"
        return f"{what} {which} of {target(self.pointer)}"

    def _negative(self) -> RefusalAccount:
        message = (
            f"the offset into the packet may be {extent(self.pointer.variable)}, "
            "and a test against the end does not help one that may be negative"
        )
        return RefusalAccount(Cause.OFFSET_TOO_WIDE, message)

    def _before_start(self) -> RefusalAccount:
        if self.pointer.least + self.access.offset < 0:
            message = f"{self._bytes()}, which may lie before its start"
            return RefusalAccount(Cause.SHORT_TEST, message, "work the pointer out forwards from `data`, and test it")
        message = f"{self._bytes()}, and the verifier allows nothing before the variable offset"
        remedy = (
            "subtract from the offset, not from the pointer, and test the result: "
            '`offset -= n; asm volatile("" : "+r"(offset)); p = data + (offset & 0x3fff); if (p + size > data_end) ...`'
        )
        return RefusalAccount(Cause.OTHER_REGISTER, message, remedy)

    def _too_wide(self, test: PacketTest) -> RefusalAccount:
        farthest = self.pointer.variable.wide.umax + self._at_end().offset
        message = (
            f"the test against the end is ignored, because the offset may reach {figure(farthest)}: "
            f"{figure(farthest - MAX_PACKET_OFFSET)} more than the {MAX_PACKET_OFFSET:,} that the verifier follows"
        )
        account = RefusalAccount(Cause.OFFSET_TOO_WIDE, message)
        account.note(test.test, "this is the test that is ignored")
        return account

    def _untied(self, test: PacketTest) -> RefusalAccount:
        if test.pointer.id == self.pointer.id and (test.pointer.offset, test.gain) == (0, 1):
            message = f"{self._bytes()}, and the verifier learns nothing from a test of the form `p < data_end`"
            remedy = 'test the end of the byte: `q = p + 1; asm volatile("" : "+r"(q)); if (q > data_end) return ...;`'
            account = RefusalAccount(Cause.SHORT_TEST, message, remedy)
            account.note(test.test, "this is the test")
            return account
        account = RefusalAccount(Cause.OTHER_REGISTER, f"{self._bytes()}, but the test was made on another pointer")
        account.note(test.test, "this tests a pointer that the verifier does not tie to the one used")
        root = self.term.root()
        if root.time > test.test.time:
            account.note(root, "the start of the packet is read again here, and nothing is known of it")
            account.remedy = "read `ctx->data` once, and use the variable that you tested; or repeat the test here"
        elif made := _last_variable_step(self.term):
            account.note(made, "the pointer that is used is worked out here, apart from the tested one")
        return account

    def _short(self, shortfalls: dict[PacketTest, int]) -> RefusalAccount:
        account = RefusalAccount(Cause.SHORT_TEST, f"{self._bytes()}, which no test against the end covers")
        if shortfalls:
            best = min(shortfalls, key=shortfalls.__getitem__)
            gap = byte_count(shortfalls[best])
            account.message = f"{self._bytes()}, but the test against the end falls {gap} short"
            if self.pointer.id:
                account.note(best.test, f"this test falls {gap} short")
            else:
                covered = max(self.end - shortfalls[best], 0)
                account.note(best.test, f"this test covers the first {byte_count(covered)}")
        else:
            self._note_useless_tests(account)
        account.remedy = self._missing_test()
        return account

    def _missing_test(self) -> str:
        if self.pointer.region is Region.META:
            return "test the end of what you use against the packet's start: `if (meta + 1 > data) ...`"
        if not self.pointer.id:
            return f"first test for the whole header, or at least `if (data + {self.end} > data_end) return ...;`"
        remedy = f"after adding the offset, test the end of what you use: {_TEST}"
        if is_too_wide(self._at_end()):
            remedy += f"; and {REMEDIES[Cause.OFFSET_TOO_WIDE]}"
        return remedy

    def _note_useless_tests(self, account: RefusalAccount) -> None:
        if self.tests:
            account.note(self.tests[-1].test, "this test does not take the offset into account")
        elif self.all_tests:
            move = self.history.packet_moves()[-1]
            account.note(self.all_tests[-1].test, "this test was made too early")
            account.note(move, f"{move.name} may move the packet, which undoes it")
        for test in reversed(self.history.tests):
            if flaw := _flaw_of(test):
                account.note(test, flaw)
                return


def _offset_inputs(pointer: PathTerm) -> set[PathTerm]:
    inputs = set()
    for part in pointer.added_parts():
        inputs.update(part.inputs())
    return inputs


def _compares(test: PassedTest, some: set[PathTerm], others: set[PathTerm]) -> bool:
    compared = {*test.left.inputs(), *test.right.inputs()}
    return bool(compared & some and compared & others)


def _flaw_of(test: PassedTest) -> str:
    """What is wrong with a test that looks meant to guard the packet."""
    parts = [*test.left.parts(), *test.right.parts()]
    if any(each.is_packet_length for each in parts):
        return "this tests the packet's whole length, which also counts bytes that are not between data and data_end"
    if not any(_is_end(each.value) for each in parts):
        return ""
    if isinstance(test.left_value, Scalar) or isinstance(test.right_value, Scalar):
        return "this compares numbers, and the verifier learns only from a comparison of a pointer with data_end"
    if test.step.op.signed or test.step.width is not WIDE or test.operator in ("==", "!="):
        return "the verifier learns only from <, <=, > and >= on whole pointers, and not from this test"
    return ""


def _is_end(value: Value | None) -> bool:
    return isinstance(value, Pointer) and value.region is Region.PACKET_END


def _last_variable_step(pointer: PathTerm) -> PathTerm | None:
    for term in pointer.parts():
        is_sum = term.making is Making.OPERATION and term.is_pointer
        if is_sum and not any(operand.is_constant for operand in term.operands):
            return term
    return None


def stale_account(history: History, term: PathTerm) -> RefusalAccount | None:
    """If the term was a pointer into the packet until a helper moved that."""
    root = term.root()
    if not isinstance(root.value, Pointer) or root.making is not Making.CONTEXT_READ:
        return None
    moves = history.packet_moves(root.time)
    if not moves or root.value.region is Region.COMMON_SOCKET:
        return None
    move = moves[0]
    what = "data_end" if _is_end(root.value) else "this pointer into the packet"
    message = f"{what} dates from before {move.name}, which may move the packet"
    account = RefusalAccount(Cause.STALE_POINTER, message)
    account.note(root, "it comes from the context here")
    account.note(move, f"{move.name} makes every pointer into the packet stale")
    return account


def packet_account(history: History, access: PointerUse, faults: bool) -> RefusalAccount:
    for test in history.tests[-_RECENT_TESTS:]:
        for value, term in ((test.left_value, test.left), (test.right_value, test.right)):
            is_old_end = isinstance(value, Scalar) and _is_end(term.value)
            if is_old_end and (account := stale_account(history, term)):
                account.note(test, "so this test proves nothing")
                return account
    return PacketAccess(history, access).account(faults)
