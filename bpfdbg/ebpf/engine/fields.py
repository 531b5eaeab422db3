"""The members of struct xdp_md and struct __sk_buff, and which program types may use each, as on Linux 6.18.

Every access must be aligned to its own size. A write must be of the whole member, but for `cb`.
"""

from enum import Enum, auto
from typing import NamedTuple

from bpfdbg.ebpf.program import SOCKET, TC, XDP


class Holds(Enum):
    NUMBER = auto()
    PACKET = auto()
    PACKET_END = auto()
    META = auto()
    SOCKET_OR_NULL = auto()


class Member(NamedTuple):
    name: str
    offset: int
    size: int
    readers: tuple[str, ...]
    writers: tuple[str, ...] = ()
    holds: Holds = Holds.NUMBER
    in_parts: bool = True
    """A read may be narrower than the member."""

    @property
    def is_scratch(self) -> bool:
        """Plain memory, which is read and written at any size."""
        return self.name == "cb"

    def allows(self, type: str, offset: int, size: int, writing: bool = False) -> bool:
        """`offset` counts from the start of the context."""
        if type not in (self.writers if writing else self.readers):
            return False
        if offset % size or offset + size > self.offset + self.size:
            return False
        return size == self.size or self.is_scratch or (self.in_parts and not writing)


class Layout(NamedTuple):
    name: str
    size: int
    members: tuple[Member, ...]

    def member_at(self, offset: int) -> Member | None:
        return next((member for member in self.members if 0 <= offset - member.offset < member.size), None)


_XDP = (XDP,)
_TC = (TC,)
_BOTH = (TC, SOCKET)
_NEITHER = ()

XDP_MD = Layout(
    "xdp_md",
    24,
    (
        Member("data", 0, 4, _XDP, holds=Holds.PACKET, in_parts=False),
        Member("data_end", 4, 4, _XDP, holds=Holds.PACKET_END, in_parts=False),
        Member("data_meta", 8, 4, _XDP, holds=Holds.META, in_parts=False),
        Member("ingress_ifindex", 12, 4, _XDP, in_parts=False),
        Member("rx_queue_index", 16, 4, _XDP, in_parts=False),
        Member("egress_ifindex", 20, 4, _NEITHER, in_parts=False),  # only for the programs of a devmap
    ),
)

SK_BUFF = Layout(
    "__sk_buff",
    192,
    (
        Member("len", 0, 4, _BOTH),
        Member("pkt_type", 4, 4, _BOTH),
        Member("mark", 8, 4, _BOTH, _TC),
        Member("queue_mapping", 12, 4, _BOTH, _TC),
        Member("protocol", 16, 4, _BOTH),
        Member("vlan_present", 20, 4, _BOTH),
        Member("vlan_tci", 24, 4, _BOTH),
        Member("vlan_proto", 28, 4, _BOTH),
        Member("priority", 32, 4, _BOTH, _TC),
        Member("ingress_ifindex", 36, 4, _BOTH),
        Member("ifindex", 40, 4, _BOTH),
        Member("tc_index", 44, 4, _BOTH, _TC),
        Member("cb", 48, 20, _BOTH, _BOTH),
        Member("hash", 68, 4, _BOTH),
        Member("tc_classid", 72, 4, _TC, _TC),
        Member("data", 76, 4, _TC, holds=Holds.PACKET, in_parts=False),
        Member("data_end", 80, 4, _TC, holds=Holds.PACKET_END, in_parts=False),
        Member("napi_id", 84, 4, _BOTH),
        Member("family", 88, 4, _NEITHER),
        Member("remote_ip4", 92, 4, _NEITHER),
        Member("local_ip4", 96, 4, _NEITHER),
        Member("remote_ip6", 100, 16, _NEITHER),
        Member("local_ip6", 116, 16, _NEITHER),
        Member("remote_port", 132, 4, _NEITHER),
        Member("local_port", 136, 4, _NEITHER),
        Member("data_meta", 140, 4, _TC, holds=Holds.META, in_parts=False),
        Member("flow_keys", 144, 8, _NEITHER, in_parts=False),
        Member("tstamp", 152, 8, _TC, _TC, in_parts=False),
        Member("wire_len", 160, 4, _TC),
        Member("gso_segs", 164, 4, _BOTH),
        Member("sk", 168, 8, _BOTH, holds=Holds.SOCKET_OR_NULL, in_parts=False),
        Member("gso_size", 176, 4, _BOTH),
        Member("tstamp_type", 180, 1, _TC),
        Member("hwtstamp", 184, 8, _TC, in_parts=False),
    ),
)

LAYOUTS = {XDP: XDP_MD, TC: SK_BUFF, SOCKET: SK_BUFF}
"""By program type."""

SOCKET_SIZE = 80
"""Of struct bpf_sock."""
