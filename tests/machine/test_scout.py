"""Sharing a file between two cores changes no answer."""

import os
import threading

import pytest

import frames
import generators
from bpfdbg.machine.native import scout
from driver import DNS_FILTER


@pytest.fixture
def shares(monkeypatch):
    """How many packets each scout's report covered. Scouts are sent into small files, and always get to finish."""
    monkeypatch.setattr("bpfdbg.capture.reader.PIECE", 2048)
    monkeypatch.setattr(scout, "LEAST_SHARE", 4096)
    monkeypatch.setattr(scout, "_cores", lambda: 2)
    counts = []

    def report(self, reader, end, report=scout.Scout.report):
        self._thread.join()
        before = reader.number
        yield from report(self, reader, end)
        counts.append(reader.number - before)

    monkeypatch.setattr(scout.Scout, "report", report)
    return counts


def assert_engines_agree(bpf, content, *commands):
    outcomes = []
    for engine in ("native", "interpreter"):
        bpf(f"set engine {engine}")
        bpf.capture(content)
        outcomes.append([{**answer, "warnings": None} for answer in bpf.attempt(*commands)])
        assert bpf("info")["engine"] == engine
    assert outcomes[0] == outcomes[1]
    assert not [thread for thread in threading.enumerate() if "_count" in thread.name]


def traffic(rng):
    return [frame + rng.randbytes(rng.randrange(9)) for frame in rng.choices(frames.TRAFFIC, k=6000)]


@pytest.mark.parametrize("container", [frames.pcap, frames.pcapng])
@pytest.mark.parametrize("attach", ["file", "udp", "tc"])
@pytest.mark.parametrize("command", ["run", "run 5000", "coverage", "select 5900"])
def test_counts_paths_and_places_are_the_same(bpf, rng, shares, container, attach, command):
    bpf(f"set attach {attach}")
    bpf.program("ld len jeq #333, late and #3 ret a late: ret #1")
    packets = traffic(rng)
    packets[4500] = frames.ethernet(0x800, frames.ip4(17, frames.udp(53, bytes(325 if attach == "udp" else 291))))
    assert_engines_agree(bpf, container(packets), command, "packets 4400-4600")
    assert sum(shares) > 1000


@pytest.mark.parametrize("setting", ["load bpf ld rand and #1 ret a", "breakpoint 0 if packet == 5000"])
def test_what_depends_on_a_packets_number_is_left_to_the_scan(bpf, rng, shares, setting):
    bpf.program(DNS_FILTER)
    bpf(setting)
    assert_engines_agree(bpf, frames.pcap(traffic(rng)), "run")
    assert shares and not any(shares)


def test_a_stop_in_the_far_half_is_found(bpf, rng, shares):
    packets = traffic(rng)
    packets[5000] += bytes(500)
    bpf.program(DNS_FILTER)
    bpf("breakpoint 0 if len > 500")
    assert_engines_agree(bpf, frames.pcap(packets), "run", "run")
    assert sum(shares) > 1000


def test_records_inside_a_packet_are_not_counted(bpf, shares):
    bpf.program(DNS_FILTER)
    carrier = frames.SSH + frames.pcap_record(frames.DNS) * 60
    assert_engines_agree(bpf, frames.pcap([carrier] * 200), "run")
    assert 0 in shares


def test_bytes_that_pass_for_one_record_do_not_waste_a_scout(bpf, rng, shares):
    bpf.program(DNS_FILTER)
    for _ in range(5):
        carriers = [bytes(rng.randrange(100, 160)) + frames.pcap_record(b"x") for _ in range(300)]
        assert_engines_agree(bpf, frames.pcap(carriers), "run")
    assert shares and all(shares)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="this system does not bind threads to cores")
def test_a_scout_leaves_one_core_to_the_scan_and_binds_no_other_thread(bpf, rng, shares, monkeypatch):
    cores = os.sched_getaffinity(0)
    scouts_cores = []

    def count(self, *arguments, count=scout.Scout._count):
        count(self, *arguments)
        scouts_cores.append(os.sched_getaffinity(0))

    monkeypatch.setattr(scout.Scout, "_count", count)
    bpf.program(DNS_FILTER)
    assert_engines_agree(bpf, frames.pcap(traffic(rng)), "run")
    assert {len(each) for each in scouts_cores} == {max(len(cores) - 1, 1)}
    assert os.sched_getaffinity(0) == cores


def test_damage_and_new_sections_are_met_alike(bpf, rng, shares):
    bpf.program(DNS_FILTER)
    for _ in range(20):
        packets = traffic(rng)[:1500]
        raw = frames.pcapng([packet[14:] for packet in packets], 101, ">")
        sound = rng.choice([frames.pcap(packets * 2), frames.pcapng(packets) + raw])
        assert_engines_agree(bpf, sound[:1000] + generators.damaged(rng, sound[1000:]), "run", "coverage")
    assert sum(shares) > 1000
