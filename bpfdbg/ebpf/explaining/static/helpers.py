"""What a call of a helper does to what is known on a way. Most of it is read from the helper's row."""

from bpfdbg.ebpf.engine.effects import Area
from bpfdbg.ebpf.explaining.static import formulas
from bpfdbg.ebpf.explaining.static.formulas import Address, Formula, Known
from bpfdbg.ebpf.explaining.static.ways import EbpfWay
from bpfdbg.ebpf.helpers.rows import Gives, Helper, Takes, row_called_by
from bpfdbg.ebpf.helpers.skb import FROM_NETWORK_HEADER
from bpfdbg.ebpf.instructions import STACK_SIZE, Instruction
from bpfdbg.ebpf.program import Program
from bpfdbg.ebpf.verifier.steps import WalkStep

_LOADS = ("skb_load_bytes", "xdp_load_bytes", "skb_load_bytes_relative")
_STORES = ("skb_store_bytes", "xdp_store_bytes")
_CHECKSUMS = ("l3_csum_replace", "l4_csum_replace")
_AT_THE_EDGES = ("skb_change_tail", "xdp_adjust_tail", "xdp_adjust_meta")
_KEEP_THE_HEADERS = (*_STORES, *_CHECKSUMS, *_AT_THE_EDGES, "skb_pull_data", "clone_redirect", "tail_call")
"""Of the helpers that move the packet, those that leave every header at its offset."""


class UnfollowedError(Exception):
    """Some ways cannot be followed, so nothing is known to hold on all. It never leaves this package."""


def shifts_headers(instruction: Instruction) -> bool:
    row = row_called_by(instruction)
    return row is not None and row.moves_packet and row.name not in _KEEP_THE_HEADERS


def argument(way: EbpfWay, row: Helper, takes: Takes) -> Address | None:
    """The first that is of that kind, if it is known to be an address."""
    given = (way.registers[number] for number, each in enumerate(row.arguments, 1) if each.takes is takes)
    value = next(given, None)
    return value if isinstance(value, Address) else None


def map_argument(way: EbpfWay, row: Helper) -> Address | None:
    table = argument(way, row, Takes.MAP)
    return table if table and table.area is Area.MAP else None


def packet_part(way: EbpfWay, row: Helper) -> tuple[Address, int | None] | None:
    """The address and size of the packet bytes that the helper copies or mends; None for any other helper."""
    if row.name not in (*_LOADS, *_STORES, *_CHECKSUMS):
        return None
    offset = formulas.truncated(way.registers[2], 4)
    if row.name == "skb_load_bytes_relative":
        offset = formulas.added(offset, _header_start(way))
    size = 2 if row.name in _CHECKSUMS else formulas.exact(way.registers[4])
    return Address(Area.PACKET, offset if isinstance(offset, Formula) else None), size


def _header_start(way: EbpfWay) -> Formula | None:
    if way.headers is None:
        return None
    outset = way.headers.outset
    header = formulas.exact(way.registers[5])
    if header == FROM_NETWORK_HEADER and outset.network is not None:
        return Formula(outset.network)
    return Formula(0) if header == 0 and not outset.head else None


def callback_arguments(way: EbpfWay, step: WalkStep) -> list[Known]:
    """Those of `loop`, or else of `for_each_map_elem`."""
    table, _, state = way.registers[1:4]
    if step.helper_name == "loop":
        return [None, state]
    owner = table.owner if isinstance(table, Address) and table.area is Area.MAP else None
    return [table, Address(Area.KEY), Address(Area.VALUE, owner=owner), state]


def call(program: Program, way: EbpfWay, step: WalkStep) -> None:
    row = step.helper
    if row is None:
        for value in way.registers[1:6]:
            if isinstance(value, Address):
                way.forget(value, None)
        finish_call(way, None)
        return
    _forget_what_it_writes(way, row)
    if part := packet_part(way, row):
        if row.name in _LOADS:
            _copy(way, *part)
        else:
            way.forget(*part)
    if shifts_headers(program.instructions[step.pc]):
        way.lose_headers()
    finish_call(way, _result(program, way, row))


def finish_call(way: EbpfWay, result: Known) -> None:
    way.registers[:6] = [result, None, None, None, None, None]


def _forget_what_it_writes(way: EbpfWay, row: Helper) -> None:
    for number, each in enumerate(row.arguments, 1):
        target = way.registers[number]
        if each.takes is Takes.VALUE_ROOM:
            way.forget(target, None)
        elif each.takes is Takes.WRITABLE and formulas.exact(target) != 0:
            way.forget(target, each.size or formulas.exact(way.registers[number + 1]))


def _copy(way: EbpfWay, source: Address, size: int | None) -> None:
    for index in range(min(size or 0, STACK_SIZE)):
        step = Formula(index)
        byte = way.read_packet(formulas.added(source.offset, step), 1)
        way.write(formulas.added(way.registers[3], step), 1, byte)


def _result(program: Program, way: EbpfWay, row: Helper) -> Known:
    if row.gives is Gives.RESERVATION_OR_NULL:
        return Address(Area.RESERVATION)
    if row.gives is not Gives.VALUE_OR_NULL:
        return None
    table = map_argument(way, row)
    spec = table and table.map_in(program)
    if table is None or spec is None or spec.type.endswith("_of_maps"):
        return Address(Area.VALUE)
    return Address(Area.VALUE, owner=table.owner)
