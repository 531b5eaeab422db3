"""Each register and stack slot of each frame has a place: one bit, so that a set of places is an int."""

from collections.abc import Iterator

from bpfdbg.ebpf.instructions import MAX_FRAMES, REGISTERS, STACK_SIZE

PLACES_PER_FRAME = REGISTERS + STACK_SIZE // 8
UNTRACED = 1 << MAX_FRAMES * PLACES_PER_FRAME
"""Where Linux cannot trace what a number came from, it relies on all numbers. This source stands for that."""


def register_place(depth: int, register: int) -> int:
    return 1 << depth * PLACES_PER_FRAME + register


def slot_place(depth: int, index: int) -> int:
    return 1 << depth * PLACES_PER_FRAME + REGISTERS + index


def depth_and_index(place: int) -> tuple[int, int]:
    """Within a frame, the registers come first and then the slots."""
    return divmod(place.bit_length() - 1, PLACES_PER_FRAME)


def each_place(places: int) -> Iterator[int]:
    while places:
        place = places & -places
        yield place
        places ^= place
