"""The instructions at which a test run may differ from bpfdbg's run. `conditions` watches whether a run gets there."""

from collections.abc import Iterator, Mapping

from bpfdbg.ebpf.engine.calling import helper_name
from bpfdbg.ebpf.engine.host import Host
from bpfdbg.ebpf.instructions import CALL, WIDE_LOAD, Callee, Kind, Wide, starts
from bpfdbg.ebpf.kernel.installation import is_device_map
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.objects.storage import KCONFIG
from bpfdbg.ebpf.program import Program

_CLOCKS = ("ktime_get_ns", "ktime_get_boot_ns", "ktime_get_coarse_ns", "ktime_get_tai_ns", "jiffies64")
_UNREPEATABLE = {
    **dict.fromkeys(_CLOCKS, "the program reads the clock"),
    "get_prandom_u32": "the program draws a random number",
    "get_numa_node_id": "the program asks for its NUMA node",
}
_HEADER_HELPERS = ("skb_load_bytes_relative", "skb_adjust_room", "skb_change_proto", "skb_change_tail")
_HEADER_OFFSETS = range(-0x200000, -0xF0000)
"""From SKF_LL_OFF to well past SKF_NET_OFF."""


def calls(program: Program, *helpers: str) -> list[int]:
    return [pc for pc in starts(program.instructions) if _helper_at(program, pc) in helpers]


def header_users(program: Program) -> list[int]:
    """The instructions that may count from the link header or the network header."""
    pcs = calls(program, *_HEADER_HELPERS)
    names_a_header = any(each.immediate in _HEADER_OFFSETS for each in program.instructions)
    for pc, instruction in enumerate(program.instructions):
        op = instruction.op
        if op is None or op.kind is not Kind.PACKET_LOAD:
            continue
        if instruction.immediate < 0 or (op.from_register and names_a_header):
            pcs.append(pc)
    return pcs


def barred(world: World, host: Host, unlike: Mapping[int, str]) -> Iterator[tuple[int, str]]:
    """The instructions that no run may reach if it is to be judged, each with the reason."""
    program = world.program
    for pc in starts(program.instructions):
        instruction = program.instructions[pc]
        helper = _helper_at(program, pc)
        if helper in host.helpers:
            yield pc, f"the program calls {helper}, whose result `set helper` gives"
        elif helper in _UNREPEATABLE:
            yield pc, _UNREPEATABLE[helper]
        elif pc in program.externs or (instruction.code == CALL and instruction.src == Callee.KERNEL_FUNCTION):
            yield pc, f"the program uses {program.externs.get(pc, 'a function')}, which is the kernel's own"
        elif instruction.code == WIDE_LOAD and instruction.src in (Wide.MAP, Wide.MAP_VALUE):
            table = world.maps.get(instruction.immediate)
            if table is not None and (reason := _why_map_is_barred(program, pc, table, unlike)):
                yield pc, reason


def _why_map_is_barred(program: Program, pc: int, table: Map, unlike: Mapping[int, str]) -> str:
    if table.descriptor in unlike:
        return f"the program uses map {table.name}, and {unlike[table.descriptor]}"
    if table.name == KCONFIG:
        return "the program reads the kernel's configuration"
    if is_device_map(table) and len(table) and _next_helper(program, pc) != "redirect_map":
        return f"the program may look into {table.name}, whose devices are not in the private namespace"
    return ""


def _helper_at(program: Program, pc: int) -> str:
    instruction = program.instructions[pc]
    return helper_name(instruction.immediate) if instruction.calls_helper else ""


def _next_helper(program: Program, pc: int) -> str:
    """The one that is called next, if nothing jumps before that."""
    while pc < len(program.instructions):
        instruction = program.instructions[pc]
        if instruction.code == CALL or instruction.successors(pc) != (pc + instruction.slots,):
            return _helper_at(program, pc)
        pc += instruction.slots
    return ""
