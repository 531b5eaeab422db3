"""Going from one instruction to another in compiled code: jumps, calls, returns, tail calls and bpf_loop.

Each instruction has one block, whoever calls its function. A call saves its frame in the workspace, and a return picks
the block to go on in by the pc that it finds there.
"""

from collections.abc import Iterator, Mapping

from bpfdbg.ebpf.engine.memory import FUNCTION_ADDRESSES
from bpfdbg.ebpf.engine.regions import CONTEXT_ADDRESS, FIRST_STACK
from bpfdbg.ebpf.engine.run import MAX_STEPS, MAX_TURNS
from bpfdbg.ebpf.instructions import (
    ARGUMENTS,
    CALLEE_SAVED,
    FRAME_POINTER,
    MAX_FRAMES,
    MAX_TAIL_CALLS,
    STACK_SIZE,
    WIDE_LOAD,
    Wide,
    starts,
)
from bpfdbg.ebpf.native import entries, tables
from bpfdbg.ebpf.native.coder import Cells, Coder, Long
from bpfdbg.ebpf.native.emitter import DeclaredMap
from bpfdbg.ebpf.native.registers import CompiledRegisters
from bpfdbg.ebpf.native.workspace import SavedFrame
from bpfdbg.machine.native.builder import Block
from bpfdbg.machine.native.packet_run import PacketRun

_TAKES_ADDRESS = (WIDE_LOAD, Wide.FUNCTION)


