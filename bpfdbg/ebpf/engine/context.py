"""The values of a context's members, from the packet, the program's own writes and the host."""

from typing import TYPE_CHECKING

from bpfdbg.capture import links
from bpfdbg.ebpf.engine.fields import XDP_MD
from bpfdbg.ebpf.settings import CONTEXT_SETTINGS

if TYPE_CHECKING:
    from bpfdbg.ebpf.engine.memory import Memory

_EXTENSIONS = {"queue_mapping": "queue", "rx_queue_index": "queue", "hash": "rxhash"}
"""The members that `set ext` knows by classic BPF's names."""
_FIRST_INTERFACE = 1


def swap16(number: int) -> int:
    return (number & 0xFF) << 8 | number >> 8 & 0xFF


def member_value(memory: "Memory", name: str) -> int:
    """As a program reads it, so EtherTypes are in network order."""
    if name in memory.members:
        return memory.members[name]
    packet = memory.packet
    match name:
        case "data":
            return packet.start
        case "data_end":
            return packet.start + packet.length
        case "data_meta":
            return packet.start - packet.meta
        case "len":
            return packet.length
        case "wire_len":
            return packet.view.length
        case "cb" | "tc_classid":
            return 0
        case "vlan_present" | "vlan_tci" | "vlan_proto":
            return _vlan_value(memory, name)
    return _host_value(memory, name)


def _vlan_value(memory: "Memory", name: str) -> int:
    tag = memory.packet.tag
    extension = memory.host.extension
    if name == "vlan_present":
        return extension("vlan_avail", int(tag is not None))
    if name == "vlan_tci":
        return extension("vlan_tci", tag.tci if tag else 0)
    return swap16(extension("vlan_tpid", tag.tpid if tag else 0))


def _host_value(memory: "Memory", name: str) -> int:
    host = memory.host
    header = memory.packet.view.header
    packet_type = header.packet_type if header else None
    interface = header.interface if header else None
    if name == "protocol":
        return swap16(host.extension("proto", memory.packet.arrived_as))
    if name == "pkt_type":
        return host.extension("type", packet_type)
    if name == "ifindex" or (name == "ingress_ifindex" and memory.layout is XDP_MD):
        return host.extension("ifidx", interface, _FIRST_INTERFACE)
    if name == "ingress_ifindex":
        arrived_at = None if packet_type == links.OUTGOING else host.extensions.get("ifidx", interface)
        return host.extension(name, arrived_at)
    if name in _EXTENSIONS or name in CONTEXT_SETTINGS or name == "mark":
        return host.extension(_EXTENSIONS.get(name, name))
    host.say(f"the capture does not tell the context's {name}, so it is taken as 0")
    return 0
