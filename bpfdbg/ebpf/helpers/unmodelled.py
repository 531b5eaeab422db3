"""Helpers whose arguments the verifier can check, but which run only once `set helper` says what they return."""

from bpfdbg.ebpf.helpers.names import NUMBERS
from bpfdbg.ebpf.helpers.rows import Context, Gives, Number, Readable, Size, SizeOrZero, Socket, Word, Writable, helper

helper(NUMBERS["get_current_pid_tgid"])
helper(NUMBERS["get_current_uid_gid"])
helper(NUMBERS["get_current_comm"], Writable, Size)
helper(NUMBERS["get_current_cgroup_id"])
helper(NUMBERS["skb_ecn_set_ce"], Context)
helper(NUMBERS["probe_read_user"], Writable, SizeOrZero, Number, gpl_only=True)
helper(NUMBERS["probe_read_user_str"], Writable, SizeOrZero, Number, gpl_only=True)
helper(NUMBERS["skb_set_tstamp"], Context, Number, Word)
helper(NUMBERS["get_current_task"], gpl_only=True)
helper(NUMBERS["skb_get_xfrm_state"], Context, Word, Writable, Size, Number)
helper(NUMBERS["skb_ancestor_cgroup_id"], Context, Number)
helper(NUMBERS["sk_fullsock"], Socket, gives=Gives.SOCKET_OR_NULL)
helper(NUMBERS["strtol"], Readable, Size, Number, Writable._replace(size=8))
helper(NUMBERS["strtoul"], Readable, Size, Number, Writable._replace(size=8))
helper(NUMBERS["get_netns_cookie"], Context._replace(optional=True))
helper(NUMBERS["get_current_ancestor_cgroup_id"], Number)

_Ipv4 = Readable._replace(size=20)
_Ipv6 = Readable._replace(size=40)
_Tcp = Readable._replace(size=20)
_SYN_COOKIES = {
    "tcp_check_syncookie": (Socket, Readable, Size, Readable, Size),
    "tcp_gen_syncookie": (Socket, Readable, Size, Readable, Size),
    "tcp_raw_gen_syncookie_ipv4": (_Ipv4, Readable, SizeOrZero),
    "tcp_raw_gen_syncookie_ipv6": (_Ipv6, Readable, SizeOrZero),
    "tcp_raw_check_syncookie_ipv4": (_Ipv4, _Tcp),
    "tcp_raw_check_syncookie_ipv6": (_Ipv6, _Tcp),
}
for _name, _arguments in _SYN_COOKIES.items():
    helper(NUMBERS[_name], *_arguments, takes_packet=True, gpl_only=True)
