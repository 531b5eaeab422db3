"""`frame`, `up` and `down` choose whose registers, variables and source the other commands see."""

import pytest

from clang import object_file
from driver import ROOT
from frames import DNS

SHADOWING = """
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

static __always_inline int inner(char size)
{
	return bpf_get_prandom_u32() % size;
}

SEC("socket")
int outer(struct __sk_buff *skb)
{
	volatile int size = skb->len;
	volatile char one = 1;
	return inner(7) + size + one;
}
"""


@pytest.fixture
def in_call(bpf):
    bpf(f"load pcap {ROOT}/pcaps/office.pcap", f"load bpf {ROOT}/pcaps/firewall.o", "b within_quota", "c", "si 2")
    return bpf


def names(answer):
    return [each["name"] for each in answer["variables"]]


def test_the_caller_has_its_own_variables_registers_and_source(in_call):
    def seen():
        listed = in_call("list")["text"].split("=>")[1].split()[0]
        return in_call("p pc")["value"], int(listed), names(in_call("info args")), in_call("ptype flow")["text"]

    assert seen()[:3] == (56, 40, ["flow"]) and in_call("p r6")["value"] == 1
    assert in_call("p flow")["text"] == "stack-16 of firewall"
    assert in_call.text("up") == "#1  firewall at firewall.c:68  (instruction 40)\n  68  if (!within_quota(&flow)) {\n"
    pc, line, parameters, kind = seen()
    assert (pc, line, parameters) == (40, 68, ["ctx"]) and kind.startswith("type = struct flow\n    0  source: __be32")
    assert "sender" in names(in_call("locals")) and in_call("p flow.protocol + ip->ttl")["value"] == 17 + 64
    assert in_call("p r6 == eth")["value"] == 1 and in_call("i r r1")["registers"] == {"r1": None}
    assert in_call("x/4xb r10 - 16")["values"] == [192, 0, 2, 10]
    assert in_call.text("bt").splitlines()[1].endswith("<- selected")
    assert in_call("down", "ptype flow")["text"].startswith("type = struct flow *\n")


def test_a_move_selects_the_innermost_frame_again(in_call):
    assert in_call("up 9")["number"] == 1 and in_call("frame")["function"] == "firewall"
    assert in_call("si", "frame")["number"] == 0


def test_there_is_no_frame_past_either_end(in_call):
    assert "innermost" in in_call.error("down") and "outermost" in in_call.error("frame 1", "up")
    assert "no frame 2" in in_call.error("frame 2") and in_call("frame")["number"] == 1


def test_backtrace_can_be_full_or_short(in_call):
    inner, outer = in_call("bt full")["frames"]
    assert "first" in names(inner) and "sender" in names(outer) and len(in_call("bt 1")["frames"]) == 1


def test_a_global_can_be_examined_before_the_program_uses_it(in_call):
    assert in_call("start", "x/xw &quota")["values"] == [1]
    assert in_call("ptype XDP_DROP")["text"] == "type = enum xdp_action\n"


def test_a_name_that_is_out_of_scope_is_not_taken_for_a_missing_constant(in_call):
    assert in_call.error("p frist").endswith("did you mean 'first'?")
    assert "`locals` lists" in in_call.error("p ports") and "only globals" in in_call.error("select 1", "p ctx")


def test_a_classic_program_has_one_frame(bpf):
    assert bpf.load().text("frame") == "#0  inline text  (instruction 0)\nl0:\tldh [12]\n"
    assert "outermost" in bpf.error("up") and bpf("ptype A")["text"] == "type = __u32\n"


@pytest.fixture
def shadowing(bpf):
    return bpf.load(object_file(SHADOWING), [DNS[:40], DNS])


def test_an_inlined_function_is_a_frame_that_can_be_finished(shadowing):
    assert shadowing("b inner", "c", "p size")["value"] == 7
    assert shadowing("up", "p size")["value"] == 40
    assert shadowing("down", "finish function")["stop"]["function"] == "outer"


@pytest.mark.parametrize("engine", ["interpreter", "native"])
def test_a_function_that_is_not_entered_yet_hides_no_variable(shadowing, engine):
    stop = shadowing(f"set engine {engine}", f"b :15 if size == {len(DNS)}", "c")["stop"]
    assert (stop["packet"], stop["function"]) == (2, "outer") and shadowing("p size")["value"] == len(DNS)
