"""What the names of a source mean, from whichever file declares them. Constants are here, and types in `typenames`.

A name is looked for in the blocks around its use, then in its file, the project's other files, the system's headers
that the source includes, and last in the library. A declaration is parsed when it is first used.
"""

from typing import Protocol

from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.text.c.arithmetic import constant, convert, untyped
from bpfdbg.text.c.bpf_header import OPCODE_BITS
from bpfdbg.text.c.declarations import STORAGE_WORDS, FileDeclarations, WrittenConstant
from bpfdbg.text.c.fileset import FileSet
from bpfdbg.text.c.languages import GO, PYTHON, C
from bpfdbg.text.c.names import Names
from bpfdbg.text.c.parser import ExpressionParser
from bpfdbg.text.c.placement import TypeLayout
from bpfdbg.text.c.resolving import DeclarationChain, conflict_error, run_time_error
from bpfdbg.text.c.scopes import Span
from bpfdbg.text.c.tokens import Token, TokenStream
from bpfdbg.text.c.typenames import TypeNames, UndeclaredTypes
from bpfdbg.text.c.unknowns import UnknownConditionError, Unknowns, UnknownValueError
from bpfdbg.text.c.visibility import Use, hiding_variable, visible_constants
from bpfdbg.text.tree import Constant, Node


class Undeclared(UndeclaredTypes, Protocol):
    """The types and constants that a source may use without declaring them."""

    def constant(self, token: Token) -> Node | int | None: ...


