"""Writing LLVM code as if it were Python: each operator on a Long, and each method of a Coder, adds instructions.

A routine is a function of the compiled module, written on its first use. It may refuse, and then so do its callers, up
to the packet's run.
"""

import contextlib
import ctypes
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir

from bpfdbg.ebpf.native.emitter import EbpfEmitter
from bpfdbg.ebpf.native.workspace import Workspace
from bpfdbg.machine.algebra import Value
from bpfdbg.machine.native.builder import BIT, BYTE, LONG, Block, Builder
from bpfdbg.machine.stops import Stops

_ANSWER = ir.LiteralStructType([LONG, BIT])
"""A routine's result, and whether it refuses."""
Body = Callable[..., "Long | int | None"]
"""Writes a routine, given a Coder and the arguments, and gives its result."""


def _calculation(operator: str) -> "Callable[[Long, Long | int], Long]":
    return lambda left, right: Long(left.b, left.b.calculate(left.value, operator, left.matching(right)))


def _comparison(operator: str) -> "Callable[[Long, Long | int], Long]":
    return lambda left, right: Long(left.b, left.b.test(left.value, operator, left.matching(right)))


class Long:
    """An unsigned 64-bit number that the code will have, or a truth that comparing two gave."""

    def __init__(self, b: Builder, value: Value) -> None:
        self.b = b
        self.value = value

    def matching(self, other: "Long | int") -> Value:
        return other.value if isinstance(other, Long) else self.value.type(other % (1 << self.value.type.width))

    __add__ = _calculation("+")
    __sub__ = _calculation("-")
    __mul__ = _calculation("*")
    __mod__ = _calculation("%")
    __and__ = _calculation("&")
    __or__ = _calculation("|")
    __xor__ = _calculation("^")
    __lshift__ = _calculation("<<")
    __rshift__ = _calculation(">>")
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")

    def equals(self, other: "Long | int") -> "Long":
        return _comparison("==")(self, other)

    def differs(self, other: "Long | int") -> "Long":
        return _comparison("!=")(self, other)

    def __invert__(self) -> "Long":
        return Long(self.b, self.b.not_(self.value))

    def __bool__(self) -> bool:
        raise TypeError("only the compiled code will know")

    @property
    def truth(self) -> Value:
        """A number is true unless it is 0."""
        return self.value if self.value.type == BIT else self.differs(0).value

    @property
    def is_negative(self) -> "Long":
        return self >= 1 << 63

    def narrowed(self, bits: int, signed: bool = False) -> "Long":
        return Long(self.b, self.b.resized(self.b.resized(self.value, bits), 64, signed))


class Local:
    def __init__(self, c: "Coder", initial: Long | int) -> None:
        self._c = c
        self._slot = c.b.variable(c.long(initial).value)

    @property
    def now(self) -> Long:
        return Long(self._c.b, self._c.b.load(self._slot))

    def set(self, value: Long | int) -> None:
        self._c.b.store(self._c.long(value).value, self._slot)


class Cells:
    """A structure of `workspace` at a host address. A number in it is read and set by name; of the rest, a name gives
    the address."""

    _c: "Coder"
    _structure: type[ctypes.Structure]
    address: Long

    def __init__(self, c: "Coder", structure: type[ctypes.Structure], address: Long) -> None:
        vars(self).update(_c=c, _structure=structure, address=address)

    def address_of(self, name: str) -> Long:
        return self.address + int(getattr(self._structure, name).offset)

    def __getattr__(self, name: str) -> Long:
        is_number = getattr(self._structure, name).size == 8
        return self._c.read(self.address_of(name)) if is_number else self.address_of(name)

    def __setattr__(self, name: str, value: Long | int) -> None:
        self._c.write(self.address_of(name), value)


