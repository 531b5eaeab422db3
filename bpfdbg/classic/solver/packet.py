"""A packet of unknowns, as a filter sees it. `frames` and `datagrams` add what its attach point's Vantage implies.

What the solver is told holds for every packet that can reach the filter, so a proof may rest on it. `buildable` narrows
that to packets that can be written down and replayed. Between the two lies `unknown`.
"""

from functools import cached_property
from typing import Any, NamedTuple

import z3

from bpfdbg.capture.attach import CALLS
from bpfdbg.capture.links import ETHERTYPE_IP, ETHERTYPE_IP6, HEADER_SIZES, Tag
from bpfdbg.capture.packet import (
    ETHERNET,
    KNOWN_LINKS,
    LOOP,
    NULL,
    RAW_LINKS,
    SECCOMP_BIG,
    SECCOMP_LITTLE,
    SLL,
    describe_link,
)
from bpfdbg.capture.vantage import Level, Vantage
from bpfdbg.capture.views import TYPE_OFFSET
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.isa.dialects import LIBPCAP
from bpfdbg.classic.isa.extensions import LINK_BASE, NETWORK_BASE
from bpfdbg.classic.isa.opcodes import WORD, signed
from bpfdbg.classic.solver import UndecidedError
from bpfdbg.classic.solver.terms import Term, one_of, plainest, unknown_word, word
from bpfdbg.classic.solver.unknown_bytes import UnknownBytes
from bpfdbg.classic.solver.witness import Witness
from bpfdbg.seccomp import DATA_SIZE

MAX_PACKET = 262_144


class HeaderBounds(NamedTuple):
    """Offsets in the frame."""

    link_end: Term
    network: Term
    """Where the network header starts."""
    are_known: Term


