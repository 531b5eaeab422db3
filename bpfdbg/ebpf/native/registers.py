"""The registers in compiled code, each with whether it may be the interpreter's UNSET."""

from collections.abc import Iterable

from bpfdbg.ebpf.instructions import REGISTERS
from bpfdbg.ebpf.native.coder import Coder, Long
from bpfdbg.machine.native.builder import LONG
from bpfdbg.machine.native.packet_run import PacketRun


class CompiledRegisters:
    def __init__(self, c: Coder, run: PacketRun) -> None:
        self._c = c
        self._run = run
        self._unset = [c.local(1) for _ in range(REGISTERS)]
        for number in range(REGISTERS):
            run.declare(f"r{number}", LONG(0))

    def __getitem__(self, number: int) -> Long:
        return Long(self._c.b, self._run.get(f"r{number}"))

    def is_unset(self, number: int) -> Long:
        return self._unset[number].now

    def set(self, number: int, value: Long | int, unset: Long | int = 0) -> None:
        """A watch on it stops here if it may have changed."""
        name = f"r{number}"
        if name in self._run.stops.watched:
            self._c.refuse_if(self.is_unset(number))
        self._run.set(name, self._c.long(value).value)
        self._unset[number].set(unset)

    def start_as(self, number: int, value: Long | int) -> None:
        """Its first value, which sets off no watch."""
        self._run.set(f"r{number}", self._c.long(value).value, watched=False)
        self._unset[number].set(0)

    def clobber(self, numbers: Iterable[int]) -> None:
        """Losing its value sets off no watch."""
        for number in numbers:
            self._run.set(f"r{number}", LONG(0), watched=False)
            self._unset[number].set(1)
