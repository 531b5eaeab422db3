"""A capture, read piece by piece and never held whole.

A RecordReader goes forwards through a reused buffer. As readers cover new ground they leave a mark about once a piece,
and any packet is found again by reading on from the mark before it.
"""

import bisect
import contextlib
import mmap
import os
import stat
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, Self

from bpfdbg import files
from bpfdbg.capture import pcap, pcapng
from bpfdbg.capture.compression import LONGEST_MAGIC, compression_of
from bpfdbg.capture.packet import ETHERNET, Packet
from bpfdbg.capture.streams import DamageError, FileStream, MemoryStream, SideStream, Stream, read_at
from bpfdbg.errors import BpfdbgError, Warn, ignore

if TYPE_CHECKING:
    from bpfdbg.capture.live.stream import LiveCapture

PIECE = 2 << 20
BATCH = 1024
"""The most packets that are parsed at a time."""

RecordLayout = pcap.PcapLayout | pcapng.Section
"""All that is needed to read records from a boundary."""


class Mark(NamedTuple):
    """A record boundary: the number of the next packet, its offset, and how to read from there."""

    number: int
    offset: int
    layout: RecordLayout


_FOR_TEXT = "`load hex` reads a hex dump, `load syscalls` a log of system calls, and `load bpf` a program"


class Capture:
    def __init__(self, stream: Stream, name: str, warn: Warn, compression: str = "", path: str = "") -> None:
        self.name = name
        self.path = path
        self._identity = files.identity(path)
        self.compression = compression
        self.count: int | None = None
        """How many packets it had when a reader last reached its end."""
        self.stream = stream
        self.warn = warn
        self._window: list[Packet] = []
        self._marks: list[Mark] = []
        try:
            self._marks.append(self._first_mark())
        except DamageError as damage:
            raise BpfdbgError(f"{name} is not a usable capture: {damage}") from None
        layout = self._marks[0].layout
        self.layout = layout
        """How its first packet is read."""
        self.format = "pcap" if isinstance(layout, pcap.PcapLayout) else "pcapng"
        self.link = layout.interfaces[0].link if layout.interfaces else ETHERNET
        """The first interface's link type."""
        self.snaplen = layout.interfaces[0].snaplen if layout.interfaces else pcap.max_captured(ETHERNET)

    @classmethod
    def open(cls, path: str, warn: Warn, one_pass: bool = False) -> Self:
        """With `one_pass`, a pipe is not copied to disk for going back."""
        with contextlib.ExitStack() as on_failure:
            stream = on_failure.enter_context(contextlib.closing(_open_stream(path, one_pass)))
            plain, compression = _decompressed(stream)
            capture = cls(plain, files.display_name(path), warn, compression, path)
            on_failure.pop_all()
        return capture

    @classmethod
    def of(cls, packets: list[Packet], name: str, warn: Warn) -> Self:
        """Packets that were made or read from text, rather than captured."""
        from bpfdbg.capture.writer import pcapng_content

        capture = cls(MemoryStream(pcapng_content(packets)), name, warn)
        capture.count = len(packets)
        return capture

    def _first_mark(self) -> Mark:
        magic = read_at(self.stream, 0, 4)
        if magic in pcap.MAGICS:
            header = read_at(self.stream, 0, pcap.HEADER_SIZE)
            return Mark(1, pcap.HEADER_SIZE, pcap.read_header(header))
        if magic == pcapng.MAGIC:
            return RecordReader(self, Mark(1, 0, pcapng.Section())).past_headers()
        if not magic:
            raise DamageError("it is empty")
        is_text = all(byte in b"\t\n\r" or ord(" ") <= byte <= ord("~") for byte in magic)
        raise BpfdbgError(
            f"{self.name} is not a pcap or pcapng capture: it starts with {magic.hex(' ')}",
            remedy=_FOR_TEXT if is_text else "",
        )

    def check(self) -> None:
        """Raises if the file has changed, and warns if its name has passed to another file."""
        self.stream.check()
        if self._identity and files.identity(self.path) != self._identity:
            self._identity = None
            self.warn(f"{self.name} has been replaced or removed; this is still the capture as it was loaded")

    @property
    def live(self) -> "LiveCapture | None":
        """Itself, if its packets come from an interface."""
        return None

    def so_far(self) -> int | None:
        """How many packets have come, if there is no end to wait for."""
        return None

    def news(self) -> Iterable[str]:
        """What has befallen it since this was last asked, which the user should know."""
        return ()

    def close(self) -> None:
        self.stream.close()

    def remember(self, mark: Mark) -> None:
        if self._marks and mark.offset >= self._marks[-1].offset + PIECE // 2:
            self._marks.append(mark)

    @property
    def frontier(self) -> int:
        """The packet at the furthest mark."""
        return self._marks[-1].number

    def reader_before(self, number: int) -> "RecordReader":
        """A reader at the last known boundary that is not past that packet."""
        first_past = bisect.bisect(self._marks, number, key=lambda mark: mark.number)
        return RecordReader(self, self._marks[first_past - 1])

    def has_at_hand(self, number: int) -> bool:
        return bool(self._window) and self._window[0].number <= number <= self._window[-1].number

    def is_awaited(self, number: int) -> bool:
        """Whether that packet has not come yet, but still may."""
        if self.has_at_hand(number) or self.stream.fraction(0) is not None:
            return False
        reader = self.reader_before(number)
        while reader.number <= number:
            if not (batch := reader.read(BATCH, waits=False)):
                return reader.is_starved
        self._window = batch
        return False

    def packet_if_come(self, number: int) -> Packet | None:
        return None if self.is_awaited(number) else self.packet(number)

    def packet(self, number: int) -> Packet | None:
        """That packet, once it has come, or None past the end. Its neighbours are kept: stepping asks for them next."""
        if not self.has_at_hand(number):
            reader = self.reader_before(number)
            while reader.number <= number:
                if not (batch := reader.read(BATCH)):
                    return None
            self._window = batch
        return self._window[number - self._window[0].number]


