"""What a value on one path was made from. A copy of a value, or a spill and a fill, is the same PathTerm."""

from dataclasses import dataclass
from enum import Enum, auto

from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.ebpf.verifier.values import Pointer, Scalar, Value

COPIERS = ("skb_load_bytes", "xdp_load_bytes")


class Making(Enum):
    CONSTANT = auto()
    OPERATION = auto()  # its step, on its operands
    CUT = auto()  # the first bytes of its operand, which was saved on the stack
    PACKET_READ = auto()  # at the address that is its operand
    PACKET_COPY = auto()  # at the offset that is its operand, plus `number`
    CONTEXT_READ = auto()  # of the member at offset `number`
    RESULT = auto()  # of a call, whose arguments are its operands
    GLOBAL_ARGUMENT = auto()
    CALLBACK_ARGUMENT = auto()
    OTHER = auto()


@dataclass(frozen=True, eq=False)
class PathTerm:
    making: Making
    step: WalkStep | None = None
    value: Value | None = None
    """What the verifier knew of it when it was made."""
    operands: tuple["PathTerm", ...] = ()
    number: int = 0
    time: int = 0
    """The number of its step on the path."""
    height: int = 0
    """The longest chain of operands below it."""
    member: str = ""
    """Of the context, for a read of that."""

    @property
    def helper(self) -> str:
        """The one whose result it is, if any."""
        return self.step.helper_name if self.making is Making.RESULT and self.step else ""

    @property
    def operator(self) -> str:
        """Empty if it is no operation."""
        return self.step.op.operator if self.making is Making.OPERATION and self.step else ""

    @property
    def is_constant(self) -> bool:
        return self.making is Making.CONSTANT

    @property
    def is_pointer(self) -> bool:
        return isinstance(self.value, Pointer)

    @property
    def is_packet_length(self) -> bool:
        if self.making is Making.CONTEXT_READ:
            return self.number == 0 and isinstance(self.value, Scalar)
        return self.helper == "xdp_get_buff_len"

    def parts(self) -> list["PathTerm"]:
        """Itself and all that it was computed from, latest first."""
        found = {self: None}
        pending = [self]
        while pending:
            term = pending.pop()
            if term.making in (Making.OPERATION, Making.CUT):
                pending += [each for each in term.operands if each not in found]
                found |= dict.fromkeys(term.operands)
        return sorted(found, key=lambda term: -term.time)

    def inputs(self) -> list["PathTerm"]:
        """The numbers that it was computed from and that were not themselves computed."""
        computed = (Making.OPERATION, Making.CUT, Making.CONSTANT)
        return [term for term in self.parts() if term.making not in computed and isinstance(term.value, Scalar)]

    def root(self) -> "PathTerm":
        """For a pointer, or what once was one: the pointer that it was computed from."""
        pointers = (term for term in self.parts() if term.is_pointer and term.making is not Making.OPERATION)
        return next(pointers, self)

    def added_parts(self) -> list["PathTerm"]:
        """For a pointer: the variable numbers that were added to it, or taken from it."""
        parts = []
        pointer = self
        while pointer.making is Making.OPERATION and pointer.is_pointer:
            first, second = pointer.operands
            pointer, number = (second, first) if second.is_pointer else (first, second)
            if not number.is_constant:
                parts.append(number)
        return parts


UNTOLD = PathTerm(Making.OTHER)
"""For a value that is older than the part of the path that is remembered."""
