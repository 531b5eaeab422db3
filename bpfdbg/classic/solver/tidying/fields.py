"""Wishes about the fields of one header, by the names that `why` has for them."""

from typing import NamedTuple

from bpfdbg.capture.dissect.layout import Header
from bpfdbg.classic.solver.tidying.draft import Draft


class DraftHeader(NamedTuple):
    """A header at its place in a draft's frame. A bit field that spans bytes stands for all of those bytes."""

    draft: Draft
    layout: Header
    start: int

    def offset(self, name: str) -> int:
        return self.start + self.layout.slot_named[name].start

    def value(self, name: str) -> int:
        slot = self.layout.slot_named[name]
        value = self.draft.bytes_at(self.offset(name), slot.stop - slot.start)
        mask = self._mask(name)
        return value if mask is None else (value & mask) >> slot.shift

    def wish(self, **values: int | bytes) -> None:
        """One by one, in that order."""
        for name, value in values.items():
            if isinstance(value, bytes):
                wish_loosely(self.draft, self.offset(name), value)
            else:
                wish_loosely(self.draft, self.offset(name), self._packed(name, value), self._mask(name))

    def first_of(self, name: str, *choices: int) -> int:
        """Wishes for each value in turn, and gives the one that the field ends up with."""
        self.draft.wish_one_of(self.offset(name), [self._packed(name, each) for each in choices], self._mask(name))
        return self.value(name)

    def _mask(self, name: str) -> int | None:
        slot = self.layout.slot_named[name]
        return slot.bits if slot.stop - slot.start == 1 else None

    def _packed(self, name: str, value: int) -> bytes:
        slot = self.layout.slot_named[name]
        shift = slot.shift if self._mask(name) else 0
        return (value << shift).to_bytes(slot.stop - slot.start)


def wish_loosely(draft: Draft, at: int, value: bytes, mask: int | None = None) -> None:
    """If an address cannot be had whole, some of its bytes may still be free."""
    granted = draft.wish_bytes(at, value, mask)
    if not granted and len(value) > 2:
        for index, byte in enumerate(value):
            draft.wish_bytes(at + index, bytes([byte]), by_hand_only=True)
