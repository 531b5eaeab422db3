"""Code for one program on one packet: the Backend of `semantics` that writes LLVM, a block for each instruction."""

import functools

from bpfdbg.classic.engine import semantics
from bpfdbg.classic.engine.faults import FaultCause
from bpfdbg.classic.engine.interpreter import REGISTERS
from bpfdbg.classic.isa import opcodes
from bpfdbg.classic.isa.dialects import STEP_LIMIT
from bpfdbg.classic.isa.extensions import LINK_BASE, NETWORK_BASE, Extension
from bpfdbg.classic.native import ClassicEmitter
from bpfdbg.machine.algebra import Truth, Value
from bpfdbg.machine.environment import assumed_value
from bpfdbg.machine.native.builder import BIT, LONG, WORD
from bpfdbg.machine.native.chance import random_word
from bpfdbg.machine.native.links import is_told
from bpfdbg.machine.native.packet_run import PacketRun

_MAX_LOOPS = 64
"""Backward jumps per packet, after which the interpreter takes it. So no call runs for long, let alone for ever."""
_MOST_ALTERNATIVES = 4
"""LLVM finds a better way through a longer run of them."""
_HEADER_FIELDS = {"proto": "protocol", "type": "packet_type", "hatype": "hardware", "ifidx": "interface"}


class ProgramCode:
    def __init__(self, program: ClassicEmitter, run: PacketRun) -> None:
        self.algebra = run.b
        self.dialect = program.dialect
        self.overrides = dict(program.overrides)
        self._program = program
        self._run = run
        self._pc = 0
        self._blocks = [run.b.new_block(f"l{pc}") for pc in range(program.size)]
        self._loops_left = run.b.variable(LONG(min(_MAX_LOOPS, STEP_LIMIT // program.size - 1)))

    def emit(self) -> None:
        b = self.algebra
        for register in REGISTERS:
            self._run.declare(register, WORD(0))
        b.branch(self._blocks[0])
        for pc, instruction in enumerate(self._program.instructions):
            self._pc = pc
            b.position_at_end(self._blocks[pc])
            self._run.enter(pc)
            alternatives = self._alternatives(pc)
            if 1 < len(alternatives) <= _MOST_ALTERNATIVES and not self._run.is_observed:
                self._branch_on_any(alternatives)
            else:
                semantics.execute(instruction, pc, self)

    # One branch for several

    def _alternatives(self, pc: int) -> list[int]:
        """The run of `jeq #k` from here in which each fails into the next, and all jump to one place."""
        instructions = self._program.instructions
        targets = instructions[pc].successors(pc)
        found: list[int] = []
        while len(found) <= _MOST_ALTERNATIVES and instructions[pc].code == opcodes.JEQ_K:
            if_true, if_false = instructions[pc].successors(pc)
            if if_true != targets[0]:
                break
            found.append(pc)
            pc = if_false
        return found

    def _branch_on_any(self, alternatives: list[int]) -> None:
        """In `tcp or udp` the processor cannot foresee which it is, only that it is one of them.

        The least difference is tested, since LLVM would turn several comparisons back into a branch each.
        """
        b = self.algebra
        instructions = self._program.instructions
        differences = [b.xor(self.get("A"), WORD(instructions[pc].k)) for pc in alternatives]
        least = functools.reduce(b.smaller, differences)
        last = alternatives[-1]
        self.branch(b.test(least, "==", 0), *instructions[last].successors(last))

    # Reading and writing

    def get(self, register: str) -> Value:
        return self._run.get(register)

    def set(self, register: str, value: Value) -> None:
        self._run.set(register, value)

    def largest_x(self) -> int:
        return opcodes.WORD  # LLVM drops a check that cannot fail

    def length(self) -> Value:
        return self.algebra.resized(self._run.seen.length, 32)

    def load(self, offset: Value | int, size: int, largest: int) -> Value:
        b = self.algebra
        run = self._run
        start = LONG(offset) if isinstance(offset, int) else b.resized(offset, 64)
        k = self._program.instructions[self._pc].k
        if self.dialect.extensions and k >= LINK_BASE:
            return self._load_from_header(start, size, k)
        outside = b.new_block()
        with b.goto_block(outside):
            if self.dialect.extensions:
                run.hand_over_if(b.test(start, ">=", 1 << 31))
            run.fault(self._pc, cut=b.test(b.plus(start, size), "<=", run.seen.length))
        return b.resized(run.load(start, size, outside), 32)

    def _load_from_header(self, offset: Value, size: int, k: int) -> Value:
        """As `loads.locate`. The packet is handed over if X leads away from the header that k names."""
        b = self.algebra
        run = self._run
        seen = run.seen
        if k >= NETWORK_BASE:
            run.hand_over_if(b.test(offset, "<", NETWORK_BASE))
            header = run.header()
            self.require(BIT(header is not None), otherwise=FaultCause.NO_HEADER)
            network = header.network(b) if header else LONG(0)
            start = b.add(b.sub(network, seen.shift), b.plus(offset, -NETWORK_BASE))
        else:
            distance = b.plus(offset, -LINK_BASE)
            run.hand_over_if(b.test(distance, ">=", NETWORK_BASE - LINK_BASE))
            self.require(b.negated(seen.is_raw), otherwise=FaultCause.NO_HEADER)
            start = b.sub(distance, seen.depth(b))
        outside = b.new_block()
        with b.goto_block(outside):
            run.fault(self._pc, cut=b.test(b.plus(start, size), "<=", seen.length, signed=True))
        return b.resized(run.load_anywhere(start, size, outside), 32)

    def random(self) -> Value:
        return random_word(self.algebra, self._program.seed, self._run.number, LONG(self._pc))

    def extension(self, extension: Extension) -> Value:
        b = self.algebra
        seen = self._run.seen
        match extension.name:
            case "vlan_avail":
                return b.resized(b.test(seen.tpid, "!=", 0), 32)
            case "vlan_tci":
                return b.resized(seen.tci, 32)
            case "vlan_tpid":
                return b.resized(seen.tpid, 32)
        assumed = WORD(assumed_value(extension.name, self._program.link))
        header = self._run.header() if extension.name in _HEADER_FIELDS else None
        if header is None:
            self._run.guess(extension.name)
            return assumed
        field = getattr(header, _HEADER_FIELDS[extension.name])
        told = is_told(b, field)
        self._run.guess(extension.name, unless=told)
        return b.select(told, b.resized(field, 32), assumed)

    # Going on

    def require(self, truth: Truth, otherwise: FaultCause) -> None:
        with self.algebra.if_then(self.algebra.negated(truth), likely=False):
            self._run.fault(self._pc)

    def undefined(self) -> None:
        self.algebra.branch(self._run.hands_over)

    def go_to(self, target: int) -> None:
        b = self.algebra
        if target <= self._pc:
            self._run.hand_over_if(b.test(b.load(self._loops_left), "==", 0))
            b.increase(self._loops_left, LONG(-1))
        self._run.leave(self._pc, self._blocks[target])

    def branch(self, truth: Truth, if_true: int, if_false: int) -> None:
        with self.algebra.if_then(truth):
            self._run.leave(self._pc, self._blocks[if_true], special=True)
        self._run.leave(self._pc, self._blocks[if_false])

    def finish(self, result: Value) -> None:
        self._run.finish(self._pc, result)
