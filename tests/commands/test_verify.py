import sys

import pytest

import frames
from driver import ROOT
from frames import DNS, TRAFFIC

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="verify needs Linux")


def test_the_kernel_agrees_on_the_bytes_that_the_filter_sees(bpf):
    assert (
        bpf.load().text("verify", "verify 3")
        == "checked:8 mismatches:0 unchecked:0\nchecked:3 mismatches:0 unchecked:0\n"
    )
    answer = bpf("set attach udp", "load bpf ldh [2] sub #40 ret a", "verify")
    assert (answer["checked"], answer["mismatches"], answer["unchecked"]) == (2, 0, 6)


def test_each_interface_s_packets_meet_the_code_that_was_compiled_for_it(bpf):
    interfaces = frames.interface(snaplen=20) + frames.interface(snaplen=1000)
    packets = frames.packet_block(DNS[:20], index=0) + frames.packet_block(DNS, index=1)
    bpf.capture(frames.section() + interfaces + packets)
    answer = bpf("load expr ip", "verify")
    assert (answer["checked"], answer["mismatches"]) == (2, 0)


def test_a_mismatch_is_listed(bpf):
    bpf("set dialect libpcap")
    assert bpf.load("ldx #33 ld #4 lsh x ret a", [DNS]).text("verify") == (
        "packet 1: the kernel keeps 8 bytes, bpfdbg drops it\nchecked:1 mismatches:1 unchecked:0\n"
    )


def test_a_script_can_test_the_mismatches(bpf):
    assert "no value yet" in bpf.load().error("expect mismatches == 0")
    bpf("verify", "expect mismatches == 0", "set dialect libpcap")
    bpf.load("ldx #33 ld #4 lsh x ret a", [DNS, DNS])
    assert "before the last load" in bpf("print mismatches")["warnings"][0]
    assert bpf.error("verify", "expect mismatches == 0") == "expected mismatches == 0, but mismatches is 2"


@pytest.mark.parametrize(
    ("dialect", "source", "packet", "reason"),
    [
        ("linux", "ld proto ret a", DNS, "reads proto"),
        ("linux", "ldb [-1048576] ret a", DNS, "relative to a header"),
        ("linux", "ret #1", (DNS, 99), "not the wire length"),
        ("libpcap", "ld M[0] ret a", DNS, "Linux refuses the program"),
    ],
)
def test_what_a_socket_pair_cannot_judge_is_unchecked(bpf, dialect, source, packet, reason):
    bpf(f"set dialect {dialect}")
    answer = bpf.load(source, [packet])("verify")
    assert answer["checked"] == 0 and reason in next(iter(answer["unchecked_reasons"]))


@pytest.mark.parametrize(
    ("source", "accepted"), [(f"{ROOT}/pcaps/sandbox.c", True), ("ret #0", True), ("ldb [0] ret a", False)]
)
def test_for_seccomp_the_kernel_is_only_asked_whether_it_accepts(bpf, source, accepted):
    answer = bpf.attempt("load syscall reboot", f"load bpf {source}", "verify")[-1]
    assert (answer["accepted"], answer["checked"], answer["mismatches"]) == (accepted, 0, 0)


def test_it_is_unavailable_elsewhere(bpf, monkeypatch):
    monkeypatch.setattr(sys, "platform", "freebsd14")
    assert "unavailable" in bpf.load(packets=TRAFFIC).error("verify")
