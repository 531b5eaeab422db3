"""A capture's bytes, readable at any offset, whether they come from a file, a pipe or memory.

Ctrl-C may arrive at any moment, and every stream stays usable after it.
"""

import io
import os
import time
from collections import deque
from typing import NamedTuple, Protocol

from bpfdbg import files
from bpfdbg.errors import BpfdbgError

REMEMBERED = 8 << 20
"""How much of a pipe or of decompressed data stays in memory, so that a short way back is quick."""
_SMALL_CHUNK = 4096
_SAMPLE_SIZE = 4096
_SAMPLES = 16
_APPEND_SECONDS = 0.02


class DamageError(Exception):
    """Nothing can be read from here on. What came before is good."""


class Stream(Protocol):
    def read_into(self, offset: int, target: memoryview) -> int:
        """Fill some of `target` and say how much; 0 only at the end."""

    def is_ready(self, offset: int) -> bool:
        """Whether reading there is sure not to wait: those bytes have come, or the end has."""

    def fraction(self, offset: int) -> float | None:
        """How far through the whole that offset is, if the size is known."""

    def check(self) -> None:
        """Raise if the bytes already read are not what the file holds now."""

    def close(self) -> None: ...


def read_at(stream: Stream, offset: int, size: int) -> bytes:
    """That many bytes, or fewer at the end."""
    buffer = memoryview(bytearray(size))
    filled = 0
    while filled < size and (count := stream.read_into(offset + filled, buffer[filled:])):
        filled += count
    return bytes(buffer[:filled])


def scratch_file() -> tuple[io.FileIO, int]:
    """A nameless temporary file for the caller to close, and how much it may hold: half of the free space."""
    import shutil
    import tempfile

    room = shutil.disk_usage(tempfile.gettempdir()).free // 2
    return tempfile.TemporaryFile(buffering=0), room


class MemoryStream:
    def __init__(self, content: bytes) -> None:
        self._content = content

    def read_into(self, offset: int, target: memoryview) -> int:
        part = self._content[offset : offset + len(target)]
        target[: len(part)] = part
        return len(part)

    def is_ready(self, offset: int) -> bool:
        return True

    def fraction(self, offset: int) -> float | None:
        return offset / len(self._content)

    def check(self) -> None:
        pass

    def close(self) -> None:
        pass


class _FileState(NamedTuple):
    size: int
    modified: int
    sample: list[bytes]


class FileStream:
    """A regular file. It may grow, but any other change is an error, since counts would mix two captures."""

    def __init__(self, file: io.FileIO, name: str) -> None:
        self._file = file
        self._name = name
        self._base = file.tell()  # standard input need not be at its start
        self._known = self._state(os.fstat(file.fileno()))

    def read_into(self, offset: int, target: memoryview) -> int:
        try:
            self._file.seek(self._base + offset)
            count = self._file.readinto(target)
        except OSError as error:
            raise files.cannot("read", self._name, error) from None
        self.check()
        return count

    @property
    def size(self) -> int:
        return self._known.size - self._base

    def beside(self) -> "SideStream":
        return SideStream(self._file.fileno(), self._base, self._name)

    def is_ready(self, offset: int) -> bool:
        return True

    def fraction(self, offset: int) -> float | None:
        return (self._base + offset) / max(self._known.size, 1)

    def check(self) -> None:
        size, modified, sample = self._known
        status = os.fstat(self._file.fileno())
        if (status.st_size, status.st_mtime_ns) == (size, modified):
            return
        if status.st_size == size:  # an append sets the time just before the size, so look again after a moment
            time.sleep(_APPEND_SECONDS)
            status = os.fstat(self._file.fileno())
        if status.st_size <= size or self._sample(size) != sample:
            raise BpfdbgError(f"{self._name} has changed since it was loaded", remedy="load it again")
        self._known = self._state(status)

    def _state(self, status: os.stat_result) -> _FileState:
        return _FileState(status.st_size, status.st_mtime_ns, self._sample(status.st_size))

    def _sample(self, size: int) -> list[bytes]:
        """Evenly spread stretches, from the start to the end of the first `size` bytes."""
        length = min(size, _SAMPLE_SIZE)
        last = size - length
        offsets = {last * index // (_SAMPLES - 1) for index in range(_SAMPLES)}
        stretches = []
        for offset in sorted(offsets):
            self._file.seek(offset)
            stretches.append(self._file.read(length))
        return stretches

    def close(self) -> None:
        self._file.close()


class SideStream(NamedTuple):
    """A FileStream's bytes for another thread. Whoever uses them calls that stream's `check` first."""

    descriptor: int
    base: int
    name: str

    def read_into(self, offset: int, target: memoryview) -> int:
        try:
            return os.preadv(self.descriptor, [target], self.base + offset)
        except OSError as error:
            raise files.cannot("read", self.name, error) from None


class Recent:
    """The latest bytes of something that can only be read forwards, from `start` up to `end`."""

    def __init__(self) -> None:
        self.start = self.end = 0
        self._chunks: deque[bytes] = deque()

    def add(self, chunk: bytes) -> list[bytes]:
        """Take in the next bytes, and give back those that they push out."""
        self.end += len(chunk)
        if self._chunks and len(self._chunks[-1]) + len(chunk) < _SMALL_CHUNK:
            self._chunks[-1] += chunk  # a live capture comes in drops
        else:
            self._chunks.append(chunk)
        oldest = []
        while self.end - self.start > REMEMBERED:
            oldest.append(self._chunks.popleft())
            self.start += len(oldest[-1])
        return oldest

    def can_fill(self, offset: int, size: int) -> bool:
        """Whether it holds that many bytes from the offset on, or as many as it safely can."""
        return self.end >= offset + min(size, REMEMBERED // 2)

    def read_into(self, offset: int, target: memoryview) -> int:
        stop = min(self.end, offset + len(target))
        chunk_end = self.end
        for chunk in reversed(self._chunks):
            if chunk_end <= offset:
                break
            chunk_start = chunk_end - len(chunk)
            first = max(chunk_start, offset)
            last = min(chunk_end, stop)
            if first < last:
                shared = memoryview(chunk)[first - chunk_start : last - chunk_start]
                target[first - offset : last - offset] = shared
            chunk_end = chunk_start
        return max(stop - offset, 0)
