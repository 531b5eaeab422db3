"""Breakpoints, steps and variables in the terms of the C source."""

import pytest

from clang import SAMPLES, line_of, need_clang, object_file
from driver import ROOT, invoke
from frames import ARP, DNS, SSH

BUILDS = [("-mcpu=v1",), ("-mcpu=v3",), ("-mcpu=v3", "-Os")]


def line(text):
    return line_of("firewall.c", text)


@pytest.fixture(params=BUILDS, ids=" ".join)
def firewall(bpf, request):
    return bpf.load(object_file("firewall.c", *request.param), [ARP, SSH, SSH])


def test_next_goes_over_calls_and_inlined_functions_and_comes_back_the_same_way(firewall):
    firewall("select 2")
    stops = []
    while (stop := firewall("next")["stop"]) and stop["packet"] == 2:
        stops.append(stop)
    assert {stop["function"] for stop in stops} == {"firewall"}
    assert {line("ipv4_of(START"), line("&blocked, &sender"), line("&flows, &flow)")} <= {
        each["line"] for each in stops
    }
    firewall("select 3")
    assert [firewall("next -1")["stop"] for _ in stops] == stops[::-1]
    assert firewall("next -1")["stop"]["packet"] == 1


def test_a_breakpoint_on_a_function_shows_its_callers(firewall):
    frames = firewall("breakpoint ipv4_of", "run", "backtrace")["frames"]
    assert [(frame["function"], frame["inlined"]) for frame in frames] == [("ipv4_of", True), ("firewall", False)]
    assert frames[1]["line"] == line("ipv4_of(START")
    stop = firewall("breakpoint reset", "breakpoint tally", "run")["stop"]
    assert stop["function"] == "tally" and firewall("next")["stop"]["function"] == "tally"


def test_variables_work_in_print_and_in_conditions(firewall):
    firewall(f"breakpoint firewall.c:{line('deny && *deny')} if sender.length == 32 && packet == 3")
    assert firewall.place("run")[0] == 3
    assert firewall("print sender")["text"] == "{length=32, address=192.0.2.1}"
    assert firewall("print sender.length + quota * 2")["value"] == 38
    assert firewall("print *&sender.length - 33 == -1")["value"] == 1
    assert {"name": "sender", "text": "{length=32, address=192.0.2.1}"} in firewall("locals")["variables"]
    assert "did you mean 'length'" in firewall.error("print sender.lenght")
    assert "sender is not a number" in firewall.error("print sender + 1")
    assert "usage is optimised out" in firewall.error("print usage->packets")
    assert "but sender.length is 32" in firewall.error("expect sender.length == 24")


def test_a_condition_on_a_dropped_variable_says_so(firewall):
    answer = firewall(f"breakpoint firewall.c:{line('deny && *deny')} if usage->packets > 0", "run")
    assert "stop" not in answer and "optimised out" in answer["warnings"][0]


def test_reload_keeps_lines_and_what_the_loader_did(bpf, home):
    need_clang()
    source = (SAMPLES / "firewall.c").read_text()
    (home / "edited.c").write_text(source)
    bpf(f"set include {SAMPLES}")
    bpf.load("edited.c", [SSH] * 9)
    bpf("set var quota 5", f"breakpoint edited.c:{line('usage->packets += 1')} if packet == 9")
    (home / "edited.c").write_text("\n\n" + source)
    assert bpf("reload", "run")["stop"]["line"] == line("usage->packets += 1") + 2
    assert bpf.counts() == (5, 4)


def test_clangs_errors_are_shown_as_they_are(home):
    need_clang()
    (home / "bad.c").write_text('#include "frames.h"\nSEC("xdp") int f(struct xdp_md *c) { return VERDICT; }\n')
    errors = invoke("-I", SAMPLES, "-f", "bad.c", "-c", "info").stderr.decode()
    assert "\n    bad.c:2:45: error: use of undeclared identifier 'VERDICT'\n" in errors
    done = invoke("-I", SAMPLES, "-D", "VERDICT=XDP_TX", "-f", "bad.c", "-r", ROOT / "pcaps/office.pcap", "-c", "run")
    assert done.stdout.decode().split() == ["bpf", "passes:22", "fails:0", "22", "XDP_TX"]


def test_a_tracing_program_is_listed_and_says_why_it_does_not_run(bpf):
    bpf.capture([DNS])
    loaded = bpf.program(object_file('#include "frames.h"\nSEC("kprobe/tcp_connect") int f(void *c) { return 7; }'))
    assert "kprobe" in loaded["warnings"][0] and "0 = 7" in bpf.text("disassemble")
    assert "whose input is not a packet" in bpf.error("run")


def test_without_lines_next_is_step(bpf):
    assert bpf.load().place("next 2") == (1, 1)
    assert bpf.place("load ebpf r0 = 1; r0 += 1; exit", "next 2") == (1, 1)


GLOBALS = """
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
struct { int first; int rest[2]; } config = {1, {2, 3}};
long unused;
__noinline int take(int *cell) { return cell ? *cell : 0; }
SEC("xdp") int entry(struct xdp_md *context) { return take(&config.rest[1]); }
"""


