"""Which type of program a function is. An object does not record it: loaders go by the section's name, or are told."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from bpfdbg.ebpf.helpers.names import NAMES
from bpfdbg.ebpf.instructions import Instruction
from bpfdbg.ebpf.program import SOCKET, TC, XDP
from bpfdbg.ebpf.types import CShape, CType

_CONVENTIONS = {
    XDP: "xdp xdp.frags",
    TC: "tc tcx classifier action netkit",
    SOCKET: "socket",
    "kprobe": "kprobe kretprobe uprobe uretprobe ksyscall kretsyscall usdt",
    "tracepoint": "tracepoint tp",
    "raw_tracepoint": "raw_tracepoint raw_tp",
    "tracing": "fentry fexit fmod_ret tp_btf iter",
    "lsm": "lsm lsm_cgroup",
    "ext": "freplace",
    "cgroup_skb": "cgroup_skb cgroup/skb",
    "cgroup": "cgroup",
    "sock_ops": "sockops",
}
_NAMED_AS_THEIR_SECTIONS = (
    "perf_event sk_skb sk_msg sk_lookup sk_reuseport flow_dissector struct_ops syscall netfilter lirc_mode2 "
    "lwt_in lwt_out lwt_xmit lwt_seg6local"
)
_SECTIONS = {name: name for name in _NAMED_AS_THEIR_SECTIONS.split()}
for _type, _names in _CONVENTIONS.items():
    _SECTIONS.update(dict.fromkeys(_names.split(), _type))

_CONTEXTS = {
    "xdp_md": XDP,
    "pt_regs": "kprobe",
    "bpf_sock_ops": "sock_ops",
    "bpf_sock": "cgroup",
    "bpf_sock_addr": "cgroup",
    "sk_msg_md": "sk_msg",
    "bpf_sk_lookup": "sk_lookup",
    "sk_reuseport_md": "sk_reuseport",
    "bpf_perf_event_data": "perf_event",
}
_PREFIXES = {
    XDP: re.compile(r"xdp"),
    TC: re.compile(r"(tc|cls|act|ingress|egress)(?![a-z])|classifier|action"),
    SOCKET: re.compile(r"socket|sk_filter"),
}
_XDP_HELPERS = {
    *("xdp_adjust_head", "xdp_adjust_meta", "xdp_adjust_tail", "redirect_map"),
    *("xdp_get_buff_len", "xdp_load_bytes", "xdp_store_bytes"),
}
_TC_HELPERS = {
    *("skb_store_bytes", "l3_csum_replace", "l4_csum_replace", "skb_vlan_push", "skb_vlan_pop", "skb_pull_data"),
    *("skb_change_proto", "skb_change_type", "skb_change_tail", "skb_change_head", "skb_adjust_room"),
    *("skb_get_tunnel_key", "skb_set_tunnel_key", "clone_redirect", "redirect_neigh", "redirect_peer"),
}
"""Those that change or send on a socket buffer, which a socket filter may not do."""
_LOAD_WORD = 0x61
_DATA_END_OFFSET = 80


class Typing(NamedTuple):
    type: str
    clue: str = ""
    """What a guess rests on. Empty where the section's name follows libbpf's convention."""


SOCKET_BY_DEFAULT = Typing(SOCKET, "it takes a struct __sk_buff and does nothing that needs tc")


def program_type(section: str, signature: CType | None, instructions: Sequence[Instruction]) -> Typing:
    section = section.removeprefix("?")
    head = section.partition("/")[0]
    for name in (section, head, head.partition(".")[0]):
        if name in _SECTIONS:
            return Typing(_SECTIONS[name])
    context = _context(signature)
    if context in _CONTEXTS:
        return Typing(_CONTEXTS[context], f"it takes a struct {context}")
    for kind, prefix in _PREFIXES.items():
        if prefix.match(section) and not (kind == XDP and context == "__sk_buff"):
            return Typing(kind, "of how its section's name starts")
    helpers = {NAMES.get(each.immediate) for each in instructions if each.calls_helper}
    if helpers & _TC_HELPERS:
        return Typing(TC, "of the helpers that it calls")
    if helpers & _XDP_HELPERS:
        return Typing(XDP, "of the helpers that it calls")
    if context != "__sk_buff":
        return Typing("")
    if "redirect" in helpers:
        return Typing(TC, "it takes a struct __sk_buff and redirects it")
    if any(each.code == _LOAD_WORD and each.offset == _DATA_END_OFFSET for each in instructions):
        return Typing(TC, "it takes a struct __sk_buff and reads data_end")
    return SOCKET_BY_DEFAULT


def _context(signature: CType | None) -> str:
    if signature is None or not signature.members:
        return ""
    parameter = signature.members[0].type.plain
    return parameter.target.plain.name.removeprefix("struct ") if parameter.shape is CShape.POINTER else ""
