"""The wide loads that name maps, globals and functions: what Linux checks of them first, and what they give."""

from bpfdbg.ebpf.instructions import Callee, Kind, Wide, wide_number
from bpfdbg.ebpf.program import SOCKET, MapSpec, Program
from bpfdbg.ebpf.verifier.declarations import check_modelled, lock_offset
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.flow import Flow
from bpfdbg.ebpf.verifier.refusals import RefusalError, UnmodelledError
from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.ebpf.verifier.values import Pointer, Region, Value, known

MAX_MAPS = 64
_FIXED_STRUCTS = [
    "xdp_md",
    "__sk_buff",
    "bpf_sock",
    "bpf_sock_tuple",
    "bpf_fib_lookup",
    "bpf_tunnel_key",
    "ethhdr",
    "vlan_hdr",
    "arphdr",
    "iphdr",
    "ipv6hdr",
    "in6_addr",
    "ipv6_opt_hdr",
    "frag_hdr",
    "tcphdr",
    "udphdr",
    "icmphdr",
    "icmp6hdr",
]
"""Their layout is the same on every kernel, so relocating them changes nothing."""


def check_links(program: Program, flow: Flow, type: str) -> None:
    for pc, struct in program.relocated.items():
        if pc in flow.steps and struct not in _FIXED_STRUCTS:
            raise UnmodelledError("CO-RE relocations, which depend on the kernel's own types")
    used = set()
    for step in flow.steps.values():
        _check_form(program, step)
        if step.op.kind is Kind.WIDE_LOAD and step.src in (Wide.MAP, Wide.MAP_VALUE):
            _check_map(program, step, type)
            used.add(step.immediate)
        if len(used) > MAX_MAPS:
            message = f"the program uses more than {MAX_MAPS} maps"
            raise RefusalError(Cause.BAD_MAP, message, "merge some maps, or split it with tail calls", pc=step.pc)


def _check_form(program: Program, step: WalkStep) -> None:
    if step.op.kind is Kind.CALL and step.src == Callee.KERNEL_FUNCTION:
        raise UnmodelledError(f"the kernel function {program.externs.get(step.pc, step.immediate)}")
    if step.op.kind is not Kind.WIDE_LOAD:
        return
    if step.src == Wide.KERNEL_VARIABLE or step.pc in program.externs:
        raise UnmodelledError(f"the kernel variable {program.externs.get(step.pc, step.immediate)}")
    if step.src in (Wide.MAP_BY_INDEX, Wide.MAP_VALUE_BY_INDEX):
        raise UnmodelledError("maps named by their index in a loader's array")
    if step.src not in tuple(Wide):
        raise RefusalError(Cause.OTHER, f"a wide load has no form with {step.src} in its src field", pc=step.pc)


def _check_map(program: Program, step: WalkStep, type: str) -> None:
    def refusal(message: str, remedy: str = "") -> RefusalError:
        return RefusalError(Cause.BAD_MAP, message, remedy, pc=step.pc)

    spec = program.maps.get(step.immediate)
    offset = program.instructions[step.pc + 1].immediate
    if spec is None:
        raise refusal(
            f"no map has the descriptor {step.immediate}",
            f"declare it: `map {step.immediate} create TYPE KEY_SIZE VALUE_SIZE ENTRIES`",
        )
    check_modelled(spec)
    if type == SOCKET and lock_offset(spec) is not None:
        raise refusal(f"{spec.name} has a spin lock, which a socket filter may not use", "use atomic operations")
    if step.src == Wide.MAP and offset:
        raise refusal("the second half of a map's wide load must be 0")
    if step.src == Wide.MAP_VALUE and not has_fixed_address(spec):
        raise refusal(f"{spec.name} is not an array with one entry, so its value has no fixed address", "look it up")
    if step.src == Wide.MAP_VALUE and not 0 <= offset < spec.value_size:
        raise refusal(f"{spec.name} has {spec.value_size} bytes, and so no offset {offset}")


def has_fixed_address(spec: MapSpec) -> bool:
    return spec.type == "array" and spec.max_entries == 1


def loaded_value(program: Program, step: WalkStep) -> Value:
    first, second = program.instructions[step.pc : step.following]
    if step.src == Wide.MAP:
        return Pointer(Region.MAP, map=program.maps[step.immediate])
    if step.src == Wide.MAP_VALUE:
        return Pointer(Region.MAP_VALUE, second.immediate, map=program.maps[step.immediate])
    if step.src != Wide.FUNCTION:
        return known(wide_number(first, second))
    function = program.function_at(step.target)
    if function.parameters is None:
        message = "a callback needs BTF that describes its function"
        raise RefusalError(Cause.OTHER, message, "compile it from C with `-g`")
    if function.is_global:
        raise RefusalError(Cause.OTHER, f"the callback {function.name} is not static", "declare it `static`")
    return Pointer(Region.FUNCTION, reach=step.target)
