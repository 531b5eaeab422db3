"""Values are taken apart as C would, and what is printed reads back."""

import struct

import pytest

from bpfdbg.ebpf.objects.debug.state import MachineView
from bpfdbg.ebpf.values import Value, decoded, encode, split_literals
from bpfdbg.errors import BpfdbgError
from clang import linked

DECLARATIONS = """
#include "frames.h"
#include <linux/ipv6.h>
enum mode { OFF, ON = 7 };
struct __attribute__((packed)) bits { __u8 a : 3; int b : 20; __u64 c : 40; };
struct key {
    __u8 protocol; __be16 port; __be32 seq; __u32 saddr; __u8 mac[6]; char name[5]; enum mode mode; _Bool up;
    union { __be32 v4; struct in6_addr v6; }; struct bits bits; short grid[2][2]; float ratio; struct key *next;
};
struct key key; struct iphdr ip; struct ethhdr ethernet; struct tcphdr tcp; struct ipv6hdr ip6; long many[4000];
SEC("xdp") int f(struct key *pointer) { return pointer->port; }
"""


def btf_type(name):
    return linked(DECLARATIONS).globals[name].type


@pytest.fixture(params=["BTF", "DWARF"])
def key(request):
    if request.param == "BTF":
        return btf_type("key")
    return linked(DECLARATIONS).debug.variables(0)[0].type.target


def test_members_are_shown_as_what_they_are(key):
    text = (
        "{protocol=6, port=htons(443), seq=htonl(9), saddr=192.0.2.1, mac=00:00:5e:00:53:01, "
        'name="a\\"b", mode=ON, up=true, v6=2001:db8::1, bits={a=5, b=-3, c=1099511627775}, '
        "grid={{1, 2}, {3, -4}}, ratio=0.5, next=NULL}"
    )
    content = encode(text, key.size, key)
    assert content[:12] == bytes.fromhex("0600 01bb 00000009 c0000201")
    assert decoded(content, key).text() == text


def test_btf_and_dwarf_agree_on_a_layout():
    from_dwarf = linked(DECLARATIONS).debug.variables(0)[0].type.target
    for one, other in [
        (btf_type("key"), from_dwarf),
        (btf_type("key").fields["bits"].type, from_dwarf.fields["bits"].type),
    ]:
        assert [(name, *member[2:], member.type.size) for name, member in one.fields.items()] == [
            (name, *member[2:], member.type.size) for name, member in other.fields.items()
        ]


@pytest.mark.parametrize("name", ["key", "ip", "ethernet", "tcp", "ip6"])
def test_any_bytes_read_back_from_their_text(name, rng):
    kind = btf_type(name)
    for _ in range(60):
        content = bytes(rng.choice([0, 0, 97, 255, rng.randrange(256)]) for _ in range(kind.size))
        assert encode(decoded(content, kind).text(), kind.size, kind) == content


def test_padding_that_is_not_zero_is_shown(key):
    assert decoded(b"\0\x99".ljust(key.size, b"\0"), key).text().endswith(", @1=hex:99}")


def test_long_values_are_cut_short():
    value = decoded(bytes(32000), btf_type("many"))
    assert value.text() == "{" + "0, " * 64 + "...}"
    assert value.text(10) == "{0, 0, ..."


def test_pointers_are_followed_through_memory(key):
    memory = encode("{bits={b=-3}, grid={[1]={0, 9}}, v4=192.0.2.7, next=0x1000}", key.size, key)

    def read(address, size):
        return memory[address - 0x1000 :][:size] if 0x1000 <= address <= 0x1000 + key.size - size else None

    pointer = Value(key, address=0x1000, read=read, name="key").member("next")
    field = pointer.member("next").member("bits").member("b")
    assert (field.name, field.number(), field.width, field.signed) == ("key.next->next->bits.b", -3, 20, True)
    assert pointer.member("grid").index(1).index(1).number() == 9
    assert pointer.dereference().member("v4").text() == "192.0.2.7"
    assert pointer.member("port").reference().number() == 0x1002
    assert pointer.index(1).member("port").text() == "<unreadable>"
    for mistake, message in [
        (lambda: pointer.index(1).member("port").number(), "cannot read"),
        (lambda: pointer.member("prot"), "did you mean"),
        (lambda: pointer.member("grid").index(2), "no element 2"),
        (lambda: pointer.dereference().number(), "not a number"),
        (lambda: field.reference(), "no address"),
        (lambda: decoded(bytes(key.size), key).member("next").member("port"), "next is NULL"),
    ]:
        with pytest.raises(BpfdbgError, match=message):
            mistake()


def test_a_global_is_read_with_its_type():
    machine = MachineView(lambda variable: bytes(12) + b"\x08\x06")
    assert "h_proto=htons(0x0806)" in linked(DECLARATIONS).debug.global_value("ethernet", machine).text()


@pytest.mark.parametrize(
    ("text", "content"),
    [
        ("hex:0a000001", b"\x0a\0\0\1"),
        ("258", b"\2\1\0\0"),
        ("-1", b"\xff\xff"),
        ("htons(0x16)", b"\0\x16"),
        ("::1", bytes(15) + b"\1"),
        ("0:0:5e:0:53:1", bytes.fromhex("00005e005301")),
        ("192.0.2.0/24", struct.pack("<I4B", 24, 192, 0, 2, 0)),
        ('"eth0"', b"eth0\0\0"),
    ],
)
def test_literals_need_no_type(text, content):
    assert encode(text, len(content)) == content


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends where"),
        ("hex:0a", "is 1 byte, but the whole has"),
        ("hex:0g", "pairs of hex digits"),
        ("{protocol=256}", "does not fit in the 8 bits of protocol"),
        ("{bits={a=8}}", "does not fit in the 3 bits of bits.a"),
        ("{port=192.0.2.1}", "4 bytes, but port has 2"),
        ("{saddr=192.0.2.300}", "not an IPv4"),
        ("{prot=1}", "did you mean"),
        ("{mode=OM}", "not a value for mode"),
        ("{port=1, port=2}", "given twice"),
        ("{port=1 up=1}", "a comma"),
        ("{port=1", "ends where"),
        ("{port={1}}", "braces need a struct"),
        ("{grid={{1, 2, 3}}}", "no element 2"),
        ("{} 1", "follows a complete value"),
        ("9" * 10_000, "not a value"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_literal_is_explained(text, message):
    with pytest.raises(BpfdbgError, match=message):
        encode(text, btf_type("key").size, btf_type("key"))


def test_arguments_are_split_outside_braces_and_quotes():
    words = ["{a=1, b={2, 3}}", '"x }"', "htons( 2 )", "-1"]
    assert split_literals("  ".join(words)) == words
