"""Follows the origins of values through a run: in registers, on the stacks, and back into the packet.

It goes forwards, a step at a time. To reach a far step it starts afresh a little before, so the cost does not grow with
the length of the run; what was computed earlier than that is then taken for constants, and goes unnamed.
"""

import errno

from bpfdbg.capture.dissect import dissect
from bpfdbg.ebpf.debugging.attaching import type_at
from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.engine.effects import Access, Area, MapUse, Pointee, Resize
from bpfdbg.ebpf.engine.interpreter import MEMORY
from bpfdbg.ebpf.engine.recording import Step
from bpfdbg.ebpf.explaining import origins
from bpfdbg.ebpf.explaining.changes import resize_list
from bpfdbg.ebpf.explaining.naming import PlaceNames
from bpfdbg.ebpf.explaining.origins import COMPUTED, CONSTANT, WIDTH, Nature, Origin, Root, Term, widened
from bpfdbg.ebpf.instructions import ARGUMENTS, REGISTERS, Instruction, Kind, Op
from bpfdbg.ebpf.integers import to_signed, to_unsigned

REACH = 4096
"""How many steps back a value is followed."""
_LONGEST_NAME = 48
_CONSTANT_BYTE = CONSTANT[:8]
_LARGEST_ERROR = 4095
_COPYING_HELPERS = ("load_bytes", "store_bytes")


def operands(instruction: Instruction, op: Op, now: Step) -> tuple[int, int]:
    """The two numbers that it computes with or compares, at its width."""
    right = now.registers[instruction.src] if op.from_register else instruction.immediate
    return to_unsigned(now.registers[instruction.dst] or 0, op.bits), to_unsigned(right or 0, op.bits)


def status(value: int) -> str:
    """What a helper returned, with the name of an error, which may have 32 bits or 64."""
    code = -to_signed(value, 64 if value >> 32 else 32)
    if not 0 < code <= _LARGEST_ERROR:
        return origins.number(value)
    return f"-{code} ({errno.errorcode[code]})" if code in errno.errorcode else f"-{code}"


