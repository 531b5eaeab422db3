import struct
import tracemalloc

import pytest

from bpfdbg.ebpf.instructions import EXIT, Instruction
from bpfdbg.ebpf.maps.loader import maps_reached
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.program import Global, MapSpec
from bpfdbg.errors import BpfdbgError
from ebpf_running import assembled, contents, program_of

SPECS = [
    MapSpec("flows", "hash", 4, 4, 2),
    MapSpec("recent", "lru_hash", 4, 4, 3),
    MapSpec("totals", "array", 4, 4, 3),
    MapSpec("routes", "lpm_trie", 8, 4, 4),
    MapSpec("pending", "stack", 0, 4, 2),
    MapSpec("stages", "prog_array", 4, 4, 2),
    MapSpec("outer", "hash_of_maps", 4, 4, 2, inner=MapSpec("", "hash", 4, 4, 1)),
    MapSpec("log", "ringbuf", 0, 0, 4096),
    MapSpec("peers", "sockmap", 4, 4, 2),
    MapSpec("unsized", "hash", 4, 4, 0),
    MapSpec(".rodata", "array", 4, 8, 1, contents=b"abcdefgh", read_only=True),
]


def word(number):
    return struct.pack("<I", number)


def world_of(*specs):
    return World.of(program_of([Instruction(EXIT)], dict(enumerate(specs))))


@pytest.fixture
def world():
    return world_of(*SPECS)


def test_forks_never_see_each_other(rng):
    """Each world is followed by a plain dictionary."""
    pairs = [(world_of(MapSpec("flows", "hash", 4, 4, 5000)), {})]
    for _ in range(6000):
        world, model = rng.choice(pairs)
        key, value = word(rng.randrange(60)), rng.randbytes(4)
        choice = rng.random()
        if choice < 0.01:
            pairs.append((world.fork(), dict(model)))
        elif key in model and choice < 0.5:
            world.map("flows").write(key, 2, value[:2])
            model[key] = model[key][:2] + value[:2]
        elif key in model and choice < 0.7:
            world.delete("flows", key)
            del model[key]
        else:
            world.set("flows", key, value)
            model[key] = value
    for world, model in pairs:
        assert list(world.map("flows").entries()) == sorted(model.items())


def test_large_maps_cost_little_to_make_and_to_fork():
    world = world_of(MapSpec("flows", "hash", 4, 4, 10**6))
    for number in range(50_000):
        world.map("flows").update(word(number), word(number))
    tracemalloc.start()
    forked = world.fork()
    forked.set("flows", word(7), word(8))
    huge = world_of(MapSpec("totals", "array", 4, 1024, 10**9))
    huge.set("totals", word(10**9 - 1), bytes(range(256)) * 4)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 100_000
    assert (world.lookup("flows", word(7)), forked.lookup("flows", word(7))) == (word(7), word(8))
    assert huge.lookup("totals", word(5)) == bytes(1024)


def test_a_map_counts_only_real_changes(world):
    counts = []
    for value in (1, 1, 2):
        world.set("flows", word(0), word(value))
        counts.append(world.fork().map("flows").changes)
    assert counts[0] == counts[1] < counts[2]


def test_a_full_lru_map_evicts_an_entry_that_was_not_used(world):
    recent = world.map("recent")
    for number in (0, 1, 9, 2):
        recent.update(word(number), word(0))
        recent.delete(word(9))
    recent.touch(word(0))
    assert recent.update(word(3), word(0)).freed == (word(1), word(0))
    assert [key for key, _ in recent.entries()] == [word(0), word(2), word(3)]


def test_a_loader_can_fill_every_kind(world):
    world.set("pending", b"", word(1))
    world.set("pending", b"", word(2))
    world.wire("stages", word(1), "main")
    world.wire("outer", word(7), "flows")
    world.set("routes", word(8) + b"\x0a\0\0\0", word(5))
    world.set_global(Global(10, 2, 2), b"XY")
    assert [value for _, value in world.map("pending").entries()] == [word(2), word(1)]
    assert world.named_by(world.map("stages"), world.lookup("stages", word(1))).name == "main"
    assert world.named_by(world.map("outer"), world.lookup("outer", word(7))).name == "flows"
    assert world.lookup("routes", word(32) + b"\x0a\1\2\3") == word(5)
    assert world.read_global(Global(10, 0, 5)) == b"abXYe"
    assert len(list(world.map("2").entries())) == 3


@pytest.mark.parametrize(
    ("action", "arguments", "message"),
    [
        ("set", ("flow", word(0), word(0)), "did you mean 'flows'"),
        ("set", ("flows", b"\0", word(0)), "keys of flows have 4 bytes, not 1"),
        ("set", ("flows", word(0), b""), "values of flows have 4 bytes, not 0"),
        ("set", ("flows", word(9), word(0)), "is full"),
        ("set", ("totals", word(3), word(0)), "go from 0 to 2"),
        ("set", ("routes", word(33) + word(0), word(0)), "at most 32 bits"),
        ("set", ("log", b"", b""), "`events`"),
        ("set", ("peers", word(0), word(0)), "does not model the type sockmap"),
        ("set", ("unsized", word(0), word(0)), "max_entries is 0"),
        ("set", ("stages", word(0), word(5)), "holds programs"),
        ("wire", ("stages", word(0), "other"), "there are main"),
        ("wire", ("outer", word(0), "totals"), "does not fit"),
        ("wire", ("flows", word(0), "main"), "neither programs nor maps"),
        ("delete", ("flows", word(9)), "no key hex:09000000"),
        ("delete", ("totals", word(0)), "nothing can be deleted"),
        ("set_global", (Global(10, 6, 4), word(0)), "outside its section"),
    ],
)
def test_a_bad_edit_is_refused_and_changes_nothing(world, action, arguments, message):
    world.set("flows", word(0), word(0))
    world.set("flows", word(1), word(0))
    before = contents(world)
    with pytest.raises(BpfdbgError, match=message):
        getattr(world, action)(*arguments)
    assert contents(world) == before


def test_a_map_is_reached_by_its_index_as_by_its_descriptor():
    specs = {5: MapSpec("first", "array", 4, 4, 1), 9: MapSpec("second", "array", 4, 4, 1)}
    for load in ("map[fd:9]", "map[idx:1]", "map[idx:1][0]+0"):
        world = World.of(assembled(f"r1 = {load}; r0 = 0; exit", specs))
        assert [table.name for table in maps_reached(world)] == ["second"]
