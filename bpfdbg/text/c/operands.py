"""The operands of an expression: literals, names, casts, calls, and what stands in parentheses.

An operand without a value is an error, unless the `Names` collect the unknown ones. It is then noted and passed over.
"""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from bpfdbg.errors import BpfdbgError, quoted, suggestion
from bpfdbg.text.c.arithmetic import binary, constant, convert, swap_bytes, unary, untyped
from bpfdbg.text.c.builtins import HEADER_MACROS, reordering
from bpfdbg.text.c.languages import PYTHON, C
from bpfdbg.text.c.literals import literal
from bpfdbg.text.c.measures import MEASURES, Measures
from bpfdbg.text.c.qualifiers import METHODS
from bpfdbg.text.c.tokens import OPENERS, POSTFIXES, SELECTORS, Token, after_brackets
from bpfdbg.text.c.unknowns import UnknownConditionError, UnknownValueError
from bpfdbg.text.tree import UNSIGNED, Constant, Node, PacketBytes, Type, Variable, walk

if TYPE_CHECKING:
    from bpfdbg.text.c.parser import ExpressionParser

_MAX_SWAPPED_NODES = 200
_STAND_IN = Constant(1, UNSIGNED)
"""For an unknown value, in a reading that is bound to end in an error."""


class OperandParser:
    """`parser` reads the expressions inside an operand."""

    def __init__(self, parser: "ExpressionParser") -> None:
        self.parser = parser
        self.stream = parser.stream
        self.names = parser.names
        self.types = parser.types

    def read(self) -> Node:
        stream = self.stream
        unknowns = self.names.unknowns
        if unknowns is None:
            return self._known_operand()
        start = stream.position
        depth = stream.depth
        count = len(unknowns.causes)
        try:
            node = self._known_operand()
            while stream.next.text == "." and stream.peek(1) in METHODS:
                node = self._method(node)
            if stream.next.text in POSTFIXES:
                raise self._run_time(start)
        except UnknownValueError as error:
            unknowns.forget_after(count)
            stream.depth = depth
            stream.position = _after_operand(stream.tokens, start)
            unknowns.note(_spelled(stream.tokens[start : stream.position]), error)
            return _STAND_IN
        return node

    def _run_time(self, start: int) -> UnknownValueError:
        stream = self.stream
        text = _spelled(stream.tokens[start : _after_operand(stream.tokens, start)])
        problem = f"unknown name {quoted(text)}: it has a value only when the code runs"
        return self._lacking(stream.tokens[start], problem, f"give it one with `define {text[:60]} VALUE`")

    def _lacking(self, token: Token, problem: str, remedy: str) -> UnknownValueError:
        return UnknownValueError(problem, at=self.stream.source.place(token.offset), remedy=remedy)

    def _method(self, node: Node) -> Node:
        """Of Rust's integers. The width of a bare number is not known."""
        stream = self.stream
        stream.expect(".")
        method = stream.take()
        stream.expect("(")
        stream.expect(")")
        is_big = self.names.target.architecture.order == "big"
        swaps = {"to_be": not is_big, "to_le": is_big, "swap_bytes": True}.get(method.text)
        if swaps and node.type.signed:
            raise self._lacking(method, f"{method.text} is understood only for an unsigned type", "")
        return swap_bytes(node, node.type.bits) if swaps else node

    def _known_operand(self) -> Node:
        stream = self.stream
        language = self.names.language
        if self.names.term and (term := self.names.term(stream)):
            return term
        text = stream.next.text
        is_character = text.startswith("'") and len(text) > 1
        if text[:1].isdigit() or is_character:
            return literal(stream, language, self.names.target.char)
        if text.isidentifier():
            return self._named()
        if stream.skip("-", "+", "!", language.complement):
            symbol = "~" if text == language.complement else text
            return self._unary(symbol, self.parser.unary_operand())
        if stream.skip("("):
            if self.types.comes_next() and stream.peek(1) not in ("(", "::"):
                return self._cast()
            node = self.parser.expression()
            stream.expect(")")
            return node
        if self.names.packet and stream.skip("["):
            return self._packet_bytes()
        if self.names.unknowns and text in ("*", "&") and language is not PYTHON:
            raise self._run_time(stream.position)
        raise stream.unexpected("a value")

    def _cast(self) -> Node:
        """What follows the opening parenthesis."""
        stream = self.stream
        cast = self.scalar()
        stream.expect(")")
        offset = Measures(self.stream, self.types).null_address()
        operand = self.parser.unary_operand() if offset is None else constant(offset)
        return self.parser.counted(convert(operand, cast))

    def _unary(self, symbol: str, operand: Node) -> Node:
        node = self.parser.counted(unary(symbol, operand))
        if self.names.language.name == C.name or symbol == "!":
            return node
        return convert(node, operand.type)  # only C promotes

    def scalar(self) -> Type:
        first = self.stream.next
        scalar = self.types.read().scalar
        if scalar is None:
            raise self.stream.error(first, "only casts to integer types are understood")
        return scalar

    def _argument(self) -> Node:
        self.stream.expect("(")
        node = self.parser.expression()
        self.stream.expect(")")
        return node

    def _packet_bytes(self) -> Node:
        offset = self.parser.expression()
        size = 1
        if self.stream.skip(":"):
            first = self.stream.next
            size = self.parser.number()
            if size not in (1, 2, 4):
                raise self.stream.error(first, f"a load reads 1, 2 or 4 bytes, not {size}")
        self.stream.expect("]")
        return self.parser.counted(PacketBytes(convert(offset, UNSIGNED), size))

    def _named(self) -> Node:
        stream = self.stream
        names = self.names
        if stream.peek(1) in ("(", "::") and self.types.comes_next():
            return self._conversion()
        token = stream.take()
        name = token.text
        spellings = (name, name.upper()) if len(name) == 1 else (name,)
        for spelling in spellings:
            if stream.next.text == "[" and f"{spelling}[0]" in names.variables:
                return self._element(spelling)
            if spelling in names.variables:
                return Variable(spelling, names.variables[spelling])
        if name == "static_cast":
            return self._static_cast()
        if name in MEASURES:
            return self._measure(token)
        if stream.next.text == "(":
            return self._call(token)
        return self._constant(token)

    def _constant(self, token: Token) -> Node:
        names = self.names
        name = token.text
        start = self.stream.position - 1
        if names.declarations is None:
            value = names.lookup(name) if names.lookup else None
            if value is None:
                value = names.target.constant(name)
        elif self.stream.next.text not in POSTFIXES or self.stream.peek(1) in METHODS:
            value = names.declarations.value(token)
        else:
            value = names.declarations.value(token, self._index()) if self.stream.skip("[") else None
            if value is None:
                raise self._run_time(start)
        if value is None:
            raise self._unknown(token)
        if not isinstance(value, int):
            return value
        return untyped(value) if names.language.wide_literals else constant(value)

    def _index(self) -> int:
        index = self.parser.number()
        self.stream.expect("]")
        return index

    def _conversion(self) -> Node:
        """Go's uint32(x), and Rust's u32::MAX and u32::from(x)."""
        scalar = self.scalar()
        if self.stream.skip("::"):
            if self.stream.skip("MAX"):
                value_bits = scalar.bits - 1 if scalar.signed else scalar.bits
                return Constant((1 << value_bits) - 1, scalar)
            if self.stream.skip("from_be") and self.names.target.architecture.order != "big":
                return convert(swap_bytes(self._argument(), scalar.bits), scalar)
            self.stream.skip("from")
        return self.parser.counted(convert(self._argument(), scalar))

    def _element(self, array: str) -> Node:
        """A variable whose name holds a constant index, such as `words[3]`."""
        variables = self.names.variables
        self.stream.expect("[")
        first = self.stream.next
        name = f"{array}[{self.parser.number()}]"
        self.stream.expect("]")
        if name not in variables:
            count = sum(each.startswith(f"{array}[") for each in variables)
            remedy = f"the words are {array}[0] to {array}[{count - 1}]"
            raise self.stream.error(first, f"there is no {name}", remedy)
        return Variable(name, variables[name])

    def _static_cast(self) -> Node:
        self.stream.expect("<")
        cast = self.scalar()
        self.stream.expect(">")
        return self.parser.counted(convert(self._argument(), cast))

    def _measure(self, keyword: Token) -> Node:
        try:
            value = Measures(self.stream, self.types).read(keyword.text)
        except UnknownConditionError:
            raise
        except BpfdbgError as error:
            raise UnknownValueError.of(error) from None
        return Constant(value, Type(self.names.target.word_bits, False))

    def _call(self, function: Token) -> Node:
        """Only the functions that change byte order and a few macros of the headers are known."""
        if function.text in HEADER_MACROS:
            node = self._argument()
            for symbol, operand in HEADER_MACROS[function.text]:
                node = self.parser.counted(binary(symbol, node, constant(operand)))
            return node
        change = reordering(function.text, self.names.target.architecture.order)
        if change is None:
            remedy = f"give it a meaning with `define {function.text[:60]}(x) VALUE`"
            raise self._lacking(function, f"unknown macro or function {quoted(function.text)}", remedy)
        bits, swaps = change
        argument = self._argument()
        if not swaps:
            return self.parser.counted(convert(argument, Type(bits, False)))
        # A swap repeats its argument once for each byte, so swaps of swaps would grow without bound.
        if sum(1 for _ in walk(argument)) > _MAX_SWAPPED_NODES:
            raise self.stream.error(function, f"the argument of {function.text} is too complex")
        return self.parser.counted(swap_bytes(argument, bits), bits // 4)

    def _unknown(self, token: Token) -> BpfdbgError:
        name = token.text
        target = self.names.target
        if target.is_system_call(name):
            problem = f"{target.architecture.name} has no system call {quoted(name)}"
        else:
            problem = f"unknown name {quoted(token.qualifier + name)}"
        is_shown = not (self.names.unknowns and self.names.unknowns.causes)  # only the first of several is
        near = suggestion(name, [*self.names.variables, *target.similar(name)]) if is_shown else ""
        define = f"give it a value with `define {(token.qualifier + name)[:60]} VALUE`"
        return self._lacking(token, problem, f"{near} If not, {define}" if near else define)


def _after_operand(tokens: Sequence[Token], position: int) -> int:
    """The position after an operand such as `*cfg->ports[0]`, `len(mac)` or `size_of::<T>()`."""
    while tokens[position].text in ("*", "&"):
        position += 1
    is_cast = tokens[position].text == "("
    position = after_brackets(tokens, position)
    if is_cast and tokens[position - 2].text == "*" and tokens[position].text not in POSTFIXES:
        while tokens[position].text == "&":
            position += 1
        position = after_brackets(tokens, position)
    while True:
        text = tokens[position].text
        if text in OPENERS:
            position = after_brackets(tokens, position)
        elif text == "!" and tokens[position + 1].text == "(":  # a macro of Rust
            position += 1
        elif text in SELECTORS and tokens[position + 1].text == "<":
            while tokens[position].text and tokens[position - 1].text not in (">", ">>"):
                position += 1
        elif text in SELECTORS and tokens[position + 1].text:
            position += 2
        else:
            return position


def _spelled(tokens: Sequence[Token]) -> str:
    """The tokens as one text, with a space only between two words."""
    text = ""
    for token in tokens:
        if re.fullmatch(r"\w\w", text[-1:] + token.text[:1]):
            text += " "
        text += token.qualifier + token.text
    return text
