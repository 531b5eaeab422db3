"""A packet of unknowns below IP, with its link header and VLAN tags: `capture.views`, read backwards."""

import z3

from bpfdbg.capture.links import (
    ETH_P_802_2,
    ETH_P_802_3,
    ETHERNET_SIZE,
    ETHERTYPE_IP,
    ETHERTYPE_IP6,
    HEADER_SIZES,
    LIFTED_TAGS,
    OUTGOING,
    SMALLEST_ETHERTYPE,
    TAG_SIZE,
)
from bpfdbg.capture.packet import ETHERNET, IPV4, IPV6, RAW_LINKS, SLL, describe_link
from bpfdbg.capture.vantage import Level
from bpfdbg.capture.views import TYPE_OFFSET
from bpfdbg.classic.solver.packet import HeaderBounds, SymbolicPacket
from bpfdbg.classic.solver.terms import Term, one_of, unknown_word, word

_KEPT_TAGS = "VLAN tags before the network header of an outgoing frame"


class SymbolicFrame(SymbolicPacket):
    def _constrain(self) -> None:
        is_rebuilt = self.link != self.captured_link
        if is_rebuilt:
            self.is_odd = z3.Bool("odd header")
            self.only_building(z3.Not(self.is_odd), f"an unusual {describe_link(self.captured_link)} header")
        if self.link == ETHERNET:
            self.outgoing = z3.Bool("outgoing")
        if not self._vantage.lifts_tag:
            return
        if self.link == ETHERNET:
            self._lift_tag()
        elif self.captured_link == SLL:
            self.tagged = z3.And(self.is_odd, z3.Bool("tagged"))

    def _lift_tag(self) -> None:
        self.tagged = z3.Bool("tagged")
        from_network = self._vantage.level is Level.NETWORK
        # Tags that an outgoing frame keeps lie before the network header, and there may be any number of them.
        kept = unknown_word("kept tags", 16)
        if from_network:
            self.head = ETHERNET_SIZE + TAG_SIZE * kept
            self.only_building(kept == 0, _KEPT_TAGS)
        names_tag = one_of(self.read_frame(TYPE_OFFSET, 2), LIFTED_TAGS)
        inline = z3.And(names_tag, z3.UGE(self.frame_length, ETHERNET_SIZE + TAG_SIZE))
        lifted = z3.And(one_of(self.tpid, LIFTED_TAGS), z3.Not(self.outgoing))
        is_whole = z3.UGE(self.frame_length, ETHERNET_SIZE)
        stays_inline = z3.Or(self.outgoing, self.is_odd)
        self._solver.add(z3.If(self.tagged, z3.And(lifted, is_whole), z3.Implies(inline, stays_inline)))
        if from_network:
            keeps_tags = z3.And(inline, self.outgoing)
            self._solver.add(is_whole, z3.Or(self.is_odd, (kept != 0) == keeps_tags))

    def _find_headers(self, size: int, are_known: Term) -> HeaderBounds:
        if self._vantage.level is Level.NETWORK:
            return HeaderBounds(word(size), self.head, are_known)
        if self.link not in (ETHERNET, SLL):
            return super()._find_headers(size, are_known)
        outer = self._has_tag_at(size)
        inner = self._has_tag_at(size + TAG_SIZE)
        outgoing = self.outgoing if self.link == ETHERNET else self.read(0, 2) == OUTGOING
        has_tag_to_lift = z3.And(outer, z3.Not(outgoing), not self._vantage.lifts_tag)
        end = z3.If(has_tag_to_lift, word(size + TAG_SIZE), word(size))
        self.only_building(z3.Not(z3.And(outgoing, outer, inner)), _KEPT_TAGS)
        kept = z3.If(inner, 2 * TAG_SIZE + TAG_SIZE * unknown_word("kept tags", 16), word(TAG_SIZE))
        return HeaderBounds(end, z3.If(z3.And(outgoing, outer), size + kept, end), are_known)

    def _has_tag_at(self, offset: int) -> Term:
        """The type field before that offset names a tag, and the rest of the tag is there."""
        return z3.And(one_of(self.read(offset - 2, 2), LIFTED_TAGS), z3.UGE(self.frame_length, offset + TAG_SIZE))

    def protocol(self) -> Term | None:
        if self.link in (IPV4, IPV6):
            return word(ETHERTYPE_IP if self.link == IPV4 else ETHERTYPE_IP6)
        if self.link in RAW_LINKS:
            version = z3.If(self.length == 0, word(0), z3.LShR(self.read(0, 1), 4))
            return z3.If(version == 4, word(ETHERTYPE_IP), z3.If(version == 6, word(ETHERTYPE_IP6), word(0)))
        if self.link in (ETHERNET, SLL):
            return self._protocol_in_header()
        return None

    def _protocol_in_header(self) -> Term:
        end, _, are_known = self.headers
        ethertype = self.read_frame(end - 2, 2)
        is_novell = z3.And(self.read_frame(end, 2) == 0xFFFF, end + 2 <= self.frame_length)
        # A cooked header has Linux's own number already.
        is_length = z3.And(z3.ULT(ethertype, SMALLEST_ETHERTYPE), end != HEADER_SIZES[SLL])
        without_type = z3.If(is_novell, word(ETH_P_802_3), word(ETH_P_802_2))
        return z3.If(are_known, z3.If(z3.Not(is_length), ethertype, without_type), word(0))
