"""C types as far as casts, sizeof and offsetof need them: their sizes and where their members lie."""

import re
from collections.abc import Callable
from typing import Protocol

from bpfdbg.errors import quoted, suggestion
from bpfdbg.text.c.arithmetic import BOOL
from bpfdbg.text.c.attributes import AttributeReader, LayoutAttributes
from bpfdbg.text.c.placement import DeclaredMember, TypeLayout, laid_out
from bpfdbg.text.c.records import AS_A_NUMBER, may_be_a_macro
from bpfdbg.text.c.structs import built_in
from bpfdbg.text.c.target import CompilerTarget
from bpfdbg.text.c.tokens import TYPE_TAGS, Token, TokenStream
from bpfdbg.text.tree import Node, Type

_SIZED = re.compile(r"(?:__|c_)?(u_?int|int|u|s|i|be|le|sum|guint|gint)(8|16|32|64)(?:_t)?")
_KEYWORDS = frozenset({"unsigned", "signed", "char", "short", "int", "long", "__signed__", "float", "double"})
_QUALIFIERS = ("const", "volatile", "__extension__", "restrict", "__restrict")
_BOOLS = ("bool", "_Bool")
_WIDE_ENUMERATOR = r"(?i)64_M|\b(?:0x[\da-f]{9}|\d{11})|<< (?:3[2-9]|[4-6]\d)\b"

_ALIASES = {
    **dict.fromkeys(("u_char", "uchar", "byte", "c_uchar"), "unsigned char"),
    **dict.fromkeys(("u_short", "ushort", "c_ushort", "in_port_t", "sa_family_t"), "unsigned short"),
    **dict.fromkeys(("u_int", "uint", "c_uint", "bpf_u_int32", "in_addr_t", "uid_t", "gid_t", "guint"), "unsigned int"),
    **dict.fromkeys(
        ("u_long", "ulong", "c_ulong", "size_t", "uintptr_t", "usize", "uintptr", "gsize"), "unsigned long"
    ),
    **dict.fromkeys(("c_int", "bpf_int32", "pid_t", "gint", "gboolean"), "int"),
    **dict.fromkeys(("c_long", "ssize_t", "intptr_t", "isize"), "long"),
}


_UNREAD = TypeLayout(-1, 1)
"""Stands for a type that is only pointed to, and so need not be known."""


class Declarations(Protocol):
    """What a source and its headers declare, as seen from where an expression stands."""

    def is_type(self, name: str) -> bool: ...

    def layout(self, name: str) -> TypeLayout | None: ...

    def variable(self, token: Token) -> TokenStream | None:
        """The declaration of a variable."""

    def value(self, token: Token, index: int | None = None) -> Node | int | None: ...


