"""Checks a helper's arguments against its row."""

from bpfdbg.ebpf.helpers.rows import Argument, Helper, Takes
from bpfdbg.ebpf.program import MapSpec
from bpfdbg.ebpf.verifier import stack
from bpfdbg.ebpf.verifier.contexts import check_unmoved
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.memory import PLAIN_MEMORY, check_alignment, check_inside, constant_bytes, is_read_only
from bpfdbg.ebpf.verifier.refusals import PointerUse, RefusalError
from bpfdbg.ebpf.verifier.state import State
from bpfdbg.ebpf.verifier.survey import Survey
from bpfdbg.ebpf.verifier.values import FAR, IN_PACKET, Pointer, Region, Scalar, Value, is_zero
from bpfdbg.ebpf.verifier.wording import extent, kind_of

_MEMORY = (Region.STACK, *PLAIN_MEMORY)
_EXPECTED = {
    Takes.CONTEXT: ("the context", (Region.CONTEXT,)),
    Takes.MAP: ("a map", (Region.MAP,)),
    Takes.KEY: ("a pointer to a key", _MEMORY),
    Takes.VALUE: ("a pointer to a value", _MEMORY),
    Takes.VALUE_ROOM: ("a pointer to room for a value", _MEMORY),
    Takes.READABLE: ("a pointer to memory", _MEMORY),
    Takes.WRITABLE: ("a pointer to memory", _MEMORY),
    Takes.TEXT: ("a constant string", (Region.MAP_VALUE,)),
    Takes.CALLBACK: ("a function", (Region.FUNCTION,)),
    Takes.STACK: ("a pointer to the stack", (Region.STACK,)),
    Takes.RESERVATION: ("a reservation", (Region.RESERVATION,)),
    Takes.SOCKET: ("a socket", (Region.SOCKET, Region.COMMON_SOCKET, Region.XDP_SOCKET)),
    Takes.LOCK: ("a pointer to a map value's lock", (Region.MAP_VALUE,)),
}


