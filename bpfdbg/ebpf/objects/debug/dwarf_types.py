"""DWARF's type entries as C types."""

from bpfdbg.ebpf.integers import to_signed
from bpfdbg.ebpf.objects.debug.dwarf import DwarfEntry
from bpfdbg.ebpf.objects.elf import ObjectError
from bpfdbg.ebpf.types import MAX_NESTING, UNREADABLE, VOID, CMember, CShape, CType, array_of, pointer_to, typedef

_BOOLEAN, _FLOAT = 2, 4
_SIGNED = (5, 6)
_QUALIFIERS = ("const_type", "volatile_type", "restrict_type", "atomic_type")
_POINTERS = ("pointer_type", "reference_type", "rvalue_reference_type")
_RECORDS = {"structure_type": CShape.STRUCT, "class_type": CShape.STRUCT, "union_type": CShape.UNION}


class DwarfTypes:
    def __init__(self) -> None:
        self._known: dict[DwarfEntry, CType] = {}

    def of(self, node: DwarfEntry) -> CType:
        """The type that an entry's `type` attribute names, or UNREADABLE."""
        try:
            return self._type(node.link("type"), 0)
        except ObjectError:
            return UNREADABLE

    def described_by(self, node: DwarfEntry) -> CType:
        try:
            return self._type(node, 0)
        except ObjectError:
            return UNREADABLE

    def _type(self, node: DwarfEntry | None, depth: int) -> CType:
        if node is None:
            return VOID
        if node not in self._known:
            self._known[node] = UNREADABLE  # Which is what a type that contains itself finds.
            if depth <= MAX_NESTING:
                self._known[node] = self._build(node, depth + 1)
        found = self._known[node]
        if found is UNREADABLE or found.nesting > MAX_NESTING:
            raise ObjectError("a DWARF type is unreadable")
        return found

    def _build(self, node: DwarfEntry, depth: int) -> CType:
        name = node.text("name")
        if node.tag in _POINTERS:
            return pointer_to(lambda: self.of(node))
        if node.tag == "base_type":
            return base_type(node)
        if node.tag == "subroutine_type":
            return CType(CShape.FUNCTION)
        if node.tag in _RECORDS:
            return self._record(node, depth)
        target = self._type(node.link("type"), depth)
        if node.tag in _QUALIFIERS:
            return target
        if node.tag == "typedef":
            return typedef(name, target)
        if node.tag == "enumeration_type":
            return _enum(node, target)
        if node.tag == "array_type" and len(node.children) <= MAX_NESTING:
            for dimension in reversed(node.children):
                target = array_of(target, _length(dimension))
            return target
        return CType(CShape.OPAQUE, name or node.tag)

    def _record(self, node: DwarfEntry, depth: int) -> CType:
        shape = _RECORDS[node.tag]
        if node.has("declaration"):
            return CType(CShape.OPAQUE, f"{shape.name.lower()} {node.text('name')}")
        members = tuple(self._member(child, depth) for child in node.children if child.tag == "member")
        return CType(shape, node.text("name"), _count(node, "byte_size"), members=members)

    def _member(self, node: DwarfEntry, depth: int) -> CMember:
        kind = self._type(node.link("type"), depth)
        bits = _count(node, "bit_size")
        bit_offset = 8 * _count(node, "data_member_location") + _count(node, "data_bit_offset")
        from_top = node.number("bit_offset")
        if from_top is not None:
            # The older way counts from the most significant bit of a unit. In a packed struct that may be negative.
            bit_offset += 8 * (_count(node, "byte_size") or kind.size) - to_signed(from_top) - bits
        if bit_offset < 0:
            raise ObjectError("a DWARF member lies before its struct")
        return CMember(node.text("name"), kind, bit_offset, bits)


def base_type(node: DwarfEntry) -> CType:
    encoding = node.number("encoding")
    shape = {_BOOLEAN: CShape.BOOLEAN, _FLOAT: CShape.FLOAT}.get(encoding or 0, CShape.INTEGER)
    return CType(shape, node.text("name"), _number_size(node), encoding in _SIGNED)


def _enum(node: DwarfEntry, underlying: CType) -> CType:
    enumerators = {child.text("name"): child.number("const_value") or 0 for child in node.children}
    is_signed = underlying.plain.signed or any(value < 0 for value in enumerators.values())
    return CType(CShape.ENUM, node.text("name"), _number_size(node), is_signed, enumerators=enumerators)


def _length(dimension: DwarfEntry) -> int:
    """0 for a flexible array, whose count old compilers give as -1."""
    last = dimension.number("upper_bound")
    count = dimension.number("count") if last is None else last + 1
    return count if count and 0 < count < 1 << 32 else 0


def _count(node: DwarfEntry, name: str) -> int:
    number = node.number(name) if node.has(name) else 0
    if number is None or not 0 <= number < 1 << 35:
        raise ObjectError(f"a DWARF type's {name} is not understood")
    return number


def _number_size(node: DwarfEntry) -> int:
    size = _count(node, "byte_size")
    if not 0 < size <= 16:
        raise ObjectError(f"a DWARF type is a number of {size} bytes")
    return size
