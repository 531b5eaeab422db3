"""A program loads only if Linux can make all its maps."""

import pytest

from bpfdbg.ebpf.forms.reading import read_program
from bpfdbg.ebpf.maps.kinds import MAP_TYPES, Stores, Structure
from bpfdbg.ebpf.program import MapSpec
from bpfdbg.ebpf.verifier.check import check
from kernel_ebpf import KernelProgram
from verifier_programs import require_modelled_kernel

PROGRAM = read_program("r0 = 0; exit")
INNER = MapSpec("inner", "array", 4, 4, 1)
SPECIAL = {
    "ringbuf": MapSpec("m", "ringbuf", 0, 0, 4096),
    "queue": MapSpec("m", "queue", 0, 4, 1),
    "stack": MapSpec("m", "stack", 0, 4, 1),
    "lpm_trie": MapSpec("m", "lpm_trie", 8, 4, 1, flags=1),
}


def report_on(spec):
    return check(PROGRAM._replace(maps={1: spec}), "xdp")


def kernel_makes(spec):
    try:
        KernelProgram(PROGRAM.instructions, maps={1: spec}).close()
    except OSError:
        return False
    return True


def variants(row):
    plain = SPECIAL.get(row.name) or MapSpec("m", row.name, 4, 4, 1, inner=INNER if row.stores is Stores.MAPS else None)
    yield plain._replace(flags=0)
    for flags in [0x18, 0x180, *(1 << bit for bit in range(20))]:
        yield plain._replace(flags=plain.flags | flags)
    for size in (1, 4, 8, 12):
        yield plain._replace(key_size=size)
    for size in (1, 8, 12, 32768, 32769):
        yield plain._replace(value_size=size)
    if row.name == "ringbuf":
        yield from (plain._replace(max_entries=size) for size in (2048, 12288, 65536))
    if plain.inner:
        yield plain._replace(inner=INNER._replace(flags=1))


@pytest.mark.parametrize("name", [name for name, row in MAP_TYPES.items() if row.structure is not Structure.UNMODELLED])
def test_the_kernel_makes_just_the_maps_that_are_accepted(name):
    require_modelled_kernel()
    for spec in variants(MAP_TYPES[name]):
        assert report_on(spec).verdict == ("accepted" if kernel_makes(spec) else "rejected"), spec


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (MapSpec("m", "lpm_trie", 8, 4, 1), "must have the flag BPF_F_NO_PREALLOC"),
        (MapSpec("m", "array", 4, 4, 1, flags=1), "cannot have the flag BPF_F_NO_PREALLOC"),
        (MapSpec("m", "array", 8, 4, 1), "its keys have 8 bytes"),
        (MapSpec("m", "percpu_array", 4, 65536, 1), "may have 32,768"),
    ],
)
def test_the_flaw_is_named(spec, words):
    [finding] = report_on(spec).findings
    assert finding.id == "bad-map"
    assert words in finding.message


@pytest.mark.parametrize("type", ["prog_array", "perf_event_array"])
def test_a_size_may_be_left_to_the_loader(type):
    assert report_on(MapSpec("m", type, 4, 0, 0)).verdict == "accepted"


def test_an_entry_near_the_limit_is_unknown():
    assert report_on(MapSpec("m", "hash", 4, (4 << 20) - 40, 1)).verdict == "unknown"
