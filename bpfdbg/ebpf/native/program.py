"""Code for one program on one packet: a block for each instruction that can be reached."""

from collections.abc import Callable

from bpfdbg.ebpf.engine.fields import SK_BUFF
from bpfdbg.ebpf.engine.interpreter import MEMORY
from bpfdbg.ebpf.engine.memory import FUNCTION_ADDRESSES, map_address
from bpfdbg.ebpf.engine.regions import CONTEXT_ADDRESS, FIRST_STACK
from bpfdbg.ebpf.engine.translator import flaw_at
from bpfdbg.ebpf.helpers import HELPERS
from bpfdbg.ebpf.helpers.rows import Gives, Helper
from bpfdbg.ebpf.instructions import (
    ARGUMENTS,
    EXIT,
    FRAME_POINTER,
    STACK_SIZE,
    Callee,
    Instruction,
    Kind,
    Op,
    Wide,
    wide_number,
)
from bpfdbg.ebpf.maps.kinds import Structure
from bpfdbg.ebpf.native import arithmetic, calling, context, entries, memory, packets
from bpfdbg.ebpf.native.coder import Coder, Long
from bpfdbg.ebpf.native.current_packet import CurrentPacket
from bpfdbg.ebpf.native.emitter import EbpfEmitter
from bpfdbg.ebpf.native.flow import CompiledFlow
from bpfdbg.ebpf.native.origins import MapOrigins
from bpfdbg.ebpf.native.registers import CompiledRegisters
from bpfdbg.ebpf.native.terms import CompiledTerms
from bpfdbg.machine.native.packet_run import PacketRun

_COUNTED_FROM_0 = ("depth", "draws", "tail_calls", "lock", "value_count", "write_count", "ring_use", "reservations")


