"""Helpers whose answers depend on the host, or whose effects no test run shows."""

import pytest

from bpfdbg.capture.links import Tag
from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import from_link_header
from bpfdbg.ebpf.engine.outcome import Redirect
from bpfdbg.ebpf.helpers import HELPERS
from bpfdbg.ebpf.helpers.names import NAMES, offered_to
from bpfdbg.errors import BpfdbgError
from ebpf_running import Bench, assembled, built, read, side_by_side
from frames import DNS, TAGGED_DNS
from kernel.network import private_network
from kernel_ebpf import knows_helper


def bench_of(section, body, declarations="", **settings):
    context = "xdp_md" if section == "xdp" else "__sk_buff"
    source = f'{declarations} SEC("{section}") int run(struct {context} *ctx) {{ {body} }}'
    return Bench(read(built(source)), **settings)


@pytest.mark.parametrize("type", ["xdp", "tc", "socket"])
def test_a_helper_that_a_type_is_said_to_lack_is_refused_by_the_kernel(type):
    lacking = [number for number in HELPERS if type not in offered_to(number)]
    assert [NAMES[number] for number in lacking if knows_helper(number, type)] == []


def test_the_guesses_are_what_an_empty_host_answers():
    route = "({ struct bpf_fib_lookup f = {.family = %d, .ifindex = %d}; bpf_fib_lookup(ctx, &f, %d, %d); })"
    socket = "({ void *s = bpf_%s(ctx, &t, sizeof t.ipv4, -1, 0); if (s) bpf_sk_release(s); s ? 5 : 6; })"
    calls = [
        *(route % each for each in [(2, 0, 64, 0), (10, 1, 64, 0), (3, 1, 64, 0), (2, 1, 60, 0), (2, 1, 64, 64)]),
        *(socket % name for name in ("sk_lookup_tcp", "sk_lookup_udp", "skc_lookup_tcp")),
        *(f"bpf_clone_redirect(ctx, {interface}, {flags})" for interface, flags in [(1, 0), (1, 1), (1, 2), (0, 0)]),
        "bpf_skb_set_tunnel_key(ctx, &key, 28, 0)",
        "bpf_get_route_realm(ctx)",
    ]
    notes = "".join(f"results[{index}] = {call};" for index, call in enumerate(calls))
    body = f"struct bpf_sock_tuple t = {{}}; struct bpf_tunnel_key key = {{}}; {notes} return 0;"
    path = built(f'long results[{len(calls)}]; SEC("tc") int run(struct __sk_buff *ctx) {{ {body} }}')
    with private_network() as network, side_by_side(path, "run") as (bench, real):
        network.inside(real.run, DNS)
        bench.run()
        assert bench.entries(".bss") == real.map(".bss").entries()


def test_a_guess_is_said_once_and_can_be_replaced():
    body = "struct bpf_fib_lookup f = {.family = 2, .ifindex = 1}; return bpf_fib_lookup(ctx, &f, sizeof f, 0);"
    guessing = bench_of("xdp", body)
    assert [guessing.run().result for _ in range(2)] == [5, 5]
    assert len(guessing.warnings) == 1
    assert "`set helper fib_lookup VALUE`" in guessing.warnings[0]
    told = Bench(guessing.program, helpers={"fib_lookup": 2})
    assert (told.run().result, told.warnings) == (2, [])


def test_a_socket_is_found_only_when_the_user_says_so():
    body = """
    struct bpf_sock_tuple t = {};
    struct bpf_sock *s = bpf_sk_lookup_tcp(ctx, &t, sizeof t.ipv4, -1, 0);
    if (!s) return 9;
    int result = s->state + bpf_sk_assign(ctx, s, 0);
    bpf_sk_release(s);
    return result;
    """
    bench = bench_of("tc", body)
    assert bench.run().result == 9
    assert Bench(bench.program, helpers={"sk_lookup_tcp": 1}).run().result == 0


