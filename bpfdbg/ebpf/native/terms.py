"""The program's own variables in a compiled condition. One that has no value refuses the packet, to be warned of."""

from bpfdbg.ebpf.debugging.whereabouts import AddressSum, Whereabouts
from bpfdbg.ebpf.native import context, entries
from bpfdbg.ebpf.native.coder import Coder, Long
from bpfdbg.ebpf.native.registers import CompiledRegisters


def term_value(c: Coder, registers: CompiledRegisters, term: Whereabouts) -> Long:
    number = _sum(c, registers, term.sum)
    if term.sum.section is not None:
        number = c.read(_global_host(c, term.sum.section) + number, term.size)
    elif term.is_address:
        number = c.read(context.to_load(c, number, term.size), term.size)
    return (number >> term.shift).narrowed(term.bits or 8 * term.size, term.type.plain.signed)


def _sum(c: Coder, registers: CompiledRegisters, parts: AddressSum) -> Long:
    if parts.register is not None:
        c.refuse_if(registers.is_unset(parts.register))
        return registers[parts.register] + parts.offset
    if parts.pointer:
        pointer = term_value(c, registers, parts.pointer)
        c.refuse_if(pointer.equals(0))
        return pointer + parts.offset
    return c.long(parts.offset)


def _global_host(c: Coder, descriptor: int) -> Long:
    """It is not looked up as the program would, since that takes an address from those that the program gets."""
    section = next(each for each in c.program.maps if each.descriptor == descriptor)
    return entries.first_value(c, section)


def is_readable(c: Coder, term: Whereabouts) -> bool:
    if not term.type.is_number or not 0 < term.size <= 8:
        return False
    if term.sum.pointer:
        return is_readable(c, term.sum.pointer)
    sizes = {each.descriptor: each.value_size for each in c.program.maps}
    return term.sum.section is None or 0 <= term.sum.offset <= sizes.get(term.sum.section, 0) - term.size