class EbpfProgramCode:
    def __init__(self, program: EbpfEmitter, run: PacketRun) -> None:
        self._program = program
        self._run = run
        self._c = Coder(run.b, run.lent, run.hands_over, program, run.stops)
        self._r = CompiledRegisters(self._c, run)
        self._flow = CompiledFlow(self._c, run, self._r)
        self._origins = MapOrigins(program)
        self._terms = CompiledTerms(self._c, self._r)

    def emit(self) -> None:
        self._begin()
        for pc in self._flow.instructions():
            instruction = self._program.instructions[pc]
            self._terms.spots = [(pc, level) for level in self._run.stops.levels_at(pc)]
            self._run.enter(pc)
            if instruction.op is None or flaw_at(self._program.instructions, pc):
                self._c.refuse()
            else:
                self._execute(pc, instruction, instruction.op)
            if not self._c.b.block.is_terminated:
                self._flow.go(pc, pc + instruction.slots)
        # What follows is the verdict, whose breakpoints look at the innermost frame of whichever exit was taken.
        self._terms.spots = [(pc, 0) for pc, each in enumerate(self._program.instructions) if each.code == EXIT]

    def _begin(self) -> None:
        c = self._c
        run = self._run
        space = c.space
        fuel = space.fuel
        c.refuse_if(fuel.is_negative)
        context.take_packet(c, run)
        for name in _COUNTED_FROM_0:
            setattr(space, name, 0)
        space.number = Long(c.b, run.number)
        if self._reads_clock():
            space.time = Long(c.b, run.time())

        def take_back() -> None:
            memory.take_back(c)
            space.fuel = fuel  # a second run, which takes back the path counts, must get as far as the first

        run.before_handing_over(take_back)
        c.refusal = run.hands_over
        run.readable = run.output = CurrentPacket(c, run.seen)
        run.read_term = self._terms.read
        self._flow.clear_stack()
        self._r.start_as(FRAME_POINTER, FIRST_STACK)
        if self._program.type == MEMORY:
            self._r.start_as(1, space.start)
            self._r.start_as(2, space.length)
        else:
            self._r.start_as(1, CONTEXT_ADDRESS)

    def _reads_clock(self) -> bool:
        called = {each.immediate for each in self._program.instructions if each.calls_helper}
        return any(HELPERS[number].name in calling.CLOCKS for number in called if number in HELPERS)

    def _execute(self, pc: int, instruction: Instruction, op: Op) -> None:
        """Unless this ends the block, the next instruction follows."""
        c = self._c
        r = self._r
        match op.kind:
            case Kind.COMPUTE:
                self._compute(instruction, op)
            case Kind.SWAP:
                swapped = arithmetic.swapped(c.b, op, r[instruction.dst].value)
                r.set(instruction.dst, Long(c.b, swapped), r.is_unset(instruction.dst))
            case Kind.WIDE_LOAD:
                self._wide_load(pc, instruction)
            case Kind.LOAD:
                value = c.read(self._to_load(instruction.src, instruction.offset, op.size), op.size)
                r.set(instruction.dst, value.narrowed(8 * op.size, signed=True) if op.signed else value)
            case Kind.STORE:
                host = self._to_store(instruction.dst, instruction.offset, op.size)
                c.write(host, self._operand(instruction, op), op.size)
            case Kind.ATOMIC:
                self._atomic(instruction, op)
            case Kind.PACKET_LOAD:
                self._legacy_load(pc, instruction, op)
            case Kind.JUMP:
                self._flow.go(pc, instruction.target(pc))
            case Kind.BRANCH:
                truth = arithmetic.holds(c.b, op, r[instruction.dst].value, self._operand(instruction, op).value)
                with c.b.if_then(truth):
                    self._flow.go(pc, instruction.target(pc), taken=True)
            case Kind.MAY_JUMP:
                pass  # a packet is refused long before that many turns
            case Kind.CALL:
                self._call(pc, instruction)
            case Kind.EXIT:
                self._flow.exit(pc)

    def _operand(self, instruction: Instruction, op: Op) -> Long:
        return self._r[instruction.src] if op.from_register else self._c.long(instruction.immediate)

    def _compute(self, instruction: Instruction, op: Op) -> None:
        r = self._r
        b = self._c.b
        result = arithmetic.computed(b, op, r[instruction.dst].value, self._operand(instruction, op).value)
        unset: Long | int = 0
        if op.operator == "=" and op.from_register and op.bits == 64:
            unset = r.is_unset(instruction.src)
        elif op.operator == "%":
            unset = r.is_unset(instruction.dst)
        r.set(instruction.dst, Long(b, result), unset)

    # Memory

    def _on_stack(self, base: int, offset: int, size: int) -> Long | None:
        is_inside = base == FRAME_POINTER and -STACK_SIZE <= offset <= -size
        return self._flow.stack_top + offset if is_inside else None

    def _to_load(self, base: int, offset: int, size: int) -> Long:
        c = self._c
        if (host := self._on_stack(base, offset, size)) is not None:
            return host
        return context.to_load(c, self._r[base] + offset, size)

    def _to_store(self, base: int, offset: int, size: int) -> Long:
        if (host := self._on_stack(base, offset, size)) is not None:
            return host
        return context.to_store(self._c, self._r[base] + offset, size)

    def _atomic(self, instruction: Instruction, op: Op) -> None:
        c = self._c
        r = self._r
        host = self._on_stack(instruction.dst, instruction.offset, op.size)
        if host is None:
            host = memory.to_write(c, r[instruction.dst] + instruction.offset, op.size)
        old = c.read(host, op.size)
        if op.operator == "cmpxchg":
            c.write(host, c.pick(old.equals(r[0].narrowed(op.bits)), r[instruction.src], old), op.size)
            r.set(0, old)
            return
        c.write(host, Long(c.b, arithmetic.computed(c.b, op, old.value, r[instruction.src].value)), op.size)
        if op.fetches:
            r.set(instruction.src, old)

    def _legacy_load(self, pc: int, instruction: Instruction, op: Op) -> None:
        c = self._c
        if self._program.layout is not SK_BUFF:
            c.refuse()
            return
        offset = c.long(instruction.immediate)
        if op.from_register:
            offset = (offset + self._r[instruction.src]).narrowed(32, signed=True)
        value = packets.legacy_load(c, op, offset)
        self._r.clobber(ARGUMENTS)
        self._r.set(0, c.pick(value.is_negative, 0, value))
        with c.when(value.is_negative):
            c.refuse_if(c.long(bool(self._run.stops.breakpoints)))  # a condition on the end sees the state before this
            self._flow.exit(pc)

    def _wide_load(self, pc: int, first: Instruction) -> None:
        program = self._program
        c = self._c
        second = program.instructions[pc + 1]
        declared = program.map_named_by(first)
        match first.src:
            case Wide.NUMBER:
                self._r.set(first.dst, wide_number(first, second))
            case Wide.FUNCTION:
                self._r.set(first.dst, FUNCTION_ADDRESSES + first.target(pc))
            case Wide.MAP | Wide.MAP_BY_INDEX if declared:
                self._r.set(first.dst, map_address(declared.descriptor))
            case Wide.MAP_VALUE | Wide.MAP_VALUE_BY_INDEX if declared and declared.type.structure is Structure.ARRAY:
                value = entries.array_value(c, declared, 0)
                self._r.set(first.dst, value + second.immediate)
            case _:
                c.refuse()

    # Calls

    def _call(self, pc: int, instruction: Instruction) -> None:
        if instruction.src == Callee.FUNCTION:
            self._flow.call(pc, instruction.target(pc))
        elif instruction.calls_helper and instruction.immediate in HELPERS:
            self._call_helper(pc, HELPERS[instruction.immediate])
        else:
            self._c.refuse()

    def _call_helper(self, pc: int, row: Helper) -> None:
        c = self._c
        registers = [self._r[each] for each in ARGUMENTS]
        number = calling.map_register(row)
        maps = self._origins.maps_in(number, pc) if number else []
        jumps: dict[str, Callable[..., None]] = {"tail_call": self._flow.tail_call, "loop": self._flow.loop}
        if calling.can_call(c, row, pc):
            result = calling.call_helper(c, row, registers, maps)
            self._r.clobber(ARGUMENTS)
            self._r.set(0, result, unset=int(row.gives is Gives.NOTHING))
        elif row.name in jumps and row.name not in dict(self._program.helpers):
            for declared in calling.each_case(c, row, registers, maps):
                jumps[row.name](pc, *calling.converted(c, row, registers, declared))
        else:
            c.refuse()
