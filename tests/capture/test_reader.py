import bz2
import gzip
import lzma
import os
import struct
import sys
import threading

import pytest

import frames
from bpfdbg.capture import decompression, streams
from bpfdbg.capture.reader import Capture
from frames import DNS, TRAFFIC, block, interface, option, packet_block, pcap, pcapng, section

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

CONTAINERS = {
    "pcap": pcap(TRAFFIC),
    "big-endian": pcap(TRAFFIC, order=">"),
    "nanoseconds": pcap(TRAFFIC, magic=0xA1B23C4D),
    "modified": pcap(TRAFFIC, magic=0xA1B2CD34, order=">"),
    "frame check bits": pcap(TRAFFIC, link=1 | 1 << 26 | 2 << 28),
    "pcapng": pcapng(TRAFFIC),
    "simple blocks": pcapng(TRAFFIC, kind=3),
    "obsolete blocks": pcapng(TRAFFIC, kind=2, order=">"),
    "two sections": pcapng(TRAFFIC[:3], order=">") + block(0xBAD, bytes(9), ">") + pcapng(TRAFFIC[3:]),
    "gzip": gzip.compress(pcap(TRAFFIC)),
    "two gzip members": gzip.compress(pcap(TRAFFIC)[:100]) + gzip.compress(pcap(TRAFFIC)[100:]),
    "bzip2": bz2.compress(pcapng(TRAFFIC)),
    "xz": lzma.compress(pcap(TRAFFIC)),
    "zstd": zstd.compress(pcapng(TRAFFIC)),
}


def read(home, content):
    (home / "file.bin").write_bytes(content)
    warnings = []
    packets = []
    capture = Capture.open("file.bin", warnings.append)
    reader = capture.reader_before(1)
    while batch := reader.read(3):
        packets += batch
    capture.close()
    return packets, warnings


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_holds_the_same_packets(home, container):
    packets, warnings = read(home, CONTAINERS[container])
    assert [packet[:4] for packet in packets] == [(n, data, len(data), 1) for n, data in enumerate(TRAFFIC, 1)]
    assert warnings == []


def test_each_interface_has_its_own_link_type_and_clock(home):
    binary_clock = option(9, b"\x8a") + option(14, struct.pack("<q", -5))
    content = section() + interface(1) + interface(101, options=binary_clock)
    content += packet_block(DNS, ticks=2_000_001) + packet_block(DNS[14:], index=1, ticks=10 * 1024 + 512)
    assert [(packet.link, packet.time) for packet in read(home, content)[0]] == [
        (1, 2_000_001_000),
        (101, 5_500_000_000),
    ]


def test_a_record_longer_than_the_snap_length_is_cut_as_libpcap_cuts_it(home):
    (packet,), _ = read(home, pcap([DNS], snaplen=20))
    assert (packet.data, packet.wire_length) == (DNS[:20], len(DNS))


def test_a_block_larger_than_a_piece_is_read(home):
    assert [len(packet.data) for packet in read(home, pcapng([DNS, bytes(3 << 20), DNS]))[0]] == [54, 3 << 20, 54]