class TypeReader:
    """Reads the name or the declaration of a type. `number` reads a constant expression, such as an array's length."""

    def __init__(
        self,
        stream: TokenStream,
        target: CompilerTarget,
        declarations: Declarations | None,
        number: Callable[[TokenStream], int],
    ) -> None:
        self.stream = stream
        self.target = target
        self.declarations = declarations
        self.number = number
        self._attributes = AttributeReader(stream, number)
        self.packing = 0
        """The limit that #pragma pack sets; 0 for none."""

    def comes_next(self) -> bool:
        name = self.stream.next.text
        if name in _KEYWORDS or name in _ALIASES or name in (*TYPE_TAGS, *_QUALIFIERS, *_BOOLS, "void"):
            return True
        return bool(_SIZED.fullmatch(name)) or self._is_own(name)

    def _is_own(self, name: str) -> bool:
        return self.declarations is not None and name.isidentifier() and self.declarations.is_type(name)

    def read(self, pointers: bool = True) -> TypeLayout:
        """Without `pointers`, it stops before a * and gives the type that is pointed to."""
        layout = self._qualified(may_skip=pointers)
        return self._pointer_to(layout) if pointers else layout

    def whole(self, has_declarator: bool = False) -> TypeLayout:
        """The type that all the tokens make, or that they give to the name among them."""
        stream = self.stream
        layout = self._qualified(may_skip=True)
        if has_declarator:
            _, layout, _, attributes = self._declarator(layout, self._attributes.shared())
            layout = layout._replace(alignment=attributes.alignment or layout.alignment)
        else:
            layout = self._pointer_to(layout)
        if may_be_a_macro(stream.next.text):
            remedy = f"`define` it, or {AS_A_NUMBER}"
            raise stream.error(stream.next, f"{quoted(stream.next.text)} may change the struct's layout", remedy)
        if stream.next.text:
            raise stream.unexpected("the end of the declaration")
        return layout

    def _qualified(self, may_skip: bool) -> TypeLayout:
        with self.stream.nested():
            self._skip_qualifiers()
            layout = self._base(may_skip)
            self._skip_qualifiers()
        return layout

    def _skip_qualifiers(self) -> None:
        while self.stream.skip(*_QUALIFIERS):
            pass

    def member(self, layout: TypeLayout) -> tuple[int, TypeLayout]:
        """Reads a designator such as args[1] or un.echo.id, and gives its offset and type."""
        stream = self.stream
        offset = 0
        while True:
            name = stream.name("a member's name")
            if name.text not in layout.members:
                remedy = suggestion(name.text, layout.members) or "write its offset as a number"
                raise stream.error(name, f"the struct has no member {quoted(name.text)} with an offset", remedy)
            start, layout = layout.members[name.text]
            offset += start
            while layout.element and stream.skip("["):
                layout = layout.element
                offset += self.number(stream) * layout.size
                stream.expect("]")
            if not stream.skip("."):
                return offset, layout

    def _scalar(self, bits: int, signed: bool) -> TypeLayout:
        widest = 4 if self.target.architecture.name == "i386" else 8
        return TypeLayout(bits // 8, min(bits // 8, widest), Type(bits, signed))

    def _pointer_to(self, layout: TypeLayout) -> TypeLayout:
        while self.stream.skip("*"):
            layout = self._scalar(self.target.word_bits, False)
            self._skip_qualifiers()
        return layout

    def _base(self, may_skip: bool) -> TypeLayout:
        stream = self.stream
        keywords = []
        while stream.next.text in _KEYWORDS:
            keywords.append(stream.take().text)
            self._skip_qualifiers()
        if keywords:
            return self._basic(keywords)
        name = stream.name("a type")
        if name.text in TYPE_TAGS:
            return self._tagged(name.text, may_skip)
        if name.text == "void" or (may_skip and stream.next.text == "*"):
            return _UNREAD
        if sized := _SIZED.fullmatch(name.text):
            return self._scalar(int(sized[2]), sized[1] in ("int", "s", "i", "gint"))
        if name.text in _ALIASES and not self._is_own(name.text):
            return self._basic(_ALIASES[name.text].split())
        if name.text in _BOOLS and not self._is_own(name.text):
            return TypeLayout(1, 1, BOOL)
        return self._declared(name, name.text)

    def _tagged(self, keyword: str, may_skip: bool) -> TypeLayout:
        stream = self.stream
        if keyword == "enum":
            stream.skip("class", "struct")
        attributes = self._attributes.read(LayoutAttributes())
        tag = None if stream.next.text in ("{", ":") else stream.name("a struct's name")
        has_underlying_type = stream.next.text == ":" and stream.peek(1).isidentifier()
        if keyword == "enum" and (stream.next.text == "{" or has_underlying_type):
            return self._enum(attributes)
        if tag and stream.next.text != "{":
            return _UNREAD if may_skip and stream.next.text == "*" else self._declared(tag, f"struct {tag.text}")
        return self._record(keyword == "union", attributes)

    def _basic(self, keywords: list[str]) -> TypeLayout:
        if "float" in keywords or "double" in keywords:
            if len(keywords) > 1:
                raise self.stream.error(self.stream.next, "the size of a long double is not known", AS_A_NUMBER)
            return self._scalar(32 if "float" in keywords else 64, True)._replace(scalar=None)
        if "char" in keywords:
            bits = 8
        elif "short" in keywords:
            bits = 16
        elif keywords.count("long") > 1:
            bits = 64
        elif "long" in keywords:
            bits = self.target.word_bits
        else:
            bits = 32
        signed = self.target.char.signed if keywords == ["char"] else "unsigned" not in keywords
        return self._scalar(bits, signed)

    def _declared(self, token: Token, name: str) -> TypeLayout:
        if self.declarations:
            layout = self.declarations.layout(name)
        else:
            written = built_in(token.text)
            layout = TypeReader(written, self.target, None, self.number).whole() if written else None
        if layout is None:
            remedy = "copy its declaration into the file, or write the number instead"
            raise self.stream.error(token, f"unknown type {quoted(name)}", remedy)
        return layout

    def _enum(self, attributes: LayoutAttributes) -> TypeLayout:
        stream = self.stream
        underlying = self.read() if stream.skip(":") else None
        first = stream.next
        start = stream.position
        stream.skip_brackets()
        body = " ".join(token.text for token in stream.tokens[start : stream.position])
        if underlying:
            return underlying
        if self._attributes.read(attributes) != LayoutAttributes() or re.search(_WIDE_ENUMERATOR, body):
            raise stream.error(first, "the size of this enum is not known", AS_A_NUMBER)
        return self._scalar(32, signed="= -" in body or "= ( -" in body)

    def _record(self, union: bool, attributes: LayoutAttributes) -> TypeLayout:
        stream = self.stream
        stream.expect("{")
        fields: list[DeclaredMember] = []
        while not stream.skip("}"):
            if stream.skip(";"):
                continue
            base = self._qualified(may_skip=True)
            if stream.next.text == ";" and base.scalar:
                raise stream.unexpected("a member's name")
            shared = self._attributes.shared()
            fields.append(self._declarator(base, shared))
            while stream.skip(","):
                fields.append(self._declarator(base, shared))
            stream.expect(";")
        attributes = self._attributes.read(attributes)
        return laid_out(fields, self.target.architecture.name, union, attributes, self.packing)

    def _declarator(self, layout: TypeLayout, shared: LayoutAttributes) -> DeclaredMember:
        stream = self.stream
        layout = self._pointer_to(layout)
        is_nested = stream.next.text == "(" and stream.peek(1) == "*"  # a pointer to a function or an array
        if is_nested:
            stream.take()
            layout = self._pointer_to(layout)
        name = stream.take().text if stream.next.text.isidentifier() else ""
        if layout is _UNREAD or name.startswith("__attribute"):
            raise stream.error(stream.next, f"the declaration of {quoted(name)} is not understood", AS_A_NUMBER)
        lengths = []
        while stream.skip("["):
            lengths.append(0 if stream.next.text == "]" else self.number(stream))
            stream.expect("]")
        for length in reversed(lengths):
            if not 0 <= layout.size * length < 1 << 32:
                raise stream.error(stream.next, f"the array {quoted(name)} has an impossible size")
            layout = TypeLayout(layout.size * length, layout.alignment, element=layout)
        if is_nested:
            stream.expect(")")
            stream.skip_brackets()
        width = self.number(stream) if stream.skip(":") else None
        return DeclaredMember(name, layout, width, self._attributes.read(shared))
