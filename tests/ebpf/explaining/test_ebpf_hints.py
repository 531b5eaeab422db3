"""Each hint comes when the packet proves it, and not otherwise."""

import dpkt
import pytest

from bpfdbg.ebpf.explaining.intent import may_write
from bpfdbg.ebpf.instructions import CALL, EXIT, WIDE_LOAD, Instruction, Wide
from bpfdbg.ebpf.program import MapSpec
from clang import object_file
from ebpf_running import program_of
from frames import DNS, SSH, TAGGED_DNS, ethernet, ip4, ip6, tcp, udp

ECHO = bytes.fromhex("0000 0001 0001") + b"ping"
MAP = "struct { __uint(type, BPF_MAP_TYPE_HASH); __uint(max_entries, 4); __type(key, __u16); __type(value, int); }"


def summed(frame):
    """dpkt fills in every checksum that is 0."""
    return bytes(dpkt.ethernet.Ethernet(frame))


SOUND = {
    "udp": summed(DNS),
    "tcp": summed(SSH),
    "icmp": summed(ethernet(0x800, ip4(1, b"\x08\0" + ECHO))),
    "udp6": summed(ethernet(0x86DD, ip6(17, udp(53)))),
    "tcp6": summed(ethernet(0x86DD, ip6(6, tcp(22)))),
    "icmp6": summed(ethernet(0x86DD, ip6(58, b"\x80\0" + ECHO))),
}


def program(bpf, body, packet, declarations=""):
    source = f"""#include "frames.h"
        {declarations}
        SEC("xdp") int f(struct xdp_md *ctx) {{ __u8 *p = START(ctx); {body}; return XDP_PASS; }}"""
    bpf.capture([packet])
    bpf(f"load bpf {object_file(source)}")
    return bpf


def hints(bpf, *commands):
    return {hint["id"]: hint["message"] for hint in bpf(*commands, "why 1")["hints"]}


@pytest.mark.parametrize(
    ("kind", "offset", "layers"),
    [
        ("udp", 0, []),
        ("udp", 22, ["ip"]),
        ("udp", 33, ["ip", "udp"]),
        ("udp", 45, ["udp"]),
        ("tcp", 37, ["tcp"]),
        ("icmp", 33, ["ip"]),
        ("icmp", 39, ["icmp"]),
        ("udp6", 21, []),
        ("udp6", 53, ["udp"]),
        ("tcp6", 57, ["tcp"]),
        ("icmp6", 37, ["icmp6"]),
    ],
)
def test_the_checksums_that_a_write_broke_are_named(bpf, kind, offset, layers):
    program(bpf, "p[at] ^= 1", SOUND[kind], "int at;")
    message = hints(bpf, f"set var at {offset}").get("checksum", "")
    assert [word.removesuffix(".sum") for word in message.split() if word.endswith(".sum")] == layers


def test_the_right_checksum_is_given(bpf):
    right = summed(SSH[:22] + b"\x3f" + SSH[23:])[24:26]
    assert f"should be 0x{right.hex()}" in hints(program(bpf, "p[22]--", SOUND["tcp"]))["checksum"]


@pytest.mark.parametrize(
    ("body", "packet"),
    [
        ("p[33] ^= 1", SSH),  # wrong to begin with
        ("p[36] ^= 1", SOUND["udp"][:40] + bytes(2) + SOUND["udp"][42:]),  # not in use
        ("p[36] ^= 1", (SOUND["udp"][:44], len(DNS))),  # not all captured
        ("p[33] ^= 1; return XDP_DROP", SOUND["tcp"]),
        ("__u32 *a = (void *)p + 26, t = a[0]; a[0] = a[1]; a[1] = t", SOUND["tcp"]),
    ],
)
def test_a_checksum_that_the_program_did_not_break_gets_no_hint(bpf, body, packet):
    assert hints(program(bpf, body, packet)) == {}


def test_checksums_are_followed_into_a_tunnel(bpf):
    bpf.capture([SOUND["udp"]])
    assert hints(bpf, f"load bpf {object_file('tunnel.c')}") == {}
    wrap = "bpf_xdp_adjust_head(ctx, -20); p = START(ctx); __builtin_memmove(p, p + 20, 34); p[17] += 20; p[23] = 4"
    message = hints(program(bpf, wrap, SOUND["udp"]))["checksum"]
    assert message.count(".sum is") == message.count("ip.sum is") == 1
    assert "udp.sum" in hints(program(bpf, f"{wrap}; p[57] ^= 1", SOUND["udp"]))["checksum"]


