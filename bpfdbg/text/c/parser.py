"""Parses an integer expression, whose macros are already expanded, into typed nodes.

This reads the operators, by the precedence of the source's language. `operands` reads what stands between them.
"""

from bpfdbg.text.c.arithmetic import binary, choice, convert, unpromoted, untyped
from bpfdbg.text.c.languages import GO, PYTHON, RUST, C
from bpfdbg.text.c.layouts import TypeReader
from bpfdbg.text.c.names import Names
from bpfdbg.text.c.operands import OperandParser
from bpfdbg.text.c.precedence import surprise
from bpfdbg.text.c.tokens import Token, TokenStream
from bpfdbg.text.tree import (
    COMPARISONS,
    LONG,
    Constant,
    Node,
    PacketField,
    Type,
    UndefinedValueError,
    calculate,
    evaluate,
)

MAX_OPERATORS = 128
"""How many operators may be left once constants are folded. It bounds the depth of a tree."""

_MAX_POWER_BITS = 62
_UNARY_RANK = 100
_EXACT = Type(256, signed=True)
"""Wide enough for any one operation on 64-bit values."""


class _NoScope:
    """The scope of an expression that has neither variables nor a packet."""

    def variable(self, name: str) -> int:
        raise UndefinedValueError(f"{name} is not a constant")

    def packet_bytes(self, offset: int, size: int) -> int:
        raise UndefinedValueError("packet bytes are not a constant")

    def field(self, field: PacketField) -> int:
        raise UndefinedValueError(f"{field} is not a constant")


def _is_negative(node: Node) -> bool:
    return isinstance(node, Constant) and node.value < 0


def _overflows(symbol: str, left: Node, right: Node) -> bool:
    """Whether bits would be lost here that Python and Go keep, since their constants have no fixed width."""
    if not isinstance(left, Constant) or not isinstance(right, Constant):
        return False
    if symbol not in ("+", "-", "*", "<<") or (symbol == "<<" and not 0 <= right.value < LONG.bits):
        return False
    exact = calculate(symbol, left.value, right.value, _EXACT)
    return exact.bit_length() > LONG.bits


class ExpressionParser:
    def __init__(self, stream: TokenStream, names: Names) -> None:
        self.stream = stream
        self.names = names
        self.types = TypeReader(stream, names.target, names.declarations, self._number_in)
        self._operands = OperandParser(self)
        self._operators = 0
        self._outermost = ""
        """The operator that the expression just read applies last; empty if it has none outside parentheses."""

    def whole(self) -> Node:
        """The expression that all the tokens make."""
        node = self.expression()
        if self.stream.next.text:
            remedy = "compare with ==" if self.stream.next.text == "=" else ""
            raise self.stream.unexpected("an operator", remedy)
        return node

    def whole_number(self) -> int:
        """The value of the constant expression that all the tokens make."""
        first = self.stream.next
        return self.value(self.whole(), first)

    def initialiser(self, index: int) -> Node:
        """The value that all the tokens make, or the one with that index if they are a list in braces."""
        stream = self.stream
        if not stream.skip("{"):
            return self.whole()
        for _ in range(index):
            self.expression()
            stream.expect(",")
        node = self.expression()
        if index < 0 or not stream.skip(",", "}"):
            raise stream.unexpected("an element with that index")
        return node

    def number(self) -> int:
        """The value of the constant expression that comes next."""
        first = self.stream.next
        return self.value(self.expression(), first)

    def _number_in(self, stream: TokenStream) -> int:
        return ExpressionParser(stream, self.names).number()

    def value(self, node: Node, first: Token) -> int:
        try:
            return evaluate(node, _NoScope())
        except UndefinedValueError as error:
            raise self.stream.error(first, error.message) from None

    def expression(self, weakest: int = 0) -> Node:
        """Reads operators that bind at least as tightly as `weakest`."""
        stream = self.stream
        ranks = self.names.language.ranks
        with stream.nested():
            outermost = "!" if stream.next.text == "!" else ""
            node = self._operands.read()
            while weakest < _UNARY_RANK and stream.skip("as"):
                if not stream.skip("_"):
                    node = convert(node, self._operands.scalar())
            while (rank := ranks.get(stream.next.text, -1)) >= weakest:
                symbol = stream.take()
                if self.names.language is PYTHON and outermost in COMPARISONS and symbol.text in COMPARISONS:
                    raise stream.error(symbol, "chained comparisons are not understood", "write the value itself")
                node = self._binary(symbol, node, self.expression(rank + 1))
                if warning := surprise(outermost, symbol.text, self._outermost):
                    self.names.warn(warning)
                outermost = symbol.text
            if not weakest and stream.skip("?"):
                yes = self.expression()
                stream.expect(":")
                node = self.counted(choice(node, yes, self.expression()))
        self._outermost = outermost
        return node

    def unary_operand(self) -> Node:
        """What a unary operator or a cast applies to."""
        return self.expression(_UNARY_RANK)

    def _binary(self, symbol: Token, left: Node, right: Node) -> Node:
        language = self.names.language
        rounds = symbol.text in ("/", "//", "%", ">>", "**")
        if rounds and language.name != C.name and (_is_negative(left) or _is_negative(right)):
            # Python rounds otherwise than C, and Rust infers types that are not followed here.
            problem = f"{symbol.text} on a negative or complemented number is not understood"
            raise self.stream.error(symbol, problem, "write the value itself")
        if symbol.text == "/" and language is PYTHON and self.value(binary("%", left, right), symbol):
            raise self.stream.error(symbol, "this division leaves a fraction in Python", "write the value itself")
        if symbol.text == "**":
            return self._power(symbol, left, right)
        if language in (GO, PYTHON) and _overflows(symbol.text, left, right):
            raise self.stream.error(symbol, "the result does not fit in 64 bits", "write the value itself")
        operation = unpromoted if language in (GO, RUST) else binary
        return self.counted(operation(symbol.text.replace("//", "/"), left, right))

    def _power(self, symbol: Token, left: Node, right: Node) -> Node:
        base = self.value(left, symbol)
        exponent = self.value(right, symbol)
        if self.stream.next.text == "**" or exponent * (base - 1).bit_length() > _MAX_POWER_BITS:
            raise self.stream.error(symbol, "this power is too large", "write the value itself")
        return untyped(base**exponent)

    def counted(self, node: Node, operators: int = 1) -> Node:
        """The node, unless its operators take the expression past the limit."""
        if not isinstance(node, Constant):
            self._operators += operators
            if self._operators > MAX_OPERATORS:
                problem = f"the expression has more than {MAX_OPERATORS} operators"
                raise self.stream.error(self.stream.next, problem)
        return node
