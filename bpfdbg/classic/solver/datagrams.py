"""A packet of unknowns that has got through IP: `capture.datagrams`, read backwards."""

import z3

from bpfdbg.capture.datagrams import (
    EXTENSION_HEADERS,
    IP6_HEADER_SIZE,
    IP_FRAGMENT_BITS,
    LEAST_IP_HEADER,
    LEAST_TCP_HEADER,
    UDP_HEADER_SIZE,
)
from bpfdbg.capture.links import ETHERTYPE_IP, ETHERTYPE_IP6, HEADER_SIZES, IP_VERSIONS
from bpfdbg.capture.packet import IPV4, IPV6
from bpfdbg.capture.vantage import Level
from bpfdbg.capture.views import TCP, UDP
from bpfdbg.classic.solver.packet import MAX_PACKET, SymbolicPacket
from bpfdbg.classic.solver.terms import Term, one_of, word

_ONLY_VERSION = {IPV4: 4, IPV6: 6}
_IP_SIZES = {4: LEAST_IP_HEADER, 6: IP6_HEADER_SIZE}
_TRANSPORT_SIZES = {UDP: UDP_HEADER_SIZE, TCP: LEAST_TCP_HEADER}
"""Without options."""
_PLAIN_SYN = 0x5002
"""TCP's header length and flags."""


class SymbolicDatagram(SymbolicPacket):
    def _constrain(self) -> None:
        arrivals = self._vantage.arrivals
        versions = [each for each in arrivals.versions if _ONLY_VERSION.get(self.link, each) == each]
        self._link_size = HEADER_SIZES.get(self.link, 0)
        self._version = z3.BitVec("version", 32)
        if self._vantage.level is Level.IP:
            self.head = word(self._link_size)
            self._solver.add(z3.Or([z3.And(self._version == each, self._sound_ip(each)) for each in versions]))
        else:
            self.head = z3.BitVec("head", 32)
            self._solver.add(one_of(self._version, versions))
            self._solver.add(z3.UGE(self.head, self._link_size + _IP_SIZES[4]), z3.ULE(self.head, MAX_PACKET))
        if self._vantage.level is Level.TRANSPORT and len(arrivals.protocols) == 1:
            self._solver.add(self._sound_udp() if UDP in arrivals.protocols else self._sound_tcp())

        shapes = []
        for version in versions:
            shapes += [self._plain_headers(version, protocol) for protocol in arrivals.protocols or (None,)]
        self.only_building(z3.Or(shapes), "unusual IP or transport headers")
        if arrivals.outgoing and self._link_size:  # a packet of this host's own has no link header yet
            self.has_link_header = z3.Bool("has link header")
            self.only_building(self.has_link_header, "to be outgoing, and so without a link header")

    def protocol(self) -> Term:
        return z3.If(self._version == 4, word(ETHERTYPE_IP), word(ETHERTYPE_IP6))

    # What holds of the header at byte 0, in every packet

    def _sound_ip(self, version: int) -> Term:
        first = self.read(0, 1)
        has_version = z3.LShR(first, 4) == version
        if version == 6:
            payload = self.read(4, 2)
            has_length = z3.Or(payload + _IP_SIZES[6] == self.length, payload == 0)
            return z3.And(has_version, z3.UGE(self.length, _IP_SIZES[6]), has_length)
        size = (first & 15) * 4
        has_length = one_of(self.read(2, 2), (0, self.length))
        is_whole = self.read(6, 2) & IP_FRAGMENT_BITS == 0 if self._vantage.arrivals.delivered else True
        return z3.And(has_version, z3.UGE(size, _IP_SIZES[4]), z3.ULE(size, self.length), has_length, is_whole)

    def _sound_udp(self) -> list[Term]:
        stated = self.read(4, 2)
        is_jumbogram = z3.And(stated == 0, self._version == 6)
        return [z3.UGE(self.length, _TRANSPORT_SIZES[UDP]), z3.Or(stated == self.length, is_jumbogram)]

    def _sound_tcp(self) -> list[Term]:
        size = z3.LShR(self.read(12, 1), 4) * 4
        return [z3.UGE(size, _TRANSPORT_SIZES[TCP]), z3.ULE(size, self.length)]

    # The plainest headers that lead to byte 0, for witnesses. `ip` is where the IP header starts, which is at most 0.

    def _plain_headers(self, version: int, protocol: int | None) -> Term:
        level = self._vantage.level
        transport_size = _TRANSPORT_SIZES[protocol] if protocol and level is Level.PAYLOAD else 0
        ip = 0 if level is Level.IP else -transport_size - _IP_SIZES[version]
        parts = [self._version == version, self.head == self._link_size - ip]
        if self._link_size:
            parts.append(self.read(ip - 2, 2) == IP_VERSIONS[version])
        parts += self._plain_ipv4(ip, protocol) if version == 4 else self._plain_ipv6(ip, protocol)
        if protocol == TCP and self._link_size:
            parts.append(self.read(ip - self._link_size, 1) & 1 == 0)  # TCP takes no multicast frame
        if transport_size and protocol == UDP:
            parts.append(self.read(-4, 2) == self.length + transport_size)
        elif transport_size:
            parts.append(self.read(-8, 2) == _PLAIN_SYN)
        return z3.And(parts)

    def _plain_ipv4(self, ip: int, protocol: int | None) -> list[Term]:
        parts = [self.read(ip + 2, 2) == self.length - ip]
        if ip:  # options would move byte 0, and no fragment gets past IP
            parts += [self.read(ip, 1) == 0x45, self.read(ip + 6, 2) & IP_FRAGMENT_BITS == 0]
        if protocol:
            parts.append(self.read(ip + 9, 1) == protocol)
        return parts

    def _plain_ipv6(self, ip: int, protocol: int | None) -> list[Term]:
        next_header = self.read(ip + 6, 1)
        parts = [
            z3.LShR(self.read(ip, 1), 4) == 6,
            self.read(ip + 4, 2) == self.length - ip - _IP_SIZES[6],
            z3.Not(one_of(next_header, EXTENSION_HEADERS)),
        ]
        if protocol:
            parts.append(next_header == protocol)
        return parts
