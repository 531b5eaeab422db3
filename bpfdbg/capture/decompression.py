"""A compressed stream as a plain one, which can go back although a decompressor cannot."""

import contextlib
import io
from typing import Any

from bpfdbg.capture import streams
from bpfdbg.capture.compression import Codec
from bpfdbg.capture.interrupts import uninterrupted
from bpfdbg.capture.streams import DamageError, Recent, Stream, read_at, scratch_file

_CHUNK = 1 << 18
_LARGEST_BLOCK = 1 << 20
"""No decompressor needs more input than this to give some output."""
_LONGEST_FIELD = 16
"""Of a header or a trailer, which must be read whole."""
_ENDS_EARLY = "ends early"


class _InOrder(io.RawIOBase):
    """A stream as the plain file that a decompressor expects."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self.offset = 0

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:
        count = self._stream.read_into(self.offset, memoryview(target))
        self.offset += count
        return count


class _Prompt(io.BufferedReader):
    """Gives a decompressor the input that has come, without waiting for all that it asks for."""

    def read(self, size: int | None = -1) -> bytes:
        if size is not None and size > _LONGEST_FIELD:
            return self.read1(size)
        return super().read(size)


class _Copy:
    """The decompressed bytes that lead up to an offset, as many as a temporary file has room for."""

    def __init__(self, goal: int) -> None:
        self._file, room = scratch_file()
        self._goal = goal
        self._start = self._end = max(goal - room, 0)

    def holds(self, offset: int) -> bool:
        return self._start <= offset < self._end

    def offer(self, offset: int, chunk: bytes) -> None:
        """Takes what it lacks of a chunk that starts at that offset."""
        if offset <= self._end < min(offset + len(chunk), self._goal):
            with contextlib.suppress(OSError):  # without the copy, going back is only slower
                self._file.seek(self._end - self._start)
                self._end += self._file.write(chunk[self._end - offset :])

    def read_into(self, offset: int, target: memoryview) -> int:
        self._file.seek(offset - self._start)
        return self._file.readinto(target[: self._end - offset])

    def close(self) -> None:
        self._file.close()


class DecompressedStream:
    """Goes a long way back by decompressing again from the start.

    One jump back needs no disk. A second that leads further back is taken for a walk backwards: that pass keeps a
    copy, so that the rest of the walk decompresses nothing.
    """

    def __init__(self, packed: Stream, codec: Codec) -> None:
        self._packed = packed
        self._codec = codec
        self._copy: _Copy | None = None
        self._last_jump = 0
        self._restart()

    def _restart(self) -> None:
        self._intact = False  # until the last line, in case Ctrl-C comes between
        self._input = _InOrder(self._packed)
        self._output = self._codec.open(_Prompt(self._input))
        self._recent = Recent()
        self._problem = ""
        self._intact = True

    def read_into(self, offset: int, target: memoryview) -> int:
        if self._copy and self._copy.holds(offset):
            return self._copy.read_into(offset, target)
        if offset < self._recent.start:
            self._jump_back(offset)
        elif offset >= self._recent.end and self._worth_another_try():
            self._restart()
        is_live = self._packed.fraction(0) is None
        wanted = 1 if is_live else len(target)  # packets that have arrived must not wait for later ones
        while self._intact and not self._recent.can_fill(offset, wanted) and self._pull():
            pass
        if self._problem and offset >= self._recent.end:
            raise DamageError(f"the compressed data {self._problem}")
        return self._recent.read_into(offset, target)

    def is_ready(self, offset: int) -> bool:
        return offset < self._recent.end or self._packed.is_ready(self._input.offset + _LARGEST_BLOCK)

    def _jump_back(self, offset: int) -> None:
        if streams.REMEMBERED // 2 < offset < self._last_jump:  # the start is quick to reach without a copy
            self._drop_copy()
            with contextlib.suppress(OSError):
                self._copy = _Copy(self._last_jump + streams.REMEMBERED)
        self._last_jump = offset
        self._restart()

    def _drop_copy(self) -> None:
        copy = self._copy
        self._copy = None  # first, so that Ctrl-C cannot leave a closed copy in use
        if copy:
            copy.close()

    def _worth_another_try(self) -> bool:
        """After Ctrl-C, or when data that ended early has grown since."""
        if self._problem == _ENDS_EARLY:
            return bool(read_at(self._packed, self._input.offset, 1))
        return not self._intact and not self._problem

    def _pull(self) -> bool:
        self._intact = False  # a decompressor cannot be trusted after an exception
        try:
            chunk = self._output.read1(_CHUNK)
        except EOFError:
            self._problem = _ENDS_EARLY
            return False
        except (OSError, MemoryError, self._codec.damage) as error:
            self._problem = f"is damaged ({str(error) or 'too large'})"
            return False
        with uninterrupted():
            if self._copy:
                self._copy.offer(self._recent.end, chunk)
            self._recent.add(chunk)
            self._intact = True
        return bool(chunk)

    def fraction(self, offset: int) -> float | None:
        packed_offset = self._input.offset * offset // max(self._recent.end, 1)
        return self._packed.fraction(packed_offset)

    def check(self) -> None:
        self._packed.check()

    def close(self) -> None:
        self._drop_copy()
        self._packed.close()
