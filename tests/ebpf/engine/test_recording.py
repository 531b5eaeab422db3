import collections
import tracemalloc

from bpfdbg.ebpf.engine.effects import Access, Area, MapUse, Pointee, Resize
from bpfdbg.ebpf.engine.translator import PcCounts
from ebpf_running import SAMPLES, Bench, assembled, read, view_of
from frames import CLIENT, DNS, SSH, TRAFFIC
from kernel_ebpf import compiled

COUNTING = "r0 = 0\nagain:\nr0 += 1; *(u32 *)(r10 - 4) = r0; if r0 < {} goto again; exit"


def sample(source, name, **settings):
    return Bench(read(compiled(SAMPLES / f"{source}.c"), name), **settings)


def effects_of(recording, kind):
    return [effect for step in recording for effect in step.effects if isinstance(effect, kind)]


def test_registers_are_unknown_until_written_and_after_a_call():
    steps = Bench(assembled("r6 = 0; r2 = 5; call 8; exit")).record()
    known = [[number for number, value in enumerate(step.registers) if value is not None] for step in steps]
    assert known == [[1, 10], [1, 6, 10], [1, 2, 6, 10], [0, 6, 10]]
    assert (steps[2].call.name, steps[2].call.arguments, steps[2].call.result) == ("get_smp_processor_id", (), 0)


def test_a_function_knows_its_callers():
    recording = Bench(assembled("r6 = 7; call f; exit\nf:\nr6 = 8; r0 = 0; exit")).record()
    assert [(step.pc, len(step.callers)) for step in recording] == [(0, 0), (1, 0), (3, 1), (4, 1), (5, 1), (2, 0)]
    (caller,) = recording[3].callers
    assert (caller.pc, caller.registers[6], recording[3].registers[6]) == (1, 7, 8)
    assert recording.pointee(3, caller.registers[10]) == Pointee(Area.STACK, frame=0)
    assert recording.pointee(3, recording[3].registers[10] - 8) == Pointee(Area.STACK, -8, frame=1)


def test_steps_tell_of_look_ups_and_changes_and_outlast_their_world():
    bench = sample("count", "count")
    first, second = bench.record(SSH), bench.record(SSH)
    bench.run(SSH)
    one, two = ((count).to_bytes(8, "little") for count in (1, 2))
    assert effects_of(first, MapUse) == [
        MapUse("seen", "lookup", CLIENT, False),
        MapUse("seen", "update", CLIENT, True, True, one),
    ]
    (changing,) = [index for index, step in enumerate(second) if step.effects_on("seen", None)]
    assert second[changing].effects[-1] == Access(Pointee(Area.VALUE, 0, "seen", CLIENT), one, two)
    assert [second.world(step).lookup("seen", CLIENT) for step in (changing + 1, changing, 0)] == [two, one, one]
    address = next(step.call.result for step in second if step.call)
    assert [second.read(step, address, 8) for step in (changing + 1, changing, 0)] == [two, one, None]


def test_registers_say_what_they_point_to():
    recording = sample("count", "count").record(SSH)
    areas = set()
    for index, step in enumerate(recording):
        pointees = [recording.pointee(index, value) for value in step.registers if value is not None]
        areas |= {pointee and pointee.area for pointee in pointees}
    assert areas == {None, Area.CONTEXT, Area.PACKET, Area.PACKET_END, Area.STACK, Area.MAP}


def test_the_packet_is_shown_as_it_was():
    recording = sample("tunnel", "tunnel").record(DNS)
    assert effects_of(recording, Resize) == [Resize(0, 20)]
    assert [recording.packet(step) for step in (len(recording), 0)] == [recording.outcome.output, DNS]


def test_a_long_run_can_be_seen_anywhere_in_little_memory(rng):
    tracemalloc.start()
    recording = Bench(assembled(COUNTING.format(200_000))).record()
    assert len(recording) == 600_002
    for turn in [199_999, 0, *(rng.randrange(200_000) for _ in range(5))]:
        step = recording[1 + 3 * turn]
        assert (step.pc, step.registers[0]) == (1, turn)
        assert recording.read(1 + 3 * turn, step.registers[10] - 4, 4) == turn.to_bytes(4, "little")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5_000_000


def test_a_recording_keeps_the_settings_that_it_was_made_with():
    bench = Bench(assembled("r0 = *(u32 *)(r1 + 12); exit"), extensions={"ifidx": 4})
    recording = bench.record()
    bench.host.extensions["ifidx"] = 5
    assert (recording[1].registers[0], bench.run().result) == (4, 5)


def test_the_counts_by_pc_are_what_recordings_show():
    program = read(compiled(SAMPLES / "chain.c"), "dispatch")
    counts = PcCounts.of(program)
    counting = Bench(program, counts=counts)
    recording = Bench(program)
    reached = collections.Counter()
    jumped = collections.Counter()
    for packet in TRAFFIC:
        counting.interpreter.run(view_of(packet), counting.world)
        pcs = [step.pc for step in recording.record(packet)]
        reached.update(pcs)
        branches = [(pc, program.instructions[pc].successors(pc)) for pc in pcs]
        jumped.update(pc for (pc, ways), to in zip(branches, pcs[1:], strict=False) if len(ways) == 2 and to == ways[0])
    assert {pc: count for pc, count in enumerate(counts.reached) if count} == reached
    assert {pc: count for pc, count in enumerate(counts.taken) if count} == jumped