class BitProvenance:
    def __init__(self, trace: EbpfTrace) -> None:
        self.trace = trace
        self.names = PlaceNames(trace)
        self._terms: dict[Origin, Term] = {}
        self._restart(0)

    def held(self, register: int, step: int) -> Origin:
        """Just before that step."""
        if step != self._step - 1 or not self._previous:
            self._go_to(step)
            return self._registers[register]
        return self._previous[register]

    def stack(self, step: int) -> dict[int, Origin]:
        """Each byte that has been written of the running function's stack, by its offset from r10."""
        self._go_to(step)
        return self._stacks[-1]

    def key(self, step: int) -> Origin:
        """Eight bits for each byte that a map's helper reads first, which is its key."""
        self._go_to(step)
        for effect in self.trace.recording[step].effects:
            if isinstance(effect, Access):
                return self._read(effect.place, effect.old)
        return ()

    def term(self, origin: Origin) -> Term:
        if origin not in self._terms:
            if len(self._terms) > REACH:
                self._terms.clear()
            self._terms[origin] = origins.term_of(origin)
        return self._terms[origin]

    def pointer(self, register: int, step: int) -> str:
        """Nothing for a number, even one from the packet that happens to look like an address."""
        value = self.trace.recording[step].registers[register]
        if not value or any(root.nature is Nature.PACKET for root in origins.roots(self.held(register, step))):
            return ""
        return self.names.pointer(step, value)

    def _restart(self, step: int) -> None:
        trace = self.trace
        data = trace.recording.packet(step)
        layout = dissect(trace.view.head + data, trace.view.link)
        depth = len(trace.recording[step].callers)
        self._step = step
        self._registers = [CONSTANT] * REGISTERS
        self._previous: list[Origin] = []
        self._saved = [[CONSTANT] * REGISTERS for _ in range(depth)]
        self._stacks: list[dict[int, Origin]] = [{} for _ in range(depth + 1)]
        self._root = Root("packet", nature=Nature.PACKET, dissection=layout, head=len(trace.view.head))
        self._packet: list[int | Origin] = list(range(len(data)))
        """For each byte, where it was at first, or else what was written there."""
        if step == 0 and type_at(trace.attach) == MEMORY:
            self._registers[2] = origins.whole(Root("len", value=trace.view.length))

    def _go_to(self, step: int) -> None:
        if not self._step <= step <= self._step + REACH:
            self._restart(max(step - REACH, 0))
        recording = self.trace.recording
        while self._step < step:
            self._previous = self._registers.copy()
            self._follow(recording[self._step], recording[self._step + 1])
            self._step += 1

    def _follow(self, now: Step, after: Step) -> None:
        instruction = self.trace.program.instructions[now.pc]
        op = instruction.op
        assert op, "an undefined instruction is the last step"
        registers = self._registers
        accesses = [effect for effect in now.effects if isinstance(effect, Access)]
        match op.kind:
            case Kind.COMPUTE:
                result = after.registers[instruction.dst] or 0
                registers[instruction.dst] = self._computed(instruction, op, now, result)
            case Kind.SWAP if op.operator == "le":
                registers[instruction.dst] = widened(registers[instruction.dst][: 8 * op.size])
            case Kind.SWAP:
                registers[instruction.dst] = origins.swapped(registers[instruction.dst], op.size)
            case Kind.WIDE_LOAD:
                registers[instruction.dst] = CONSTANT
            case Kind.LOAD:
                registers[instruction.dst] = widened(self._read(accesses[0].place, accesses[0].old))
            case Kind.STORE:
                self._store(instruction, op, accesses[0], now)
            case Kind.ATOMIC:
                self._atomic(instruction, op, accesses)
            case Kind.PACKET_LOAD:
                self._finish_call(CONSTANT)
                for access in accesses:
                    registers[0] = origins.swapped(widened(self._read(access.place, access.old)), op.size)
            case Kind.CALL:
                self._call(now, after)
        self._change_frames(op, now, after)

    # Arithmetic

    def _computed(self, instruction: Instruction, op: Op, now: Step, result: int) -> Origin:
        left = widened(self._registers[instruction.dst][: op.bits])
        right = widened(self._registers[instruction.src][: op.bits]) if op.from_register else CONSTANT
        if op.operator == "=":
            return widened(right[: 8 * op.size or WIDTH])
        if left == CONSTANT and right == CONSTANT:
            return CONSTANT
        one, other = operands(instruction, op, now)
        moved = _moved_bits(op, left, one, right, other)
        if moved is not None:
            return widened(moved[: op.bits])
        name = _expression(op, self._operand(left, one, op), self._operand(right, other, op))
        return origins.whole(Root(name, op.bits // 8, result))

    def _operand(self, origin: Origin, value: int, op: Op) -> str:
        if origin != CONSTANT:
            return origins.bracketed(self.term(origin).expression(value))
        signed = to_signed(value, op.bits)
        return str(signed) if op.operator == "+" and signed < 0 else origins.number(value)

    # Memory

    def _read(self, place: Pointee, content: bytes) -> Origin:
        """Eight bits for each byte."""
        size = len(content)
        if place.area in (Area.STACK, Area.PACKET):
            bits: list[origins.Bit] = []
            for offset in range(place.offset, place.offset + size):
                bits += self._byte(place, offset)
            return tuple(bits)
        if size > WIDTH // 8:
            return _CONSTANT_BYTE * size
        cell = self.names.cell(place, size)
        if cell.is_ethertype:
            root = Root(cell.name, 2, int.from_bytes(content[:2]), cell.show)
            return origins.swapped(origins.whole(root), 2)[: 8 * size]
        return origins.whole(Root(cell.name, size, int.from_bytes(content, "little"), cell.show))[: 8 * size]

    def _byte(self, place: Pointee, offset: int) -> Origin:
        if place.area is Area.STACK:
            return self._stacks[place.frame].get(offset, _CONSTANT_BYTE)
        known = self._packet[offset] if 0 <= offset < len(self._packet) else offset
        return origins.packet_byte(self._root, known) if isinstance(known, int) else known

    def _write(self, access: Access, bits: Origin) -> None:
        place = access.place
        for index in range(access.size):
            byte = bits[8 * index : 8 * index + 8]
            if place.area is Area.STACK:
                self._stacks[place.frame][place.offset + index] = byte
            elif place.area is Area.PACKET and 0 <= place.offset + index < len(self._packet):
                self._packet[place.offset + index] = byte

    def _store(self, instruction: Instruction, op: Op, access: Access, now: Step) -> None:
        origin = self._registers[instruction.src] if op.from_register else CONSTANT
        self._write(access, origin)
        is_computed = any(root.nature is Nature.NUMBER and " " in root.name for root in origins.roots(origin))
        if access.place.area is not Area.VALUE or not access.new or not is_computed:
            return
        # After `count += 1`, the compiler tests its register where the source tests `count`.
        if now.registers[instruction.src] == int.from_bytes(access.new, "little"):
            self._registers[instruction.src] = widened(self._read(access.place, access.new))

    def _atomic(self, instruction: Instruction, op: Op, accesses: list[Access]) -> None:
        old = widened(self._read(accesses[0].place, accesses[0].old))
        self._write(accesses[-1], origins.whole(Root(COMPUTED)))
        if op.fetches:
            self._registers[0 if op.operator == "cmpxchg" else instruction.src] = old

    # Calls

    def _call(self, now: Step, after: Step) -> None:
        name = now.call.name if now.call else "the call"
        copied: Origin = ()
        for effect in now.effects:
            if isinstance(effect, Resize):
                resize_list(self._packet, effect, _CONSTANT_BYTE)
            elif isinstance(effect, Access) and effect.new is None:
                if any(each in name for each in _COPYING_HELPERS):
                    copied = self._read(effect.place, effect.old)
            elif isinstance(effect, Access):
                is_copy = len(copied) == 8 * effect.size
                self._write(effect, copied if is_copy else _made_by(name, effect))
        if len(after.callers) == len(now.callers):
            self._finish_call(self._returned(name, now, after))

    def _finish_call(self, result: Origin) -> None:
        self._registers[0] = result
        for register in ARGUMENTS:
            self._registers[register] = CONSTANT

    def _returned(self, name: str, now: Step, after: Step) -> Origin:
        value = after.registers[0]
        if value is None:
            return CONSTANT
        for effect in now.effects:
            if isinstance(effect, MapUse) and effect.action == "lookup":
                root = Root(f"{effect.map} entry", 8, value, nature=Nature.ENTRY, step=self._step, map=effect.map)
                return origins.whole(root)
        return origins.whole(Root(f"{name}()", 8, value, status, Nature.STATUS, self._step))

    def _change_frames(self, op: Op, now: Step, after: Step) -> None:
        registers = self._registers
        growth = len(after.callers) - len(now.callers)
        is_tail_call = now.tail_call is not None and now.tail_call.succeeded
        if growth > 0:
            self._saved.append(registers.copy())
            self._stacks.append({})
            passed_on = () if now.call else ARGUMENTS  # a callback's arguments are its helper's own
            registers[:] = [held if number in passed_on else CONSTANT for number, held in enumerate(registers)]
        elif growth < 0:
            self._stacks.pop()
            caller = self.trace.program.instructions[now.callers[-1].pc]
            result = registers[0]
            if caller.calls_helper:
                result = origins.whole(Root("the loop's count", 8, after.registers[0] or 0))
            registers[:] = self._saved.pop()
            self._finish_call(result)
        elif is_tail_call or op.kind is Kind.EXIT:  # the exit of a callback that is called again
            self._stacks[-1] = {}
            registers[:] = [CONSTANT] * REGISTERS


def _expression(op: Op, left: str, right: str) -> str:
    name = f"-{left}" if op.operator == "neg" else f"{left} {op.operator} {right}".replace("+ -", "- ")
    return name if len(name) <= _LONGEST_NAME and COMPUTED not in name else COMPUTED


def _made_by(helper: str, access: Access) -> Origin:
    """Every word that a helper wrote is a number of its own."""
    bits: list[origins.Bit] = []
    content = access.new or b""
    for start in range(0, len(content), 4):
        word = content[start : start + 4]
        name = f"{helper}'s output" + (f"[{start}:{len(word)}]" if len(content) > 4 else "")
        bits += origins.whole(Root(name, len(word), int.from_bytes(word, "little")))[: 8 * len(word)]
    return tuple(bits)


def _moved_bits(op: Op, left: Origin, one: int, right: Origin, other: int) -> Origin | None:
    """The result, if each of its bits is a constant or a copy of an operand's."""
    if op.operator == "&" and CONSTANT in (left, right):
        return origins.masked(left, other) if right == CONSTANT else origins.masked(right, one)
    if op.operator in ("<<", ">>") and right == CONSTANT:
        count = other % op.bits
        return CONSTANT[:count] + left if op.operator == "<<" else left[count:]
    if op.operator not in ("|", "+", "^"):
        return None
    has_constant = (left == CONSTANT and one != 0) or (right == CONSTANT and other != 0)
    if op.operator != "|" and has_constant:
        return None
    overlaps = (origins.varying(left) | one) & (origins.varying(right) | other)
    if overlaps or len({*origins.roots(left), *origins.roots(right)}) > 1:
        return None
    return tuple(mine or theirs for mine, theirs in zip(left, right, strict=True))