def _open_stream(path: str, one_pass: bool) -> Stream:
    file = files.open_input(path)
    name = files.display_name(path)
    if file.isatty():
        file.close()
        raise BpfdbgError(f"{name} is a terminal, not a capture")
    if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        return FileStream(file, name)
    from bpfdbg.capture.pipes import PipeStream

    return PipeStream(file, name, one_pass)


def _decompressed(stream: Stream) -> tuple[Stream, str]:
    """The stream's plain bytes, and the name of its compression if it has one."""
    compression = compression_of(read_at(stream, 0, LONGEST_MAGIC))
    if compression is None:
        return stream, ""
    from bpfdbg.capture.decompression import DecompressedStream

    return DecompressedStream(stream, compression.codec("reading")), compression.name


def is_capture(path: str) -> bool:
    """Whether that is a regular file which holds one."""
    if files.identity(path) is None:
        return False
    try:
        Capture.open(path, ignore).close()
    except BpfdbgError:
        return False
    return True


class RecordReader:
    """`buffer[start:end]` is unread, and begins at the record boundary before packet `number`."""

    def __init__(self, capture: Capture, mark: Mark, side: SideStream | None = None) -> None:
        """With `side` it reads on another thread, and keeps its marks to itself."""
        self._capture = capture
        self._side = side
        self.side_marks: list[Mark] = []
        self.pause: int | None = None
        """An offset that `refill` does not read past."""
        self.number = mark.number
        self.layout = mark.layout
        self._buffer_offset = mark.offset
        self.buffer = mmap.mmap(-1, PIECE)  # unlike a bytearray, it slices straight to bytes
        self.start = self.end = 0
        self.is_starved = False
        """The last read that was not to wait found neither a packet nor the end."""

    @property
    def mark(self) -> Mark:
        return Mark(self.number, self._buffer_offset + self.start, self.layout)

    @property
    def may_wait(self) -> bool:
        """Whether more data may be long in coming, so that counts should be handed on before asking for it."""
        return self._capture.stream.fraction(0) is None

    def read(self, limit: int, waits: bool = True) -> list[Packet]:
        """The next few packets; none at the end. Damage ends the capture there, with a warning."""
        try:
            while not (packets := self._parse(limit)):
                self.is_starved = not waits and not self._capture.stream.is_ready(self._buffer_offset + self.end)
                if self.is_starved:
                    break
                if not self._advance():
                    self._capture.count = self.number - 1
                    break
            return packets
        except DamageError as damage:
            self._capture.count = self.number - 1
            self._warn_of(damage)
            return []

    def _warn_of(self, damage: DamageError) -> None:
        good = self.number - 1
        if good == 0:
            outcome = "none comes before it"
        elif good == 1:
            outcome = "using the 1 packet before it"
        else:
            outcome = f"using the {good} packets before it"
        place = f"packet {self.number}, at offset {self.mark.offset}"
        self._capture.warn(f"{self._capture.name}: cannot read {place}: {damage}; {outcome}")

    def refill(self) -> bool:
        """For those who read the buffer themselves. After False, `read` says whether it is the end or damage."""
        try:
            return not self.is_paused and self._advance()
        except DamageError:
            return False

    @property
    def is_paused(self) -> bool:
        """Whether it has read up to `pause`, or further."""
        return self.pause is not None and self._buffer_offset + self.end >= self.pause

    def go_to(self, mark: Mark) -> None:
        """Jumps to a boundary that another reader has found."""
        self.number, self._buffer_offset, self.layout = mark
        self.start = self.end = 0
        self._capture.remember(mark)

    def packets_at(self, starts: list[int], numbers: list[int]) -> list[Packet]:
        """Those whose records are known to be whole, at these places in the buffer."""
        parse = self.layout.parse
        places = zip(starts, numbers, strict=True)
        return [parse(self.buffer, start, self.end, number, 1)[0][0] for start, number in places]

    def past_headers(self) -> Mark:
        """Where a pcapng file has described its first interface. Only a bad section header is raised."""
        try:
            while not self.layout.interfaces and self._advance():
                self._parse(0)
                if not self.layout.interfaces:
                    self._parse(1)  # a packet before any interface is damage, and ends the search
        except DamageError:
            if self.mark.offset == 0:
                raise
        return self.mark

    def _parse(self, limit: int) -> list[Packet]:
        """Parses on for as long as blocks without a packet make progress."""
        while True:
            before = self.start
            parsed = self.layout.parse(self.buffer, before, self.end, self.number, limit)
            packets, self.start, self.layout = parsed
            if packets or self.start == before:
                self.number += len(packets)
                return packets

    def _advance(self) -> bool:
        """Reads the next piece in behind what is still unread; False at a clean end."""
        unread = self.end - self.start
        if unread == len(self.buffer):  # one record fills it; the formats have already refused absurd lengths
            larger = mmap.mmap(-1, 2 * unread)
            larger[:unread] = self.buffer[:]
            self.buffer = larger
        else:
            self.buffer.move(0, self.start, unread)
        self._buffer_offset += self.start
        self.start = 0
        self.end = unread
        remember = self.side_marks.append if self._side else self._capture.remember
        remember(self.mark)
        offset = self._buffer_offset + unread
        free = memoryview(self.buffer)[unread:]
        if self.pause is not None and offset < self.pause:
            free = free[: self.pause - offset]
        count = (self._side or self._capture.stream).read_into(offset, free)
        self.end += count
        if unread and not count:
            raise DamageError(f"the file ends {unread} bytes into its record")
        return count > 0
