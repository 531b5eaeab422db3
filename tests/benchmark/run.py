"""The benchmark: what is timed, against which yardstick, and within what bound.

`make bench` runs it. Words on the command line pick the groups whose titles contain them. It needs about 7 GB in the
temporary folder, or in BENCH_FOLDER, where the inputs are kept for the next time. It fails if two programs count
differently. A missed bound is only reported: the machine may be busy.
"""

import concurrent.futures
import functools
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmark import inputs
from benchmark.timing import BPFDBG, SECOND, Row, measure

PYTHON = Row("Python", [sys.executable, "-c", "pass"])
# A bytearray starts 16 bytes into a page, and some processors copy to such a place at a third of their speed.
READ_FILE = "import mmap, sys\nf, b = open(sys.argv[1], 'rb', 0), mmap.mmap(-1, 2 << 20)\nwhile f.readinto(b): pass"
MILLION = 1_000_000
CAPTURES = {
    "100.pcap": (100, False),
    "1m.pcap": (MILLION, False),
    "10m.pcap": (10 * MILLION, False),
    "10m.pcapng": (10 * MILLION, False),
    "small.pcap": (10 * MILLION, True),
    "sources.pcap": (10 * MILLION, True, True),
}


def elsewhere(function, *arguments):
    """Calls it in another process: a child's peak memory starts from its parent's."""
    with concurrent.futures.ProcessPoolExecutor(1) as pool:
        pool.submit(function, *arguments).result()


class Folder:
    """Makes the inputs as they are asked for."""

    def __init__(self, path):
        self.path = path

    def capture(self, name):
        """It is in the page cache, and nothing of it is still being written out."""
        path = self.path / name
        if not path.exists():
            draft = path.with_stem("draft")
            elsewhere(inputs.write_capture, draft, *CAPTURES[name])
            draft.rename(path)
            os.sync()
        subprocess.run([sys.executable, "-c", READ_FILE, path], check=True)
        return path

    def file(self, name, text):
        (self.path / name).write_text(text)
        return self.path / name

    def ebpf(self, name, change=("", "")):
        """The program in the sample of the same name."""
        path = self.path / f"{name}.o"
        elsewhere(inputs.write_object, path, f"{name}.c", change)
        return f"{path}:{name}"

    def port_22_bytecode(self):
        command = bpfdbg("-r", self.capture("100.pcap"), "-e", "port 22", commands=["dump bytecode"])
        return subprocess.check_output(command, text=True).strip()


def bpfdbg(*options, commands=("run",)):
    line = [BPFDBG, *map(str, options)]
    for command in commands:
        line += ["-c", command]
    return line


def tcpdump_count(capture, expression="port 22"):
    return Row("tcpdump", ["tcpdump", "-r", capture, "--count", expression], counts=True)


def native_run(name, options, bound, aim):
    return Row(name, bpfdbg(*options, commands=["run", "info"]), "tcpdump", bound, aim, expected="native ran last")


def counting(folder, name, expression="port 22", bound=0.45, aim=None):
    capture = folder.capture(name)
    return [
        tcpdump_count(capture, expression),
        Row("Reading the file in Python", [sys.executable, "-c", READ_FILE, capture], "tcpdump"),
        Row("`run`", bpfdbg("-r", capture, "-e", expression), "tcpdump", bound, aim, counts=True),
    ]


def ten_million(folder):
    port_22 = ("-r", folder.capture("10m.pcap"), "-e", "port 22")

    def row(name, commands, expected=""):
        return Row(name, bpfdbg(*port_22, commands=commands), "`run`", 1.5, expected=expected)

    last = f"breakpoint fail if [36:2] == {inputs.MARKER_PORT}"
    return [
        *counting(folder, "10m.pcap", bound=0.3, aim=0.2),
        row("A breakpoint first hit in the last packet", [last, "run", "print packet"], "10000000 ("),
        row("`select` of the last packet", ["select 10000000"]),
        row("`coverage`", ["coverage"], "10,000,000 packets"),
    ]


def one_million(folder):
    million = folder.capture("1m.pcap")
    script = folder.file("classic", f"load bpf {folder.port_22_bytecode()}\nload pcap {million}\nrun\nquit\n")
    interpreted = bpfdbg("-r", million, "-e", "port 22", commands=["set engine interpreter", "run"])
    return [
        *counting(folder, "1m.pcap", bound=2),
        Row("`run` on the interpreter", interpreted, "tcpdump", 25, counts=True, rounds=3),
        Row("`bpf_dbg`", ["bpf_dbg", script], "tcpdump", counts=True, rounds=1),
    ]