def test_the_address_of_a_global_is_the_one_that_the_program_gets(bpf):
    bpf.load(object_file(GLOBALS), [SSH])
    assert "only while the program runs" in bpf.error("print &config")
    early = bpf("step", "print &config.rest[1]")["value"]
    assert bpf("print *&config.rest[1]")["value"] == 3
    assert bpf("print &unused")["value"] != bpf("print &config")["value"] == early - 8
    assert bpf("breakpoint take if r1 == &config.rest[1]", "run")["stop"]["r"][1] == early


def test_a_lone_exit_is_a_program_and_not_a_file(bpf):
    assert bpf("load ebpf exit")["instructions"] == 1


def test_following_a_pointer_that_is_out_of_scope_names_it(bpf):
    bpf(f"load bpf {object_file('firewall.c')}")
    assert "no variable called 'total' is in scope" in bpf.error("display *total")


SHADOWING_A_FIELD = """
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
struct { int ttl; } ip = {5};
int len = 9;
SEC("xdp") int count(struct xdp_md *ctx) { return ip.ttl + len; }
"""


@pytest.mark.parametrize("engine", ["interpreter", "native"])
def test_a_variable_hides_a_field_only_with_a_member_of_that_name(bpf, engine):
    bpf.load(object_file(SHADOWING_A_FIELD), [SSH, DNS])(f"set engine {engine}")
    answer = bpf("print ip.ttl + len")
    assert answer["value"] == 14 and "hides the field" in answer["warnings"][0]
    assert bpf("print ip.proto")["value"] == 6
    assert bpf.place("breakpoint 0 if ip.ttl == 5 && len == 9 && ip.proto == 17", "run") == (2, 0)


COUNTING = """
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
__u32 before, longs, after;
SEC("socket") int count(struct __sk_buff *skb) { before++; longs += skb->len > 60; after++; return 1; }
"""


@pytest.mark.parametrize("engine", ["interpreter", "native"])
def test_a_watch_on_a_global_passes_its_neighbours_and_writes_that_change_nothing(bpf, engine):
    long = DNS + bytes(60)
    bpf.load(object_file(COUNTING), [DNS, long, DNS, long, long])(f"set engine {engine}", "watch longs")
    assert "changes longs from 0 to 1" in bpf.text("run")
    assert [bpf.place(move)[0] for move in ("run", "reverse")] == [4, 2]
    assert bpf.place("condition 1 longs == 3", "run")[0] == 5
    assert bpf.error("watch long").endswith("did you mean 'longs'?")


@pytest.fixture
def over_quota(bpf):
    bpf(f"load bpf {ROOT}/pcaps/firewall.o", f"load pcap {ROOT}/pcaps/office.pcap", "breakpoint :69", "run")
    return bpf


def test_locals_leaves_out_what_libbpfs_macros_declare(over_quota):
    names = [each["name"] for each in over_quota("locals")["variables"]]
    assert "flow" in names and "____fmt" not in names
    assert over_quota("print ____fmt")["text"] == '"over quota: port %d"'


def test_sizeof_takes_variables_and_the_programs_own_types(over_quota):
    sizes = {"(flow)": 8, " flow.port": 2, "(ip)": 8, "(*ip) + 1": 21, " *ports": 8, "(quota)": 4, "(flows[flow])": 4}
    sizes |= {"(struct prefix)": 8, "(__be16)": 2, "(long long)": 8, "(struct tcphdr)": 20}
    assert {text: over_quota(f"print sizeof{text}")["value"] for text in sizes} == sizes
    assert "no variable called 'seen' is in scope" in over_quota.error("print sizeof(seen)")
    assert "flows is a map" in over_quota.error("print sizeof(flows)")


def test_print_shows_a_map_and_its_entries_as_they_are_there(over_quota):
    assert "{source=192.0.2.10, port=htons(22), protocol=6} -> 2; " in over_quota("print flows")["text"]
    assert over_quota("print blocked")["text"] == "blocked is empty"
    assert over_quota("print flows[flow] + flows[{source=192.0.2.10, port=htons(22), protocol=6}]")["value"] == 4
    assert "there is no entry blocked[{length=32, address=192.0.2.10}]" in over_quota.error("print blocked[sender]")
    assert "flows[KEY] is one of them" in over_quota.error("print flows + 1")
    assert "have 8 bytes, but quota has 4" in over_quota.error("print flows[quota]")
    assert over_quota.error("print flows[1")
    assert over_quota("breakpoint reset", "select 1", "print flows")["text"] == "flows is empty"


def test_a_map_does_not_hide_the_count_of_its_name(bpf):
    bpf.load(object_file((SAMPLES / "count.c").read_text().replace("seen", "fails")), [SSH] * 2)
    assert bpf("run", "print 10 * fails[192.0.2.1] + fails")["value"] == 22


@pytest.mark.parametrize("engine", ["interpreter", "native"])
def test_a_condition_can_read_an_entry(bpf, engine):
    bpf.load(object_file("count.c"), [SSH] * 5)(f"set engine {engine}")
    assert bpf.place("breakpoint 0 if seen[192.0.2.1] == 3", "run") == (4, 0)
