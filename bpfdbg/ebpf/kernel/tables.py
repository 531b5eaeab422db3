"""Maps in the kernel, as user space reads and writes them."""

import contextlib
import errno
import functools
import re
from collections.abc import Iterator
from pathlib import Path

from bpfdbg.ebpf.kernel.child import chosen_cpu
from bpfdbg.ebpf.kernel.syscall import Attributes, BpfCommand, bpf, buffer
from bpfdbg.ebpf.maps.arrays import index_key
from bpfdbg.ebpf.maps.kinds import MAP_TYPES, Structure
from bpfdbg.ebpf.program import MapSpec

_LRU_BATCH = 128
_NO_COMMON_LRU = 2
_BATCH_SIZE = 1 << 20


@functools.cache
def possible_cpus() -> int:
    return int(re.split(r"[,-]", Path("/sys/devices/system/cpu/possible").read_text())[-1]) + 1


def size_in_kernel(spec: MapSpec) -> int:
    """Linux's LRU evicts well before it is full. With room to spare it evicts no sooner than bpfdbg does."""
    if spec.type == "perf_event_array":
        return spec.max_entries or possible_cpus()
    if spec.type not in MAP_TYPES or not MAP_TYPES[spec.type].evicts or not spec.max_entries:
        return spec.max_entries
    size = spec.max_entries + 2 * _LRU_BATCH
    return size * possible_cpus() if spec.flags & _NO_COMMON_LRU else size


def create_map(spec: MapSpec) -> int:
    if spec.type not in MAP_TYPES:
        raise OSError(errno.EINVAL, f"there is no type {spec.type}")
    inner = create_map(spec.inner) if spec.inner else 0
    sizes = (spec.key_size, spec.value_size, size_in_kernel(spec))
    return bpf(BpfCommand.CREATE_MAP, "IIIIII", MAP_TYPES[spec.type].number, *sizes, spec.flags, inner)


class KernelTable:
    """Of a per-CPU map, every CPU's value is written, and the chosen CPU's is read."""

    def __init__(self, descriptor: int, spec: MapSpec) -> None:
        self.descriptor = descriptor
        self.spec = spec
        self._copies = 1
        self._stride = spec.value_size
        if spec.type in MAP_TYPES and MAP_TYPES[spec.type].per_cpu:
            self._copies = possible_cpus()
            self._stride += -spec.value_size % 8
        self._own = self._stride * chosen_cpu() if self._copies > 1 else 0
        """Where the chosen CPU's value starts among them all."""

    def put(self, key: bytes, value: bytes) -> None:
        values = value.ljust(self._stride, b"\0") * self._copies
        bpf(BpfCommand.UPDATE, "IQQ", self.descriptor, buffer(key) if key else 0, buffer(values))

    def put_descriptor(self, key: bytes, descriptor: int) -> None:
        bpf(BpfCommand.UPDATE, "IQQ", self.descriptor, buffer(key), buffer(descriptor.to_bytes(4, "little")))

    def delete(self, key: bytes) -> None:
        with contextlib.suppress(FileNotFoundError):
            bpf(BpfCommand.DELETE, "IQ", self.descriptor, buffer(key))

    def freeze(self) -> None:
        bpf(BpfCommand.FREEZE, "I", self.descriptor)

    def take_entries(self) -> list[tuple[bytes, bytes]]:
        """An array's zeros are left out. A queue or a stack is emptied, since nothing else reads one."""
        structure = MAP_TYPES[self.spec.type].structure
        if structure in (Structure.QUEUE, Structure.STACK):
            return list(self._popped())
        if structure is not Structure.ARRAY:
            return list(self._one_by_one())
        try:
            return [(key, value) for key, value in self._in_batches() if any(value)]
        except OSError:  # an old kernel
            return [(key, value) for key, value in self._one_by_one() if any(value)]

    def _read(self, request: BpfCommand, key: bytes) -> bytes:
        values = buffer(self._stride * self._copies)
        bpf(request, "IQQ", self.descriptor, buffer(key) if key else 0, values)
        return values.raw[self._own : self._own + self.spec.value_size]

    def _popped(self) -> Iterator[tuple[bytes, bytes]]:
        with contextlib.suppress(FileNotFoundError):
            while True:
                yield b"", self._read(BpfCommand.POP, b"")

    def _one_by_one(self) -> Iterator[tuple[bytes, bytes]]:
        key = buffer(self.spec.key_size)
        with contextlib.suppress(FileNotFoundError):
            bpf(BpfCommand.NEXT_KEY, "IQQ", self.descriptor, 0, key)
            while True:
                yield key.raw, self._read(BpfCommand.LOOK_UP, key.raw)
                bpf(BpfCommand.NEXT_KEY, "IQQ", self.descriptor, key, key)

    def _in_batches(self) -> Iterator[tuple[bytes, bytes]]:
        """Of an array. A batch that is all zeros is left out."""
        room = self._stride * self._copies
        most = max(_BATCH_SIZE // room, 1)
        cursor = buffer(4)
        for first in range(0, self.spec.max_entries, most):
            values = buffer(most * room)
            keys = buffer(4 * most)
            batch = Attributes("QQQQII", cursor if first else 0, cursor, keys, values, most, self.descriptor)
            with contextlib.suppress(FileNotFoundError):  # the last batch
                batch.send(BpfCommand.LOOK_UP_BATCH)
            content = values.raw
            if not any(content):
                continue
            *_, count, _ = batch.fields()
            for index in range(count):
                start = index * room + self._own
                yield index_key(first + index), content[start : start + self.spec.value_size]
