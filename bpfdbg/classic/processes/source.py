"""A filter that was taken from a process, and so has a known dialect and attach point."""

import copy
import struct
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.capture.attach import FILE, SYSTEM_CALLS, AttachPoint
from bpfdbg.classic.engine.filter import ClassicFilter
from bpfdbg.classic.isa.dialects import LINUX, SECCOMP
from bpfdbg.classic.isa.program import Instruction, Program
from bpfdbg.classic.sources import Written
from bpfdbg.machine.protocols import Remark
from bpfdbg.machine.setup import Setup

SOCK_FILTER = struct.Struct("=HBBI")


def unpacked(content: bytes) -> tuple[Instruction, ...]:
    return tuple(map(Instruction._make, SOCK_FILTER.iter_unpack(content)))


class Holder(NamedTuple):
    """What a filter is attached to."""

    description: str
    attach: AttachPoint | None
    """None where no attach point stands for it."""


class TakenFilter(Written):
    def __init__(self, program: Program, name: str, holder: Holder) -> None:
        super().__init__(program._replace(form=holder.description))
        self.name = name
        self._holder = holder

    def _placed(self, setup: Setup) -> Setup:
        """With what is known of the filter in place of `auto`."""
        settings = copy.copy(setup.settings)
        attach = self._holder.attach or FILE
        if settings.dialect == "auto":
            settings.dialect = SECCOMP.name if attach is SYSTEM_CALLS else LINUX.name
        if settings.attach == "auto" and attach is not SYSTEM_CALLS:
            settings.attach = attach.name
        return setup._replace(settings=settings)

    def attached(self, setup: Setup) -> ClassicFilter:
        return super().attached(self._placed(setup))

    def load_remarks(self, setup: Setup) -> Iterator[str]:
        known = self._holder.attach
        filter = self.attached(setup)
        if known is None:
            if filter.attach is FILE:
                yield "no attach point stands for such a socket, so byte 0 is the first captured byte"
        elif filter.attach is not known:
            setting = "dialect" if SYSTEM_CALLS in (known, filter.attach) else "attach"
            yield f"it ran at `{known.name}`, but here it is at `{filter.attach.name}`; `set {setting} auto` follows it"
        elif known is not SYSTEM_CALLS and setup.settings.attach == "auto":
            yield f"like the socket's own, it is attached as `{known.name}`: byte 0 is the {known.byte_zero}"

    def run_remarks(self, setup: Setup) -> Iterator[Remark]:
        return super().run_remarks(self._placed(setup))
