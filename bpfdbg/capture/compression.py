"""Compressed captures, recognised by their content."""

import io
import sys
from collections.abc import Callable
from typing import Any

from bpfdbg.capture.streams import CHUNK, DamageError, Recent, Stream, read_at, uninterrupted
from bpfdbg.errors import MissingExtraError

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


Decoder = tuple[Callable[..., Any], type[Exception]]
"""How to open compressed data, and what its library raises for damage besides OSError and EOFError."""


class DecompressedStream:
    """Goes a long way back by decompressing again from the start, so it needs no disk however far the data expands."""

    def __init__(self, packed: Stream, decoder: Decoder) -> None:
        self._packed = packed
        self._open, self._damage = decoder
        self._restart()

    def _restart(self) -> None:
        self._intact = False
        self._input = _InOrder(self._packed)
        self._output = self._open(io.BufferedReader(self._input))
        self._recent = Recent()
        self._problem = ""
        self._intact = True

    def read_into(self, offset: int, target: memoryview) -> int:
        if offset < self._recent.start or (offset >= self._recent.end and self._worth_another_try()):
            self._restart()
        while self._intact and not self._recent.can_fill(offset, len(target)) and self._pull():
            pass
        if self._problem and offset >= self._recent.end:
            raise DamageError(f"the compressed data {self._problem}")
        return self._recent.read_into(offset, target)

    def _worth_another_try(self) -> bool:
        """After Ctrl-C, or when data that ended early has grown since."""
        if self._problem == _ENDS_EARLY:
            return bool(read_at(self._packed, self._input.offset, 1))
        return not self._intact and not self._problem

    def _pull(self) -> bool:
        self._intact = False  # a decompressor cannot be trusted after an exception
        try:
            chunk = self._output.read1(CHUNK)
        except (OSError, EOFError, MemoryError, self._damage) as error:
            self._problem = _ENDS_EARLY if isinstance(error, EOFError) else f"is damaged ({str(error) or 'too large'})"
            return False
        with uninterrupted():
            self._recent.add(chunk)
            self._intact = True
        return bool(chunk)

    def fraction(self, offset: int) -> float | None:
        return self._packed.fraction(self._input.offset * offset // max(self._recent.end, 1))

    def check(self) -> None:
        self._packed.check()

    def close(self) -> None:
        self._packed.close()


def _gzip() -> Decoder:
    import gzip
    import zlib

    return gzip.open, zlib.error


def _bzip2() -> Decoder:
    import bz2

    return bz2.open, OSError


def _xz() -> Decoder:
    import lzma

    return lzma.open, lzma.LZMAError


def _zstd() -> Decoder:
    try:
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd
    except ImportError:
        raise MissingExtraError("reading zstd", "backports.zstd", "zstd") from None
    return zstd.open, zstd.ZstdError


_COMPRESSIONS: dict[str, tuple[tuple[bytes, ...], Callable[[], Decoder]]] = {
    "gzip": ((b"\x1f\x8b",), _gzip),
    "bzip2": ((b"BZh",), _bzip2),
    "xz": ((b"\xfd7zXZ\0",), _xz),
    "zstd": ((b"\x28\xb5\x2f\xfd", *(bytes([first]) + b"\x2a\x4d\x18" for first in range(0x50, 0x60))), _zstd),
}


def decompressed(stream: Stream) -> tuple[Stream, str]:
    """The stream's plain bytes, and the name of its compression if it has one."""
    magic = read_at(stream, 0, 6)
    for name, (marks, decoder) in _COMPRESSIONS.items():
        if magic.startswith(marks):
            return DecompressedStream(stream, decoder()), name
    return stream, ""
