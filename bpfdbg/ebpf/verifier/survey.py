"""What all the paths through one program share."""

import itertools

from bpfdbg.ebpf.engine.fields import LAYOUTS
from bpfdbg.ebpf.program import Entry, Program
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.flow import Flow
from bpfdbg.ebpf.verifier.linking import check_links
from bpfdbg.ebpf.verifier.liveness import live_registers
from bpfdbg.ebpf.verifier.map_rules import check_maps
from bpfdbg.ebpf.verifier.refusals import RefusalError, UnmodelledError
from bpfdbg.ebpf.verifier.state import State
from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.ebpf.verifier.values import SOCKETS, Region, Scalar

MAX_CPUS = 8192
_REWRITTEN = (Region.CONTEXT, *SOCKETS)


class Survey:
    """Making one runs the checks that come before any path, and so may raise a refusal."""

    def __init__(
        self,
        program: Program,
        entry: Entry,
        type: str,
        strict: bool,
        cpus: int = MAX_CPUS,
        watched: frozenset[int] = frozenset(),
    ) -> None:
        if type not in LAYOUTS:
            raise UnmodelledError(f"the rules for programs of type {type}" if type else "programs of no known type")
        self.program = program
        self.type = type
        self.strict = strict
        self.cpus = cpus
        self.asked_for_cpu = False
        """Linux knows how many CPUs its machine has, so the verdict may then depend on the machine."""
        check_maps(program)
        self.flow = Flow(program, entry)
        check_links(program, self.flow, type)
        self.flow.check_reach(allows_loops=not strict)
        self.live = live_registers(self.flow, watched)
        self.stack_sizes = dict.fromkeys(self.flow.starts, 0)
        """By each function's first pc."""
        self.global_functions: set[int] = set()
        """Those that some path calls. Each is verified on its own afterwards."""
        self._packet_movers: dict[int, bool] = {}
        self._ids = itertools.count(1)
        self._regions: dict[int, Region] = {}

    def new_id(self) -> int:
        return next(self._ids)

    def may_move_packet(self, start: int) -> bool:
        """Whether the function at `start`, or one that it names, calls a helper that does."""
        if start not in self._packet_movers:
            self._packet_movers[start] = False  # which ends a recursion
            self._packet_movers[start] = any(map(self._moves_packet, self.flow.body(start)))
        return self._packet_movers[start]

    def _moves_packet(self, step: WalkStep) -> bool:
        if step.names_function:
            return self.may_move_packet(step.target)
        return step.helper is not None and step.helper.moves_packet

    def linked(self, state: State, register: int, scalar: Scalar) -> Scalar:
        """Gives a link to the number in a register, which is about to be copied."""
        if scalar.link and scalar.delta is None:
            return scalar
        scalar = Scalar(scalar.number, self.new_id() if scalar.number.bits.mask else 0)
        state.registers[register] = scalar
        return scalar

    def is_rewritten(self, pc: int) -> bool:
        return self._regions.get(pc) in _REWRITTEN

    def note_region(self, pc: int, region: Region) -> None:
        """Linux rewrites an access to a context or a socket, so the instruction can serve nothing else."""
        first = self._regions.setdefault(pc, region)
        if first is not region and (first in _REWRITTEN or region in _REWRITTEN):
            raise RefusalError(
                Cause.OTHER,
                f"this one instruction uses a {first.value} pointer on one path and a {region.value} on another",
                'the compiler merged two accesses: put `asm volatile("" : "+r"(value));` after each',
            )
