"""The summary of an everyday packet without the walk, which is several times slower.

That is whole TCP or UDP, straight over IP, behind an Ethernet or a cooked header. The words are those of `summaries`,
which takes every other packet.
"""

import functools
import struct

from bpfdbg.capture import links
from bpfdbg.capture.datagrams import (
    IP6_HEADER_SIZE,
    IP_FRAGMENT_BITS,
    LEAST_IP_HEADER,
    LEAST_TCP_HEADER,
    UDP_HEADER_SIZE,
)
from bpfdbg.capture.dissect import names, summaries
from bpfdbg.capture.dissect.over_udp import SUGGESTIVE_PORTS
from bpfdbg.capture.dissect.protocols import ARPHRD_NETLINK
from bpfdbg.capture.packet import ETHERNET, SLL, SLL2
from bpfdbg.capture.views import TCP, UDP

_LINK_HEADERS = {
    ETHERNET: (12, links.ETHERNET_SIZE, None),
    SLL: (14, links.SLL_SIZE, 2),
    SLL2: (0, links.SLL2_SIZE, 8),
}
"""Where the type is, where the header ends, and where the hardware type is."""
_NETLINK = ARPHRD_NETLINK.to_bytes(2)
_PLAIN_IPV4 = 0x45  # version 4, and a header of five words
_TYPE = struct.Struct(">H").unpack_from
_IPV4 = struct.Struct(">BxH2xHxB2x4s4sHH").unpack_from
_IPV6 = struct.Struct(">B3xHBx16s16sHH").unpack_from
"""Each unpacks the fields that are named where it is called, and goes on to the two ports."""
_LEAST_SEGMENT = {TCP: LEAST_TCP_HEADER, UDP: UDP_HEADER_SIZE}
_TCP_FLAGS_AT = 13


def summary(data: bytes, link: int) -> str:
    return everyday_summary(data, link) or summaries.summary(data, link)


def everyday_summary(data: bytes, link: int) -> str | None:
    if link not in _LINK_HEADERS:
        return None
    type_at, start, hardware_at = _LINK_HEADERS[link]
    if hardware_at and data.startswith(_NETLINK, hardware_at):
        return None
    try:
        (ethertype,) = _TYPE(data, type_at)
        if ethertype == links.ETHERTYPE_IP:
            first, total, fragment, protocol, source, destination, source_port, port = _IPV4(data, start)
            if first != _PLAIN_IPV4 or fragment & IP_FRAGMENT_BITS:
                return None
            start += LEAST_IP_HEADER
            size = total - LEAST_IP_HEADER
        elif ethertype == links.ETHERTYPE_IP6:
            first, size, protocol, source, destination, source_port, port = _IPV6(data, start)
            if first >> 4 != 6:
                return None
            start += IP6_HEADER_SIZE
        else:
            return None
    except struct.error:
        return None
    least = _LEAST_SEGMENT.get(protocol)
    if least is None or size < least or len(data) < start + least:
        return None
    endpoints = f"{_host(source)}:{source_port} > {_host(destination)}:{port}"
    if protocol == TCP:
        return f"TCP {endpoints} {summaries.TCP_FLAGS[data[start + _TCP_FLAGS_AT]]}"
    return None if source_port in SUGGESTIVE_PORTS or port in SUGGESTIVE_PORTS else f"UDP {endpoints}"


@functools.lru_cache(maxsize=4096)
def _host(packed: bytes) -> str:
    """As it stands before a port."""
    address = names.ip_address(packed)
    return address if len(packed) == 4 else f"[{address}]"
