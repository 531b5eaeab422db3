"""A hash table in plain bytes, which the interpreter and compiled code both work on, and which is cheap to fork.

It is a row of records of one size, each with three 64-bit cells, a key and a value, all padded to 8 bytes. Record n
also holds the head of the chain for bucket n. A link is a record's number plus 1, so that 0 ends a chain. Records never
move, so a pointer to a value stays good. They lie in pages, which forks share until one of them writes.

`ebpf/native/tables.py` does the same in compiled code, and must choose the same records.
"""

import copy
import ctypes
import struct
from array import array
from collections.abc import Iterator

from bpfdbg.ebpf.integers import MASK

HEAD, NEXT, STATE, KEY = 0, 8, 16, 24
"""Offsets in a record. NEXT also chains the free ones."""
FREE, IDLE, USED = 0, 1, 2
"""A record's state. Only a map that evicts marks entries as used."""
SCATTER = 0x9E3779B97F4A7C15

_PAGE_BITS = 14
_CELL = struct.Struct("=Q")


def padded(size: int) -> int:
    return -(-size // 8) * 8


def _hash(key: bytes | bytearray) -> int:
    """32 bits."""
    mixed = int.from_bytes(key[:8], "little") * SCATTER & MASK
    for start in range(8, len(key), 8):
        mixed = (mixed ^ mixed >> 32 ^ int.from_bytes(key[start : start + 8], "little")) * SCATTER & MASK
    return mixed >> 32


class Table:
    def __init__(self, key_size: int, value_size: int) -> None:
        self.key_size = key_size
        self.value_size = value_size
        self.value_at = KEY + padded(key_size)
        self.record_size = self.value_at + padded(value_size)
        self.page_bits = max(_PAGE_BITS - self.record_size.bit_length(), 0)
        """A page has two to this power records."""
        self.pages: list[bytearray] = []
        self.capacity = 0
        """How many records the pages have, and so how many buckets there are."""
        self.size = 0
        """How many entries."""
        self.reached = 0
        """How many records have ever held an entry."""
        self.free = 0
        """The link to the first of those that holds none now."""
        self.hand = 0
        """The number of the record that `next_idle` looks at first."""
        self._own: set[int] = set()
        """The pages that no fork shares."""
        self._addresses: array[int] | None = None

    def fork(self) -> "Table":
        forked = copy.copy(self)
        forked.pages = self.pages.copy()
        forked._own = set()
        self._own = set()
        return forked

    @property
    def own_bytes(self) -> int:
        return len(self._own) * (self.record_size << self.page_bits)

    @property
    def is_shared(self) -> bool:
        return len(self._own) < len(self.pages)

    @property
    def addresses(self) -> "array[int]":
        """Where each page is in this process, until the next change."""
        if self._addresses is None:
            self._addresses = array("Q", (ctypes.addressof(ctypes.c_char.from_buffer(page)) for page in self.pages))
        return self._addresses

    def stop_sharing(self) -> None:
        for number in range(len(self.pages)):
            self._own_page(number)

    # Entries

    def find(self, key: bytes) -> int:
        """The link to its record; 0 if there is none."""
        if not self.size:
            return 0
        link = self._cell(self._bucket(key), HEAD)
        while link:
            page, start = self._record(link)
            if page.startswith(key, start + KEY):
                return link
            link = _CELL.unpack_from(page, start + NEXT)[0]
        return 0

    def get(self, key: bytes) -> memoryview | None:
        """The value, which is only to be read, and only until the next change."""
        link = self.find(key)
        return self._value(*self._record(link)) if link else None

    def own_value(self, link: int) -> memoryview:
        """It may be changed in place until the next fork."""
        return self._value(*self._own_record(link))

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        """In the order of their records."""
        for link in self._links():
            yield self._key(link), bytes(self._value(*self._record(link)))

    def put(self, key: bytes, value: bytes) -> None:
        self.own_value(self.find(key) or self.add(key))[:] = value

    def add(self, key: bytes) -> int:
        """Makes an entry for a key that has none. The caller fills its value."""
        if link := self.free:
            self.free = self._cell(link, NEXT)
        else:
            if self.reached == self.capacity:
                self._grow()
            self.reached += 1
            link = self.reached
        page, start = self._own_record(link)
        page[start + KEY : start + KEY + self.key_size] = key
        self._set_cell(link, STATE, IDLE)
        self._chain(link, key)
        self.size += 1
        return link

    def remove(self, key: bytes) -> bytes:
        """Takes out an entry that exists, and gives its value."""
        link = self.find(key)
        holder, cell = self._bucket(key), HEAD
        while (following := self._cell(holder, cell)) != link:
            holder, cell = following, NEXT
        self._set_cell(holder, cell, self._cell(link, NEXT))
        self._set_cell(link, STATE, FREE)
        self._set_cell(link, NEXT, self.free)
        self.free = link
        self.size -= 1
        return bytes(self._value(*self._record(link)))

    # For eviction

    def mark_used(self, key: bytes) -> None:
        link = self.find(key)
        if self._cell(link, STATE) != USED:
            self._set_cell(link, STATE, USED)

    def next_idle(self) -> bytes:
        """The key of the first entry that has not been used since the hand last passed it. No record may be free."""
        while True:
            link = self.hand + 1
            self.hand = link % self.size
            if self._cell(link, STATE) == IDLE:
                return self._key(link)
            self._set_cell(link, STATE, IDLE)

    # Chains

    def _bucket(self, key: bytes) -> int:
        """The link to the record that has the head of its chain."""
        return (_hash(key) * self.capacity >> 32) + 1

    def _chain(self, link: int, key: bytes) -> None:
        bucket = self._bucket(key)
        self._set_cell(link, NEXT, self._cell(bucket, HEAD))
        self._set_cell(bucket, HEAD, link)

    def _grow(self) -> None:
        """Doubles a table that has no free record."""
        self.stop_sharing()
        full = self.pages.copy()
        for _ in range(len(full) or 1):
            self._own.add(len(self.pages))
            self.pages.append(bytearray(self.record_size << self.page_bits))
        self._addresses = None
        self.capacity = len(self.pages) << self.page_bits
        self._chain_anew(full)

    def _chain_anew(self, full: list[bytearray]) -> None:
        """As `_chain` for every record of these first pages, and several times as fast."""
        heads = array("Q", [0]) * self.capacity
        link = 0
        for page in full:
            for start in range(0, len(page), self.record_size):
                link += 1
                bucket = _hash(page[start + KEY : start + KEY + self.key_size]) * self.capacity >> 32
                _CELL.pack_into(page, start + NEXT, heads[bucket])
                heads[bucket] = link
        per_page = 1 << self.page_bits
        for number, page in enumerate(self.pages):
            first_cells = memoryview(page).cast("Q")[:: self.record_size // _CELL.size]
            first_cells[:] = heads[number * per_page : (number + 1) * per_page]

    def _links(self) -> Iterator[int]:
        return (link for link in range(1, self.reached + 1) if self._cell(link, STATE) != FREE)

    # Records

    def _record(self, link: int) -> tuple[bytearray, int]:
        """Its page, and where it starts there."""
        number, place = divmod(link - 1, 1 << self.page_bits)
        return self.pages[number], place * self.record_size

    def _own_record(self, link: int) -> tuple[bytearray, int]:
        self._own_page(link - 1 >> self.page_bits)
        return self._record(link)

    def _own_page(self, number: int) -> None:
        if number not in self._own:
            self.pages[number] = self.pages[number].copy()
            self._own.add(number)
            self._addresses = None

    def _cell(self, link: int, cell: int) -> int:
        page, start = self._record(link)
        content: int = _CELL.unpack_from(page, start + cell)[0]
        return content

    def _set_cell(self, link: int, cell: int, content: int) -> None:
        page, start = self._own_record(link)
        _CELL.pack_into(page, start + cell, content)

    def _key(self, link: int) -> bytes:
        page, start = self._record(link)
        return bytes(page[start + KEY : start + KEY + self.key_size])

    def _value(self, page: bytearray, start: int) -> memoryview:
        start += self.value_at
        return memoryview(page)[start : start + self.value_size]