class CheckedCall:
    """One call of a helper, whose arguments are checked in order."""

    def __init__(self, survey: Survey, state: State, helper: Helper) -> None:
        self.survey = survey
        self.state = state
        self.helper = helper
        self.name = f"bpf_{helper.name}"
        self.map: MapSpec | None = None
        self.constant = 0
        """Its constant argument."""
        self.key: int | None = None
        """Its key, if that is a known index."""

    def check(self) -> None:
        for register, argument in enumerate(self.helper.arguments, 1):
            value = self.state.read(register)
            if argument.takes is Takes.SIZE:
                self._check_size(register, argument, self._scalar(register, value))
            elif argument.takes is Takes.CONSTANT:
                self._check_constant(register, self._scalar(register, value))
            elif argument.takes is not Takes.NUMBER:
                self._check_pointer(register, argument, value)
        for argument in self.helper.arguments:
            if argument.takes is Takes.MAP:
                self._check_map(argument)

    def _wrong(self, register: int, expected: str, value: Value) -> RefusalError:
        message = f"argument {register} of {self.name} must be {expected}, but is {kind_of(value)}"
        return RefusalError(Cause.NOT_A_POINTER, message, f"pass {expected}", register=register)

    def _scalar(self, register: int, value: Value) -> Scalar:
        if isinstance(value, Pointer):
            raise self._wrong(register, "a number", value)
        self.state.rely_on(register)
        return value

    def _check_constant(self, register: int, value: Scalar) -> None:
        if value.number.exact is None:
            message = f"the size given to {self.name} must be a constant, but may be {extent(value.number)}"
            remedy = "reserve the largest size: `sizeof *event`"
            raise RefusalError(Cause.BAD_LENGTH, message, remedy, register=register)
        self.constant = value.number.exact

    def _check_pointer(self, register: int, argument: Argument, value: Value) -> None:
        expected, regions = _EXPECTED[argument.takes]
        if argument.optional and is_zero(value):
            self.state.rely_on(register)
            return
        if isinstance(value, Pointer) and value.region in IN_PACKET and not self.helper.takes_packet:
            message = f"{self.name} cannot take a pointer into the packet"
            remedy = "copy the bytes to a variable first, and pass its address"
            raise RefusalError(Cause.NOT_OFFERED, message, remedy, register=register)
        if isinstance(value, Scalar) or value.region not in regions:
            raise self._wrong(register, expected, value)
        if value.nullable and not argument.optional:
            message = f"argument {register} of {self.name} is {kind_of(value)}, which was not tested for null"
            raise RefusalError(Cause.NULL_MAP_VALUE, message, register=register)
        self._check_pointee(register, argument, value)

    def _check_pointee(self, register: int, argument: Argument, value: Pointer) -> None:
        """Memory whose length is the next argument is checked along with that."""
        if argument.takes is Takes.CONTEXT:
            check_unmoved(value, register)
        elif argument.takes is Takes.CALLBACK and not value.is_unmoved:
            raise RefusalError(Cause.NOT_A_POINTER, "the pointer to the callback was moved", register=register)
        elif argument.takes is Takes.MAP:
            self.map = value.map
        elif argument.takes is Takes.TEXT:
            self._check_text(register, value)
        elif argument.takes in (Takes.KEY, Takes.VALUE, Takes.VALUE_ROOM):
            self._check_entry(register, argument, value)
        elif argument.size:
            self._lend(argument, PointerUse(register, 0, argument.size))
            if argument.takes is Takes.WRITABLE:
                check_alignment(value, PointerUse(register, 0, argument.size))

    def _check_entry(self, register: int, argument: Argument, pointer: Pointer) -> None:
        assert self.map
        size = self.map.key_size if argument.takes is Takes.KEY else self.map.value_size
        if size == 0:
            raise self._wrong_map(self.helper.arguments[0])
        self._lend(argument, PointerUse(register, 0, size))
        if argument.takes is Takes.KEY and self.map.type in ("array", "percpu_array"):
            self.key = stack.constant_at(self.state, pointer, size)

    def _check_size(self, register: int, argument: Argument, size: Scalar) -> None:
        bounds = size.number.wide
        troubles = []
        if bounds.smin < 0:
            troubles.append("must not be negative")
        if bounds.umin == 0 and not argument.optional:
            troubles.append("must not be 0")
        if bounds.smax >= FAR:
            troubles.append("needs an upper bound")
        if not troubles:
            pointer_register = register - 1
            access = PointerUse(pointer_register, 0, bounds.umax, size_register=register)
            self._lend(self.helper.arguments[pointer_register - 1], access)
            return
        verb = "may be" if size.number.exact is None else "is"
        message = f"the length given to {self.name} {verb} {extent(size.number)}, but {' and '.join(troubles)}"
        raise RefusalError(Cause.BAD_LENGTH, message, register=register)

    def _lend(self, argument: Argument, access: PointerUse) -> None:
        writes = argument.takes in (Takes.WRITABLE, Takes.VALUE_ROOM)
        lend(self.survey, self.state, access._replace(writes=writes), reads=argument.also_read or not writes)

    def _check_text(self, register: int, pointer: Pointer) -> None:
        contents = constant_bytes(pointer)
        if contents is None or pointer.least < 0 or 0 not in contents[pointer.least :]:
            message = f"argument {register} of {self.name} must be a whole string in read-only globals"
            raise RefusalError(Cause.OTHER, message, "declare it `static const char text[]`", register=register)

    def _check_map(self, argument: Argument) -> None:
        assert self.map
        if self.map.type not in argument.maps:
            raise self._wrong_map(argument)
        if self.helper.changes_map and is_read_only(self.map):
            message = f"{self.name} changes {self.map.name}, which the program may only read"
            raise RefusalError(Cause.BAD_MAP, message, "drop `BPF_F_RDONLY_PROG`, or change it from user space")

    def _wrong_map(self, argument: Argument) -> RefusalError:
        assert self.map
        message = f"{self.name} does not work on {self.map.name}, whose type is {self.map.type}"
        return RefusalError(Cause.BAD_MAP, message, f"give it a map of type {', '.join(sorted(argument.maps))}")


def lend(survey: Survey, state: State, access: PointerUse, reads: bool) -> None:
    """Checks the memory that a register hands to a helper or a global function."""
    pointer = state.read(access.register)
    if isinstance(pointer, Scalar):
        if access.size:
            message = f"the pointer is null, so its length must be 0, but may be {access.size}"
            raise RefusalError(Cause.BAD_LENGTH, message, "pass 0 as the length", register=access.size_register)
    elif pointer.region is Region.STACK:
        stack.lend(survey, state, pointer, access, reads)
    else:
        check_inside(pointer, access)
