"""Short ways to run eBPF programs in bpfdbg, alone or beside the kernel."""

import contextlib
from pathlib import Path

from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import View, as_captured
from bpfdbg.ebpf.engine.host import Host
from bpfdbg.ebpf.engine.interpreter import Interpreter
from bpfdbg.ebpf.forms.reading import read_program
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.objects.reader import read_object
from bpfdbg.ebpf.program import Entry, Function, Program
from frames import DNS
from kernel_ebpf import KernelObject, compiled

SAMPLES = Path(__file__).parent / "ebpf" / "samples"
_PRELUDE = """
#include "frames.h"
#define MAP(name, kind, key, value, entries, ...) struct { \\
    __uint(type, BPF_MAP_TYPE_##kind); __uint(key_size, key); __uint(value_size, value); \\
    __uint(max_entries, entries); __VA_ARGS__ } name SEC(".maps")
"""


def assembled(text, maps=None):
    return read_program(text.replace(";", "\n") + "\n")._replace(maps=maps or {})


def program_of(instructions, maps=None):
    end = len(instructions)
    return Program(
        tuple(instructions), "slots", (Entry("main", "", 0, end),), (Function("main", 0, end),), maps=maps or {}
    )


def built(source, *options):
    """The object for C text, which has the samples' headers and MAP(name, TYPE, key size, value size, entries)."""
    Path("program.c").write_text(_PRELUDE + source)
    return compiled("program.c", f"-I{SAMPLES}", *options)


def read(path, name=None):
    return read_object(Path(path).read_bytes(), str(path), name)


def view_of(packet, length=None, **facts):
    return packet if isinstance(packet, View) else as_captured(Packet(1, packet, length or len(packet), **facts))


class Bench:
    """A program with its world. `warnings` has what it assumed."""

    def __init__(self, program, type=None, counts=None, **settings):
        self.warnings = []
        self.program = program
        self.host = Host(self.warnings.append, **settings)
        self.interpreter = Interpreter(program, type or program.type or "xdp", self.host, counts)
        self.world = World.of(program)

    def run(self, packet=DNS):
        """The outcome, after checking that single steps come to the same packet and maps."""
        recording = self.record(packet)
        recording.packet(len(recording) - 1)  # so that the end is reached by single steps
        assert recording.packet(len(recording)) == recording.outcome.output
        assert contents(recording.world(len(recording))) == contents(self.world)
        if not recording.outcome.fault and recording[-1].registers[0] is not None:
            assert recording[-1].registers[0] & 0xFFFFFFFF == recording.outcome.result & 0xFFFFFFFF
        return recording.outcome

    def record(self, packet=DNS):
        return self.interpreter.record(view_of(packet), self.world)

    def entries(self, name):
        return dict(self.world.map(name).entries())


def contents(world):
    return {table.name: list(table.stored()) for table in world.maps.values() if len(table)}


@contextlib.contextmanager
def side_by_side(path, name, *others, **settings):
    """A Bench, and the same object in the kernel."""
    with KernelObject(path, name, *others) as real:
        assert real.accepted, real.log[-3000:]
        yield Bench(read(path, name), **settings), real