def attach_points(folder):
    capture = folder.capture("10m.pcap")
    rows = [tcpdump_count(capture)]
    for attach, source in inputs.ATTACHED.items():
        program = ("-f", folder.file(f"{attach}.asm", source)) if source else ("-e", "port 22")
        rows.append(native_run(f"`{attach}`", ("-r", capture, "--attach", attach, *program), 0.6, 0.35))
    program = folder.file("extensions.asm", inputs.WITH_EXTENSIONS)
    options = ("-r", capture, "--attach", "packet", "-f", program)
    return [*rows, native_run("`packet`, with `proto`, `type` and SKF_NET_OFF", options, 0.6, 0.35)]


def ebpf(folder):
    capture = folder.capture("10m.pcap")
    rows = [tcpdump_count(capture)]
    for name, bound, aim in (("count", 1, 0.5), ("firewall", 2, 1), ("nat", 2, 1)):
        rows.append(native_run(f"`run`, {name}.c", ("-r", capture, "-f", folder.ebpf(name)), bound, aim))
    return rows


def ebpf_stops(folder):
    setup = ("-r", folder.capture("10m.pcap"), "-f", folder.ebpf("count"))

    def row(name, *commands):
        return Row(name, bpfdbg(*setup, commands=[*commands, "info"]), "`run`", 1.5, expected="native ran last")

    return [
        Row("`run`", bpfdbg(*setup)),
        row("A breakpoint whose condition never holds", "breakpoint fail if ip.src == 203.0.113.1", "run"),
        row("A watch on one entry of the map", "watch map seen 203.0.113.1", "run"),
        row("`coverage`", "coverage"),
    ]


def ebpf_large_map(folder):
    capture = folder.capture("sources.pcap")
    program = folder.ebpf("count", change=("4096", "100000"))
    return [tcpdump_count(capture), native_run("`run`, count.c", ("-r", capture, "-f", program), None, None)]


def ebpf_interpreter(folder):
    million = folder.capture("1m.pcap")
    command = bpfdbg("-r", million, "-f", folder.ebpf("count"), commands=["set engine interpreter", "run"])
    return [tcpdump_count(million), Row("`run`, count.c", command, "tcpdump", 150, rounds=1)]


def ebpf_reversing(folder):
    setup = ("-r", folder.capture("10m.pcap"), "-f", folder.ebpf("count"))
    there = ["select 5000000", "step"]
    back = ["step -40"] * 50  # further than any packet's path is long
    return [
        PYTHON,
        Row("Getting there", bpfdbg(*setup, commands=there)),
        Row(
            "A reverse step into an earlier packet",
            bpfdbg(*setup, commands=there + back),
            "Python",
            5,
            1,
            repeats=len(back),
            base="Getting there",
        ),
    ]


def saving(folder):
    capture = folder.capture("10m.pcap")
    out = folder.path / "saved.pcap"
    stay = ["-Z", "root"] if os.geteuid() == 0 else []  # or it writes as a user that may not
    save = bpfdbg("-r", capture, "-e", "port 22", commands=[f"save pass {out}"])
    save_by_ebpf = bpfdbg("-r", capture, "-f", folder.ebpf("count"), commands=[f"save fail {out}"])
    return [
        Row("tcpdump -w", ["tcpdump", *stay, "-r", capture, "-w", out, "port 22"], writes=out),
        Row("`save pass`", save, "tcpdump -w", 1, 0.5, writes=out),
        Row("`save fail`, count.c", save_by_ebpf, "tcpdump -w", writes=out),
    ]


def listing(folder):
    million = folder.capture("1m.pcap")
    packets = bpfdbg("-r", million, "-e", "port 22", commands=["packets pass"])
    return [
        Row("tcpdump -n", ["tcpdump", "-n", "-r", million, "port 22"]),
        Row("`packets pass`", packets, "tcpdump -n", 2.5, 1, expected=":22"),
    ]