@pytest.mark.parametrize(("call", "name"), [("call 35", "get_current_task"), ("call 999", "999")])
def test_an_unmodelled_helper_is_an_error_until_it_has_a_value(call, name):
    program = assembled(f"r0 = 1; {call}; exit")
    recording = Bench(program).record()
    assert [step.pc for step in recording] == [0, 1]
    with pytest.raises(BpfdbgError, match=f"`set helper {name} VALUE`"):
        _ = recording.outcome
    assert Bench(program, helpers={name: 7}).run().result == 7


def test_redirects_are_noted_with_their_targets():
    bench = bench_of("tc", "bpf_clone_redirect(ctx, 4, 0); bpf_skb_change_tail(ctx, 40, 0); return bpf_redirect(5, 1);")
    assert bench.run().redirects == (Redirect("clone_redirect", 4, 0, clone=DNS), Redirect("redirect", 5, 1))


def test_a_lifted_tag_goes_back_into_the_bytes_when_another_is_pushed():
    lifted = from_link_header(Packet(1, TAGGED_DNS, len(TAGGED_DNS)))
    pushed = bench_of("tc", "return bpf_skb_vlan_push(ctx, bpf_htons(0x88a8), 7);").run(lifted)
    assert (pushed.output, pushed.tag) == (TAGGED_DNS, Tag(0x88A8, 7))
    popped = bench_of("tc", "return bpf_skb_vlan_pop(ctx);").run(lifted)
    assert (popped.output, popped.tag) == (DNS, None)


def test_metadata_lies_before_the_packet_and_moves_with_its_head():
    body = """
    if (bpf_xdp_adjust_meta(ctx, -3) != -13 || bpf_xdp_adjust_meta(ctx, 4) != -22) return 1;
    if (bpf_xdp_adjust_meta(ctx, -220) != -22 || bpf_xdp_adjust_meta(ctx, -8)) return 2;
    *(__u32 *)(long)ctx->data_meta = 1000;
    if (bpf_xdp_adjust_head(ctx, -209) != -22 || bpf_xdp_adjust_head(ctx, 14)) return 3;
    return *(__u32 *)(long)ctx->data_meta + ctx->data - ctx->data_meta;
    """
    outcome = bench_of("xdp", body).run()
    assert (outcome.result, outcome.output) == (1008, DNS[14:])


def test_an_eviction_is_said_once():
    body = "for (__u32 key = 0; key < 5; key++) bpf_map_update_elem(&recent, &key, &key, 0); return 2;"
    bench = bench_of("xdp", body, "MAP(recent, LRU_HASH, 4, 4, 2);")
    bench.run()
    assert len(bench.entries("recent")) == 2
    assert ["evicts" in warning for warning in bench.warnings] == [True]


@pytest.mark.parametrize(
    ("name", "call", "refusal", "told"),
    [
        ("fib_lookup", "bpf_fib_lookup(ctx, &f, sizeof f, 0)", -97, 2),
        ("fib_lookup", "bpf_fib_lookup(ctx, &f, 8, 0)", -22, 2),
        ("fib_lookup", "bpf_fib_lookup(ctx, &f, sizeof f, 64)", -22, 2),
        ("sk_lookup_udp", "bpf_sk_lookup_udp(ctx, (void *)&f, 5, -1, 0) != 0", 0, 1),
        ("sk_assign", "bpf_sk_assign(ctx, 0, 0)", -22, 0),
        ("clone_redirect", "bpf_clone_redirect(ctx, 0, 0)", -22, 0),
        ("csum_level", "bpf_csum_level(ctx, 9)", -22, 0),
    ],
)
def test_the_users_result_holds_for_a_malformed_call_too_with_a_note(name, call, refusal, told):
    plain = bench_of("tc", f"struct bpf_fib_lookup f = {{}}; return {call};")
    assert (plain.run().result, plain.warnings) == (refusal & 0xFFFFFFFF, [])
    overruled = Bench(plain.program, helpers={name: told})
    assert overruled.run().result == told
    assert f"a kernel would return {refusal}, as " in overruled.warnings[0]
