"""The ways in which following a program ends early."""

from typing import NamedTuple

from bpfdbg.ebpf.verifier.findings import Cause


class PointerUse(NamedTuple):
    """The use of a pointer, by an instruction or by a helper."""

    register: int
    offset: int
    size: int
    writes: bool = False
    size_register: int | None = None
    """Where a helper gets its size from."""

    @property
    def verb(self) -> str:
        return "writes" if self.writes else "reads"


class RefusalError(Exception):
    """Linux would stop here. `explanations` turns it into a finding, and may name a more exact cause."""

    def __init__(
        self,
        cause: Cause,
        message: str,
        remedy: str = "",
        *,
        register: int | None = None,
        access: PointerUse | None = None,
        origin: int | None = None,
        pc: int | None = None,
    ) -> None:
        super().__init__(message)
        self.cause = cause
        self.message = message
        self.remedy = remedy
        self.register = access.register if access and register is None else register
        """The one at fault."""
        self.access = access
        self.origin = origin
        """The pc that acquired what is still held."""
        self.pc = pc
        """Set by whoever knows it."""


class GivingUpError(RefusalError):
    """No instruction is at fault: the paths do not come to an end."""

    def __init__(self, cause: Cause, message: str, by_one_path: bool = True) -> None:
        super().__init__(cause, message)
        self.by_one_path = by_one_path
        """Most of the steps were taken on the path that it stopped."""


class UnmodelledError(Exception):
    """The program uses something whose rules are not modelled, which the message names."""

    @property
    def reason(self) -> str:
        return f"bpfdbg does not model {self}"
