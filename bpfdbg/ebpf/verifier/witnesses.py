"""Looks for a packet on which a refused instruction really faults.

A trial packet is mended test by test until it takes the refused path. It counts only once a run has faulted there.
"""

import random
from collections.abc import Callable, Iterator, Sequence

from bpfdbg.ebpf.verifier.history import History, PassedTest
from bpfdbg.ebpf.verifier.terms import PathTerm
from bpfdbg.ebpf.verifier.trials import MAX_LENGTH, Trial
from bpfdbg.ebpf.verifier.values import Scalar

FaultFinder = Callable[[bytes], int | None]
"""Runs the program on a packet, and gives the pc at which it faults, if it does."""

_ROUNDS = 3
_SPARE_MENDS = 20
_MODERATE = 1024
"""An offset that overruns most buffers, and still fits in a packet."""
_MAX_RUNS = 16
_MAX_EFFORT = 40_000
"""The tests that one search may look at."""
_TYPE = slice(12, 14)
_USUAL_TYPES = (b"\x08\x00", b"\x86\xdd", b"\x08\x06")
"""IPv4, IPv6 and ARP."""
_MAX_RETYPED = 4


def witness(history: History, suspects: Sequence[PathTerm], pc: int, fault_at: FaultFinder) -> bytes | None:
    """`suspects` are the offsets and lengths that may be at fault; they are tried at their extremes."""
    tried: list[bytes] = []
    for packet in _Search(history.tests).candidates(suspects):
        if packet in tried:
            continue
        if fault_at(packet) == pc:
            return packet
        tried.append(packet)
        if len(tried) == _MAX_RUNS:
            break
    return next((packet for packet in _with_ether_types(tried) if fault_at(packet) == pc), None)


def _with_ether_types(packets: Sequence[bytes]) -> Iterator[bytes]:
    """`skb->protocol` comes from the frame, which the search does not know. So it leaves the frame's type 0."""
    untyped = [packet for packet in packets if packet[_TYPE] == bytes(2)]
    for packet in untyped[:_MAX_RETYPED]:
        for ether_type in _USUAL_TYPES:
            yield packet[: _TYPE.start] + ether_type + packet[_TYPE.stop :]


class _Search:
    def __init__(self, tests: Sequence[PassedTest]) -> None:
        self._tests = tests
        self._chance = random.Random(0)
        self._effort = _MAX_EFFORT

    def candidates(self, suspects: Sequence[PathTerm]) -> Iterator[bytes]:
        for _ in range(_ROUNDS):
            for goal in [None, *_extremes(suspects)]:
                trial = Trial(self._chance)
                if not self._settle(trial):
                    continue
                if goal:
                    trial.aim(*goal)
                if self._settle(trial) and trial.length < MAX_LENGTH:
                    yield trial.packet

    def _settle(self, trial: Trial) -> bool:
        """Mends the first test that fails, again and again. True once none does."""
        for _ in range(_SPARE_MENDS + 2 * len(self._tests)):
            if self._effort <= 0:
                return False
            failed = self._first_failure(trial)
            if failed is None:
                return True
            trial.mend(failed)
        return False

    def _first_failure(self, trial: Trial) -> PassedTest | None:
        for test in self._tests:
            self._effort -= 1
            if trial.fails(test):
                return test
        return None


def _extremes(suspects: Sequence[PathTerm]) -> Iterator[tuple[PathTerm, int]]:
    for term in suspects:
        if isinstance(term.value, Scalar):
            _, umax, smin, smax = term.value.number.wide
            for goal in dict.fromkeys([min(smax, _MODERATE), smax, smin, umax]):
                yield term, goal
