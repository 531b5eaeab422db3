"""Times whole processes in turn, with a warm cache, and prints each median as a ratio to its yardstick in this run.

`make bench` runs it. Words on the command line pick the groups whose titles contain them. It needs about 6 GB in the
temporary folder. It fails if two programs count differently. A missed bound is only reported: the machine may be busy.
"""

import concurrent.futures
import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmark import inputs

BPFDBG = str(Path(sys.executable).with_name("bpfdbg"))
BARE_PYTHON = [sys.executable, "-c", "pass"]
READ_FILE = "import sys\nf, b = open(sys.argv[1], 'rb', 0), bytearray(1 << 20)\nwhile f.readinto(b): pass"
MILLION = 1_000_000
MEMORY_BOUND = 150


class Row(NamedTuple):
    name: str
    command: list
    yardstick: str = ""
    bound: float | None = None
    counts: bool = False
    """Its count of passes must equal that of the other rows that count."""
    expected: str = ""
    repeats: int = 1
    """The command does its work this many times, on top of what its `base` row does."""
    base: str = ""


def run_once(row):
    """Seconds, peak MiB and output."""
    began = time.perf_counter()
    process = subprocess.Popen(row.command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    with process.stdout:
        output = process.stdout.read().decode()
    _, status, usage = os.wait4(process.pid, 0)
    seconds, process.returncode = time.perf_counter() - began, status
    if status or row.expected not in output:
        sys.exit(f"{row.name} went wrong:\n{output[-2000:]}")
    return seconds, usage.ru_maxrss / 1024, output


def measure(title, rows, rounds):
    rows = [row for row in rows if shutil.which(row.command[0])]
    for row in rows:
        run_once(row)
    runs = list(zip(*([run_once(row) for row in rows] for _ in range(rounds)), strict=True))
    counted = {
        row.name: re.search(r"passes:(\d+)|(\d+) packets?\n", each[0][2])
        for row, each in zip(rows, runs, strict=True)
        if row.counts
    }
    if len({found[1] or found[2] for found in counted.values()}) > 1:
        sys.exit(f"the counts differ: { {name: found[0] for name, found in counted.items()} }")
    medians = {row.name: statistics.median(run[0] for run in each) for row, each in zip(rows, runs, strict=True)}
    print(f"\n{title}")
    for row, each in zip(rows, runs, strict=True):
        seconds, memory = (medians[row.name] - medians.get(row.base, 0)) / row.repeats, max(run[1] for run in each)
        line = f"  {row.name:<38}{seconds:8.4f} s"
        line += f"{memory:5.0f} MiB" if row.command[0] == BPFDBG else " " * 9
        line += f" (bound {MEMORY_BOUND}: MISSED)" * (row.command[0] == BPFDBG and memory > MEMORY_BOUND)
        if row.yardstick in medians or row.yardstick == "second":
            ratio = seconds / medians.get(row.yardstick, 1)
            line += f"{ratio:7.2f} x {row.yardstick}"
            line += f"; bound {row.bound}: {'holds' if ratio <= row.bound else 'MISSED'}" if row.bound else ""
        print(line, flush=True)


def bpfdbg(*options, commands=("run",)):
    return [BPFDBG, *map(str, options), *(word for command in commands for word in ("-c", command))]


def counting(capture, expression, bound):
    return [
        Row("tcpdump", ["tcpdump", "-r", capture, "--count", expression], counts=True),
        Row("reading the file in Python", [sys.executable, "-c", READ_FILE, capture], "tcpdump"),
        Row("run", bpfdbg("-r", capture, "-e", expression), "tcpdump", bound, counts=True),
    ]


def groups(folder):
    """Each group's title, and a function that makes its inputs and gives its rows and how many rounds to run."""

    def capture(name, count, small=False):
        if not (folder / name).exists():
            # In another process: a child's peak memory starts from its parent's.
            with concurrent.futures.ProcessPoolExecutor(1) as pool:
                pool.submit(inputs.write_capture, folder / name, count, small).result()
            os.sync()
        return folder / name

    def file(name, text):
        (folder / name).write_text(text)
        return folder / name

    def compiled(expression):
        return subprocess.check_output(
            bpfdbg("-r", capture("100.pcap", 100), "-e", expression, commands=["dump bytecode"]), text=True
        ).strip()

    def ten_million():
        big = capture("10m.pcap", 10 * MILLION)
        port_22 = ("-r", big, "-e", "port 22")
        last = f"breakpoint fail if [36:2] == {inputs.MARKER_PORT}"
        return [
            *counting(big, "port 22", 0.45),
            Row(
                "breakpoint in the last packet",
                bpfdbg(*port_22, commands=[last, "run", "print packet"]),
                "run",
                1.5,
                expected="10000000 (",
            ),
            Row("select of the last packet", bpfdbg(*port_22, commands=["select 10000000"]), "run", 1.5),
            Row("coverage", bpfdbg(*port_22, commands=["coverage"]), "run", 1.5, expected="10,000,000 packets"),
        ], 7

    def one_million():
        million = capture("1m.pcap", MILLION)
        script = file("classic", f"load bpf {compiled('port 22')}\nload pcap {million}\nrun\nquit\n")
        interpreted = bpfdbg("-r", million, "-e", "port 22", commands=["set engine interpreter", "run"])
        return [
            *counting(million, "port 22", 2),
            Row("run on the interpreter", interpreted, "tcpdump", 25, counts=True),
            Row("bpf_dbg", ["bpf_dbg", script], "tcpdump", counts=True),
        ], 7

    def start_up():
        small = capture("100.pcap", 100)
        script = file("script", f"load bpf {compiled('port 22')}\nload pcap {small}\nrun\nstep\nquit\n")
        source = file("long.asm", inputs.long_program(4096))
        rows = [Row("a script on 100 packets", [BPFDBG, script], "Python", 6)]
        for form in ("bytecode", "c", "asm", "macros", "json", "raw"):
            subprocess.run(bpfdbg("-f", source, commands=[f"dump {form} {folder / form}"]), check=True)
            rows.append(
                Row(
                    f"loading 4,096 instructions as {form}",
                    bpfdbg(commands=[f"load bpf {folder / form}"]),
                    "Python",
                    10,
                )
            )
        return [Row("Python", BARE_PYTHON), *rows], 21

    def stepping():
        setup = (
            "-r",
            capture("1m.pcap", MILLION),
            "-f",
            file("long.asm", inputs.long_program(4096)),
            "--color",
            "always",
        )
        there = ["set view context", "select 1000000", "step 4000"]

        def row(name, commands):
            return Row(
                name,
                bpfdbg(*setup, commands=there + commands),
                "Python",
                1,
                repeats=len(commands),
                base="getting there",
            )

        crossing = ["step -4096", "step 95", "step 4001"]
        return [
            Row("Python", BARE_PYTHON),
            Row("getting there", bpfdbg(*setup, commands=there)),
            row("a step", ["step"] * 90),
            row("a reverse step", ["step -1"] * 90),
            row("a step between packets", [crossing[0], "finish", crossing[2]] * 10),
        ], 5

    def solving():
        small = capture("100.pcap", 100)
        allowed = list(range(300))
        policy, reordered = (
            file(name, inputs.seccomp_policy(order)) for name, order in (("a", allowed), ("b", allowed[::-1]))
        )

        def against_unoptimised(expression):
            return bpfdbg(commands=[f"load expr {expression}", f"diff expr -O {expression}"])

        def on_policy(command):
            return bpfdbg("--dialect", "seccomp", "-f", policy, commands=[command])

        return [
            Row("Python", BARE_PYTHON),
            Row("importing Z3", [sys.executable, "-c", "import z3"], "Python"),
            Row("diff of port 22", against_unoptimised("port 22"), "Python", 10, expected="equivalent:"),
            Row(
                "diff of 30 ports", against_unoptimised(inputs.MANY_PORTS), "second", 10, expected="differ-when-short:"
            ),
            Row("diff of 300 system calls", on_policy(f"diff {reordered}"), "second", 10, expected="equivalent:"),
            Row(
                "solve all for 300 system calls",
                on_policy(f"solve all {small}.out"),
                "second",
                10,
                expected="every branch",
            ),
        ], 7

    return {
        "10 million packets, pcap, port 22": ten_million,
        "10 million packets, pcap, 30 ports": lambda: (
            counting(capture("10m.pcap", 10 * MILLION), inputs.MANY_PORTS, 0.45),
            7,
        ),
        "10 million packets, pcapng, port 22": lambda: (
            counting(capture("10m.pcapng", 10 * MILLION), "port 22", 0.45),
            7,
        ),
        "10 million packets, pcapng, 30 ports": lambda: (
            counting(capture("10m.pcapng", 10 * MILLION), inputs.MANY_PORTS, 0.45),
            7,
        ),
        "10 million small packets, pcap, port 22": lambda: (
            counting(capture("small.pcap", 10 * MILLION, True), "port 22", 0.45),
            7,
        ),
        "1 million packets, pcap, port 22": one_million,
        "start-up": start_up,
        "stepping in the context view, 4,096 instructions, last of a million packets": stepping,
        "solving": solving,
    }


def main(words):
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    if not shutil.which("tcpdump"):
        print("tcpdump is not installed, so there are no ratios to it")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["HOME"] = scratch  # bpf_dbg writes its history there
        for title, prepare in groups(Path(os.environ.get("BENCH_FOLDER", scratch))).items():
            if not words or any(word in title for word in words):
                measure(title, *prepare())


if __name__ == "__main__":
    main(sys.argv[1:])