def start_up(folder):
    small = folder.capture("100.pcap")
    script = folder.file("script", f"load bpf {folder.port_22_bytecode()}\nload pcap {small}\nrun\nstep\nquit\n")
    source = folder.file("long.asm", inputs.long_program(4096))
    rows = [PYTHON, Row("A script on 100 packets", [BPFDBG, script], "Python", 6)]
    for form in ("bytecode", "c", "asm", "macros", "json", "raw"):
        path = folder.path / form
        subprocess.run(bpfdbg("-f", source, commands=[f"dump {form} {path}"]), check=True, capture_output=True)
        loading = bpfdbg(commands=[f"load bpf {path}"])
        rows.append(Row(f"Loading 4,096 instructions as `{form}`", loading, "Python", 10))
    return rows


def stepping(folder):
    program = folder.file("long.asm", inputs.long_program(4096))
    setup = ("-r", folder.capture("1m.pcap"), "-f", program, "--color", "always")
    there = ["set view context", "select 1000000", "step 4000"]

    def row(name, commands):
        command = bpfdbg(*setup, commands=there + commands)
        return Row(name, command, "Python", 1, repeats=len(commands), base="Getting there")

    return [
        PYTHON,
        Row("Getting there", bpfdbg(*setup, commands=there)),
        row("A step", ["step"] * 90),
        row("A reverse step", ["step -1"] * 90),
        row("A step between packets", ["step -4096", "finish", "step 4001"] * 10),
    ]


def solving(folder):
    allowed = list(range(300))
    policy = folder.file("policy", inputs.seccomp_policy(allowed))
    reordered = folder.file("reordered", inputs.seccomp_policy(allowed[::-1]))

    def against_unoptimised(expression):
        return bpfdbg(commands=[f"load expr {expression}", f"diff expr -O {expression}"])

    def long_row(name, command, expected):
        return Row(name, command, SECOND, 10, expected=expected, rounds=1)

    def on_policy(command):
        return bpfdbg("--dialect", "seccomp", "-f", policy, commands=[command])

    return [
        PYTHON,
        Row("Importing Z3", [sys.executable, "-c", "import z3"], "Python"),
        Row("`diff` of `port 22`", against_unoptimised("port 22"), "Python", 10, expected="equivalent:"),
        long_row("`diff` of 30 ports", against_unoptimised(inputs.MANY_PORTS), "differ-when-short:"),
        long_row("`diff` of 300 system calls", on_policy(f"diff {reordered}"), "equivalent:"),
        long_row("`solve all` for 300 system calls", on_policy(f"solve all {folder.path}/solved"), "every branch"),
    ]


def counting_in(name, expression="port 22"):
    return functools.partial(counting, name=name, expression=expression)


GROUPS = {
    "Counting 10 million packets": (ten_million, 11),
    "Counting with 30 ports": (counting_in("10m.pcap", inputs.MANY_PORTS), 7),
    "Counting pcapng": (counting_in("10m.pcapng"), 7),
    "Counting pcapng with 30 ports": (counting_in("10m.pcapng", inputs.MANY_PORTS), 7),
    "Counting small frames": (counting_in("small.pcap"), 7),
    "Counting 1 million packets": (one_million, 5),
    "Attach points": (attach_points, 7),
    "eBPF": (ebpf, 5),
    "eBPF with stops, count.c": (ebpf_stops, 3),
    "eBPF with 70,000 entries in its hash, on small frames": (ebpf_large_map, 3),
    "eBPF on the interpreter, 1 million packets": (ebpf_interpreter, 5),
    "eBPF in reverse, at packet 5 million of count.c": (ebpf_reversing, 3),
    "Saving": (saving, 3),
    "Listing 1 million packets": (listing, 5),
    "Starting": (start_up, 11),
    "Stepping in the context view, 4,000 instructions into the last of 1 million packets": (stepping, 3),
    "Solving": (solving, 11),
}
"""Each title, with what gives its rows and how many rounds to run."""


def main(words):
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    if not shutil.which("tcpdump"):
        print("tcpdump is not installed, so there are no ratios to it")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["HOME"] = scratch  # bpf_dbg writes its history there
        folder = Folder(Path(os.environ.get("BENCH_FOLDER", scratch)))
        folder.path.mkdir(parents=True, exist_ok=True)
        for title, (rows, rounds) in GROUPS.items():
            if words and not any(word.lower() in title.lower() for word in words):
                continue
            try:
                measure(title, rows(folder), rounds)
            except inputs.MissingToolError as error:
                print(f"\n{title}: left out, since {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
