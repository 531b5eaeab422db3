"""What UDP carries: DNS, DHCP or VXLAN. A port only suggests a protocol, so the bytes have to look like it too."""

from dpkt import dhcp

from bpfdbg.capture.dissect import headers
from bpfdbg.capture.dissect.layout import Header
from bpfdbg.capture.dissect.walker import HeaderWalker

VXLAN_PORT = 4789
VXLAN_HAS_VNI = 0x08
DHCP_PORTS = frozenset({67, 68})
DNS_PORTS = frozenset({53, 5353})
SUGGESTIVE_PORTS = frozenset({VXLAN_PORT, *DHCP_PORTS, *DNS_PORTS})
"""Those behind which the walk may go on past UDP."""
MOST_QUESTIONS = 64
_LONGEST_LABEL = 63
_LONGEST_NAME = 255


def enter_payload(walker: HeaderWalker, source: int, destination: int) -> bool:
    """Given the ports. Says whether an Ethernet frame follows."""
    if source in DNS_PORTS or destination in DNS_PORTS:
        _enter_dns(walker)
    elif destination in DHCP_PORTS:
        _enter_dhcp(walker)
    elif destination == VXLAN_PORT:
        return _enter_vxlan(walker)
    return False


def _field_ahead(walker: HeaderWalker, header: Header, name: str) -> int | None:
    """The value that the field would have; None if there is no room for the header, or the field was not captured."""
    slot = header.slot_named[name]
    if walker.remaining < header.size or walker.at + slot.stop > len(walker.data):
        return None
    return walker.peek(slot.start, slot.stop - slot.start)


def _enter_vxlan(walker: HeaderWalker) -> bool:
    flags = _field_ahead(walker, headers.VXLAN, "flags")
    if flags is None or not flags & VXLAN_HAS_VNI:
        return False
    walker.enter(headers.VXLAN)
    return True


def _enter_dhcp(walker: HeaderWalker) -> None:
    if _field_ahead(walker, headers.DHCP, "op") in (dhcp.DHCP_OP_REQUEST, dhcp.DHCP_OP_REPLY):
        size = walker.remaining
        walker.enter(headers.DHCP)
        walker.stretch(size)


def _enter_dns(walker: HeaderWalker) -> None:
    questions = _field_ahead(walker, headers.DNS, "qdcount")
    if questions is None or questions > MOST_QUESTIONS:
        return
    size = walker.remaining
    walker.enter(headers.DNS)
    if questions and (name_size := _name_size(walker)):
        walker.refine(headers.dns_with_question(name_size))
    walker.stretch(size)


def _name_size(walker: HeaderWalker) -> int | None:
    """The size of the DNS name here, if it is whole. The first name in a message has nothing to point back to."""
    name = walker.data[walker.at : walker.at + _LONGEST_NAME]
    at = 0
    while at < len(name) and name[at] <= _LONGEST_LABEL:
        if not name[at]:
            return at + 1
        at += 1 + name[at]
    return None
