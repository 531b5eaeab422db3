"""What each instruction does to what is known on a way."""

from collections.abc import Iterator

from bpfdbg.ebpf.engine.effects import Area
from bpfdbg.ebpf.engine.fields import LAYOUTS, Holds
from bpfdbg.ebpf.engine.run import NETWORK_BASE
from bpfdbg.ebpf.explaining import cells
from bpfdbg.ebpf.explaining.cells import NamedBytes
from bpfdbg.ebpf.explaining.origins import Root
from bpfdbg.ebpf.explaining.static import formulas, helpers
from bpfdbg.ebpf.explaining.static.formulas import Address, Formula, InputBit, Known
from bpfdbg.ebpf.explaining.static.headers import SKB_PROTOCOL
from bpfdbg.ebpf.explaining.static.ways import EbpfWay, fixed_offset
from bpfdbg.ebpf.instructions import FRAME_POINTER, MAX_FRAMES, Callee, Kind, Op, Wide, wide_number
from bpfdbg.ebpf.integers import to_signed
from bpfdbg.ebpf.program import Program
from bpfdbg.ebpf.verifier import comparisons, numbers
from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.ebpf.verifier.tnums import Tnum

_POINTERS = {Holds.PACKET: Area.PACKET, Holds.PACKET_END: Area.PACKET_END, Holds.META: Area.META}


def operand(way: EbpfWay, step: WalkStep) -> Known:
    return way.registers[step.src] if step.op.from_register else formulas.constant(step.immediate)


def compared(way: EbpfWay, step: WalkStep) -> tuple[Known, Known]:
    size = step.op.bits // 8
    return formulas.truncated(way.registers[step.dst], size), formulas.truncated(operand(way, step), size)


def accessed(way: EbpfWay, step: WalkStep) -> Known:
    """The address that a load or a store of any kind uses."""
    if step.op.kind is Kind.PACKET_LOAD:
        return Address(Area.PACKET, _legacy_offset(way, step))
    base = way.registers[step.src if step.op.kind is Kind.LOAD else step.dst]
    return formulas.added(base, formulas.constant(step.offset))


def _legacy_offset(way: EbpfWay, step: WalkStep) -> Formula | None:
    index = way.registers[step.src] if step.op.from_register else Formula(0)
    if not isinstance(index, Formula):
        return None
    start = to_signed(index.constant + step.immediate, 32)
    network = way.headers.outset.network if way.headers else None
    if start < 0 and network is not None and NETWORK_BASE <= start < NETWORK_BASE // 2:
        start += network - NETWORK_BASE
    return Formula(start, index.bits) if start >= 0 else None


