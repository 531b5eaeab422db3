"""What an object's BTF tells Linux: the special members of a map's value, and the prototypes of global functions."""

from collections.abc import Iterator
from functools import lru_cache

from bpfdbg.ebpf.engine.fields import LAYOUTS
from bpfdbg.ebpf.maps.kinds import MAP_TYPES, Structure
from bpfdbg.ebpf.program import XDP, Function, MapSpec
from bpfdbg.ebpf.types import CShape, CType
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.refusals import RefusalError, UnmodelledError
from bpfdbg.ebpf.verifier.values import ANY_SCALAR, Pointer, Region, Value

LOCK_SIZE = 4
_LOCK = "bpf_spin_lock"
_POINTER = "pointer"
_MAX_SPECIAL_MEMBERS = 8
"""Nested arrays could make very many, and a few tell enough."""
_UNMODELLED_MEMBERS = [
    "bpf_timer",
    "bpf_wq",
    "bpf_task_work",
    "bpf_res_spin_lock",
    "bpf_list_head",
    "bpf_list_node",
    "bpf_rb_root",
    "bpf_rb_node",
    "bpf_refcount",
]
_LOCKABLE = ("hash", "array")
_INTEGERS = (CShape.INTEGER, CShape.BOOLEAN, CShape.ENUM)


@lru_cache(maxsize=1024)
def _special_members(type: CType) -> tuple[tuple[str, int], ...]:
    """The name and offset of the kernel's own structs in it, and last of its pointers to structs."""
    plain = type.plain
    if plain.shape is CShape.STRUCT and plain.name in (_LOCK, *_UNMODELLED_MEMBERS):
        return ((plain.name, 0),)
    if plain.shape is CShape.POINTER and plain.target.plain.shape is CShape.STRUCT:
        return ((_POINTER, 0),)
    found = []
    for part, start in _parts(plain):
        found += [(name, start + offset) for name, offset in _special_members(part)]
    found.sort(key=lambda member: member[0] == _POINTER)
    return tuple(found[:_MAX_SPECIAL_MEMBERS])


def _parts(plain: CType) -> Iterator[tuple[CType, int]]:
    """Each with its offset. Two elements of an array are enough to show that a member is repeated."""
    if plain.shape is CShape.ARRAY:
        yield from ((plain.target, index * plain.target.size) for index in range(min(plain.count, 2)))
    elif plain.shape is CShape.STRUCT:
        yield from ((member.type, member.offset) for member in plain.members)


def lock_offset(spec: MapSpec) -> int | None:
    if spec.value_type is None or spec.value_type.plain.name == _LOCK:
        return None
    return next((offset for name, offset in _special_members(spec.value_type) if name == _LOCK), None)


def check_modelled(spec: MapSpec) -> None:
    if spec.type not in MAP_TYPES or MAP_TYPES[spec.type].structure is Structure.UNMODELLED:
        raise UnmodelledError(f"{spec.name}, a map of type {spec.type}")
    names = [name for name, _ in _special_members(spec.value_type)] if spec.value_type else []
    for name in names:
        if name in _UNMODELLED_MEMBERS:
            raise UnmodelledError(f"the struct {name} in {spec.name}")
        if name == _POINTER:
            raise UnmodelledError(f"the pointer to a struct in {spec.name}, which may be a kptr")
    if len(names) > 1 or (names and spec.type not in _LOCKABLE):
        raise UnmodelledError(f"a spin lock in a map of type {spec.type}, or several in one value, as in {spec.name}")


def returns_number(function: Function) -> bool:
    return function.result is not None and function.result.plain.shape in _INTEGERS


def parameters_of(function: Function, type: str) -> list[Value]:
    """What a global function may assume of its arguments."""
    if function.parameters is None or function.has_tagged_parameters:
        raise UnmodelledError(f"the tagged or undeclared parameters of the global function {function.name}")
    if not returns_number(function):
        raise _bad_prototype(function, "must return an integer")
    if len(function.parameters) > 5:
        raise _bad_prototype(function, "has more than 5 parameters")
    return [_parameter(function, each.plain, type) for each in function.parameters]


def _parameter(function: Function, parameter: CType, type: str) -> Value:
    if parameter.shape in _INTEGERS:
        return ANY_SCALAR
    if parameter.shape is not CShape.POINTER:
        raise _bad_prototype(function, f"takes a {parameter}, which is neither an integer nor a pointer")
    pointee = parameter.target.plain
    kernel_name = "xdp_buff" if type == XDP else "sk_buff"
    if pointee.shape is CShape.STRUCT and pointee.name == LAYOUTS[type].name:
        return Pointer(Region.CONTEXT)
    if pointee.name == kernel_name:
        raise UnmodelledError(f"the struct {kernel_name} that {function.name} takes")
    if pointee.shape in (CShape.OPAQUE, CShape.FUNCTION):
        raise _bad_prototype(function, f"takes a {parameter}, which does not say how many bytes are there")
    return Pointer(Region.MEMORY, reach=pointee.size, nullable=True)


def _bad_prototype(function: Function, trouble: str) -> RefusalError:
    return RefusalError(Cause.OTHER, f"the global function {function.name} {trouble}", "declare it `static`")
