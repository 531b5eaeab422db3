"""A function's variables at one pc, and their values once the machine's state is given."""

from collections.abc import Sequence
from functools import cached_property

from bpfdbg.ebpf.instructions import FRAME_POINTER, Instruction
from bpfdbg.ebpf.objects.debug.dwarf import EVERYWHERE, DwarfEntry, Expression, Operation
from bpfdbg.ebpf.objects.debug.dwarf_types import DwarfTypes
from bpfdbg.ebpf.objects.debug.flow import FlowGraph
from bpfdbg.ebpf.objects.debug.locations import (
    NOT_UNDERSTOOD,
    OPTIMISED_OUT,
    LocationReader,
    PlainPlace,
    base_register,
    described_offset,
    plain_place,
    stack_extents,
    stack_offset,
)
from bpfdbg.ebpf.objects.debug.scopes import DwarfScope
from bpfdbg.ebpf.objects.debug.stack import StackLayout, StackObject
from bpfdbg.ebpf.objects.debug.state import MachineView
from bpfdbg.ebpf.objects.elf import ObjectError
from bpfdbg.ebpf.objects.linker import Placement
from bpfdbg.ebpf.objects.storage import Storage
from bpfdbg.ebpf.types import UNREADABLE
from bpfdbg.ebpf.values import UnavailableError, Value
from bpfdbg.ebpf.values.unavailable import placeholder
from bpfdbg.errors import BpfdbgError

_NOT_SET = "not set yet"
_FRAME_BASE = (Operation(f"reg{FRAME_POINTER}", ()),)


class FunctionVariables:
    """What the variables of one linked function share, those of the functions inlined into it included."""

    def __init__(
        self,
        placement: Placement,
        scope: DwarfScope,
        instructions: Sequence[Instruction],
        graph: FlowGraph,
        types: DwarfTypes,
        storage: Storage,
    ) -> None:
        self.placement = placement
        self.scope = scope
        self.types = types
        self.storage = storage
        self._instructions = instructions
        self.graph = graph
        self._locations: dict[DwarfEntry, list[tuple[range, Expression]] | None] = {}

    def locations(self, node: DwarfEntry, name: str = "location") -> list[tuple[range, Expression]] | None:
        """None if they cannot be read."""
        if node not in self._locations:
            try:
                self._locations[node] = node.locations(name)
            except ObjectError:
                self._locations[node] = None
        return self._locations[node]

    def frame_size(self) -> int | None:
        bases = [expression for _, expression in self.locations(self.scope.node, "frame_base") or []]
        return self.stack.size if bases == [_FRAME_BASE] else None

    @cached_property
    def stack(self) -> StackLayout:
        objects = set()
        for scope in self.scope.walk():
            for node, origin in scope.declared:
                kind = self.types.of(origin)
                alignment = origin.number("alignment") or (kind.size if kind.is_number else 1)
                for _, expression in self.locations(node) or []:
                    for height, size in stack_extents(expression, kind.size):
                        objects.add(StackObject(height, size, alignment if size == kind.size else 1))
        return StackLayout(self._instructions, self.graph, list(objects))


class LocalVariable:
    def __init__(
        self, function: FunctionVariables, scope: DwarfScope, node: DwarfEntry, origin: DwarfEntry, pc: int
    ) -> None:
        self.name = origin.text("name")
        self.type = function.types.of(origin)
        self.is_parameter = origin.tag == "formal_parameter"
        self.line = origin.number("decl_line") or 0
        """Where it is declared."""
        self._function = function
        self._node = node
        self._pc = pc
        self._scope = scope

    def value(self, machine: MachineView) -> Value:
        """Raises UnavailableError if it is optimised out, not set yet, or in a place that cannot be told."""
        if [step.name for step in self._expression] == ["addr"]:
            return self._static_value(machine, self._expression[0].arguments[0])
        return LocationReader(self.name, self.type, machine, self._function.frame_size).value(self._expression)

    def plain_place(self) -> PlainPlace | None:
        """None if finding it takes more than adding a number to a register."""
        return plain_place(self._expression, self._function.frame_size)

    def text(self, machine: MachineView, limit: int | None = None) -> str:
        """The value, or in angle brackets why there is none."""
        try:
            return self.value(machine).text(limit)
        except BpfdbgError as error:
            return placeholder(error)

    def _static_value(self, machine: MachineView, address: int) -> Value:
        variable = self._function.storage.global_at(address, self.type)
        if variable is None:
            raise UnavailableError(self.name, "in a section that the program does not use")
        return machine.global_value(variable, self.type, self.name)

    @cached_property
    def _expression(self) -> Expression:
        locations = self._function.locations(self._node)
        if locations is None or self.type is UNREADABLE:
            raise UnavailableError(self.name, NOT_UNDERSTOOD)
        address = self._function.placement.address_of(self._pc)
        for span, expression in locations:
            if address in span:
                if span == EVERYWHERE:
                    self._check_register(expression)
                return self._on_stack_or_on_its_way(expression)
        raise UnavailableError(self.name, OPTIMISED_OUT)

    def _check_register(self, expression: Expression) -> None:
        """A register that is given for the whole scope may still be loaded by the scope's first instructions."""

        def is_in_scope(pc: int) -> bool:
            return self._scope.holds(self._function.placement.address_of(pc))

        register = base_register(expression)
        if register is not None and self._function.graph.is_overwritten_soon(register, self._pc, is_in_scope):
            raise UnavailableError(self.name, _NOT_SET)

    def _on_stack_or_on_its_way(self, expression: Expression) -> Expression:
        """DWARF gives a variable's stack slot even before anything is stored there."""
        described = described_offset(expression)
        offset = None if described is None else stack_offset(described, self._function.frame_size)
        if offset is None:
            return expression
        stack = self._function.stack
        if stack.may_be_set(offset, self.type.size, self._pc):
            return expression
        register = stack.register_bound_for(offset, self.type.size, self._pc) if self.is_parameter else None
        if register is None:
            raise UnavailableError(self.name, _NOT_SET)
        return (Operation(f"reg{register}", ()),)