class CompiledFlow:
    def __init__(self, c: Coder, run: PacketRun, registers: CompiledRegisters) -> None:
        self._c = c
        self._run = run
        self._r = registers
        self._code = c.program.instructions
        self._starts = set(starts(self._code))
        self._blocks: dict[int, Block] = {}
        self._unwritten: list[int] = []
        self._returns: dict[int, Block] = {}
        """By the pc of a call."""
        self._returning = c.b.new_block("return")
        self._depth = c.local(0)
        # Between two turns no instruction runs twice, so the interpreter's limit cannot have been reached.
        self._turns_left = c.local(MAX_STEPS // len(self._code) - 1)

    def instructions(self) -> Iterator[int]:
        """Each pc that can be reached, with the builder in its block."""
        c = self._c
        c.b.branch(self._block(c.program.entries[0]))
        while self._unwritten:
            pc = self._unwritten.pop()
            c.b.position_at_end(self._blocks[pc])
            yield pc
        c.b.position_at_end(self._returning)
        self._return()

    def _block(self, pc: int) -> Block:
        if pc not in self._starts:
            return self._c.refusal
        if pc not in self._blocks:
            self._blocks[pc] = self._c.b.new_block(f"l{pc}")
            self._unwritten.append(pc)
        return self._blocks[pc]

    @property
    def stack_top(self) -> Long:
        """The host address that r10 stands for."""
        return self._c.space.stacks + (self._depth.now + 1) * STACK_SIZE

    def clear_stack(self) -> None:
        self._c.clear(self.stack_top - STACK_SIZE, STACK_SIZE)

    def go(self, pc: int, target: int, taken: bool = False) -> None:
        if target <= pc:
            self._take_turn()
        self._run.leave(pc, self._block(target), special=taken)

    def _take_turn(self) -> None:
        self._c.refuse_if(self._turns_left.now.equals(0))
        self._turns_left.set(self._turns_left.now - 1)
        self._c.space.fuel -= 1

    def _go_by(self, choice: Long, blocks: Mapping[int, Block]) -> None:
        switch = self._c.b.switch(choice.value, self._c.refusal)
        for value, block in blocks.items():
            switch.add_case(self._c.long(value).value, block)

    def _leave_here(self, pc: int) -> None:
        """Counts the instruction, whose code goes on."""
        onward = self._c.b.new_block()
        self._run.leave(pc, onward)
        self._c.b.position_at_end(onward)

    # Functions

    def call(self, pc: int, target: int) -> None:
        self._push(pc)
        self._returns[pc] = self._block(pc + 1)
        self._run.leave(pc, self._block(target))

    def exit(self, pc: int) -> None:
        c = self._c
        with c.when(self._depth.now.equals(0)):
            c.refuse_if(self._r.is_unset(0) | c.space.reservations)
            self._run.finish(pc, self._r[0].value)
        self._run.leave(pc, self._returning)

    def _frame(self) -> Cells:
        """Where a call from the current function is saved."""
        return self._c.at(SavedFrame, self._c.space.frames, self._depth.now)

    def _push(self, pc: int) -> None:
        r = self._r
        self._c.refuse_if(self._depth.now.equals(MAX_FRAMES - 1))
        self._take_turn()
        frame = self._frame()
        frame.call_pc = pc
        for number in CALLEE_SAVED:
            setattr(frame, f"r{number}", r[number])
            setattr(frame, f"r{number}_unset", r.is_unset(number))
        r.clobber([0, *CALLEE_SAVED])
        self._set_depth(self._depth.now + 1)
        self.clear_stack()

    def _return(self) -> None:
        if not self._returns:
            self._c.refuse()
            return
        self._take_turn()
        self._set_depth(self._depth.now - 1)
        frame = self._frame()
        self._r.clobber(ARGUMENTS)
        for number in CALLEE_SAVED:
            self._r.set(number, getattr(frame, f"r{number}"), getattr(frame, f"r{number}_unset"))
        self._go_by(frame.call_pc, self._returns)

    def _set_depth(self, depth: Long) -> None:
        self._depth.set(depth)
        self._c.space.depth = depth
        self._r.set(FRAME_POINTER, (depth << 32) + FIRST_STACK)

    # Helpers that jump

    def tail_call(self, pc: int, programs: DeclaredMap, index: Long) -> None:
        c = self._c
        table = entries.contents_of(programs)
        link = tables.find(c, table, index)
        with c.when(link.equals(0) | c.space.tail_calls.equals(MAX_TAIL_CALLS)):
            self._r.clobber([0, *ARGUMENTS])
            self.go(pc, pc + 1)
        entry = c.read(table.value(c, link), 4)
        c.space.tail_calls += 1
        self._take_turn()
        self.clear_stack()
        self._r.clobber([0, *ARGUMENTS[1:], *CALLEE_SAVED])
        self._r.set(1, CONTEXT_ADDRESS)
        self._leave_here(pc)
        self._go_by(entry, {index: self._block(start) for index, start in enumerate(c.program.entries)})

    def loop(self, pc: int, turns: Long, callback: Long, state: Long, flags: Long) -> None:
        c = self._c
        r = self._r
        callbacks = self._callbacks()
        c.refuse_if(flags.differs(0) | (turns > MAX_TURNS) | (callback - FUNCTION_ADDRESSES >= len(self._code)))
        frame = self._frame()
        frame.turns = turns
        frame.callback = callback
        frame.state = state
        frame.done = 0
        r.clobber([0])
        self._leave_here(pc)
        self._returns[pc] = again = c.b.new_block()
        c.b.branch(again)

        c.b.position_at_end(again)
        frame = self._frame()
        done = frame.done
        r.clobber(ARGUMENTS)
        with c.when(r[0].differs(0) | done.equals(frame.turns)):
            r.set(0, done)
            c.b.branch(self._block(pc + 1))
        frame.done = done + 1
        r.set(1, done)
        r.set(2, frame.state)
        self._push(pc)
        self._go_by(frame.callback, callbacks)

    def _callbacks(self) -> dict[int, Block]:
        """The functions whose address the program takes, by that address."""
        targets = [each.target(pc) for pc, each in enumerate(self._code) if (each.code, each.src) == _TAKES_ADDRESS]
        return {FUNCTION_ADDRESSES + target: self._block(target) for target in targets}