class Coder:
    """Writes one function."""

    def __init__(self, b: Builder, workspace: Value, refusal: Block, program: EbpfEmitter, stops: Stops) -> None:
        self.b = b
        self.space = Cells(self, Workspace, Long(b, workspace))
        self.refusal = refusal
        self.program = program
        self.stops = stops
        self._routines: dict[tuple[object, ...], Any] = {}

    # Numbers

    def long(self, value: Long | int) -> Long:
        """A truth becomes 0 or 1."""
        if isinstance(value, int):
            return Long(self.b, LONG(value % (1 << 64)))
        return Long(self.b, self.b.resized(value.value, 64))

    def local(self, initial: Long | int) -> Local:
        return Local(self, initial)

    def pick(self, truth: Long, yes: Long | int, no: Long | int) -> Long:
        return Long(self.b, self.b.select(truth.truth, self.long(yes).value, self.long(no).value))

    def all_equal(self, these: Sequence[Long], those: Sequence[Long | int]) -> Long:
        """Pair by pair, without a branch."""
        difference = self.long(0)
        for one, other in zip(these, those, strict=True):
            difference |= one ^ other
        return difference.equals(0)

    # Host memory, whose bounds the caller has checked

    def at(self, structure: type[ctypes.Structure], address: Long, index: Long | None = None) -> Cells:
        return Cells(self, structure, address if index is None else address + index * ctypes.sizeof(structure))

    def read(self, host: Long, size: int = 8) -> Long:
        return Long(self.b, self.b.resized(self.b.load(self.pointer(host, size), align=1), 64))

    def write(self, host: Long, value: Long | int, size: int = 8) -> None:
        self.b.store(self.b.resized(self.long(value).value, 8 * size), self.pointer(host, size), align=1)

    def copy(self, target: Long, source: Long, size: Long | int) -> None:
        """The two may overlap."""
        bytes_at = BYTE.as_pointer()
        move = self._intrinsic("llvm.memmove.p0.p0.i64", bytes_at)
        self.b.call(move, [self.pointer(target), self.pointer(source), self.long(size).value, BIT(0)])

    def clear(self, target: Long, size: Long | int) -> None:
        fill = self._intrinsic("llvm.memset.p0.i64", BYTE)
        self.b.call(fill, [self.pointer(target), BYTE(0), self.long(size).value, BIT(0)])

    def address_of(self, pointer: Value) -> Long:
        return Long(self.b, self.b.ptrtoint(pointer, LONG))

    def pointer(self, host: Long, size: int = 1) -> Value:
        return self.b.inttoptr(host.value, ir.IntType(8 * size).as_pointer())

    def _intrinsic(self, name: str, source: Any) -> Any:
        module = self.b.module
        signature = ir.FunctionType(ir.VoidType(), [BYTE.as_pointer(), source, LONG, BIT])
        return module.globals.get(name) or ir.Function(module, signature, name)

    # Control

    def when(self, truth: Long) -> contextlib.AbstractContextManager[object]:
        block: contextlib.AbstractContextManager[object] = self.b.if_then(truth.truth)
        return block

    @contextlib.contextmanager
    def repeating(self, goes_on: Callable[[], Long]) -> Iterator[None]:
        b = self.b
        test = b.new_block()
        b.branch(test)
        b.position_at_end(test)
        with self.when(goes_on()):
            yield
            b.branch(test)

    @contextlib.contextmanager
    def counting(self, start: Long | int, end: Long, step: int = 1) -> Iterator[Long]:
        """As a loop over `range`."""
        index = self.local(start)
        with self.repeating(lambda: index.now < end):
            yield index.now
            index.set(index.now + step)

    def refuse(self) -> None:
        self.b.branch(self.refusal)

    def refuse_if(self, truth: Long) -> None:
        self.b.leave_if(truth.truth, self.refusal)

    def give(self, result: Long | int) -> None:
        """Returns from a routine."""
        self.b.ret(self.b.insert_value(_ANSWER([LONG(0), BIT(0)]), self.long(result).value, 0))

    def give_if(self, truth: Long, result: Long | int) -> None:
        with self.when(truth):
            self.give(result)

    # Routines

    def call(self, body: Body, *arguments: object, is_short: bool = False) -> Long:
        """Numbers are passed when the code runs. For each value of the other arguments a routine is written."""
        b = self.b
        numbers = [self.long(each).value for each in arguments if isinstance(each, Long | int)]
        constants = [each for each in arguments if not isinstance(each, Long | int)]
        key = (body, *constants)
        if key not in self._routines:
            self._routines[key] = self._define(body, arguments, len(numbers))
            if is_short:
                self._routines[key].attributes.add("alwaysinline")
        answer = b.call(self._routines[key], [self.space.address.value, *numbers])
        b.leave_if(b.extract_value(answer, 1), self.refusal)
        return Long(b, b.extract_value(answer, 0))

    def _define(self, body: Body, arguments: Sequence[object], count: int) -> Any:
        module = self.b.module
        signature = ir.FunctionType(_ANSWER, [LONG] * (1 + count))
        function = ir.Function(module, signature, module.get_unique_name(f"routine.{body.__name__}"))
        function.linkage = "internal"
        function.attributes.add("nounwind")
        b = Builder(function.append_basic_block())
        refusal = b.new_block()
        with b.goto_block(refusal):
            b.ret(_ANSWER([LONG(0), BIT(1)]))
        numbers = iter(function.args)
        inner = Coder(b, next(numbers), refusal, self.program, self.stops)
        inner._routines = self._routines
        result = body(inner, *(Long(b, next(numbers)) if isinstance(each, Long | int) else each for each in arguments))
        if not b.block.is_terminated:
            inner.give(0 if result is None else result)
        return function


def routine(body: Body) -> Callable[..., Long]:
    """Its code is written once, however often it is called."""
    return lambda c, *arguments: c.call(body, *arguments)


def short_routine(body: Body) -> Callable[..., Long]:
    """The same, and LLVM puts a copy in place of each call."""
    return lambda c, *arguments: c.call(body, *arguments, is_short=True)
