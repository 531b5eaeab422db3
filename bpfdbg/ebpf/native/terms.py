"""The program's own variables in a compiled condition. One that has no value refuses the packet, to be warned of."""

from bpfdbg.ebpf.debugging.whereabouts import AddressSum, Whereabouts
from bpfdbg.ebpf.native import context, entries
from bpfdbg.ebpf.native.coder import Coder, Long
from bpfdbg.ebpf.native.registers import CompiledRegisters
from bpfdbg.machine.algebra import Value
from bpfdbg.machine.places import Spot


class CompiledTerms:
    def __init__(self, c: Coder, registers: CompiledRegisters) -> None:
        self.spots: list[Spot] = []
        """Where the condition that is being written may be tested."""
        self._c = c
        self._r = registers
        self._maps = {each.descriptor: each for each in c.program.maps}

    def read(self, name: str) -> Value:
        """The packet is refused unless the term is in one plain place at all the spots."""
        c = self._c
        found = [c.program.symbols.whereabouts(name, spot) for spot in self.spots]
        term = found[0] if found and all(each == found[0] for each in found) else None
        if term is None or not self._is_readable(term):
            c.refuse_if(c.long(1))  # unlike `refuse`, this leaves a block for the rest of the condition
            return c.long(0).value
        return self._value(term).value

    def _is_readable(self, term: Whereabouts) -> bool:
        if not term.type.is_number or not 0 < term.size <= 8:
            return False
        if term.sum.pointer:
            return self._is_readable(term.sum.pointer)
        if term.sum.section is None:
            return True
        section = self._maps.get(term.sum.section)
        return section is not None and 0 <= term.sum.offset <= section.value_size - term.size

    def _value(self, term: Whereabouts) -> Long:
        c = self._c
        number = self._sum(term.sum)
        if term.sum.section is not None:
            # Looking it up as the program does would use up one of the addresses that the program gets.
            number = c.read(entries.first_value(c, self._maps[term.sum.section]) + number, term.size)
        elif term.is_address:
            number = c.read(context.to_load(c, number, term.size), term.size)
        return (number >> term.shift).narrowed(term.bits or 8 * term.size, term.type.plain.signed)

    def _sum(self, parts: AddressSum) -> Long:
        c = self._c
        if parts.register is not None:
            c.refuse_if(self._r.is_unset(parts.register))
            return self._r[parts.register] + parts.offset
        if parts.pointer:
            pointer = self._value(parts.pointer)
            c.refuse_if(pointer.equals(0))
            return pointer + parts.offset
        return c.long(parts.offset)