class Namespace:
    """With `unknowns`, what is unknown is noted there and reading goes on."""

    def __init__(self, files: FileSet, library: Undeclared, unknowns: Unknowns | None = None) -> None:
        self.files = files
        self.unknowns = unknowns
        self._library = library
        self._chain = DeclarationChain()
        self.types = TypeNames(files, library, self._chain, self.names)
        self._values: dict[tuple[FileDeclarations, int, int | None], Node] = {}
        self._names: dict[Use, Names] = {}

    def names(self, use: Use) -> Names:
        """What a parser needs to read an expression that stands there."""
        if use not in self._names:
            declared = _DeclaredAt(self, use)
            language = use.file.language
            self._names[use] = Names(self.files.table.target, language, declarations=declared, unknowns=self.unknowns)
        return self._names[use]

    def value(self, use: Use, token: Token, index: int | None = None) -> Node | int | None:
        """Of a constant, or of the element of a constant array with that `index`."""
        name = token.text
        if index is None and (given := self._given_value(use, token)):
            return given
        # The opcodes mean the same wherever they are declared.
        if name not in OPCODE_BITS and (hiding := hiding_variable(use, token)) is not None:
            raise run_time_error(use.file, hiding, token.qualifier + name)
        for files in self.files.tiers(use):
            if found := visible_constants(files, use, token):
                return self._agreed_value(found, name, index)
            if name in OPCODE_BITS or (use.file.language is GO and token.qualifier):
                break  # no other file can change it
        return self._library.constant(token) if index is None else None

    def _given_value(self, use: Use, token: Token) -> Node | None:
        """What the user's `define` gives to a variable. It is not that of a member with the same name."""
        files = self.files
        name = token.text
        macro = files.table.given.get(name)
        if macro is None or not files.is_given_value(macro):
            return None
        if token.qualifier and files.main.variables.declares(name) and not files.main.constants(name):
            return None
        tokens = [Token(word, use.offset, frozenset([name])) for word in macro.body]
        return self._chain.resolve(macro, name, use, lambda: self._parsed(use, tokens))

    def _parsed(self, use: Use, tokens: list[Token]) -> Node:
        expanded = self.files.expanded(use.file, tokens)
        stream = self.files.stream_of(use.file.code, expanded, use.offset)
        return ExpressionParser(stream, self.names(use)).whole()

    def exported(self, name: str) -> Node | None:
        """The value that the name has after all the files; None if it has none."""
        main = self.files.main
        use = Use(main, len(main.code.text))
        try:
            node = self._parsed(use, [Token(name, use.offset)])
        except BpfdbgError:
            return None
        return node if isinstance(node, Constant) else None

    def _agreed_value(
        self, found: list[tuple[FileDeclarations, WrittenConstant]], name: str, index: int | None
    ) -> Node:
        first, *others = [self._value_of(file, written, name, index) for file, written in found]
        if any(other != first for other in others) and not (self.unknowns and self.unknowns.causes):
            places = [Use(file, written.offset) for file, written in found]
            remedy = f"choose one with `define {name[:60]} VALUE`"
            raise conflict_error(places, name, "is given more than one value", remedy)
        return first

    def _value_of(self, file: FileDeclarations, written: WrittenConstant, name: str, index: int | None) -> Node:
        """Where a local value needs others that are unknown, it is itself what the user is asked for."""
        key = file, written.offset, index
        if key in self._values:
            return self._values[key]
        unknowns = self.unknowns or Unknowns()
        count = len(unknowns.causes)
        use = Use(file, written.offset)
        is_variable = written.block.is_local or (file.language is PYTHON and written.block.owner)
        try:
            node = self._chain.resolve(key, name, use, lambda: self._evaluated(use, written, name, index))
        except UnknownConditionError:
            raise
        except BpfdbgError as error:
            unknowns.forget_after(count)
            if is_variable:
                raise run_time_error(file, written.offset, name) from None
            raise UnknownValueError.of(error) from None
        if is_variable and len(unknowns.causes) > count:
            unknowns.forget_after(count)
            raise run_time_error(file, written.offset, name)
        self._values[key] = node
        return node

    def _evaluated(self, use: Use, written: WrittenConstant, name: str, index: int | None) -> Node:
        file = use.file
        span = written.value
        if span is None or written.is_array != (index is not None):
            raise file.code.error(use.offset, f"the declaration of {quoted(name)} is not understood")
        file.preprocessor.refuse_doubts(span.start, max(span.end, use.offset))
        node: Node = constant(0)
        if span.end > span.start:
            stream = self.files.stream(file, span)
            if written.iota is not None:
                stream.replace("iota", str(written.iota))
            parser = ExpressionParser(stream, self.names(use))
            node = parser.initialiser(index or 0) if file.language is C else parser.whole()
            node = Constant(parser.value(node, stream.tokens[0]), node.type)
        if written.enum is not None and isinstance(node, Constant):
            number = node.value + written.plus
            return constant(number) if file.language is C else untyped(number)
        return self._as_declared(use, written.type, node) if written.type else node

    def _as_declared(self, use: Use, written_type: Span, value: Node) -> Node:
        stream = self.files.stream(use.file, written_type)
        stream.drop(STORAGE_WORDS)
        if stream.next.text == "auto":
            return value
        types = ExpressionParser(stream, self.names(use)).types
        scalar = types.read().scalar
        if scalar is None or stream.next.text:
            raise stream.error(stream.tokens[0], "only constants of integer types are understood")
        return convert(value, scalar)


class _DeclaredAt:
    """The namespace as an expression at one place sees it."""

    def __init__(self, namespace: Namespace, use: Use) -> None:
        self._namespace = namespace
        self._use = use
        self._types: dict[str, bool] = {}
        self._values: dict[tuple[str, int | None], Node | int | None] = {}

    def is_type(self, name: str) -> bool:
        if name not in self._types:
            self._types[name] = self._namespace.types.is_type(self._use, name)
        return self._types[name]

    def layout(self, name: str) -> TypeLayout | None:
        return self._namespace.types.layout(self._use, name)

    def variable(self, token: Token) -> TokenStream | None:
        return self._namespace.types.variable(self._use, token)

    def value(self, token: Token, index: int | None = None) -> Node | int | None:
        key = token.qualifier + token.text, index
        if key not in self._values:
            self._values[key] = self._namespace.value(self._use, token, index)
        return self._values[key]
