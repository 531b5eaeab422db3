"""The poff extension: where Linux's flow dissector thinks that the transport payload starts."""

import struct
from collections.abc import Callable
from typing import ClassVar

from bpfdbg.capture.datagrams import IP6_FRAGMENT
from bpfdbg.capture.links import ETHERTYPE_IP, ETHERTYPE_IP6, LIFTED_TAGS
from bpfdbg.capture.views import TCP, View
from bpfdbg.classic.engine.faults import Fault, FaultCause
from bpfdbg.classic.isa.opcodes import WORD
from bpfdbg.errors import BpfdbgError

_MAX_HEADERS = 15
_MPLS = 0x8847
_BRIDGED_ETHERNET = 0x6558
_PPP = 0x880B
_GRE = 47
_IP6_OPTIONS_AND_ROUTING = (0, 43, 60)
_GRE_CHECKSUM = 0x8000
_GRE_ROUTING = 0x4000
_GRE_KEY = 0x2000
_GRE_SEQUENCE = 0x1000
_TRANSPORT_SIZES = {1: 8, 2: 8, 17: 8, 58: 8, 136: 8, 33: 12, 132: 12}  # ICMP, IGMP, UDP, ICMPv6, UDP-Lite, DCCP, SCTP
_PPP_PROTOCOLS = {0x21: ETHERTYPE_IP, 0x57: ETHERTYPE_IP6, 0x281: _MPLS, 0x283: _MPLS}
_TUNNELS = {4: ETHERTYPE_IP, 41: ETHERTYPE_IP6, 137: _MPLS}
_UNSUPPORTED = {0x8906: "FCoE", 0x4305: "batman", 0x88F7: "PTP", 0x892F: "HSR", 0x88FB: "PRP", _PPP: "PPTP"}

_Next = Callable[[], "_Next | None"]
"""The step for the next header; None when the walk has ended well."""


class _DeadEndError(Exception):
    """The walk fails, with this for a result."""

    def __init__(self, result: int | Fault = 0) -> None:
        self.result = result


def payload_offset(view: View, network: int, protocol: int) -> int | Fault:
    """`network` counts from byte 0, and is negative at a socket that has pulled that header."""
    walk = _Walk(view, network)
    turns = _MAX_HEADERS if view.tag else _MAX_HEADERS + 1  # a lifted tag still takes one
    try:
        step: _Next | None = walk.by_ethertype(protocol)
        for _ in range(turns):
            if step:
                step = step()
        return walk.past_transport_header()
    except _DeadEndError as end:
        return end.result


class _Walk:
    def __init__(self, view: View, offset: int) -> None:
        self.view = view
        self.offset = offset
        self.protocol = 0
        self.later_fragment = False

    def peek(self, layout: str, skip: int = 0) -> tuple[int, ...]:
        start = self.offset + skip
        size = struct.calcsize(layout)
        if start + size > self.view.length:
            raise _DeadEndError
        if start + size > len(self.view.data):
            raise _DeadEndError(Fault(FaultCause.NOT_CAPTURED, start, size))
        return struct.unpack_from(layout, self.view.frame, len(self.view.head) + start)

    def take(self, layout: str) -> tuple[int, ...]:
        values = self.peek(layout)
        self.offset += struct.calcsize(layout)
        return values

    def by_ethertype(self, ethertype: int) -> _Next:
        def step() -> _Next | None:
            if ethertype in _UNSUPPORTED:
                raise BpfdbgError(
                    f"poff is not computed for {_UNSUPPORTED[ethertype]}, as in packet {self.view.packet.number}",
                    remedy="give it with `set ext poff N`",
                )
            if ethertype not in self._HEADERS:
                raise _DeadEndError
            return self._HEADERS[ethertype](self)

        return step

    def ipv4(self) -> _Next | None:
        first, fragment, self.protocol = self.peek(">B5xHxB10x")
        if first & 15 < 5:
            raise _DeadEndError
        self.offset += 4 * (first & 15)
        self.later_fragment = bool(fragment & 0x1FFF)
        return None if fragment & 0x3FFF else self.after_ip(version=4)

    def ipv6(self) -> _Next | None:
        (self.protocol,) = self.take(">6xB33x")
        return self.after_ip(version=6)

    def after_ip(self, version: int = 6) -> _Next | None:
        if self.protocol == _GRE:
            return self.gre()
        if version == 6 and self.protocol in _IP6_OPTIONS_AND_ROUTING:
            self.protocol, units = self.peek(">BB")
            self.offset += 8 * (units + 1)
            return self.after_ip
        if version == 6 and self.protocol == IP6_FRAGMENT:
            self.protocol, position = self.take(">BxH4x")
            self.later_fragment = bool(position & 0xFFF8)
            return None
        return self.by_ethertype(_TUNNELS[self.protocol]) if self.protocol in _TUNNELS else None

    def gre(self) -> _Next | None:
        flags, ethertype = self.peek(">HH")
        version = flags & 7
        keyed = flags & _GRE_KEY
        is_pptp = version == 1 and keyed and ethertype == _PPP
        if flags & _GRE_ROUTING or not (version == 0 or is_pptp):
            return None
        if version == 0 and ethertype == _PPP:
            raise _DeadEndError
        if keyed:
            self.peek(">4x", 8 if flags & _GRE_CHECKSUM else 4)
        optional_words = (flags & (_GRE_CHECKSUM | _GRE_KEY | _GRE_SEQUENCE)).bit_count()
        self.offset += 4 + 4 * optional_words
        if ethertype == _BRIDGED_ETHERNET:
            (ethertype,) = self.take(">12xH")
        return self.by_ethertype(ethertype)

    def vlan(self) -> _Next | None:
        return self.by_ethertype(self.take(">2xH")[0])

    def pppoe(self) -> _Next | None:
        version_type_and_code, protocol = self.take(">H4xH")
        if version_type_and_code != 0x1100 or protocol & 0x101 != 1:  # which a protocol compressed to one byte fails
            raise _DeadEndError
        return self.by_ethertype(_PPP_PROTOCOLS[protocol]) if protocol in _PPP_PROTOCOLS else None

    def mpls(self) -> None:
        self.offset += 4

    def arp(self) -> None:
        pass

    def tipc(self) -> None:
        self.peek(">16x")

    _HEADERS: ClassVar[dict[int, Callable[["_Walk"], _Next | None]]] = {
        ETHERTYPE_IP: ipv4,
        ETHERTYPE_IP6: ipv6,
        **dict.fromkeys(LIFTED_TAGS, vlan),
        0x8864: pppoe,
        _MPLS: mpls,
        0x8848: mpls,
        0x0806: arp,
        0x8035: arp,
        0x88CA: tipc,
    }

    def past_transport_header(self) -> int:
        self.offset = min(self.offset & WORD, self.view.length)  # the kernel compares them unsigned
        if self.later_fragment:
            return self.offset
        if self.protocol == TCP and self.offset + 13 <= self.view.length:
            return self.offset + max(20, 4 * (self.peek(">B", 12)[0] >> 4))
        return self.offset + _TRANSPORT_SIZES.get(self.protocol, 0)