class InstructionRules:
    def __init__(self, program: Program, context_type: str) -> None:
        """`context_type` is the program type whose context it gets; any other word leaves that unnamed."""
        self.program = program
        self._context_type = context_type
        self._roots: dict[tuple[str, int], Root] = {}

    def cell(self, address: Address, size: int) -> NamedBytes | None:
        """In the context, a map's value or the globals."""
        offset = fixed_offset(address)
        if offset is None:
            return None
        if address.area is Area.CONTEXT:
            layout = LAYOUTS.get(self._context_type)
            return cells.in_context(self._context_type, offset, size) if layout and layout.member_at(offset) else None
        spec = address.map_in(self.program)
        if address.area is not Area.VALUE or spec is None or not 0 <= offset <= spec.value_size - size:
            return None
        if spec.contents is not None:
            return cells.in_globals(self.program, spec, offset, size)
        return cells.in_value(spec, "...", offset, size)

    def advance(self, way: EbpfWay, step: WalkStep) -> list[EbpfWay]:
        """The ways on from that instruction. It uses up the one that it is given."""
        way.pc = step.following
        if step.flaw:
            return _past_the_unknown(way, step)
        op = step.op
        registers = way.registers
        match op.kind:
            case Kind.COMPUTE:
                registers[step.dst] = formulas.computed(op, registers[step.dst], operand(way, step))
            case Kind.SWAP:
                convert = formulas.truncated if op.operator == "le" else formulas.swapped
                registers[step.dst] = convert(registers[step.dst], op.size)
            case Kind.WIDE_LOAD:
                registers[step.dst] = self.wide_value(step)
            case Kind.LOAD:
                registers[step.dst] = None if op.signed else self._read(way, accessed(way, step), op.size)
            case Kind.PACKET_LOAD:
                loaded = self._read(way, accessed(way, step), op.size)
                helpers.finish_call(way, formulas.swapped(loaded, op.size))
            case Kind.STORE:
                way.write(accessed(way, step), op.size, operand(way, step))
            case Kind.ATOMIC:
                way.forget(accessed(way, step), op.size)
                if op.fetches:
                    registers[0 if op.operator == "cmpxchg" else step.src] = None
            case Kind.JUMP:
                way.pc = step.target
            case Kind.BRANCH | Kind.MAY_JUMP:
                return list(_branch(way, step))
            case Kind.CALL:
                return self._call(way, step)
            case Kind.EXIT:
                return self._exit(way)
        return [way]

    def wide_value(self, step: WalkStep) -> Known:
        first, second = self.program.instructions[step.pc : step.following]
        descriptor = first.descriptor(list(self.program.maps))
        match step.src:
            case Wide.NUMBER:
                return Formula(wide_number(first, second))
            case Wide.MAP | Wide.MAP_BY_INDEX:
                return Address(Area.MAP, owner=descriptor)
            case Wide.MAP_VALUE | Wide.MAP_VALUE_BY_INDEX:
                return Address(Area.VALUE, formulas.constant(second.immediate), descriptor)
            case Wide.FUNCTION:
                return Address(Area.FUNCTION, Formula(step.target))
        return None

    def _read(self, way: EbpfWay, address: Known, size: int) -> Known:
        if not isinstance(address, Address):
            return None
        if address.area is Area.PACKET:
            return way.read_packet(address.offset, size)
        if address.area is Area.STACK:
            return way.read_stack(address, size)
        cell = self.cell(address, size)
        if cell is None:
            return None
        if address.area is Area.CONTEXT:
            member = LAYOUTS[self._context_type].member_at(fixed_offset(address) or 0)
            if member and member.holds in _POINTERS:
                is_whole = member.offset == fixed_offset(address) and member.size == size
                return Address(_POINTERS[member.holds]) if is_whole else None
        if cell.is_ethertype:
            return formulas.swapped(self._number(cell, 2), 2)
        return self._number(cell, size)

    def _number(self, cell: NamedBytes, size: int) -> Formula:
        """One name has one root, so that ways which read it can be merged."""
        return formulas.whole(self._roots.setdefault((cell.name, size), Root(cell.name, size, show=cell.show)))

    def _call(self, way: EbpfWay, step: WalkStep) -> list[EbpfWay]:
        if step.src == Callee.FUNCTION:
            return _into_function(way, step, step.target, way.registers[1:6])
        ways = [way]
        if step.calls_back:
            callback = way.registers[2]
            start = fixed_offset(callback) if isinstance(callback, Address) and callback.area is Area.FUNCTION else None
            if start is None:
                raise helpers.UnfollowedError(f"it is not known which function instruction {step.pc} calls")
            ways += _into_function(way.copy(), step, start, helpers.callback_arguments(way, step))
        helpers.call(self.program, way, step)
        return ways

    def _exit(self, way: EbpfWay) -> list[EbpfWay]:
        """A callback goes back to before its helper's call, which may call it again."""
        if not way.calls:
            return []
        result = way.registers[0]
        way.leave()
        if self.program.instructions[way.pc].src == Callee.FUNCTION:
            helpers.finish_call(way, result)
            way.pc += 1
        return [way]


def _past_the_unknown(way: EbpfWay, step: WalkStep) -> list[EbpfWay]:
    """An instruction that is malformed, or newer than the table, may do anything."""
    if step.op.kind not in (Kind.COMPUTE, Kind.SWAP, Kind.ATOMIC, Kind.STORE):
        raise helpers.UnfollowedError(f"instruction {step.pc} is malformed")
    way.registers[:FRAME_POINTER] = [None] * FRAME_POINTER
    way.forget(None, None)
    return [way]


def _into_function(way: EbpfWay, call: WalkStep, start: int, arguments: list[Known]) -> list[EbpfWay]:
    if len(way.frames) == MAX_FRAMES:
        return []
    way.calls += (call.pc,)
    way.enter(start, arguments)
    return [way]


def _branch(way: EbpfWay, step: WalkStep) -> Iterator[EbpfWay]:
    """Only the sides that earlier tests leave open."""
    op = step.op
    left, right = compared(way, step) if op.kind is Kind.BRANCH else (None, None)
    outcome = _outcome(way, op, left, right)
    sides = [True, False] if outcome is None else [outcome]
    for holds in sides:
        onward = way if holds == sides[-1] else way.copy()
        onward.pc = step.target if holds else step.following
        if outcome is None and op.operator == ("==" if holds else "!="):
            _settle(onward, left, right)
            _settle(onward, right, left)
        if outcome is None and op.operator == "&" and not holds and isinstance(left, Formula):
            _settle(onward, formulas.masked(left, formulas.exact(right) or 0), Formula(0))
        yield onward


def _outcome(way: EbpfWay, op: Op, left: Known, right: Known) -> bool | None:
    sides = []
    for value in (left, right):
        if not isinstance(value, Formula) or value.has_carries:
            return None
        known = sum(way.tested.get(bit, 0) << held for held, bit in value.bits)
        unknown = sum(1 << held for held, bit in value.bits if bit not in way.tested)
        sides.append(numbers.with_bits(Tnum(value.constant | known, unknown)))
    return comparisons.outcome(op.operator, op.signed, numbers.WIDTHS[op.bits], *sides)


def _settle(way: EbpfWay, number: Known, equal: Known) -> None:
    value = formulas.exact(equal)
    if value is not None and isinstance(number, Formula) and not number.has_carries:
        way.settle({bit: value >> held & 1 for held, bit in number.bits if _never_changes(bit)})


def _never_changes(bit: InputBit) -> bool:
    return not isinstance(bit.source, Root) or bit.source.name == SKB_PROTOCOL
