"""Names for the bytes of a packet: its layers, its fields, what a load reads, and a one-line summary.

Start at `dissect` and `summary` below. Nothing here raises or takes long, whatever the bytes, and what is in doubt
goes unnamed.

    fields, dissection   the results: a Field, and a Dissection that says what a load reads
    layout, headers      where the fields of each header lie
    catalogue            every field's name, without a packet
    sketch               what can be named in a frame of which only some bits are known
    names                what their values are called
    walker, protocols    laying headers over the bytes, and which header follows which
    wireless, nflog      the headers whose layout depends on what they hold
    over_udp             DNS, DHCP and VXLAN, which only a port suggests
    summaries, everyday  a packet in words
    seccomp              the same for a system call

Headers and names come from dpkt, which is slow to import, so they are loaded with the first network packet.
"""

import functools
from collections.abc import Callable

from bpfdbg.capture.dissect import seccomp
from bpfdbg.capture.dissect.dissection import Dissection, Layer, Reading
from bpfdbg.capture.dissect.fields import Field

__all__ = ["Dissection", "Field", "Layer", "Reading", "dissect", "summary"]


def dissect(data: bytes, link: int) -> Dissection:
    """The layers and fields of a packet of that link type."""
    if link in seccomp.ORDERS:
        return seccomp.dissect(data, seccomp.ORDERS[link])
    from bpfdbg.capture.dissect.protocols import walk

    return walk(data, link).dissection()


def summary(data: bytes, link: int) -> str:
    """One short line of printable ASCII that says what the packet is."""
    if link in seccomp.ORDERS:
        return seccomp.summary(data, seccomp.ORDERS[link])
    return _network_summary()(data, link)


@functools.cache
def _network_summary() -> Callable[[bytes, int], str]:
    # An import statement costs a microsecond each time it runs, and a listing may have millions of lines.
    from bpfdbg.capture.dissect import everyday

    return everyday.summary
