"""A second core counts the far half of a large file while the scan crosses the near half.

Only a walk from the start can tell where a record begins, so the scout starts at a guess. Its work is used only if the
scan arrives at exactly that place, and so a wrong guess costs time and changes no answer. It runs compiled code alone,
and ends at the first packet that is handed over. It never waits for the scan, nor the scan for more than a few of its
pieces, which keeps it harmless on a busy machine.
"""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.capture.reader import Capture, Mark, RecordLayout, RecordReader
from bpfdbg.capture.streams import DamageError, FileStream, SideStream
from bpfdbg.errors import BpfdbgError
from bpfdbg.machine.goal import Goal
from bpfdbg.machine.native.plan import UNNUMBERED
from bpfdbg.machine.native.runner import NativeRunner
from bpfdbg.machine.outcomes import Tally
from bpfdbg.machine.scanner import END, Batch

LEAST_SHARE = 16 << 20
"""In bytes. For less, a scout saves no more than it takes to send one."""
_MOST_GUESSES = 4096
_RECORDS_IN_A_ROW = 8
_LARGEST_LIKELY_PACKET = 1 << 18


class _Stage(NamedTuple):
    """The counts of a few pieces, and the marks left in them. The last one is where they end."""

    tally: Tally
    marks: list[Mark]


class Scout:
    """Its packets are numbered from UNNUMBERED, until the scan arrives and tells their true numbers."""

    def __init__(self, goal: Goal, capture: Capture, stream: SideStream, offset: int, layout: RecordLayout) -> None:
        self.start = Mark(UNNUMBERED, offset, layout)
        self._capture = capture
        self._runner = NativeRunner(goal)
        self._runner.prepare(layout)  # LLVM is used on one thread only
        self._stages: list[_Stage] = []
        self._reader = RecordReader(capture, self.start, stream)
        self._is_recalled = False
        self._has_failed = False
        self._thread = threading.Thread(target=self._count, args=[_other_cores()], daemon=True)

    def set_out(self) -> bool:
        try:
            self._thread.start()
        except RuntimeError:  # the system allows no more threads
            return False
        return True

    def _count(self, cores: set[int]) -> None:
        if cores:
            with contextlib.suppress(OSError):
                os.sched_setaffinity(0, cores)  # of this thread alone
        needs_data = True
        try:
            while needs_data and not self._is_recalled and self._reader.refill():
                batch, needs_data = self._runner.run(self._reader, END)
                self._stages.append(_Stage(batch.tally, [*self._reader.side_marks, self._reader.mark]))
                self._reader.side_marks.clear()
        except BpfdbgError:  # the scan will get there too, and say what is wrong
            self._has_failed = True

    def recall(self) -> None:
        self._is_recalled = True
        self._thread.join()

    def report(self, reader: RecordReader, end: int) -> Iterator[Batch]:
        """If the reader is where the scout started, moves it on over what the scout has counted before packet `end`."""
        self.recall()
        if self._has_failed or reader.mark.offset != self.start.offset or reader.layout is not self.start.layout:
            return
        self._capture.stream.check()
        shift = reader.number - UNNUMBERED
        total = Tally()
        for tally, marks in self._stages:
            if marks[-1].number + shift > end:
                break
            total = total.plus(tally)
            for mark in marks:
                reader.go_to(mark._replace(number=mark.number + shift))
        self._runner.finish(shift)
        yield Batch(total, [], reader.number)


class Scouting:
    """Keeps one scout at a time ahead of a reader."""

    def __init__(self, goal: Goal, capture: Capture, reader: RecordReader, end: int) -> None:
        self._send = functools.partial(_send_scout, goal, capture, reader, end)
        self._reader = reader
        self._end = end
        self._scout: Scout | None = None
        self._is_over = False

    def keep_up(self) -> Iterator[Batch]:
        """For whenever the reader has used up its buffer. Gives a scout's counts once the reader has come to them."""
        reader = self._reader
        if self._scout and reader.is_paused:
            yield from self._scout.report(reader, self._end)
            self.end()
        if not self._scout and not self._is_over:
            self._scout = self._send()
            self._is_over = self._scout is None
            reader.pause = self._scout.start.offset if self._scout else None

    def end(self) -> None:
        if self._scout:
            self._scout.recall()
        self._scout = None
        self._reader.pause = None


def _send_scout(goal: Goal, capture: Capture, reader: RecordReader, end: int) -> Scout | None:
    """To the middle of what is left before packet `end`, if that can pay."""
    stream = capture.stream
    if not isinstance(stream, FileStream) or not hasattr(os, "preadv") or _cores() < 2:
        return None
    if not goal.only_counts or (goal.profiles is not None and end != END):  # paths cannot be counted in part
        return None
    here = reader.mark.offset
    at_this_pace = here * end // reader.number
    share = (min(stream.size, at_this_pace) - here) // 2
    if share < LEAST_SHARE:
        return None
    side = stream.beside()
    offset = _likely_boundary(RecordReader(capture, reader.mark._replace(offset=here + share), side))
    if offset is None:
        return None
    scout = Scout(goal, capture, side, offset, reader.layout)
    return scout if scout.set_out() else None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _other_cores() -> set[int]:
    """Where the system can tell. Left to itself, it may keep two threads that wake each other on one core."""
    if not hasattr(os, "sched_getaffinity"):
        return set()
    return os.sched_getaffinity(0) - {ctypes.CDLL(None).sched_getcpu()}


def _likely_boundary(reader: RecordReader) -> int | None:
    """The end of the first run of records, from the reader's offset on, that makes sense.

    Its start is less likely: bytes in a packet can pass for a record that ends where a true one begins.
    """
    reader.pause = reader.mark.offset + _LARGEST_LIKELY_PACKET  # a whole piece would take longer than the guessing
    reader.refill()
    for start in range(min(_MOST_GUESSES, reader.end)):
        if _end_of_run(reader, start, 1) and (end := _end_of_run(reader, start, _RECORDS_IN_A_ROW)):
            return reader.mark.offset + end
    return None


def _end_of_run(reader: RecordReader, start: int, count: int) -> int | None:
    """Of that many records in the buffer, if they make sense."""
    try:
        packets, end, _ = reader.layout.parse(reader.buffer, start, reader.end, 1, count)
    except DamageError:
        return None
    are_likely = all(0 < len(packet.data) <= packet.wire_length <= _LARGEST_LIKELY_PACKET for packet in packets)
    return end if are_likely and len(packets) == count else None
