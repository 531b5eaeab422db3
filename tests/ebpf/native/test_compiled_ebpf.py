"""Compiled eBPF against the interpreter, packet by packet: the same results, maps and warnings."""

import struct
from pathlib import Path

import pytest

import frames
import generators
from bpfdbg.ebpf.debugging.source import EbpfSource
from bpfdbg.ebpf.helpers import HELPERS
from bpfdbg.ebpf.instructions import OPS, Instruction, Kind
from bpfdbg.errors import BpfdbgError, ignore
from bpfdbg.machine.goal import Goal
from bpfdbg.machine.outcomes import Tally
from clang import linked
from verifier_programs import EDGES, EXIT, Generator, call, load, move, program_of, put, store

pytest.importorskip("llvmlite")
from bpfdbg.ebpf.native.calling import BODIES
from bpfdbg.machine.native.runner import NativeRunner

DRIVEN = Path(__file__).with_name("driven.c").read_text()


def share_compiled(bpf, program):
    """Offers each packet to compiled code, and compares with the interpreter after each. Gives the share it took."""
    debugger = bpf.debugger
    source = EbpfSource(program, None, ignore)
    mixed, plain = source.attached(debugger.setup), source.attached(debugger.setup)
    mixed_world, plain_world = mixed.first_world(), plain.first_world()
    runner = NativeRunner(Goal(mixed, world=mixed_world))
    reader = debugger.capture.reader_before(1)
    packets = debugger.capture.reader_before(1).read(10_000)
    taken = 0
    for packet in packets:
        if packet.number % 50 == 0:
            kept, expected = mixed_world.fork(), bytes_of(plain_world)
        reader.refill()
        tally = runner.run(reader, packet.number + 1)[0].tally
        if reader.number > packet.number:
            taken += 1
        else:
            tally = counted(mixed, reader.read(1), mixed_world)
        assert tally == counted(plain, [packet], plain_world), packet
        assert bytes_of(mixed_world) == bytes_of(plain_world), packet
        assert mixed.host.said == plain.host.said
    assert len(packets) < 50 or bytes_of(kept) == expected
    return taken / len(packets)


def counted(filter, packets, world):
    try:
        return Tally().plus(filter.tally(packets, world))
    except BpfdbgError as error:
        return error.message


def bytes_of(world):
    tables = [table for each in world.maps.values() for table in each.tables]
    return [(table.size, table.free, table.hand, b"".join(table.pages)) for table in tables]


def test_every_instruction_computes_the_same(bpf, rng):
    numbers = [*EDGES, 1 << 63, (1 << 63) - 1, 1 << 32, *(rng.getrandbits(64) for _ in range(8))]
    pairs = [(1 << 63, -1), (1 << 31, -1), *((rng.choice(numbers), rng.choice(numbers)) for _ in range(150))]
    bpf.capture([struct.pack("<2Q", *(each % (1 << 64) for each in pair)) for pair in pairs])
    bpf("set attach memory")
    ops = [op for op in OPS if op.kind in (Kind.COMPUTE, Kind.SWAP, Kind.BRANCH, Kind.ATOMIC)]
    for first in range(0, len(ops), 30):
        code = [put(6, 0)]
        for op in ops[first : first + 30]:
            immediate = rng.choice(EDGES) if op.immediate is None else op.immediate
            under_test = [Instruction(op.code, 2, 3, op.offset or 0, immediate)]
            if op.kind is Kind.BRANCH:
                under_test = [under_test[0]._replace(offset=1), put(2, 77)]
            if op.kind is Kind.ATOMIC:
                atomic = under_test[0]._replace(dst=10, offset=-8)
                under_test = [move(0, 3), store(10, -8, 2, 8), atomic, load(2, 10, -8, 8), Instruction(0x0F, 2, 3)]
            code += [load(2, 1, 0, 8), load(3, 1, 8, 8), *under_test]
            code += [Instruction(0x27, 6, immediate=1000003), Instruction(0x0F, 6, 2)]
        assert share_compiled(bpf, program_of([*code, move(0, 6), EXIT], {})) > 0.9