def test_an_empty_map_is_named_only_if_the_program_cannot_fill_it(bpf):
    look = "__u16 key = 1; int one = 1; if (bpf_map_lookup_elem(&wanted, &key)) return XDP_DROP"
    maps = f'{MAP} wanted SEC(".maps"); {MAP} other SEC(".maps");'
    fill = "if (p[0] == 9) bpf_map_update_elem(&{}, &key, &one, 0)".format
    assert hints(program(bpf, f"{look}; {fill('other')}", DNS, maps))["empty-map"].startswith("wanted is empty")
    assert hints(bpf, "map wanted set 2 1") == {}
    assert hints(program(bpf, f"{look}; {fill('wanted')}", DNS, maps)) == {}


@pytest.mark.parametrize(
    ("with_entry", "otherwise", "is_hinted"),
    [
        ("if (*found) return XDP_DROP", "if (p[4] != 9) return XDP_DROP", False),
        ("if (*found) return XDP_PASS", "", False),
        ("*found += 1", "return XDP_DROP", False),
        ("return XDP_TX", "return XDP_DROP", True),
        ("if (*found == 77 && p[1] == 9 && p[2] == 9) return XDP_DROP", "", True),
        ("p[0] = 5", "", True),
        ("*found += 1", "", True),
    ],
)
def test_an_empty_map_is_named_only_if_an_entry_could_matter(bpf, with_entry, otherwise, is_hinted):
    body = f"""__u16 key = 1; int *found = bpf_map_lookup_elem(&wanted, &key);
        if (found) {{ {with_entry}; }}
        if (p[3] == 9) return XDP_REDIRECT;
        {otherwise}"""
    assert ("empty-map" in hints(program(bpf, body, DNS, f'{MAP} wanted SEC(".maps");'))) == is_hinted


def test_a_map_that_is_loaded_by_its_index_is_not_taken_for_another():
    maps = {1: MapSpec("read", "hash", 4, 4, 1), 0: MapSpec("written", "hash", 4, 4, 1)}
    slots = []
    for index, helper in enumerate((1, 2)):
        slots += [Instruction(WIDE_LOAD, 1, Wide.MAP_BY_INDEX, 0, index), Instruction(0)]
        slots.append(Instruction(CALL, immediate=helper))
    program = program_of([*slots, Instruction(EXIT)], maps)
    assert (may_write(program, 1), may_write(program, 0)) == (False, True)


@pytest.mark.parametrize(
    ("test", "advice"),
    [
        ("*(__u16 *)(p + 12) == ETH_P_IP", "needs bpf_htons()"),
        ("*(__u32 *)(p + 26) == 0xc0000201", "needs bpf_htonl()"),
        ("*(__u16 *)(p + 12) == bpf_htons(ETH_P_IP)", None),
        ("*(__u16 *)(p + 12) == bpf_htons(ETH_P_ARP)", None),
    ],
)
def test_a_constant_in_the_wrong_order_is_pointed_out(bpf, test, advice):
    found = hints(program(bpf, f"if ({test}) return XDP_DROP", DNS))
    assert advice in found["byte-order"] if advice else found == {}


def test_a_key_in_the_wrong_order_is_pointed_out(bpf):
    body = "__u16 key = *(__u16 *)(p + 36); if (bpf_map_lookup_elem(&ports, &key)) return XDP_DROP"
    program(bpf, body, DNS, f'{MAP} ports SEC(".maps");')
    assert hints(bpf, "map ports set 54 1") == {}
    assert "with the bytes of udp.dport swapped it would find 53" in hints(bpf, "map ports set 53 1")["byte-order"]


def test_an_overlooked_tag_is_pointed_out_and_a_tested_one_is_not(bpf):
    only_ip = "if (*(__u16 *)(p + 12) != bpf_htons(ETH_P_IP)) return XDP_DROP"
    assert hints(program(bpf, only_ip, TAGGED_DNS))["vlan-tag"].startswith("it passes with its VLAN tag removed")
    assert hints(program(bpf, "if (*(__u16 *)(p + 12) == bpf_htons(0x8100)) return XDP_DROP", TAGGED_DNS)) == {}
    assert hints(program(bpf, f"if ((void *)p + {len(DNS) + 1} <= END(ctx)) return XDP_DROP", TAGGED_DNS)) == {}


def test_bytes_that_were_not_captured_are_told_from_bytes_that_are_not_there(bpf):
    assert list(hints(program(bpf, "return p[40]", (DNS[:30], len(DNS))))) == ["snaplen"]
    assert hints(program(bpf, "return p[40]", DNS[:30])) == {}
