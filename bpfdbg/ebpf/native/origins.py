"""What the flow graph tells of a helper call: which maps it can be given, and whether its result is used."""

from collections import defaultdict
from collections.abc import Sequence

from bpfdbg.ebpf.engine.unwritten import registers_read
from bpfdbg.ebpf.instructions import MOVE, Instruction, Kind, starts
from bpfdbg.ebpf.native.emitter import DeclaredMap, EbpfEmitter
from bpfdbg.machine.stops import Stops


class MapOrigins:
    def __init__(self, program: EbpfEmitter) -> None:
        self._program = program
        self._before = defaultdict[int, list[int]](list)
        for pc in starts(program.instructions):
            for following in program.instructions[pc].successors(pc):
                self._before[following].append(pc)

    def maps_in(self, register: int, pc: int) -> list[DeclaredMap]:
        """Goes back to where the register was set. Compiled code checks it, so leaving a map out only costs time."""
        found = set()
        places = [(register, pc)]
        seen = set(places)
        for register, pc in places:
            if not self._before[pc]:  # a function's parameter
                return list(self._program.maps)
            for earlier in self._before[pc]:
                instruction = self._program.instructions[earlier]
                source = register
                if register in instruction.written_registers:
                    if instruction.loads_map:
                        found.add(self._program.map_named_by(instruction))
                        continue
                    if instruction.code != MOVE:
                        return list(self._program.maps)
                    source = instruction.src
                if (source, earlier) not in seen:
                    seen.add((source, earlier))
                    places.append((source, earlier))
        return [each for each in self._program.maps if each in found]


def is_result_ignored(code: Sequence[Instruction], call: int, stops: Stops) -> bool:
    """Whether r0 is overwritten on every path from the call, before an instruction or a stop can see it."""
    places = [call + 1]
    for pc in places:
        if not 0 <= pc < len(code) or pc in stops.breakpoints or _reads_r0(code[pc]):
            return False
        if 0 not in code[pc].written_registers:
            places += [each for each in code[pc].successors(pc) if each not in places]
    return "r0" not in stops.watched


def _reads_r0(instruction: Instruction) -> bool:
    kind = instruction.op.kind if instruction.op else None
    if kind in (Kind.EXIT, Kind.ATOMIC):
        return True
    is_address = (kind is Kind.LOAD and instruction.src == 0) or (kind is Kind.STORE and instruction.dst == 0)
    return is_address or 0 in registers_read(instruction)
