"""The attributes of structs and their members, in GNU's spelling and in the standard's."""

from collections.abc import Callable
from typing import NamedTuple

from bpfdbg.text.c.records import AS_A_NUMBER
from bpfdbg.text.c.tokens import TokenStream

_IDLE_ATTRIBUTES = ("unused", "maybe_unused", "deprecated", "may_alias", "nonstring", "designated_init", "counted_by")
_PACKED = ("__packed", "_packed_", "packed", "__packed__", "STRUCT_PACKED", "PACKED")


class LayoutAttributes(NamedTuple):
    packed: bool = False
    alignment: int = 0
    """The one that is asked for, if any."""


class AttributeReader:
    def __init__(self, stream: TokenStream, number: Callable[[TokenStream], int]) -> None:
        self.stream = stream
        self.number = number

    def read(self, found: LayoutAttributes) -> LayoutAttributes:
        """Adds those that come next. One that is not understood is an error, since it may change the layout."""
        stream = self.stream
        while True:
            if stream.skip("__attribute__", "__attribute"):
                found = self._attribute_list(found, "(", ")")
            elif stream.next.text == "[" and stream.peek(1) == "[":
                found = self._attribute_list(found, "[", "]")
            elif stream.skip(*_PACKED):
                found = found._replace(packed=True)
            else:
                return found

    def _attribute_list(self, found: LayoutAttributes, opener: str, closer: str) -> LayoutAttributes:
        stream = self.stream
        stream.expect(opener)
        stream.expect(opener)
        while not stream.skip(closer):
            name = stream.next.text.strip("_")
            if name not in ("packed", "aligned", *_IDLE_ATTRIBUTES) or (name == "aligned" and stream.peek(1) != "("):
                raise stream.unexpected("the attribute `packed` or `aligned(N)`", AS_A_NUMBER)
            stream.take()
            if name == "packed":
                found = found._replace(packed=True)
            elif name == "aligned":
                found = found._replace(alignment=max(found.alignment, self.number(stream)))
            elif stream.next.text == "(":
                stream.skip_brackets()
            stream.skip(",")
        stream.expect(closer)
        return found

    def shared(self) -> LayoutAttributes:
        """Those between a type and the names that it declares, where `packed` alone would be a name."""
        is_attribute = self.stream.next.text.startswith("__attribute")
        return self.read(LayoutAttributes()) if is_attribute else LayoutAttributes()