@pytest.mark.parametrize(
    ("content", "offset", "cause"),
    [
        (pcap([DNS] * 3)[:-1], 164, "the file ends 69 bytes into its record"),
        (pcap([DNS] * 2) + b"\xff" * 40, 164, "claims 4294967295 bytes"),
        (pcapng([DNS] * 3)[:-4] + bytes(4), 224, "two lengths of its block differ"),
        (pcapng([DNS] * 2) + packet_block(DNS, index=1), 224, "interface 1"),
        (pcapng([DNS] * 2) + struct.pack("<III", 6, 1 << 30, 0), 224, "the limit is 16777216"),
        (gzip.compress(pcap([DNS] * 3), 0)[:-30], 164, "compressed data ends early"),
        (gzip.compress(pcap([DNS] * 2))[:-8] + bytes(8), 164, "compressed data is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_gives_the_packets_before_it_and_says_where_it_is(home, content, offset, cause):
    packets, (warning,) = read(home, content)
    assert len(packets) == 2
    assert warning.startswith(f"file.bin: cannot read packet 3, at offset {offset}: ") and cause in warning


@pytest.mark.parametrize("content", [pcap([]), pcapng([]), section()], ids=["pcap", "pcapng", "no interface"])
def test_a_capture_without_packets_counts_nothing(bpf, content):
    assert bpf.load(packets=content).counts() == (0, 0)
    assert "has no packets" in bpf.error("step")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "it is empty"),
        (b"ldh [12]\n", "not a pcap or pcapng capture"),
        (pcap([])[:10], "10 of the 24 bytes"),
        (pcap([], version=(7, 0)), "version 7.0"),
        (section()[:20], "the file ends"),
        (gzip.compress(b"some text"), "not a pcap or pcapng capture"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_capture_is_refused_and_the_old_one_stays(bpf, home, content, cause):
    (home / "bad").write_bytes(content)
    assert cause in bpf.load().error("load pcap bad")
    assert bpf.counts() == (2, 6)


def numbered(count):
    return pcap([number.to_bytes(4) + bytes(996) for number in range(1, count + 1)])


@pytest.mark.parametrize("kind", ["file", "compressed", "pipe", "compressed pipe"])
def test_any_packet_can_be_reached_in_any_order(bpf, home, rng, monkeypatch, kind):
    monkeypatch.setattr(streams, "REMEMBERED", 1 << 20)
    content = gzip.compress(numbered(6000), 0) if "compressed" in kind else numbered(6000)
    if "pipe" in kind:
        os.mkfifo("input")
        threading.Thread(target=(home / "input").write_bytes, args=[content], daemon=True).start()
    else:
        (home / "input").write_bytes(content)
    assert bpf.counts("load pcap input", "load bpf ld [0] ret a") == (6000, 0)
    for number in [6000, 1, *rng.sample(range(1, 6001), 10)]:
        assert bpf(f"select {number}", "print result")["value"] == number


@pytest.mark.parametrize("library", [gzip, bz2, lzma, zstd], ids=lambda library: library.__name__)
def test_stepping_back_decompresses_a_capture_no_more_than_twice(bpf, monkeypatch, library):
    sizes = []

    class Counting(streams.Recent):
        def add(self, chunk):
            sizes.append(len(chunk))
            return super().add(chunk)

    monkeypatch.setattr(decompression, "Recent", Counting)
    content = pcap([number.to_bytes(4) + bytes(9996) for number in range(1, 3201)])
    bpf.load("ld [0] ret a", library.compress(content))("select 3200")
    sizes.clear()
    assert bpf.place("step -6390") == (5, 0)
    assert bpf("print result")["value"] == 5
    assert sum(sizes) <= 2 * len(content)


def test_a_compressed_pipe_gives_its_packets_while_it_is_still_open(bpf):
    os.mkfifo("input")
    with open(os.open("input", os.O_RDWR), "wb", buffering=0) as pipe:
        pipe.write(gzip.compress(numbered(40), 0))
        assert bpf("load bpf ld [0] ret a", "load pcap input", "run 10")["passes"] == 10


def test_loading_reads_only_the_start_of_a_huge_file(bpf, home):
    with (home / "huge").open("wb") as file:
        file.write(pcap([DNS]))
        file.truncate(10 << 30)  # sparse: hundreds of millions of empty records
    assert bpf.load()("load pcap huge", "run 1")["passes"] == 1
    assert bpf("info")["packet_count"] is None


def test_a_growing_capture_is_read_as_far_as_it_goes(bpf, home):
    assert bpf.load().counts() == (2, 6)
    with (home / "capture1.pcap").open("ab") as file:
        file.write(frames.pcap_record(DNS))
    assert bpf.counts() == (3, 6)


@pytest.mark.parametrize(
    "packets", [TRAFFIC[:2], TRAFFIC[::-1], TRAFFIC[::-1] * 2], ids=["shorter", "same size", "longer"]
)
def test_a_capture_that_is_rewritten_is_an_error_that_names_it(bpf, home, packets):
    bpf.load()("step")
    (home / "capture1.pcap").write_bytes(pcap(packets))
    os.utime("capture1.pcap", (1, 1))
    for command in ("step", "run", "packets"):
        assert bpf.error(command) == "capture1.pcap has changed since it was loaded; load it again"


def test_a_capture_that_is_replaced_goes_on_as_loaded_with_a_warning(bpf, home):
    bpf.load()
    (home / "new").write_bytes(pcap([DNS]))
    os.replace("new", "capture1.pcap")
    answer = bpf("run")
    assert answer["fails"] == 6 and "capture1.pcap has been replaced" in answer["warnings"][0]


@pytest.mark.parametrize(
    ("module", "ending", "needed"), [("lzma", "xz", "xz needs a Python"), ("bz2", "bz2", "bzip2 needs a Python")]
)
def test_a_python_without_a_compression_library_says_so(bpf, monkeypatch, module, ending, needed):
    bpf.load()(f"save pass kept.pcap.{ending}")
    monkeypatch.setitem(sys.modules, module, None)
    assert f"writing {needed}" in bpf.error(f"save pass other.pcap.{ending}")
    assert f"reading {needed}" in bpf.error(f"load pcap kept.pcap.{ending}")