class CompiledHelpers(Generator):
    def helper(self):
        if self.rng.random() < 0.1:
            return super().helper()
        row = self.pick(*(each for each in HELPERS.values() if each.name in BODIES and "spin" not in each.name))
        arguments = [self.argument(register, each) for register, each in enumerate(row.arguments, 1)]
        return [*(slot for code in arguments for slot in code), call(row.name), move(self.number(), 0)]

    # These would leave the packet to the interpreter, where a may_goto loop runs for millions of turns.
    socket = may_goto = helper


def test_random_programs_agree_whether_or_not_they_are_safe(bpf, rng):
    bpf.capture([generators.frame(rng) for _ in range(12)])
    shares = []
    while len(shares) < 30:
        attach, type = rng.choice([("xdp", "xdp"), ("tc", "tc"), ("packet", "socket")])
        program = CompiledHelpers(rng, type, rng.choice([0, 0.04])).program()
        code = list(program.instructions)
        if EXIT in code:
            code[code.index(EXIT) - 1] = move(0, rng.choice([7, 8, 9]))
        is_endless = any(each.op and each.op.kind is Kind.JUMP and each.target(0) < 1 for each in code)
        if len(code) < 200 and not is_endless:
            bpf(f"set attach {attach}")
            shares.append(share_compiled(bpf, program_of(code)))
    assert sum(shares) > len(shares) / 3


@pytest.mark.parametrize(("name", "least"), [("maps", 0.4), ("resizing", 0.9), ("summing", 0.85)])
def test_helpers_agree(bpf, rng, name, least):
    def frame():
        data = bytes(rng.choice([0, 255, *rng.randbytes(6)]) for _ in range(rng.randrange(40, 120)))
        return data, len(data) + (rng.random() < 0.03)

    bpf.capture([frame() for _ in range(700)])
    assert share_compiled(bpf, linked(DRIVEN, name, "-mcpu=v3")) > least


def test_sending_to_user_space_agrees(bpf, rng):
    misuses = [*range(15), *[99] * 200]
    rng.shuffle(misuses)
    misuses[:0] = [99]  # the first packet gives the warning about perf's reader
    bpf.capture([bytes([misuse, 0]) + rng.randbytes(60) for misuse in misuses])
    assert share_compiled(bpf, linked(DRIVEN, "sending", "-mcpu=v3")) > 0.85


@pytest.mark.parametrize(
    ("after", "share"),
    [
        ([put(0, 2)], 1),
        ([Instruction(0x15, 1, 0, 0), load(0, 10, -8, 1)], 1),
        ([], 0),
        ([move(6, 0), move(0, 6)], 0),
        ([store(10, -16, 0, 8), load(0, 10, -16, 8)], 0),
        ([Instruction(0x15, 1, 0, 1), put(0, 2)], 0),
    ],
)
def test_printing_is_compiled_only_where_its_result_is_ignored(bpf, after, share):
    bpf.capture(frames.TRAFFIC)
    bpf("set attach xdp")
    template = [
        put(1, int.from_bytes(b"hi\0", "little")),
        store(10, -8, 1, 8),
        move(1, 10),
        Instruction(7, 1, 0, 0, -8),
    ]
    code = [*template, put(2, 3), call("trace_printk"), put(1, 0), *after, EXIT]
    assert share_compiled(bpf, program_of(code, {})) == share


@pytest.mark.parametrize("link", [0, 1, 101, 113, 276])
def test_the_context_agrees(bpf, rng, link):
    bpf.capture([generators.frame(rng, link) for _ in range(150)], link)
    for attach in ("tc", rng.choice(["packet", "packet-dgram", "iptables", "udp", "file"])):
        bpf(f"set attach {attach}")
        assert share_compiled(bpf, linked(DRIVEN, "members", "-mcpu=v3")) > 0.15
        bpf(f"set ext {rng.choice(['ifidx', 'type', 'proto', 'vlan_tci', 'mark'])} 3")
