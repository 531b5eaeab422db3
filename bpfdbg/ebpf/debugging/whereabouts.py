"""Where a term such as `ip->protocol` will be at one instruction, told without running, for compiled conditions.

Only the plain places are known: a register, a constant, the stack, a global, and what pointers lead to from those.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from bpfdbg.ebpf.program import Global, Program
from bpfdbg.ebpf.types import CShape, CType
from bpfdbg.ebpf.values import fitting_type
from bpfdbg.errors import BpfdbgError


class AddressSum(NamedTuple):
    """An offset, plus a register, the address of a section of globals, or a pointer that is kept somewhere."""

    offset: int
    register: int | None = None
    section: int | None = None
    pointer: "Whereabouts | None" = None


@dataclass(frozen=True)
class Whereabouts:
    """It has Value's ways of getting to another, and they raise BpfdbgError where that is not plain."""

    type: CType
    sum: AddressSum
    is_address: bool
    """Otherwise the sum is the value itself."""
    shift: int = 0
    bits: int = 0
    """For a bit-field."""

    def member(self, name: str) -> Self:
        record = self.dereference() if self.type.plain.shape is CShape.POINTER else self
        member = record.type.fields.get(name)
        if member is None:
            raise _not_plain()
        part = record._part(member.type, member.offset)
        return replace(part, shift=member.bit_offset % 8, bits=member.bits) if member.bits else part

    def index(self, index: int) -> Self:
        plain = self.type.plain
        if plain.shape is CShape.POINTER and plain.target.size:
            element = AddressSum(index * plain.target.size, pointer=self)
            return replace(self, type=plain.target, sum=element, is_address=True)
        if plain.shape is CShape.ARRAY and 0 <= index < plain.count:
            return self._part(plain.target, index * plain.target.size)
        raise _not_plain()

    def dereference(self) -> Self:
        return self.index(0)

    def reference(self) -> Self:
        raise _not_plain()

    def number(self) -> int:
        raise _not_plain()

    def _part(self, kind: CType, offset: int) -> Self:
        if not self.is_address:
            raise _not_plain()
        return replace(self, type=kind, sum=self.sum._replace(offset=self.sum.offset + offset))

    @property
    def size(self) -> int:
        """The bytes that hold it."""
        return (self.shift + self.bits + 7) // 8 if self.bits else self.type.size


def _not_plain() -> BpfdbgError:
    return BpfdbgError("only the interpreter can find it")


def whereabouts_of(program: Program, pc: int, level: int, name: str) -> Whereabouts:
    """Of a variable, as `DebugInfo.look_up` would find it."""
    debug = program.debug
    for index, frame in enumerate(debug.frames(pc)[level:] if debug else (), level):
        assert debug
        for variable in debug.variables(pc, index):
            if variable.name == name:
                place = variable.plain_place()
                if place is None:
                    raise _not_plain()
                register, offset, is_address = place
                return Whereabouts(variable.type, AddressSum(offset, register), is_address)
        if static := program.globals.get(f"{frame.function}.{name}"):
            return _global(static)
    if name in program.globals:
        return _global(program.globals[name])
    enumerator = debug.enumerator(name) if debug else None
    if enumerator is None:
        raise _not_plain()
    return Whereabouts(enumerator.type, AddressSum(enumerator.number()), is_address=False)


def _global(variable: Global) -> Whereabouts:
    address = AddressSum(variable.offset, section=variable.descriptor)
    return Whereabouts(fitting_type(variable.type, variable.size), address, is_address=True)
