"""The interpreter never sees what the verifier has ruled out."""

from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import as_captured
from bpfdbg.ebpf.engine.host import Host
from bpfdbg.ebpf.engine.interpreter import Interpreter
from bpfdbg.ebpf.instructions import Kind, decode, starts
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.verifier import walk
from bpfdbg.ebpf.verifier.check import check
from bpfdbg.ebpf.verifier.numbers import WIDE
from bpfdbg.ebpf.verifier.ranges import ranges
from verifier_programs import checked_with_witnesses, program_of, random_program


def accepted_programs(rng, count):
    """Without may_goto, whose loops run for millions of turns."""
    while count:
        program, type = random_program(rng)
        if len(program.instructions) > 150 or any(
            each.op and each.op.kind is Kind.MAY_JUMP for each in program.instructions
        ):
            continue
        if check(program, type).verdict == "accepted":
            count -= 1
            yield program, type


def recordings(rng, program, type):
    world = World.of(program)
    for number in range(1, 4):
        frame = rng.randbytes(rng.choice([14, 15, 40, 300]))
        interpreter = Interpreter(program, type, Host(seed=rng.getrandbits(32)))
        recording = interpreter.record(as_captured(Packet(number, frame, len(frame))), world)
        if not recording.error:
            yield recording


def test_an_accepted_program_never_faults(rng):
    outcomes = []
    for program, type in accepted_programs(rng, 150):
        outcomes += [each.outcome for each in recordings(rng, program, type)]
    assert len(outcomes) > 300
    assert [outcome.fault for outcome in outcomes if outcome.fault] == []


def fits(value, known):
    if value is None or known.type != "scalar":
        return True
    in_bounds = known.umin <= value <= known.umax and known.smin <= WIDE.signed(value) <= known.smax
    return in_bounds and value & ~known.mask == known.value


def test_every_run_lies_inside_one_of_the_ranges(rng):
    compared = 0
    for program, type in accepted_programs(rng, 80):
        pcs = rng.sample(list(starts(program.instructions)), 3)
        found = ranges(program, type, False, pcs)
        for recording in [] if found.gap else recordings(rng, program, type):
            for step in (step for step in recording if step.pc in pcs):
                registers = {f"r{number}": value for number, value in enumerate(step.registers)}
                states = [state.known for state in found.states if state.pc == step.pc]
                assert any(all(fits(registers.get(name), state[name]) for name in state) for state in states), step
                compared += 1
    assert compared > 200


def test_no_bytes_crash_it(rng, monkeypatch):
    monkeypatch.setattr(walk, "MAX_STEPS", 10_000)  # damage makes endless loops
    verdicts = set()
    for _ in range(600):
        program, type = random_program(rng)
        instructions = list(program.instructions[:60])
        for _ in range(rng.randint(1, 3)):
            pc, (noise,) = rng.randrange(len(instructions)), decode(rng.randbytes(8))
            field = rng.choice(noise._fields)
            instructions[pc] = rng.choice([noise, instructions[pc]._replace(**{field: getattr(noise, field)})])
        damaged = program_of(rng.choice([instructions] * 9 + [decode(rng.randbytes(8 * rng.randrange(4)))]))
        verdicts.add(checked_with_witnesses(damaged, type, strict=rng.random() < 0.3).verdict)
        ranges(damaged, type, False, [0, 5])
    assert verdicts >= {"accepted", "rejected"}
