"""Judges from a packet's bytes whether it starts with an Ethernet header or with an IP header.

An Ethernet address may start with any byte, so the version alone shows nothing: the length or the checksum must agree.
"""

import re
import struct
from collections.abc import Sequence

from bpfdbg.errors import Warn, abridged

# An EtherType, and how what it announces starts.
_FRAME = re.compile(
    rb"""(?sx) .{12} (?:
        \x08\0 [\x45-\x4f]        # IPv4
      | \x86\xdd [\x60-\x6f]      # IPv6
      | \x08\x06 \0               # ARP
      | \x81\0 .. [\x08\x86\x81]  # a VLAN tag
      | \x88 [\xa8\xcc\x8e]       # QinQ, LLDP, EAPOL
    )"""
)
_ETHERTYPES = frozenset(
    {0x0800, 0x0806, 0x0842, 0x8035, 0x8100, 0x8137, 0x86DD, 0x8808, 0x8809, 0x8847, 0x8848, 0x8863, 0x8864}
    | {0x888E, 0x8892, 0x88A4, 0x88A8, 0x88B5, 0x88B6, 0x88CC, 0x88E5, 0x88F7, 0x8906, 0x9000, 0x9100}
)
_IPV4_HEADER = 20
_IPV6_HEADER = 40
_PADDED = 46
"""The length of a short packet that was taken out of an Ethernet frame."""
_MAX_LISTED = 5


def is_frame(packet: bytes) -> bool:
    """Whether the bytes start with an Ethernet header of a common type."""
    return bool(_FRAME.match(packet))


def is_ip(packet: bytes) -> bool:
    """Whether the bytes may well start with an IP header, and not with an Ethernet address that resembles one."""
    length = _stated_length(packet)
    if length is None:
        return False
    if _is_surely_ip(packet):
        return True
    # A packet may be cut short by the snap length, and segmentation offload leaves its length 0.
    return not _has_ethertype(packet) and (length >= len(packet) or len(packet) == _PADDED or length == 0)


def starts_like_a_packet(data: bytes) -> bool:
    """With an Ethernet header, or with the commonest first byte of an IP header."""
    return is_frame(data) or (is_ip(data) and data[0] in (0x45, 0x60))


def bare_ip_packets(packets: Sequence[bytes], warn: Warn) -> list[bool]:
    """Which packets to take as raw IP rather than as Ethernet. Says so, and says where that is in doubt."""
    bare = [_is_surely_ip(packet) for packet in packets]
    if any(bare) and all(map(is_ip, packets)):
        warn("this dump starts at the IP header, so it is taken as raw IP; `set link` overrides that")
        return [True] * len(packets)
    if any(bare):
        warn(f"raw IP is assumed for {_listed(bare)} and Ethernet for the rest; `set link` gives all one link type")
        return bare
    doubtful = [is_ip(packet) or _stated_length(packet) == len(packet) for packet in packets]
    if any(doubtful):
        warn(f"Ethernet is assumed for {_listed(doubtful)}, which may be raw IP; if so, `set link raw` and load again")
    return bare


def _listed(chosen: list[bool]) -> str:
    numbers = [str(number) for number, is_chosen in enumerate(chosen, 1) if is_chosen]
    noun = "packet" if len(numbers) == 1 else "packets"
    return f"{noun} {abridged(numbers, _MAX_LISTED)}"


def _is_surely_ip(packet: bytes) -> bool:
    length = _stated_length(packet)
    if length is None:
        return False
    if _has_ipv4_checksum(packet):
        return length == len(packet) or not is_frame(packet)
    if length != len(packet):
        return False
    # Two bytes of an IPv6 source address may spell an EtherType, but hardly the start of its payload too.
    if packet.startswith(b"\x60\0"):
        return not is_frame(packet)
    return not _has_ethertype(packet)


def _stated_length(packet: bytes) -> int | None:
    """The length that the IP header gives; None if the bytes cannot start with one."""
    if len(packet) >= _IPV4_HEADER and 0x45 <= packet[0] <= 0x4F:
        return int.from_bytes(packet[2:4])
    if len(packet) >= _IPV6_HEADER and packet[0] >> 4 == 6:
        return _IPV6_HEADER + int.from_bytes(packet[4:6])
    return None


def _has_ipv4_checksum(packet: bytes) -> bool:
    words = 2 * (packet[0] & 0xF)
    if packet[0] >> 4 != 4 or len(packet) < 2 * words:
        return False
    total: int = sum(struct.unpack_from(f">{words}H", packet))
    return total % 0xFFFF == 0


def _has_ethertype(packet: bytes) -> bool:
    return int.from_bytes(packet[12:14]) in _ETHERTYPES
