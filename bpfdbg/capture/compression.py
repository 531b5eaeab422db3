"""The compressed formats, recognised by a file's content when read and by its name when written.

Each format's library is imported on its first use.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from bpfdbg.errors import BpfdbgError, MissingExtraError


class Compressor(Protocol):
    def compress(self, data: bytes, /) -> bytes: ...

    def flush(self) -> bytes:
        """All that is left, and the end of the data."""


class Codec(NamedTuple):
    open: Callable[..., Any]
    """Gives a file of the plain bytes, from one of the compressed."""
    damage: type[Exception]
    """What reading that raises for damage, besides OSError and EOFError."""
    compressor: Callable[[], Compressor]


def _gzip() -> Codec:
    import gzip
    import zlib

    with_gzip_framing = 16 + zlib.MAX_WBITS
    return Codec(gzip.open, zlib.error, lambda: zlib.compressobj(wbits=with_gzip_framing))


def _bzip2() -> Codec:
    import bz2

    return Codec(bz2.open, OSError, bz2.BZ2Compressor)


def _xz() -> Codec:
    import lzma

    return Codec(lzma.open, lzma.LZMAError, lzma.LZMACompressor)


def _zstd() -> Codec:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return Codec(zstd.open, zstd.ZstdError, zstd.ZstdCompressor)


class Compression(NamedTuple):
    name: str
    ending: str
    magics: tuple[bytes, ...]
    load: Callable[[], Codec]

    def codec(self, doing: str) -> Codec:
        try:
            return self.load()
        except ImportError:
            if self.name != "zstd":
                raise BpfdbgError(f"{doing} {self.name} needs a Python that was built with it") from None
            raise MissingExtraError(f"{doing} zstd", "backports.zstd", "zstd") from None


LONGEST_MAGIC = 6
_ZSTD_SKIPPABLE_FRAMES = [magic.to_bytes(4, "little") for magic in range(0x184D2A50, 0x184D2A60)]
_COMPRESSIONS = (
    Compression("gzip", ".gz", (b"\x1f\x8b",), _gzip),
    Compression("bzip2", ".bz2", (b"BZh",), _bzip2),
    Compression("xz", ".xz", (b"\xfd7zXZ\0",), _xz),
    Compression("zstd", ".zst", (b"\x28\xb5\x2f\xfd", *_ZSTD_SKIPPABLE_FRAMES), _zstd),
)
_BY_ENDING = {compression.ending: compression for compression in _COMPRESSIONS}


def compression_of(start: bytes) -> Compression | None:
    """That of the data which starts with these bytes, if it is compressed."""
    for compression in _COMPRESSIONS:
        if start.startswith(compression.magics):
            return compression
    return None


def split_ending(path: str) -> tuple[str, str]:
    """The name of the plain file, and the ending that asks for compression, if there is one."""
    for ending in _BY_ENDING:
        if path.lower().endswith(ending):
            return path[: -len(ending)], path[-len(ending) :]
    return path, ""


class _Uncompressed:
    def compress(self, data: bytes, /) -> bytes:
        return data

    def flush(self) -> bytes:
        return b""


def compressor_for(ending: str) -> Callable[[], Compressor]:
    compression = _BY_ENDING.get(ending.lower())
    return compression.codec("writing").compressor if compression else _Uncompressed