class SymbolicPacket:
    """On its own it stands for a system call."""

    def __init__(self, filter: ClassicFilter, link: int, is_bare: bool, solver: Any) -> None:
        self._solver = solver
        self._vantage = filter.attach.vantage
        self._is_call = filter.attach.inputs is CALLS
        self._bytes = UnknownBytes(solver)
        self._loads: dict[object, tuple[Term, tuple[Term, Term]]] = {}
        self._randoms: dict[int, Term] = {}

        self.captured_link = link
        self.link = _link_seen(self._vantage, link, is_bare)
        self.length = z3.BitVec("length", 32)
        self.captured = self._captured_length(may_be_cut=filter.dialect is LIBPCAP)
        self.head = word(0)
        """How much of the frame lies before byte 0."""
        self.has_link_header = z3.BoolVal(self.link not in RAW_LINKS)
        self.outgoing = z3.BoolVal(False)
        self.tagged = z3.BoolVal(False)
        self.tpid = z3.BitVec("tpid", 16)
        self.tci = z3.BitVec("tci", 16)
        self.is_odd = z3.BoolVal(False)
        """It was rebuilt from a cooked or loopback header that says what no frame of `link` could."""
        self.free: dict[str, Term] = {}
        """The extensions that have been read, and that the packet does not determine."""
        self.buildable: dict[str, Term] = {}
        """Each restriction on witnesses, under what a packet that breaks it would need."""

        solver.add(z3.ULE(self.captured, self.length), z3.ULE(self.captured, MAX_PACKET))
        self._constrain()

    def _captured_length(self, may_be_cut: bool) -> Term:
        if self._vantage.is_as_captured and may_be_cut:
            return z3.BitVec("captured", 32)  # a kernel has the whole packet, but a file may hold less of it
        if not self._vantage.has_whole_frame:
            return self.length
        self._solver.add(z3.ULE(self.length, WORD >> 1))
        return z3.If(z3.ULE(self.length, MAX_PACKET), self.length, word(MAX_PACKET))

    # What differs from level to level

    def _constrain(self) -> None:
        """Tells the solver what holds of every packet that gets here."""
        self._solver.add(self.length == DATA_SIZE)

    def _find_headers(self, size: int, are_known: Term) -> HeaderBounds:
        """Given the size of the link header without any tag."""
        return HeaderBounds(word(size), word(size), are_known)

    def protocol(self) -> Term | None:
        """The `proto` extension, if the packet determines it."""
        return None

    # Bytes

    @cached_property
    def headers(self) -> HeaderBounds:
        size = HEADER_SIZES.get(self.link, 0)
        return self._find_headers(size, z3.And(self.link in KNOWN_LINKS, z3.UGE(self.frame_length, size)))

    @property
    def frame_length(self) -> Term:
        return self.head + self.length

    def byte(self, offset: Term | int) -> Term:
        return self._bytes.at(offset)

    def read(self, offset: Term | int, size: int) -> Term:
        parts = [self.byte(offset + index if index else offset) for index in range(size)]
        if self._vantage.order(self.link) == "little":
            parts.reverse()
        return z3.ZeroExt(32 - 8 * size, z3.Concat(parts) if size > 1 else parts[0])

    def read_frame(self, offset: Term | int, size: int) -> Term:
        """Counting from the link header, and not from byte 0."""
        return self.read(plainest(offset - self.head), size)

    def load(self, offset: Term | int, size: int, may_be_negative: bool) -> tuple[Term, Term]:
        """The value, and whether it is there. `may_be_negative` allows for Linux's negative offsets."""
        place = offset if isinstance(offset, int) else ("term", offset.get_id())
        key = (place, size, may_be_negative)
        if key not in self._loads:
            # A term's ID is its own only while the term is kept.
            self._loads[key] = (offset, self._load(offset, size, may_be_negative))
        _, loaded = self._loads[key]
        return loaded

    def _load(self, offset: Term | int, size: int, may_be_negative: bool) -> tuple[Term, Term]:
        if isinstance(offset, int) and not may_be_negative:
            return self.read(offset, size), z3.UGE(self.captured, min(offset + size, WORD))
        offset = word(offset) if isinstance(offset, int) else offset
        inside = z3.And(z3.ULE(offset, self.captured), z3.UGE(self.captured - offset, size))
        if not may_be_negative:
            return self.read(offset, size), inside
        start, reachable = self._relative_to_header(offset, size)
        is_plain = offset >= 0
        value = self.read(plainest(z3.If(is_plain, offset, start)), size)
        return value, z3.If(is_plain, inside, reachable)

    def _relative_to_header(self, offset: Term, size: int) -> tuple[Term, Term]:
        """Where a negative offset leads, counted from byte 0, and whether the bytes are there."""
        _, network, has_network = self.headers
        if not z3.is_false(self.is_odd):
            network = z3.If(self.is_odd, unknown_word("odd network", 18), network)
            has_network = z3.If(self.is_odd, z3.Bool("odd has network"), has_network)
        is_network = z3.UGE(offset, NETWORK_BASE)
        start = z3.If(is_network, network + (offset - NETWORK_BASE), offset - LINK_BASE) - self.head
        has_link = z3.And(z3.UGE(offset, LINK_BASE), self.has_link_header)
        has_header = z3.If(is_network, has_network, has_link)
        return start, z3.And(has_header, start + size <= self.captured)

    # What no byte tells

    def unknown(self, name: str, bits: int = 32) -> Term:
        return self.free.setdefault(name, unknown_word(name, bits))

    def random(self, pc: int) -> Term:
        """Each place reads a value of its own, as in a run. A witness can give only one, for them all."""
        if not self._randoms:
            self._randoms[pc] = self.unknown("rand")
        elif pc not in self._randoms:
            self._randoms[pc] = z3.BitVec(f"rand{pc}", 32)
            self.only_building(self._randoms[pc] == self.unknown("rand"), "several different `rand` values")
        return self._randoms[pc]

    # Witnesses

    def only_building(self, plain: Term, otherwise_needs: str) -> None:
        earlier = self.buildable.get(otherwise_needs)
        self.buildable[otherwise_needs] = plain if earlier is None else z3.And(earlier, plain)

    def only_building_as_captured(self) -> None:
        """Keeps witnesses to the rebuilt frames that `Witness.captured_as` can put back under the captured header."""
        link = self.captured_link
        if self.link != ETHERNET or link == ETHERNET:
            return
        is_loopback = link in (NULL, LOOP)
        lost = 12 if is_loopback else 6  # both addresses, or the destination
        plain = [self.byte(plainest(offset - self.head)) == 0 for offset in range(lost)]
        plain.append(z3.UGE(self.frame_length, HEADER_SIZES[ETHERNET]))
        if link != SLL:
            plain.append(z3.Not(self.tagged))
        if is_loopback:
            plain.append(one_of(self.read_frame(TYPE_OFFSET, 2), (0, ETHERTYPE_IP, ETHERTYPE_IP6)))
        self.only_building(z3.And(plain), f"an Ethernet header that {describe_link(link)} cannot record")

    def witness(self, model: Any) -> Witness:
        def value(term: Term) -> int:
            found = model.eval(term, model_completion=True)
            return int(z3.is_true(found)) if z3.is_bool(found) else int(found.as_long())

        head = value(self.head)
        captured = value(self.captured)
        frame = bytearray(head + captured)
        for offset, byte in self._bytes.mentioned(value):
            if -head <= signed(offset) < captured:
                frame[head + signed(offset)] = value(byte)
        return Witness(
            bytes(frame),
            self.link,
            head,
            uncaptured=value(self.length) - captured,
            tag=Tag(value(self.tpid), value(self.tci)) if value(self.tagged) else None,
            outgoing=bool(value(self.outgoing)),
            extensions={name: value(term) for name, term in self.free.items()},
            is_call=self._is_call,
        )


def _link_seen(vantage: Vantage, link: int, is_bare: bool) -> int:
    """The link type of the frame that the filter looks into, given the capture's."""
    if vantage.level is Level.CALL:
        return SECCOMP_BIG if link == SECCOMP_BIG else SECCOMP_LITTLE
    if not vantage.has_whole_frame and link not in KNOWN_LINKS:
        raise UndecidedError(f"bpfdbg cannot look into {describe_link(link)}")
    return vantage.link_seen(link, is_bare)
